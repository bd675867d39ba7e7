//! Ports that stay free for their owner, also while nothing listens on them.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// Below Linux's ephemeral range, so that no outgoing connection is given one.
const CANDIDATES: Range<u16> = 11_000..32_000;

/// A TCP port on 127.0.0.1. The reservation is the UDP port of the same number: the kernel gives
/// that to one owner across all processes, and takes it back when the owner dies.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _reservation: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        CANDIDATES.filter_map(|_| Self::try_reserve(fastrand::u16(CANDIDATES))).next().expect("no free port")
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn try_reserve(number: u16) -> Option<Self> {
        CANDIDATES.contains(&number).then_some(())?;
        let reservation = UdpSocket::bind(loopback(number)).ok()?;
        // The probe never listens, so a copy in a child that is between fork and exec blocks nobody.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        probe.set_reuse_address(true).ok()?;
        probe.bind(&loopback(number).into()).ok()?;
        Some(Self { number, _reservation: reservation })
    }
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
