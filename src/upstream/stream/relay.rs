//! The main link while it is up: the stream goes into the store, and ACKs go back.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::disk_wait::{DiskWait, Gap};
use super::gather::{Batch, Gatherer, try_fill};
use super::spool::{self, Spool};
use crate::bridge::{Bridge, SyncKind};
use crate::config::AckMode;
use crate::protocol::{Ack, Info, Offset, Role, TimedCommands};
use crate::store::Epoch;
use crate::sync::Published;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::UpstreamError;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// After a snapshot the master holds the stream back until an ACK comes, and ignores one that comes too early.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(10);

/// Before the replicas get a turn, however much more the master has.
const MAX_BATCHES_IN_A_ROW: u8 = 8;

struct Relay<'a> {
    bridge: &'a Bridge,
    master: Client,
    epoch: Epoch,
    /// A proxy upstream buffers nothing for us, and understands `HELD`.
    behind_proxy: bool,
    batches_in_a_row: u8,
    sent: Ack,
    highest: Offset,
    /// The last sign of life from a replica that has been passed on.
    vouched: Option<std::time::Instant>,
    disk_wait: DiskWait<'a>,
}

/// How the link came up.
pub struct Start<'a> {
    pub info: Option<&'a Info>,
    pub kind: SyncKind,
    pub spooled: Option<Spool>,
    pub gap: &'a Published<Gap>,
}

pub async fn run(bridge: &Bridge, master: Client, start: Start<'_>) -> Result<Infallible, UpstreamError> {
    let Start { info, kind, mut spooled, gap } = start;
    let behind_proxy = info.is_some_and(|info| matches!(info.role, Role::Proxy { .. }));
    let epoch = bridge.store.view().epoch;
    let mut relay = Relay {
        bridge,
        master,
        epoch,
        behind_proxy,
        batches_in_a_row: 0,
        sent: Ack::default(),
        highest: Offset::ZERO,
        vouched: None,
        disk_wait: DiskWait::new(gap, behind_proxy),
    };
    let mut gatherer = Gatherer::new(TimedCommands::of(info.and_then(|info| info.server)))?;
    let mut acks = bridge.acks.changes();
    let mut heartbeat = if kind == SyncKind::Full { FIRST_HEARTBEAT } else { HEARTBEAT };
    let mut last_read = Instant::now();
    let next_heartbeat = sleep_until(last_read);
    tokio::pin!(next_heartbeat);
    loop {
        spooled.take_if(|spool| spool.is_empty());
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
            Some(spool) = std::future::ready(spooled.as_mut()) => {
                relay.unspool(spool, &mut gatherer).await?;
                last_read = Instant::now();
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
        let batch = gatherer.take(&mut self.master);
        let more = batch.is_full();
        let Batch { len, getack, .. } = batch;
        if len == 0 {
            return false;
        }
        self.bridge.store.append(batch.pieces);
        // The master comes first: it must not buffer because the replicas take long to write to.
        // With no disk, though, what they have not taken is soon gone.
        let go_on = more && self.bridge.store.trouble().is_none();
        self.batches_in_a_row = if go_on { (self.batches_in_a_row + 1) % MAX_BATCHES_IN_A_ROW } else { 0 };
        if self.batches_in_a_row == 0 {
            tokio::task::yield_now().await;
        }
        self.bridge.counters.received.inc_by(len as u64);
        self.bridge.link.note_io();
        if self.bridge.store.persist() {
            self.disk_wait.wait(&self.bridge.store).await;
        }
        gatherer.hold_for(if more {
            Duration::ZERO
        } else {
            self.bridge.settings.load().config.downstream.batch_delay
        });
        getack
    }

    /// Forwards the spool's oldest chunk. What the master has sent meanwhile goes to its end.
    async fn unspool(&mut self, spool: &mut Spool, gatherer: &mut Gatherer) -> Result<(), UpstreamError> {
        if let Some(bytes) = spool.take().await? {
            gatherer.add_earlier(bytes)?;
            self.forward(gatherer).await;
        }
        // At most one chunk for each that was forwarded, so that the spool cannot grow.
        // A closed connection can wait until the spool is empty.
        if !spool.is_empty() {
            while self.master.inbox.data().len() < spool::CHUNK && try_fill(&mut self.master).await.unwrap_or(false) {}
            spool.drain(&mut self.master.inbox).await?;
        }
        Ok(())
    }

    /// Sends the ACK if it has changed, or in any case as a `heartbeat`.
    async fn acknowledge(&mut self, heartbeat: bool) -> Result<(), ClientError> {
        let bridge = self.bridge;
        let held = || bridge.store.view().resume;
        let best = bridge.acks.rank(self.epoch, 1);
        let replicas = best.map(|best| best.ack).unwrap_or_default();
        let heard = best.map(|best| best.heard);
        let (ack, quiet) = match bridge.settings.load().config.ack.mode {
            AckMode::Replica => (replicas, heard <= self.vouched),
            AckMode::Received => (Ack { applied: held(), ..replicas }, false),
            AckMode::None => (Ack::default(), true),
        };
        if !heartbeat && ack == self.sent {
            return Ok(());
        }
        self.sent = ack;
        self.vouched = heard.max(self.vouched);
        // A master keeps the highest ACK of a connection.
        self.highest = self.highest.max(ack.applied);
        bridge.link.note_acknowledged(self.highest);
        let ack = if self.behind_proxy { Ack { held: Some(held()), quiet, ..ack } } else { ack };
        match self.master.send(&ack.encode()).await {
            // The reader finds that out too, after it has taken the master's last bytes.
            Err(ClientError::Io(_)) => Ok(()),
            sent => sent,
        }
    }
}
