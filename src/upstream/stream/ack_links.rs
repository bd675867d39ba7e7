//! The extra links that make `WAIT` count the replicas behind the proxy. The master counts connections, so link k
//! acknowledges the k-th highest offset among them, and discards the stream.
//!
//! Invariant: an open link has acknowledged nothing that fewer than k attached replicas have.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;
use tracing::{info, warn};

use crate::protocol::PsyncReply;
use crate::proxy::Proxy;
use crate::replicas::Ranked;
use crate::store::Epoch;
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::UpstreamError;

const TICK: Duration = Duration::from_millis(250);
/// Replicas acknowledge each second. A link opens only for those that have done so within this time.
const ALIVE: Duration = Duration::from_secs(3);
/// A request to join must reach the master before its backlog has moved on. This is allowed beside the
/// round trips.
const JOIN_DELAY: Duration = Duration::from_millis(25);
/// Nobody waits for discarded bytes, so they are left to pile up for this long between reads.
const DISCARD_PAUSE: Duration = Duration::from_millis(2);

pub async fn run(proxy: Arc<Proxy>, peer: Peer, rank: usize) {
    let mut acks = proxy.acks.changes();
    let mut forks = Backoff::for_forks();
    let mut last_complaint = String::new();
    loop {
        let _ = tokio::time::timeout(TICK, acks.changed()).await;
        let epoch = proxy.store.view().epoch;
        if !proxy.link.state().phase.is_up()
            || proxy.acks.rank(epoch, rank).is_none_or(|ranked| ranked.heard.elapsed() > ALIVE)
        {
            continue;
        }
        match join(&proxy, &peer, rank, epoch).await {
            Ok(Some(client)) => {
                info!(link = rank, "ACK link is up");
                last_complaint.clear();
                let _counted = Counted::new(&proxy.link.ack_links);
                let Err(reason) = carry(&proxy, client, rank, epoch).await;
                info!(link = rank, %reason, "ACK link closed");
            }
            Ok(None) => {
                warn!(
                    link = rank,
                    "the master's backlog moved on before an ACK link could join; raise its repl-backlog-size"
                );
                tokio::time::sleep(forks.next()).await;
            }
            Err(error) => {
                let reason = error.to_string();
                if reason != last_complaint {
                    warn!(link = rank, reason, "cannot open an ACK link, so WAIT counts too few replicas; retrying");
                    last_complaint = reason;
                }
                tokio::time::sleep(TICK).await;
            }
        }
    }
}

/// Counts a link as open, however its task ends.
struct Counted<'a>(&'a AtomicUsize);

impl<'a> Counted<'a> {
    fn new(open: &'a AtomicUsize) -> Self {
        open.fetch_add(1, Relaxed);
        Self(open)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Joins the stream at the master's own head. `None` if it may have begun a full sync all the same.
async fn join(proxy: &Proxy, peer: &Peer, rank: usize, epoch: Epoch) -> Result<Option<Client>, UpstreamError> {
    const NO_INFO: UpstreamError = UpstreamError::Unfit("the master does not let this user run INFO");
    proxy.link.state().info().ok_or(NO_INFO)?;
    let received = proxy.store.view().resume;
    let mut client = peer.connect(proxy).await?;
    client.introduce(proxy, ConnectionKind::Link(rank)).await?;
    let before = client.info().await?.ok_or(NO_INFO)?;
    let started = Instant::now();
    tokio::time::sleep(JOIN_DELAY).await;
    let asked = Instant::now();
    let now = client.info().await?.ok_or(NO_INFO)?;

    let view = proxy.store.view();
    let id = now.position.id;
    // A master that has gone back in time would take our ACKs for writes that it has yet to make.
    let gone_back = now.position.offset < received || proxy.store.master_record().gone_back.is_some();
    if gone_back || view.epoch != epoch || view.history.is_none_or(|history| history.id() != id) {
        return Err(UpstreamError::Unfit("the master has changed"));
    }
    if !now.backlog_outlasts(&before, started.elapsed(), JOIN_DELAY + asked.elapsed() * 4) {
        return Err(UpstreamError::NotYet(
            "writes could outrun the master's backlog and make it fork; raise its repl-backlog-size",
        ));
    }
    match client.psync(proxy, Some(now.position)).await {
        Ok(PsyncReply::Continue(answered)) if answered.is_none_or(|answered| answered == id) => {
            client.stay_out_of_slot_changes(&now).await?;
            Ok(Some(client))
        }
        Ok(PsyncReply::Continue(_)) => Err(UpstreamError::Unfit("the master has changed")),
        Ok(PsyncReply::Full(_)) | Err(ClientError::Unexpected(_) | ClientError::Timeout(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

async fn carry(
    proxy: &Proxy,
    mut client: Client,
    rank: usize,
    epoch: Epoch,
) -> Result<std::convert::Infallible, UpstreamError> {
    let mut acks = proxy.acks.changes();
    let mut ticks = tokio::time::interval(TICK);
    let mut discarded = vec![0; 128 * 1024];
    let mut sent: Option<Ranked> = None;
    let mut last_read = Instant::now();
    let mut paused_until = None;
    loop {
        let heartbeat = tokio::select! {
            biased;
            _ = acks.changed() => false,
            _ = ticks.tick() => true,
            () = tokio::time::sleep_until(paused_until.unwrap_or_else(tokio::time::Instant::now)), if paused_until.is_some() => {
                paused_until = None;
                continue;
            }
            read = client.stream.read(&mut discarded), if paused_until.is_none() => {
                match read? {
                    0 => return Err(ClientError::Closed.into()),
                    1..4096 => {
                        client.stream.socket().unwatch();
                        paused_until = Some(tokio::time::Instant::now() + DISCARD_PAUSE);
                    }
                    _ => tokio::task::yield_now().await,
                }
                last_read = Instant::now();
                continue;
            }
        };
        if last_read.elapsed() > client.timeout {
            return Err(ClientError::Timeout(client.timeout).into());
        }
        if proxy.store.view().epoch != epoch {
            return Err(UpstreamError::Unfit("the master has changed"));
        }
        // An ACK cannot be lowered, so a link that has lost its backing must go.
        let still_backed = |now: &Ranked| {
            sent.is_none_or(|sent| now.ack.applied >= sent.ack.applied && now.ack.fsynced >= sent.ack.fsynced)
        };
        let now = proxy
            .acks
            .rank(epoch, rank)
            .filter(still_backed)
            .ok_or(UpstreamError::Unfit("a replica behind it has left"))?;
        // Silent replicas make a silent link, which is what `min-replicas-max-lag` goes by.
        if sent.is_none_or(|sent| now.ack != sent.ack || (heartbeat && now.heard > sent.heard)) {
            client.send(&now.ack.encode()).await?;
            sent = Some(now);
        }
    }
}
