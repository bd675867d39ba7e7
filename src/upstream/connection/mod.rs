//! Connections to a master, a donor or a Sentinel.

pub mod client;
pub mod handshake;
pub mod peer;
