//! Decides which node to follow, from what the Sentinels say and what those nodes say of themselves. No I/O.
//!
//! Invariant: only a majority of the configured Sentinels can confirm a node. Fewer lead only to one that continues
//! our history.

use std::cmp::Reverse;
use std::time::Duration;

use crate::config::Address;
use crate::protocol::{Info, Offset, Role};
use crate::store::History;
use crate::upstream::link::plan::bytes_lost;

/// Sentinels tell each other of a failover every two seconds, and demote the old master after eight.
const GRACE: Duration = Duration::from_secs(15);

/// A Sentinel's answer. Each failover raises the epoch, and registering the master anew sets it back to 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opinion {
    pub epoch: u64,
    pub master: Address,
}

/// The node that more than half of the `configured` Sentinels name, with the lowest epoch that they give it.
pub fn majority(opinions: &[Opinion], configured: usize) -> Option<Opinion> {
    let votes = |master: &Address| opinions.iter().filter(|opinion| opinion.master == *master).count();
    opinions
        .iter()
        .filter(|opinion| 2 * votes(&opinion.master) > configured)
        .min_by_key(|opinion| opinion.epoch)
        .cloned()
}

/// The other nodes that are named with a higher epoch, each once, the highest first. With no incumbent, all nodes.
pub fn challengers(opinions: &[Opinion], incumbent: Option<&Opinion>) -> Vec<Opinion> {
    let mut sorted = opinions.to_vec();
    sorted.sort_by_key(|opinion| Reverse(opinion.epoch));
    let mut found: Vec<Opinion> = Vec::new();
    for opinion in sorted {
        let is_newer = incumbent.is_none_or(|old| opinion.epoch > old.epoch && opinion.master != old.master);
        if is_newer && found.iter().all(|earlier| earlier.master != opinion.master) {
            found.push(opinion);
        }
    }
    found
}

pub struct Ours<'a> {
    pub history: &'a History,
    pub head: Offset,
    /// How many bytes may be dropped on a minority's word while a majority names another node.
    pub max_rewind: u64,
    /// A majority has named the incumbent in this very round.
    pub has_majority: bool,
}

impl Ours<'_> {
    /// How many of our bytes following this node would drop, if it is a master that continues our history.
    /// One on an id that we have left is a master that was replaced.
    pub fn cost_of(&self, node: &Info) -> Option<u64> {
        let id = node.position.id;
        let was_left = id != self.history.id() && self.history.known_ids().any(|known| known == id);
        bytes_lost(self.history, self.head, node).filter(|_| node.role == Role::Master && !was_left)
    }

    /// Whether the challenger is so clearly the outcome of a failover that the incumbent, which may hang, need not be
    /// asked.
    pub fn is_plain_successor(&self, challenger: &Info, disputed_for: Duration) -> bool {
        let is_promoted = challenger.previous.is_some_and(|previous| previous.id == self.history.id());
        is_promoted && disputed_for < GRACE && self.cost_of(challenger).is_some_and(|cost| cost <= self.max_rewind)
    }

    /// Whether a node that a minority names with a higher epoch is to be followed. `incumbent` is `None` if it does
    /// not answer.
    pub fn prefers(&self, challenger: &Info, incumbent: Option<&Info>, disputed_for: Duration) -> bool {
        let Some(cost) = self.cost_of(challenger) else { return false };
        let Some(incumbent) = incumbent.filter(|incumbent| incumbent.role == Role::Master) else {
            // The incumbent may only be busy. After a real failover, the majority follows within seconds.
            return !self.has_majority || cost <= self.max_rewind;
        };
        let id = challenger.position.id;
        let is_superseded = incumbent.position.id == id || incumbent.previous.is_some_and(|previous| previous.id == id);
        // The old master may be back already, without its data, before the majority has heard of the failover.
        let costs_less = self.cost_of(incumbent).is_none_or(|other| cost <= other.max(self.max_rewind));
        !is_superseded && disputed_for < GRACE && costs_less
    }

    /// Picks a node when there is no incumbent. Of those that continue our history, it takes the one with the highest
    /// epoch, and then the nearest to our head.
    pub fn best_of<'a>(&self, nodes: &'a [(Opinion, Info)]) -> Option<&'a Opinion> {
        let related = nodes.iter().filter_map(|(opinion, info)| {
            let cost = self.cost_of(info)?;
            Some((
                opinion,
                (cost > self.max_rewind, Reverse(opinion.epoch), cost, info.position.id != self.history.id()),
            ))
        });
        related.min_by_key(|(_, rank)| *rank).map(|(opinion, _)| opinion)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Position, ReplId};

    const FRESH: Duration = Duration::ZERO;

    fn opinion(epoch: u64, port: u16) -> Opinion {
        Opinion { epoch, master: Address { host: "redis".into(), port } }
    }

    fn master(id: char, previous: Option<(char, u64)>) -> Info {
        Info::of(Position::of(id, 5000), previous.map(|(id, end)| Position::of(id, end)))
    }

    /// We followed A to 1000, and B from there to 2000.
    fn with_ours<T>(decide: impl FnOnce(Ours<'_>) -> T) -> T {
        let mut history = History::new(ReplId::of('a'));
        history.switch(ReplId::of('b'), Position::of('a', 1000));
        decide(Ours { history: &history, head: Offset::new(2000), max_rewind: 100, has_majority: true })
    }

    fn prefers(challenger: &Info, incumbent: Option<&Info>, disputed_for: Duration) -> bool {
        with_ours(|ours| ours.prefers(challenger, incumbent, disputed_for))
    }

    #[test]
    fn a_majority_is_of_the_configured_whatever_the_epochs() {
        let opinions = [opinion(9, 1), opinion(3, 2), opinion(0, 2)];
        assert_eq!(majority(&opinions, 3), Some(opinion(0, 2)));
        assert_eq!(majority(&opinions, 4), None);
        assert_eq!(majority(&opinions[..1], 3), None);
        assert_eq!(majority(&opinions[..1], 1), Some(opinion(9, 1)));
    }

    #[test]
    fn only_a_higher_epoch_challenges() {
        let opinions = [opinion(4, 1), opinion(9, 2), opinion(5, 3), opinion(6, 3), opinion(3, 4)];
        assert_eq!(challengers(&opinions, Some(&opinion(3, 2))), [opinion(6, 3), opinion(4, 1)]);
        assert_eq!(challengers(&opinions, None).len(), 4);
    }

    #[test]
    fn a_minority_never_leads_to_an_unrelated_node_a_replica_or_a_master_that_we_left() {
        let replica = Info { role: Role::Replica { linked: true, read_only: true }, ..master('b', None) };
        for node in [master('x', None), master('x', Some(('y', 2000))), replica, master('a', None)] {
            assert!(!prefers(&node, None, FRESH), "{node:?}");
        }
    }

    #[test]
    fn a_failover_is_followed_on_one_vote() {
        let heir = master('c', Some(('b', 1900)));
        assert!(with_ours(|ours| ours.is_plain_successor(&heir, FRESH)));
        assert!(prefers(&heir, Some(&master('b', None)), FRESH));
        let lagging = master('c', Some(('b', 1899)));
        assert!(!with_ours(|ours| ours.is_plain_successor(&lagging, FRESH)));
        assert!(prefers(&heir, None, GRACE) && !prefers(&lagging, None, FRESH));
        assert!(with_ours(|ours| Ours { has_majority: false, ..ours }.prefers(&lagging, None, GRACE)));
        // The old master is back, empty.
        assert!(prefers(&lagging, Some(&master('x', None)), FRESH));
    }

    #[test]
    fn a_living_master_of_the_majority_wins_in_the_end_and_at_once_against_a_costly_vote() {
        let alive = master('b', None);
        assert!(!prefers(&master('c', Some(('b', 2000))), Some(&alive), GRACE));
        assert!(!prefers(&master('c', Some(('b', 1899))), Some(&alive), FRESH));
    }

    #[test]
    fn a_stale_epoch_does_not_keep_us_from_the_successor_of_its_master() {
        assert!(!prefers(&master('b', None), Some(&master('c', Some(('b', 1500)))), FRESH));
    }

    #[test]
    fn the_history_breaks_a_tie() {
        let best = |nodes: &[(Opinion, Info)]| with_ours(|ours| ours.best_of(nodes).map(|opinion| opinion.master.port));
        let stray = (opinion(9, 1), master('x', None));
        let ours = (opinion(0, 2), master('b', None));
        let heir = |epoch, end| (opinion(epoch, 3), master('c', Some(('b', end))));
        assert_eq!(best(std::slice::from_ref(&stray)), None);
        assert_eq!(best(&[stray, heir(0, 2000), ours.clone()]), Some(2));
        assert_eq!(best(&[ours.clone(), heir(1, 1900)]), Some(3));
        assert_eq!(best(&[ours, heir(1, 1899)]), Some(2));
    }
}
