//! A receive buffer whose filled part can be handed on without a copy.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

const SPARING_READ: usize = 4096;

#[derive(Default)]
pub struct Inbox {
    /// Initialised throughout, so that a read does not have to clear it first.
    buffer: BytesMut,
    filled: usize,
}

impl Inbox {
    pub fn data(&self) -> &[u8] {
        &self.buffer[..self.filled]
    }

    /// After a read, this hints that the socket holds more.
    pub fn is_full(&self) -> bool {
        self.filled == self.buffer.len()
    }

    pub fn take(&mut self, len: usize) -> Bytes {
        self.filled -= len;
        self.buffer.split_to(len).freeze()
    }

    pub fn skip(&mut self, len: usize) {
        self.filled -= len;
        self.buffer.advance(len);
    }

    /// Lets go of the room that holds nothing.
    pub fn shrink(&mut self) {
        self.buffer = self.data().into();
    }

    /// Reads once, and fails at the end of the stream. A full buffer first makes room for `growth` more bytes.
    /// Safe to cancel.
    pub async fn fill(&mut self, source: &mut (impl AsyncRead + Unpin), growth: usize) -> io::Result<()> {
        let len = self.filled + growth;
        self.fill_with(source, || BytesMut::with_capacity(len)).await
    }

    /// Reads once, and has no buffer while it waits with nothing in it. For connections that may idle in thousands.
    pub async fn fill_sparingly(&mut self, source: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
        if self.filled == 0 {
            self.buffer = BytesMut::new();
        }
        poll_fn(|cx| {
            let mut room = [0; SPARING_READ];
            let mut read = ReadBuf::new(&mut room);
            ready!(Pin::new(&mut *source).poll_read(cx, &mut read))?;
            self.buffer.truncate(self.filled);
            self.buffer.extend_from_slice(read.filled());
            self.filled = self.buffer.len();
            Poll::Ready(if read.filled().is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
        })
        .await
    }

    /// Like `fill`, but a full buffer is replaced by the empty one that `next` gives.
    pub async fn fill_with(
        &mut self,
        source: &mut (impl AsyncRead + Unpin),
        next: impl FnOnce() -> BytesMut,
    ) -> io::Result<()> {
        if self.is_full() {
            let mut next = next();
            next.extend_from_slice(self.data());
            next.reserve(1);
            next.resize(next.capacity(), 0);
            self.buffer = next;
        }
        match source.read(&mut self.buffer[self.filled..]).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            len => {
                self.filled += len;
                Ok(())
            }
        }
    }
}

/// The result of a read that is safe to cancel, if that takes no waiting.
pub async fn without_waiting<T>(read: impl Future<Output = T>) -> Option<T> {
    let mut read = pin!(read);
    poll_fn(|cx| match read.as_mut().poll(cx) {
        Poll::Ready(result) => Poll::Ready(Some(result)),
        Poll::Pending => Poll::Ready(None),
    })
    .await
}
