//! Feeds the plain-TCP replicas that are at the head from one loop: one lookup for each batch, one write for each
//! replica, and no task woken. A replica whose socket does not take a whole batch goes back to its own feed.

use std::io::IoSlice;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use crate::net::Sink;
use crate::proxy::Proxy;
use crate::replicas::Replica;
use crate::store::{Cursor, MAX_PIECES, Next};

/// So that one replica's catching up is no long wait for the others on this thread.
pub const MAX_WRITE: usize = 1024 * 1024;
/// After this many bytes or writes, the link to the master and the ACKs get a turn.
const BYTES_PER_TURN: usize = 8 << 20;
const WRITES_PER_TURN: usize = 128;
/// Waking another thread takes about as long as this many writes.
const ENOUGH_FOR_ONE_THREAD: usize = 8;

#[derive(Default)]
pub struct FanOut {
    size: AtomicUsize,
    joining: Mutex<Vec<Member>>,
    joined: Notify,
    left: Notify,
}

struct Member {
    cursor: Cursor,
    sink: Sink,
    replica: Arc<Replica>,
    hand_back: oneshot::Sender<Cursor>,
}

/// The bytes that follow a cursor, kept for the next member, which is almost always at the same place.
#[derive(Default)]
struct SharedWrite {
    after: Option<Cursor>,
    pieces: Vec<Bytes>,
    /// `None` if they are not in memory.
    len: Option<usize>,
    /// Whether a lookup has left bytes out, since they were too many for one write.
    was_cut: bool,
}

/// Has the loop let go of a replica's socket as soon as its feed is gone.
struct Membership<'a>(&'a FanOut);

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        self.0.size.fetch_sub(1, Relaxed);
        self.0.left.notify_one();
    }
}

impl FanOut {
    /// A few replicas share the first loop, and many are spread evenly. `all` is not empty.
    pub fn choose(all: &[Self]) -> &Self {
        let load = |fan_out: &&Self| fan_out.size.load(Relaxed) / ENOUGH_FOR_ONE_THREAD;
        all.iter().min_by_key(load).unwrap_or(&all[0])
    }

    /// Returns the cursor once the replica needs its own feed again, or `None` if the loop has ended.
    pub async fn feed(&self, cursor: Cursor, sink: Sink, replica: Arc<Replica>) -> Option<Cursor> {
        self.size.fetch_add(1, Relaxed);
        let _membership = Membership(self);
        let (hand_back, returned) = oneshot::channel();
        self.joining.lock().push(Member { cursor, sink, replica, hand_back });
        self.joined.notify_one();
        returned.await.ok()
    }

    pub async fn run(&self, proxy: &Proxy, draining: &CancellationToken) {
        let mut heads = proxy.store.heads();
        let mut members = Vec::new();
        let mut kept = Vec::new();
        let mut is_behind = false;
        loop {
            if is_behind {
                tokio::task::yield_now().await;
            }
            let concerns_all = tokio::select! {
                biased;
                () = std::future::ready(()), if is_behind => true,
                _ = heads.changed(), if !members.is_empty() => true,
                () = self.left.notified() => true,
                () = self.joined.notified() => false,
            };
            if !concerns_all {
                std::mem::swap(&mut members, &mut kept);
            }
            members.append(&mut self.joining.lock());
            let draining = draining.is_cancelled();
            let mut batch = SharedWrite::default();
            let mut sent = 0;
            for (index, mut member) in members.drain(..).enumerate() {
                let whole = batch.follow(&member.cursor).filter(|_| !draining && !member.hand_back.is_closed());
                let written = whole.filter(|&len| len > 0).map_or(0, |len| member.send(&batch, len));
                if whole == Some(written) {
                    kept.push(member);
                } else {
                    let _ = member.hand_back.send(member.cursor);
                }
                sent += written;
                if sent >= BYTES_PER_TURN || index % WRITES_PER_TURN == WRITES_PER_TURN - 1 {
                    proxy.counters.sent_stream.inc_by(std::mem::take(&mut sent) as u64);
                    tokio::task::yield_now().await;
                }
            }
            proxy.counters.sent_stream.inc_by(sent as u64);
            is_behind = batch.was_cut;
            std::mem::swap(&mut members, &mut kept);
        }
    }
}

impl SharedWrite {
    fn follow(&mut self, cursor: &Cursor) -> Option<usize> {
        if self.after.as_ref().is_none_or(|after| !after.is_level_with(cursor)) {
            self.pieces.clear();
            let in_memory = matches!(cursor.next(&mut self.pieces), Ok(Next::Memory | Next::AtHead));
            let found = self.pieces.len();
            let mut len = 0;
            self.pieces.retain(|piece| {
                let is_taken = len < MAX_WRITE;
                len += if is_taken { piece.len() } else { 0 };
                is_taken
            });
            self.was_cut |= self.pieces.len() < found || found == MAX_PIECES;
            self.len = in_memory.then_some(len);
            self.after = Some(cursor.clone());
        }
        self.len
    }
}

impl Member {
    /// An error counts as nothing written: the replica's own feed then meets it, and reports it.
    fn send(&mut self, batch: &SharedWrite, len: usize) -> usize {
        // Before the write, so that an ACK on another thread never seems to be ahead of what was sent.
        self.replica.update(|progress| progress.sent = Some(self.cursor.at() + len as u64));
        let written = match &batch.pieces[..] {
            [piece] => self.sink.try_write(&[IoSlice::new(piece)]),
            pieces => self.sink.try_write(&pieces.iter().map(|piece| IoSlice::new(piece)).collect::<Vec<_>>()),
        };
        let written = written.unwrap_or(0);
        self.cursor.advance(written as u64);
        if written < len {
            self.replica.update(|progress| progress.sent = Some(self.cursor.at()));
        }
        written
    }
}
