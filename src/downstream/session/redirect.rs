//! Sends Valkey's clients on to the master. A replica redirects a client that asks for it to the server that the
//! replica follows, which is the proxy.

use std::net::IpAddr;

use crate::protocol::Reply;
use crate::upstream::{LinkState, Phase};

/// `dialled` is the proxy's address, as the client dialled it.
pub fn to_master(link: &LinkState, dialled: IpAddr) -> Reply {
    let Some(master) = link.address() else {
        return Reply::error("MASTERDOWN psync-proxy does not know where the master is");
    };
    let ip = if let Phase::Up(peer) = link.phase { Some(peer.ip()) } else { master.host.parse().ok() };
    let is_on_this_host = ip.map_or(master.host == "localhost", |ip| ip.is_loopback() || ip.is_unspecified());
    // To a client on another host, a loopback address means that host.
    let host = if is_on_this_host && !dialled.is_loopback() { dialled.to_string() } else { master.host.clone() };
    // Valkey puts no brackets around an IPv6 address here.
    Reply::error(format!("REDIRECT {host}:{}", master.port))
}
