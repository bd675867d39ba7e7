//! Node mode: a sidecar beside every Redis node, under Sentinel or in a Cluster. The plain mode uses none of this.
//!
//! `port` stands in for Redis's own port: it passes clients through, and hands replicas to `downstream`. `take_back`
//! returns replicas that Redis has been feeding itself, `stop` hands them to Redis, and `failover` ends a `FAILOVER`
//! that has lost its replica. `docs/guides/node-mode.md` says what a user sees.

mod caught_up;
mod caught_up_file;
mod direct;
mod failover;
mod master_lag;
mod obstacle;
mod port;
mod report;
mod shared;
mod stop;
mod take_back;

pub use caught_up::CaughtUp;
pub use master_lag::{MasterLink, NodeMasterStatus};
pub use report::{NodeStatus, RouteStatus};
pub use shared::Node;
