//! Decides what to ask of the master, from our history and its INFO.

use crate::protocol::{Info, Offset, Position, ReplId, Role};
use crate::store::History;
use crate::upstream::error::NotYet;

/// Why the proxy needs a new history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FullCause {
    #[error("first sync")]
    First,
    #[error("the master is on another history")]
    OtherHistory,
    #[error("the master's backlog no longer reaches our offset; consider a larger repl-backlog-size")]
    BacklogTooShort,
    #[error("the master has gone back in time under the same id")]
    GoneBack,
    #[error("the master refused to resume")]
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    Wait(NotYet),
    /// Ask for the stream from `fork`. For the master, the id of `fork` ends at `master_end`.
    Resume {
        fork: Position,
        master_end: Offset,
    },
    Full(FullCause),
}

/// Chooses between waiting, resuming and a full sync. `head` is our last command boundary.
pub fn plan(history: Option<&History>, head: Offset, info: Option<&Info>) -> Plan {
    match info {
        Some(info) if info.loading => return Plan::Wait(NotYet::Loading),
        Some(Info { role: Role::Replica { linked: false, .. }, .. }) => {
            return Plan::Wait(NotYet::Unlinked);
        }
        Some(info) if info.position.id == ReplId::NONE => return Plan::Wait(NotYet::ProxyIsEmpty),
        _ => {}
    }
    let Some(history) = history else { return Plan::Full(FullCause::First) };
    let from_head = Plan::Resume { fork: Position { id: history.id(), offset: head }, master_end: head };
    let Some(info) = info else { return from_head };
    if info.role != Role::Master && history.holds(info.position) && info.position.offset < head {
        return Plan::Wait(NotYet::ReplicaBehind);
    }
    // An unlinked proxy on another branch may be the sidecar of a master that has been replaced.
    if info.role == (Role::Proxy { linked: false }) && bytes_lost(history, head, info) != Some(0) {
        return Plan::Wait(NotYet::OtherBranch);
    }
    match fork(history, head, info) {
        // A proxy knows more ids than the two that INFO shows.
        None if matches!(info.role, Role::Proxy { .. }) => from_head,
        None => Plan::Full(FullCause::OtherHistory),
        Some((fork, master_end)) if info.backlog_covers(fork.offset) => Plan::Resume { fork, master_end },
        Some((fork, _)) if info.role != Role::Master && fork.offset > info.position.offset => {
            Plan::Wait(NotYet::ReplicaBehind)
        }
        Some(_) => Plan::Full(FullCause::BacklogTooShort),
    }
}

/// The last position that we share with the master, and where that id ends for the master.
fn fork(history: &History, head: Offset, info: &Info) -> Option<(Position, Offset)> {
    let current = Position { id: info.position.id, offset: Offset::UNBOUNDED };
    let shared = info.previous.into_iter().chain([current]).filter_map(|theirs| {
        let offset = history.shared_until(theirs.id)?.min(theirs.offset).min(head);
        Some((Position { id: theirs.id, offset }, theirs.offset))
    });
    // A master that is short of the shared offset under the same id has gone back in time, so its id proves nothing.
    let shared = shared.filter(|(fork, _)| info.role != Role::Master || fork.offset <= info.position.offset);
    // A server that has moved on from an ambiguous position may have been on the abandoned branch.
    let shared = shared.filter(|(fork, _)| fork.id == info.position.id || !history.is_ambiguous(*fork));
    shared.max_by_key(|(fork, _)| fork.offset)
}

/// The id under which the master has gone back in time, as after a rollback of its virtual machine. That is an id of
/// which the master has less than we do, or the one `known` from before, while the upstream descends from it.
pub fn reused_id(history: &History, head: Offset, info: &Info, known: Option<ReplId>) -> Option<ReplId> {
    let Position { id, offset } = info.position;
    let behind = info.role == Role::Master && history.shared_until(id).is_some_and(|end| offset < end.min(head));
    let descends = |known: &ReplId| id == *known || info.previous.is_some_and(|previous| previous.id == *known);
    known.filter(descends).or(behind.then_some(id))
}

/// How many of our bytes the master does not have, or `None` if it shares no history with us.
pub fn bytes_lost(history: &History, head: Offset, info: &Info) -> Option<u64> {
    fork(history, head, info).map(|(fork, _)| head.since(fork.offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// We followed A to 1000, and B from there to 2000.
    fn decide(info: &Info) -> Plan {
        let mut history = History::new(ReplId::of('a'));
        history.switch(ReplId::of('b'), Position::of('a', 1000));
        plan(Some(&history), Offset::new(2000), Some(info))
    }

    fn promoted(from: char, at: u64) -> Info {
        Info::of(Position::of('c', 5000), Some(Position::of(from, at)))
    }

    fn resume(id: char, offset: u64, master_end: u64) -> Plan {
        Plan::Resume { fork: Position::of(id, offset), master_end: Offset::new(master_end) }
    }

    #[test]
    fn the_fork_is_the_lower_of_the_two_ends() {
        assert_eq!(decide(&promoted('b', 2500)), resume('b', 2000, 2500));
        assert_eq!(decide(&promoted('b', 1700)), resume('b', 1700, 1700));
        assert_eq!(decide(&promoted('a', 1500)), resume('a', 1000, 1500));
        assert_eq!(decide(&promoted('a', 900)), resume('a', 900, 900));
    }

    #[test]
    fn the_current_id_beats_the_one_before_it() {
        let info = Info::of(Position::of('b', 2100), Some(Position::of('a', 1000)));
        assert_eq!(decide(&info), resume('b', 2000, u64::MAX));
    }

    #[test]
    fn a_lagging_replica_is_waited_for_but_a_master_gone_back_in_time_is_not_resumed() {
        let behind = Info::of(Position::of('b', 1999), None);
        assert!(matches!(decide(&behind), Plan::Full(_)));
        for role in [Role::Replica { linked: true, read_only: true }, Role::Proxy { linked: false }] {
            assert!(matches!(decide(&Info { role, ..behind.clone() }), Plan::Wait(_)));
        }
    }

    #[test]
    fn a_reused_id_stays_suspect_until_the_upstream_has_nothing_to_do_with_it() {
        let (history, a) = (History::new(ReplId::of('a')), Some(ReplId::of('a')));
        let reused = |info, known| reused_id(&history, Offset::new(2000), &info, known);
        assert_eq!(reused(Info::of(Position::of('a', 1999), None), None), a);
        assert_eq!(reused(Info::of(Position::of('a', 2000), None), None), None);
        assert_eq!(reused(Info::of(Position::of('a', 2000), None), a), a);
        assert_eq!(reused(promoted('a', 2500), a), a);
        assert_eq!(reused(promoted('b', 2500), a), None);
    }

    #[test]
    fn a_replica_promoted_from_an_abandoned_branch_is_not_resumed() {
        let history = History::new(ReplId::of('a')).replaced_by(ReplId::of('a'), Some(Offset::new(2000)));
        let decide = |head, info| plan(Some(&history), Offset::new(head), Some(&info));
        assert!(matches!(decide(500, promoted('a', 2000)), Plan::Full(_)));
        assert_eq!(decide(500, Info::of(Position::of('a', 600), None)), resume('a', 500, u64::MAX));
        assert_eq!(decide(3000, promoted('a', 2001)), resume('a', 2001, 2001));
    }

    #[test]
    fn a_proxy_left_on_a_dead_branch_does_not_rewind_us() {
        let on_old_branch = |linked| Info { role: Role::Proxy { linked }, ..Info::of(Position::of('a', 1200), None) };
        assert!(matches!(decide(&on_old_branch(false)), Plan::Wait(_)));
        assert_eq!(decide(&on_old_branch(true)), resume('a', 1000, u64::MAX));
    }

    #[test]
    fn a_stranger_or_a_short_backlog_means_a_full_sync() {
        assert!(matches!(decide(&promoted('d', 2000)), Plan::Full(_)));
        let short = |start| Info { backlog: Some(Offset::new(start)..=Offset::new(5000)), ..promoted('b', 2500) };
        assert!(matches!(decide(&short(2001)), Plan::Full(_)));
        assert_eq!(decide(&short(2000)), resume('b', 2000, 2500));
    }
}
