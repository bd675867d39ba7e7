//! What the archive holds, from one listing and the small records. All that is decided from it is pure.

pub mod choice;
pub mod doubt;
mod forget;
mod missing;
pub mod spans;
#[cfg(test)]
mod tests;
pub mod upkeep;

use std::collections::HashMap;

use self::spans::{ArchivedSnapshot, ClippedLog, RestorableSpan};
use super::bucket::Bucket;
use super::error::ArchiveError;
use super::format::names::{HistoryId, LogName, ObjectName, PartName, RecordName};
use super::format::record::{Ancestor, HistoryRecord, Lineage, RecordedMaster};
use super::read::fetch_all;
use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::terminal::printable;

/// How often the bucket is listed while records vanish between the listing and their reading.
const MAX_LISTINGS: usize = 3;

/// An object as the listing shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InBucket<N> {
    pub name: N,
    pub size: u64,
    pub modified: Timestamp,
}

impl<N: Into<ObjectName>> InBucket<N> {
    pub fn widen(self) -> InBucket<ObjectName> {
        InBucket { name: self.name.into(), size: self.size, modified: self.modified }
    }
}

#[derive(Default)]
pub struct Catalog {
    /// Oldest first.
    pub histories: Vec<ArchivedHistory>,
    /// The keys that are not names of this format.
    pub foreign: Vec<String>,
    /// Why each record that is left out could not be read.
    pub unreadable: Vec<String>,
}

/// One replication id, with the objects under its name.
#[derive(Clone)]
pub struct ArchivedHistory {
    pub id: HistoryId,
    pub lineage: Lineage,
    /// Oldest first.
    pub records: Vec<(InBucket<RecordName>, HistoryRecord)>,
    /// The records that are listed, but could not be read.
    unread_records: Vec<InBucket<RecordName>>,
    /// In the order of their offsets.
    pub logs: Vec<InBucket<LogName>>,
    /// Unfinished snapshots are among them.
    pub snapshots: Vec<ArchivedSnapshot>,
    /// What can be restored with its objects and its ancestors', in the order of their offsets.
    pub spans: Vec<RestorableSpan>,
    /// The last time that its own objects speak of.
    pub last_alive: Timestamp,
}

impl Catalog {
    /// For a reader, to whom an archive of another format must not look empty.
    pub fn open(bucket: &Bucket) -> Result<Self, ArchiveError> {
        match bucket.find_other_format()? {
            Some(format) => Err(ArchiveError::NewerFormat(format)),
            None => Self::load(bucket),
        }
    }

    pub fn load(bucket: &Bucket) -> Result<Self, ArchiveError> {
        // Retention and `archive forget` remove records, and a history must not seem to have lost its own.
        for _ in 1..MAX_LISTINGS {
            if let (catalog, false) = Self::load_once(bucket)? {
                return Ok(catalog);
            }
        }
        Ok(Self::load_once(bucket)?.0)
    }

    /// Also says whether a listed record had vanished.
    fn load_once(bucket: &Bucket) -> Result<(Self, bool), ArchiveError> {
        let (mut objects, mut foreign) = (Vec::new(), Vec::new());
        for entry in bucket.list()? {
            match ObjectName::parse(&entry.key) {
                Some(name) => objects.push(InBucket { name, size: entry.size, modified: entry.modified }),
                None => foreign.push(printable(&entry.key)),
            }
        }
        let (mut records, mut unreadable, mut has_vanished) = (HashMap::new(), Vec::new(), false);
        let is_record = |object: &InBucket<_>| matches!(object.name, ObjectName::Record(_));
        for opened in fetch_all(bucket, objects.iter().copied().filter(is_record)) {
            let read = opened.and_then(|object| {
                Ok((object.name, HistoryRecord::read(&object).map_err(ArchiveError::damaged(object.name))?))
            });
            match read {
                Ok((name, record)) => drop(records.insert(name, record)),
                Err(ArchiveError::Missing(_)) => has_vanished = true,
                Err(error @ ArchiveError::Damaged { .. }) => unreadable.push(error.to_string()),
                Err(error) => return Err(error),
            }
        }
        Ok((Self { foreign, unreadable, ..Self::of(&objects, records) }, has_vanished))
    }

    fn of(objects: &[InBucket<ObjectName>], mut records: HashMap<ObjectName, HistoryRecord>) -> Self {
        let mut by_id = HashMap::<_, (ArchivedHistory, Vec<InBucket<PartName>>)>::new();
        for &InBucket { name, size, modified } in objects {
            let id = name.history();
            let (history, parts) = by_id.entry(id).or_insert_with(|| (ArchivedHistory::new(id), Vec::new()));
            match name {
                ObjectName::Log(name) => history.logs.push(InBucket { name, size, modified }),
                ObjectName::Part(name) => parts.push(InBucket { name, size, modified }),
                ObjectName::Record(record) => {
                    let listed = InBucket { name: record, size, modified };
                    match records.remove(&name) {
                        Some(record) => history.records.push((listed, record)),
                        None => history.unread_records.push(listed),
                    }
                }
            }
        }
        let mut histories = Vec::from_iter(by_id.into_values().map(|(history, parts)| history.sorted(parts)));
        histories.sort_by_cached_key(|history| (history.lineage.began, history.id.to_string()));
        let mut catalog = Self { histories, ..Self::default() };
        let spans = Vec::from_iter(
            catalog
                .histories
                .iter()
                .map(|history| if history.lineage.forgotten { Vec::new() } else { catalog.spans_of(&history.line()) }),
        );
        catalog.histories.iter_mut().zip(spans).for_each(|(history, spans)| history.spans = spans);
        catalog
    }

    pub fn history(&self, id: HistoryId) -> Option<&ArchivedHistory> {
        self.histories.iter().find(|history| history.id == id)
    }

    pub fn objects(&self) -> impl Iterator<Item = InBucket<ObjectName>> {
        self.histories.iter().flat_map(ArchivedHistory::objects)
    }

    /// The histories of `line` that the archive has, each with the offset up to which it counts.
    fn members<'a>(&'a self, line: &[Ancestor]) -> impl Iterator<Item = (&'a ArchivedHistory, Offset)> {
        line.iter().filter_map(|member| Some((self.history(member.id)?, member.offset)))
    }

    pub fn logs_of(&self, line: &[Ancestor]) -> Vec<ClippedLog> {
        let clip = |(history, limit): (&ArchivedHistory, Offset)| {
            Vec::from_iter(history.logs.iter().filter_map(|&log| ClippedLog::of(log, limit)))
        };
        self.members(line).flat_map(clip).collect()
    }

    pub fn spans_of(&self, line: &[Ancestor]) -> Vec<RestorableSpan> {
        let snapshots = self.members(line).flat_map(|(history, limit)| {
            history.snapshots.iter().filter(move |snapshot| snapshot.is_whole() && snapshot.name.offset <= limit)
        });
        spans::restorable(spans::runs(self.logs_of(line)), snapshots.cloned().collect())
    }

    /// The records of a history and of its ancestors, oldest first.
    pub fn masters_of(&self, history: &ArchivedHistory) -> Vec<(Timestamp, &RecordedMaster)> {
        let line = history.line();
        // An ancestor may have gone on without it.
        let counts = |name: RecordName| name.history == history.id || name.written < history.lineage.began;
        let records = self.members(&line).flat_map(|(member, _)| &member.records).filter(|(at, _)| counts(at.name));
        let mut masters = Vec::from_iter(records.map(|(at, record)| (at.name.written, &record.master)));
        masters.sort_by_key(|&(written, _)| written);
        masters
    }
}

impl ArchivedHistory {
    fn new(id: HistoryId) -> Self {
        let (lineage, records, unread_records, logs, snapshots, spans, last_alive) = Default::default();
        Self { id, lineage, records, unread_records, logs, snapshots, spans, last_alive }
    }

    fn sorted(mut self, parts: Vec<InBucket<PartName>>) -> Self {
        self.records.sort_by_key(|(at, _)| (at.name.written, at.name.tag));
        self.logs.sort_by_key(|log| (log.name.from, log.name.to, log.name.until));
        self.snapshots = ArchivedSnapshot::gather(parts);
        let mut lineages = self.records.iter().map(|(_, record)| &record.lineage);
        self.lineage = lineages.next().map(|first| lineages.fold(first.clone(), Lineage::joined)).unwrap_or_default();
        let id = self.id;
        self.lineage.ancestors.retain(|ancestor| ancestor.id != id);
        let times = self.snapshots.iter().map(|snapshot| snapshot.name.taken);
        self.last_alive = times.chain(self.logs.iter().map(|log| log.name.until)).max().unwrap_or_default();
        self
    }

    /// This history and its ancestors.
    pub fn line(&self) -> Vec<Ancestor> {
        line_of(self.id, &self.lineage)
    }

    pub fn descends_from(&self, other: &Self) -> bool {
        self.lineage.shared_until(other.id).is_some()
    }

    /// The last time that any of its objects speaks of, its records included.
    fn last_word(&self) -> Timestamp {
        self.records.last().map_or(self.last_alive, |(at, _)| at.name.written.max(self.last_alive))
    }

    /// Its master, as the last record describes it.
    pub fn master(&self) -> Option<&RecordedMaster> {
        self.records.last().map(|(_, record)| &record.master)
    }

    pub fn objects(&self) -> impl Iterator<Item = InBucket<ObjectName>> {
        let parts = self.snapshots.iter().flat_map(|snapshot| &snapshot.parts).map(|part| part.widen());
        self.records.iter().map(|(at, _)| at.widen()).chain(parts).chain(self.logs.iter().map(|log| log.widen()))
    }

    /// The span that holds `time`. The last span also holds a time up to `slack` after its end.
    pub fn span_at(&self, time: Timestamp, slack: std::time::Duration) -> Option<&RestorableSpan> {
        let last = self.spans.last().filter(|span| span.from_time() <= time && time.since(span.until) <= slack);
        self.spans.iter().rfind(|span| (span.from_time()..=span.until).contains(&time)).or(last)
    }
}

pub fn line_of(id: HistoryId, lineage: &Lineage) -> Vec<Ancestor> {
    [&[Ancestor { id, offset: Offset::UNBOUNDED }], &lineage.ancestors[..]].concat()
}
