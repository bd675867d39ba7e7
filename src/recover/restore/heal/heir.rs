//! Chooses the replica that takes over from a master which has lost its data. No I/O.

use std::time::Instant;

use crate::config::Address;
use crate::protocol::{Info, Position, ReplId, Role};

/// A replica of the node, as it describes itself.
#[derive(Clone, Debug)]
pub struct SurveyedReplica {
    pub address: Address,
    pub info: Info,
    pub asked: Instant,
}

/// What the guard is keeping from the master.
#[derive(Clone, Copy, Debug)]
pub enum GoodData {
    /// The sidecar's history, up to there.
    Ours(Position),
    /// The sidecar is new too, and only replicas have it: those that have not synced under this id, the master's.
    NotUnder(ReplId),
}

impl SurveyedReplica {
    /// The one that has the highest has the most. `None` if it does not have the data at all.
    pub fn rank(&self, good: GoodData) -> Option<(bool, u64)> {
        let Info { position, keys, loading, role, .. } = self.info;
        let has_data = match good {
            GoodData::Ours(head) => position.id == head.id,
            // One that has never synced has an id of its own, and neither an offset nor keys.
            GoodData::NotUnder(emptied) => position.id != emptied && (position.offset.get() > 0 || keys > Some(0)),
        };
        (has_data && !loading && matches!(role, Role::Replica { .. }))
            .then_some((keys > Some(0), position.offset.get()))
    }

    /// Sentinel promotes the lowest, and never one that has 0.
    pub fn priority(&self) -> u64 {
        self.info.activity.priority.unwrap_or(100)
    }
}

/// The furthest that may be promoted. A Cluster has no priorities.
pub fn choose(replicas: &[SurveyedReplica], good: GoodData) -> Option<&SurveyedReplica> {
    let eligible = replicas.iter().filter(|replica| replica.info.in_cluster || replica.priority() > 0);
    let ranked =
        eligible.filter_map(|replica| Some((replica.rank(good)?, std::cmp::Reverse(replica.priority()), replica)));
    ranked.max_by_key(|(rank, priority, _)| (*rank, *priority)).map(|(.., replica)| replica)
}

/// A replica that has less than the `heir`, and that Sentinel might prefer to one with this `priority`.
pub fn rival<'a>(
    replicas: &'a [SurveyedReplica],
    heir: &SurveyedReplica,
    priority: u64,
    good: GoodData,
) -> Option<&'a SurveyedReplica> {
    replicas.iter().find(|other| {
        // Among equal priorities Sentinel goes by the offset, which is right unless that is of another history.
        let may_win = other.priority() < priority || (other.priority() == priority && other.rank(good).is_none());
        other.rank(good) < heir.rank(good) && other.priority() > 0 && may_win
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replica(port: u16, id: char, offset: u64, priority: u64) -> SurveyedReplica {
        let mut info = Info::of(Position::of(id, offset), None);
        info.role = Role::Replica { linked: false, read_only: true };
        info.activity.priority = Some(priority);
        SurveyedReplica { address: Address { host: "node".into(), port }, info, asked: Instant::now() }
    }

    #[test]
    fn the_furthest_wins_but_not_on_the_emptied_masters_history_nor_against_its_priority() {
        let replicas =
            [replica(1, 'a', 800, 100), replica(2, 'a', 900, 100), replica(3, 'a', 950, 0), replica(4, 'e', 999, 100)];
        for good in [GoodData::Ours(Position::of('a', 950)), GoodData::NotUnder(ReplId::of('e'))] {
            let heir = choose(&replicas, good).unwrap();
            assert_eq!(heir.address.port, 2);
            assert_eq!(rival(&replicas, heir, 100, good).unwrap().address.port, 4);
            assert!(rival(&replicas, heir, 1, good).is_none() && rival(&replicas[..3], heir, 100, good).is_none());
            assert!(choose(&replicas[2..], good).is_none());
        }
    }
}
