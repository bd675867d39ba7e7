//! From PSYNC to the last byte of a snapshot.

pub(super) mod decide;
pub(super) mod full_sync;
pub(super) mod negotiate;
pub(super) mod throttle;
