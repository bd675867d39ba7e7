//! Chooses the replica that takes over from a master which has lost its data. No I/O.

use std::time::Instant;

use crate::config::Address;
use crate::protocol::{Info, Offset, Position, ReplId, Role};

/// A replica of the node, as it describes itself.
#[derive(Clone, Debug)]
pub struct SurveyedReplica {
    pub address: Address,
    pub info: Info,
    pub asked: Instant,
}

/// What the guard is keeping from the master.
#[derive(Clone, Debug)]
pub enum GoodData {
    /// The good data is the sidecar's history, up to this position.
    Ours(Position),
    /// Only the replicas on these ids have the good data. The sidecar's history, if any, is that of the emptied master.
    HeldBack(Vec<ReplId>),
}

impl GoodData {
    fn is_under(&self, id: ReplId) -> bool {
        match self {
            Self::Ours(head) => head.id == id,
            Self::HeldBack(ids) => ids.contains(&id),
        }
    }

    /// Whether a server that has been promoted had the good data.
    pub fn was_taken_over_by(&self, master: &Info) -> bool {
        master.keys > Some(0) && positions(master).any(|position| self.is_under(position.id))
    }
}

fn positions(server: &Info) -> impl Iterator<Item = Position> {
    [server.position].into_iter().chain(server.previous)
}

/// Whether the `server` has all of the stream up to `wanted`.
pub fn reaches(server: &Info, wanted: Position) -> bool {
    positions(server).any(|position| position.id == wanted.id && position.offset >= wanted.offset)
}

impl SurveyedReplica {
    /// The offset up to which this replica has the good data. `None` if it has none, as when a failed load has left it
    /// empty under the right id.
    pub fn rank(&self, good: &GoodData) -> Option<Offset> {
        let Info { position, keys, loading, role, .. } = self.info;
        let has_data = good.is_under(position.id) && keys > Some(0) && !loading;
        (has_data && matches!(role, Role::Replica { .. })).then_some(position.offset)
    }

    /// Sentinel promotes the lowest, and never one that has 0.
    pub fn priority(&self) -> u64 {
        self.info.activity.priority.unwrap_or(100)
    }
}

/// The furthest replica that may be promoted. Priorities do not count in a Cluster.
pub fn choose<'a>(replicas: &'a [SurveyedReplica], good: &GoodData) -> Option<&'a SurveyedReplica> {
    let eligible = replicas.iter().filter(|replica| replica.info.in_cluster || replica.priority() > 0);
    let ranked =
        eligible.filter_map(|replica| Some((replica.rank(good)?, std::cmp::Reverse(replica.priority()), replica)));
    ranked.max_by_key(|(rank, priority, _)| (*rank, *priority)).map(|(.., replica)| replica)
}

/// A replica whose data is of another history than the `heir`'s, so that their offsets say nothing.
pub fn incomparable<'a>(
    replicas: &'a [SurveyedReplica],
    heir: &SurveyedReplica,
    good: &GoodData,
) -> Option<&'a SurveyedReplica> {
    let is_related = |other: &Info| {
        other.position.id == heir.info.position.id
            || reaches(&heir.info, other.position)
            || reaches(other, heir.info.position)
    };
    replicas.iter().find(|other| other.rank(good).is_some() && !is_related(&other.info))
}

/// A replica that may have less than the `heir`, and that Sentinel might prefer to one with this `priority`. `listed`
/// is all that Sentinel knows, with their priorities.
pub fn rival<'a>(
    listed: &'a [(Address, u64)],
    replicas: &[SurveyedReplica],
    heir: &SurveyedReplica,
    priority: u64,
    good: &GoodData,
) -> Option<&'a Address> {
    let is_rival = |(address, listed_priority): &&(Address, u64)| {
        let surveyed = replicas.iter().find(|replica| replica.address == *address);
        let rank = surveyed.and_then(|replica| replica.rank(good));
        // Among equal priorities Sentinel goes by the offset, which is right unless that is of another history.
        let may_win = |theirs: u64| theirs > 0 && (theirs < priority || (theirs == priority && rank.is_none()));
        // Sentinel's copy of a priority may be seconds old.
        rank < heir.rank(good) && (may_win(*listed_priority) || surveyed.is_some_and(|other| may_win(other.priority())))
    };
    listed.iter().find(is_rival).map(|(address, _)| address)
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
        let listed = replicas.each_ref().map(|replica| (replica.address.clone(), replica.priority()));
        for good in &[GoodData::Ours(Position::of('a', 950)), GoodData::HeldBack(vec![ReplId::of('a')])] {
            let heir = choose(&replicas, good).unwrap();
            assert_eq!(heir.address.port, 2);
            assert_eq!(rival(&listed, &replicas, heir, 100, good).unwrap().port, 4);
            assert!(rival(&listed, &replicas, heir, 1, good).is_none());
            assert!(rival(&listed[..3], &replicas, heir, 100, good).is_none());
            assert!(choose(&replicas[2..], good).is_none());
            // The first could not be asked.
            assert_eq!(rival(&listed[..3], &replicas[1..], heir, 100, good).unwrap().port, 1);
        }
    }

    #[test]
    fn an_empty_replica_is_no_heir_and_offsets_of_two_histories_are_not_compared() {
        let good = GoodData::HeldBack(vec![ReplId::of('a'), ReplId::of('b')]);
        let mut replicas = [replica(1, 'a', 800, 100), replica(2, 'b', 900, 100)];
        assert!(incomparable(&replicas, &replicas[1], &good).is_some());
        replicas[1].info.previous = Some(Position::of('a', 800));
        assert!(incomparable(&replicas, &replicas[1], &good).is_none());
        replicas[1].info.keys = Some(0);
        assert!(choose(&replicas[1..], &good).is_none());
    }

    #[test]
    fn a_new_master_is_judged_by_where_it_was_promoted() {
        let good = GoodData::Ours(Position::of('a', 900));
        let promoted = |id| Info::of(Position::of('n', 5000), Some(Position::of(id, 800)));
        assert!(good.was_taken_over_by(&promoted('a')) && !good.was_taken_over_by(&promoted('e')));
        assert!(!good.was_taken_over_by(&Info { keys: Some(0), ..promoted('a') }));
        assert!(reaches(&promoted('a'), Position::of('a', 800)) && !reaches(&promoted('a'), Position::of('a', 801)));
    }
}
