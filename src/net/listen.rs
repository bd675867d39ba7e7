//! Listening sockets. `[::]` stands for every address of the host, whichever families it has.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

/// The queue of pending connections is long, since after a failover every replica and client comes back at once.
const BACKLOG: i32 = 4096;

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let every_address = address.is_ipv6() && address.ip().is_unspecified();
    match bind(address) {
        // The kernel has no IPv6.
        Err(error) if every_address && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        // Otherwise the host's net.ipv6.bindv6only would decide.
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// A socket on `[::]` shows IPv4 addresses as `::ffff:a.b.c.d`. This undoes that, and keeps a real IPv6 address's scope.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
