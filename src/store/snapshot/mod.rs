//! The snapshots that the store holds. No I/O.

pub mod file;
pub mod retention;
pub mod set;
