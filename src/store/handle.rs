//! The store as the rest of the proxy holds it. Nothing here waits for the disk, except `room_in_memory`.
//!
//! Invariant: while the state is locked, no other lock is taken. Waking tasks and logging take one, so they come after.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, watch};
use tracing::error;

use crate::clock::Timestamp;
use crate::config;
use crate::protocol::{KeyBounds, Offset, Position, ReplId, Scanned};
use crate::store::disk::directory::{self, Presence};
use crate::store::disk::names::{Extent, FileName};
use crate::store::disk::pool::ReaderPool;
use crate::store::disk::proofs::Proofs;
use crate::store::history::master_record::MasterRecord;
use crate::store::snapshot::file::{Coverage, Snapshot};
use crate::store::state::{Condemned, Limits, StoreState};
use crate::store::view::{Reach, View};

pub struct Store {
    pub(super) dir: PathBuf,
    /// The directory itself, open and locked. It is replaced if the directory is.
    pub(super) dir_lock: ArcSwap<File>,
    pub(super) state: Mutex<StoreState>,
    /// Signalled whenever the head moves or the epoch changes.
    pub(super) heads: watch::Sender<()>,
    /// Signalled when the history or a snapshot changes, but not for the head.
    pub(super) changes: watch::Sender<()>,
    pub(super) written: Notify,
    pub(super) writer_wanted: Condvar,
    pub(super) manifest_wanted: Condvar,
    pub(super) closing: Condvar,
    pub(super) readers: ReaderPool,
    pub(super) proofs: Proofs,
    /// What an earlier process wrote.
    pub(super) inherited: Vec<Extent>,
}

/// A piece of the stream, and what the scanner found in it.
pub struct Piece {
    pub bytes: Bytes,
    pub scanned: Scanned,
}

impl Store {
    pub fn view(&self) -> View {
        View::of(&self.state.lock())
    }

    pub fn reach(&self) -> Option<Reach> {
        Reach::of(&self.state.lock())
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

    /// How far the stream between two offsets can have moved the number of keys.
    pub fn key_bounds(&self, range: Range<Offset>) -> KeyBounds {
        self.state.lock().key_moves.within(range)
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

    /// The master's data has changed outside the stream, at or before `offset`.
    pub fn note_outside_change(&self, offset: Offset) {
        self.change(|state| {
            let changes = &mut state.record.outside_changes;
            changes.noticed += 1;
            changes.latest = Some(offset);
            state.disk.manifest_outdated = true;
        });
    }

    /// From now on replicas of `id` are no surprise.
    pub fn note_unrelated(&self, id: ReplId) {
        self.change(|state| {
            if let Some(history) = &mut state.history {
                Arc::make_mut(history).note_unrelated(id);
            }
            state.disk.manifest_outdated = true;
        });
    }

    /// Lets replicas resume from `previous`, if the history is on `id` and its backlog begins no later.
    pub fn note_previous(&self, id: ReplId, previous: Position) {
        self.change(|state| {
            let reaches = state.start() <= previous.offset && previous.offset <= state.tail.head();
            if let Some(history) = state.history.as_mut().filter(|history| reaches && history.id() == id) {
                Arc::make_mut(history).inherit(previous);
                state.disk.manifest_outdated = true;
            }
        });
    }

    pub fn set_limits(&self, settings: &config::StorageConfig, keep_for: Option<Duration>) {
        let mut state = self.state.lock();
        state.limits = Limits::of(settings);
        state.retention.keep_for = keep_for;
        self.settle(&mut state);
    }

    /// Adds to the stream. Call `persist` once the replicas have had their turn.
    pub fn append(&self, pieces: impl IntoIterator<Item = Piece>) {
        let now = Timestamp::now();
        let mut state = self.state.lock();
        let head = state.tail.head();
        state.timeline.record(head, now);
        state.record.last_contact = now;
        for Piece { bytes, scanned } in pieces {
            let (boundary, from) = (state.tail.resume(), state.tail.head());
            Arc::make_mut(&mut state.marks).note(boundary, from, &scanned, now);
            if let Some(len) = scanned.last_write {
                state.key_moves.push(from..from + len as u64, scanned.keys, now);
            }
            state.tail.push(bytes, scanned.boundary, now);
        }
        drop(state);
        self.heads.send_replace(());
    }

    /// Prompts the writer. True if memory is full of bytes that the disk has not taken: then wait for room, or
    /// go on without the disk.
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

    /// Waits for the disk to take enough, for however long that is. Safe to cancel.
    pub async fn room_in_memory(&self) {
        loop {
            let written = self.written.notified();
            if !self.state.lock().is_congested() {
                return;
            }
            written.await;
        }
    }

    /// If memory is still full, makes room at the cost of the backlog.
    pub fn go_on_without_disk(&self) {
        let mut state = self.state.lock();
        if state.is_congested() {
            state.disk.fault.get_or_insert_with(|| "the disk is slower than the stream".into());
            self.settle(&mut state);
        }
    }

    /// Forgets a command or transaction that the link did not finish, and lets go of the link's buffer.
    pub fn end_link(&self) {
        let mut state = self.state.lock();
        state.tail.release_buffer();
        let resume = state.tail.resume();
        if resume < state.tail.head() {
            state.cut(resume);
            drop(state);
            self.announce();
        }
    }

    /// Goes on from `fork` under a new id, whose stream is that of `via.id` up to `via.offset`.
    pub fn switch(&self, fork: Offset, id: ReplId, via: Position) {
        self.change(|state| state.switch(fork, id, via));
    }

    /// Replaces whatever the store holds with a history that begins at `position`, a boundary, and has no snapshot.
    pub fn start_at(&self, position: Position) {
        self.change(|state| state.start_at(position));
    }

    /// Gives up a file, or its bytes before `until`. True if the damage is news. Fails, and gives up nothing, while
    /// the path does not lead to our directory: the file may be sound.
    pub(super) fn condemn(&self, file: FileName, until: Option<u64>, cause: &str) -> io::Result<bool> {
        if let Ok(Presence::Away | Presence::Replaced) = directory::presence(&self.dir, &self.dir_lock.load_full()) {
            return Err(io::Error::other("it has been moved or replaced"));
        }
        let Some(condemned) = self.change(|state| state.condemn(file, until)) else { return Ok(false) };
        if let Condemned::Snapshot(snapshot) = condemned {
            snapshot.announce();
        }
        error!(%file, cause, "found damage in the data directory; that part will not be served");
        Ok(true)
    }

    pub(super) fn remove(&self, file: FileName) {
        file.remove(&self.dir);
        self.proofs.forget(file);
    }

    pub(super) fn settle(&self, state: &mut StoreState) {
        state.settle();
        if state.disk.manifest_outdated {
            self.manifest_wanted.notify_one();
        }
    }

    /// Runs `change` under the lock, and then tells everyone who waits.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut StoreState) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        drop(state);
        self.announce();
        result
    }

    /// The state must not be locked.
    pub(super) fn announce(&self) {
        self.heads.send_replace(());
        self.changes.send_replace(());
        self.manifest_wanted.notify_one();
    }
}
