//! The account of which segment holds which part of the stream. It does no I/O.
//!
//! Invariant: the segments are contiguous and end at `written`. Bytes in a file are never changed: to drop a
//! tail, its segment gets a lower `end` and a new run begins.

use std::collections::VecDeque;
use std::ops::Range;

use crate::protocol::Offset;
use crate::store::disk::blocks::{MAX_BLOCK, RECORD_LEN};
use crate::store::disk::manifest::Run;
use crate::store::disk::names::{Extent, FileName, Tag};

/// The last, partly filled page of a segment's two files.
pub const SEGMENT_OVERHEAD: u64 = 8192;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub run: Tag,
    /// The offset at the beginning of the file.
    pub first: Offset,
    /// The part of the file that counts.
    pub valid: Range<Offset>,
    pub disk_bytes: u64,
}

impl Segment {
    pub fn name(&self) -> FileName {
        FileName::Segment { run: self.run, first: self.first }
    }

    /// What counts of this segment from `from` on.
    pub fn extent(&self, from: Offset) -> Extent {
        Extent { file: self.name(), range: from.since(self.first)..self.valid.end.since(self.first) }
    }
}

pub struct Backlog {
    segments: VecDeque<Segment>,
    disk_bytes: u64,
    /// The run that new blocks belong to.
    run: Tag,
    written: Offset,
    /// The last boundary at or before `written`.
    written_resume: Offset,
    /// Files that no longer count, for the writer to remove.
    pub doomed: VecDeque<FileName>,
}

impl Backlog {
    pub fn new(segments: Vec<Segment>, boundary: Offset) -> Self {
        Self {
            disk_bytes: segments.iter().map(|segment| segment.disk_bytes).sum(),
            segments: segments.into(),
            run: Tag::random(),
            written: boundary,
            written_resume: boundary,
            doomed: VecDeque::new(),
        }
    }

    pub fn segments(&self) -> &VecDeque<Segment> {
        &self.segments
    }

    pub fn start(&self) -> Offset {
        self.segments.front().map_or(self.written, |segment| segment.valid.start)
    }

    pub fn written(&self) -> Offset {
        self.written
    }

    pub fn written_resume(&self) -> Offset {
        self.written_resume
    }

    /// The runs, oldest first. The open one has no end.
    pub fn runs(&self) -> Vec<Run> {
        let mut runs: Vec<Run> = Vec::new();
        for segment in self.segments.iter().filter(|segment| segment.run != self.run) {
            runs.pop_if(|last| last.tag == segment.run);
            runs.push(Run { tag: segment.run, end: Some(segment.valid.end) });
        }
        runs.push(Run { tag: self.run, end: None });
        runs
    }

    pub fn extent(&self, from: Offset) -> Option<Extent> {
        let segment = self.segments.get(self.segments.partition_point(|segment| segment.valid.end <= from))?;
        segment.valid.contains(&from).then(|| segment.extent(from))
    }

    /// Everything that counts, newest first.
    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.segments.iter().rev().map(|segment| segment.extent(segment.valid.start))
    }

    /// The file for the next block. Segments of a sixteenth keep the total within 1.25 times `limit`.
    pub fn next_file(&self, limit: u64) -> FileName {
        let full = (limit / 16).min(64 << 20);
        match self.segments.back() {
            Some(last) if last.run == self.run && last.disk_bytes < full => last.name(),
            _ => FileName::Segment { run: self.run, first: self.written },
        }
    }

    /// Accounts for a block written to `next_file`. False if its run was closed meanwhile, so that it does not count.
    pub fn commit(&mut self, file: FileName, end: Offset, resume: Offset) -> bool {
        let FileName::Segment { run, first } = file else { return false };
        if run != self.run {
            return false;
        }
        if !self.lists(file) {
            self.segments.push_back(Segment { run, first, valid: first..first, disk_bytes: SEGMENT_OVERHEAD });
            self.disk_bytes += SEGMENT_OVERHEAD;
        }
        let added = end.since(self.written) + RECORD_LEN;
        if let Some(last) = self.segments.back_mut() {
            last.valid.end = end;
            last.disk_bytes += added;
        }
        self.disk_bytes += added;
        self.written = end;
        self.written_resume = resume;
        true
    }

    pub fn lists(&self, file: FileName) -> bool {
        self.find(file).is_some()
    }

    pub fn find(&self, file: FileName) -> Option<&Segment> {
        self.segments.iter().rev().find(|segment| segment.name() == file)
    }

    pub fn close_run(&mut self) {
        self.run = Tag::random();
    }

    /// Drops the oldest segments for as long as the rest still fill `limit`.
    pub fn trim(&mut self, limit: u64) {
        while self.segments.front().is_some_and(|oldest| self.disk_bytes - oldest.disk_bytes >= limit) {
            self.drop_segment(VecDeque::pop_front);
        }
    }

    /// The oldest segment and the offset from which it is needed, if it dates from a larger limit and breaks this one.
    pub fn oversized(&self, limit: u64) -> Option<(Segment, Offset)> {
        let oldest = self.segments.front()?;
        let allowed = limit + (limit / 4).max(2 * MAX_BLOCK as u64);
        let wanted = limit.checked_sub(self.disk_bytes - oldest.disk_bytes)?;
        // Small blocks weigh more than their bytes, for their index.
        let share =
            u128::from(oldest.valid.end.since(oldest.first)) * u128::from(wanted) / u128::from(oldest.disk_bytes);
        let from = oldest.valid.end.back((share as u64).max(1)).max(oldest.valid.start);
        (self.disk_bytes > allowed).then(|| (oldest.clone(), from))
    }

    /// Puts `copy` in the place of the oldest segment. False if that is no longer `original`.
    pub fn replace_oldest(&mut self, original: &Segment, copy: Segment) -> bool {
        let Some(oldest) = self.segments.front_mut().filter(|oldest| *oldest == original) else { return false };
        self.disk_bytes = self.disk_bytes - original.disk_bytes + copy.disk_bytes;
        *oldest = copy;
        if self.segments.len() == 1 {
            self.close_run();
        }
        true
    }

    /// Forgets everything up to `offset`.
    pub fn drop_until(&mut self, offset: Offset) {
        while self.segments.front().is_some_and(|oldest| oldest.valid.end <= offset) {
            self.drop_segment(VecDeque::pop_front);
        }
        match self.segments.front_mut() {
            Some(oldest) => oldest.valid.start = oldest.valid.start.max(offset),
            None => self.close_run(),
        }
    }

    /// Forgets everything after `boundary`, a block that is being written included.
    pub fn cut(&mut self, boundary: Offset) {
        while self.segments.back().is_some_and(|last| last.valid.start >= boundary) {
            self.drop_segment(VecDeque::pop_back);
        }
        if let Some(last) = self.segments.back_mut() {
            last.valid.end = last.valid.end.min(boundary);
        }
        if boundary <= self.written {
            self.written = boundary;
            self.written_resume = boundary;
        }
        self.close_run();
    }

    /// Forgets everything, and goes on from `head`.
    pub fn restart(&mut self, head: Offset, resume: Offset) {
        self.drop_until(Offset::UNBOUNDED);
        self.written = head;
        self.written_resume = resume;
    }

    fn drop_segment(&mut self, pop: fn(&mut VecDeque<Segment>) -> Option<Segment>) {
        if let Some(segment) = pop(&mut self.segments) {
            self.disk_bytes -= segment.disk_bytes;
            self.doomed.push_back(segment.name());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: u64 = 16 << 20;

    fn write(backlog: &mut Backlog, len: u64) {
        let end = backlog.written() + len;
        assert!(backlog.commit(backlog.next_file(LIMIT), end, end));
        backlog.trim(LIMIT);
    }

    #[test]
    fn the_budget_holds_for_large_and_tiny_blocks() {
        for len in [14, 256 << 10] {
            let mut backlog = Backlog::new(Vec::new(), Offset::ZERO);
            for _ in 0..3 * LIMIT / (len + RECORD_LEN) {
                write(&mut backlog, len);
                assert!(backlog.disk_bytes <= LIMIT + LIMIT / 8);
            }
            assert!(backlog.disk_bytes >= LIMIT);
        }
    }

    #[test]
    fn a_cut_ends_the_run_and_voids_the_block_in_flight() {
        let mut backlog = Backlog::new(Vec::new(), Offset::new(100));
        write(&mut backlog, 50);
        let old = backlog.next_file(LIMIT);
        backlog.cut(Offset::new(120));
        assert!(!backlog.commit(old, Offset::new(160), Offset::new(160)));
        write(&mut backlog, 30);

        assert_eq!(backlog.extent(Offset::new(110)), Some(Extent { file: old, range: 10..20 }));
        assert_eq!(backlog.extent(Offset::new(120)).unwrap().range, 0..30);
        assert_eq!(backlog.runs().iter().map(|run| run.end).collect::<Vec<_>>(), [Some(Offset::new(120)), None]);
    }
}
