//! One replica's connection from PSYNC on.

pub(super) mod connection;
pub(super) mod ending;
pub(super) mod lateness;
pub(super) mod writer;
