//! The links while they are up: the stream comes in, and ACKs go back.

pub mod ack_links;
mod gather;
pub mod relay;
