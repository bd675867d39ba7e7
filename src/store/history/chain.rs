//! The chain of replication ids. Redis keeps two; this keeps them all.
//!
//! An era is an earlier id with the offset at which it ended. Invariant: up to an era's end, the stream under its id is
//! the stream under the current id.

use serde::{Deserialize, Serialize};

use crate::protocol::{Offset, Position, ReplId};

/// Enough for a failover a day for three years. Older ids are forgotten.
const MAX_IDS: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct History {
    id: ReplId,
    /// Earlier ids with their ends, the one left most recently first.
    eras: Vec<Position>,
    /// Ids that share nothing with this history, but that the proxy knows of, so a replica on one is no surprise.
    unrelated: Vec<ReplId>,
    /// The ends of branches that a master gave up while it kept its id. Up to such an end, the id names two streams.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    abandoned: Vec<Position>,
    /// The id of an era that ended before this history began. The proxy never followed that id, so `has_seen` leaves it
    /// out, and a replica that is past the era's end is still a surprise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    inherited: Option<ReplId>,
}

impl History {
    pub fn new(id: ReplId) -> Self {
        Self { id, eras: Vec::new(), unrelated: Vec::new(), abandoned: Vec::new(), inherited: None }
    }

    /// A new history under `id`, which remembers only that this one's ids were seen. `left_at` is this history's head,
    /// if the master has given up a part of its stream.
    pub fn replaced_by(&self, id: ReplId, left_at: Option<Offset>) -> Self {
        let left = self.shared_until(id).zip(left_at).map(|(end, head)| Position { id, offset: end.min(head) });
        let abandoned = left.into_iter().chain(self.abandoned.iter().copied()).take(MAX_IDS).collect();
        let mut next = Self { abandoned, ..Self::new(id) };
        let ids = self.unrelated.iter().rev().copied().chain(self.eras.iter().rev().map(|era| era.id));
        ids.chain([self.id]).for_each(|id| next.note_unrelated(id));
        next
    }

    pub fn note_unrelated(&mut self, id: ReplId) {
        if !self.has_seen(id) {
            self.unrelated.insert(0, id);
            self.unrelated.truncate(MAX_IDS);
        }
    }

    pub fn id(&self) -> ReplId {
        self.id
    }

    pub fn eras(&self) -> &[Position] {
        &self.eras
    }

    /// The offset up to which the stream under `id` is the same as ours.
    pub fn shared_until(&self, id: ReplId) -> Option<Offset> {
        if id == self.id {
            return Some(Offset::UNBOUNDED);
        }
        self.eras.iter().find(|era| era.id == id).map(|era| era.offset)
    }

    pub fn holds(&self, position: Position) -> bool {
        self.shared_until(position.id).is_some_and(|end| position.offset <= end)
    }

    /// True if a server at `position` may have got there on an abandoned branch.
    pub fn is_ambiguous(&self, position: Position) -> bool {
        self.abandoned.iter().any(|end| end.id == position.id && position.offset <= end.offset)
    }

    pub fn has_seen(&self, id: ReplId) -> bool {
        (self.shared_until(id).is_some() && self.inherited != Some(id)) || self.unrelated.contains(&id)
    }

    /// Every id that this history knows of, the newest first.
    pub fn known_ids(&self) -> impl Iterator<Item = ReplId> {
        let eras = self.eras.iter().map(|era| era.id);
        [self.id].into_iter().chain(eras).chain(self.unrelated.iter().copied())
    }

    /// Takes the master's word that `previous` led up to this history, unless the history has an earlier id already.
    pub fn inherit(&mut self, previous: Position) {
        if self.eras.is_empty() && previous.id != self.id {
            self.eras.push(previous);
            self.inherited = Some(previous.id);
        }
    }

    /// Moves to the id `next`, whose stream is that of `via.id` up to `via.offset`.
    ///
    /// Say A ended for us at 1000, we are on B, and C followed A up to 1500. Then A ends at 1500 and B at 1000.
    pub fn switch(&mut self, next: ReplId, via: Position) {
        let shared = self.shared_until(via.id).unwrap_or(Offset::ZERO).min(via.offset);
        self.eras.insert(0, Position { id: self.id, offset: Offset::UNBOUNDED });
        self.eras.retain(|era| era.id != next);
        self.eras.truncate(MAX_IDS);
        for era in &mut self.eras {
            era.offset = if era.id == via.id { via.offset } else { era.offset.min(shared) };
        }
        self.inherited.take_if(|inherited| *inherited == next);
        self.id = next;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn a_then_b_at_1000() -> History {
        let mut history = History::new(ReplId::of('a'));
        history.switch(ReplId::of('b'), Position::of('a', 1000));
        history
    }

    #[test]
    fn every_failover_is_remembered() {
        let mut history = a_then_b_at_1000();
        history.switch(ReplId::of('c'), Position::of('b', 2000));
        assert_eq!(history.eras(), [Position::of('b', 2000), Position::of('a', 1000)]);
        assert!(history.holds(Position::of('a', 1000)) && !history.holds(Position::of('a', 1001)));
    }

    #[test]
    fn an_inherited_id_is_shared_but_was_never_seen() {
        let mut history = History::new(ReplId::of('b'));
        history.inherit(Position::of('a', 1000));
        assert!(history.holds(Position::of('a', 1000)) && !history.has_seen(ReplId::of('a')));
        history.note_unrelated(ReplId::of('a'));
        assert!(history.holds(Position::of('a', 1000)) && history.has_seen(ReplId::of('a')));
    }

    #[test]
    fn a_rewind_cuts_older_eras_too() {
        let mut history = a_then_b_at_1000();
        history.switch(ReplId::of('c'), Position::of('b', 800));
        assert_eq!(history.eras(), [Position::of('b', 800), Position::of('a', 800)]);
    }

    #[test]
    fn a_master_that_followed_an_older_id_further_shares_only_our_part_of_the_newer() {
        let mut history = a_then_b_at_1000();
        history.switch(ReplId::of('c'), Position::of('a', 1500));
        assert_eq!(history.eras(), [Position::of('b', 1000), Position::of('a', 1500)]);
    }

    #[test]
    fn going_back_to_an_old_master_ends_the_branch_where_it_left() {
        let mut history = a_then_b_at_1000();
        history.switch(ReplId::of('a'), Position { id: ReplId::of('a'), offset: Offset::UNBOUNDED });
        assert_eq!((history.id(), history.eras()), (ReplId::of('a'), &[Position::of('b', 1000)][..]));
    }

    #[test]
    fn a_new_history_shares_nothing_but_knows_the_old_ids() {
        let history = a_then_b_at_1000().replaced_by(ReplId::of('c'), None);
        assert!(!history.holds(Position::of('a', 0)));
        assert!(history.has_seen(ReplId::of('a')) && history.has_seen(ReplId::of('b')));
    }

    #[test]
    fn an_id_that_starts_over_is_ambiguous_as_far_as_it_had_come() {
        let restarted = |id| a_then_b_at_1000().replaced_by(ReplId::of(id), Some(Offset::new(2000)));
        for (id, end) in [('a', 1000), ('b', 2000)] {
            assert!(restarted(id).is_ambiguous(Position::of(id, end)));
            assert!(!restarted(id).is_ambiguous(Position::of(id, end + 1)));
        }
        assert!(!a_then_b_at_1000().replaced_by(ReplId::of('b'), None).is_ambiguous(Position::of('b', 0)));
    }
}
