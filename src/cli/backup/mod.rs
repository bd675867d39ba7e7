//! `export` and `log`, and the points in the past that `restore` shares with them.
//!
//! They read the data directory itself, so only those who may read it can use them. The admin port is asked only how
//! far the proxy has come, and for a fresh snapshot.

pub mod error;
pub mod export;
mod export_file;
mod key_positions;
pub mod log;
pub mod parser;
pub mod point;
pub mod source;
pub mod time;
