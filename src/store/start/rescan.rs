//! Finds the marks in the part of the backlog that the manifest has none for: what was written after it was saved,
//! or all of it, if an older release saved it.

use std::ops::Range;
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::protocol::{Offset, Scanner, TimedCommands};
use crate::store::backlog::segments::Segment;
use crate::store::disk::batches::{Batch, Batches, Part};
use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::handle::Store;
use crate::store::history::marks::Marks;

/// Up to this much is scanned before the proxy serves anyone. A crash leaves less unscanned, unless writes exceed some
/// 50 MiB a second.
const SHORT: u64 = 64 << 20;

struct Rescan {
    timed: TimedCommands,
    /// Boundaries that are known beforehand.
    boundaries: Vec<Offset>,
    /// `None` until a boundary has been reached.
    scanner: Option<Scanner>,
    reached: Offset,
    /// The last boundary that the scan has passed.
    boundary: Offset,
    found: Marks,
}

pub fn is_short(store: &Store) -> bool {
    let state = store.state.lock();
    let unscanned = state.marks.unscanned();
    unscanned.end.since(unscanned.start.max(state.backlog.start())) <= SHORT
}

pub fn run(store: &Store) {
    let state = store.state.lock();
    let unscanned = state.marks.unscanned();
    let segments = state.backlog.segments().clone();
    let snapshots = state.snapshots.held().map(|snapshot| snapshot.position.offset);
    let mut rescan = Rescan {
        timed: TimedCommands::of(state.record.server),
        boundaries: snapshots.chain([unscanned.start]).collect(),
        scanner: None,
        reached: unscanned.start,
        boundary: unscanned.start,
        found: Marks::default(),
    };
    drop(state);
    if unscanned.is_empty() {
        return;
    }
    for segment in segments {
        let range = segment.valid.start.max(unscanned.start)..segment.valid.end.min(unscanned.end);
        if store.state.lock().closing {
            return;
        }
        // Damage is only skipped here. Whoever reads those bytes next reports it.
        if !range.is_empty() && rescan.segment(store, &segment, range.clone()).is_err() {
            rescan.skip_to(range.end, Timestamp::default());
        }
    }
    store.change(|state| {
        Arc::make_mut(&mut state.marks).finish_scan(rescan.found);
        state.disk.manifest_outdated = true;
    });
}

impl Rescan {
    fn segment(&mut self, store: &Store, segment: &Segment, range: Range<Offset>) -> Result<(), ReadError> {
        // What lies before the backlog's start is of no interest to anyone.
        self.reached = range.start;
        let reader = BlockReader::open(&store.dir, segment.name())?;
        let mut batches = Batches::new(&reader, segment.first, range)?;
        let mut batch = Batch::default();
        while batches.next(&mut batch)? {
            batch.parts().for_each(|part| self.part(&part));
        }
        Ok(())
    }

    fn part(&mut self, part: &Part<'_>) {
        if self.scanner.is_none() {
            let known = self.boundaries.iter().copied().filter(|known| (part.start..=part.end()).contains(known));
            let Some(boundary) = known.chain(part.boundary).min() else { return self.skip_to(part.end(), part.time) };
            self.skip_to(boundary, part.time);
            self.boundary = boundary;
        }
        let scanner = self.scanner.get_or_insert_with(|| Scanner::new(self.timed));
        match scanner.scan(&part.bytes[self.reached.since(part.start) as usize..]) {
            Ok(scanned) => {
                self.found.note(self.boundary, self.reached, &scanned, part.time);
                self.boundary = scanned.boundary.map_or(self.boundary, |len| self.reached + len as u64);
            }
            Err(_) => self.skip_to(part.end(), part.time),
        }
        self.reached = part.end();
    }

    fn skip_to(&mut self, offset: Offset, time: Timestamp) {
        if self.reached < offset {
            self.found.note_unknown(self.boundary..offset, time);
        }
        self.scanner = None;
        self.reached = offset;
    }
}
