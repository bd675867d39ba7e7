//! One replica's connection from PSYNC on, and what is known and remembered of replicas.

pub(super) mod connection;
pub(super) mod ending;
pub(super) mod lateness;
mod records;
pub(super) mod registry;
pub(super) mod writer;
