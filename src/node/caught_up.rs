//! Tells when the local Redis has caught up with its master, for `GET /caughtup`.
//!
//! A replica's link is up long before it has replayed a long backlog, so a rollout that waits for the link can promote
//! old data. Invariant: once a Redis process has caught up, it counts as such for good, so that a readiness probe holds
//! a rollout back and never takes a running pod out of its Service.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;
use tracing::{info, warn};

use super::caught_up_file::CaughtUpFile;
use crate::config::Address;
use crate::protocol::{Endpoint, Info, Offset, Position, Reply, Role};
use crate::proxy::Proxy;
use crate::sync::Published;
use crate::upstream::{Client, ClientError};

/// How long to wait for the master's answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a master must refuse connections to count as gone. A new pod's network may refuse them for a moment.
const GONE_AFTER: Duration = Duration::from_secs(3);
/// How long a master must be silent to count as gone. This is longer, since it may be busy, or slow to begin a snapshot
/// for a Redis that does reach it.
const SILENT_AFTER: Duration = Duration::from_secs(8);
/// A Cluster's replica starts as a master, and takes up its role a moment later.
const ROLE_SETTLES: Duration = Duration::from_secs(1);
/// Where the master does not tell its offset, the replica's pace is measured over this time, up to the limit.
const PACE_PERIOD: Duration = Duration::from_secs(1);
const PACE_LIMIT: Duration = Duration::from_secs(60);
/// How long `check` waits for a new reading. A probe gives up after a second by default.
const FRESH_LOOK: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct CaughtUp(Published<Judgement>);

#[derive(Clone, Default)]
struct Judgement {
    /// When the `INFO` that this judgement rests on was asked for.
    asked: Option<Instant>,
    /// `None` once Redis has caught up.
    behind: Option<Behind>,
}

/// Why Redis has not caught up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Behind {
    #[error("Redis has not answered yet")]
    NoAnswer,
    #[error("Redis is loading its data")]
    Loading,
    #[error("Redis has only just started, and may turn out to be a replica")]
    RoleUnsettled,
    #[error("Redis's link to its master is not up yet")]
    LinkDown,
    #[error("Redis's master has not told its offset yet")]
    HeadUnknown,
    #[error("Redis has {0} bytes of its master's stream left to replay")]
    Replaying(u64),
}

/// What came of asking Redis's master for its `INFO`.
#[derive(Clone, Copy, Debug)]
enum MasterAnswer {
    At(Position),
    /// The master is there, but does not let the sidecar ask.
    Withheld,
    Gone,
    Silent,
}

/// Tracks one Redis process until it has reached its master's head.
#[derive(Default)]
struct Pursuit {
    run_id: String,
    is_done: bool,
    /// The master's head when the link had come up.
    goal: Option<Position>,
    master_since: Option<Instant>,
    unreachable_since: Option<Instant>,
    pace: Option<ReplayPace>,
}

#[derive(Clone, Copy)]
struct ReplayPace {
    since: Instant,
    measured: Instant,
    offset: Offset,
}

impl CaughtUp {
    /// Redis may have restarted a moment ago, so this waits briefly for a new look at it.
    pub async fn check(&self, proxy: &Proxy) -> Result<(), Behind> {
        let now = Some(Instant::now());
        proxy.watch.hint();
        let _ = timeout(FRESH_LOOK, self.0.wait_until(|judgement| judgement.asked >= now)).await;
        let Judgement { asked, behind } = self.0.get();
        asked.map_or(Some(Behind::NoAnswer), |_| behind).map_or(Ok(()), Err)
    }

    pub async fn run(self: Arc<Self>, proxy: Arc<Proxy>) {
        let mut pursuit = Pursuit::default();
        let mut readings = proxy.watch.changes();
        let memo = CaughtUpFile::in_dir(&proxy.settings().config.storage.dir);
        // The sidecar may have restarted beside a Redis that did not.
        let remembered = memo.read().await;
        loop {
            readings.changed().await;
            let Some(reading) = proxy.watch.latest() else { continue };
            let (info, asked) = (&reading.info, Some(reading.asked));
            if pursuit.run_id != info.run_id {
                let is_done = remembered.as_ref() == Some(&info.run_id);
                pursuit = Pursuit { run_id: info.run_id.clone(), is_done, ..Pursuit::default() };
                self.0.set(Judgement { asked: None, behind: None });
            }
            let mut behind = None;
            if !pursuit.is_done {
                behind = pursuit.follow(&proxy, info).await;
                if pursuit.is_done {
                    memo.write(&info.run_id).await;
                }
            }
            self.0.set(Judgement { asked, behind });
        }
    }
}

impl Pursuit {
    async fn follow(&mut self, proxy: &Proxy, info: &Info) -> Option<Behind> {
        let answer = match info.background.master.as_ref().filter(|_| self.needs_master(info)) {
            Some(master) => Some(ask_master(proxy, master).await),
            None => None,
        };
        let behind = self.judge(info, answer, Instant::now()).err();
        if behind.is_none() {
            self.is_done = true;
            if info.role == Role::Master || self.goal.is_some() {
                info!(offset = %info.position.offset, "Redis has caught up");
            } else {
                warn!(offset = %info.position.offset, "cannot ask Redis's master for its offset; Redis counts as caught up");
            }
        }
        behind
    }

    fn needs_master(&mut self, info: &Info) -> bool {
        // Offsets compare only within one history.
        self.goal.take_if(|goal| !info.is_linked() || goal.id != info.position.id);
        self.goal.is_none() && !info.loading
    }

    /// `answer` is the master's, and is given only if `needs_master` returned true.
    fn judge(&mut self, info: &Info, answer: Option<MasterAnswer>, now: Instant) -> Result<(), Behind> {
        let unless = |is_done: bool, behind| if is_done { Ok(()) } else { Err(behind) };
        let master_since = self.master_since.take().unwrap_or(now);
        let unreachable_since = self.unreachable_since.take().unwrap_or(now);
        let pace = self.pace.take();
        let offset = info.position.offset;
        if info.loading {
            return Err(Behind::Loading);
        }
        if info.role == Role::Master {
            self.master_since = Some(master_since);
            return unless(!info.in_cluster || now - master_since >= ROLE_SETTLES, Behind::RoleUnsettled);
        }
        if !info.is_linked() {
            let limit = match answer.filter(|_| !info.background.is_syncing) {
                Some(MasterAnswer::Gone) => GONE_AFTER,
                Some(MasterAnswer::Silent) => SILENT_AFTER,
                _ => return Err(Behind::LinkDown),
            };
            self.unreachable_since = Some(unreachable_since);
            return unless(now - unreachable_since >= limit, Behind::LinkDown);
        }
        if let Some(MasterAnswer::At(head)) = answer {
            self.goal = Some(head).filter(|head| head.id == info.position.id);
            unless(self.goal.is_some(), Behind::HeadUnknown)?;
        }
        if let Some(goal) = self.goal {
            return unless(offset >= goal.offset, Behind::Replaying(goal.offset.since(offset)));
        }
        // Redis reaches its master and the sidecar does not, so go by the pace. A replica that is replaying moves on by
        // far more than one that keeps up, unless the master is as busy.
        let pace = self.pace.insert(pace.unwrap_or(ReplayPace { since: now, measured: now, offset }));
        unless(now - pace.measured >= PACE_PERIOD, Behind::HeadUnknown)?;
        let moved = offset.since(std::mem::replace(&mut pace.offset, offset));
        pace.measured = now;
        unless(moved <= info.backlog_limit.min(1 << 20) || now - pace.since >= PACE_LIMIT, Behind::HeadUnknown)
    }
}

/// Asks with the sidecar's own login, which every node of a deployment accepts.
async fn ask_master(proxy: &Proxy, master: &Endpoint) -> MasterAnswer {
    let settings = proxy.settings();
    let address = Address { host: master.host.clone(), port: master.port };
    let login = settings.config.upstream.credentials.as_ref();
    let asked = async { Client::connect(&address, &settings.tls, login, PATIENCE).await?.info().await };
    // This allows more than each step does, so that a master that accepts and is silent can be told from one that does
    // not accept.
    match timeout(2 * PATIENCE, asked).await {
        Ok(Ok(Some(info))) => MasterAnswer::At(info.position),
        Ok(Err(ClientError::Timeout(_))) => MasterAnswer::Silent,
        Err(_) => unless_redis_reaches_it(proxy, MasterAnswer::Silent).await,
        Ok(Err(ClientError::Connect(error))) if error.kind() == std::io::ErrorKind::TimedOut => {
            unless_redis_reaches_it(proxy, MasterAnswer::Silent).await
        }
        Ok(Err(ClientError::Resolve(_) | ClientError::Connect(_) | ClientError::Closed | ClientError::Io(_))) => {
            unless_redis_reaches_it(proxy, MasterAnswer::Gone).await
        }
        // This is how a sidecar answers when its Redis has gone.
        Ok(Err(ClientError::Refused(text))) if text.starts_with("NOMASTERLINK") || text.starts_with("MASTERDOWN") => {
            MasterAnswer::Gone
        }
        Ok(Ok(None) | Err(_)) => MasterAnswer::Withheld,
    }
}

/// Returns `failure` unless Redis itself reaches the master, since the fault may be the sidecar's alone. A Redis that
/// waits for its master's fork shows that only in `ROLE`.
async fn unless_redis_reaches_it(proxy: &Proxy, failure: MasterAnswer) -> MasterAnswer {
    let role = async { Client::connect_to_local_redis(proxy).await?.call(&["ROLE"]).await };
    let Ok(Ok(Reply::Array(role))) = timeout(PATIENCE, role).await else { return failure };
    match role.get(3).and_then(Reply::text).as_deref() {
        Some("handshake" | "sync" | "connected") => MasterAnswer::Withheld,
        _ => failure,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replica(linked: bool, offset: u64) -> Info {
        Info { role: Role::Replica { linked, read_only: true }, ..Info::of(Position::of('a', offset), None) }
    }

    /// The verdicts on readings that are a second apart.
    fn verdicts(readings: impl IntoIterator<Item = (Info, MasterAnswer)>) -> Vec<Result<(), Behind>> {
        let start = Instant::now();
        let mut pursuit = Pursuit::default();
        let judge = |(second, (info, answer)): (u64, (Info, _))| {
            let answer = pursuit.needs_master(&info).then_some(answer);
            pursuit.judge(&info, answer, start + Duration::from_secs(second))
        };
        (0..).zip(readings).map(judge).collect()
    }

    fn head(id: char, offset: u64) -> MasterAnswer {
        MasterAnswer::At(Position::of(id, offset))
    }

    #[test]
    fn the_goal_is_the_head_when_the_link_came_up_on_the_same_history() {
        let readings = [
            (replica(false, 0), head('a', 50)),
            (replica(true, 60), head('b', 10)),
            (replica(true, 70), head('a', 100)),
            (replica(true, 100), head('a', 900)),
        ];
        assert_eq!(
            verdicts(readings),
            [Err(Behind::LinkDown), Err(Behind::HeadUnknown), Err(Behind::Replaying(30)), Ok(())]
        );
    }

    #[test]
    fn a_master_is_out_of_reach_only_after_a_while_and_never_during_a_transfer() {
        let first_ok = |info: Info, answer| verdicts(vec![(info, answer); 100]).iter().position(Result::is_ok);
        assert_eq!(first_ok(replica(false, 0), MasterAnswer::Gone), Some(3));
        assert_eq!(first_ok(replica(false, 0), MasterAnswer::Silent), Some(8));
        assert_eq!(first_ok(replica(false, 0), MasterAnswer::Withheld), None);
        let mut syncing = replica(false, 0);
        syncing.background.is_syncing = true;
        assert_eq!(first_ok(syncing, MasterAnswer::Gone), None);
    }

    #[test]
    fn a_master_that_does_not_tell_is_caught_up_with_when_the_replay_slows_down() {
        let readings = [0, 50, 100, 100].map(|megabytes| (replica(true, megabytes << 20), MasterAnswer::Withheld));
        assert_eq!(verdicts(readings).iter().position(Result::is_ok), Some(3));
    }

    #[test]
    fn a_cluster_node_that_has_just_loaded_is_not_taken_for_a_master() {
        let master = Info { in_cluster: true, ..Info::of(Position::of('a', 0), None) };
        let readings = [Info { loading: true, ..master.clone() }, master.clone(), master];
        let verdicts = verdicts(readings.map(|info| (info, MasterAnswer::Gone)));
        assert_eq!(verdicts, [Err(Behind::Loading), Err(Behind::RoleUnsettled), Ok(())]);
    }
}
