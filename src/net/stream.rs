//! A connection, plain or encrypted.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::compressed::{Decompressor, Traffic};
use super::socket::{Sink, Socket};
use super::tls::Tls;
use crate::config::Address;

pub enum Stream {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
    /// What is read from it is decompressed. What is written passes as it is.
    Compressed(Box<Stream>, Box<Decompressor>),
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
            Self::Compressed(inner, _) => inner.socket(),
        }
    }

    pub fn is_encrypted(&self) -> bool {
        match self {
            Self::Plain(_) => false,
            Self::Tls(_) => true,
            Self::Compressed(inner, _) => inner.is_encrypted(),
        }
    }

    /// From here on the peer sends frames, of which `early` has been read already.
    pub fn decompress(&mut self, early: &[u8], traffic: Traffic) -> io::Result<()> {
        let decompressor = Box::new(Decompressor::new(early, traffic)?);
        let inner = std::mem::replace(self, Self::Plain(Socket::LOST));
        *self = Self::Compressed(Box::new(inner), decompressor);
        Ok(())
    }

    pub fn has_peer_certificate(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.get_ref().1.peer_certificates().is_some())
    }

    /// `None` under TLS, where file bytes have to pass through memory.
    pub fn sink(&mut self) -> io::Result<Option<Sink>> {
        match self {
            Self::Plain(socket) => socket.sink().map(Some),
            Self::Tls(_) | Self::Compressed(..) => Ok(None),
        }
    }
}

macro_rules! either {
    ($this:expr, $method:ident($($argument:expr),*)) => {
        match $this.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Stream::Tls(stream) => Pin::new(stream).$method($($argument),*),
            Stream::Compressed(inner, _) => Pin::new(inner).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_read(cx, buf),
            Self::Tls(stream) => Pin::new(stream).poll_read(cx, buf),
            Self::Compressed(inner, decompressor) => decompressor.poll_read(cx, inner, buf),
        }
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
