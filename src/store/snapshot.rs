//! A snapshot: an RDB exactly as received, with its place on the history. Replicas may read one while it arrives.

use tokio::sync::watch;

use super::backlog::Extent;
use super::manifest::SnapshotEntry;
use super::names::{FileName, Tag};
use super::state::Generation;
use crate::clock::Timestamp;
use crate::protocol::{Position, RdbFormat};

pub struct Snapshot {
    pub position: Position,
    pub format: RdbFormat,
    pub taken: Timestamp,
    /// The length, if the source gave it beforehand.
    pub(super) announced_len: Option<u64>,
    pub(super) tag: Tag,
    pub(super) generation: Generation,
    pub(super) progress: watch::Sender<Progress>,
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
    pub(super) fn recovered(entry: SnapshotEntry, generation: Generation) -> Self {
        let SnapshotEntry { tag, position, format, taken, len } = entry;
        let progress = watch::Sender::new(Progress { len, stage: Stage::Complete });
        Self { position, format, taken, announced_len: Some(len), tag, generation, progress }
    }

    pub(super) fn entry(&self) -> SnapshotEntry {
        let Self { tag, position, format, taken, .. } = *self;
        SnapshotEntry { tag, position, format, taken, len: self.progress().len }
    }

    pub(super) fn file(&self) -> FileName {
        FileName::Snapshot(self.tag)
    }

    pub(super) fn enter(&self, stage: Stage) {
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
