//! The links while they are up: the stream comes in, and ACKs go back.

pub mod ack_links;
pub mod disk_wait;
mod gather;
pub mod intake;
mod pace;
pub mod relay;
pub mod spool;
