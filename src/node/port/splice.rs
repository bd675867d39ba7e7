//! Copies bytes between a peer and Redis without looking at them.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::net::{Inbox, Stream};

/// Most connections carry small commands. A buffer doubles whenever a read fills it.
const FIRST_BUFFER: usize = 2 * 1024;
const MAX_BUFFER: usize = 64 * 1024;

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

/// Returns when Redis has closed its end and the peer has all that it sent, or when the peer is gone.
pub async fn run(peer: End, redis: End, open: &AtomicUsize) {
    open.fetch_add(1, Relaxed);
    let _counted = Counted(open);
    let (from_peer, to_peer) = tokio::io::split(peer.stream);
    let (from_redis, to_redis) = tokio::io::split(redis.stream);
    let requests = async {
        // A peer that has said all it has to say may still be waiting for the replies.
        let _ = copy(peer.inbox, from_peer, to_redis).await;
        std::future::pending().await
    };
    tokio::select! {
        _ = copy(redis.inbox, from_redis, to_peer) => {}
        () = requests => {}
    }
}

async fn copy(unsent: Inbox, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    to.write_all(unsent.data()).await?;
    drop(unsent);
    let mut buffer = vec![0; FIRST_BUFFER];
    loop {
        to.flush().await?;
        // However this end has closed, the other must learn of it.
        let Ok(len @ 1..) = from.read(&mut buffer).await else { return to.shutdown().await };
        to.write_all(&buffer[..len]).await?;
        if len == buffer.len() {
            buffer.resize(MAX_BUFFER.min(len * 2), 0);
        }
        tokio::task::coop::consume_budget().await;
    }
}
