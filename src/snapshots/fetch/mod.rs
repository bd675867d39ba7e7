//! Snapshots: when to fetch one, from whom, and the transfer.

mod attached;
pub mod donors;
pub mod fetcher;
mod fitness;
pub mod transfer;
