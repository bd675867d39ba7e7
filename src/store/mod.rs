//! The history, the backlog and the snapshot: in memory for those at the head, on disk for everyone else.
//!
//! One caller, the link to the master, moves the head. No method that a runtime thread calls touches the disk;
//! `writer`, `upkeep` and `reader` have threads for that. `docs/storage.md` describes the files.

mod access;
mod backlog;
mod disk;
mod history;
mod snapshot;
mod start;
mod state;
mod upkeep;
mod view;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, watch};
use tracing::error;

pub use access::arrival::{Arrival, ArrivalError, Purpose, ReservedFile};
pub use access::cursor::{Cursor, Lost, MAX_PIECES, Next};
pub use access::reader::{FileError, FileReader};
pub use backlog::segments::Extent;
pub use backlog::tail::RECEIVE_BUFFER;
pub use history::chain::History;
pub use history::master_record::{Hold, MasterRecord};
pub use snapshot::file::{Coverage, Progress, Snapshot, Stage};
pub use start::recovery::OpenError;
pub use start::scrub::verify;
pub use state::Epoch;
pub use view::View;

use crate::clock::Timestamp;
use crate::config;
use crate::protocol::{Offset, Position, ReplId};
use disk::names::FileName;
use state::{Limits, State};

/// How long the link waits for one write when memory is full, before it goes on without the disk.
const DISK_PATIENCE: Duration = Duration::from_secs(1);

pub struct Store {
    dir: PathBuf,
    state: Mutex<State>,
    /// Signalled whenever the head moves or the epoch changes.
    heads: watch::Sender<()>,
    /// Signalled when the history or a snapshot changes, but not for the head.
    changes: watch::Sender<()>,
    written: Notify,
    writer_wanted: Condvar,
    manifest_wanted: Condvar,
    closing: Condvar,
    pool: access::reader::Pool,
    proofs: disk::proofs::Proofs,
    inherited: Vec<Extent>,
    _lock: File,
}

/// A piece of the stream, and its length up to its last boundary outside a transaction.
pub struct Piece {
    pub bytes: Bytes,
    pub boundary: Option<usize>,
}

impl Store {
    pub fn view(&self) -> View {
        View::of(&self.state.lock())
    }

    pub fn id(&self) -> Option<ReplId> {
        self.state.lock().history.as_ref().map(|history| history.id())
    }

    pub fn heads(&self) -> watch::Receiver<()> {
        self.heads.subscribe()
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Makes every reader that waits at the head look again.
    pub fn wake_readers(&self) {
        self.heads.send_replace(());
    }

    pub fn coverage(&self, snapshot: &Snapshot) -> Coverage {
        self.state.lock().coverage(snapshot.position, snapshot.generation)
    }

    /// When the byte after `offset` arrived, or `None` if it has not.
    pub fn arrival_after(&self, offset: Offset) -> Option<Timestamp> {
        let state = self.state.lock();
        state.timeline.arrival_after(offset).filter(|_| offset < state.tail.head())
    }

    /// Why the proxy is degraded, if it is.
    pub fn trouble(&self) -> Option<String> {
        self.state.lock().disk.trouble()
    }

    pub fn corruptions(&self) -> u64 {
        self.state.lock().corruptions
    }

    pub fn master_record(&self) -> MasterRecord {
        self.state.lock().record.clone()
    }

    pub fn update_master_record<T>(&self, update: impl FnOnce(&mut MasterRecord) -> T) -> T {
        let result = update(&mut self.state.lock().record);
        self.manifest_wanted.notify_one();
        result
    }

    /// From now on replicas of `id` are no surprise.
    pub fn note_unrelated(&self, id: ReplId) {
        let mut state = self.state.lock();
        if let Some(history) = &mut state.history {
            Arc::make_mut(history).note_unrelated(id);
        }
        state.disk.manifest_outdated = true;
        self.announce(&state);
    }

    pub fn set_limits(&self, settings: &config::Storage) {
        let mut state = self.state.lock();
        state.limits = limits(settings);
        self.settle(&mut state);
    }

    /// Adds to the stream. Call `persist` once the replicas have had their turn.
    pub fn append(&self, pieces: impl IntoIterator<Item = Piece>) {
        let now = Timestamp::now();
        let mut state = self.state.lock();
        let head = state.tail.head();
        state.timeline.record(head, now);
        state.record.last_contact = now;
        pieces.into_iter().for_each(|piece| state.tail.push(piece.bytes, piece.boundary));
        drop(state);
        self.heads.send_replace(());
    }

    /// Prompts the writer. True if memory is full of bytes that the disk has not taken: then call `await_disk`.
    pub fn persist(&self) -> bool {
        let mut state = self.state.lock();
        self.settle(&mut state);
        let congested = state.is_congested();
        let flood = state.tail.head().since(state.backlog.written()) >= (state.limits.memory / 4).min(1 << 20);
        let wake = congested || flood || state.disk.writer_dozes;
        drop(state);
        if wake {
            self.writer_wanted.notify_one();
        }
        congested
    }

    /// Gives the disk a moment to make room, so that a burst does not cost the backlog. If it stalls, or takes
    /// longer than `budget`, the store goes on without it: the master must never buffer for our disk.
    pub async fn await_disk(&self, budget: Duration) {
        let deadline = tokio::time::Instant::now() + budget;
        loop {
            let written = self.written.notified();
            if !self.state.lock().is_congested() {
                return;
            }
            let patience = deadline.min(tokio::time::Instant::now() + DISK_PATIENCE);
            if budget.is_zero() || tokio::time::timeout_at(patience, written).await.is_err() {
                let mut state = self.state.lock();
                state.disk.fault.get_or_insert_with(|| "the disk is slower than the stream".into());
                return self.settle(&mut state);
            }
        }
    }

    /// Forgets a command or transaction that the link did not finish, and lets go of the link's buffer.
    pub fn end_link(&self) {
        let mut state = self.state.lock();
        state.tail.release_buffer();
        let resume = state.tail.resume();
        if resume < state.tail.head() {
            state.cut(resume);
            self.announce(&state);
        }
    }

    /// Goes on from `fork` under a new id, whose stream is that of `via.id` up to `via.offset`.
    pub fn switch(&self, fork: Offset, id: ReplId, via: Position) {
        let mut state = self.state.lock();
        state.switch(fork, id, via);
        self.announce(&state);
    }

    /// Starts the first history at `position`, ahead of its snapshot.
    pub fn found(&self, position: Position) {
        let mut state = self.state.lock();
        state.found(position);
        self.announce(&state);
    }

    /// True if the damage is news.
    fn condemn(&self, file: FileName, until: Option<u64>, cause: &str) -> bool {
        let mut state = self.state.lock();
        let news = state.condemn(file, until);
        self.announce(&state);
        drop(state);
        if news {
            error!(%file, cause, "found damage in the data directory; that part will not be served");
        }
        news
    }

    fn remove(&self, file: FileName) {
        file.remove(&self.dir);
        self.proofs.forget(file);
    }

    fn settle(&self, state: &mut State) {
        state.settle();
        if state.disk.manifest_outdated {
            self.manifest_wanted.notify_one();
        }
    }

    fn announce(&self, state: &State) {
        self.heads.send_replace(());
        self.changes.send_replace(());
        if state.disk.manifest_outdated {
            self.manifest_wanted.notify_one();
        }
    }
}

fn limits(settings: &config::Storage) -> Limits {
    Limits { backlog: settings.backlog_size, memory: settings.memory.min(settings.backlog_size) }
}

#[cfg(test)]
mod tests;
