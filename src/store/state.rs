//! Everything that the store knows, behind one lock that is never held during I/O.
//!
//! Invariant: memory and disk together hold the stream from `start()` to the head with no gap, and all of it lies
//! on `history`. Whatever could make a reader's next byte differ from the one it expects also changes `epoch`.

use std::sync::Arc;

use crate::protocol::{Offset, Position, ReplId};
use crate::store::backlog::segments::Backlog;
use crate::store::backlog::tail::Tail;
use crate::store::backlog::timeline::Timeline;
use crate::store::disk::health::Disk;
use crate::store::disk::manifest::Manifest;
use crate::store::disk::names::FileName;
use crate::store::snapshot::file::{Coverage, Snapshot, Stage};
use crate::store::{History, MasterRecord};

/// Counts changes of id and of history. A connection serves one epoch only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(u64);

/// Counts histories, since a new one may come with an old id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Generation(u64);

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub backlog: u64,
    pub memory: u64,
}

pub struct State {
    pub history: Option<Arc<History>>,
    pub epoch: Epoch,
    pub generation: Generation,
    /// The head when the id last changed.
    pub switched_at: Offset,
    pub tail: Tail,
    pub backlog: Backlog,
    pub timeline: Timeline,
    pub snapshot: Option<Arc<Snapshot>>,
    /// What `snapshot` replaced. The manifest names this one until that one, and the stream up to it, are synced.
    pub predecessor: Option<Arc<Snapshot>>,
    pub incoming: Vec<Arc<Snapshot>>,
    /// Snapshots whose files go when their last reader does.
    pub retired: Vec<Arc<Snapshot>>,
    /// Segments of a replaced history, which go once the manifest has moved on.
    pub superseded: Vec<FileName>,
    pub record: MasterRecord,
    pub limits: Limits,
    pub disk: Disk,
    pub corruptions: u64,
    pub closing: bool,
}

impl State {
    pub fn start(&self) -> Offset {
        self.backlog.start().min(self.tail.start())
    }

    /// True while memory is over its limit because the disk has not taken the oldest bytes yet.
    pub fn is_congested(&self) -> bool {
        self.tail.cost() > self.limits.memory
    }

    /// Brings memory and disk within their limits, and lets go of what that leaves useless.
    pub fn settle(&mut self) {
        let keep_after = if self.disk.fault.is_some() { Offset::UNBOUNDED } else { self.backlog.written() };
        self.tail.evict(self.limits.memory, keep_after);
        if self.backlog.written() < self.tail.start() {
            self.backlog.restart(self.tail.head(), self.tail.resume());
            self.disk.manifest_outdated = true;
        }
        self.backlog.trim(self.limits.backlog);

        let lost = |snapshot: &Option<Arc<Snapshot>>| {
            let coverage = snapshot.as_ref().map(|snapshot| self.coverage(snapshot.position, snapshot.generation));
            coverage.filter(|coverage| matches!(coverage, Coverage::Behind | Coverage::OffHistory))
        };
        let (predecessor, current) = (lost(&self.predecessor), lost(&self.snapshot));
        if predecessor.is_some() {
            self.drop_predecessor();
        }
        if let Some(reason) = current {
            tracing::info!(?reason, "the snapshot no longer joins the backlog and is dropped");
            self.drop_snapshot();
        }
    }

    pub fn coverage(&self, position: Position, generation: Generation) -> Coverage {
        let on_history = self.history.as_ref().is_some_and(|history| {
            history.holds(position) && (position.id == history.id() || position.offset <= self.switched_at)
        });
        if !on_history || generation != self.generation {
            Coverage::OffHistory
        } else if position.offset < self.start() {
            Coverage::Behind
        } else if position.offset > self.tail.head() {
            Coverage::Ahead
        } else {
            Coverage::Usable
        }
    }

    pub fn install(&mut self, snapshot: Arc<Snapshot>) {
        self.record.format = Some(snapshot.format);
        self.disk.unsynced.insert(snapshot.file());
        let replaced = self.snapshot.replace(snapshot);
        match self.predecessor {
            Some(_) => self.retired.extend(replaced),
            None => self.predecessor = replaced,
        }
        self.disk.manifest_outdated = true;
    }

    /// Falls back on the predecessor, if there still is one.
    fn drop_snapshot(&mut self) {
        self.retired.extend(std::mem::replace(&mut self.snapshot, self.predecessor.take()));
        self.disk.manifest_outdated = true;
    }

    pub fn drop_predecessor(&mut self) {
        self.disk.manifest_outdated |= self.predecessor.is_some();
        self.retired.extend(self.predecessor.take());
    }

    /// Forgets the stream after `boundary`, and starts a new run.
    pub fn cut(&mut self, boundary: Offset) {
        self.tail.cut(boundary);
        self.backlog.cut(boundary);
        self.timeline.cut(boundary);
        self.disk.manifest_outdated = true;
    }

    /// Goes on from `fork` under `id`, whose stream is that of `via.id` up to `via.offset`.
    pub fn switch(&mut self, fork: Offset, id: ReplId, via: Position) {
        if let Some(history) = &mut self.history {
            Arc::make_mut(history).switch(id, via);
        }
        self.cut(fork);
        self.switched_at = fork;
        self.epoch.0 += 1;
        self.settle();
    }

    /// Replaces the history with one that begins at `position`.
    pub fn found(&mut self, Position { id, offset }: Position) {
        let left_at = self.record.gone_back.take().map(|_| self.tail.head());
        let successor = self.history.as_ref().map(|old| old.replaced_by(id, left_at));
        self.history = Some(Arc::new(successor.unwrap_or_else(|| History::new(id))));
        self.epoch.0 += 1;
        self.generation = self.generation.next();
        self.tail = Tail::empty_at(offset);
        self.timeline = Timeline::default();
        self.backlog.restart(offset, offset);
        self.superseded.extend(self.backlog.doomed.drain(..));
        self.drop_predecessor();
        self.drop_snapshot();
    }

    /// Gives up the damaged part of a file. False if the file no longer counted anyway.
    pub fn condemn(&mut self, file: FileName, until: Option<u64>) -> bool {
        if let Some(segment) = self.backlog.find(file) {
            let sound_from = until.map_or(segment.valid.end, |until| segment.valid.end.min(segment.first + until));
            if sound_from <= segment.valid.start {
                return false;
            }
            self.backlog.drop_until(sound_from);
            self.disk.manifest_outdated = true;
            self.settle();
        } else {
            let mut snapshots =
                self.snapshot.iter().chain(&self.predecessor).chain(&self.incoming).chain(&self.retired);
            let Some(snapshot) =
                snapshots.find(|found| found.file() == file && found.progress().stage != Stage::Failed)
            else {
                return false;
            };
            snapshot.enter(Stage::Failed);
            if self.snapshot.as_ref().is_some_and(|current| current.file() == file) {
                self.drop_snapshot();
            } else if self.predecessor.as_ref().is_some_and(|predecessor| predecessor.file() == file) {
                self.drop_predecessor();
            }
        }
        self.corruptions += 1;
        true
    }

    pub fn manifest(&self) -> Option<Manifest> {
        Some(Manifest {
            history: History::clone(self.history.as_ref()?),
            start: self.backlog.start(),
            resume: self.backlog.written_resume(),
            runs: self.backlog.runs(),
            snapshot: self.predecessor.as_ref().or(self.snapshot.as_ref()).map(|snapshot| snapshot.entry()),
            synced: false,
            record: self.record.clone(),
        })
    }
}
