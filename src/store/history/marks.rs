//! Where in the stream the commands lie that make a late replay differ from one on time.
//!
//! Invariant: no mark is ever missed. Where places are merged to bound the size, or are not known, there seem to be
//! more marks and older writes than there are.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{Offset, Scanned};
use crate::store::history::spans::Spans;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Marks {
    timed: Spans,
    messages: Spans,
    writes: Spans,
    /// A part of the backlog that an earlier process wrote, and that is still being scanned.
    #[serde(skip)]
    unscanned: Range<Offset>,
}

/// Marks in the manifest. A release that does not know them leaves them out of the next one that it saves.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedMarks {
    /// A boundary. The stream after it has to be scanned again.
    pub through: Offset,
    #[serde(flatten)]
    pub marks: Marks,
}

/// Where the last command of each kind ends, or zero. A snapshot at that offset or later has none in its tail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LastMarks {
    pub timed: Offset,
    pub message: Offset,
    pub write: Offset,
}

impl LastMarks {
    pub fn all(offset: Offset) -> Self {
        Self { timed: offset, message: offset, write: offset }
    }

    /// The later of each kind.
    pub fn latest(self, other: Self) -> Self {
        Self {
            timed: self.timed.max(other.timed),
            message: self.message.max(other.message),
            write: self.write.max(other.write),
        }
    }

    /// The earlier of each kind.
    pub fn earliest(self, other: Self) -> Self {
        Self {
            timed: self.timed.min(other.timed),
            message: self.message.min(other.message),
            write: self.write.min(other.write),
        }
    }
}

impl Marks {
    pub fn last(&self) -> LastMarks {
        let unknown = if self.is_scanning() { self.unscanned.end } else { Offset::ZERO };
        let end = |spans: &Spans| spans.end().max(unknown);
        LastMarks { timed: end(&self.timed), message: end(&self.messages), write: end(&self.writes) }
    }

    /// Whether a command that changes the data differently when it runs late ends after `offset`.
    pub fn timed_after(&self, offset: Offset) -> bool {
        self.timed_within(offset..Offset::UNBOUNDED)
    }

    /// Whether an application's PUBLISH or SPUBLISH does.
    #[cfg(test)]
    pub fn message_after(&self, offset: Offset) -> bool {
        self.is_unscanned(offset..Offset::UNBOUNDED) || self.messages.first_after(offset).is_some()
    }

    /// When the first write after `offset` arrived, if there is one. It may read a thirtieth of its age too old.
    pub fn first_write_after(&self, offset: Offset) -> Option<Timestamp> {
        let unknown = self.is_unscanned(offset..Offset::UNBOUNDED).then(Timestamp::default);
        unknown.or_else(|| self.writes.first_after(offset).map(|span| span.time))
    }

    /// True for a while after a start on a long backlog without marks. Until `Store::changes` signals the end of the
    /// scan, that part counts as marked in every way.
    pub fn is_scanning(&self) -> bool {
        !self.unscanned.is_empty()
    }

    /// False is certain. True is certain only of a range that reaches the head.
    pub fn timed_within(&self, range: Range<Offset>) -> bool {
        let marked = self.timed.first_after(range.start).is_some_and(|span| span.from < range.end);
        !range.is_empty() && (marked || self.is_unscanned(range))
    }

    fn is_unscanned(&self, range: Range<Offset>) -> bool {
        self.is_scanning() && self.unscanned.start < range.end && range.start < self.unscanned.end
    }
}

impl Marks {
    /// Takes in what the scanner found in the bytes after `from`.
    pub(in crate::store) fn note(&mut self, from: Offset, scanned: &Scanned, time: Timestamp) {
        let kinds = [
            (&mut self.timed, scanned.last_timed),
            (&mut self.messages, scanned.last_message),
            (&mut self.writes, scanned.last_write),
        ];
        for (spans, last) in kinds {
            if let Some(len) = last {
                spans.push(from..from + len as u64, time);
            }
        }
    }

    /// For bytes that cannot be scanned.
    pub(in crate::store) fn note_unknown(&mut self, range: Range<Offset>, time: Timestamp) {
        if !range.is_empty() {
            self.kinds().into_iter().for_each(|spans| spans.push(range.clone(), time));
        }
    }

    /// Forgets everything after `boundary`.
    pub(in crate::store) fn cut(&mut self, boundary: Offset) {
        self.kinds().into_iter().for_each(|spans| spans.cut(boundary));
        self.unscanned.end = self.unscanned.end.min(boundary);
    }

    /// What is known of a backlog that ends at `head`, and the rest of it left to `finish_scan`.
    pub(in crate::store) fn recovered(saved: Option<SavedMarks>, head: Offset) -> Self {
        let SavedMarks { through, mut marks } =
            saved.unwrap_or(SavedMarks { through: Offset::ZERO, marks: Self::default() });
        marks.cut(through.min(head));
        Self { unscanned: through..head, ..marks }
    }

    pub(in crate::store) fn unscanned(&self) -> Range<Offset> {
        self.unscanned.clone()
    }

    /// `found` are the marks of the part that was unscanned, which a cut may have shortened since.
    pub(in crate::store) fn finish_scan(&mut self, mut found: Self) {
        if self.is_scanning() {
            found.cut(std::mem::take(&mut self.unscanned).end);
            self.kinds().into_iter().zip(found.kinds()).for_each(|(spans, found)| spans.insert(found));
        }
    }

    /// For a backlog whose files hold the stream from `start` to the boundary `written`.
    pub(in crate::store) fn saved(&self, start: Offset, written: Offset) -> SavedMarks {
        let through = if self.is_scanning() { self.unscanned.start.min(written) } else { written };
        let mut marks = self.clone();
        marks.cut(through);
        marks.kinds().into_iter().for_each(|spans| spans.drop_until(start));
        SavedMarks { through, marks }
    }

    fn kinds(&mut self) -> [&mut Spans; 3] {
        [&mut self.timed, &mut self.messages, &mut self.writes]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(offset: u64) -> Offset {
        Offset::new(offset)
    }

    fn timed(marks: &mut Marks, from: u64, len: usize) {
        let scanned = Scanned { last_timed: Some(len), last_write: Some(len), ..Scanned::default() };
        marks.note(at(from), &scanned, Timestamp::from_millis(from * 1000));
    }

    #[test]
    fn a_command_that_ends_at_an_offset_is_not_after_it() {
        let mut marks = Marks::default();
        timed(&mut marks, 100, 20);
        assert!(marks.timed_after(at(119)) && !marks.timed_after(at(120)));
        assert!(!marks.message_after(at(0)));
        assert_eq!(marks.first_write_after(at(0)), Some(Timestamp::from_millis(100_000)));
    }

    #[test]
    fn a_rewind_keeps_the_marks_before_it_and_no_others() {
        let mut marks = Marks::default();
        timed(&mut marks, 100, 20);
        timed(&mut marks, 300, 20);
        marks.cut(at(200));
        assert!(marks.timed_after(at(100)) && !marks.timed_after(at(120)));
    }

    #[test]
    fn what_was_not_saved_counts_as_marked_until_it_is_scanned() {
        let mut marks = Marks::recovered(Some(Marks::default().saved(at(0), at(100))), at(500));
        assert!(marks.timed_after(at(499)) && marks.message_after(at(0)) && !marks.timed_after(at(500)));
        assert_eq!(marks.saved(at(0), at(900)).through, at(100));

        marks.cut(at(250));
        timed(&mut marks, 400, 10);
        let mut found = Marks::default();
        timed(&mut found, 150, 10);
        timed(&mut found, 300, 10);
        marks.finish_scan(found);
        assert!(marks.timed_within(at(0)..at(160)) && !marks.timed_within(at(160)..at(400)));
        assert!(marks.timed_after(at(400)) && !marks.message_after(at(0)));
    }
}
