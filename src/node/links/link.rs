//! One link to the local Redis: where it is in the stream, and whose ACKs it carries.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::downstream::Replica;
use crate::net::without_waiting;
use crate::protocol::{Ack, Offset, Position};
use crate::upstream::{Client, ClientError};

/// Enough to tell an idle link from a closed one.
const PEEK: usize = 1024;
/// Redis sends all links the same bytes at the same time, so one that lacks what another had is broken.
const CATCH_UP: Duration = Duration::from_secs(1);

/// What a link and its replica know of each other.
pub struct Tie {
    pub replica: Arc<Replica>,
    /// The link is being served.
    pub adopted: CancellationToken,
    /// The link has ended.
    pub closed: CancellationToken,
    /// The replica has left, or has been listed for long enough.
    pub released: CancellationToken,
}

pub struct Link {
    pub client: Client,
    /// Of the last byte that was taken from it. Not kept up while it fills the store.
    pub position: Position,
    /// `None` for the sidecar's own link.
    pub tie: Option<Arc<Tie>>,
    /// The last ACK, and the sign of life that it stood for.
    sent: Option<(Ack, Instant)>,
}

/// Where replicas leave their links, and word of their ACKs, for the one task that serves all links.
#[derive(Default)]
pub struct Arrivals {
    links: Mutex<Vec<Link>>,
    pub news: Notify,
}

impl Arrivals {
    pub fn add(&self, link: Link) {
        self.links.lock().push(link);
        self.news.notify_one();
    }

    pub fn take(&self) -> Vec<Link> {
        std::mem::take(&mut self.links.lock())
    }

    /// Closes the link if nobody has taken it, or has whoever did close it.
    pub fn release(&self, tie: &Arc<Tie>) {
        tie.released.cancel();
        let is_tied = |link: &mut Link| link.tie.as_ref().is_some_and(|other| Arc::ptr_eq(other, tie));
        let _unserved: Vec<_> = self.links.lock().extract_if(.., is_tied).collect();
        self.news.notify_one();
    }
}

impl Link {
    pub fn new(client: Client, position: Position, tie: Option<Arc<Tie>>) -> Self {
        Self { client, position, tie, sent: None }
    }

    pub fn is_released(&self) -> bool {
        self.tie.as_ref().is_some_and(|tie| tie.released.is_cancelled())
    }

    /// Passes on what its replica has said since the last time. A silent replica makes a silent link.
    pub async fn acknowledge(&mut self) -> Result<Offset, ClientError> {
        let Some(progress) = self.tie.as_ref().map(|tie| tie.replica.progress()) else { return Ok(Offset::ZERO) };
        let ack = Ack { applied: progress.acked.unwrap_or_default(), fsynced: progress.fsynced, ..Ack::default() };
        if self.sent.replace((ack, progress.heard)) != Some((ack, progress.heard)) {
            self.client.acknowledge(ack).await?;
        }
        Ok(ack.applied)
    }

    /// Discards what has arrived, but nothing beyond `head`, so that the link can go on from there for another.
    pub async fn discard_until(&mut self, head: Offset, scratch: &mut [u8]) -> io::Result<()> {
        while self.position.offset < head
            && without_waiting(self.discard_some(head, scratch)).await.transpose()?.is_some()
        {}
        // The link that fills the store says when there is more.
        self.client.stream.socket().unwatch();
        Ok(())
    }

    /// Waits until the link's next byte is the one after `head`.
    pub async fn catch_up(&mut self, head: Offset, scratch: &mut [u8]) -> io::Result<()> {
        while self.position.offset < head {
            tokio::time::timeout(CATCH_UP, self.discard_some(head, scratch)).await??;
        }
        Ok(())
    }

    /// Fails if Redis has closed a link that has nothing left to read.
    pub async fn check_open(&mut self) -> io::Result<()> {
        let Client { inbox, stream, .. } = &mut self.client;
        if inbox.data().is_empty() {
            without_waiting(inbox.fill(stream, PEEK)).await.transpose()?;
            stream.socket().unwatch();
        }
        Ok(())
    }

    async fn discard_some(&mut self, head: Offset, scratch: &mut [u8]) -> io::Result<()> {
        let wanted = usize::try_from(head.since(self.position.offset)).unwrap_or(usize::MAX).min(scratch.len());
        let mut len = self.client.inbox.data().len().min(wanted);
        self.client.inbox.skip(len);
        if len == 0 {
            len = self.client.stream.read(&mut scratch[..wanted]).await?;
        }
        self.position.offset = self.position.offset + len as u64;
        if len == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.tie.iter().for_each(|tie| tie.closed.cancel());
    }
}
