//! The files of the data directory, and the disk's health.

pub mod batches;
pub mod blocks;
pub mod directory;
pub mod health;
pub mod manifest;
pub mod names;
pub mod pool;
pub mod proofs;
