//! One consistent look at the store, for decisions and reports.
//! A view keeps its snapshots' files on disk, so never hold one across a long wait.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::protocol::{Offset, Position, RdbFormat, Server};
use crate::store::history::chain::History;
use crate::store::history::epoch::Epoch;
use crate::store::history::marks::Marks;
use crate::store::history::master_record::RdbWriter;
use crate::store::history::outside::OutsideChanges;
use crate::store::snapshot::file::{Coverage, Snapshot, Stage};
use crate::store::state::StoreState;

#[derive(Clone, Default)]
pub struct View {
    pub history: Option<Arc<History>>,
    pub epoch: Epoch,
    /// The lowest offset from which a replica can resume.
    pub start: Offset,
    pub written: Offset,
    /// The last command boundary outside a transaction.
    pub resume: Offset,
    pub head: Offset,
    /// The marks of the stream up to `head`.
    pub marks: Arc<Marks>,
    pub snapshot: Option<(Arc<Snapshot>, Coverage)>,
    /// A snapshot that is arriving and will join the backlog.
    pub refreshing: Option<Arc<Snapshot>>,
    /// A snapshot that is arriving and will replace the history.
    pub founding: Option<Arc<Snapshot>>,
    pub outside_changes: OutsideChanges,
    pub server: Option<Server>,
    /// The format of the last snapshot, even if that is gone.
    pub format: Option<RdbFormat>,
    pub writer: Option<RdbWriter>,
}

impl View {
    pub(super) fn of(state: &StoreState) -> Self {
        let coverage = |snapshot: &Snapshot| state.coverage(snapshot.position, snapshot.generation);
        let incoming =
            || state.snapshots.incoming.iter().filter(|snapshot| snapshot.progress().stage == Stage::Arriving);
        Self {
            history: state.history.clone(),
            epoch: state.epoch,
            start: state.start(),
            written: state.backlog.written(),
            resume: state.tail.resume(),
            head: state.tail.head(),
            marks: state.marks.clone(),
            snapshot: state.snapshots.current().map(|snapshot| (snapshot.clone(), coverage(snapshot))),
            refreshing: incoming().find(|found| matches!(coverage(found), Coverage::Usable | Coverage::Ahead)).cloned(),
            founding: incoming().find(|found| found.generation == state.generation.next()).cloned(),
            outside_changes: state.record.outside_changes,
            server: state.record.server,
            format: state.record.format,
            writer: state.record.writer,
        }
    }

    pub fn holds(&self, position: Position) -> bool {
        self.history.as_ref().is_some_and(|history| history.holds(position))
    }

    pub fn usable_snapshot(&self) -> Option<&Arc<Snapshot>> {
        self.snapshot.as_ref().filter(|(_, coverage)| *coverage == Coverage::Usable).map(|(snapshot, _)| snapshot)
    }
}

/// The range of offsets and of times for which the files can give the master's data.
pub struct Reach {
    pub offsets: RangeInclusive<Offset>,
    pub times: RangeInclusive<Timestamp>,
}

impl Reach {
    pub(super) fn of(state: &StoreState) -> Option<Self> {
        let end = state.backlog.written_resume();
        let on_disk = |snapshot: &&Arc<Snapshot>| (state.backlog.start()..=end).contains(&snapshot.position.offset);
        let oldest = state.snapshots.held().filter(on_disk).min_by_key(|snapshot| snapshot.position.offset)?;
        let unwritten_since = state.timeline.arrival_after(end).filter(|_| end < state.tail.resume());
        let until = unwritten_since.unwrap_or(state.record.last_contact).max(oldest.taken);
        Some(Self { offsets: oldest.position.offset..=end, times: oldest.taken..=until })
    }
}
