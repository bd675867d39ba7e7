//! The main link: connect, decide, sync, relay, and start over when it ends.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{error, info, warn};

use super::full_sync::FullSync;
use super::masterless::ChainCheck;
use super::negotiation::Negotiation;
use super::overflow::Dropped;
use super::scope::Scope;
use super::{guard, supervise};
use crate::clock::Moment;
use crate::config::Address;
use crate::protocol::{Info, ReplId};
use crate::proxy::Proxy;
use crate::snapshots::fetch::transfer::Transfer;
use crate::sync::Published;
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::client::{Client, ClientError, resolve, try_records};
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::UpstreamError;
use crate::upstream::links::Links;
use crate::upstream::stream::intake::Start;
use crate::upstream::watch;
use crate::upstream::{LinkState, Phase};

/// A link that lasted this long ended for a new reason, so the next try begins at once.
const SETTLED: Duration = Duration::from_secs(1);
/// The least time between two tries that replicas bring forward, however many of them ask.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(20);

struct Follower {
    proxy: Arc<Proxy>,
    current_peer: Arc<Published<Option<Peer>>>,
    scope: Option<Scope>,
    /// The last link, if the master closed it.
    dropped: Option<Dropped>,
    chain: ChainCheck,
    negotiation: Negotiation,
    told_of_missing_info: bool,
}

pub async fn run(proxy: Arc<Proxy>, current_peer: Arc<Published<Option<Peer>>>, hand_over: mpsc::Sender<Transfer>) {
    let mut follower = Follower {
        proxy: proxy.clone(),
        current_peer,
        scope: None,
        dropped: None,
        chain: ChainCheck::default(),
        negotiation: Negotiation::new(proxy.clone(), FullSync::new(proxy.clone(), hand_over)),
        told_of_missing_info: false,
    };
    // The pauses are short, because the master's backlog is filling meanwhile and a connection costs it nothing.
    let mut retry = Backoff::new(Duration::from_millis(20), Duration::from_millis(500));
    let mut came_up = false;
    let mut links = Links::new(&proxy);
    let mut next_on_request = tokio::time::Instant::now();
    loop {
        let mut requests = proxy.link_requests.changes();
        let Some(address) = proxy.link.wait_until(|link| link.target.is_some()).await.address().cloned() else {
            continue;
        };
        let Err(error) = tokio::select! {
            ended = follower.follow(&address, &mut links) => ended,
            _ = proxy.link.wait_until(|link| link.address() != Some(&address)) => Err(UpstreamError::Replaced),
        };
        let moved = matches!(error, UpstreamError::Replaced);
        let link = proxy.link.state();
        let uptime = link.phase.is_up().then(|| link.phase_since().elapsed());
        follower.scope.take_if(|_| moved);
        follower.note_drop(&link, &error);
        proxy.store.end_link();
        follower.negotiation.full_sync.link_ended(uptime);
        report(&proxy, &address, error);
        let was_up_before = std::mem::replace(&mut came_up, uptime.is_some());
        if moved || uptime.is_some_and(|uptime| uptime > SETTLED || !was_up_before) {
            retry.reset();
        } else {
            let is_asked_for = async {
                requests.changed().await;
                // Skip the timer if it is already due, since even then it costs a millisecond, and a replica is
                // waiting.
                if tokio::time::Instant::now() < next_on_request {
                    tokio::time::sleep_until(next_on_request).await;
                }
                next_on_request = tokio::time::Instant::now() + MIN_RETRY_PAUSE;
            };
            let _ = links.tend_during(tokio::time::timeout(retry.next(), is_asked_for)).await;
        }
    }
}

/// Publishes why the link is down, and logs one line for each change of state, however many attempts it lasts.
fn report(proxy: &Proxy, master: &Address, error: UpstreamError) {
    let reason = error.to_string();
    let enter = |phase: fn(String) -> Phase| proxy.link.enter(phase(reason.clone()));
    match error {
        UpstreamError::Held(_) => {
            if enter(Phase::Holding) {
                error!(
                    %master, reason,
                    "the guard is holding: not syncing from this master, and serving the last good data; \
                     run `psync-proxy restore` to give it its data back, or `psync-proxy accept` to follow it as it is"
                );
            }
        }
        UpstreamError::Stranger(_) => {
            if enter(Phase::Holding) {
                error!(
                    %master, reason,
                    "the guard is holding: not syncing from this server, and serving the last good data; \
                     check what the address leads to, or run `psync-proxy accept` to follow it"
                );
            }
        }
        UpstreamError::Masterless(_) => {
            if enter(Phase::Masterless) {
                warn!(%master, reason, "no link to the master; retrying");
            }
        }
        UpstreamError::NotYet(not_yet) => {
            if proxy.link.enter(Phase::Waiting(not_yet)) {
                info!(%master, reason, "waiting for the master");
            }
        }
        _ => {
            if proxy.link.enter(Phase::Down(error.fault(), reason.clone())) {
                warn!(%master, reason, "no link to the master; retrying");
            }
        }
    }
}

impl Follower {
    async fn follow(&mut self, address: &Address, links: &mut Links<'_>) -> Result<Infallible, UpstreamError> {
        let (master, start) = links.tend_during(self.bring_up(address)).await?;
        let proxy = &self.proxy;
        let peer = self.scope.as_ref().ok_or(UpstreamError::Replaced)?.peer.clone();
        let at_sync = start.info.clone();
        tokio::select! {
            biased;
            ended = links.relay(master, peer.clone(), start) => ended,
            ended = supervise::run(proxy, address, &mut self.chain, at_sync.as_ref()) => ended,
            never = watch::run(proxy, Some(&peer), at_sync.is_none()), if !proxy.mode.watches_always => match never {},
        }
    }

    /// Returns once the store is ready for the next byte of the new link.
    async fn bring_up(&mut self, address: &Address) -> Result<(Client, Start), UpstreamError> {
        let proxy = self.proxy.clone();
        let asked = Moment::now();
        let dialled = Instant::now();
        let (mut master, info) = self.connect(address).await?;
        if !self.scope.as_ref().is_some_and(|scope| scope.is_of(&master, info.as_ref())) {
            self.scope = Some(Scope::open(&self.current_peer, &address.host, &master, info.as_ref()));
        }
        if let Some((dropped, info)) = self.dropped.take().zip(info.as_ref()) {
            self.negotiation.full_sync.overflowed = dropped.explain(&mut master, info).await?;
        }
        proxy.link.saw(info.clone(), dialled);
        if info.is_none() && !std::mem::replace(&mut self.told_of_missing_info, true) {
            warn!(
                "the master does not let this user run INFO; replicating without its offset, rewinds, donors, \
                 extra ACK links and the guard's checks; grant +info for those"
            );
        }

        if let Some(info) = &info {
            proxy.watch.note_master_head(info, dialled);
            self.chain.admit(&proxy, &mut master, info).await?;
        }
        let target = proxy.link.state().target.clone().filter(|target| target.address == *address);
        let target = target.ok_or(UpstreamError::Replaced)?;
        let peer = self.scope.as_ref().map(|scope| scope.peer.clone());
        let needs_watcher = info.is_some() && !proxy.mode.watches_always;
        let kind = tokio::select! {
            biased;
            kind = self.negotiation.run(&mut master, &target, info.as_ref()) => kind?,
            never = watch::run_during_sync(&proxy, peer.as_ref()), if needs_watcher => match never {},
        };
        match &info {
            Some(info) => guard::note_contact(&proxy, &target, info, asked),
            None => guard::note_blind_contact(&proxy, &target),
        }
        proxy.counters.upstream_sync(kind).inc();
        proxy.link.note_io();
        proxy.link.enter(Phase::Up(master.peer));
        let id = proxy.store.id().unwrap_or(ReplId::NONE);
        let offset = proxy.store.view().head;
        info!(master = %address, sync = kind.label(), %id, %offset, "link to the master is up");
        Ok((master, Start { info, kind, spooled: self.negotiation.full_sync.spooled.take() }))
    }

    /// INFO is read on the link's own connection, so that it describes the very process that will answer PSYNC.
    async fn connect(&self, address: &Address) -> Result<(Client, Option<Info>), ClientError> {
        let settings = self.proxy.settings();
        let upstream = &settings.config.upstream;
        let known = self.preferred_record(address).await?;
        let attempt = async |peer| {
            let login = upstream.credentials.as_ref();
            let mut master = Client::connect_to(peer, &address.host, &settings.tls, login, upstream.timeout).await?;
            master.introduce(&self.proxy, ConnectionKind::Link(1)).await?;
            let info = master.info().await?;
            Ok((master, info))
        };
        try_records(address, known, &attempt).await
    }

    /// The DNS record to try first: the one that answered last, or the next if that one led to no master.
    async fn preferred_record(&self, address: &Address) -> Result<Option<SocketAddr>, ClientError> {
        let known = self.scope.as_ref().map(|scope| scope.peer.address);
        if !self.proxy.link.state().is_masterless() {
            return Ok(known);
        }
        let mut records = resolve(address).await?;
        records.sort();
        Ok(records.iter().find(|&&record| Some(record) > known).or(records.first()).copied())
    }

    fn note_drop(&mut self, link: &LinkState, error: &UpstreamError) {
        let closed = matches!(error, UpstreamError::Client(ClientError::Closed | ClientError::Io(_)));
        let Some(info) = link.info().filter(|_| closed) else { return };
        let received = match link.phase {
            Phase::Up(_) => self.proxy.store.view().head,
            Phase::Syncing => info.position.offset,
            _ => return,
        };
        self.dropped = Some(Dropped { run_id: info.run_id.clone(), received });
    }
}
