//! What is known of the replicas.

mod acks;
mod attached;

pub use acks::{AckBoard, Ranked, Seat};
pub use attached::{AttachedDonor, AttachedDonors, Listing, Login};
