//! Connections to a master, a donor or a Sentinel.

pub mod client;
pub mod handshake;
mod origin;
pub mod own_sockets;
pub mod peer;
