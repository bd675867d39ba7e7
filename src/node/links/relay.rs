//! Serves all links for as long as one is left: fills the store from one, discards the rest, and sends the ACKs.
//!
//! Invariant: no link is read beyond the store's head but the one that fills it. So any other that has reached the
//! head can take over, at any byte, and nobody behind the sidecar notices.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::MissedTickBehavior;

use super::join;
use super::link::Link;
use crate::node::local_redis;
use crate::node::shared::Node;
use crate::protocol::{Ack, Info, Offset, Position, Role};
use crate::store::Epoch;
use crate::upstream::{Client, ClientError, ConnectionKind, Intake, SHUTTING_DOWN, Start, UpstreamError};

pub const MIN_REPLICAS: &str = "with no replica to stand for, a link would satisfy min-replicas-to-write";
const REPLICA_LEFT: UpstreamError = UpstreamError::NotYet("the last listed replica has left");

const TICK: Duration = Duration::from_millis(100);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long the link of a replica that has left goes on filling the store, for want of another.
const HANDOVER: Duration = Duration::from_secs(1);
const SCRATCH: usize = 128 * 1024;

type Opening<'a> = Pin<Box<dyn Future<Output = Result<Link, UpstreamError>> + Send + 'a>>;

struct Relay<'a> {
    node: &'a Node,
    info: &'a Info,
    intake: Intake<'a>,
    epoch: Epoch,
    /// The link that fills the store.
    carrier: Link,
    others: Vec<Link>,
    scratch: Vec<u8>,
    /// The sidecar's own link, on its way to replace a carrier whose replica has left.
    opening: Option<Opening<'a>>,
    released_at: Option<Instant>,
    started: Instant,
    last_read: Instant,
    last_heartbeat: Instant,
}

pub async fn run(node: &Node, mut master: Client, start: Start<'_>) -> Result<Infallible, UpstreamError> {
    let info = start.info.ok_or(UpstreamError::Unfit("node mode needs INFO"))?;
    let view = node.proxy.store.view();
    let id = view.history.as_ref().map_or(info.position.id, |history| history.id());
    master.stay_out_of_slot_changes(info).await?;
    let now = Instant::now();
    let mut relay = Relay {
        node,
        info,
        intake: Intake::new(&node.proxy, start)?,
        epoch: view.epoch,
        carrier: Link::new(master, Position { id, offset: view.head }, None),
        others: Vec::new(),
        scratch: vec![0; SCRATCH],
        opening: None,
        released_at: None,
        started: now,
        last_read: now,
        last_heartbeat: now,
    };
    drop(view);
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = node.arrivals.news.notified() => relay.attend_to_replicas().await?,
            _ = ticks.tick() => relay.tick().await?,
            opened = until_open(&mut relay.opening) => {
                relay.opening = None;
                relay.others.push(opened?);
            }
            ready = relay.intake.ready(&mut relay.carrier.client) => relay.forward(ready).await?,
        }
        relay.choose_carrier().await?;
    }
}

async fn until_open(opening: &mut Option<Opening<'_>>) -> Result<Link, UpstreamError> {
    match opening {
        Some(opening) => opening.await,
        None => std::future::pending().await,
    }
}

async fn open_own_link(node: &Node, info: &Info) -> Result<Link, UpstreamError> {
    let mut client = local_redis::connect(&node.proxy).await?;
    client.introduce(&node.proxy, ConnectionKind::Link(1)).await?;
    let head = join::safe_head(node).await?;
    if node.proxy.store.id() != Some(head.id) || !join::join_at(node, &mut client, head).await? {
        return Err(REPLICA_LEFT);
    }
    client.stay_out_of_slot_changes(info).await?;
    Ok(Link::new(client, head, None))
}

impl Relay<'_> {
    fn head(&self) -> Offset {
        self.node.proxy.store.view().head
    }

    async fn forward(&mut self, ready: Result<(), UpstreamError>) -> Result<(), UpstreamError> {
        self.intake.forward(&mut self.carrier.client).await?;
        self.last_read = Instant::now();
        match ready {
            Ok(()) => self.discard(false).await,
            // Redis may have closed just this link, as it does for `CLIENT KILL` or a deleted user.
            Err(error @ UpstreamError::Client(_)) => {
                if !self.hand_over().await {
                    return Err(error);
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Drops the links that Redis has closed.
    async fn discard(&mut self, check_idle: bool) {
        if self.others.is_empty() {
            return;
        }
        let head = self.head();
        for mut link in std::mem::take(&mut self.others) {
            let read = link.discard_until(head, &mut self.scratch).await;
            if read.is_ok() && (!check_idle || link.check_open().await.is_ok()) {
                self.others.push(link);
            }
        }
    }

    async fn attend_to_replicas(&mut self) -> Result<(), UpstreamError> {
        for link in self.node.arrivals.take() {
            // A replica's ACKs are about the stream that it was fed, and mean nothing for another.
            let fed_this_stream = link.tie.as_ref().filter(|tie| tie.replica.progress().epoch == Some(self.epoch));
            if let Some(tie) = fed_this_stream.filter(|_| link.position.id == self.carrier.position.id) {
                tie.adopted.cancel();
                self.others.push(link);
            }
        }
        self.others.retain(|link| !link.is_released());
        let mut highest = Offset::ZERO;
        for link in self.others.iter_mut().chain([&mut self.carrier]) {
            highest = highest.max(link.acknowledge().await?);
        }
        self.node.proxy.link.note_acknowledged(highest);
        self.node.proxy.link.ack_links.store(self.others.len(), Relaxed);
        Ok(())
    }

    async fn tick(&mut self) -> Result<(), UpstreamError> {
        let timeout = self.node.proxy.settings().config.upstream.timeout;
        if self.last_read.elapsed() > timeout {
            return Err(ClientError::Timeout(timeout).into());
        }
        self.discard(true).await;
        self.attend_to_replicas().await?;
        if self.carrier.tie.is_some() {
            return Ok(());
        }
        if let Some(sample) = self.node.redis.latest().filter(|_| self.others.is_empty()) {
            if sample.own_link_would_allow_writes() {
                return Err(UpstreamError::NotYet(MIN_REPLICAS));
            }
            if sample.info.shutting_down && self.head() >= sample.info.position.offset {
                return Err(UpstreamError::NotYet(SHUTTING_DOWN));
            }
        }
        // After a snapshot Redis holds the stream back until an ACK comes, and ignores one that comes too early.
        if self.started.elapsed() < HEARTBEAT || self.last_heartbeat.elapsed() >= HEARTBEAT {
            self.last_heartbeat = Instant::now();
            // A replica is asked for no `WAIT`, and its promotion changes its id and closes this link.
            let follows_replica = self.info.role != Role::Master && self.info.position.id == self.carrier.position.id;
            let applied = if follows_replica { self.node.proxy.store.view().resume } else { Offset::ZERO };
            self.carrier.client.acknowledge(Ack { applied, ..Ack::default() }).await?;
        }
        Ok(())
    }

    /// Redis should list the replicas and nothing else, so a carrier that stands for none makes way.
    async fn choose_carrier(&mut self) -> Result<(), UpstreamError> {
        let released = self.carrier.is_released();
        if self.carrier.tie.is_some() && !released {
            // The sidecar's own link was opened for nothing if a replica came first.
            self.others.retain(|link| link.tie.is_some());
            return Ok(());
        }
        if !self.others.is_empty() {
            self.intake.forward(&mut self.carrier.client).await?;
            if self.hand_over().await {
                return Ok(());
            }
        }
        if released {
            let counted = self.node.redis.latest().is_none_or(|sample| sample.replicas_needed > 0);
            if counted || self.released_at.get_or_insert_with(Instant::now).elapsed() > HANDOVER {
                return Err(REPLICA_LEFT);
            }
            if self.others.is_empty() && self.opening.is_none() {
                self.opening = Some(Box::pin(open_own_link(self.node, self.info)));
            }
        }
        Ok(())
    }

    /// Closes the carrier, all of whose bytes are in the store, if another link can go on from there.
    async fn hand_over(&mut self) -> bool {
        let head = self.head();
        while let Some(index) = self.others.iter().position(|link| link.position.offset <= head) {
            let mut link = self.others.remove(index);
            if link.catch_up(head, &mut self.scratch).await.is_ok() {
                self.carrier = link;
                self.opening = None;
                self.released_at = None;
                return true;
            }
        }
        false
    }
}

impl Drop for Relay<'_> {
    fn drop(&mut self) {
        self.node.proxy.link.ack_links.store(0, Relaxed);
    }
}
