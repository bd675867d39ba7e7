//! A snapshot: an RDB exactly as received, with its place on the history. Replicas may read one while it arrives.

use tokio::sync::watch;

use crate::clock::Timestamp;
use crate::protocol::{Position, RdbFormat};
use crate::store::backlog::segments::Extent;
use crate::store::disk::manifest::SnapshotEntry;
use crate::store::disk::names::{FileName, Tag};
use crate::store::state::Generation;

pub struct Snapshot {
    pub position: Position,
    pub format: RdbFormat,
    pub taken: Timestamp,
    /// The length, if the source gave it beforehand.
    pub(in crate::store) announced_len: Option<u64>,
    pub(in crate::store) tag: Tag,
    pub(in crate::store) generation: Generation,
    pub(in crate::store) progress: watch::Sender<Progress>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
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
    /// The head has yet to reach it.
    Ahead,
    /// The backlog no longer reaches back to it.
    Behind,
    OffHistory,
}

impl Snapshot {
    pub(in crate::store) fn recovered(entry: SnapshotEntry, generation: Generation) -> Self {
        let SnapshotEntry { tag, position, format, taken, len } = entry;
        let progress = watch::Sender::new(Progress { len, stage: Stage::Complete });
        Self { position, format, taken, announced_len: Some(len), tag, generation, progress }
    }

    pub(in crate::store) fn entry(&self) -> SnapshotEntry {
        let Self { tag, position, format, taken, .. } = *self;
        SnapshotEntry { tag, position, format, taken, len: self.progress().len }
    }

    pub(in crate::store) fn file(&self) -> FileName {
        FileName::Snapshot(self.tag)
    }

    pub(in crate::store) fn enter(&self, stage: Stage) {
        self.progress.send_modify(|progress| progress.stage = stage);
    }

    pub fn progress(&self) -> Progress {
        *self.progress.borrow()
    }

    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    /// The whole length, once that is known.
    pub fn total_len(&self) -> Option<u64> {
        let Progress { len, stage } = self.progress();
        if stage == Stage::Complete { Some(len) } else { self.announced_len }
    }

    pub fn extent(&self, range: std::ops::Range<u64>) -> Extent {
        Extent { file: self.file(), range }
    }
}
