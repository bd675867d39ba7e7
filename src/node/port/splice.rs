//! Copies bytes between a peer and Redis without looking at them, and passes on how each end closes.
//!
//! A connection has no buffer of its own. Bytes pass through the thread's buffer, and a connection keeps only what the
//! other end did not take at once, which is at most one small read.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::task::coop::unconstrained;

use super::handshake::Handshake;
use crate::net::{Inbox, Sink, Stream};
use crate::node::shared::Node;

/// The size of one TLS record. A read that fills it means that more is coming.
const SMALL_READ: usize = 16 * 1024;
/// Larger amounts are peeked at, and stay in the socket until the other end has taken them.
const LARGE_READ: usize = 128 * 1024;
/// After this many reads, the other direction and the other connections get their turn.
const READS_PER_TURN: usize = 4;
/// Once Redis has closed, how long a peer may leave the last replies unread.
const LAST_REPLIES_TIMEOUT: Duration = Duration::from_secs(60);

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; LARGE_READ]);
}

/// One end, and what has been read from it and not passed on.
pub struct End {
    pub stream: Stream,
    pub inbox: Inbox,
}

impl End {
    /// Sends one line of the sidecar's own.
    pub async fn say(&mut self, line: &[u8]) -> io::Result<()> {
        self.stream.write_all(&[line, b"\r\n"].concat()).await?;
        self.stream.flush().await
    }
}

struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Returns when Redis has closed its end and the peer has all that it sent, or when either end has failed.
pub fn run(peer: End, redis: End, open: &AtomicUsize) -> impl Future<Output = ()> + Unpin {
    open.fetch_add(1, Relaxed);
    let counted = Counted(open);
    let (requests, replies) = (Flow::starting_with(&peer.inbox), Flow::starting_with(&redis.inbox));
    let mut pair = Pair { peer: peer.stream, redis: redis.stream, requests, replies, failure: None };
    poll_fn(move |cx| {
        let _counted = &counted;
        if ready!(pair.poll(cx)).is_err() {
            pair.reset(cx);
        }
        Poll::Ready(())
    })
}

impl Node {
    /// Splices a peer that is not a replica. There may be thousands, so the future keeps nothing of the handshake.
    pub(super) fn splice_client(&self, Handshake { peer, redis, .. }: Handshake) -> impl Future<Output = ()> + Send {
        let mut spliced = run(peer, End { stream: redis.stream, inbox: redis.inbox }, &self.spliced_connections);
        let mut stopping = Box::pin(self.downstream.draining.cancelled());
        poll_fn(
            move |cx| {
                if Pin::new(&mut spliced).poll(cx).is_ready() { Poll::Ready(()) } else { stopping.as_mut().poll(cx) }
            },
        )
    }
}

/// An end has been reset, has timed out, or has broken the rules of TLS.
struct Broken;

struct Pair {
    peer: Stream,
    redis: Stream,
    requests: Flow,
    replies: Flow,
    /// Waits for either socket to fail. It is made when it is first needed.
    failure: Option<Pin<Box<dyn Future<Output = Broken> + Send>>>,
}

impl Pair {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        // A peer that has said all it has to say may still be waiting for the replies.
        let _ = self.requests.poll_to_end(cx, &mut self.peer, &mut self.redis)?;
        if self.replies.poll_to_end(cx, &mut self.redis, &mut self.peer)?.is_ready() {
            return Poll::Ready(Ok(()));
        }
        // A flow that is waiting to read sees its source fail. One that has ended, or waits to write, does not, and
        // then `failure` has to watch.
        if self.requests.waits_to_read && self.replies.waits_to_read {
            return Poll::Pending;
        }
        let (peer, redis) = (&mut self.peer, &mut self.redis);
        let failure =
            self.failure.get_or_insert_with(|| Box::pin(failure(peer.socket().sink(), redis.socket().sink())));
        failure.as_mut().poll(cx).map(Err)
    }

    /// Passes on what came before the failure, as far as that takes no waiting, and then the failure itself.
    fn reset(&mut self, cx: &mut Context<'_>) {
        let last_bytes = poll_fn(|cx| {
            let _ = self.requests.poll_bytes(cx, &mut self.peer, &mut self.redis);
            self.replies.poll_bytes(cx, &mut self.redis, &mut self.peer)
        });
        let _ = pin!(unconstrained(last_bytes)).poll(cx);
        self.peer.socket().reset_on_drop();
        self.redis.socket().reset_on_drop();
    }
}

async fn failure(peer: io::Result<Sink>, redis: io::Result<Sink>) -> Broken {
    let (Ok(peer), Ok(redis)) = (peer, redis) else { return Broken };
    let redis_fails = async {
        redis.hung_up().await;
        peer.give_up_after(LAST_REPLIES_TIMEOUT);
        redis.failed().await;
    };
    tokio::select! {
        () = peer.failed() => Broken,
        () = redis_fails => Broken,
    }
}

/// One direction.
struct Flow {
    /// Bytes that were taken from the source, and that the destination has not taken yet.
    unsent: Bytes,
    stage: FlowStage,
    waits_to_read: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FlowStage {
    SmallReads,
    LargeReads,
    SourceEnded,
    EndPassedOn,
}

impl Flow {
    fn starting_with(inbox: &Inbox) -> Self {
        Self { unsent: Bytes::copy_from_slice(inbox.data()), stage: FlowStage::SmallReads, waits_to_read: false }
    }

    fn poll_to_end(&mut self, cx: &mut Context<'_>, from: &mut Stream, to: &mut Stream) -> Poll<Result<(), Broken>> {
        if self.stage != FlowStage::EndPassedOn {
            ready!(self.poll_bytes(cx, from, to))?;
            ready!(Pin::new(to).poll_shutdown(cx)).map_err(|_| Broken)?;
            self.stage = FlowStage::EndPassedOn;
        }
        Poll::Ready(Ok(()))
    }

    /// Ready when the source has ended and all its bytes have been written.
    fn poll_bytes(&mut self, cx: &mut Context<'_>, from: &mut Stream, to: &mut Stream) -> Poll<Result<(), Broken>> {
        for _ in 0..READS_PER_TURN {
            while !self.unsent.is_empty() {
                let len = ready!(poll_write(cx, to, &self.unsent))?;
                // Slicing off the last byte frees the buffer.
                self.unsent = self.unsent.slice(len..);
            }
            ready!(Pin::new(&mut *to).poll_flush(cx)).map_err(|_| Broken)?;
            self.stage = ready!(BUFFER.with_borrow_mut(|buffer| match self.stage {
                FlowStage::SmallReads => self.poll_small_read(cx, from, to, &mut buffer[..SMALL_READ]),
                FlowStage::LargeReads => poll_large_read(cx, from, to, buffer),
                FlowStage::SourceEnded | FlowStage::EndPassedOn => Poll::Ready(Ok(self.stage)),
            }))?;
            if matches!(self.stage, FlowStage::SourceEnded | FlowStage::EndPassedOn) {
                return Poll::Ready(Ok(()));
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_small_read(
        &mut self,
        cx: &mut Context<'_>,
        from: &mut Stream,
        to: &mut Stream,
        buffer: &mut [u8],
    ) -> Poll<Result<FlowStage, Broken>> {
        let mut buffer = ReadBuf::new(buffer);
        let read = Pin::new(&mut *from).poll_read(cx, &mut buffer);
        self.waits_to_read = read.is_pending();
        let bytes = match ready!(read) {
            Ok(()) => buffer.filled(),
            // Many TLS clients close without saying so first.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => &[],
            Err(_) => return Poll::Ready(Err(Broken)),
        };
        if bytes.is_empty() {
            return Poll::Ready(Ok(FlowStage::SourceEnded));
        }
        let sent = if let Poll::Ready(len) = poll_write(cx, to, bytes)? { len } else { 0 };
        if sent < bytes.len() {
            self.unsent = Bytes::copy_from_slice(&bytes[sent..]);
        }
        let is_large = bytes.len() == SMALL_READ && !from.is_encrypted() && !to.is_encrypted();
        Poll::Ready(Ok(if is_large { FlowStage::LargeReads } else { FlowStage::SmallReads }))
    }
}

fn poll_large_read(
    cx: &mut Context<'_>,
    from: &mut Stream,
    to: &mut Stream,
    buffer: &mut [u8],
) -> Poll<Result<FlowStage, Broken>> {
    ready!(to.socket().poll_writable(cx)).map_err(|_| Broken)?;
    let len = ready!(from.socket().poll_peek(cx, buffer)).map_err(|_| Broken)?;
    if len == 0 {
        return Poll::Ready(Ok(FlowStage::SourceEnded));
    }
    let sent = ready!(poll_write(cx, to, &buffer[..len]))?;
    from.socket().discard(&mut buffer[..sent]).map_err(|_| Broken)?;
    Poll::Ready(Ok(if len < SMALL_READ { FlowStage::SmallReads } else { FlowStage::LargeReads }))
}

fn poll_write(cx: &mut Context<'_>, to: &mut Stream, bytes: &[u8]) -> Poll<Result<usize, Broken>> {
    Pin::new(to).poll_write(cx, bytes).map(|written| written.ok().filter(|&len| len > 0).ok_or(Broken))
}
