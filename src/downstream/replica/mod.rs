//! A replica's connection after PSYNC. Three things run side by side until one of them ends it: the sender,
//! the listener for ACKs, and a watchdog.

pub(super) mod registry;

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::ReadHalf;
use tokio::sync::Notify;
use tracing::{debug, info, warn};

use crate::bridge::{Disconnect, Refusal};
use crate::downstream::Downstream;
use crate::downstream::feed;
use crate::downstream::feed::outlet::Outlet;
use crate::downstream::replica::registry::{Attached, State};
use crate::downstream::session::REQUEST_BUFFER;
use crate::downstream::sync::full_sync;
use crate::downstream::sync::negotiate::{Answer, Grant, negotiate};
use crate::net::{Inbox, Stream};
use crate::protocol::{Ack, Hello, Offset, Position, Psync, PsyncReply, Reply, resp};
use crate::store::{Coverage, Cursor, Epoch, View};

pub struct Connection<'a> {
    pub downstream: &'a Downstream,
    pub replica: Attached,
    pub hello: Hello,
    pub psync: Psync,
}

/// Why a connection ended, with what an operator should know.
pub struct Ending {
    reason: Disconnect,
    detail: String,
}

impl Ending {
    pub fn new(reason: Disconnect, detail: impl Display) -> Self {
        Self { reason, detail: detail.to_string() }
    }

    pub fn shutdown() -> Self {
        Self::new(Disconnect::Shutdown, "the proxy is stopping")
    }

    pub fn timeout() -> Self {
        Self::new(Disconnect::Timeout, "it gave no sign of life within downstream.timeout")
    }

    pub fn history_changed() -> Self {
        Self::new(Disconnect::HistoryChanged, "the stream goes on under another id or from an earlier offset")
    }

    pub fn behind_backlog() -> Self {
        Self::new(Disconnect::BehindBacklog, "it fell off the backlog; raise storage.backlog_size")
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::new(Disconnect::Closed, "it hung up")
        } else {
            Self::new(Disconnect::Closed, error)
        }
    }
}

pub async fn serve(
    downstream: &Downstream,
    mut stream: Stream,
    inbox: Inbox,
    peer: SocketAddr,
    hello: Hello,
    psync: Psync,
) {
    let Ok(sink) = stream.sink() else { return };
    let (incoming, outgoing) = tokio::io::split(stream);
    let mut outlet = Outlet::new(outgoing, sink, downstream.bridge.clone());
    let connection = Connection { downstream, replica: downstream.registry.attach(peer, &hello, psync), hello, psync };
    let loaded = Notify::new();
    // Why we ended our side, while we wait for the replica to end its own.
    let mut farewell = None;
    let ending = tokio::select! {
        biased;
        result = connection.send(&mut outlet, &loaded, &mut farewell) => match result {
            Ok(()) => return,
            Err(ending) => ending,
        },
        Err(ending) = connection.listen(incoming, inbox, &loaded) => ending,
        Err(ending) = connection.watch() => ending,
    };
    connection.report(farewell.unwrap_or(ending));
}

impl Connection<'_> {
    /// `Ok` if the replica was refused.
    async fn send(&self, outlet: &mut Outlet, loaded: &Notify, farewell: &mut Option<Ending>) -> Result<(), Ending> {
        let bridge = &self.downstream.bridge;
        let cursor = match Box::pin(negotiate(self, outlet)).await? {
            Answer::Refuse(refusal) => return self.refuse(outlet, refusal).await,
            Answer::Continue(Position { id, offset }, epoch) => {
                bridge.counters.partial_sync().inc();
                info!(replica = %self.replica.address, %offset, "partial resync");
                self.replica.note_load(true);
                self.begin_stream(State::Online, epoch, offset, offset);
                outlet.send(&PsyncReply::Continue(self.hello.psync2.then_some(id)).encode()).await?;
                Ok(Cursor::new(bridge.store.clone(), epoch, offset))
            }
            Answer::Full(grant) => Box::pin(self.full_sync(outlet, grant, loaded)).await?,
        };
        *farewell = Some(match cursor {
            Ok(cursor) => feed::run(self, outlet, cursor).await.map(|()| Ending::shutdown())?,
            Err(farewell) => farewell,
        });
        outlet.close().await?;
        tokio::time::sleep(bridge.settings().config.downstream.timeout).await;
        Err(Ending::timeout())
    }

    async fn refuse(&self, outlet: &mut Outlet, refusal: Refusal) -> Result<(), Ending> {
        // Any other error would make a replica drop its position and fall back to SYNC.
        let text = match refusal {
            Refusal::Ahead => "NOMASTERLINK The proxy has not caught up with this replica yet",
            Refusal::MasterDown => "NOMASTERLINK Can't SYNC while not connected with my master",
            Refusal::HeldBack => {
                "NOMASTERLINK Held back: this replica is further than the master; see psync-proxy accept"
            }
            Refusal::NoSnapshot => "NOMASTERLINK The proxy cannot get a snapshot at the moment",
            Refusal::RdbFormat => {
                "NOMASTERLINK The snapshot is in Valkey 9's format, which this replica cannot load; lower upstream.announce_version on the proxy"
            }
            Refusal::Failover => {
                "ERR PSYNC FAILOVER can't be sent to psync-proxy, which cannot become a master; use FAILOVER TO"
            }
        };
        self.downstream.bridge.counters.refusal(refusal).inc();
        // A refused replica comes back every second.
        if self.replica.note_refusal(refusal) {
            warn!(replica = %self.replica.address, reason = refusal.label(), answer = text, "refused to sync");
        }
        let mut wire = Vec::new();
        Reply::error(text).encode(&mut wire);
        outlet.send(&wire).await
    }

    /// Sends the snapshot. Gives the cursor to go on with, or the reason why nothing follows.
    async fn full_sync(
        &self,
        outlet: &mut Outlet,
        grant: Grant<'_>,
        loaded: &Notify,
    ) -> Result<Result<Cursor, Ending>, Ending> {
        let bridge = &self.downstream.bridge;
        let offset = grant.snapshot.position.offset;
        bridge.counters.full_sync(grant.reason).inc();
        self.replica.note_full_sync(grant.reason);
        info!(replica = %self.replica.address, reason = grant.reason.label(), %offset, "full sync");
        let closing = full_sync::send(self, outlet, &grant).await?;

        // The view is taken first, so that a change after it shows as a change of epoch.
        let View { history, epoch, head, .. } = bridge.store.view();
        let joins = history.is_some_and(|history| history.id() == grant.id)
            && bridge.store.coverage(&grant.snapshot) == Coverage::Usable;
        drop(grant);
        if joins {
            self.begin_stream(State::Loading, epoch, offset, head);
        }
        outlet.send(&closing.bytes).await?;
        if !self.replica.kind.acknowledges() {
            self.replica.progress().state = State::Online;
            bridge.counters.full_sync_duration.observe(self.replica.connected.elapsed().as_secs_f64());
        }
        if self.hello.rdb_only {
            return Ok(Err(Ending::new(Disconnect::Done, "it has its snapshot")));
        }
        if !joins {
            // It keeps the snapshot, and learns the new id when it comes back to resume.
            return Ok(Err(Ending::history_changed()));
        }
        // A replica finds the mark only at the very end of a read, so nothing may follow it until it has.
        if closing.marked {
            loaded.notified().await;
        }
        Ok(Ok(Cursor::new(bridge.store.clone(), epoch, offset)))
    }

    /// From here on its ACKs count. `had` is the most that it can have acknowledged on an earlier connection.
    fn begin_stream(&self, state: State, epoch: Epoch, offset: Offset, had: Offset) {
        let identity = format!("{} {}", self.replica.address, self.hello.proxy_link.unwrap_or(1));
        let seat = self.replica.kind.acknowledges().then(|| self.downstream.bridge.acks.seat(identity, epoch, had));
        let mut progress = self.replica.progress();
        (progress.state, progress.heard, progress.seat) = (state, Instant::now(), seat);
        (progress.sent, progress.holds) = (Some(offset), Some(offset));
    }

    async fn listen(
        &self,
        mut incoming: ReadHalf<Stream>,
        mut inbox: Inbox,
        loaded: &Notify,
    ) -> Result<Infallible, Ending> {
        loop {
            while let Some((request, len)) =
                resp::parse_request(inbox.data()).map_err(|error| Ending::new(Disconnect::Protocol, error))?
            {
                inbox.skip(len);
                // Anything else is only a sign of life: a reply would end up in the stream.
                if Ack::parse(&request).is_some_and(|ack| self.acknowledged(ack)) {
                    loaded.notify_one();
                }
            }
            let growth = inbox.data().len().max(REQUEST_BUFFER);
            inbox.fill(&mut incoming, growth).await?;
            self.replica.progress().heard = Instant::now();
        }
    }

    /// True if this ACK shows that the snapshot is loaded.
    fn acknowledged(&self, ack: Ack) -> bool {
        let mut progress = self.replica.progress();
        let (Some(seat), Some(sent)) = (&progress.seat, progress.sent) else { return false };
        let applied = ack.applied.min(sent);
        seat.report(Ack { applied, fsynced: ack.fsynced.map(|fsynced| fsynced.min(applied)), ..ack });
        progress.acked = progress.acked.max(Some(applied));
        progress.holds = progress.holds.max(Some(ack.held.unwrap_or(applied).min(sent)));
        let first = std::mem::replace(&mut progress.state, State::Online) == State::Loading;
        drop(progress);
        if first {
            let seconds = self.replica.connected.elapsed().as_secs_f64();
            self.downstream.bridge.counters.full_sync_duration.observe(seconds);
            self.replica.note_load(true);
            info!(replica = %self.replica.address, seconds = format_args!("{seconds:.3}"), "replica is online");
        }
        first
    }

    /// Its ticks also make a sender that is blocked look again at whether its bytes still exist.
    async fn watch(&self) -> Result<Infallible, Ending> {
        let bridge = &self.downstream.bridge;
        let (mut last_sent, mut moved) = (None, Instant::now());
        loop {
            // On the same tick for all replicas, so that an idle proxy wakes once for them.
            tokio::time::sleep_until(
                (bridge.started + Duration::from_secs(bridge.started.elapsed().as_secs() + 1)).into(),
            )
            .await;
            let settings = &bridge.settings().config.downstream;
            let (state, heard, sent) = {
                let progress = self.replica.progress();
                (progress.state, progress.heard, progress.sent)
            };
            if state != State::Waiting && !settings.serve_stale && !bridge.link.state().phase.is_up() {
                return Err(Ending::new(
                    Disconnect::MasterDown,
                    "the master is down and downstream.serve_stale is false",
                ));
            }
            // One that never acknowledges is alive for as long as it takes what there is.
            if !self.replica.kind.acknowledges() && (sent != last_sent || sent >= Some(bridge.store.view().head)) {
                (last_sent, moved) = (sent, Instant::now());
            }
            if matches!(state, State::Loading | State::Online) && heard.max(moved).elapsed() > settings.timeout {
                return Err(Ending::timeout());
            }
        }
    }

    fn report(&self, Ending { reason, detail }: Ending) {
        let (replica, state) = (&self.replica.address, self.replica.progress().state);
        // One that cannot load a snapshot may hang up as soon as it sees the header.
        if matches!(state, State::Snapshot | State::Loading) && reason == Disconnect::Closed {
            self.replica.note_load(false);
        }
        self.downstream.bridge.counters.disconnect(reason).inc();
        let (state, label) = (state.label(), reason.label());
        match reason {
            Disconnect::Done => debug!(%replica, "snapshot delivered"),
            Disconnect::Closed | Disconnect::Shutdown | Disconnect::HistoryChanged => {
                info!(%replica, state, reason = label, detail, "replica disconnected")
            }
            _ => warn!(%replica, state, reason = label, detail, "replica dropped"),
        }
    }
}
