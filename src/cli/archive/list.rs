//! `archive list`: what can be restored.

use std::fmt;

use serde::Serialize;

use crate::archive::{ArchivedHistory, Catalog, HistoryId, HistoryState, RestorableSpan};
use crate::config::human_bytes;
use crate::protocol::Offset;
use crate::recover::time;
use crate::terminal::{count, printable};

#[derive(Serialize)]
pub struct ArchiveListing {
    url: String,
    objects: u64,
    size_bytes: u64,
    /// Oldest first.
    histories: Vec<ListedHistory>,
    foreign: Vec<String>,
    problems: Vec<String>,
}

#[derive(Serialize)]
struct ListedHistory {
    id: HistoryId,
    state: &'static str,
    doubt: Option<String>,
    server: Option<String>,
    slots: Option<String>,
    parent: Option<ListedParent>,
    size_bytes: u64,
    spans: Vec<ListedSpan>,
}

#[derive(Serialize)]
struct ListedParent {
    id: HistoryId,
    offset: Offset,
}

#[derive(Serialize)]
struct ListedSpan {
    from_offset: Offset,
    to_offset: Offset,
    from_time: String,
    to_time: String,
    from_timestamp: f64,
    to_timestamp: f64,
    snapshots: u64,
    may_have_timed_commands: bool,
}

impl ArchiveListing {
    pub fn of(catalog: &Catalog, url: String) -> Self {
        let histories = catalog.histories.iter().zip(catalog.states());
        let missing = catalog.histories.iter().flat_map(|history| catalog.missing(history));
        Self {
            url,
            objects: catalog.objects().count() as u64,
            size_bytes: catalog.objects().map(|object| object.size).sum(),
            histories: histories.map(|(history, state)| ListedHistory::of(catalog, history, state)).collect(),
            foreign: catalog.foreign.clone(),
            problems: catalog.unreadable.iter().cloned().chain(missing).collect(),
        }
    }
}

impl ListedHistory {
    fn of(catalog: &Catalog, history: &ArchivedHistory, state: HistoryState) -> Self {
        let master = history.master();
        let ancestors =
            history.lineage.ancestors.iter().filter_map(|ancestor| {
                Some((ancestor.offset, catalog.history(ancestor.id)?.lineage.began, ancestor.id))
            });
        let parent = ancestors.max_by_key(|&(offset, began, _)| (offset, began));
        Self {
            id: history.id,
            state: state.label(),
            doubt: catalog
                .doubt_of(history)
                .filter(|_| state != HistoryState::Forgotten)
                .map(|doubt| printable(&doubt.reason)),
            server: master.and_then(|master| master.server).map(|server| server.to_string()),
            slots: master.and_then(|master| master.shard.as_ref()).map(|shard| shard.slots.to_string()),
            parent: parent.map(|(offset, _, id)| ListedParent { id, offset }),
            size_bytes: history.objects().map(|object| object.size).sum(),
            spans: history.spans.iter().map(ListedSpan::of).collect(),
        }
    }
}

impl ListedSpan {
    fn of(span: &RestorableSpan) -> Self {
        Self {
            from_offset: span.from,
            to_offset: span.to,
            from_time: time::rfc_3339(span.from_time()),
            to_time: time::rfc_3339(span.until),
            from_timestamp: span.from_time().seconds(),
            to_timestamp: span.until.seconds(),
            snapshots: span.snapshots.len() as u64,
            may_have_timed_commands: span.pieces.iter().any(|piece| piece.log.name.flags.timed),
        }
    }
}

impl fmt::Display for ArchiveListing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}: {}, {}", self.url, count(self.objects, "object"), human_bytes(self.size_bytes))?;
        if self.histories.is_empty() {
            writeln!(f, "The archive is empty.")?;
        }
        self.histories.iter().try_for_each(|history| write!(f, "\n{history}"))?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "problem  {problem}"))?;
        self.foreign.iter().try_for_each(|key| writeln!(f, "foreign  {key}"))
    }
}

impl fmt::Display for ListedHistory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "history {}  {}", self.id, self.state)?;
        self.server.iter().try_for_each(|server| write!(f, "  {server}"))?;
        self.slots.iter().try_for_each(|slots| write!(f, "  slots {slots}"))?;
        writeln!(f, "  {}", human_bytes(self.size_bytes))?;
        self.parent
            .iter()
            .try_for_each(|parent| writeln!(f, "  goes on from {} at offset {}", parent.id, parent.offset))?;
        self.doubt.iter().try_for_each(|reason| writeln!(f, "  doubted, since {reason}"))?;
        if self.spans.is_empty() && self.state != HistoryState::Forgotten.label() {
            writeln!(f, "  nothing can be restored: it has no whole snapshot")?;
        }
        for ListedSpan { from_offset, to_offset, from_time, to_time, snapshots, may_have_timed_commands, .. } in
            &self.spans
        {
            let timed = if *may_have_timed_commands { ", timed commands" } else { "" };
            let snapshots = count(*snapshots, "snapshot");
            writeln!(f, "  {from_time} to {to_time}  offsets {from_offset} to {to_offset}  {snapshots}{timed}")?;
        }
        Ok(())
    }
}
