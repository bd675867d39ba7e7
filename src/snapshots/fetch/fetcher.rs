//! Replaces the snapshot while the stream goes on: one fetch at a time, for everyone who waits. It comes from a
//! named donor, else from an attached replica, else from the master.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::attached::Search;
use super::donors::{Donors, is_on_stored_history};
use super::fitness::{DonorOrigin, Terms};
use super::transfer::Transfer;
use crate::clock::next_tick;
use crate::config::Refresh;
use crate::protocol::{Offset, Position, Role};
use crate::proxy::Proxy;
use crate::reasons::{Source, Stale};
use crate::snapshots::FetchStart;
use crate::snapshots::freshness::Freshness;
use crate::store::{Coverage, Epoch, Purpose, ReservedFile};
use crate::sync::Published;
use crate::upstream::Phase;
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::{NoFetch, UpstreamError};

/// How soon a snapshot that has gone stale is noticed.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The pause after a failure that cost no server a fork.
const CHEAP_RETRY: Duration = Duration::from_secs(1);
/// The time between two searches for a fit donor when no replica is waiting.
const DONOR_RETRY: Duration = Duration::from_secs(10);
/// Transfers that fail in a row most likely fail for a reason of ours, and each costs a replica a fork.
const MAX_ATTACHED_ATTEMPTS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trigger {
    Operator,
    /// The first history began without a snapshot, which `restore` and `export` need.
    First,
    /// A sidecar has no snapshot until someone needs one, and `snapshot.keep_for` says that the past is needed.
    KeepFor,
    Replica,
    /// A replica would rather have a newer snapshot, but not at the price of a fork of the master.
    OldWrites,
    Ahead,
}

struct Fetcher {
    proxy: Arc<Proxy>,
    peer: Arc<Published<Option<Peer>>>,
    donors: Donors,
    backoff: Backoff,
    /// Until when fetches pause after a failure. The pause holds only in that epoch, since it should not apply to
    /// another master.
    paused: Option<(Instant, Epoch)>,
    last_ahead: Option<AheadFetch>,
    /// Set after a fetch for old writes has failed.
    old_writes_paused_until: Option<Instant>,
    /// Why the snapshot was last logged as stale.
    stale: Option<Stale>,
    /// Whether the current fetch has asked anyone for a snapshot.
    cost_a_fork: bool,
    /// Whether any fetch has cost a fork. With nobody waiting, the first snapshot is worth only one.
    has_forked: bool,
}

struct AheadFetch {
    ended: Instant,
    cost_a_fork: bool,
    /// The back-off before the next fetch ahead, if this one failed.
    pause: Duration,
}

impl AheadFetch {
    fn allows_another(&self, min_interval: Duration) -> bool {
        let interval = if self.cost_a_fork { min_interval } else { min_interval.min(DONOR_RETRY) };
        self.ended.elapsed() >= interval.max(self.pause)
    }
}

pub async fn run(proxy: Arc<Proxy>, peer: Arc<Published<Option<Peer>>>, mut handed_over: mpsc::Receiver<Transfer>) {
    let mut fetcher = Fetcher {
        proxy: proxy.clone(),
        peer,
        donors: Donors::default(),
        backoff: Backoff::for_forks(),
        paused: None,
        last_ahead: None,
        old_writes_paused_until: None,
        stale: None,
        cost_a_fork: false,
        has_forked: false,
    };
    let mut wants = proxy.demand.wants();
    loop {
        let transfer = tokio::select! {
            biased;
            Some(transfer) = handed_over.recv() => Some(transfer),
            _ = wants.changed() => None,
            () = tokio::time::sleep_until(next_tick(CHECK_INTERVAL)) => None,
        };
        if let Some(transfer) = transfer {
            fetcher.start();
            let peer = transfer.client.peer;
            let result = transfer.complete(&proxy).await.inspect_err(|error| fetcher.donors.let_down_by(peer, error));
            fetcher.has_forked = true;
            fetcher.finish(result, None);
        } else if let Some(trigger) = fetcher.trigger().filter(|_| handed_over.is_empty()) {
            let epoch = fetcher.start();
            fetcher.cost_a_fork = false;
            let result = tokio::select! {
                result = fetcher.fetch(trigger) => result,
                _ = proxy.link.wait_until(|link| link.phase == Phase::Syncing) => Err(NoFetch::NewHistory.into()),
            };
            fetcher.cost_a_fork |= fetcher.donors.take_forked();
            fetcher.has_forked |= fetcher.cost_a_fork;
            // A fetch that ended because the master was replaced earns no pause.
            let replaced = matches!(result, Err(UpstreamError::Replaced));
            let pause = if replaced { None } else { fetcher.pause_after(trigger, result.is_ok()) };
            fetcher.finish(result, pause.map(|pause| (Instant::now() + pause, epoch)));
        }
    }
}

impl Fetcher {
    fn start(&self) -> Epoch {
        let view = self.proxy.store.view();
        let start = FetchStart { at: Instant::now(), epoch: view.epoch, offset: view.resume };
        self.proxy.demand.report(|fetcher| fetcher.running = Some(start));
        view.epoch
    }

    fn trigger(&mut self) -> Option<Trigger> {
        let proxy = &self.proxy;
        let phase = proxy.link.state().phase.clone();
        let view = proxy.store.view();
        let settings = proxy.settings();
        if let Some((_, epoch)) = self.paused.take_if(|(until, epoch)| *until <= Instant::now() || *epoch != view.epoch)
        {
            if epoch != view.epoch {
                self.backoff.reset();
            }
            proxy.demand.report(|fetcher| fetcher.backing_off = false);
        }
        let snapshot = &settings.config.snapshot;
        let freshness = Freshness::new(&view, proxy, &settings.config);
        let stale = freshness.of_cached().filter(|_| !view.marks.is_scanning());
        if std::mem::replace(&mut self.stale, stale) != stale
            && let Some(stale) = stale
        {
            info!(reason = stale.label(), detail = freshness.explain(stale), "the snapshot is stale");
        }
        if phase == Phase::Syncing {
            return None;
        }
        if proxy.demand.take_order() {
            return Some(Trigger::Operator);
        }
        if self.paused.is_some() {
            return None;
        }
        let needs_replacing = match view.snapshot {
            // Old writes count here only with named donors, since attached replicas are asked only on demand.
            Some((_, Coverage::Usable)) => {
                // Leave out node mode's limit, since no fetch ahead could keep a tail as short as the master's backlog.
                let stale = stale.and(Freshness { short_tail: None, ..freshness }.of_cached());
                stale.is_some_and(|stale| stale != Stale::OldWrites || !snapshot.donors.is_empty())
            }
            Some((_, Coverage::Ahead)) => false,
            _ => true,
        };
        // A Redis that is a replica is not made to fork unless someone asks for a snapshot.
        let beside_replica =
            proxy.mode.roles_are_managed && proxy.link.state().info().is_some_and(|info| info.role != Role::Master);
        let may_fetch_unasked = !beside_replica
            && needs_replacing
            && phase.is_up()
            && self.last_ahead.as_ref().is_none_or(|last| last.allows_another(snapshot.min_interval));
        let ahead = may_fetch_unasked && snapshot.refresh == Refresh::Ahead;
        let keep_for = may_fetch_unasked
            && snapshot.keep_for.is_some()
            && !proxy.mode.begins_with_snapshot
            && view.usable_snapshot().is_none();
        let wanted = proxy.demand.wanted();
        let on_demand = wanted.map(|wanted| if wanted.may_fork_master { Trigger::Replica } else { Trigger::OldWrites });
        let first = view.format.is_none() && phase.is_up() && !self.has_forked && proxy.mode.begins_with_snapshot;
        on_demand
            .or(first.then_some(Trigger::First))
            .or(ahead.then_some(Trigger::Ahead))
            .or(keep_for.then_some(Trigger::KeepFor))
    }

    async fn fetch(&mut self, trigger: Trigger) -> Result<(), UpstreamError> {
        let proxy = self.proxy.clone();
        let settings = proxy.settings();
        proxy.store.id().ok_or(NoFetch::NoHistory)?;
        if trigger == Trigger::OldWrites && self.old_writes_paused_until.is_some_and(|until| Instant::now() < until) {
            return Err(NoFetch::SparingDonors.into());
        }
        debug!(?trigger, "looking for a snapshot");
        // The other triggers need no look, since a replica has the master's keys counted when it asks.
        if matches!(trigger, Trigger::Operator | Trigger::Ahead | Trigger::KeepFor) {
            proxy.key_watch.look_since(&proxy, Instant::now()).await;
        }
        let changes = proxy.store.view().outside_changes;
        self.donors.outside_changes = changes.fetched;
        let mut reserved = None;
        if !changes.need_the_master() {
            if self.ask_named(trigger, &mut reserved).await? {
                return Ok(());
            }
            let on_demand = trigger != Trigger::Ahead || proxy.demand.wanted().is_some();
            if on_demand && self.ask_attached(trigger, &mut reserved).await? {
                return Ok(());
            }
        }

        let master_may_fork = match trigger {
            Trigger::Operator | Trigger::First | Trigger::KeepFor => true,
            Trigger::Ahead if settings.config.snapshot.donors.is_empty() => true,
            // The replicas that were reading the snapshot which a donor broke off are about to come back.
            Trigger::Replica if self.cost_a_fork => true,
            // Look at the demand again, since the replicas that asked may have left, and others may have come.
            Trigger::Ahead | Trigger::Replica | Trigger::OldWrites => self.master_is_wanted(),
        };
        if !master_may_fork {
            return Err(NoFetch::ForkNotNeeded.into());
        }
        let Some(peer) = self.peer.get().filter(|_| proxy.link.state().phase.is_up()) else {
            return Err(NoFetch::LinkDown.into());
        };
        let reserved = self.take_file(&mut reserved).await?;
        let floor = self.floor(trigger);
        let fetched = peer.replaced.run_until_cancelled(self.ask_master(&peer, trigger, floor, reserved)).await;
        fetched.unwrap_or(Err(UpstreamError::Replaced))
    }

    /// The oldest snapshot that will do for all who wait by now.
    fn floor(&self, trigger: Trigger) -> Offset {
        let proxy = &self.proxy;
        let view = proxy.store.view();
        let worthwhile = match trigger {
            Trigger::Operator => view.resume,
            _ => Freshness::new(&view, proxy, &proxy.settings().config).worth_fetching_from(),
        };
        proxy.demand.wanted().map_or(worthwhile, |wanted| wanted.floor.max(worthwhile))
    }

    fn terms<'t>(&self, trigger: Trigger, on_history: &'t (dyn Fn(Position) -> bool + Sync)) -> Terms<'t> {
        Terms { on_history, floor: self.floor(trigger), master: self.proxy.store.master_record().server }
    }

    fn master_is_wanted(&self) -> bool {
        self.proxy.demand.wanted().is_some_and(|wanted| wanted.may_fork_master)
    }

    /// Nobody is asked for a snapshot before there is a file for it.
    async fn take_file(&self, reserved: &mut Option<ReservedFile>) -> Result<ReservedFile, UpstreamError> {
        match reserved.take() {
            Some(reserved) => Ok(reserved),
            None => Ok(self.proxy.store.reserve_file(Purpose::Refresh).await?),
        }
    }

    /// Tries the named donors in turn. Returns true if one has given a snapshot.
    async fn ask_named(
        &mut self,
        trigger: Trigger,
        reserved: &mut Option<ReservedFile>,
    ) -> Result<bool, UpstreamError> {
        let proxy = self.proxy.clone();
        let on_history = |position| is_on_stored_history(&proxy, position);
        let terms = self.terms(trigger, &on_history);
        let mut candidates = self.donors.candidates(&proxy).await.into_iter();
        loop {
            let file = self.take_file(reserved).await?;
            let Some(offer) = self.donors.next_offer(&proxy, &mut candidates, &terms).await else {
                *reserved = Some(file);
                return Ok(false);
            };
            self.cost_a_fork = true;
            let peer = offer.client.peer;
            match async { offer.into_transfer(file, Purpose::Refresh)?.complete(&proxy).await }.await {
                Ok(()) => return Ok(true),
                Err(error) => self.donors.let_down_by(peer, &error),
            }
        }
    }

    /// Tries the attached replicas. Returns true if one has given a snapshot.
    async fn ask_attached(
        &mut self,
        trigger: Trigger,
        reserved: &mut Option<ReservedFile>,
    ) -> Result<bool, UpstreamError> {
        let proxy = self.proxy.clone();
        let on_history = |position| is_on_stored_history(&proxy, position);
        let terms = self.terms(trigger, &on_history);
        let mut search = Search::new(proxy.clone(), terms.floor);
        for _ in 0..MAX_ATTACHED_ATTEMPTS {
            let Some((donor, vetted)) = search.next(&mut self.donors).await else { break };
            let file = self.take_file(reserved).await?;
            info!(replica = %donor.donor_address(), reason = trigger.reason(), "asking an attached replica for a snapshot");
            let donated = async {
                let offer = self.donors.ask(&proxy, vetted, &terms).await?;
                self.cost_a_fork = true;
                offer.into_transfer(file, Purpose::Refresh)?.complete(&proxy).await
            };
            match donated.await {
                Ok(()) => {
                    donor.note_served();
                    return Ok(true);
                }
                Err(error) => {
                    donor.note_failure();
                    self.donors.pass_over(DonorOrigin::Attached, donor.donor_address(), &error);
                }
            }
        }
        Ok(false)
    }

    async fn ask_master(
        &mut self,
        peer: &Peer,
        trigger: Trigger,
        floor: Offset,
        reserved: ReservedFile,
    ) -> Result<(), UpstreamError> {
        let proxy = self.proxy.clone();
        let mut client = peer.connect(&proxy).await?;
        client.introduce(&proxy, ConnectionKind::Snapshot(floor)).await?;
        if client.info().await?.is_some_and(|info| info.loading || !proxy.store.view().holds(info.position)) {
            return Err(NoFetch::MasterLeftHistory.into());
        }
        info!(reason = trigger.reason(), "asking the master for a snapshot");
        self.cost_a_fork = true;
        let outside_changes = proxy.store.view().outside_changes.noticed;
        let arrival = async {
            Ok::<_, UpstreamError>(reserved.expect(client.request_snapshot(&proxy).await?, Purpose::Refresh)?)
        };
        let mut arrival = arrival.await.inspect_err(|_| proxy.counters.fetch(Source::Master, false).inc())?;
        arrival.set_outside_changes(outside_changes);
        Transfer { client, arrival, donation: None }.complete(&proxy).await
    }

    /// Schedules the next fetch ahead of need, and says for how long replicas' wants should be left unanswered.
    fn pause_after(&mut self, trigger: Trigger, ok: bool) -> Option<Duration> {
        let pause = match (ok, self.cost_a_fork) {
            (true, _) => {
                self.backoff.reset();
                None
            }
            (false, true) => Some(self.backoff.next()),
            (false, false) => Some(CHEAP_RETRY),
        };
        match trigger {
            Trigger::Operator | Trigger::First | Trigger::Replica => return pause,
            Trigger::OldWrites if self.cost_a_fork => {
                self.old_writes_paused_until = pause.map(|pause| Instant::now() + pause)
            }
            Trigger::OldWrites => {}
            Trigger::Ahead | Trigger::KeepFor => {
                let pause = pause.unwrap_or_default();
                self.last_ahead = Some(AheadFetch { ended: Instant::now(), cost_a_fork: self.cost_a_fork, pause });
            }
        }
        // A replica in need does not pay for a failure that nobody was waiting on.
        pause.filter(|_| self.master_is_wanted())
    }

    fn finish(&mut self, result: Result<(), UpstreamError>, pause: Option<(Instant, Epoch)>) {
        self.paused = pause;
        self.stale.take_if(|_| result.is_ok());
        let error = result.err().map(|error| error.to_string());
        let repeated = !self.cost_a_fork && self.proxy.demand.fetcher().last_error == error;
        if let Some(reason) = error.as_ref().filter(|_| !repeated) {
            warn!(reason, "could not fetch a snapshot");
        }
        self.proxy.demand.report(|fetcher| {
            fetcher.running = None;
            fetcher.backing_off = pause.is_some();
            fetcher.last_error = error;
            fetcher.finished += 1;
        });
    }
}

impl Trigger {
    fn reason(self) -> &'static str {
        match self {
            Self::Operator => "an operator asked",
            Self::First => "the first sync",
            Self::Replica => "a replica or the archive needs one",
            Self::OldWrites => "a replica would have to replay old writes",
            Self::Ahead => "the snapshot is stale",
            Self::KeepFor => "snapshot.keep_for needs one",
        }
    }
}
