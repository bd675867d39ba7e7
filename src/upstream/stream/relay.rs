//! The main link while it is up: the stream goes into the store, and ACKs go back.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::intake::{Intake, Start};
use crate::config::AckMode;
use crate::protocol::{Ack, Offset};
use crate::proxy::Proxy;
use crate::reasons::SyncKind;
use crate::store::Epoch;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{SHUTTING_DOWN, UpstreamError};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// After a snapshot the master holds the stream back until an ACK comes, and ignores one that comes too early.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(10);

struct Relay<'a> {
    proxy: &'a Proxy,
    master: Client,
    epoch: Epoch,
    behind_proxy: bool,
    sent: Ack,
    highest: Offset,
    /// The last sign of life from a replica that has been passed on.
    vouched: Option<std::time::Instant>,
}

pub async fn run(proxy: &Proxy, mut master: Client, start: Start<'_>) -> Result<Infallible, UpstreamError> {
    if let Some(info) = start.info {
        master.stay_out_of_slot_changes(info).await?;
    }
    let mut relay = Relay {
        proxy,
        master,
        epoch: proxy.store.view().epoch,
        behind_proxy: start.is_behind_proxy(),
        sent: Ack::default(),
        highest: Offset::ZERO,
        vouched: None,
    };
    let mut heartbeat = if start.kind == SyncKind::Full { FIRST_HEARTBEAT } else { HEARTBEAT };
    let probe = start.probe;
    let mut intake = Intake::new(proxy, start)?;
    let mut acks = proxy.acks.changes();
    let mut link_changes = proxy.link.changes();
    let mut last_read = Instant::now();
    let next_heartbeat = sleep_until(last_read);
    tokio::pin!(next_heartbeat);
    loop {
        tokio::select! {
            biased;
            _ = acks.changed() => relay.acknowledge(false).await?,
            () = &mut next_heartbeat => {
                let timeout = proxy.settings().config.upstream.timeout;
                if last_read.elapsed() > timeout {
                    return Err(ClientError::Timeout(timeout).into());
                }
                relay.acknowledge(true).await?;
                next_heartbeat.as_mut().reset(Instant::now() + heartbeat);
                heartbeat = HEARTBEAT.min(heartbeat * 2);
            }
            ready = intake.ready(&mut relay.master) => {
                let getack = intake.forward(&mut relay.master).await?;
                ready?;
                last_read = Instant::now();
                if getack && proxy.settings.load().config.ack.mode == AckMode::Received {
                    relay.acknowledge(true).await?;
                } else if getack && relay.speaks_for_nobody() {
                    // That is how a shutdown begins.
                    probe.notify_one();
                }
            }
            () = link_changes.changed() => relay.make_way_for_shutdown()?,
        }
    }
}

impl Relay<'_> {
    fn speaks_for_nobody(&self) -> bool {
        match self.proxy.settings.load().config.ack.mode {
            AckMode::Replica => self.proxy.acks.rank(self.epoch, 1).is_none(),
            AckMode::Received => false,
            AckMode::None => true,
        }
    }

    /// A server that shuts down waits for every link to acknowledge its last write, or to close.
    fn make_way_for_shutdown(&self) -> Result<(), UpstreamError> {
        let link = self.proxy.link.state();
        let last = link.info().filter(|info| info.shutting_down).map(|info| info.position.offset);
        if last.is_some_and(|last| self.proxy.store.view().head >= last) && self.speaks_for_nobody() {
            return Err(UpstreamError::NotYet(SHUTTING_DOWN));
        }
        Ok(())
    }

    /// Sends the ACK if it has changed, or in any case as a `heartbeat`.
    async fn acknowledge(&mut self, heartbeat: bool) -> Result<(), ClientError> {
        let proxy = self.proxy;
        let held = || proxy.store.view().resume;
        let best = proxy.acks.rank(self.epoch, 1);
        let replicas = best.map(|best| best.ack).unwrap_or_default();
        let heard = best.map(|best| best.heard);
        let (ack, quiet) = match proxy.settings.load().config.ack.mode {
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
        proxy.link.note_acknowledged(self.highest);
        self.master.acknowledge(if self.behind_proxy { Ack { held: Some(held()), quiet, ..ack } } else { ack }).await
    }
}
