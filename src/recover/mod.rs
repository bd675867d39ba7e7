//! Gives data back. Every command here is made of three parts:
//!
//! - a [`source`], which has snapshots and the stream between them,
//! - a [`point`] on that stream, which picks one snapshot and the writes to replay after it,
//! - a [`target`], which takes those: a file, a helper server or a live server.
//!
//! The source is the data directory itself or the archive, so only those who may read it can use these commands. The
//! admin port is asked only how far the proxy has come, and for a fresh snapshot.

mod commands;
pub mod compact;
mod error;
pub mod export;
pub mod log;
mod point;
pub mod prepare;
pub mod restore;
mod source;
mod target;
pub mod time;
pub mod top;

pub use error::RecoverError;
pub use target::helper::{SUPERVISE, SupervisorOptions, supervise};
