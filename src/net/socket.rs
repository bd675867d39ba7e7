//! A TCP socket that can leave the event loop for a while, and lend itself to sendfile.
//!
//! A watched socket wakes the runtime for every packet, whether or not a task waits for it.
//! On a busy stream those wake-ups cost more than the forwarding, so the reader unwatches it between batches.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::source_ports::SourcePort;

/// Spares a fast replica the round trip through the runtime each time that its socket is full.
const BRIEF_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 1_000_000 };
const KEEPALIVE: Duration = Duration::from_secs(60);

pub struct Socket {
    handle: Handle,
    shuts_down_on_drop: bool,
    /// Declared after the handle, so that the port is given back once it is closed.
    _port: Option<SourcePort>,
}

enum Handle {
    Watched(Arc<TcpStream>),
    Unwatched(std::net::TcpStream),
    /// It could not be moved from the one state to the other.
    Lost,
}

impl Socket {
    /// Stands in while a socket is moved.
    pub(super) const LOST: Self = Self { handle: Handle::Lost, shuts_down_on_drop: false, _port: None };

    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        Ok(Self { handle: Handle::Watched(Arc::new(stream)), shuts_down_on_drop: true, _port: None })
    }

    pub(super) fn holding(mut self, port: SourcePort) -> Self {
        self._port = Some(port);
        self
    }

    /// The peer is to see a reset, and not an orderly close. What has not been sent by then is lost.
    pub fn reset_on_drop(&mut self) {
        self.shuts_down_on_drop = self.raw().and_then(|socket| socket.set_linger(Some(Duration::ZERO))).is_err();
    }

    /// Leaves the event loop, until a read or write next has to wait.
    pub fn unwatch(&mut self) {
        self.handle = match std::mem::replace(&mut self.handle, Handle::Lost) {
            Handle::Watched(shared) => match Arc::try_unwrap(shared) {
                Ok(stream) => stream.into_std().map_or(Handle::Lost, Handle::Unwatched),
                Err(shared) => Handle::Watched(shared),
            },
            other => other,
        };
    }

    fn watch(&mut self) -> io::Result<&Arc<TcpStream>> {
        if !matches!(self.handle, Handle::Watched(_))
            && let Handle::Unwatched(stream) = std::mem::replace(&mut self.handle, Handle::Lost)
        {
            self.handle = Handle::Watched(Arc::new(TcpStream::from_std(stream)?));
        }
        if let Handle::Watched(stream) = &self.handle { Ok(stream) } else { Err(ErrorKind::NotConnected.into()) }
    }

    fn raw(&self) -> io::Result<SockRef<'_>> {
        match &self.handle {
            Handle::Watched(stream) => Ok(SockRef::from(stream)),
            Handle::Unwatched(stream) => Ok(SockRef::from(stream)),
            Handle::Lost => Err(ErrorKind::NotConnected.into()),
        }
    }

    pub fn sink(&mut self) -> io::Result<Sink> {
        self.watch().cloned().map(Sink)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.raw()?.local_addr()?.as_socket().ok_or(ErrorKind::AddrNotAvailable.into())
    }

    /// Whether the peer has hung up, even with bytes left to read.
    pub fn is_closed(&self) -> bool {
        let Ok(socket) = self.raw() else { return true };
        poll(&mut [PollFd::new(&*socket, PollFlags::RDHUP)], Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    pub fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch()?.poll_write_ready(cx)
    }

    /// Copies what has arrived, and leaves it in the socket.
    pub fn poll_peek(&mut self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.watch()?.poll_peek(cx, &mut ReadBuf::new(buffer))
    }

    /// Takes bytes that have been peeked at out of the socket, without a second copy.
    pub fn discard(&mut self, peeked: &mut [u8]) -> io::Result<()> {
        let wanted = peeked.len();
        let (_, len) = rustix::net::recv(&*self.raw()?, peeked, rustix::net::RecvFlags::TRUNC)?;
        if len == wanted { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        send: impl Fn(SockRef<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if let Handle::Unwatched(stream) = &self.handle
            && let Some(result) = unless_blocked(send(stream.into()))
        {
            return Poll::Ready(result);
        }
        let stream = self.watch()?;
        loop {
            ready!(stream.poll_write_ready(cx))?;
            if let Some(result) = unless_blocked(stream.try_io(Interest::WRITABLE, || send(stream.into()))) {
                return Poll::Ready(result);
            }
        }
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> Option<io::Result<T>> {
    Some(result).filter(|result| !matches!(result, Err(error) if error.kind() == ErrorKind::WouldBlock))
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if let Handle::Unwatched(stream) = &mut this.handle
            && let Some(result) = unless_blocked(stream.read(buf.initialize_unfilled()))
        {
            return Poll::Ready(result.map(|len| buf.advance(len)));
        }
        let stream = this.watch()?;
        loop {
            ready!(stream.poll_read_ready(cx))?;
            let mut result = None;
            let _ = stream.try_io(Interest::READABLE, || {
                let room = buf.initialize_unfilled();
                let capacity = room.len();
                result = unless_blocked(
                    rustix::net::recv(stream, room, rustix::net::RecvFlags::empty())
                        .map(|(len, _)| len)
                        .map_err(Into::into),
                );
                // A short read has emptied the socket. Saying so saves the call that would find it out.
                let emptied =
                    result.as_ref().is_none_or(|result| matches!(result, Ok(len) if (1..capacity).contains(len)));
                if emptied { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            if let Some(result) = result {
                return Poll::Ready(result.map(|len| buf.advance(len)));
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.get_mut().poll_send(cx, |socket| socket.send(bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().poll_send(cx, |socket| socket.send_vectored(slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.shuts_down_on_drop = false;
        Poll::Ready(this.raw()?.shutdown(Shutdown::Write))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // A sendfile that is stuck on the disk keeps the descriptor open; the peer must still see the end.
        if self.shuts_down_on_drop {
            let _ = self.raw().and_then(|socket| socket.shutdown(Shutdown::Both));
        }
    }
}

/// A second handle on a socket, for watching it from elsewhere, or for writing to a plain one.
#[derive(Clone)]
pub struct Sink(Arc<TcpStream>);

impl Sink {
    /// Returns when the connection has been reset or has timed out, even with bytes left to read.
    pub async fn failed(&self) {
        let _ = self.0.ready(Interest::ERROR).await;
    }

    /// Returns when the peer has closed its end or the connection has failed, even with bytes left to read.
    pub async fn hung_up(&self) {
        // Urgent data is not watched for, so only the end of the stream answers this interest.
        let _ = self.0.ready(Interest::PRIORITY).await;
    }

    /// From here on, the connection fails if the peer takes nothing for this long.
    pub fn give_up_after(&self, patience: Duration) {
        let _ = SockRef::from(&self.0).set_tcp_user_timeout(Some(patience));
    }

    /// Asks the kernel, since the runtime does not see `send` fill the socket.
    pub async fn writable(&self) -> io::Result<()> {
        let ask = || if self.has_room_within(Timespec::default()) { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) };
        self.0.async_io(Interest::WRITABLE, ask).await
    }

    /// Also true after an error, which the next send reports.
    fn has_room_within(&self, wait: Timespec) -> bool {
        poll(&mut [PollFd::new(&self.0, PollFlags::OUT)], Some(&wait)) != Ok(0)
    }

    /// Writes what the socket takes at once.
    pub fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match slices {
            [slice] => SockRef::from(&self.0).send(slice),
            _ => SockRef::from(&self.0).send_vectored(slices),
        }
    }

    /// Sends as much of `range` as the socket takes. It blocks on cold pages, so never call it on a runtime thread.
    pub fn send(&self, file: &File, range: Range<u64>) -> io::Result<u64> {
        let mut at = range.start;
        while at < range.end {
            let count = usize::try_from(range.end - at).unwrap_or(usize::MAX);
            match rustix::fs::sendfile(&self.0, file, Some(&mut at), count) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(_) | Err(Errno::INTR) => {}
                Err(Errno::AGAIN) if self.has_room_within(BRIEF_WAIT) => {}
                Err(Errno::AGAIN) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(at - range.start)
    }
}
