//! Receives a snapshot: writes it to disk, checks its CRC, and takes it into service. An arrival that is dropped before
//! it has finished leaves nothing behind.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::clock::Timestamp;
use crate::protocol::{Position, RdbCheck, RdbError, RdbFormat};
use crate::store::disk::blocks::BlockWriter;
use crate::store::disk::health::{self, SnapshotFailure};
use crate::store::disk::manifest::SnapshotEntry;
use crate::store::disk::names::{FileName, Tag};
use crate::store::handle::Store;
use crate::store::history::epoch::Generation;
use crate::store::snapshot::file::{Coverage, Snapshot, Stage};
use crate::store::state::StoreState;

/// The source buffers while we wait, so give up on a disk that takes longer than this for one write.
const DISK_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum ArrivalError {
    #[error("storage is degraded ({0})")]
    Degraded(String),
    #[error("cannot store the snapshot: {0}")]
    Disk(io::Error),
    #[error("the snapshot is corrupt: {0}")]
    Corrupt(#[from] RdbError),
    #[error("the snapshot is not on the proxy's history")]
    OffHistory,
    #[error("the backlog does not reach back to the snapshot; raise storage.backlog_size")]
    Behind,
    #[error("the stream did not reach the snapshot's offset in time")]
    Unreached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Once complete, the snapshot replaces the history.
    NewHistory,
    /// The snapshot must lie on the present history, at an offset that the backlog reaches.
    Refresh,
}

/// An empty file for a snapshot. Creating it first shows that the disk works, before any server is made to fork.
pub struct ReservedFile {
    store: Arc<Store>,
    tag: Tag,
    sink: Option<(BlockWriter, RdbCheck)>,
    /// Set once the RDB header has arrived. From then on the snapshot owns the file.
    snapshot: Option<Arc<Snapshot>>,
}

pub struct Arrival {
    reserved: ReservedFile,
    purpose: Purpose,
    position: Position,
    generation: Generation,
    taken: Timestamp,
    outside_changes: u64,
    announced_len: Option<u64>,
    len: u64,
}

/// Does blocking work on another thread, and gives up on a disk that takes too long.
pub async fn on_disk<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::time::timeout(DISK_TIMEOUT, tokio::task::spawn_blocking(work)).await??
}

impl Store {
    pub async fn reserve_file(self: &Arc<Self>, purpose: Purpose) -> Result<ReservedFile, ArrivalError> {
        if let Some(trouble) = self.trouble() {
            return Err(ArrivalError::Degraded(trouble));
        }
        // The old snapshot says nothing about the size of another history's.
        let predecessor = self.view().snapshot.filter(|_| purpose == Purpose::Refresh);
        let expected_len = predecessor.map_or(0, |(snapshot, _)| snapshot.progress().len);
        let mut reserved = ReservedFile { store: self.clone(), tag: Tag::random(), sink: None, snapshot: None };
        self.state.lock().disk.being_created.insert(reserved.file());
        let prepared = on_disk(move || {
            let dir = &reserved.store.dir;
            health::probe(dir)?;
            if health::free_bytes(dir)? < expected_len {
                return Err(io::ErrorKind::StorageFull.into());
            }
            reserved.sink = Some((BlockWriter::create(dir, reserved.file())?, RdbCheck::default()));
            Ok(reserved)
        });
        prepared.await.map_err(|error| self.failed_to_store(error, expected_len))
    }

    fn failed_to_store(&self, error: io::Error, needed: u64) -> ArrivalError {
        self.state.lock().disk.snapshot_failure = Some(SnapshotFailure::new(&error, needed));
        ArrivalError::Disk(error)
    }
}

impl ReservedFile {
    fn file(&self) -> FileName {
        FileName::Snapshot(self.tag)
    }

    pub fn expect(self, position: Position, purpose: Purpose) -> Result<Arrival, ArrivalError> {
        let state = self.store.state.lock();
        let (generation, outside_changes) = match purpose {
            Purpose::NewHistory => (state.generation.next(), state.record.outside_changes.noticed),
            Purpose::Refresh => (state.generation, 0),
        };
        drop(state);
        let arrival = Arrival {
            reserved: self,
            purpose,
            position,
            generation,
            taken: Timestamp::now(),
            outside_changes,
            announced_len: None,
            len: 0,
        };
        arrival.check()?;
        Ok(arrival)
    }
}

impl Drop for ReservedFile {
    fn drop(&mut self) {
        let file = self.file();
        self.store.change(|state| {
            state.disk.being_created.remove(&file);
            match &self.snapshot {
                None => state.backlog.doomed.push_back(file),
                Some(snapshot) if state.snapshots.abandon(file) => snapshot.enter(Stage::Failed),
                Some(_) => {}
            }
        });
        if let Some(snapshot) = &self.snapshot {
            snapshot.announce();
        }
    }
}

impl Arrival {
    pub fn announce_len(&mut self, len: Option<u64>) {
        self.announced_len = len;
    }

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn begins_history(&self) -> bool {
        self.purpose == Purpose::NewHistory
    }

    /// Notes that the source took the snapshot `age` ago. Call this before the first `write`.
    pub fn set_age(&mut self, age: Duration) {
        let millis = u64::try_from(age.as_millis()).unwrap_or(u64::MAX);
        self.taken = Timestamp::from_millis(Timestamp::now().millis().saturating_sub(millis));
    }

    /// Notes how many changes from outside the stream the source had when it was asked. Call this before the first
    /// `write`.
    pub fn set_outside_changes(&mut self, count: u64) {
        self.outside_changes = self.outside_changes.max(count);
    }

    /// Fails as soon as the snapshot can no longer become usable.
    pub fn check(&self) -> Result<(), ArrivalError> {
        self.is_reached(&self.reserved.store.state.lock()).map(drop)
    }

    fn is_reached(&self, state: &StoreState) -> Result<bool, ArrivalError> {
        if self.reserved.snapshot.as_ref().is_some_and(|snapshot| snapshot.progress().stage == Stage::Failed) {
            return Err(ArrivalError::Disk(io::Error::other("it did not read back as it was written")));
        }
        match (self.purpose, state.coverage(self.position, self.generation)) {
            (Purpose::NewHistory, _) | (_, Coverage::Usable) => Ok(true),
            (_, Coverage::Ahead) => Ok(false),
            (_, Coverage::Behind) => Err(ArrivalError::Behind),
            (_, Coverage::OffHistory) => Err(ArrivalError::OffHistory),
        }
    }

    /// Appends `pieces`. `admit` may still turn the snapshot down by its format, before any replica sees it.
    pub async fn write<E: From<ArrivalError>>(
        &mut self,
        pieces: Vec<Bytes>,
        admit: impl FnOnce(RdbFormat) -> Result<(), E>,
    ) -> Result<(), E> {
        self.check()?;
        let store = self.reserved.store.clone();
        let file = self.reserved.file();
        self.len += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
        let (mut writer, mut check) = self.reserved.sink.take().ok_or(ArrivalError::Corrupt(RdbError::Truncated))?;
        let written = on_disk(move || {
            pieces.iter().for_each(|piece| check.update(piece));
            writer.append_all(&pieces)?;
            Ok((writer, check))
        });
        // If the snapshot's length was not announced, we only know that it is larger than what did not fit.
        let needed = self.announced_len.unwrap_or(self.len + self.len / 4);
        let (writer, check) =
            self.reserved.sink.insert(written.await.map_err(|error| store.failed_to_store(error, needed))?);

        writer.proof().into_iter().for_each(|proof| store.proofs.add_written(file, proof));

        if let Some(snapshot) = &self.reserved.snapshot {
            snapshot.grow_to(self.len);
        } else if let Some(format) = check.format().map_err(ArrivalError::from)? {
            admit(format)?;
            let Self { position, generation, taken, outside_changes, announced_len, len, .. } = *self;
            let entry = SnapshotEntry { tag: self.reserved.tag, position, format, taken, len, outside_changes };
            let snapshot = Arc::new(Snapshot::arriving(entry, announced_len, generation));
            self.reserved.snapshot = Some(snapshot.clone());
            store.change(|state| state.snapshots.incoming.push(snapshot));
        }
        Ok(())
    }

    /// Checks the CRC, waits up to `patience` for the head to reach the snapshot, and takes it into service.
    pub async fn finish(self, patience: Duration) -> Result<Arc<Snapshot>, ArrivalError> {
        let ((_, check), snapshot) =
            self.reserved.sink.as_ref().zip(self.reserved.snapshot.as_ref()).ok_or(RdbError::Truncated)?;
        check.finish()?;
        let store = &self.reserved.store;
        let mut heads = store.heads();
        let deadline = tokio::time::Instant::now() + patience;
        while !self.install(snapshot)? {
            tokio::time::timeout_at(deadline, heads.changed()).await.map_err(|_| ArrivalError::Unreached)?.ok();
        }
        Ok(snapshot.clone())
    }

    fn install(&self, snapshot: &Arc<Snapshot>) -> Result<bool, ArrivalError> {
        let store = &self.reserved.store;
        let mut state = store.state.lock();
        if !self.is_reached(&state)? {
            return Ok(false);
        }
        if self.purpose == Purpose::NewHistory {
            state.start_at(self.position);
        }
        state.install(snapshot.clone());
        snapshot.enter(Stage::Complete);
        drop(state);
        snapshot.announce();
        store.announce();
        Ok(true)
    }
}
