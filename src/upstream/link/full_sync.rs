//! Starts a new history: from a donor if one fits, otherwise from the master. Never in a tight loop.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::fork_pause::ForkPause;
use super::plan::FullCause;
use crate::protocol::{Ack, Info, Position, PsyncReply};
use crate::proxy::Proxy;
use crate::reasons::{Source, SyncKind};
use crate::snapshots::fetch::donors::{Donors, Offer, Terms};
use crate::snapshots::fetch::transfer::{self, Transfer};
use crate::store::{ArrivalError, Purpose, ReservedFile};
use crate::upstream::Phase;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{NotYet, Unfit, UpstreamError};
use crate::upstream::stream::spool::{self, Spool};

/// How often to send `INFO` on an idle connection. A master's `timeout` can close one after as little as a second.
const KEEP_ALIVE: Duration = Duration::from_millis(500);

pub struct FullSync {
    proxy: Arc<Proxy>,
    hand_over: mpsc::Sender<Transfer>,
    donors: Donors,
    /// A donor failed after it had begun, so the next try goes to the master.
    skip_donors: bool,
    master_pause: ForkPause,
    donor_pause: ForkPause,
    /// The master seems to have dropped the last link for its output buffer.
    pub overflowed: bool,
    /// The start of the stream, if a donor's snapshot had to be waited for.
    pub spooled: Option<Spool>,
}

impl FullSync {
    pub fn new(proxy: Arc<Proxy>, hand_over: mpsc::Sender<Transfer>) -> Self {
        Self {
            proxy,
            hand_over,
            donors: Donors::default(),
            skip_donors: false,
            master_pause: ForkPause::default(),
            donor_pause: ForkPause::default(),
            overflowed: false,
            spooled: None,
        }
    }

    pub fn forked(&mut self, info: Option<&Info>) {
        self.master_pause.forked(info);
    }

    pub fn resumed(&mut self) {
        self.master_pause.forget();
        self.donor_pause.forget();
    }

    pub fn link_ended(&mut self, uptime: Option<Duration>) {
        self.master_pause.link_ended(uptime);
        self.donor_pause.link_ended(uptime);
    }

    /// Fails while it is too soon to make this master fork again.
    pub fn check_pause(&self, info: Option<&Info>) -> Result<(), UpstreamError> {
        match self.master_pause.is_running(info) {
            false => Ok(()),
            true if self.overflowed => Err(NotYet::SparingOverflowedMaster.into()),
            true => Err(NotYet::SparingMaster.into()),
        }
    }

    pub async fn run(
        &mut self,
        master: &mut Client,
        info: Option<&Info>,
        reason: FullCause,
    ) -> Result<SyncKind, UpstreamError> {
        self.check_pause(info)?;
        let proxy = self.proxy.clone();
        // After a rollback, donors may be on the branch that the master left.
        let skip_donors = self.skip_donors || proxy.store.master_record().gone_back.is_some();
        if !skip_donors && self.donor_pause.is_running(info) {
            return Err(NotYet::SparingDonors.into());
        }
        let reserved = proxy.store.reserve_file(Purpose::NewHistory).await?;
        self.skip_donors = false;
        self.announce(reason);
        if let Some(info) = info.filter(|_| !skip_donors)
            && let Some(offer) = self.offer(master, info).await?
        {
            match master.psync(&proxy, Some(offer.position)).await? {
                PsyncReply::Continue(id) if id.is_none_or(|id| id == offer.position.id) => {
                    return self.take_donation(master, offer, reserved).await;
                }
                PsyncReply::Continue(_) => {
                    return Err(Unfit::IdChanged.into());
                }
                PsyncReply::Full(position) => {
                    drop(offer);
                    self.forked(Some(info));
                    return self.take(master, position, reserved).await;
                }
            }
        }
        let position = master.request_snapshot(&proxy).await;
        if !position.as_ref().is_err_and(ClientError::is_refusal) {
            self.forked(info);
        }
        self.take(master, position?, reserved).await
    }

    /// Takes the snapshot of a master that answered a request to resume with a full sync.
    pub async fn take_unasked(
        &self,
        master: &mut Client,
        position: Position,
        reserved: Option<ReservedFile>,
    ) -> Result<SyncKind, UpstreamError> {
        let reserved = match reserved {
            Some(reserved) => reserved,
            None => self.proxy.store.reserve_file(Purpose::NewHistory).await?,
        };
        self.announce(FullCause::Refused);
        self.take(master, position, reserved).await
    }

    fn announce(&self, reason: FullCause) {
        self.proxy.link.enter(Phase::Syncing);
        info!(reason = reason.to_string(), "starting a full sync");
    }

    async fn take(
        &self,
        master: &mut Client,
        position: Position,
        reserved: ReservedFile,
    ) -> Result<SyncKind, UpstreamError> {
        let arrival = reserved.expect(position, Purpose::NewHistory)?;
        transfer::complete(&self.proxy, master, arrival, None).await?;
        Ok(SyncKind::Full)
    }

    /// Finds a donor that has begun a snapshot from which the master can resume.
    async fn offer(&mut self, master: &mut Client, info: &Info) -> Result<Option<Offer>, UpstreamError> {
        let offer = self.search(master, info).await;
        if self.donors.take_forked() {
            self.donor_pause.forked(Some(info));
        }
        offer
    }

    async fn search(&mut self, master: &mut Client, info: &Info) -> Result<Option<Offer>, UpstreamError> {
        let Some(backlog) = &info.backlog else { return Ok(None) };
        let proxy = &self.proxy;
        let on_history = |position: Position| position.id == info.position.id;
        let terms = Terms { on_history: &on_history, floor: *backlog.start(), master: info.server };
        let mut candidates = keeping_alive(master, self.donors.candidates(proxy)).await?.into_iter();
        while let Some(offer) = keeping_alive(master, self.donors.next_offer(proxy, &mut candidates, &terms)).await? {
            // Look at the master's backlog again, since the donor may have taken seconds to begin.
            let now = master.info().await?;
            if now.is_some_and(|now| now.position.id == offer.position.id && now.backlog_covers(offer.position.offset))
            {
                return Ok(Some(offer));
            }
            proxy.counters.fetch(Source::Donor, false).inc();
            let reason = "the master's backlog does not reach its offset";
            warn!(donor = %offer.client.peer, reason, "passing over a donor");
        }
        Ok(None)
    }

    async fn take_donation(
        &mut self,
        master: &mut Client,
        offer: Offer,
        reserved: ReservedFile,
    ) -> Result<SyncKind, UpstreamError> {
        let proxy = &self.proxy;
        if proxy.store.view().history.is_none() {
            // There is no history to lose, so the stream need not wait for the snapshot.
            proxy.store.start_at(offer.position);
            let _ = self.hand_over.try_send(offer.into_transfer(reserved, Purpose::Refresh)?);
            return Ok(SyncKind::Donor);
        }
        // The old history stays until the snapshot is whole.
        let transfer = offer.into_transfer(reserved, Purpose::NewHistory)?;
        let mut spool = Spool::new(&proxy.settings().config.storage);
        let whole = CancellationToken::new();
        let receive = async {
            let _tell = whole.drop_guard_ref();
            transfer.complete(proxy).await
        };
        let both = tokio::try_join!(receive, spool_until(&whole, master, &mut spool));
        self.skip_donors = both.is_err();
        both?;
        self.spooled = Some(spool);
        Ok(SyncKind::Donor)
    }
}

/// Runs `work`, and meanwhile keeps the master from closing a connection that has not asked for the stream yet.
async fn keeping_alive<T>(master: &mut Client, work: impl Future<Output = T>) -> Result<T, ClientError> {
    let done = CancellationToken::new();
    let work = async {
        let _tell = done.drop_guard_ref();
        Ok(work.await)
    };
    let keep_alive = async {
        while tokio::time::timeout(KEEP_ALIVE, done.cancelled()).await.is_err() {
            master.info().await?;
        }
        Ok::<_, ClientError>(())
    };
    Ok(tokio::try_join!(work, keep_alive)?.0)
}

/// Spools the stream until `whole` is cancelled, and sends ACKs to show the master that the link is alive.
async fn spool_until(whole: &CancellationToken, master: &mut Client, spool: &mut Spool) -> Result<(), UpstreamError> {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        tokio::select! {
            biased;
            () = whole.cancelled() => return Ok(()),
            _ = seconds.tick() => master.send(&Ack::default().encode(&[])).await?,
            read = master.inbox.fill(&mut master.stream, spool::CHUNK) => {
                read?;
                spool.drain(&mut master.inbox).await?;
                if spool.is_full() {
                    return Err(ArrivalError::Behind.into());
                }
            }
        }
    }
}
