//! Decides who answers a replica's `PSYNC`: the sidecar or Redis.

use crate::downstream::sync::decide::Verdict;
use crate::protocol::{Info, Psync, ReplId, Role};
use crate::reasons::Refusal;
use crate::replicas::SpliceReason;
use crate::upstream::Phase;

pub struct PortSituation<'a> {
    pub psync: Psync,
    /// `None` if Redis does not answer.
    pub redis: Option<&'a Info>,
    pub phase: &'a Phase,
    /// A new history is on its way, and Redis has not just refused to give it.
    pub is_syncing: bool,
    /// The store's replication id.
    pub id: Option<ReplId>,
    /// What the sidecar would answer.
    pub verdict: Verdict,
    pub guard: GuardState,
    /// The sidecar keeps no link, since that would satisfy `min-replicas-to-write`.
    pub stands_aside: bool,
    /// The replica is further than Redis on an id that the sidecar never saw, so Redis may have lost data.
    pub shows_loss: bool,
    pub storage_degraded: bool,
    pub loads_our_snapshots: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardState {
    /// The guard only warns.
    Follows,
    /// The guard may hold. This is the id under which it last let Redis pass.
    Watches(Option<ReplId>),
    Holds,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Feed,
    Splice(SpliceReason),
    /// Wait a moment, and splice if nothing has changed by then.
    Wait,
}

pub fn decide(now: &PortSituation<'_>) -> Decision {
    if now.guard == GuardState::Holds {
        return Decision::Feed;
    }
    let Some(redis) = now.redis else { return Decision::Wait };
    let redis_resumes = matches!(now.psync, Psync::Resume(have) if redis.would_resume(have));
    let on_its_id = now.id == Some(redis.position.id);
    match now.verdict {
        Verdict::Continue(_) if on_its_id && (now.phase.is_up() || now.stands_aside) => Decision::Feed,
        Verdict::Refuse(Refusal::HeldBack) => Decision::Feed,
        _ if now.stands_aside && on_its_id => Decision::Splice(SpliceReason::MinReplicas),
        _ if now.stands_aside && !redis_resumes && may_splice(now) => Decision::Splice(SpliceReason::MinReplicas),
        // The snapshot that is on its way saves Redis a second fork.
        _ if now.is_syncing && !redis_resumes && now.loads_our_snapshots => Decision::Feed,
        Verdict::Full(_) if on_its_id && now.phase.is_up() => match () {
            () if redis_resumes => Decision::Splice(SpliceReason::OnlyRedisCanResume),
            () if now.storage_degraded => Decision::Splice(SpliceReason::StorageDegraded),
            () if !now.loads_our_snapshots => Decision::Splice(SpliceReason::RdbFormat),
            () => Decision::Feed,
        },
        _ => Decision::Wait,
    }
}

/// Whether Redis may be given a replica. With the guard set to hold, a master gets one only after the guard has judged
/// it.
pub fn may_splice(now: &PortSituation<'_>) -> bool {
    let trusted = match now.guard {
        GuardState::Follows => return true,
        GuardState::Holds => return false,
        GuardState::Watches(trusted) => trusted,
    };
    let Some(redis) = now.redis else { return false };
    match now.psync {
        _ if redis.role != Role::Master => true,
        Psync::Resume(have) if redis.would_resume(have) => true,
        _ if now.verdict == Verdict::Refuse(Refusal::HeldBack) => false,
        _ if now.shows_loss => false,
        _ => trusted == Some(redis.position.id) || (now.phase.is_up() && now.id == Some(redis.position.id)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Offset, Position};
    use crate::reasons::FullReason;

    const FULL: Verdict = Verdict::Full(FullReason::UnknownId);

    /// Redis is a master at offset 100 of id `a`, with a backlog from 50.
    fn redis() -> Info {
        Info { backlog: Some(Offset::new(50)..=Offset::new(100)), ..Info::of(Position::of('a', 100), None) }
    }

    fn following<'a>(redis: &'a Info, phase: &'a Phase, have: Position, verdict: Verdict) -> PortSituation<'a> {
        PortSituation {
            psync: Psync::Resume(have),
            redis: Some(redis),
            phase,
            is_syncing: false,
            id: Some(ReplId::of('a')),
            verdict,
            guard: GuardState::Follows,
            stands_aside: false,
            shows_loss: false,
            storage_degraded: false,
            loads_our_snapshots: true,
        }
    }

    #[test]
    fn redis_gets_only_the_replicas_that_it_serves_better() {
        let redis = redis();
        let up = Phase::Up(([127, 0, 0, 1], 1).into());
        let at = |offset, verdict| following(&redis, &up, Position::of('a', offset), verdict);
        assert_eq!(decide(&at(10, Verdict::Continue(Position::of('a', 10)))), Decision::Feed);
        assert_eq!(decide(&at(10, FULL)), Decision::Feed);
        assert_eq!(decide(&at(60, FULL)), Decision::Splice(SpliceReason::OnlyRedisCanResume));
        let degraded = PortSituation { storage_degraded: true, ..at(10, FULL) };
        assert_eq!(decide(&degraded), Decision::Splice(SpliceReason::StorageDegraded));
        let on_old_id = PortSituation { id: Some(ReplId::of('b')), ..at(10, Verdict::Continue(Position::of('b', 10))) };
        assert_eq!(decide(&on_old_id), Decision::Wait);
    }

    #[test]
    fn a_master_that_the_guard_has_yet_to_judge_wipes_no_replica() {
        let redis = redis();
        let down = Phase::Down(crate::upstream::LinkFault::Other, String::new());
        let before_restart =
            || PortSituation { id: Some(ReplId::of('b')), ..following(&redis, &down, Position::of('b', 90), FULL) };
        assert!(may_splice(&before_restart()));
        assert!(!may_splice(&PortSituation { guard: GuardState::Watches(Some(ReplId::of('b'))), ..before_restart() }));
        assert!(may_splice(&PortSituation { guard: GuardState::Watches(Some(ReplId::of('a'))), ..before_restart() }));
        assert!(!may_splice(&PortSituation { guard: GuardState::Holds, ..before_restart() }));
        assert_eq!(decide(&PortSituation { guard: GuardState::Holds, ..before_restart() }), Decision::Feed);
    }
}
