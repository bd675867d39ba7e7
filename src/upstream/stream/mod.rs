//! The stream on its way from a link into the store.

pub mod disk_wait;
mod gather;
pub mod intake;
mod pace;
pub mod spool;
