//! Decides how to answer PSYNC.

use std::sync::Arc;

use crate::config::GuardMode;
use crate::protocol::{Info, Offset, Position, Psync, ReplId, Role};
use crate::proxy::{Proxy, Settings};
use crate::reasons::{FullReason, Refusal};
use crate::snapshots::freshness;
use crate::store::{MasterRecord, View};
use crate::upstream::{LinkState, Phase};

/// One look at all that an answer depends on. It keeps snapshots on disk, so do not hold it across a wait.
pub struct Facts {
    pub link: Arc<LinkState>,
    pub view: View,
    pub settings: Arc<Settings>,
    record: MasterRecord,
    roles_are_managed: bool,
}

impl Facts {
    pub fn of(proxy: &Proxy) -> Self {
        // Read the link before the store, since a link that is up has given the store its id already.
        let link = proxy.link.state();
        Self {
            link,
            view: proxy.store.view(),
            settings: proxy.settings(),
            record: proxy.store.master_record(),
            roles_are_managed: proxy.mode.roles_are_managed,
        }
    }

    /// Whether a replica on this id that is further than `upstream` suggests that the upstream has lost data. Sentinel
    /// and the Cluster also move replicas between masters, so in node mode this holds only of an upstream that has just
    /// started.
    pub fn is_evidence_of_loss(&self, id: ReplId, upstream: Option<&Info>) -> bool {
        let history = self.view.history.as_ref();
        let has_lost_nothing = |info: &Info| {
            // The guard has seen the upstream move on from an id that we know, so a replica on a third id belongs to
            // another shard.
            let was_judged =
                info.previous.zip(history).is_some_and(|(previous, history)| history.has_seen(previous.id));
            info.activity.started_from_aof || info.activity.is_new_to_cluster || (info.in_cluster && was_judged)
        };
        history.is_none_or(|history| !history.has_seen(id))
            && !upstream.is_some_and(has_lost_nothing)
            && !self.record.released.contains(&id)
            && (!self.roles_are_managed || upstream.is_none_or(Info::has_just_started))
    }

    /// The answer to `psync`. Asking changes nothing, so any task may do it.
    pub fn verdict(&self, psync: Psync) -> Verdict {
        let config = &self.settings.config;
        let held_master = self.link.info().filter(|_| self.record.hold.is_some());
        let situation = Situation {
            view: &self.view,
            phase: &self.link.phase,
            following: self.link.is_following(),
            master_would_resume: matches!(psync, Psync::Resume(have) if freshness::master_would_resume(have, &self.link, &self.view)),
            plain_commands: &config.snapshot.plain_commands,
            serve_stale: config.downstream.serve_stale,
            held_back: (config.guard.mode == GuardMode::Hold).then_some(&self.record.held_back),
            is_evidence_of_loss: matches!(psync, Psync::Resume(have) if self.is_evidence_of_loss(have.id, self.link.info())),
            restoring: held_master
                .filter(|info| matches!(info.role, Role::Replica { .. }))
                .map(|info| info.position.id),
        };
        decide(psync, &situation)
    }
}

struct Situation<'a> {
    view: &'a View,
    phase: &'a Phase,
    /// Whether our head is known to be the master's.
    following: bool,
    /// Whether the master's own backlog covers the request.
    master_would_resume: bool,
    plain_commands: &'a [String],
    serve_stale: bool,
    /// With the guard set to hold: the ids that it has held back so far.
    held_back: Option<&'a [ReplId]>,
    /// Whether the replica suggests lost data, should it be further than the master.
    is_evidence_of_loss: bool,
    /// The id of a held master that has been made a replica, to get its data back.
    restoring: Option<ReplId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Resume from this position, which has the current id.
    Continue(Position),
    Full(FullReason),
    /// The answer depends on the history that is on its way, or on a scan of the backlog.
    AwaitHistory,
    /// Wait a moment, and refuse if nothing has changed by then.
    Linger(Refusal),
    Refuse(Refusal),
}

fn decide(psync: Psync, now: &Situation<'_>) -> Verdict {
    let syncing = *now.phase == Phase::Syncing;
    if psync == Psync::Failover {
        return Verdict::Refuse(Refusal::Failover);
    }
    if !now.serve_stale && !now.phase.is_up() {
        return if syncing { Verdict::AwaitHistory } else { Verdict::Refuse(Refusal::MasterDown) };
    }
    let verdict = match (psync, &now.view.history) {
        (_, None) if !syncing => return Verdict::Linger(Refusal::MasterDown),
        (Psync::Resume(have), _) => resume(have, now),
        (Psync::Legacy, _) => Verdict::Full(FullReason::Legacy),
        _ => Verdict::Full(FullReason::Requested),
    };
    if !syncing || matches!(verdict, Verdict::Continue(_)) {
        return verdict;
    }
    // The old history cannot serve this replica. Send it the new snapshot, unless it may be able to resume on the new
    // history.
    let Some(founding) = &now.view.founding else { return Verdict::AwaitHistory };
    match (psync, verdict) {
        (Psync::Resume(have), _) if have.id == founding.position.id && have.offset >= founding.position.offset => {
            Verdict::AwaitHistory
        }
        (Psync::Resume(have), _)
            if now.held_back.is_some_and(|held| have.offset > founding.position.offset || held.contains(&have.id)) =>
        {
            Verdict::AwaitHistory
        }
        (_, Verdict::Full(_)) => verdict,
        _ => Verdict::Full(FullReason::UnknownId),
    }
}

fn resume(have: Position, now: &Situation<'_>) -> Verdict {
    let view = now.view;
    let Some(history) = &view.history else { return Verdict::Full(FullReason::UnknownId) };
    let past_head = have.offset > view.head;
    match history.shared_until(have.id).filter(|&end| have.offset <= end || history.has_seen(have.id)) {
        Some(end) if have.offset > end || history.is_ambiguous(have) => Verdict::Full(FullReason::Diverged),
        Some(_) if past_head => Verdict::Linger(Refusal::Ahead),
        Some(_) if have.offset < view.start => Verdict::Full(FullReason::BehindBacklog),
        Some(_) => match why_not_late(have.offset, now).filter(|_| !now.master_would_resume) {
            Some(_) if view.marks.is_scanning() => Verdict::AwaitHistory,
            Some(reason) => Verdict::Full(reason),
            None => Verdict::Continue(Position { id: history.id(), offset: have.offset }),
        },
        None if now.restoring == Some(have.id) => Verdict::Full(FullReason::UnknownId),
        // The replica may be on the id of a new master that we have yet to reach.
        None if past_head && !now.following => Verdict::Linger(Refusal::MasterDown),
        None if !history.has_seen(have.id)
            && now.held_back.is_some_and(|held| (past_head && now.is_evidence_of_loss) || held.contains(&have.id)) =>
        {
            Verdict::Refuse(Refusal::HeldBack)
        }
        None => Verdict::Full(FullReason::UnknownId),
    }
}

/// Why resuming from `offset` could leave a replica with other data than a full sync from the master would.
fn why_not_late(offset: Offset, now: &Situation<'_>) -> Option<FullReason> {
    let View { marks, outside_changes, .. } = now.view;
    let reasons = [
        (FullReason::OutsideChange, outside_changes.latest >= Some(offset)),
        (FullReason::TimedCommand, marks.timed_after(offset)),
        (FullReason::UnprovedCommand, marks.last(now.plain_commands).unproved > offset),
    ];
    reasons.into_iter().find_map(|(reason, applies)| applies.then_some(reason))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::History;

    /// A ended at 1000. B is current, with a backlog from 500 to 2000.
    fn verdict(id: char, offset: u64, adjust: impl FnOnce(&mut Situation<'_>)) -> Verdict {
        let mut history = History::new(ReplId::of('a'));
        history.switch(ReplId::of('b'), Position::of('a', 1000));
        let view =
            View { history: Some(history.into()), start: Offset::new(500), head: Offset::new(2000), ..View::default() };
        let phase = Phase::Up(([127, 0, 0, 1], 1).into());
        let mut now = Situation {
            view: &view,
            phase: &phase,
            following: true,
            master_would_resume: false,
            plain_commands: &[],
            serve_stale: true,
            held_back: None,
            is_evidence_of_loss: true,
            restoring: None,
        };
        adjust(&mut now);
        decide(Psync::Resume(Position::of(id, offset)), &now)
    }

    #[test]
    fn each_edge_of_the_history_and_the_backlog_is_exact() {
        let plain = |id, offset| verdict(id, offset, |_| {});
        assert_eq!(plain('a', 499), Verdict::Full(FullReason::BehindBacklog));
        assert_eq!(plain('a', 500), Verdict::Continue(Position::of('b', 500)));
        assert_eq!(plain('a', 1000), Verdict::Continue(Position::of('b', 1000)));
        assert_eq!(plain('a', 1001), Verdict::Full(FullReason::Diverged));
        assert_eq!(plain('b', 2000), Verdict::Continue(Position::of('b', 2000)));
        assert_eq!(plain('b', 2001), Verdict::Linger(Refusal::Ahead));
    }

    #[test]
    fn an_unknown_replica_past_the_head_is_not_sent_back_in_time_on_a_guess() {
        assert_eq!(verdict('c', 2001, |_| {}), Verdict::Full(FullReason::UnknownId));
        assert_eq!(verdict('c', 2001, |now| now.following = false), Verdict::Linger(Refusal::MasterDown));
        assert_eq!(verdict('c', 2000, |now| now.following = false), Verdict::Full(FullReason::UnknownId));
        assert_eq!(verdict('c', 2001, |now| now.held_back = Some(&[])), Verdict::Refuse(Refusal::HeldBack));
    }

    #[test]
    fn a_held_back_replica_stays_so_when_the_head_passes_it() {
        let held = vec![ReplId::of('c')].leak();
        assert_eq!(verdict('c', 10, |now| now.held_back = Some(held)), Verdict::Refuse(Refusal::HeldBack));
        assert_eq!(verdict('d', 10, |now| now.held_back = Some(held)), Verdict::Full(FullReason::UnknownId));
    }

    #[test]
    fn a_master_under_restore_gets_its_snapshot_whatever_its_offset() {
        let restoring = |now: &mut Situation<'_>| {
            now.following = false;
            now.restoring = Some(ReplId::of('c'));
        };
        assert_eq!(verdict('c', 9999, restoring), Verdict::Full(FullReason::UnknownId));
    }
}
