//! From objects that may overlap and have gaps to what can be restored.
//!
//! Invariant: every offset of a span has a whole snapshot at or before it, and every byte of the stream between them.

use std::collections::HashMap;
use std::ops::Range;

use super::InBucket;
use crate::archive::format::names::{LogName, PartName, SnapshotName};
use crate::clock::Timestamp;
use crate::protocol::Offset;

#[derive(Clone, Debug)]
pub struct ArchivedSnapshot {
    pub name: SnapshotName,
    /// In order.
    pub parts: Vec<InBucket<PartName>>,
}

/// A log object, and the part of it that counts.
#[derive(Clone, Debug)]
pub struct ClippedLog {
    pub log: InBucket<LogName>,
    pub range: Range<Offset>,
}

/// The stream with no gap.
#[derive(Clone, Debug)]
pub struct LogRun {
    /// Each begins where the one before it ends.
    pub pieces: Vec<ClippedLog>,
    pub range: Range<Offset>,
    /// The last boundary that is known in it.
    pub boundary: Offset,
    pub until: Timestamp,
}

#[derive(Clone, Debug)]
pub struct RestorableSpan {
    /// At least one, oldest first.
    pub snapshots: Vec<ArchivedSnapshot>,
    /// From the first snapshot on. They may go beyond `to`, into an unfinished command.
    pub pieces: Vec<ClippedLog>,
    pub from: Offset,
    /// A boundary.
    pub to: Offset,
    /// It has all that the master had written by then.
    pub until: Timestamp,
}

impl ArchivedSnapshot {
    pub(super) fn gather(mut parts: Vec<InBucket<PartName>>) -> Vec<Self> {
        parts.sort_by_key(|part| part.name.from);
        let mut by_name = HashMap::<_, Vec<_>>::new();
        parts.into_iter().for_each(|part| by_name.entry(part.name.snapshot).or_default().push(part));
        let mut snapshots = Vec::from_iter(by_name.into_iter().map(|(name, parts)| Self { name, parts }));
        snapshots.sort_by_key(Self::order);
        snapshots
    }

    /// A second upload of the same snapshot, which replaces a damaged one, comes after the first.
    fn order(&self) -> impl Ord + use<> {
        (self.name.recency(), self.parts.first().map(|part| part.modified), self.name.tag)
    }

    /// How many of its bytes are there before the first gap.
    pub fn unbroken_len(&self) -> u64 {
        self.parts.iter().fold(0, |reached, part| if part.name.from == reached { part.name.to } else { reached })
    }

    pub fn is_whole(&self) -> bool {
        let lens = self.parts.iter().map(|part| part.name.to - part.name.from);
        self.unbroken_len() == self.name.len && lens.sum::<u64>() == self.name.len
    }
}

impl ClippedLog {
    /// `limit` is a boundary, where the history that wants it parted from the one that wrote it.
    pub(super) fn of(log: InBucket<LogName>, limit: Offset) -> Option<Self> {
        let LogName { from, to, .. } = log.name;
        (from < limit || to == limit).then(|| Self { log, range: from..to.min(limit) })
    }

    fn is_cut_short(&self) -> bool {
        self.range.end < self.log.name.to
    }

    pub fn boundary(&self) -> Offset {
        if self.is_cut_short() { self.range.end } else { self.log.name.boundary }
    }

    /// The name does not say when the stream passed the limit.
    pub fn until(&self) -> Timestamp {
        if self.is_cut_short() { self.log.name.first } else { self.log.name.until }
    }
}

impl LogRun {
    fn at(offset: Offset) -> Self {
        Self { pieces: Vec::new(), range: offset..offset, boundary: Offset::ZERO, until: Timestamp::default() }
    }
}

/// Covers as much as can be covered, with as few objects as will do.
pub fn runs(mut logs: Vec<ClippedLog>) -> Vec<LogRun> {
    logs.sort_by_key(|log| log.range.start);
    let mut runs = Vec::<LogRun>::new();
    let mut logs = logs.into_iter().peekable();
    while let Some(first) = logs.peek() {
        let mut run = LogRun::at(first.range.start);
        loop {
            let reach = run.range.end;
            let joining = std::iter::from_fn(|| logs.next_if(|log| log.range.start <= reach)).inspect(|log| {
                run.boundary = run.boundary.max(log.boundary());
                run.until = run.until.max(log.until());
            });
            let Some(mut best) = joining.max_by_key(|log| log.range.end).filter(|log| log.range.end > reach) else {
                break;
            };
            best.range.start = reach;
            run.range.end = best.range.end;
            run.pieces.push(best);
        }
        runs.push(run);
    }
    runs
}

/// `snapshots` are whole.
pub fn restorable(runs: Vec<LogRun>, mut snapshots: Vec<ArchivedSnapshot>) -> Vec<RestorableSpan> {
    snapshots.sort_by_key(ArchivedSnapshot::order);
    let mut spans = Vec::<RestorableSpan>::new();
    for snapshot in snapshots {
        let SnapshotName { offset, taken, .. } = snapshot.name;
        if let Some(span) = spans.last_mut().filter(|span| offset <= span.end()) {
            (span.to, span.until) = (span.to.max(offset), span.until.max(taken));
            span.snapshots.push(snapshot);
            continue;
        }
        let alone = LogRun::at(offset);
        let run = runs.iter().find(|run| (run.range.start..=run.range.end).contains(&offset)).unwrap_or(&alone);
        spans.push(RestorableSpan {
            snapshots: vec![snapshot],
            pieces: run.pieces.iter().filter(|piece| piece.range.end > offset).cloned().collect(),
            from: offset,
            to: run.boundary.max(offset),
            until: run.until.max(taken),
        });
    }
    spans
}

impl RestorableSpan {
    #[expect(clippy::wrong_self_convention, reason = "it is the time that goes with `from`")]
    pub fn from_time(&self) -> Timestamp {
        self.snapshots.first().map_or(self.until, |first| first.name.taken)
    }

    /// Where its bytes end.
    pub fn end(&self) -> Offset {
        self.pieces.last().map_or(self.to, |last| last.range.end)
    }

    pub fn holds(&self, offset: Offset) -> bool {
        (self.from..=self.to).contains(&offset)
    }

    /// The snapshots from which `offset` can be reached, the newest first. Data can change with no move of the offset,
    /// so for a point at a `time`, those that were taken later count only if there is no other.
    pub fn snapshots_for(&self, offset: Offset, time: Option<Timestamp>) -> Vec<ArchivedSnapshot> {
        let mut found = Vec::from_iter(self.snapshots.iter().rev().filter(|one| one.name.offset <= offset).cloned());
        let is_in_time = |snapshot: &ArchivedSnapshot| time.is_none_or(|time| snapshot.name.taken <= time);
        if found.iter().any(is_in_time) {
            found.retain(is_in_time);
        }
        found
    }

    pub fn pieces_in(&self, range: Range<Offset>) -> impl DoubleEndedIterator<Item = &ClippedLog> {
        let is_empty = range.is_empty();
        self.pieces
            .iter()
            .filter(move |piece| !is_empty && piece.range.start < range.end && range.start < piece.range.end)
    }
}
