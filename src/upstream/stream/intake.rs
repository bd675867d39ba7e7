//! Takes the stream from a link into the store.

use std::time::{Duration, Instant};

use super::disk_wait::{DiskWait, Gap};
use super::gather::{Gathered, Gatherer};
use super::pace::{Forwarded, Pace, longest_pause};
use super::spool::{self, Spool};
use crate::net::{let_woken_tasks_run, without_waiting};
use crate::protocol::{Info, Role, TimedCommands};
use crate::proxy::Proxy;
use crate::reasons::SyncKind;
use crate::upstream::connection::client::Client;
use crate::upstream::error::UpstreamError;

/// Before the replicas get a turn, however much more the master has. So many fit in the written stream that
/// memory keeps by default.
const MAX_BATCHES_IN_A_ROW: u8 = 3;

/// How the link came up.
pub struct Start {
    pub info: Option<Info>,
    pub kind: SyncKind,
    pub spooled: Option<Spool>,
}

pub struct Intake<'a> {
    proxy: &'a Proxy,
    gatherer: Gatherer<'a>,
    pace: Pace,
    /// Never empty.
    spooled: Option<Spool>,
    disk_wait: DiskWait<'a>,
    batches_in_a_row: u8,
}

impl<'a> Intake<'a> {
    pub fn new(proxy: &'a Proxy, start: Start) -> std::io::Result<Self> {
        // A proxy upstream buffers nothing for us.
        let behind_proxy = start.info.as_ref().is_some_and(|info| matches!(info.role, Role::Proxy { .. }));
        proxy.watch.gap.set(Gap::default());
        Ok(Self {
            proxy,
            gatherer: Gatherer::new(proxy, TimedCommands::of(start.info.and_then(|info| info.server)))?,
            pace: Pace::default(),
            disk_wait: DiskWait::new(&proxy.watch.gap, behind_proxy),
            spooled: start.spooled.filter(|spool| !spool.is_empty()),
            batches_in_a_row: 0,
        })
    }

    /// While it has, the link is further in the stream than the store.
    pub fn has_spooled(&self) -> bool {
        self.spooled.is_some()
    }

    /// Waits until there is something to forward. Safe to cancel. Call `forward` after an error too: the last
    /// bytes of a master that has died are the ones that matter most.
    pub async fn ready(&mut self, master: &mut Client) -> Result<(), UpstreamError> {
        if self.spooled.is_some() { Ok(()) } else { self.gatherer.gather(master).await }
    }

    /// True if the bytes held a GETACK.
    pub async fn forward(&mut self, master: &mut Client) -> Result<bool, UpstreamError> {
        self.unspool(master).await?;
        let batch = self.gatherer.take(master);
        let more = batch.is_full();
        let Gathered { len, getack, .. } = batch;
        if len == 0 {
            return Ok(false);
        }
        let proxy = self.proxy;
        let taken = Instant::now();
        proxy.store.append(batch.pieces);
        // The master comes first: it must not buffer because the replicas take long to write to.
        // With no disk, though, what they have not taken is soon gone.
        let go_on = more && proxy.store.trouble().is_none();
        self.batches_in_a_row = if go_on { (self.batches_in_a_row + 1) % MAX_BATCHES_IN_A_ROW } else { 0 };
        if !more {
            let_woken_tasks_run().await;
        } else if self.batches_in_a_row == 0 {
            tokio::task::yield_now().await;
        }
        proxy.counters.received.inc_by(len as u64);
        proxy.link.note_io();
        if proxy.store.persist() {
            self.disk_wait.wait(&proxy.store).await;
        }
        let longest = longest_pause(proxy.settings.load().config.downstream.batch_delay, proxy.replicas.seats());
        let pause = self.pace.pause_after(Forwarded { taken, done: Instant::now() }, longest);
        self.gatherer.hold_for(if more { Duration::ZERO } else { pause });
        Ok(getack)
    }

    /// Makes the spool's oldest chunk the next batch. What the master has sent meanwhile goes to its end.
    async fn unspool(&mut self, master: &mut Client) -> Result<(), UpstreamError> {
        let Some(spool) = &mut self.spooled else { return Ok(()) };
        if let Some(bytes) = spool.take().await? {
            self.gatherer.add_earlier(bytes)?;
        }
        if spool.is_empty() {
            self.spooled = None;
            return Ok(());
        }
        // At most one chunk for each that is forwarded, so that the spool cannot grow.
        // A closed connection can wait until the spool is empty.
        while master.inbox.data().len() < spool::CHUNK
            && matches!(without_waiting(master.inbox.fill(&mut master.stream, spool::CHUNK)).await, Some(Ok(())))
        {
        }
        spool.drain(&mut master.inbox).await
    }
}
