//! The two ends of a compressed link between proxies. Only what flows to the replica is compressed.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use prometheus::IntCounter;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::protocol::{FrameDecoder, FrameEncoder, FrameError, MAX_FRAME};

/// Counts the bytes of compressed links in one direction, before and after compression.
#[derive(Clone)]
pub struct Traffic {
    pub plain: IntCounter,
    pub wire: IntCounter,
}

/// Passes bytes through, until it is told to compress them. Each write is then one frame, which waits for no other.
pub struct Compressor<W> {
    inner: W,
    active: Option<Box<Compressing>>,
}

struct Compressing {
    encoder: FrameEncoder,
    frame: Vec<u8>,
    sent: usize,
    traffic: Traffic,
}

impl<W: AsyncWrite + Unpin> Compressor<W> {
    pub fn new(inner: W) -> Self {
        Self { inner, active: None }
    }

    pub fn begin(&mut self, traffic: Traffic) -> io::Result<()> {
        self.active =
            Some(Box::new(Compressing { encoder: FrameEncoder::new()?, frame: Vec::new(), sent: 0, traffic }));
        Ok(())
    }

    pub fn is_active(&self) -> bool {
        self.active.is_some()
    }

    fn poll_send_frame(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(active) = self.active.as_mut().filter(|active| active.sent < active.frame.len()) {
            let len = ready!(Pin::new(&mut self.inner).poll_write(cx, &active.frame[active.sent..]))?;
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            active.sent += len;
            active.traffic.wire.inc_by(len as u64);
        }
        Poll::Ready(Ok(()))
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Compressor<W> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.is_active() {
            self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
        } else {
            Pin::new(&mut self.inner).poll_write(cx, bytes)
        }
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        ready!(this.poll_send_frame(cx))?;
        let Some(active) = &mut this.active else { return Pin::new(&mut this.inner).poll_write_vectored(cx, slices) };
        let taken = active.encoder.encode(slices.iter().map(|slice| &**slice), &mut active.frame)?;
        active.sent = 0;
        active.traffic.plain.inc_by(taken as u64);
        // What the socket does not take now goes with the next write or flush.
        let _ = this.poll_send_frame(cx)?;
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send_frame(cx))?;
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send_frame(cx))?;
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

pub struct Decompressor {
    decoder: FrameDecoder,
    /// How much of the decoder's last frame has been read.
    delivered: usize,
    wire: Vec<u8>,
    undecoded: Range<usize>,
    /// Reported once all the bytes before it have been read, and from then on.
    fault: Option<FrameError>,
    traffic: Traffic,
}

impl Decompressor {
    /// `early` has been read from the source already.
    pub fn new(early: &[u8], traffic: Traffic) -> io::Result<Self> {
        let mut wire = vec![0; early.len().max(2 * MAX_FRAME)];
        wire[..early.len()].copy_from_slice(early);
        traffic.wire.inc_by(early.len() as u64);
        Ok(Self { decoder: FrameDecoder::new()?, delivered: 0, wire, undecoded: 0..early.len(), fault: None, traffic })
    }

    /// Like a socket, it leaves room in `buf` only if it has passed on all that had arrived.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut (impl AsyncRead + Unpin),
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let mut source_emptied = false;
        loop {
            self.deliver(buf);
            let has_read = buf.filled().len() > before;
            if buf.remaining() == 0 || (has_read && (source_emptied || self.fault.is_some())) {
                return Poll::Ready(Ok(()));
            }
            if let Some(fault) = self.fault {
                return Poll::Ready(Err(io::Error::other(fault)));
            }
            self.wire.copy_within(self.undecoded.clone(), 0);
            self.undecoded = 0..self.undecoded.len();
            let mut room = ReadBuf::new(&mut self.wire[self.undecoded.end..]);
            let read = Pin::new(&mut *source).poll_read(cx, &mut room);
            if room.filled().is_empty() {
                // An error is not lost by returning the bytes first, since the next read fails too, or shows the end.
                return if has_read { Poll::Ready(Ok(())) } else { read };
            }
            source_emptied = room.remaining() > 0;
            self.undecoded.end += room.filled().len();
            self.traffic.wire.inc_by(room.filled().len() as u64);
        }
    }

    /// Fills `buf` from the frames that have arrived whole.
    fn deliver(&mut self, buf: &mut ReadBuf<'_>) {
        while self.fault.is_none() {
            let unread = &self.decoder.plain()[self.delivered..];
            let len = unread.len().min(buf.remaining());
            buf.put_slice(&unread[..len]);
            self.delivered += len;
            if buf.remaining() == 0 {
                return;
            }
            self.delivered = 0;
            match self.decoder.decode(&self.wire[self.undecoded.clone()]) {
                Ok(Some(len)) => self.undecoded.start += len,
                Ok(None) => return,
                Err(fault) => self.fault = Some(fault),
            }
            self.traffic.plain.inc_by(self.decoder.plain().len() as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    fn traffic() -> Traffic {
        let counter = || IntCounter::new("bytes", "Bytes.").unwrap();
        Traffic { plain: counter(), wire: counter() }
    }

    async fn read(from: &mut Decompressor, source: &mut (impl AsyncRead + Unpin), room: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; room];
        let mut buf = ReadBuf::new(&mut bytes);
        poll_fn(|cx| from.poll_read(cx, source, &mut buf)).await?;
        Ok(buf.filled().to_vec())
    }

    #[tokio::test]
    async fn bytes_cross_a_pipe_of_any_width_in_reads_of_any_size() {
        let bytes: Vec<_> = (0..150_000).map(|_| fastrand::alphabetic() as u8).collect();
        for (width, room) in [(7, 100_000), (1 << 20, 13), (70_000, 1 << 20)] {
            let (near, mut far) = duplex(width);
            let [sent, received] = [traffic(), traffic()];
            let write = async {
                let mut compressor = Compressor::new(near);
                compressor.begin(sent.clone()).unwrap();
                compressor.write_all(&bytes).await.unwrap();
                compressor.shutdown().await.unwrap();
            };
            let read_all = async {
                let mut decompressor = Decompressor::new(&[], received.clone()).unwrap();
                let mut all = Vec::new();
                while let more @ [_, ..] = &read(&mut decompressor, &mut far, room).await.unwrap()[..] {
                    all.extend_from_slice(more);
                }
                all
            };
            assert!(tokio::join!(write, read_all).1 == bytes);
            assert_eq!([sent.plain.get(), received.plain.get()], [bytes.len() as u64; 2]);
            assert_eq!(sent.wire.get(), received.wire.get());
        }
    }

    #[tokio::test]
    async fn one_read_takes_all_frames_before_a_damaged_one_and_none_after_it() {
        let mut compressor = Compressor::new(Vec::new());
        compressor.begin(traffic()).unwrap();
        for word in ["one", "two", "three", "four"] {
            compressor.write_all(word.as_bytes()).await.unwrap();
            if word == "three" {
                *compressor.inner.last_mut().unwrap() ^= 1;
            }
        }
        let (early, mut rest) = compressor.inner.split_at(5);
        let mut decompressor = Decompressor::new(early, traffic()).unwrap();
        assert_eq!(read(&mut decompressor, &mut rest, 100).await.unwrap(), b"onetwo");
        for _ in 0..2 {
            let error = read(&mut decompressor, &mut rest, 100).await.unwrap_err();
            assert_eq!(error.to_string(), FrameError::Damaged.to_string());
        }
    }
}
