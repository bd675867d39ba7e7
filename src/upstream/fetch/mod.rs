//! Snapshots: when to fetch one, from whom, and the transfer.

pub mod donors;
pub mod fetcher;
pub mod transfer;
