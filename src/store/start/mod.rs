//! From a data directory to a running store.

pub mod open;
pub mod recovery;
mod rescan;
pub mod scrub;
