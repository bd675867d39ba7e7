//! A connection, plain or encrypted.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::{Sink, Socket, Tls};
use crate::config::Address;

pub enum Stream {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

/// Every record of the name, looked up anew.
pub async fn resolve(address: &Address) -> io::Result<Vec<SocketAddr>> {
    Ok(tokio::net::lookup_host((address.host.as_str(), address.port)).await?.collect())
}

impl Stream {
    /// `host` is the name that the peer's certificate must carry, unless the settings give another.
    pub async fn connect(peer: SocketAddr, host: &str, tls: &Tls) -> io::Result<Self> {
        let socket = Socket::new(TcpStream::connect(peer).await?)?;
        Ok(match tls.connector(host)? {
            Some((connector, name)) => Self::Tls(Box::new(connector.connect(name, socket).await?.into())),
            None => Self::Plain(socket),
        })
    }

    pub async fn accept(stream: TcpStream, tls: &Tls) -> io::Result<Self> {
        let socket = Socket::new(stream)?;
        Ok(match tls.acceptor() {
            Some(acceptor) => Self::Tls(Box::new(acceptor.accept(socket).await?.into())),
            None => Self::Plain(socket),
        })
    }

    pub fn socket(&mut self) -> &mut Socket {
        match self {
            Self::Plain(socket) => socket,
            Self::Tls(stream) => stream.get_mut().0,
        }
    }

    pub fn has_peer_certificate(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.get_ref().1.peer_certificates().is_some())
    }

    /// `None` under TLS, where file bytes have to pass through memory.
    pub fn sink(&mut self) -> io::Result<Option<Sink>> {
        match self {
            Self::Plain(socket) => socket.sink().map(Some),
            Self::Tls(_) => Ok(None),
        }
    }
}

macro_rules! either {
    ($this:expr, $method:ident($($argument:expr),*)) => {
        match $this.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_read(cx, buf))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self, poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self, poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self, poll_shutdown(cx))
    }
}
