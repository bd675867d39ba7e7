//! A snapshot: an RDB exactly as received, with its place on the history. Replicas may read one while it arrives.

use arc_swap::ArcSwap;
use tokio::sync::watch;

use crate::clock::Timestamp;
use crate::protocol::{Position, RdbFormat};
use crate::store::disk::manifest::SnapshotEntry;
use crate::store::disk::names::{Extent, FileName, Tag};
use crate::store::history::epoch::Generation;

pub struct Snapshot {
    pub position: Position,
    pub format: RdbFormat,
    pub taken: Timestamp,
    /// How many of the changes outside the stream this snapshot is known to hold.
    pub outside_changes: u64,
    /// The length, if the source gave it beforehand.
    announced_len: Option<u64>,
    tag: Tag,
    pub(in crate::store) generation: Generation,
    /// This is read and changed under the store's lock, so it must not have a lock of its own.
    progress: ArcSwap<FileProgress>,
    announced: watch::Sender<FileProgress>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileProgress {
    /// Bytes in the file so far.
    pub len: u64,
    pub stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Arriving,
    /// Whole, with the right CRC, and taken into service.
    Complete,
    /// Abandoned on the way, or found damaged later.
    Failed,
}

/// How a snapshot's position relates to the backlog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    Usable,
    /// The head has yet to reach the snapshot's offset.
    Ahead,
    /// The backlog no longer reaches back to the snapshot's offset.
    Behind,
    OffHistory,
}

impl Snapshot {
    /// `entry.len` is what has arrived so far.
    pub(in crate::store) fn arriving(entry: SnapshotEntry, announced_len: Option<u64>, generation: Generation) -> Self {
        Self::new(entry, Stage::Arriving, announced_len, generation)
    }

    pub(in crate::store) fn recovered(entry: SnapshotEntry) -> Self {
        Self::new(entry, Stage::Complete, Some(entry.len), Generation::default())
    }

    fn new(entry: SnapshotEntry, stage: Stage, announced_len: Option<u64>, generation: Generation) -> Self {
        let SnapshotEntry { tag, position, format, taken, len, outside_changes } = entry;
        let progress = ArcSwap::from_pointee(FileProgress { len, stage });
        let announced = watch::Sender::new(FileProgress { len, stage });
        Self { position, format, taken, outside_changes, announced_len, tag, generation, progress, announced }
    }

    pub(in crate::store) fn entry(&self) -> SnapshotEntry {
        let Self { tag, position, format, taken, outside_changes, .. } = *self;
        SnapshotEntry { tag, position, format, taken, outside_changes, len: self.progress().len }
    }

    pub(in crate::store) fn file(&self) -> FileName {
        FileName::Snapshot(self.tag)
    }

    /// Call `announce` once the store's lock is released.
    pub(in crate::store) fn enter(&self, stage: Stage) {
        self.progress.rcu(|progress| FileProgress { stage, ..**progress });
    }

    pub(in crate::store) fn grow_to(&self, len: u64) {
        self.progress.rcu(|progress| FileProgress { len, ..**progress });
        self.announce();
    }

    pub(in crate::store) fn announce(&self) {
        self.announced.send_modify(|announced| *announced = self.progress());
    }

    pub fn progress(&self) -> FileProgress {
        **self.progress.load()
    }

    /// Wakes after each change of `progress`.
    pub fn watch(&self) -> watch::Receiver<FileProgress> {
        self.announced.subscribe()
    }

    /// The whole length, once that is known.
    pub fn total_len(&self) -> Option<u64> {
        let FileProgress { len, stage } = self.progress();
        if stage == Stage::Complete { Some(len) } else { self.announced_len }
    }

    pub fn extent(&self, range: std::ops::Range<u64>) -> Extent {
        Extent { file: self.file(), range }
    }
}
