//! The main link while it is up: the stream goes into the store, and ACKs go back.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::gather::Gatherer;
use crate::bridge::{Bridge, SyncKind};
use crate::config::AckMode;
use crate::protocol::{Ack, Info, Offset, Role};
use crate::store::Epoch;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::UpstreamError;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// After a snapshot the master holds the stream back until an ACK comes, and ignores one that comes too early.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(10);
/// How long a backlog of the master's may wait for our disk in all, before the store goes on without the disk.
const DISK_BUDGET: Duration = Duration::from_secs(2);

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
    /// How long the link has lately waited for the disk, and as of when.
    disk_debt: (Duration, Instant),
}

pub async fn run(
    bridge: &Bridge,
    master: Client,
    info: Option<&Info>,
    kind: SyncKind,
) -> Result<Infallible, UpstreamError> {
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
        disk_debt: (Duration::ZERO, Instant::now()),
    };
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
        let batch = gatherer.take(&mut self.master);
        let (len, getack, more) = (batch.len, batch.getack, batch.is_full());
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
            self.await_disk().await;
        }
        gatherer.hold_for(if more {
            Duration::ZERO
        } else {
            self.bridge.settings.load().config.downstream.batch_delay
        });
        getack
    }

    async fn await_disk(&mut self) {
        let (owed, as_of) = self.disk_debt;
        let started = Instant::now();
        // Repaid slowly, so that a disk which keeps the link waiting most of the time runs out of credit.
        let owed = if self.behind_proxy { Duration::ZERO } else { owed.saturating_sub((started - as_of) / 2) };
        self.bridge.store.await_disk(DISK_BUDGET.saturating_sub(owed)).await;
        self.disk_debt = (owed + started.elapsed(), Instant::now());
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
        (self.sent, self.vouched) = (ack, heard.max(self.vouched));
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
