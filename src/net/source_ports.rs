//! Connections to one server at any rate, from a small set of source ports.
//!
//! The end that closes first keeps its port in TIME_WAIT for a minute, and the kernel picks no such port by itself.
//! With 28,232 ports, that allows 470 connections a second. It does let a socket ask for one, since TCP timestamps
//! tell the new connection's packets from the old one's. So each connection takes over the port of an earlier one.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpSocket, TcpStream};

use super::socket::Socket;

/// How long a port rests before it is used again. This lets the old connection finish closing, and the clock of the
/// timestamps tick.
const REST: Duration = Duration::from_millis(5);
/// How many used ports are tried before the kernel is left to choose.
const MAX_TRIES: usize = 3;

/// The ports of closed connections, oldest first. There are never more than were open at one time, or resting.
#[derive(Default)]
pub struct SourcePorts(Mutex<VecDeque<(u16, Instant)>>);

/// Gives its port back on drop.
pub(super) struct SourcePort {
    ports: Arc<SourcePorts>,
    number: u16,
}

impl Drop for SourcePort {
    fn drop(&mut self) {
        self.ports.0.lock().push_back((self.number, Instant::now()));
    }
}

impl SourcePorts {
    /// With no `source`, the kernel chooses the address.
    pub async fn connect(self: &Arc<Self>, source: Option<IpAddr>, server: SocketAddr) -> io::Result<Socket> {
        let leased = |number| SourcePort { ports: self.clone(), number };
        for number in std::iter::from_fn(|| self.take_rested()).take(MAX_TRIES) {
            match connect_from(source, number, server).await {
                Ok(stream) => return Ok(Socket::new(stream)?.holding(leased(number))),
                Err(error) if matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable) => {}
                Err(error) => return Err(error),
            }
        }
        let stream = connect_from(source, 0, server).await?;
        let port = leased(stream.local_addr()?.port());
        Ok(Socket::new(stream)?.holding(port))
    }

    fn take_rested(&self) -> Option<u16> {
        let mut closed = self.0.lock();
        closed.front().filter(|(_, since)| since.elapsed() >= REST)?;
        closed.pop_front().map(|(number, _)| number)
    }
}

async fn connect_from(source: Option<IpAddr>, port: u16, server: SocketAddr) -> io::Result<TcpStream> {
    let (socket, any) = match server {
        SocketAddr::V4(_) => (TcpSocket::new_v4()?, IpAddr::from(Ipv4Addr::UNSPECIFIED)),
        SocketAddr::V6(_) => (TcpSocket::new_v6()?, IpAddr::from(Ipv6Addr::UNSPECIFIED)),
    };
    // Both the socket that leaves a port and the one that takes it over need this.
    socket.set_reuseaddr(true)?;
    if source.is_some() || port != 0 {
        socket.bind(SocketAddr::new(source.unwrap_or(any), port))?;
    }
    socket.connect(server).await
}
