//! The links beside the one that fills the store. They outlast that one, and are opened and closed as `wanted` says.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::join;
use super::link::{Link, Speaker};
use super::outlook::outlook;
use super::wanted::{WantedLinks, wanted};
use crate::protocol::Offset;
use crate::proxy::Proxy;
use crate::replicas::{LinkStage, Place, Replica};
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::{Unfit, UpstreamError};
use crate::upstream::watch::Reading;

const SCRATCH: usize = 128 * 1024;
/// The most that is discarded from a link in one go, so that a link which nobody waits for cannot keep the thread.
const MAX_DISCARD: u64 = 64 << 20;
const RETRY: Duration = Duration::from_millis(100);

type Opening<'a> = Pin<Box<dyn Future<Output = Result<Link, UpstreamError>> + Send + 'a>>;

pub struct Links<'a> {
    pub(super) proxy: &'a Proxy,
    pub(super) others: Vec<Link>,
    pub(super) scratch: Vec<u8>,
    /// The process that the links of ranks and of the sidecar's own lead to.
    pub(super) peer: Option<Peer>,
    /// The one link that is being opened, with its rank if it has one. A replica's link is opened by its own task.
    pub(super) opening: Option<(Option<usize>, Opening<'a>)>,
    retry_at: Instant,
    forks: Backoff,
    last_complaint: String,
}

impl<'a> Links<'a> {
    pub fn new(proxy: &'a Proxy) -> Self {
        Self {
            proxy,
            others: Vec::new(),
            scratch: Vec::new(),
            peer: None,
            opening: None,
            retry_at: Instant::now(),
            forks: Backoff::for_forks(),
            last_complaint: String::new(),
        }
    }

    /// Opens and closes links as `wanted` says, except for the `carrier`, which is the link that fills the store.
    pub(super) fn review(&mut self, carrier: Option<&Link>, redis: Option<&Reading>) -> WantedLinks {
        let proxy = self.proxy;
        self.others.extend(proxy.link_requests.take_arrivals());
        self.leave_replaced_peer();
        let (mut now, replicas) = outlook(proxy, redis);
        for link in self.others.iter().chain(carrier).filter(|link| !link.is_spent) {
            match link.speaker {
                Speaker::Rank(rank) => now.ranks[rank - 1].is_open = true,
                Speaker::Nobody => now.own_links_open += 1,
                Speaker::Replica(_) => {}
            }
        }
        let wanted = wanted(&now);
        replicas.iter().zip(&wanted.places).for_each(|(replica, &place)| assign(replica, place));

        let mut own = usize::from(carrier.is_some_and(|link| matches!(link.speaker, Speaker::Nobody)));
        let is_extra = |link: &mut Link| match &link.speaker {
            _ if link.is_spent => carrier.is_none(),
            Speaker::Rank(rank) => !wanted.ranks.contains(rank),
            Speaker::Replica(replica) => !keeps_link(replica),
            Speaker::Nobody if own >= wanted.own => true,
            Speaker::Nobody => {
                own += 1;
                false
            }
        };
        for link in Vec::from_iter(self.others.extract_if(.., is_extra)) {
            log_closed(&link, &Unfit::BackingLeft.into());
            link.close();
        }
        proxy.link_requests.own_links.update(|open| std::mem::replace(open, own) != own);
        proxy.link.ack_links.store(self.others.len(), Relaxed);

        let rank = wanted.ranks.iter().copied().find(|&rank| rank > 1 && !now.ranks[rank - 1].is_open);
        let missing = (carrier.is_some() && (rank.is_some() || own < wanted.own)).then_some(rank);
        self.opening.take_if(|(rank, _)| Some(*rank) != missing);
        if let (Some(rank), None, Some(peer)) = (missing, &self.opening, &self.peer)
            && Instant::now() >= self.retry_at
        {
            self.opening = Some((rank, Box::pin(open(proxy, peer.clone(), rank))));
        }
        wanted
    }

    /// Drops the links to a process that the proxy has turned away from. A replica's link stays, since it leads to the
    /// local Redis whichever process that is, and ends with it.
    pub(super) fn leave_replaced_peer(&mut self) {
        if self.peer.take_if(|peer| peer.replaced.is_cancelled()).is_some() {
            self.others.retain(|link| matches!(link.speaker, Speaker::Replica(_)));
            self.opening = None;
        }
    }

    /// Never returns while no link is being opened. Safe to cancel.
    pub(super) async fn finish_opening(&mut self) {
        let Some((rank, opening)) = &mut self.opening else { return std::future::pending().await };
        let (rank, opened) = (*rank, opening.await);
        self.opening = None;
        let error = match opened {
            Ok(link) => {
                rank.inspect(|rank| info!(link = rank, "ACK link is up"));
                self.last_complaint.clear();
                return self.others.push(link);
            }
            Err(error) => error,
        };
        let forked = matches!(error, UpstreamError::Unfit(Unfit::JoinForked));
        self.retry_at = Instant::now() + if forked { self.forks.next() } else { RETRY };
        let reason = error.to_string();
        if forked || reason != self.last_complaint {
            match rank {
                Some(link) => warn!(link, reason, "cannot open an ACK link, so WAIT counts too few replicas; retrying"),
                None => warn!(reason, "cannot open a link of the sidecar's own; retrying"),
            }
            self.last_complaint = reason;
        }
    }

    /// Discards what has arrived on each link. One that may have to take over from the carrier is read only up to the
    /// store's head.
    pub(super) async fn discard(&mut self, carrier: Option<&Link>) {
        if self.others.is_empty() {
            return;
        }
        self.scratch.resize(SCRATCH, 0);
        let head = self.proxy.store.view().head;
        for index in (0..self.others.len()).rev() {
            let link = &mut self.others[index];
            let limit = match link.speaker {
                Speaker::Rank(_) => link.position.offset + MAX_DISCARD,
                _ if carrier.is_some_and(|carrier| link.may_carry(carrier)) => head,
                _ => Offset::ZERO,
            };
            if link.position.offset >= limit {
                link.last_read = Instant::now();
            }
            if let Err(error) = link.discard_until(limit, &mut self.scratch).await {
                self.lose(index, &error.into());
            }
        }
    }

    /// Notices the links that the upstream has closed. If it has closed the carrier too, they all hold the same bytes.
    pub(super) async fn look_for_closed(&mut self, mut carrier: Option<&mut Link>) {
        for index in (0..self.others.len()).rev() {
            let link = &mut self.others[index];
            if matches!(link.speaker, Speaker::Rank(_)) || !(link.is_spent || link.client.stream.socket().is_closed()) {
                continue;
            }
            if carrier.as_mut().is_none_or(|carrier| !carrier.client.stream.socket().is_closed()) {
                link.note_dropped(self.proxy);
                if link.is_exhausted().await {
                    self.others.remove(index);
                }
            }
        }
    }

    /// Sends the ACKs of all links. Only a failure of the carrier is returned, and any other link that fails is
    /// dropped.
    pub(super) async fn acknowledge(
        &mut self,
        carrier: Option<&mut Link>,
        redis: Option<&Reading>,
        tick: bool,
    ) -> Result<(), UpstreamError> {
        let mut highest = Offset::ZERO;
        for index in (0..self.others.len()).rev() {
            match self.others[index].acknowledge(self.proxy, redis, tick).await {
                Ok(()) => highest = highest.max(self.others[index].highest),
                Err(error) => self.lose(index, &error),
            }
        }
        let Some(carrier) = carrier else { return Ok(()) };
        carrier.acknowledge(self.proxy, redis, tick).await?;
        self.proxy.link.note_acknowledged(highest.max(carrier.highest));
        Ok(())
    }

    fn lose(&mut self, index: usize, reason: &UpstreamError) {
        let mut link = self.others.remove(index);
        log_closed(&link, reason);
        link.note_dropped(self.proxy);
        self.proxy.link.ack_links.store(self.others.len(), Relaxed);
    }
}

/// Whether a replica's link is still wanted.
pub(super) fn keeps_link(replica: &Replica) -> bool {
    let progress = replica.progress();
    progress.place.has_link() && !progress.fitness.has_left
}

fn assign(replica: &Arc<Replica>, place: Place) {
    replica.update(|progress| {
        progress.place = place;
        if let Place::Passing(since) = place {
            progress.passed = Some(since);
        }
    });
    if place.has_link() {
        replica.move_link(&[LinkStage::Closed, LinkStage::Asked], LinkStage::Invited);
    } else {
        replica.move_link(&[LinkStage::Asked, LinkStage::Invited], LinkStage::Closed);
    }
}

fn log_closed(link: &Link, reason: &UpstreamError) {
    if let Speaker::Rank(link) = link.speaker {
        info!(link, %reason, "ACK link closed");
    }
}

async fn open(proxy: &Proxy, peer: Peer, rank: Option<usize>) -> Result<Link, UpstreamError> {
    proxy.link.state().info().ok_or(Unfit::InfoDenied)?;
    let mut client = peer.connect(proxy).await?;
    client.introduce(proxy, ConnectionKind::Link(rank.unwrap_or(1))).await?;
    let head = join::head_for_acks(proxy).await?;
    if proxy.store.id() != Some(head.info.position.id) {
        return Err(Unfit::MasterChanged.into());
    }
    join::join(proxy, client, &head, rank.map_or(Speaker::Nobody, Speaker::Rank)).await
}
