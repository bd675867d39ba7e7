//! Finds places in the stored stream: by time, by offset, and those of timed and unproved commands.

use std::ops::Range;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::protocol::{CommandName, Offset, ScanError, Scanned, Scanner, TimedCommands};
use crate::store::backlog::segments::Segment;
use crate::store::stored::contents::{StoredError, StoredHistory};
use crate::store::stored::files::HeldFile;

const RECORDS_PER_READ: u64 = 4096;
/// A clock that was set back by less than this is ignored, since the times are not promised to be more exact.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

/// What the index says about a block.
#[derive(Clone, Copy)]
struct IndexEntry {
    end: Offset,
    /// The last boundary at or before `end`. It may lie before the backlog's start.
    boundary: Offset,
    time: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TimeSearch {
    /// The boundary after the last block that arrived before the time, if any did.
    pub boundary: Option<Offset>,
    /// Set if the clock had already passed the time earlier in the stream, just after this boundary, and was then set
    /// back.
    pub passed_before: Option<Offset>,
}

impl StoredHistory {
    pub fn search_time(&self, time: Timestamp) -> Result<TimeSearch, StoredError> {
        let mut search = TimeSearch::default();
        let mut first_passed = None;
        for (segment, file) in &self.segments {
            for_each_entry(segment, file, |entry| {
                if entry.time < time {
                    search = TimeSearch { boundary: Some(entry.boundary), passed_before: first_passed };
                } else if entry.time.since(time) > CLOCK_SLACK {
                    first_passed.get_or_insert(search.boundary.unwrap_or(self.start));
                }
            })?;
        }
        Ok(search)
    }

    /// When the bytes just before `offset` arrived, if the backlog has them.
    pub fn time_before(&self, offset: Offset) -> Result<Option<Timestamp>, StoredError> {
        let mut time = None;
        if let Some((segment, file)) = self.segments.iter().rfind(|(segment, _)| segment.valid.start < offset) {
            for_each_entry(segment, file, |entry| time = time.or((entry.end >= offset).then_some(entry.time)))?;
        }
        Ok(time)
    }

    /// The earliest boundary that is known without a scan.
    pub fn first_boundary(&self) -> Result<Offset, StoredError> {
        let mut first = self.snapshots.first().map_or(self.end, |snapshot| snapshot.offset);
        for (segment, file) in &self.segments {
            if segment.valid.start >= first {
                break;
            }
            for_each_entry(segment, file, |entry| {
                first = if entry.boundary >= self.start { first.min(entry.boundary) } else { first };
            })?;
        }
        Ok(first)
    }

    /// The last boundary at or before `offset`. `earlier` is any boundary in the backlog that is not after it.
    pub fn boundary_before(&self, offset: Offset, earlier: Offset) -> Result<Offset, StoredError> {
        let mut boundary = earlier;
        for (segment, file) in self.segments.iter().rev().filter(|(segment, _)| segment.valid.start < offset) {
            if segment.valid.end <= boundary {
                break;
            }
            for_each_entry(segment, file, |entry| {
                boundary = if entry.boundary <= offset { boundary.max(entry.boundary) } else { boundary };
            })?;
        }
        self.scan(boundary..offset, |from, scanned| {
            boundary = scanned.boundary.map_or(boundary, |len| from + len as u64);
            false
        })?;
        Ok(boundary)
    }

    /// A short stretch that begins at a boundary and ends with a timed command, if `range` has one.
    /// `range` begins at a boundary.
    pub fn find_timed(&self, range: Range<Offset>) -> Result<Option<Range<Offset>>, StoredError> {
        let clear = self.marks.as_ref().filter(|saved| !saved.marks.timed_within(range.clone()));
        let mut boundary = clear.map_or(range.start, |saved| saved.through.max(range.start));
        let mut found = None;
        self.scan(boundary..range.end, |from, scanned| {
            found = scanned.last_timed.map(|len| boundary..from + len as u64);
            boundary = scanned.boundary.map_or(boundary, |len| from + len as u64);
            found.is_some()
        })?;
        Ok(found)
    }

    /// A command in `range` that is not known to replay late as it ran, and that `plain` does not vouch for.
    /// `range` begins at a boundary.
    pub fn find_unproved(&self, range: Range<Offset>, plain: &[String]) -> Result<Option<CommandName>, StoredError> {
        let saved = self.marks.as_ref().filter(|saved| saved.know_every_kind());
        let clear = saved.filter(|saved| saved.marks.unproved_within(range.clone(), plain).is_none());
        let mut found = None;
        self.scan(clear.map_or(range.start, |saved| saved.through.max(range.start))..range.end, |_, scanned| {
            found = scanned.not_plain.into_iter().find(|seen| !seen.is_timed && !seen.name.is_among(plain));
            found.is_some()
        })?;
        Ok(found.map(|seen| seen.name))
    }

    /// Scans `range` in batches. `look` gets each batch's offset and what the scanner found in it, and stops the scan
    /// by returning true.
    fn scan(&self, range: Range<Offset>, mut look: impl FnMut(Offset, Scanned) -> bool) -> Result<(), StoredError> {
        let mut scanner = Scanner::new(TimedCommands::of(self.record.server));
        // `Err(None)` means that `look` stopped the scan.
        let outcome = self.read_stream::<Option<StoredError>>(range, |batch| {
            let scanned = scanner.scan(batch.bytes()).map_err(|error| not_a_stream(batch.start(), error))?;
            if look(batch.start(), scanned) { Err(None) } else { Ok(()) }
        });
        outcome.err().flatten().map_or(Ok(()), Err)
    }
}

fn not_a_stream(near: Offset, error: ScanError) -> StoredError {
    StoredError::Damaged { file: format!("the backlog after offset {near}"), cause: error.to_string() }
}

/// Calls `take` for each block of `segment`. Damaged records are skipped, since whoever reads their bytes finds the
/// damage.
fn for_each_entry(segment: &Segment, file: &HeldFile, mut take: impl FnMut(IndexEntry)) -> Result<(), StoredError> {
    let reader = file.reader()?;
    for number in (0..reader.records()).step_by(RECORDS_PER_READ as usize) {
        let records = reader.records_from(number, RECORDS_PER_READ);
        for block in records.map_err(|error| StoredError::reading(segment.name(), error.into()))?.flatten() {
            let end = segment.first + block.end();
            if end > segment.valid.start && segment.first + block.start < segment.valid.end {
                // Only a cut ends a segment inside a block, and cuts are made at boundaries.
                let boundary = if end > segment.valid.end { segment.valid.end } else { block.resume };
                take(IndexEntry { end: end.min(segment.valid.end), boundary, time: block.time });
            }
        }
    }
    Ok(())
}
