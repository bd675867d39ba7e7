//! The one table of replicas. Each has one record, with its progress, its ACK, its route and its fitness as a donor.

mod donor;
mod ranking;
mod record;
mod remembered;
mod route;
mod table;

pub use donor::ProvedLogin;
pub use record::{LinkStage, Progress, Replica, ReplicaKind, ReplicaState, Way};
pub use remembered::{Admitted, LoginDigest};
pub use route::{DirectReason, Place, Route, SpliceReason};
pub use table::{Attached, Replicas};
