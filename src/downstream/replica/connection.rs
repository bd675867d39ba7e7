//! A replica's connection after PSYNC, and what it tells us: ACKs and signs of life.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::ReadHalf;
use tokio::sync::Notify;
use tracing::{debug, info, warn};

use super::ending::Ending;
use super::lateness::LATE;
use crate::downstream::shared::Downstream;
use crate::net::{Inbox, Stream};
use crate::protocol::{Ack, Hello, Offset, Position, Psync, resp};
use crate::reasons::Disconnect;
use crate::replicas::{Attached, Progress, ProvedLogin, Replica, ReplicaState, Way};
use crate::store::Epoch;

/// Room for a few ACKs. The buffer grows for longer requests.
const ACK_BUFFER: usize = 192;
const FRESH_READING: Duration = Duration::from_millis(500);

pub struct Connection<'a> {
    pub downstream: &'a Downstream,
    pub replica: Attached,
    pub hello: Hello,
    pub psync: Psync,
    /// Signalled by the first ACK after a snapshot.
    pub loaded: Notify,
}

impl<'a> Connection<'a> {
    pub fn attach(
        downstream: &'a Downstream,
        peer: SocketAddr,
        hello: Hello,
        psync: Psync,
        login: ProvedLogin,
    ) -> Self {
        let replica = downstream.proxy.replicas.attach(Replica::new(peer, &hello, psync, Way::Fed, login));
        Self { downstream, replica, hello, psync, loaded: Notify::new() }
    }

    /// Whether a snapshot may be framed by a mark in place of its length.
    pub fn takes_mark(&self) -> bool {
        self.hello.eof && self.psync != Psync::Legacy
    }

    /// From here on its ACKs count. `had` is the most that it can have acknowledged on an earlier connection.
    /// Where Redis lists the replicas, it does so before this one can call its link up.
    pub async fn begin_stream(&self, state: ReplicaState, epoch: Epoch, from: Position, had: Offset) {
        let (replica, proxy) = (&self.replica, &self.downstream.proxy);
        if replica.kind.acknowledges() {
            replica.take_seat(epoch, had);
        }
        let is_online = state == ReplicaState::Online;
        // A snapshot makes a clean start, but the record stands until an ACK shows that it has been loaded.
        if is_online && replica.could_donate() {
            replica.note_ran_late(replica.ran_late_before(LATE));
        }
        // The first sync changes Redis's id, and the link is chosen by the last reading.
        if proxy.mode.lists_replicas() && proxy.watch.latest().is_none_or(|redis| redis.info.position.id != from.id) {
            let _ = tokio::time::timeout(FRESH_READING, proxy.watch.ask()).await;
        }
        let now = Instant::now();
        replica.update(|progress| {
            progress.id = Some(from.id);
            progress.began = Some(now);
            progress.heard = now;
            progress.acked_at = is_online.then_some(now);
            progress.fitness.since = replica.could_donate().then_some((now, from.offset));
        });
        self.check_lateness(from.offset);
        if proxy.mode.lists_replicas() {
            replica.until_listed().await;
        }
        let goal = is_online.then(|| proxy.store.view().resume);
        replica.update(|progress| {
            progress.goal = goal;
            progress.state = state;
            progress.heard = Instant::now();
            progress.sent = Some(from.offset);
            progress.holds = Some(from.offset);
        });
    }

    /// `holds` is how far it was known to be until this moment.
    fn check_lateness(&self, holds: Offset) {
        let fitness = self.replica.fitness();
        if fitness.since.is_some_and(|(_, began)| !fitness.ran_late && self.downstream.lateness.is_late(began, holds)) {
            self.replica.note_ran_late(true);
            info!(replica = %self.replica.address, "replica runs a timed command late, and will not be a donor");
        }
    }

    pub async fn listen(&self, mut incoming: ReadHalf<Stream>, mut inbox: Inbox) -> Result<Infallible, Ending> {
        inbox.shrink();
        loop {
            while let Some((request, len)) =
                resp::parse_request(inbox.data()).map_err(|error| Ending::new(Disconnect::Protocol, error))?
            {
                inbox.skip(len);
                // Anything else is only a sign of life: a reply would end up in the stream.
                if let Some(ack) = Ack::parse(&request) {
                    self.acknowledged(ack);
                }
            }
            let growth = inbox.data().len().max(ACK_BUFFER);
            inbox.fill(&mut incoming, growth).await?;
            self.replica.update(|progress| progress.heard = Instant::now());
        }
    }

    fn acknowledged(&self, ack: Ack) {
        if !self.replica.kind.acknowledges() {
            return;
        }
        let Progress { sent: Some(sent), holds: Some(held_before), .. } = self.replica.progress() else { return };
        let applied = ack.applied.min(sent);
        let fsynced = ack.fsynced.map(|fsynced| fsynced.min(applied));
        let state_before = self.replica.update(|progress| {
            progress.fsynced = progress.fsynced.max(fsynced);
            progress.acked = progress.acked.max(Some(applied));
            progress.acked_at = Some(Instant::now());
            progress.holds = progress.holds.max(Some(ack.held.unwrap_or(applied).min(sent)));
            std::mem::replace(&mut progress.state, ReplicaState::Online)
        });
        self.replica.report_ack(Ack { applied, fsynced, ..ack });
        self.check_lateness(held_before);
        if state_before == ReplicaState::Loading {
            let goal = self.downstream.proxy.store.view().resume;
            self.replica.update(|progress| progress.goal = Some(goal));
            self.replica.note_ran_late(self.replica.fitness().ran_late);
            let seconds = self.replica.connected.elapsed().as_secs_f64();
            self.downstream.proxy.counters.full_sync_duration.observe(seconds);
            self.replica.note_load(true);
            info!(replica = %self.replica.address, seconds = format_args!("{seconds:.3}"), "replica is online");
            self.loaded.notify_one();
        }
    }

    /// Its ticks also make a sender that is blocked look again at whether its bytes still exist.
    pub async fn watchdog(&self) -> Result<Infallible, Ending> {
        let proxy = &self.downstream.proxy;
        let mut last_sent = None;
        let mut moved = Instant::now();
        loop {
            // On the same tick for all replicas, so that an idle proxy wakes once for them.
            tokio::time::sleep_until(
                (proxy.started + Duration::from_secs(proxy.started.elapsed().as_secs() + 1)).into(),
            )
            .await;
            let settings = &proxy.settings().config.downstream;
            let Progress { state, heard, sent, .. } = self.replica.progress();
            if state != ReplicaState::Waiting && !settings.serve_stale && !proxy.link.state().phase.is_up() {
                return Err(Ending::new(
                    Disconnect::MasterDown,
                    "the master is down and downstream.serve_stale is false",
                ));
            }
            // One that never acknowledges is alive for as long as it takes what there is.
            if !self.replica.kind.acknowledges() && (sent != last_sent || sent >= Some(proxy.store.view().head)) {
                last_sent = sent;
                moved = Instant::now();
            }
            if matches!(state, ReplicaState::Loading | ReplicaState::Online)
                && heard.max(moved).elapsed() > settings.timeout
            {
                return Err(Ending::timeout());
            }
        }
    }

    pub fn report(&self, Ending { reason, detail, .. }: Ending) {
        let replica = &self.replica.address;
        let Progress { state, holds, sent, .. } = self.replica.progress();
        if let Some((holds, sent)) = holds.zip(sent).filter(|(holds, sent)| holds < sent) {
            self.check_lateness(holds);
            let proxy = &self.downstream.proxy;
            if proxy.store.view().marks.not_plain_within(holds..sent, &proxy.settings().config.snapshot.plain_commands)
            {
                self.replica.note_left_with_timed();
            }
        }
        // One that cannot load a snapshot may hang up as soon as it sees the header.
        if matches!(state, ReplicaState::Snapshot | ReplicaState::Loading) && reason == Disconnect::Closed {
            self.replica.note_load(false);
        }
        if reason == Disconnect::HistoryChanged && self.replica.donor_since().is_some() {
            self.downstream.proxy.replicas.expect_returns();
        }
        self.downstream.proxy.counters.disconnect(reason).inc();
        let state = state.label();
        let label = reason.label();
        match reason {
            Disconnect::Done => debug!(%replica, "snapshot delivered"),
            Disconnect::Closed | Disconnect::Shutdown | Disconnect::HistoryChanged => {
                info!(%replica, state, reason = label, detail, "replica disconnected")
            }
            _ => warn!(%replica, state, reason = label, detail, "replica dropped"),
        }
    }
}
