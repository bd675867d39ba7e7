//! Connections to a master, a donor or a Sentinel.

pub mod client;
mod cluster_node;
pub mod handshake;
pub mod own_sockets;
pub mod peer;
