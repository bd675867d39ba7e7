//! Marks say where the stream has commands whose late replay differs from a replay on time.
//!
//! Invariant: no mark is ever missed. Where places are merged to bound the size, or are not known, there seem to be
//! more marks and older writes than there are.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{CommandName, Offset, Scanned};
use crate::store::history::named::NamedMarks;
use crate::store::history::spans::Spans;

/// The version of the saved marks. Raise it whenever the scanner comes to mark a command that it did not mark before.
const EDITION: u32 = 1;

/// The marks of the whole backlog. A parameter `plain` is `snapshot.plain_commands`, and the commands that it names do
/// not count as unproved.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Marks {
    timed: Spans,
    /// Pub/Sub messages. These spans, and those of Sentinel's hellos, begin at a boundary before their first message.
    messages: Spans,
    #[serde(default)]
    hellos: Spans,
    writes: Spans,
    #[serde(default)]
    named: NamedMarks,
    /// A part of the backlog that an earlier process wrote, and that is still being scanned.
    #[serde(skip)]
    unscanned: Range<Offset>,
}

/// Marks in the manifest. A release that does not know them leaves them out of the next one that it saves.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct SavedMarks {
    /// The boundary up to which the marks are complete. The stream after it has to be scanned again.
    pub through: Offset,
    #[serde(default)]
    edition: u32,
    #[serde(flatten)]
    pub marks: Marks,
}

/// Where the last command of each kind ends, or zero. A snapshot at that offset or later has none in its tail.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LastMarks {
    pub timed: Offset,
    pub unproved: Offset,
    pub write: Offset,
}

impl SavedMarks {
    /// Whether the marks are of this edition. Those of another are right only about timed commands and writes.
    pub fn know_every_kind(&self) -> bool {
        self.edition == EDITION
    }
}

impl LastMarks {
    pub fn all(offset: Offset) -> Self {
        Self { timed: offset, unproved: offset, write: offset }
    }

    /// Where the last timed or unproved command ends.
    pub fn not_plain(self) -> Offset {
        self.timed.max(self.unproved)
    }

    /// The later of each kind.
    pub fn latest(self, other: Self) -> Self {
        Self {
            timed: self.timed.max(other.timed),
            unproved: self.unproved.max(other.unproved),
            write: self.write.max(other.write),
        }
    }

    /// The earlier of each kind.
    pub fn earliest(self, other: Self) -> Self {
        Self {
            timed: self.timed.min(other.timed),
            unproved: self.unproved.min(other.unproved),
            write: self.write.min(other.write),
        }
    }
}

impl Marks {
    pub fn last(&self, plain: &[String]) -> LastMarks {
        let unproved = self.named.unproved(plain).map(|mark| mark.to).max().unwrap_or_default();
        let unknown = if self.is_scanning() { self.unscanned.end } else { Offset::ZERO };
        LastMarks { timed: self.timed.end(), unproved, write: self.writes.end() }.latest(LastMarks::all(unknown))
    }

    /// Whether a command that changes the data differently when it runs late ends after `offset`.
    pub fn timed_after(&self, offset: Offset) -> bool {
        self.timed_within(offset..Offset::UNBOUNDED)
    }

    /// The name of the last timed command that ends after `offset`, unless that name is not known.
    pub fn last_timed_after(&self, offset: Offset) -> Option<&CommandName> {
        self.named.timed().filter(|mark| mark.to > offset).max_by_key(|mark| mark.to).map(|mark| &mark.name)
    }

    /// The last unproved command that may end in `range`. A part that is still being scanned is not considered.
    pub fn unproved_within(&self, range: Range<Offset>, plain: &[String]) -> Option<&CommandName> {
        let within = self.named.unproved(plain).filter(|mark| range.start < mark.to && mark.from < range.end);
        within.max_by_key(|mark| mark.to).filter(|_| !range.is_empty()).map(|mark| &mark.name)
    }

    /// Whether a timed or an unproved command may end in `range`.
    pub fn not_plain_within(&self, range: Range<Offset>, plain: &[String]) -> bool {
        self.timed_within(range.clone()) || self.unproved_within(range, plain).is_some()
    }

    /// A boundary from which to look for the hellos that end after `offset`, and for the messages too unless
    /// `hellos_only`. It may lie before `offset`. `None` if there is no such command.
    pub fn messages_begin(&self, offset: Offset, hellos_only: bool) -> Option<Offset> {
        let first = |spans: &Spans| spans.first_after(offset).map(|span| span.from);
        let unknown = self.is_unscanned(offset..Offset::UNBOUNDED).then_some(self.unscanned.start);
        [first(&self.hellos), first(&self.messages).filter(|_| !hellos_only), unknown].into_iter().flatten().min()
    }

    /// When the first write after `offset` arrived, if there is one. The time may be too early by a thirtieth of its
    /// age.
    pub fn first_write_after(&self, offset: Offset) -> Option<Timestamp> {
        let unknown = self.is_unscanned(offset..Offset::UNBOUNDED).then(Timestamp::default);
        unknown.or_else(|| self.writes.first_after(offset).map(|span| span.time))
    }

    /// True for a while after a start on a long backlog without marks. Until `Store::changes` signals the end of the
    /// scan, that part counts as marked in every way.
    pub fn is_scanning(&self) -> bool {
        !self.unscanned.is_empty()
    }

    /// Whether a timed command may end in `range`. False is certain, but true only if the range reaches the head.
    pub fn timed_within(&self, range: Range<Offset>) -> bool {
        let marked = self.timed.first_after(range.start).is_some_and(|span| span.from < range.end);
        !range.is_empty() && (marked || self.is_unscanned(range))
    }

    fn is_unscanned(&self, range: Range<Offset>) -> bool {
        self.is_scanning() && self.unscanned.start < range.end && range.start < self.unscanned.end
    }
}

impl Marks {
    /// Takes in what the scanner found in the bytes after `from`. `boundary` is the last boundary at or before `from`.
    pub(in crate::store) fn note(&mut self, boundary: Offset, from: Offset, scanned: &Scanned, time: Timestamp) {
        let kinds = [
            (&mut self.timed, from, scanned.last_timed),
            (&mut self.messages, boundary, scanned.last_message),
            (&mut self.hellos, boundary, scanned.last_hello),
            (&mut self.writes, from, scanned.last_write),
        ];
        for (spans, start, last) in kinds {
            if let Some(len) = last {
                spans.push(start..from + len as u64, time);
            }
        }
        for seen in &scanned.not_plain {
            self.named.push(&seen.name, seen.is_timed, from..from + seen.end as u64);
        }
    }

    /// Marks bytes that cannot be scanned as holding every kind of command. `range` begins at the last boundary before
    /// them.
    pub(in crate::store) fn note_unknown(&mut self, range: Range<Offset>, time: Timestamp) {
        if !range.is_empty() {
            self.kinds().into_iter().for_each(|spans| spans.push(range.clone(), time));
        }
    }

    /// Forgets everything after `boundary`.
    pub(in crate::store) fn cut(&mut self, boundary: Offset) {
        self.kinds().into_iter().for_each(|spans| spans.cut(boundary));
        self.named.cut(boundary);
        self.unscanned.end = self.unscanned.end.min(boundary);
    }

    /// Takes over the saved marks of a backlog that ends at `head`. What they do not cover is left to `finish_scan`.
    pub(in crate::store) fn recovered(saved: Option<SavedMarks>, head: Offset) -> Self {
        let saved = saved.filter(SavedMarks::know_every_kind);
        let (through, mut marks) = saved.map(|saved| (saved.through, saved.marks)).unwrap_or_default();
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
            self.named.insert(&found.named);
            self.kinds().into_iter().zip(found.kinds()).for_each(|(spans, found)| spans.insert(found));
        }
    }

    /// The marks to save for a backlog whose files hold the stream from `start` to the boundary `written`.
    pub(in crate::store) fn saved(&self, start: Offset, written: Offset) -> SavedMarks {
        let through = if self.is_scanning() { self.unscanned.start.min(written) } else { written };
        let mut marks = self.clone();
        marks.cut(through);
        marks.kinds().into_iter().for_each(|spans| spans.drop_until(start));
        marks.named.drop_until(start);
        SavedMarks { through, edition: EDITION, marks }
    }

    fn kinds(&mut self) -> [&mut Spans; 4] {
        [&mut self.timed, &mut self.messages, &mut self.hellos, &mut self.writes]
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
        marks.note(at(from), at(from), &scanned, Timestamp::from_millis(from * 1000));
    }

    #[test]
    fn a_command_that_ends_at_an_offset_is_not_after_it() {
        let mut marks = Marks::default();
        timed(&mut marks, 100, 20);
        assert!(marks.timed_after(at(119)) && !marks.timed_after(at(120)));
        assert_eq!(marks.messages_begin(at(0), false), None);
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
        assert!(marks.timed_after(at(499)) && !marks.timed_after(at(500)));
        assert_eq!((marks.messages_begin(at(0), true), marks.last(&[]).unproved), (Some(at(100)), at(500)));
        assert_eq!(marks.saved(at(0), at(900)).through, at(100));

        marks.cut(at(250));
        timed(&mut marks, 400, 10);
        let mut found = Marks::default();
        timed(&mut found, 150, 10);
        timed(&mut found, 300, 10);
        marks.finish_scan(found);
        assert!(marks.timed_within(at(0)..at(160)) && !marks.timed_within(at(160)..at(400)));
        assert!(marks.timed_after(at(400)) && marks.messages_begin(at(0), false).is_none());
    }

    #[test]
    fn marks_of_a_release_that_knew_fewer_kinds_are_scanned_again() {
        let saved = serde_json::from_str(r#"{"through": 500, "timed": [], "messages": [], "writes": ["0 500 1"]}"#);
        assert_eq!(Marks::recovered(Some(saved.unwrap()), at(500)).unscanned(), at(0)..at(500));
    }
}
