//! Replaces the snapshot while the stream goes on: one fetch at a time, for everyone who waits, donors first.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{debug, info, warn};

use super::donors::{Donors, Terms};
use super::transfer::Transfer;
use crate::bridge::{Bridge, Phase, Source};
use crate::config::{self, Refresh};
use crate::protocol::Offset;
use crate::store::{Coverage, Epoch, Purpose, ReservedFile, View};
use crate::sync::Published;
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::UpstreamError;

/// How soon a snapshot that has gone stale is noticed.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// After a failure that cost no server a fork.
const CHEAP_RETRY: Duration = Duration::from_secs(1);
/// Between looks for a fit donor, when nobody is waiting.
const DONOR_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trigger {
    Operator,
    /// With the oldest snapshot that will do.
    Replica(Offset),
    Ahead,
}

struct Fetcher {
    bridge: Arc<Bridge>,
    peer: Arc<Published<Option<Peer>>>,
    donors: Donors,
    backoff: Backoff,
    /// Set after a failure. Another master owes nothing for it, so it holds for that epoch only.
    paused: Option<(Instant, Epoch)>,
    last_ahead: Option<AheadFetch>,
    /// Whether the current fetch has asked anyone for a snapshot.
    cost_a_fork: bool,
}

struct AheadFetch {
    ended: Instant,
    cost_a_fork: bool,
    /// The back-off that it earned by failing.
    pause: Duration,
}

impl AheadFetch {
    fn allows_another(&self, min_interval: Duration) -> bool {
        let interval = if self.cost_a_fork { min_interval } else { min_interval.min(DONOR_RETRY) };
        self.ended.elapsed() >= interval.max(self.pause)
    }
}

pub async fn run(bridge: Arc<Bridge>, peer: Arc<Published<Option<Peer>>>, mut handed_over: mpsc::Receiver<Transfer>) {
    let mut fetcher = Fetcher {
        bridge: bridge.clone(),
        peer,
        donors: Donors::default(),
        backoff: Backoff::for_forks(),
        paused: None,
        last_ahead: None,
        cost_a_fork: false,
    };
    let mut wants = bridge.demand.wants();
    loop {
        let transfer = tokio::select! {
            biased;
            Some(transfer) = handed_over.recv() => Some(transfer),
            _ = wants.changed() => None,
            () = tokio::time::sleep(CHECK_INTERVAL) => None,
        };
        if let Some(transfer) = transfer {
            bridge.demand.report(|fetcher| fetcher.running = true);
            let peer = transfer.client.peer;
            let result = transfer.complete(&bridge).await.inspect_err(|error| fetcher.donors.let_down_by(peer, error));
            fetcher.finish(result, None);
        } else if let Some(trigger) = fetcher.trigger().filter(|_| handed_over.is_empty()) {
            bridge.demand.report(|fetcher| fetcher.running = true);
            fetcher.cost_a_fork = false;
            let epoch = bridge.store.view().epoch;
            let result = tokio::select! {
                result = fetcher.fetch(trigger) => result,
                _ = bridge.link.wait_until(|link| link.phase == Phase::Syncing) => Err(UpstreamError::Unfit("a new history is on its way")),
            };
            fetcher.cost_a_fork |= fetcher.donors.take_forked();
            // The next master owes nothing for it.
            let replaced = matches!(result, Err(UpstreamError::Replaced));
            let pause = if replaced { None } else { fetcher.pause_after(trigger, result.is_ok()) };
            fetcher.finish(result, pause.map(|pause| (Instant::now() + pause, epoch)));
        }
    }
}

/// The oldest snapshot that is worth fetching: one that will stay fresh for a while.
fn floor(trigger: Trigger, view: &View, settings: &config::Snapshot) -> Offset {
    let too_old = view
        .usable_snapshot()
        .zip(view.max_age(settings))
        .is_some_and(|(snapshot, max_age)| snapshot.taken.age() > max_age);
    let recent = view.resume.back(settings.max_tail / 2).max(view.start);
    match trigger {
        _ if too_old => view.resume,
        Trigger::Operator => view.resume,
        Trigger::Replica(floor) => recent.max(floor),
        Trigger::Ahead => recent,
    }
}

impl Fetcher {
    fn trigger(&mut self) -> Option<Trigger> {
        let bridge = &self.bridge;
        let phase = bridge.link.state().phase.clone();
        let view = bridge.store.view();
        let settings = bridge.settings();
        if let Some((_, epoch)) = self.paused.take_if(|(until, epoch)| *until <= Instant::now() || *epoch != view.epoch)
        {
            if epoch != view.epoch {
                self.backoff.reset();
            }
            bridge.demand.report(|fetcher| fetcher.backing_off = false);
        }
        if phase == Phase::Syncing {
            return None;
        }
        if bridge.demand.take_order() {
            return Some(Trigger::Operator);
        }
        if self.paused.is_some() {
            return None;
        }
        let snapshot = &settings.config.snapshot;
        let stale = view.fresh_snapshot(snapshot).is_none() && !matches!(view.snapshot, Some((_, Coverage::Ahead)));
        let ahead = snapshot.refresh == Refresh::Ahead
            && stale
            && phase.is_up()
            && self.last_ahead.as_ref().is_none_or(|last| last.allows_another(snapshot.min_interval));
        bridge.demand.wanted().map(Trigger::Replica).or(ahead.then_some(Trigger::Ahead))
    }

    async fn fetch(&mut self, trigger: Trigger) -> Result<(), UpstreamError> {
        let bridge = self.bridge.clone();
        let settings = bridge.settings();
        bridge.store.id().ok_or(UpstreamError::Unfit("the proxy has not synced with a master yet"))?;
        let floor = floor(trigger, &bridge.store.view(), &settings.config.snapshot);
        debug!(?trigger, %floor, "looking for a snapshot");

        let on_history = |position| {
            bridge
                .store
                .view()
                .history
                .is_some_and(|history| history.holds(position) && !history.is_ambiguous(position))
        };
        let terms = Terms { on_history: &on_history, floor, master: bridge.store.master_record().server };
        let mut candidates = self.donors.candidates(&bridge).await.into_iter();
        let mut reserved = bridge.store.reserve_file(Purpose::Refresh).await?;
        while let Some(offer) = self.donors.next_offer(&bridge, &mut candidates, &terms).await {
            self.cost_a_fork = true;
            let peer = offer.client.peer;
            match async { offer.into_transfer(reserved, Purpose::Refresh)?.complete(&bridge).await }.await {
                Ok(()) => return Ok(()),
                Err(error) => self.donors.let_down_by(peer, &error),
            }
            reserved = bridge.store.reserve_file(Purpose::Refresh).await?;
        }

        let master_may_fork = match trigger {
            Trigger::Operator => true,
            Trigger::Ahead if settings.config.snapshot.donors.is_empty() => true,
            // Those who were reading the snapshot that a donor broke off are about to come back.
            Trigger::Replica(_) if self.cost_a_fork => true,
            // Those who asked may have left, and others may have come.
            Trigger::Ahead | Trigger::Replica(_) => bridge.demand.wanted().is_some(),
        };
        if !master_may_fork {
            return Err(UpstreamError::Unfit("no donor is fit, and no replica is waiting"));
        }
        let Some(peer) = self.peer.get().filter(|_| bridge.link.state().phase.is_up()) else {
            return Err(UpstreamError::Unfit("no donor is fit, and the link to the master is not up"));
        };
        let fetched = peer.replaced.run_until_cancelled(self.ask_master(&peer, trigger, floor, reserved)).await;
        fetched.unwrap_or(Err(UpstreamError::Replaced))
    }

    async fn ask_master(
        &mut self,
        peer: &Peer,
        trigger: Trigger,
        floor: Offset,
        reserved: ReservedFile,
    ) -> Result<(), UpstreamError> {
        let bridge = self.bridge.clone();
        let mut client = peer.connect(&bridge).await?;
        client.introduce(&bridge, ConnectionKind::Snapshot(floor)).await?;
        if client.info().await?.is_some_and(|info| info.loading || !bridge.store.view().holds(info.position)) {
            return Err(UpstreamError::Unfit("the master has left the proxy's history"));
        }
        info!(reason = trigger.reason(), "asking the master for a snapshot");
        self.cost_a_fork = true;
        let arrival = async {
            Ok::<_, UpstreamError>(reserved.expect(client.request_snapshot(&bridge).await?, Purpose::Refresh)?)
        };
        let arrival = arrival.await.inspect_err(|_| bridge.counters.fetch(Source::Master, false).inc())?;
        Transfer { client, arrival, donation: None }.complete(&bridge).await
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
        if trigger != Trigger::Ahead {
            return pause;
        }
        self.last_ahead =
            Some(AheadFetch { ended: Instant::now(), cost_a_fork: self.cost_a_fork, pause: pause.unwrap_or_default() });
        // A replica in need does not pay for a failure that nobody was waiting on.
        pause.filter(|_| self.bridge.demand.wanted().is_some())
    }

    fn finish(&mut self, result: Result<(), UpstreamError>, pause: Option<(Instant, Epoch)>) {
        self.paused = pause;
        let error = result.err().map(|error| error.to_string());
        let repeated = !self.cost_a_fork && self.bridge.demand.fetcher().last_error == error;
        if let Some(reason) = error.as_ref().filter(|_| !repeated) {
            warn!(reason, "could not fetch a snapshot");
        }
        self.bridge.demand.report(|fetcher| {
            fetcher.running = false;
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
            Self::Replica(_) => "a replica needs one",
            Self::Ahead => "the snapshot is stale",
        }
    }
}
