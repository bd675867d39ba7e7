//! The main link while it is up: the stream goes into the store, and ACKs go back.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::client::{Client, ClientError};
use super::error::UpstreamError;
use super::gather::Gatherer;
use crate::bridge::{Bridge, SyncKind};
use crate::config::AckMode;
use crate::protocol::{Ack, Info, Role};
use crate::store::Epoch;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// After a snapshot the master holds the stream back until an ACK comes, and ignores one that comes too early.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(10);
/// How long a backlog of the master's may wait for our disk in all, before the store goes on without the disk.
const DISK_BUDGET: Duration = Duration::from_secs(2);

struct Relay<'a> {
    bridge: &'a Bridge,
    master: Client,
    epoch: Epoch,
    /// A proxy upstream buffers nothing for us, and understands `HELD`.
    behind_proxy: bool,
    sent: Ack,
    /// Since when the disk has been what holds the stream up.
    congested: Option<(Instant, Instant)>,
}

pub async fn run(
    bridge: &Bridge,
    master: Client,
    info: Option<&Info>,
    kind: SyncKind,
) -> Result<Infallible, UpstreamError> {
    let behind_proxy = info.is_some_and(|info| matches!(info.role, Role::Proxy { .. }));
    let epoch = bridge.store.view().epoch;
    let mut relay = Relay { bridge, master, epoch, behind_proxy, sent: Ack::default(), congested: None };
    let mut gatherer = Gatherer::new()?;
    let mut acks = bridge.acks.changes();
    let mut heartbeat = if kind == SyncKind::Full { FIRST_HEARTBEAT } else { HEARTBEAT };
    let mut last_read = Instant::now();
    let next_heartbeat = sleep_until(last_read);
    tokio::pin!(next_heartbeat);
    loop {
        tokio::select! {
            biased;
            _ = acks.changed() => relay.acknowledge(false).await?,
            () = &mut next_heartbeat => {
                let timeout = bridge.settings().config.upstream.timeout;
                if last_read.elapsed() > timeout {
                    return Err(ClientError::Timeout(timeout).into());
                }
                relay.acknowledge(true).await?;
                next_heartbeat.as_mut().reset(Instant::now() + heartbeat);
                heartbeat = HEARTBEAT.min(heartbeat * 2);
            }
            gathered = gatherer.gather(&mut relay.master) => {
                // The last bytes of a master that has died are the ones that matter most.
                let getack = relay.forward(&mut gatherer).await;
                gathered?;
                last_read = Instant::now();
                if getack && bridge.settings.load().config.ack.mode == AckMode::Received {
                    relay.acknowledge(true).await?;
                }
            }
        }
    }
}

impl Relay<'_> {
    /// True if the batch held a GETACK.
    async fn forward(&mut self, gatherer: &mut Gatherer) -> bool {
        let batch = gatherer.take(&mut self.master, self.bridge.settings.load().config.downstream.batch_delay);
        if batch.len == 0 {
            return false;
        }
        let congested = self.bridge.store.append(batch.pieces);
        self.bridge.counters.received.inc_by(batch.len as u64);
        self.bridge.link.note_io();
        // The replicas' turn: a socket that always has more would otherwise keep this task running.
        tokio::task::yield_now().await;
        if congested {
            self.await_disk().await;
        }
        batch.getack
    }

    async fn await_disk(&mut self) {
        let now = Instant::now();
        // A spell ends when the stream has flowed freely for a while.
        let since = self.congested.filter(|(_, last)| now - *last < DISK_BUDGET / 8).map_or(now, |(since, _)| since);
        let budget = if self.behind_proxy { DISK_BUDGET } else { DISK_BUDGET.saturating_sub(now - since) };
        self.bridge.store.await_disk(budget).await;
        self.congested = Some((since, Instant::now()));
    }

    /// Sends the ACK if it has risen, or in any case as a `heartbeat`.
    async fn acknowledge(&mut self, heartbeat: bool) -> Result<(), ClientError> {
        let bridge = self.bridge;
        let replicas = || bridge.acks.rank(self.epoch, 1).map(|ranked| ranked.ack).unwrap_or_default();
        let held = || bridge.store.view().resume;
        let now = match bridge.settings.load().config.ack.mode {
            AckMode::Replica => replicas(),
            AckMode::Received => Ack { applied: held(), ..replicas() },
            AckMode::None => Ack::default(),
        };
        let ack = Ack {
            applied: now.applied.max(self.sent.applied),
            fsynced: now.fsynced.max(self.sent.fsynced),
            held: None,
        };
        if heartbeat || ack != self.sent {
            self.sent = ack;
            bridge.link.note_acknowledged(ack.applied);
            self.master.send(&Ack { held: self.behind_proxy.then(held), ..ack }.encode()).await?;
        }
        Ok(())
    }
}
