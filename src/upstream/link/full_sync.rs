//! Starts a new history: from a donor if one fits, otherwise from the master. Never in a tight loop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::bridge::{Bridge, Phase, Source, SyncKind};
use crate::protocol::{Ack, Info, Position, PsyncReply};
use crate::store::{Purpose, ReservedFile};
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::UpstreamError;
use crate::upstream::fetch::donors::{Donors, Offer, Terms};
use crate::upstream::fetch::transfer::Transfer;

/// A link that lasted this long has shown that its full sync did not start a loop.
const PROVEN: Duration = Duration::from_secs(30);

pub struct FullSync {
    bridge: Arc<Bridge>,
    hand_over: mpsc::Sender<Transfer>,
    donors: Donors,
    /// A donor failed after it had begun, so the next try goes to the master.
    skip_donors: bool,
    backoff: Backoff,
    last_fork: Option<Fork>,
}

struct Fork {
    run_id: String,
    /// `None` while the link that caused it lasts.
    retry_at: Option<Instant>,
}

fn run_id(info: Option<&Info>) -> &str {
    info.map_or("", |info| &info.run_id)
}

impl FullSync {
    pub fn new(bridge: Arc<Bridge>, hand_over: mpsc::Sender<Transfer>) -> Self {
        Self {
            bridge,
            hand_over,
            donors: Donors::default(),
            skip_donors: false,
            backoff: Backoff::for_forks(),
            last_fork: None,
        }
    }

    pub fn forked(&mut self, info: Option<&Info>) {
        if self.last_fork.as_ref().is_none_or(|fork| fork.run_id != run_id(info)) {
            self.backoff.reset();
        }
        self.last_fork = Some(Fork { run_id: run_id(info).into(), retry_at: None });
    }

    pub fn resumed(&mut self) {
        self.last_fork = None;
    }

    pub fn link_ended(&mut self, uptime: Option<Duration>) {
        self.last_fork.take_if(|_| uptime.is_some_and(|uptime| uptime > PROVEN));
        if let Some(Fork { retry_at: retry_at @ None, .. }) = &mut self.last_fork {
            *retry_at = Some(Instant::now() + self.backoff.next());
        }
    }

    /// Fails while it is too soon to make this master fork again, or the snapshot could not be stored.
    pub async fn prepare(&self, info: Option<&Info>) -> Result<ReservedFile, UpstreamError> {
        let last = self.last_fork.as_ref().filter(|fork| fork.run_id == run_id(info));
        if last.and_then(|fork| fork.retry_at).is_some_and(|retry_at| Instant::now() < retry_at) {
            return Err(UpstreamError::NotYet("another full sync is needed; pausing to spare the master"));
        }
        Ok(self.bridge.store.reserve_file(Purpose::NewHistory).await?)
    }

    pub async fn run(
        &mut self,
        master: &mut Client,
        info: Option<&Info>,
        reason: &str,
    ) -> Result<SyncKind, UpstreamError> {
        let reserved = self.prepare(info).await?;
        self.announce(reason);
        let bridge = self.bridge.clone();
        // After a rollback, donors may be on the branch that the master left.
        let skip_donors = std::mem::take(&mut self.skip_donors) || bridge.store.master_record().gone_back.is_some();
        if let Some(info) = info.filter(|_| !skip_donors)
            && let Some(offer) = self.offer(master, info).await?
        {
            match master.psync(&bridge, Some(offer.position)).await? {
                PsyncReply::Continue(id) if id.is_none_or(|id| id == offer.position.id) => {
                    return self.take_donation(master, offer, reserved).await;
                }
                PsyncReply::Continue(_) => {
                    return Err(UpstreamError::Unfit("the master changed its id during the sync"));
                }
                PsyncReply::Full(position) => {
                    drop(offer);
                    self.forked(Some(info));
                    return self.take(master, position, reserved).await;
                }
            }
        }
        let position = master.request_snapshot(&bridge).await;
        if !position.as_ref().is_err_and(ClientError::is_refusal) {
            self.forked(info);
        }
        self.take(master, position?, reserved).await
    }

    /// For a master that answered a request to resume with a snapshot.
    pub async fn take_unasked(
        &self,
        master: &mut Client,
        position: Position,
        reserved: Option<ReservedFile>,
    ) -> Result<SyncKind, UpstreamError> {
        let reserved = match reserved {
            Some(reserved) => reserved,
            None => self.bridge.store.reserve_file(Purpose::NewHistory).await?,
        };
        self.announce("the master refused to resume");
        self.take(master, position, reserved).await
    }

    fn announce(&self, reason: &str) {
        self.bridge.link.enter(Phase::Syncing);
        info!(reason, "starting a full sync");
    }

    async fn take(
        &self,
        master: &mut Client,
        position: Position,
        reserved: ReservedFile,
    ) -> Result<SyncKind, UpstreamError> {
        let arrival = reserved.expect(position, Purpose::NewHistory)?;
        crate::upstream::fetch::transfer::complete(&self.bridge, master, arrival, None).await?;
        Ok(SyncKind::Full)
    }

    /// A donor that has begun a snapshot from which the master can resume.
    async fn offer(&mut self, master: &mut Client, info: &Info) -> Result<Option<Offer>, UpstreamError> {
        let Some(backlog) = &info.backlog else { return Ok(None) };
        let on_history = |position: Position| position.id == info.position.id;
        let terms = Terms { on_history: &on_history, floor: *backlog.start(), master: info.server };
        let mut candidates = self.donors.candidates(&self.bridge).await.into_iter();
        while let Some(offer) = self.donors.next_offer(&self.bridge, &mut candidates, &terms).await {
            // The donor may have taken seconds to begin.
            let now = master.info().await?;
            if now.is_some_and(|now| now.position.id == offer.position.id && now.backlog_covers(offer.position.offset))
            {
                return Ok(Some(offer));
            }
            self.bridge.counters.fetch(Source::Donor, false).inc();
            warn!(donor = %offer.client.peer, reason = "the master's backlog does not reach its offset", "passing over a donor");
        }
        Ok(None)
    }

    async fn take_donation(
        &mut self,
        master: &mut Client,
        offer: Offer,
        reserved: ReservedFile,
    ) -> Result<SyncKind, UpstreamError> {
        let store = &self.bridge.store;
        if store.view().history.is_none() {
            // With nothing to lose, the stream need not wait for the snapshot.
            store.found(offer.position);
            let _ = self.hand_over.try_send(offer.into_transfer(reserved, Purpose::Refresh)?);
            return Ok(SyncKind::Donor);
        }
        // The old history stays until the snapshot is whole. The master holds the stream back meanwhile, as it
        // would during a full sync of its own.
        let transfer = offer.into_transfer(reserved, Purpose::NewHistory)?.complete(&self.bridge);
        tokio::pin!(transfer);
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        loop {
            tokio::select! {
                result = &mut transfer => {
                    self.skip_donors = result.is_err();
                    return result.map(|()| SyncKind::Donor);
                }
                _ = seconds.tick() => {
                    let sent = master.send(&Ack::default().encode()).await;
                    self.skip_donors = sent.is_err();
                    sent?;
                }
            }
        }
    }
}
