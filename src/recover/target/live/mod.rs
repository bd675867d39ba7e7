//! A server that is in use, as the target of a restore.

pub mod journal;
pub mod master;
pub mod session;
