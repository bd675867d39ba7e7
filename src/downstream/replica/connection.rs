//! A replica's connection after PSYNC, and what it tells us: ACKs and signs of life.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tokio::io::ReadHalf;
use tokio::sync::Notify;
use tracing::{debug, info, warn};

use super::ending::Ending;
use super::registry::{Attached, Progress, ReplicaKind, ReplicaState};
use crate::downstream::shared::Downstream;
use crate::net::{Inbox, Stream};
use crate::protocol::{Ack, Hello, Offset, Psync, resp};
use crate::reasons::Disconnect;
use crate::replicas::{Listing, Login, Seat};
use crate::store::Epoch;

/// Room for a replica's whole handshake. The buffer grows for longer requests.
pub const REQUEST_BUFFER: usize = 1024;

pub struct Connection<'a> {
    pub downstream: &'a Downstream,
    /// Set once its ACKs count. Declared before `replica`, so that they stop counting before it leaves the list.
    seat: OnceLock<Seat>,
    /// Set once it is fed, if it could be a donor, with the offset at which its stream began.
    listing: OnceLock<(Listing, Offset)>,
    login: Login,
    pub replica: Attached,
    pub hello: Hello,
    pub psync: Psync,
    /// Signalled by the first ACK after a snapshot.
    pub loaded: Notify,
}

impl<'a> Connection<'a> {
    pub fn attach(downstream: &'a Downstream, peer: SocketAddr, hello: Hello, psync: Psync, login: Login) -> Self {
        let replica = downstream.registry.attach(peer, &hello, psync);
        Self {
            downstream,
            seat: OnceLock::new(),
            listing: OnceLock::new(),
            login,
            replica,
            hello,
            psync,
            loaded: Notify::new(),
        }
    }

    /// Whether a snapshot may be framed by a mark in place of its length.
    pub fn takes_mark(&self) -> bool {
        self.hello.eof && self.psync != Psync::Legacy
    }

    /// From here on its ACKs count. `had` is the most that it can have acknowledged on an earlier connection.
    pub fn begin_stream(&self, state: ReplicaState, epoch: Epoch, offset: Offset, had: Offset) {
        if self.replica.kind.acknowledges() {
            let identity = format!("{} {}", self.replica.address, self.hello.proxy_link.unwrap_or(1));
            let _ = self.seat.set(self.downstream.proxy.acks.seat(identity, epoch, had));
        }
        self.list_as_donor(state, offset);
        let goal = (state == ReplicaState::Online).then(|| self.downstream.proxy.store.view().resume);
        self.replica.update(|progress| {
            progress.goal = goal;
            progress.state = state;
            progress.heard = Instant::now();
            progress.sent = Some(offset);
            progress.holds = Some(offset);
            progress.epoch = Some(epoch);
        });
        self.replica.reported.notify_one();
    }

    fn list_as_donor(&self, state: ReplicaState, began: Offset) {
        let port = self.hello.port.filter(|&port| port != 0 && self.replica.kind == ReplicaKind::Replica);
        let Some(port) = port else { return };
        let mut address = self.replica.peer;
        address.set_ip(address.ip().to_canonical());
        address.set_port(port);
        let listing = self.downstream.proxy.attached.add(self.replica.number, address, self.login.clone());
        // A snapshot makes a clean start, but the record stands until an ACK shows that it has been loaded.
        if state == ReplicaState::Online {
            let ran_late = self.replica.ran_late();
            self.replica.note_ran_late(ran_late);
            if ran_late {
                listing.donor.note_ran_late();
            }
        }
        let _ = self.listing.set((listing, began));
        self.check_lateness(began);
    }

    /// `holds` is how far it was known to be until this moment.
    fn check_lateness(&self, holds: Offset) {
        let Some((listing, began)) = self.listing.get() else { return };
        if self.downstream.lateness.is_late(*began, holds) && listing.donor.note_ran_late() {
            self.replica.note_ran_late(true);
            info!(replica = %self.replica.address, "replica runs a timed command late, and will not be a donor");
        }
    }

    pub async fn listen(&self, mut incoming: ReadHalf<Stream>, mut inbox: Inbox) -> Result<Infallible, Ending> {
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
            self.replica.reported.notify_one();
            let growth = inbox.data().len().max(REQUEST_BUFFER);
            inbox.fill(&mut incoming, growth).await?;
            self.replica.update(|progress| progress.heard = Instant::now());
        }
    }

    fn acknowledged(&self, ack: Ack) {
        let Some(seat) = self.seat.get() else { return };
        let Progress { sent: Some(sent), holds: Some(held_before), .. } = self.replica.progress() else { return };
        let applied = ack.applied.min(sent);
        let fsynced = ack.fsynced.map(|fsynced| fsynced.min(applied));
        seat.report(Ack { applied, fsynced, ..ack });
        let state_before = self.replica.update(|progress| {
            progress.fsynced = progress.fsynced.max(fsynced);
            progress.acked = progress.acked.max(Some(applied));
            progress.holds = progress.holds.max(Some(ack.held.unwrap_or(applied).min(sent)));
            std::mem::replace(&mut progress.state, ReplicaState::Online)
        });
        self.check_lateness(held_before);
        if let Some((listing, _)) = self.listing.get() {
            listing.donor.note_ack(applied);
        }
        if state_before == ReplicaState::Loading {
            let goal = self.downstream.proxy.store.view().resume;
            self.replica.update(|progress| progress.goal = Some(goal));
            self.replica.note_ran_late(self.listing.get().is_some_and(|(listing, _)| listing.donor.state().ran_late));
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
        if reason == Disconnect::HistoryChanged && self.listing.get().is_some() {
            self.downstream.proxy.attached.expect_returns();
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
