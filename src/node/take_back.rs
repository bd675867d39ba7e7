//! Returns replicas to the sidecar that Redis feeds itself, by closing their connections once the sidecar can
//! resume them. One goes at a time, and a link stands in for it until it is back, so that Redis never has fewer.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::direct::{self, address_of};
use super::obstacle::Obstacle;
use super::shared::Node;
use crate::config::Address;
use crate::downstream::sync::decide::{Facts, Verdict};
use crate::protocol::{ListedReplica, Offset, Position, Psync};
use crate::replicas::{DirectReason, LinkStage, Place, Replica, Way};
use crate::upstream::links::{LinkRequest, join};
use crate::upstream::{Client, Reading};

const INTERVAL: Duration = Duration::from_millis(250);
/// Lets a failover finish before a splice is disturbed.
const SETTLED: Duration = Duration::from_secs(1);
/// A replica that went direct while the sidecar was listening will most likely do so again, so it is tried at these
/// growing intervals.
const RETRIES: [Duration; 5] = [seconds(4), seconds(10), seconds(60), seconds(600), seconds(3600)];
/// How long to leave a replica alone that came back with a full sync. A tool that only imitates a replica may not be
/// able to resume.
const RETRY_AFTER_FULL_SYNC: Duration = seconds(7 * 86_400);
/// A replica dials again at once, and failing that at its next tick, which on a busy host is well over a second away.
pub const RETURN_TIME: Duration = seconds(3);
const RECONNECT: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_millis(10);
/// What is known of a replica is kept across an absence this long.
const MEMORY: Duration = seconds(10);

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A replica that Redis feeds itself.
#[derive(Clone, Copy)]
pub struct Stray {
    /// Why the replica went direct. It does not apply to one that is spliced.
    pub reason: DirectReason,
    pub obstacle: Option<Obstacle>,
    due: Instant,
    tries: usize,
    seen: Instant,
}

pub type Strays = HashMap<Address, Stray>;

impl Node {
    pub(super) async fn take_back(&self) -> Infallible {
        let mut strays = Strays::new();
        let mut is_first_look = true;
        let mut stream: Option<LinkRequest> = None;
        let mut readings = self.proxy.watch.changes();
        while self.proxy.watch.latest().is_none() {
            readings.changed().await;
        }
        loop {
            if let Some(reading) = self.proxy.watch.latest().filter(|_| !self.downstream.draining.is_cancelled()) {
                let due = self.find_strays(&reading, &mut strays, std::mem::take(&mut is_first_look));
                self.strays.set(Arc::new(strays.clone()));
                let is_server = |(line, _): &(&ListedReplica, _)| line.online && line.endpoint.port != 0;
                stream = due.iter().any(is_server).then(|| stream.take().unwrap_or(self.proxy.link_requests.stream()));
                for (line, splice) in due {
                    let Some(stray) = strays.get_mut(&address_of(line)) else { continue };
                    let obstacle = self.try_to_take_back(&reading, line, splice.as_deref(), stray).await.err();
                    report(line, std::mem::replace(&mut stray.obstacle, obstacle), obstacle);
                }
            }
            sleep(INTERVAL).await;
        }
    }

    /// Returns the replicas that are due to be taken back, each with its splice if it has one.
    fn find_strays<'a>(
        &self,
        reading: &'a Reading,
        strays: &mut Strays,
        is_first_look: bool,
    ) -> Vec<(&'a ListedReplica, Option<Arc<Replica>>)> {
        let now = Instant::now();
        let (listed, known) = (&reading.info.list.lines, self.proxy.replicas.all());
        let splices = known.iter().filter(|replica| matches!(replica.way, Way::Spliced(reason) if reason.is_passing()));
        let spliced = splices.filter_map(|splice| {
            Some((listed.iter().find(|line| address_of(line) == splice.address)?, Some(splice.clone())))
        });
        let mut found =
            Vec::from_iter(spliced.chain(direct::lines(listed, &known).into_iter().map(|line| (line, None))));
        strays.retain(|_, stray| now - stray.seen < MEMORY);
        found.retain(|(line, splice)| {
            let (reason, wait) = match is_first_look {
                true => (DirectReason::BeforeSidecar, Duration::ZERO),
                false => (DirectReason::BypassesSidecar, RETRIES[0]),
            };
            let new = Stray { reason, obstacle: None, due: now + wait, tries: 0, seen: now };
            let stray = strays.entry(address_of(line)).or_insert(new);
            stray.seen = now;
            splice.as_ref().map_or(stray.due, |splice| splice.connected + SETTLED) <= now
        });
        found
    }

    async fn try_to_take_back(
        &self,
        reading: &Reading,
        line: &ListedReplica,
        splice: Option<&Replica>,
        stray: &mut Stray,
    ) -> Result<(), Obstacle> {
        let proxy = &self.proxy;
        self.check(reading, line)?;
        let mut kill = None;
        if splice.is_none() {
            // After a failure, wait before trying again, since each refusal adds to Redis's ACL log.
            kill = Some(
                self.find_connection(reading, line).await.inspect_err(|_| stray.due = Instant::now() + RETRIES[0])?,
            );
        }
        // If the replica dials Redis again, only Redis's backlog can resume it.
        join::head_that_lasts(proxy, RECONNECT).await.map_err(|_| Obstacle::BacklogTooShort)?;
        let _stand_in = self.stand_in_for(1, reading).await.ok_or(Obstacle::NotFollowing)?;
        // Take a fresh reading, since a replica that is closed during a FAILOVER cannot return.
        let before = proxy.watch.ask().await.ok_or(Obstacle::NoAnswer)?;
        let current = before.info.list.lines.iter().find(|other| other.endpoint == line.endpoint);
        self.check(&before, current.ok_or(Obstacle::NotResumable)?)?;

        let (address, closed_at) = (address_of(line), Instant::now());
        if let Some((mut redis, id)) = kill {
            let killed = redis.call_if_allowed(&["CLIENT", "KILL", "ID", &id]).await.map_err(|_| Obstacle::NoAnswer)?;
            killed.ok_or(Obstacle::MayNotKill).inspect_err(|_| stray.due = closed_at + RETRIES[0])?;
            info!(replica = %address, client = id, "taking back a replica that went direct");
        } else if let Some(splice) = splice {
            info!(replica = %address, "taking back a replica that was spliced");
            splice.taken_back.notify_one();
        }
        let Ok(Some(after)) = timeout(RETURN_TIME, self.await_return(&address, closed_at, splice.is_none())).await
        else {
            return Ok(());
        };
        stray.tries += 1;
        stray.reason = DirectReason::BypassesSidecar;
        let resumed = after.info.list.full_syncs == before.info.list.full_syncs;
        stray.due =
            closed_at + if resumed { RETRIES[stray.tries.min(RETRIES.len() - 1)] } else { RETRY_AFTER_FULL_SYNC };
        Err(Obstacle::CameBackDirect)
    }

    fn check(&self, reading: &Reading, line: &ListedReplica) -> Result<(), Obstacle> {
        let (proxy, info) = (&self.proxy, &reading.info);
        let placed = proxy.replicas.fed().iter().filter(|replica| replica.progress().place == Place::Lasting).count();
        let is_needed = reading.replicas_needed > 0 && info.list.good <= Some(reading.replicas_needed);
        if line.endpoint.port == 0 {
            Err(Obstacle::NoPort)
        } else if reading.is_failing_over() || info.shutting_down {
            Err(Obstacle::RedisIsBusy)
        } else if !proxy.link.state().phase.is_up()
            || proxy.holds_master()
            || proxy.store.id() != Some(info.position.id)
        {
            Err(Obstacle::NotFollowing)
        } else if !self.can_resume(reading, line) {
            Err(Obstacle::NotResumable)
        } else if is_needed && placed >= proxy.settings().config.node.max_links {
            Err(Obstacle::NoPlace)
        } else {
            Ok(())
        }
    }

    /// Only an ACK shows that a replica has loaded its snapshot, and only a recent one that it would dial again.
    fn can_resume(&self, reading: &Reading, line: &ListedReplica) -> bool {
        let position = Position { id: reading.info.position.id, offset: line.acknowledged };
        line.online
            && line.lag_seconds <= 1
            && line.acknowledged > Offset::ZERO
            && matches!(Facts::of(&self.proxy).verdict(Psync::Resume(position)), Verdict::Continue(_))
    }

    /// A connection to Redis, and the client id to close on it.
    async fn find_connection(&self, reading: &Reading, line: &ListedReplica) -> Result<(Client, String), Obstacle> {
        let proxy = &self.proxy;
        let mut redis = Client::connect_to_local_redis(proxy).await.map_err(|_| Obstacle::NoAnswer)?;
        let list =
            redis.call_if_allowed(&["CLIENT", "LIST", "TYPE", "replica"]).await.map_err(|_| Obstacle::NoAnswer)?;
        let list = list.and_then(|list| list.text()).ok_or(Obstacle::MayNotList)?;
        let clients =
            Vec::from_iter(direct::clients(&list).filter(|client| !proxy.own_sockets.contains(client.address)));
        let now =
            proxy.watch.ask().await.filter(|now| now.info.run_id == reading.info.run_id).ok_or(Obstacle::NoAnswer)?;
        let lines = direct::lines(&now.info.list.lines, &proxy.replicas.all());
        let (client, rivals) = direct::connection_of(line, &lines, &clients).ok_or(Obstacle::Ambiguous)?;
        let is_harmless = rivals.iter().all(|rival| self.can_resume(&now, rival));
        if is_harmless { Ok((redis, client.id.clone())) } else { Err(Obstacle::Ambiguous) }
    }

    /// Waits until the replica is back. If it `was_direct` and has gone to Redis again, returns the reading that shows
    /// this. A splice is left out, since Redis may go on listing one for a moment after it has closed.
    async fn await_return(&self, address: &Address, closed_at: Instant, was_direct: bool) -> Option<Arc<Reading>> {
        loop {
            sleep(POLL).await;
            let reading = self.proxy.watch.ask().await?;
            let known = self.proxy.replicas.all();
            let direct = direct::lines(&reading.info.list.lines, &known);
            if was_direct && direct.iter().any(|line| address_of(line) == *address) {
                return Some(reading);
            }
            let is_back = |replica: &Arc<Replica>| {
                let progress = replica.progress();
                let is_settled = progress.link == LinkStage::Open || progress.place == Place::Unlisted;
                replica.address == *address && replica.connected >= closed_at && (is_settled || replica.way != Way::Fed)
            };
            if known.iter().any(is_back) {
                return None;
            }
        }
    }

    /// Has Redis count that many more replicas until the request is dropped. `None` if it cannot be done in time.
    pub(super) async fn stand_in_for(&self, replicas: usize, reading: &Reading) -> Option<LinkRequest> {
        // Stand-ins must not let writes through that Redis refuses now.
        let requests = &self.proxy.link_requests;
        let request = requests.stand_ins(if reading.replicas_lacking() == 0 { replicas } else { 0 });
        timeout(SETTLED, requests.until_stand_ins_are_open()).await.ok().map(|()| request)
    }
}

fn report(line: &ListedReplica, before: Option<Obstacle>, now: Option<Obstacle>) {
    let replica = address_of(line);
    match now.filter(|_| now != before) {
        Some(reason) if reason.is_lasting() => warn!(%replica, %reason, "cannot take back a replica"),
        Some(reason) => debug!(%replica, %reason, "cannot take back a replica yet"),
        None => {}
    }
}
