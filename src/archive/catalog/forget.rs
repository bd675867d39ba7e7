//! What `archive forget` records and deletes, and how a history goes on whose master still lives.
//!
//! Invariant: a history is forgotten by a record, which stays. So whatever a proxy still writes under its id is known
//! not to count.

use super::choice::HistoryState;
use super::{ArchivedHistory, Catalog, InBucket};
use crate::archive::format::names::{HistoryId, ObjectName};
use crate::archive::format::record::{HistoryRecord, Lineage, RecordedMaster};

impl ArchivedHistory {
    /// The record to write before anything of it is deleted.
    pub fn forgetting_record(&self) -> HistoryRecord {
        let generation = self.lineage.generation.saturating_add(1);
        let lineage = Lineage { forgotten: true, generation, ..self.lineage.clone() };
        HistoryRecord { lineage, master: self.master().cloned().unwrap_or_default() }
    }
}

impl Catalog {
    /// What `archive forget` deletes: all of these histories that no other one builds on.
    pub fn only_of(&self, forgotten: &[HistoryId]) -> Vec<InBucket<ObjectName>> {
        let stays = |other: &&ArchivedHistory| !other.lineage.forgotten && !forgotten.contains(&other.id);
        let mut objects = Vec::new();
        for history in self.histories.iter().filter(|history| forgotten.contains(&history.id)) {
            let others = self.histories.iter().filter(stays);
            let shared = others.filter_map(|other| other.lineage.shared_until(history.id)).max();
            objects.extend(history.unread_records.iter().map(|record| record.widen()));
            objects.extend(history.objects().filter(|object| {
                shared.is_none_or(|shared| match object.name {
                    ObjectName::Log(log) => log.from >= shared && log.to > shared,
                    ObjectName::Part(part) => part.snapshot.offset > shared,
                    ObjectName::Record(_) => false,
                })
            }));
        }
        objects
    }

    /// The lineage with which a proxy resumes a forgotten history. It must not displace what the operator has kept.
    pub fn resumed(&self, history: &ArchivedHistory) -> Lineage {
        let slots = |history: &ArchivedHistory| history.master().and_then(RecordedMaster::slots);
        let rival = self
            .in_state(&[HistoryState::Current, HistoryState::Contested])
            .into_iter()
            .find(|rival| slots(history).zip(slots(rival)).is_none_or(|(ours, theirs)| ours.shared_with(&theirs) > 0));
        let reason = "`psync-proxy archive forget` has named it while its master was still running";
        Lineage {
            doubt: rival.map(|rival| rival.doubt_of_another(reason.into())),
            accepted: false,
            forgotten: false,
            generation: history.lineage.generation.saturating_add(1),
            ..history.lineage.clone()
        }
    }
}
