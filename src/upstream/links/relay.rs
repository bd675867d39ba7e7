//! Serves all links: fills the store from one of them, the carrier, discards the rest, and sends the ACKs.
//!
//! Invariant: no link that may become the carrier is read beyond the store's head. So any that has reached the head
//! can take over, at any byte, and nobody behind the proxy notices.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::link::{Link, Speaker};
use super::set::{Links, keeps_link};
use super::wanted::WantedLinks;
use crate::clock::next_tick;
use crate::config::AckMode;
use crate::protocol::{Position, ReplId};
use crate::reasons::SyncKind;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::{NotYet, UpstreamError};
use crate::upstream::stream::intake::{Intake, Start};
use crate::upstream::watch::Reading;

const TICK: Duration = Duration::from_millis(250);
/// After a snapshot the ticks begin this close, since the master waits for an ACK.
const FIRST_TICK: Duration = Duration::from_millis(10);
/// How long the link of a replica that has left goes on filling the store, for want of another.
const LINGER: Duration = Duration::from_secs(1);

struct Carrier<'a> {
    link: Link,
    intake: Intake<'a>,
    /// Since when it has been waiting for a successor.
    unwanted: Option<Instant>,
}

enum Wake {
    Acks,
    News,
    Tick,
    Stream(Result<(), UpstreamError>),
}

impl<'a> Links<'a> {
    /// Does `work` while the store is not being filled, and keeps the links alive meanwhile.
    pub async fn tend_during<T>(&mut self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            done = work => done,
            Err(_) = self.serve(None, TICK) => std::future::pending().await,
        }
    }

    /// Fills the store, beginning with `master`, for as long as any link can.
    pub async fn relay(&mut self, master: Client, peer: Peer, start: Start) -> Result<Infallible, UpstreamError> {
        let proxy = self.proxy;
        self.leave_replaced_peer();
        self.peer = Some(peer);
        let head = Position { id: proxy.store.id().unwrap_or(ReplId::NONE), offset: proxy.store.view().head };
        let speaker = if proxy.mode.lists_replicas() { Speaker::Nobody } else { Speaker::Rank(1) };
        let link = Link::new(proxy, master, head, speaker, start.info.as_ref());
        let first_tick = if start.kind == SyncKind::Full { FIRST_TICK } else { TICK };
        self.serve(Some(Carrier { link, intake: Intake::new(proxy, start)?, unwanted: None }), first_tick).await
    }

    /// Only a carrier can make it fail.
    async fn serve(
        &mut self,
        mut carrier: Option<Carrier<'a>>,
        mut period: Duration,
    ) -> Result<Infallible, UpstreamError> {
        let proxy = self.proxy;
        let began = Instant::now();
        let mut acks = proxy.replicas.ack_changes();
        // These seldom change, so they are polled only when they have, and not for each batch and each ACK.
        let mut news = stream::select_all([
            proxy.replicas.changes().into_stream(),
            proxy.link_requests.changes().into_stream(),
            proxy.watch.changes().into_stream(),
        ]);
        let mut tick = pin!(sleep(Duration::ZERO));
        let mut redis: Option<Arc<Reading>> = None;
        let mut wanted = WantedLinks::default();
        loop {
            let wake = tokio::select! {
                () = acks.changed() => Wake::Acks,
                _ = news.next() => Wake::News,
                () = self.finish_opening() => Wake::News,
                () = &mut tick => Wake::Tick,
                ready = ready(carrier.as_mut()) => Wake::Stream(ready),
            };
            let is_tick = matches!(wake, Wake::Tick);
            let mut link = carrier.as_mut().map(|carrier| &mut carrier.link);
            match wake {
                Wake::Acks => self.acknowledge(link, redis.as_deref(), false).await?,
                Wake::News | Wake::Tick => {
                    if is_tick {
                        tick.as_mut().reset(if period == TICK {
                            next_tick(TICK)
                        } else {
                            (Instant::now() + period).into()
                        });
                        period = TICK.min(period * 2);
                        self.check_links(link.as_deref_mut()).await?;
                    }
                    // An older reading may be of the server before this one.
                    redis = proxy.watch.latest().filter(|reading| proxy.mode.watches_always || reading.asked >= began);
                    wanted = self.review(link.as_deref(), redis.as_deref());
                    self.acknowledge(link, redis.as_deref(), is_tick).await?;
                    carrier.iter_mut().for_each(|carrier| carrier.judge(&wanted));
                }
                Wake::Stream(ready) => {
                    let Some(carrier) = &mut carrier else { continue };
                    self.take_stream(carrier, ready, redis.as_deref()).await?;
                }
            }
            if let Some(carrier) = carrier.as_mut().filter(|carrier| carrier.unwanted.is_some()) {
                self.replace(carrier, &wanted, redis.as_deref()).await?;
            }
        }
    }

    async fn check_links(&mut self, mut carrier: Option<&mut Link>) -> Result<(), UpstreamError> {
        let timeout = self.proxy.settings().config.upstream.timeout;
        if carrier.as_ref().is_some_and(|carrier| carrier.last_read.elapsed() > timeout) {
            return Err(ClientError::Timeout(timeout).into());
        }
        self.look_for_closed(carrier.as_deref_mut()).await;
        self.discard(carrier.as_deref()).await;
        Ok(())
    }

    async fn take_stream(
        &mut self,
        carrier: &mut Carrier<'a>,
        ready: Result<(), UpstreamError>,
        redis: Option<&Reading>,
    ) -> Result<(), UpstreamError> {
        let getack = self.forward(carrier).await?;
        match ready {
            Ok(()) => self.discard(Some(&carrier.link)).await,
            // Redis may have closed just this link, as it does for `CLIENT KILL` or a deleted user.
            Err(error @ UpstreamError::Client(_)) => {
                carrier.link.note_dropped(self.proxy);
                return if self.hand_over(carrier).await { Ok(()) } else { Err(error) };
            }
            Err(error) => return Err(error),
        }
        if getack && self.proxy.settings.load().config.ack.mode == AckMode::Received {
            self.acknowledge(Some(&mut carrier.link), redis, false).await?;
        } else if getack && self.proxy.replicas.seats() == 0 {
            // That is how a shutdown begins.
            self.proxy.watch.hint();
        }
        Ok(())
    }

    /// True if the bytes held a GETACK.
    async fn forward(&mut self, carrier: &mut Carrier<'a>) -> Result<bool, UpstreamError> {
        self.look_for_closed(Some(&mut carrier.link)).await;
        self.proxy.replicas.until_no_doubts().await;
        let getack = carrier.intake.forward(&mut carrier.link.client).await?;
        carrier.link.last_read = Instant::now();
        Ok(getack)
    }

    /// Replaces a carrier that is no longer wanted. It goes on for as long as it shows Redis nothing false.
    async fn replace(
        &mut self,
        carrier: &mut Carrier<'a>,
        wanted: &WantedLinks,
        redis: Option<&Reading>,
    ) -> Result<(), UpstreamError> {
        let has_successor = self.others.iter().any(|link| link.may_carry(&carrier.link));
        if has_successor {
            self.forward(carrier).await?;
            if self.hand_over(carrier).await {
                // The new one has yet to be judged.
                self.proxy.replicas.announce();
                return Ok(());
            }
        }
        if let Some(absence) = wanted.absence {
            return Err(absence.into());
        }
        let has_left = matches!(&carrier.link.speaker, Speaker::Replica(replica) if replica.fitness().has_left);
        let is_counted =
            !has_successor && redis.is_none_or(|redis| redis.replicas_needed > 0 || redis.is_failing_over());
        if has_left && (is_counted || carrier.unwanted.is_some_and(|since| since.elapsed() > LINGER)) {
            return Err(NotYet::LastReplicaLeft.into());
        }
        Ok(())
    }

    /// Closes the carrier, all of whose bytes are in the store, if another link can go on from there.
    async fn hand_over(&mut self, carrier: &mut Carrier<'a>) -> bool {
        let head = self.proxy.store.view().head;
        self.discard(Some(&carrier.link)).await;
        let is_fit = |link: &Link| link.may_carry(&carrier.link) && link.position.offset <= head;
        while let Some(index) = self.others.iter().position(is_fit).filter(|_| !carrier.intake.has_spooled()) {
            let mut link = self.others.remove(index);
            if link.catch_up(head, &mut self.scratch).await.is_ok() {
                link.last_read = Instant::now();
                std::mem::replace(&mut carrier.link, link).close();
                carrier.unwanted = None;
                return true;
            }
            link.note_dropped(self.proxy);
        }
        false
    }
}

impl Carrier<'_> {
    fn judge(&mut self, wanted: &WantedLinks) {
        let is_wanted = match &self.link.speaker {
            Speaker::Rank(rank) => wanted.ranks.contains(rank),
            Speaker::Replica(replica) => keeps_link(replica),
            Speaker::Nobody => wanted.own > 0,
        };
        // One that is spent is read to its end.
        self.unwanted = (!is_wanted && !self.link.is_spent).then(|| self.unwanted.unwrap_or_else(Instant::now));
    }
}

async fn ready(carrier: Option<&mut Carrier<'_>>) -> Result<(), UpstreamError> {
    match carrier {
        Some(carrier) => carrier.intake.ready(&mut carrier.link.client).await,
        None => std::future::pending().await,
    }
}
