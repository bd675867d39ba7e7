//! Decides what to merge and what to delete.
//!
//! Invariant: nothing goes that a point within `keep_for` needs, or the newest point of a history that was not
//! continued. Nothing goes on the strength of a snapshot that is not sound. Only objects whose names and records are
//! understood are ever named here.

use std::collections::HashSet;
use std::time::Duration;

use super::choice::HistoryState;
use super::spans::{self, ArchivedSnapshot, ClippedLog, RestorableSpan};
use super::{ArchivedHistory, Catalog, InBucket};
use crate::archive::format::names::{LogName, MAX_PLAIN_LEN, ObjectName};
use crate::clock::Timestamp;
use crate::protocol::Offset;

/// A larger log is not worth reading again.
const SMALL: u64 = 2 << 20;
/// An object has room for the marks of at least this long.
const FULL_OF_TIME: Duration = Duration::from_secs(2000);
/// No upload of a snapshot takes longer.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

impl Catalog {
    /// What retention would delete at `now`. It asks `is_sound` about each snapshot that is to stand in for older ones.
    pub fn expired(
        &self,
        keep_for: Duration,
        now: Timestamp,
        mut is_sound: impl FnMut(&ArchivedSnapshot) -> bool,
    ) -> Vec<ObjectName> {
        let states = self.states();
        // A history of unknown descent may need any object.
        if states.contains(&HistoryState::Unknown) {
            return Vec::new();
        }
        // A host whose clock has jumped ahead must not make everything look old.
        let now = self.objects().map(|object| object.modified).max().unwrap_or_default().min(now);
        let is_old = |time: Timestamp| now.since(time) > keep_for;
        let mut needed = HashSet::new();
        for (history, &state) in self.histories.iter().zip(&states) {
            // An idle master's data was live until its heir began, however old its last write.
            let has_taken_over = |heir: &&ArchivedHistory| {
                (state == HistoryState::Continued && heir.descends_from(history) && is_old(heir.lineage.began))
                    && (self.doubt_of(heir).is_none() || self.doubt_of(history).is_some())
            };
            let of_heirs = Vec::from_iter(self.histories.iter().filter(has_taken_over).flat_map(|heir| &heir.spans));
            for (place, span) in history.spans.iter().enumerate() {
                let later = history.spans[place + 1..].iter().chain(of_heirs.iter().copied());
                if is_old(span.until) && later.flat_map(|later| &later.snapshots).rev().any(&mut is_sound) {
                    continue;
                }
                // Nothing is deleted on the strength of the first snapshot, so that one need not be read.
                let may_be_first = |snapshot: &ArchivedSnapshot| is_old(snapshot.name.taken) && is_sound(snapshot);
                let first = span.snapshots.iter().skip(1).rposition(may_be_first).map_or(0, |place| place + 1);
                needed.extend(self.objects_of(history, span, first));
            }
        }
        let mut expired = Vec::new();
        for (history, state) in self.histories.iter().zip(states) {
            let snapshots = history.snapshots.iter().filter(|snapshot| {
                let is_abandoned = snapshot.parts.iter().all(|part| now.since(part.modified) > ABANDONED_AFTER);
                if snapshot.is_whole() { is_old(snapshot.name.taken) } else { is_abandoned }
            });
            let parts = snapshots.flat_map(|snapshot| &snapshot.parts).map(|part| part.widen());
            // The first snapshot may still be on its way.
            let awaited = history.snapshots.iter().filter(|snapshot| !snapshot.is_whole());
            let awaited = awaited.filter(|snapshot| snapshot.parts.iter().any(|part| !is_old(part.modified)));
            let spared_from = awaited.map(|snapshot| snapshot.name.offset).min().unwrap_or(Offset::UNBOUNDED);
            let logs = history.logs.iter().filter(|log| is_old(log.name.until) && log.name.to <= spared_from);
            let data = parts.chain(logs.map(|log| log.widen())).map(|object| object.name);
            let before = expired.len();
            expired.extend(data.filter(|name| !needed.contains(name)));

            let has_data = history.objects().count() > history.records.len() + expired.len() - before;
            let is_in_use =
                has_data || !matches!(state, HistoryState::Continued | HistoryState::Empty | HistoryState::Forgotten);
            let later = history.records.iter().skip(1).map(Some).chain([None]);
            for ((at, record), next) in history.records.iter().zip(later) {
                let is_outdated =
                    next.is_some_and(|(next, said)| is_old(next.name.written) && said.lineage == record.lineage);
                if is_outdated || (!is_in_use && history.records.iter().all(|(at, _)| is_old(at.name.written))) {
                    expired.push(at.name.into());
                }
            }
        }
        expired
    }

    /// All that holds any of `span` from its snapshot number `first` on, whichever cover a reader takes.
    fn objects_of(&self, history: &ArchivedHistory, span: &RestorableSpan, first: usize) -> Vec<ObjectName> {
        let snapshots = &span.snapshots[first..];
        let kept = snapshots.first().map_or(span.from, |snapshot| snapshot.name.offset)..=span.end();
        let mut logs = self.logs_of(&history.line());
        logs.retain(|log| kept.contains(&log.range.end) && (log.range.end > *kept.start() || log.range.is_empty()));
        let parts = snapshots.iter().flat_map(|snapshot| &snapshot.parts).map(|part| part.name.into());
        parts.chain(logs.iter().map(|log| log.log.name.into())).collect()
    }
}

impl ArchivedHistory {
    /// Says so if it has writes beyond a gap that no snapshot follows, and when the first of them was uploaded.
    pub fn stranded(&self) -> Option<(String, Timestamp)> {
        let end = self.spans.last()?.end();
        let beyond = || self.logs.iter().filter(|log| log.name.from > end && log.name.to > log.name.from);
        let (last, since) = beyond().map(|log| log.name.to).max().zip(beyond().map(|log| log.modified).min())?;
        let id = self.id;
        Some((
            format!("the history {id} has writes up to offset {last}, but those after {end} cannot be restored"),
            since,
        ))
    }

    /// Groups of small logs that one object each could replace. Each lies in one `window` of time that has passed.
    pub fn mergeable(&self, window: Duration, now: Timestamp) -> Vec<Vec<ClippedLog>> {
        let number = |time: Timestamp| u128::from(time.millis()) / window.as_millis().max(1);
        let is_ready = |piece: &ClippedLog| {
            let InBucket { name, size, .. } = piece.log;
            // A merge can also end because it is full of plain bytes or of marks.
            let may_be_full = name.to.since(name.from) > MAX_PLAIN_LEN / 8
                || (size > SMALL / 64 && name.until.since(name.first) > FULL_OF_TIME);
            size < SMALL && !may_be_full && number(name.until) < number(now)
        };
        let logs = self.logs.iter().filter_map(|&log| ClippedLog::of(log, Offset::UNBOUNDED)).collect();
        let mut groups = Vec::new();
        for run in spans::runs(logs) {
            let together = |one: &ClippedLog, next: &ClippedLog| {
                is_ready(one) && is_ready(next) && number(one.log.name.until) == number(next.log.name.until)
            };
            groups.extend(run.pieces.chunk_by(together).filter(|group| group.len() > 1).map(<[_]>::to_vec));
        }
        groups
    }

    /// Each log that another holds in full, with that other.
    pub fn covered(&self) -> Vec<(LogName, LogName)> {
        let mut logs = Vec::from_iter(self.logs.iter().map(|log| log.name));
        logs.sort_by_key(|log| (log.from, std::cmp::Reverse((log.to, log.until))));
        let mut widest: Option<LogName> = None;
        let mut covered = Vec::new();
        for log in logs {
            // Two writers' times differ a little. Only an empty log is there for its time alone.
            let holds = |wide: &LogName| {
                log.to <= wide.to && log.boundary <= wide.boundary && (log.from < wide.to || log.until <= wide.until)
            };
            match widest.filter(holds) {
                Some(wide) => covered.push((log, wide)),
                None if widest.is_none_or(|wide| log.to >= wide.to) => widest = Some(log),
                None => {}
            }
        }
        covered
    }
}
