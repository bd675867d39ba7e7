//! Gathers from the running proxy what `wanted` decides by.

use std::sync::Arc;
use std::time::Instant;

use super::wanted::{Backing, Claim, Outlook, Trust, why_no_own_link};
use crate::config::AckMode;
use crate::mode::LinkPolicy;
use crate::protocol::{Info, Offset};
use crate::proxy::Proxy;
use crate::replicas::{LinkStage, Replica, ReplicaKind};
use crate::store::View;
use crate::upstream::error::{NotYet, Unfit, UpstreamError};
use crate::upstream::watch::Reading;

/// Returns the outlook, and the replica behind each of its claims. The links for ranks and the sidecar's own are all
/// given as closed, for the caller to correct.
pub fn outlook<'a>(proxy: &Proxy, redis: Option<&'a Reading>) -> (Outlook<'a>, Vec<Arc<Replica>>) {
    let view = proxy.store.view();
    let (ranks, mut replicas) = match proxy.mode.links {
        LinkPolicy::Ranks(count) => (count, Vec::new()),
        LinkPolicy::Replicas(_) => (0, proxy.replicas.fed()),
    };
    let mut claims = Vec::new();
    replicas.retain(|replica| {
        let progress = replica.progress();
        let claim = Claim {
            stream: progress.id,
            began: progress.began,
            heard: progress.heard,
            acked_at: progress.acked_at,
            place: progress.place,
            passed: progress.passed,
            is_open: progress.link == LinkStage::Open,
        };
        let has_claim = progress.link != LinkStage::Dropped;
        claims.extend(has_claim.then_some(claim));
        has_claim
    });
    let outlook = Outlook {
        now: Instant::now(),
        policy: proxy.mode.links,
        redis,
        head: view.history.is_some().then_some(view.head),
        ranks: (1..=ranks)
            .map(|rank| Backing { replica: backing(proxy, &view, redis, rank), is_open: false })
            .collect(),
        claims,
        requested: proxy.link_requests.requested(),
        own_link: proxy.settings().config.node.own_link,
        own_links_open: 0,
        trust: match proxy.holding() {
            Some(_) if proxy.holds_master() => Trust::Held,
            Some(_) => Trust::Suspected,
            None => Trust::Trusted,
        },
    };
    (outlook, replicas)
}

fn backing(proxy: &Proxy, view: &View, redis: Option<&Reading>, rank: usize) -> Option<(Offset, Instant)> {
    let ranked = proxy.replicas.rank(view.epoch, rank).map(|ranked| (ranked.ack.applied, ranked.heard));
    // A shutdown waits for a replica that has yet to load its snapshot.
    let is_awaited = || {
        redis.is_some_and(|redis| redis.info.shutting_down)
            && proxy.replicas.fed().iter().any(|replica| replica.kind == ReplicaKind::Replica)
    };
    match proxy.settings.load().config.ack.mode {
        _ if rank > 1 => ranked,
        AckMode::Replica => ranked.or_else(|| is_awaited().then(|| (Offset::ZERO, Instant::now()))),
        AckMode::Received => Some((view.resume, Instant::now())),
        AckMode::None => None,
    }
}

/// Decides whether to ask a server for its stream, once the guard has let it pass. `suspected` says that the guard let
/// it pass although it seems to have lost data.
pub async fn admit(proxy: &Proxy, info: Option<&Info>, suspected: bool) -> Result<(), UpstreamError> {
    if !proxy.mode.lists_replicas() {
        return Ok(());
    }
    let info = info.ok_or(Unfit::NodeNeedsInfo)?;
    proxy.link.trusted.set(Some(info.position.id));
    let reading = proxy.watch.ask().await.ok_or(NotYet::NoInfo)?;
    if reading.info.role != info.role {
        return Err(NotYet::HistoryChanged.into());
    }
    let (mut outlook, _) = outlook(proxy, Some(&reading));
    if suspected {
        outlook.trust = Trust::Suspected;
    }
    why_no_own_link(&outlook, &reading).map_or(Ok(()), |absence| Err(absence.into()))
}
