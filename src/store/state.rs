//! Everything that the store knows, behind one lock that is never held during I/O.
//!
//! Invariant: memory and disk together hold the stream from `start()` to the head with no gap, and all of it lies
//! on `history`. Whatever could make a reader's next byte differ from the one it expects also changes `epoch`.

use std::sync::Arc;

use crate::config;
use crate::protocol::{Offset, Position, ReplId};
use crate::store::backlog::segments::Backlog;
use crate::store::backlog::tail::Tail;
use crate::store::backlog::timeline::Timeline;
use crate::store::disk::health::Disk;
use crate::store::disk::manifest::Manifest;
use crate::store::disk::names::FileName;
use crate::store::history::chain::History;
use crate::store::history::epoch::{Epoch, Generation};
use crate::store::history::key_moves::KeyMoves;
use crate::store::history::marks::Marks;
use crate::store::history::master_record::MasterRecord;
use crate::store::snapshot::file::{Coverage, Snapshot, Stage};
use crate::store::snapshot::retention::Retention;
use crate::store::snapshot::set::Snapshots;

#[derive(Clone, Copy)]
pub struct Limits {
    pub backlog: u64,
    pub memory: u64,
}

impl Limits {
    pub fn of(settings: &config::StorageConfig) -> Self {
        Self { backlog: settings.backlog_size, memory: settings.memory.min(settings.backlog_size) }
    }
}

/// What had to be given up because a file was damaged.
pub enum Condemned {
    StartOfBacklog,
    Snapshot(Arc<Snapshot>),
}

pub struct StoreState {
    pub history: Option<Arc<History>>,
    pub epoch: Epoch,
    pub generation: Generation,
    /// The head when the id last changed.
    pub switched_at: Offset,
    pub tail: Tail,
    pub backlog: Backlog,
    pub timeline: Timeline,
    pub marks: Arc<Marks>,
    pub key_moves: KeyMoves,
    pub snapshots: Snapshots,
    pub retention: Retention,
    /// Why the snapshot in service was dropped, until that has been logged.
    pub snapshot_lost: Option<Coverage>,
    /// Segments that were replaced. They are removed once a manifest without them has been saved.
    pub superseded: Vec<FileName>,
    pub record: MasterRecord,
    pub limits: Limits,
    pub disk: Disk,
    pub corruptions: u64,
    pub closing: bool,
}

impl StoreState {
    pub fn start(&self) -> Offset {
        self.backlog.start().min(self.tail.start())
    }

    /// True while memory is over its limit because the disk has not taken the oldest bytes yet.
    pub fn is_congested(&self) -> bool {
        self.tail.cost() > self.limits.memory
    }

    /// Brings memory and disk within their limits, and retires the snapshots that the backlog then no longer reaches.
    pub fn settle(&mut self) {
        let keep_after = if self.disk.fault.is_some() { Offset::UNBOUNDED } else { self.backlog.written() };
        self.tail.evict(self.limits.memory, keep_after);
        // The page cache serves older bytes just as well. After a fault or damage, though, the disk may lack them.
        if self.disk.fault.is_none() && self.backlog.start() <= self.tail.start() {
            self.tail.evict(0, self.backlog.written().back(self.limits.memory / 4));
        }
        if self.backlog.written() < self.tail.start() {
            self.backlog.restart(self.tail.head(), self.tail.resume());
            self.disk.manifest_outdated = true;
        }
        self.backlog.trim(self.limits.backlog);

        while let Some((file, coverage)) = self.unjoined_snapshot() {
            if self.snapshots.current().is_some_and(|current| current.file() == file) {
                self.snapshot_lost = Some(coverage);
            }
            self.snapshots.retire(file);
            self.disk.manifest_outdated = true;
        }
    }

    pub fn thin_snapshots(&mut self) {
        self.disk.manifest_outdated |= self.snapshots.thin(&self.retention);
    }

    /// A snapshot that the backlog will never join again.
    fn unjoined_snapshot(&self) -> Option<(FileName, Coverage)> {
        self.snapshots.held().find_map(|snapshot| {
            let coverage = self.coverage(snapshot.position, snapshot.generation);
            matches!(coverage, Coverage::Behind | Coverage::OffHistory).then(|| (snapshot.file(), coverage))
        })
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
        let changes = &mut self.record.outside_changes;
        changes.fetched = changes.fetched.max(snapshot.outside_changes);
        self.disk.unsynced.insert(snapshot.file());
        self.snapshots.install(snapshot);
        self.disk.manifest_outdated = true;
    }

    /// Forgets the stream after `boundary`, and starts a new run.
    pub fn cut(&mut self, boundary: Offset) {
        self.tail.cut(boundary);
        self.backlog.cut(boundary);
        self.timeline.cut(boundary);
        Arc::make_mut(&mut self.marks).cut(boundary);
        self.key_moves.cut(boundary);
        self.disk.manifest_outdated = true;
    }

    /// Goes on from `fork` under `id`, whose stream is that of `via.id` up to `via.offset`.
    pub fn switch(&mut self, fork: Offset, id: ReplId, via: Position) {
        if let Some(history) = &mut self.history {
            Arc::make_mut(history).switch(id, via);
        }
        self.cut(fork);
        self.switched_at = fork;
        self.epoch = self.epoch.next();
        self.settle();
    }

    /// Replaces the history with one that begins at `position`.
    pub fn start_at(&mut self, Position { id, offset }: Position) {
        let left_at = self.record.gone_back.take().map(|_| self.tail.head());
        let successor = self.history.as_ref().map(|old| old.replaced_by(id, left_at));
        self.history = Some(Arc::new(successor.unwrap_or_else(|| History::new(id))));
        self.epoch = self.epoch.next();
        self.generation = self.generation.next();
        self.tail = Tail::empty_at(offset);
        self.timeline = Timeline::default();
        self.marks = Arc::default();
        self.key_moves = KeyMoves::unknown_until(offset);
        self.record.key_count = None;
        self.record.outside_changes.latest = None;
        self.record.outside_changes.id = Some(ReplId::random());
        self.backlog.restart(offset, offset);
        self.superseded.extend(self.backlog.doomed.drain(..));
        self.snapshots.retire_all();
        self.disk.manifest_outdated = true;
    }

    /// Gives up the damaged part of a file. Returns `None` if that part was no longer in use anyway.
    pub fn condemn(&mut self, file: FileName, until: Option<u64>) -> Option<Condemned> {
        let condemned = if let Some(segment) = self.backlog.find(file) {
            let sound_from = until.map_or(segment.valid.end, |until| segment.valid.end.min(segment.first + until));
            if sound_from <= segment.valid.start {
                return None;
            }
            self.backlog.drop_until(sound_from);
            Condemned::StartOfBacklog
        } else {
            let sound = |snapshot: &&Arc<Snapshot>| snapshot.progress().stage != Stage::Failed;
            let snapshot = self.snapshots.all().filter(sound).find(|snapshot| snapshot.file() == file)?.clone();
            snapshot.enter(Stage::Failed);
            self.snapshots.retire(file);
            Condemned::Snapshot(snapshot)
        };
        self.corruptions += 1;
        self.disk.manifest_outdated = true;
        self.settle();
        Some(condemned)
    }

    /// The files that must exist: the snapshots, and then the segments from the newest on.
    pub fn needed_files(&self) -> impl Iterator<Item = FileName> {
        let snapshots = self.snapshots.held().chain(&self.snapshots.incoming).map(|snapshot| snapshot.file());
        snapshots.chain(self.backlog.extents().map(|extent| extent.file))
    }

    /// The files that may exist.
    pub fn known_files(&self) -> impl Iterator<Item = FileName> {
        let passing = self.backlog.doomed.iter().chain(&self.superseded).chain(&self.disk.being_created).copied();
        self.needed_files().chain(passing).chain(self.snapshots.all().map(|snapshot| snapshot.file()))
    }

    pub fn manifest(&self) -> Option<Manifest> {
        Some(Manifest {
            history: History::clone(self.history.as_ref()?),
            start: self.backlog.start(),
            resume: self.backlog.written_resume(),
            runs: self.backlog.runs(),
            snapshot: self.snapshots.durable().map(|snapshot| snapshot.entry()),
            older_snapshots: self.snapshots.older().iter().map(|snapshot| snapshot.entry()).collect(),
            synced: false,
            record: self.record.clone(),
            marks: Some(self.marks.saved(self.backlog.start(), self.backlog.written_resume())),
        })
    }
}
