//! What the archive holds, from one listing and the small records. All that is decided from it is pure.

pub mod choice;
pub mod doubt;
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
    /// Keys that are no names of ours.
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
    /// In the order of their offsets.
    pub logs: Vec<InBucket<LogName>>,
    /// Whole or not.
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
        let (mut objects, mut foreign) = (Vec::new(), Vec::new());
        for entry in bucket.list()? {
            match ObjectName::parse(&entry.key) {
                Some(name) => objects.push(InBucket { name, size: entry.size, modified: entry.modified }),
                None => foreign.push(printable(&entry.key)),
            }
        }
        let (mut records, mut unreadable) = (HashMap::new(), Vec::new());
        let is_record = |object: &InBucket<_>| matches!(object.name, ObjectName::Record(_));
        for opened in fetch_all(bucket, objects.iter().copied().filter(is_record)) {
            let read = opened.and_then(|object| {
                Ok((object.name, HistoryRecord::read(&object).map_err(ArchiveError::damaged(object.name))?))
            });
            match read {
                Ok((name, record)) => drop(records.insert(name, record)),
                // Retention has just removed it.
                Err(ArchiveError::Missing(_)) => {}
                Err(error @ ArchiveError::Damaged { .. }) => unreadable.push(error.to_string()),
                Err(error) => return Err(error),
            }
        }
        Ok(Self { foreign, unreadable, ..Self::of(&objects, records) })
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
                    history.records.extend(records.remove(&name).map(|record| (listed, record)));
                }
            }
        }
        let mut histories = Vec::from_iter(by_id.into_values().map(|(history, parts)| history.sorted(parts)));
        histories.sort_by_cached_key(|history| (history.lineage.began, history.id.to_string()));
        let mut catalog = Self { histories, ..Self::default() };
        let spans = Vec::from_iter(catalog.histories.iter().map(|history| catalog.spans_of(&history.line())));
        catalog.histories.iter_mut().zip(spans).for_each(|(history, spans)| history.spans = spans);
        catalog
    }

    pub fn history(&self, id: HistoryId) -> Option<&ArchivedHistory> {
        self.histories.iter().find(|history| history.id == id)
    }

    pub fn objects(&self) -> impl Iterator<Item = InBucket<ObjectName>> {
        self.histories.iter().flat_map(ArchivedHistory::objects)
    }

    /// Those of `line` that the archive has, each with the offset up to which it counts.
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
        let (records, logs, snapshots, spans) = Default::default();
        Self { id, lineage: Lineage::default(), records, logs, snapshots, spans, last_alive: Timestamp::default() }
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

    /// Itself and its ancestors.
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

    /// As it was last recorded.
    pub fn master(&self) -> Option<&RecordedMaster> {
        self.records.last().map(|(_, record)| &record.master)
    }

    pub fn objects(&self) -> impl Iterator<Item = InBucket<ObjectName>> {
        let parts = self.snapshots.iter().flat_map(|snapshot| &snapshot.parts).map(|part| part.widen());
        self.records.iter().map(|(at, _)| at.widen()).chain(parts).chain(self.logs.iter().map(|log| log.widen()))
    }

    /// The one that holds a time. Shortly after the last counts too if there is `slack`.
    pub fn span_at(&self, time: Timestamp, slack: std::time::Duration) -> Option<&RestorableSpan> {
        let last = self.spans.last().filter(|span| span.from_time() <= time && time.since(span.until) <= slack);
        self.spans.iter().rfind(|span| (span.from_time()..=span.until).contains(&time)).or(last)
    }
}

pub fn line_of(id: HistoryId, lineage: &Lineage) -> Vec<Ancestor> {
    [&[Ancestor { id, offset: Offset::UNBOUNDED }], &lineage.ancestors[..]].concat()
}
