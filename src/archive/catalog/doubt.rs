//! Judges a history when it first comes to the archive: may it take the place of the data that is there?
//!
//! The guard cannot answer that, since after the loss of a host it remembers nothing.

use std::time::Duration;

use super::choice::{HistoryState, TIME_SLACK};
use super::{ArchivedHistory, Catalog};
use crate::archive::format::object::CountedKeys;
use crate::archive::format::record::{HistoryDoubt, Lineage, RecordedMaster};
use crate::clock::Timestamp;
use crate::config::GuardConfig;
use crate::protocol::Offset;

pub struct Newcomer<'a> {
    pub lineage: &'a Lineage,
    pub master: &'a RecordedMaster,
    /// The other nodes of its Cluster.
    pub peers: &'a [String],
    pub keys: Option<u64>,
    pub started_empty: bool,
    pub running_for: Option<Duration>,
    /// It is known never to have received anything from a master.
    pub was_never_replica: bool,
}

impl ArchivedHistory {
    /// The doubt that another history is under for as long as this one is the real data.
    pub fn doubt_of_another(&self, reason: String) -> HistoryDoubt {
        HistoryDoubt { reason, against: self.id, generation: self.lineage.generation }
    }
}

impl Catalog {
    /// The histories that are the deployment's data now, and that the newcomer would replace.
    pub fn rivals_of(&self, newcomer: &Newcomer<'_>) -> Vec<&ArchivedHistory> {
        let ours = newcomer.master.slots();
        let mut rivals = self.in_state(&[HistoryState::Current, HistoryState::Contested]);
        rivals.retain(|rival| {
            let master = rival.master();
            // Another shard's record may still name slots that it has given away.
            let is_peer = master
                .and_then(|master| master.shard.as_ref())
                .is_some_and(|shard| newcomer.peers.contains(&shard.node));
            let both = ours.clone().zip(master.and_then(RecordedMaster::slots));
            newcomer.is_related_to(rival)
                || (!is_peer && both.is_some_and(|(ours, theirs)| ours.shared_with(&theirs) > 0))
        });
        rivals
    }

    /// New ids and new keys bring no lost data back.
    pub fn inherited_doubt(&self, lineage: &Lineage) -> Option<HistoryDoubt> {
        let ancestors = || lineage.ancestors.iter().filter_map(|ancestor| self.history(ancestor.id));
        let is_vouched_for = |old| ancestors().any(|later| later.lineage.accepted && later.descends_from(old));
        let passes_on = |old| {
            let doubt = self.doubt_of(old).filter(|_| !is_vouched_for(old))?;
            // A resumed history is doubted against its own heir, whose heirs in turn are the real data.
            (!ancestors().any(|later| later.id == doubt.against && later.descends_from(old))).then_some(doubt)
        };
        ancestors().find_map(passes_on).cloned()
    }
}

impl Newcomer<'_> {
    /// It descends from `rival`, or they have an ancestor in common.
    pub fn is_related_to(&self, rival: &ArchivedHistory) -> bool {
        rival.line().iter().any(|member| self.lineage.shared_until(member.id).is_some())
    }

    /// `count` is the rival's last.
    pub fn doubt(
        &self,
        rival: &ArchivedHistory,
        count: Option<CountedKeys>,
        settings: &GuardConfig,
        now: Timestamp,
    ) -> Option<HistoryDoubt> {
        let end = rival.spans.last().map_or(Offset::ZERO, |span| span.to);
        let lost = self.lineage.shared_until(rival.id).map(|fork| end.since(fork));
        let is_same_process =
            rival.master().is_some_and(|master| !master.run_id.is_empty() && master.run_id == self.master.run_id);
        let was_empty = count.is_some_and(|count| count.keys == 0 && count.settled);
        let ran_beside = self.running_for.is_some_and(|age| age > now.since(rival.last_alive) + TIME_SLACK);
        // After a failover that loses little, few keys are what the application has left. Not so after a restart.
        let goes_on = lost.is_some_and(|lost| lost == 0 || (ran_beside && lost <= settings.max_rewind));
        // A master takes a new id when it has had no replica for long. What it lacks, its own clients have deleted.
        if goes_on || (is_same_process && self.was_never_replica) || was_empty {
            return None;
        }
        let reason = match (self.keys, count) {
            (Some(keys), Some(count)) if (keys as f64) < count.keys as f64 * settings.min_keys_ratio => {
                format!("its master began with {keys} keys, where the archive has {}", count.keys)
            }
            (Some(0), _) => "its master started empty".into(),
            _ if is_same_process || self.is_related_to(rival) => return None,
            (None, _) => "its master is on an unrelated history, and without +info its data cannot be judged".into(),
            _ if self.started_empty => "its master started empty".into(),
            _ if ran_beside => {
                "its master is on an unrelated history, and was already running beside the archive's own".into()
            }
            _ => return None,
        };
        Some(rival.doubt_of_another(reason))
    }
}
