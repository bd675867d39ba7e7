//! Copies bytes between a peer and Redis without looking at them, and passes on how each end closes.
//!
//! A connection has no buffer of its own. Bytes pass through the thread's buffer, and a connection keeps only what the
//! other end did not take at once, which is at most one small read.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;

use crate::net::{Inbox, Stream, without_waiting};

/// One TLS record. A read that fills it means that more is coming.
const SMALL_READ: usize = 16 * 1024;
/// Larger amounts are peeked at, and stay in the socket until the other end has taken them.
const LARGE_READ: usize = 128 * 1024;
/// Then the other direction and the other connections get their turn.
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

struct Counted<'a>(&'a AtomicUsize);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Returns when Redis has closed its end and the peer has all that it sent, or when either end has failed.
pub fn run(peer: End, redis: End, open: &AtomicUsize) -> impl Future<Output = ()> {
    open.fetch_add(1, Relaxed);
    let counted = Counted(open);
    let (requests, replies) = (Flow::starting_with(&peer.inbox), Flow::starting_with(&redis.inbox));
    let mut pair = Pair { peer: peer.stream, redis: redis.stream, requests, replies };
    async move {
        let _counted = counted;
        if pair.relay().await.is_err() {
            pair.reset().await;
        }
    }
}

/// An end has been reset, has timed out, or has broken the rules of TLS.
struct Broken;

struct Pair {
    peer: Stream,
    redis: Stream,
    requests: Flow,
    replies: Flow,
}

impl Pair {
    async fn relay(&mut self) -> Result<(), Broken> {
        let (Ok(peer), Ok(redis)) = (self.peer.socket().sink(), self.redis.socket().sink()) else { return Err(Broken) };
        // A flow that waits to write reads nothing, and so would not see its source fail.
        let redis_fails = async {
            redis.hung_up().await;
            peer.give_up_after(LAST_REPLIES_TIMEOUT);
            redis.failed().await;
        };
        tokio::select! {
            biased;
            result = poll_fn(|cx| self.poll_flows(cx)) => result,
            () = peer.failed() => Err(Broken),
            () = redis_fails => Err(Broken),
        }
    }

    fn poll_flows(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        // A peer that has said all it has to say may still be waiting for the replies.
        let _ = self.requests.poll_to_end(cx, &mut self.peer, &mut self.redis)?;
        self.replies.poll_to_end(cx, &mut self.redis, &mut self.peer)
    }

    /// Passes on what came before the failure, as far as that takes no waiting, and then the failure itself.
    async fn reset(&mut self) {
        let last_bytes = poll_fn(|cx| {
            let _ = self.requests.poll_bytes(cx, &mut self.peer, &mut self.redis);
            self.replies.poll_bytes(cx, &mut self.redis, &mut self.peer)
        });
        without_waiting(unconstrained(last_bytes)).await;
        self.peer.socket().reset_on_drop();
        self.redis.socket().reset_on_drop();
    }
}

/// One direction.
struct Flow {
    /// Taken from the source, and not yet by the destination.
    unsent: Bytes,
    stage: FlowStage,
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
        Self { unsent: Bytes::copy_from_slice(inbox.data()), stage: FlowStage::SmallReads }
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
                self.unsent.advance(len);
            }
            self.unsent = Bytes::new();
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
        let bytes = match ready!(Pin::new(&mut *from).poll_read(cx, &mut buffer)) {
            Ok(()) => buffer.filled(),
            // Many TLS clients close without saying so first.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => &[],
            Err(_) => return Poll::Ready(Err(Broken)),
        };
        if bytes.is_empty() {
            return Poll::Ready(Ok(FlowStage::SourceEnded));
        }
        let sent = if let Poll::Ready(len) = poll_write(cx, to, bytes)? { len } else { 0 };
        self.unsent = Bytes::copy_from_slice(&bytes[sent..]);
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
