//! Finds the objects that are gone, although other objects prove that they were there.

use super::choice::HistoryState;
use super::spans::{self, ArchivedSnapshot};
use super::{ArchivedHistory, Catalog};
use crate::archive::format::names::{ObjectName, SnapshotName};

impl Catalog {
    /// Names each missing object that the listing alone gives away.
    pub fn missing(&self, history: &ArchivedHistory) -> Vec<String> {
        let mut missing = Vec::new();
        if history.lineage.forgotten {
            return missing;
        }
        if history.records.is_empty() {
            missing.push(format!("v1/{}/history-* is missing or damaged", history.id));
        }
        for snapshot in &history.snapshots {
            // Parts are written in order, so only the last ones can be on their way.
            let reached = snapshot.unbroken_len();
            if let Some(next) = snapshot.parts.iter().find(|part| part.name.from > reached) {
                let (len, next) = (next.name.from - reached, ObjectName::from(next.name));
                missing.push(format!("the part with the {len} bytes before {next} is missing"));
            }
        }
        for run in spans::runs(self.logs_of(&history.line())) {
            let start = run.range.start;
            // An empty log, as a proxy writes when it stops, is a witness too.
            let Some(next) = history.logs.iter().find(|log| log.name.from == start && log.name.flags.continues) else {
                continue;
            };
            // Retention begins the stream anew at a snapshot.
            let first = start..=run.pieces.first().map_or(start, |first| first.range.end);
            let has_snapshot = history.spans.iter().any(|span| first.contains(&span.from));
            if let Some(before) = history.spans.iter().rfind(|span| span.end() < start).filter(|_| !has_snapshot) {
                let next = ObjectName::from(next.name);
                missing.push(format!("the log from offset {} to {start} is missing, before {next}", before.end()));
            }
        }
        missing
    }

    /// Says what is missing of a snapshot that a log states to have been whole, unless retention may have deleted it.
    pub fn missing_of(&self, name: SnapshotName) -> Option<String> {
        let owner = self.history(name.history).filter(|owner| !owner.lineage.forgotten)?;
        if let Some(listed) = owner.snapshots.iter().find(|snapshot| snapshot.name == name) {
            return listed.lacking_end().map(|lack| format!("the last part is missing: {lack}"));
        }
        // Retention leaves the newest snapshot of every history that was not continued.
        let is_newest_of = |(history, state): (&ArchivedHistory, HistoryState)| {
            let is_own = history.id == name.history;
            let is_inherited = !history.spans.is_empty()
                && history.lineage.shared_until(name.history).is_some_and(|fork| name.offset <= fork);
            let mut present = history.spans.iter().flat_map(|span| &span.snapshots);
            state != HistoryState::Continued
                && (is_own || is_inherited)
                && present.all(|snapshot| snapshot.name.recency() < name.recency())
        };
        self.histories.iter().zip(self.states()).any(is_newest_of).then(|| format!("the snapshot {name} is missing"))
    }
}

impl ArchivedSnapshot {
    /// Says so if it has no last part. The names cannot tell whether that was lost or never written.
    pub fn lacking_end(&self) -> Option<String> {
        let (end, len) = (self.parts.last()?.name.to, self.name.len);
        (end < len).then(|| format!("the snapshot {} lacks its bytes from {end} to {len}", self.name))
    }
}
