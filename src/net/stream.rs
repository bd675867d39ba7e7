//! A connection, plain or encrypted.

use std::io::{self, IoSlice, Read};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::{TlsStream, client};

use super::compressed::{Decompressor, Traffic};
use super::socket::{Sink, Socket};
use super::tls::{Tls, explain};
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
        Self::as_client(Socket::new(TcpStream::connect(peer).await?)?, host, tls).await
    }

    /// Like `connect`, over a socket that is connected already.
    pub async fn as_client(socket: Socket, host: &str, tls: &Tls) -> io::Result<Self> {
        Ok(match tls.connector(host)? {
            // Boxed, so that a plain connection's future has no room for a TLS session.
            Some((connector, name)) => {
                Self::Tls(Box::new(Box::pin(connector.connect(name, socket)).await.map_err(explain)?.into()))
            }
            None => Self::Plain(socket),
        })
    }

    pub async fn accept(stream: TcpStream, tls: &Tls) -> io::Result<Self> {
        let socket = Socket::new(stream)?;
        Ok(match tls.acceptor() {
            Some(acceptor) => Self::Tls(Box::new(Box::pin(acceptor.accept(socket)).await.map_err(explain)?.into())),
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
            Self::Tls(stream) => match &mut **stream {
                TlsStream::Client(stream) => poll_read_from_server(stream, cx, buf),
                TlsStream::Server(stream) => Pin::new(stream).poll_read(cx, buf),
            },
            Self::Compressed(inner, decompressor) => decompressor.poll_read(cx, inner, buf),
        }
    }
}

/// Hands over the sound records that precede a bad one, and only then fails. When its child has written a snapshot
/// to the socket, Redis 8 closes it with an outdated cipher state, and that record can share a read with the last.
fn poll_read_from_server(
    stream: &mut client::TlsStream<Socket>,
    cx: &mut Context<'_>,
    buf: &mut ReadBuf<'_>,
) -> Poll<io::Result<()>> {
    let polled = Pin::new(&mut *stream).poll_read(cx, buf);
    let session = stream.get_mut().1;
    match polled {
        Poll::Ready(Err(_)) => {
            let Ok(len @ 1..) = session.reader().read(buf.initialize_unfilled()) else { return polled };
            buf.advance(len);
            Poll::Ready(Ok(()))
        }
        // The session remembers an error that was put off.
        Poll::Pending => match session.process_new_packets() {
            Ok(_) => Poll::Pending,
            Err(error) => Poll::Ready(Err(io::Error::new(io::ErrorKind::InvalidData, error))),
        },
        Poll::Ready(Ok(())) => polled,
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio_rustls::rustls::pki_types::PrivateKeyDer;
    use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
    use tokio_rustls::{TlsAcceptor, TlsConnector, server};

    use super::*;
    use crate::net::tls::provider;

    async fn encrypted_pair() -> (Stream, server::TlsStream<TcpStream>) {
        let made = rcgen::generate_simple_self_signed(["redis.test".to_owned()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(made.signing_key.serialize_der().into());
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key);
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        let client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = Socket::new(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap()).unwrap();
        let far = listener.accept().await.unwrap().0;
        let (near, far) = tokio::join!(
            TlsConnector::from(Arc::new(client)).connect("redis.test".try_into().unwrap(), near),
            TlsAcceptor::from(Arc::new(server.unwrap())).accept(far),
        );
        (Stream::Tls(Box::new(near.unwrap().into())), far.unwrap())
    }

    #[tokio::test]
    async fn a_bad_record_fails_the_read_after_the_sound_ones_before_it() {
        let (mut near, mut far) = encrypted_pair().await;
        let (socket, session) = far.get_mut();
        let mut wire = Vec::new();
        io::Write::write_all(&mut session.writer(), b"the end of a snapshot").unwrap();
        session.write_tls(&mut wire).unwrap();
        wire.extend([0x17, 3, 3, 0, 19].into_iter().chain([0; 19]));
        socket.write_all(&wire).await.unwrap();

        let mut received = Vec::new();
        let read = tokio::time::timeout(Duration::from_secs(30), near.read_to_end(&mut received)).await.unwrap();
        assert_eq!(received, b"the end of a snapshot");
        assert_eq!(read.unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}
