//! Joins the upstream's stream at its head, which costs it no fork as long as its backlog still has that point.

use std::sync::Arc;
use std::time::Duration;

use super::link::{Link, Speaker};
use crate::protocol::PsyncReply;
use crate::proxy::Proxy;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{NotYet, Unfit, UpstreamError};
use crate::upstream::watch::Reading;

/// The write rate is measured over this long.
const MEASURE: Duration = Duration::from_millis(10);
/// The time allowed for the request to reach the upstream, in addition to the round trips.
const JOIN_DELAY: Duration = Duration::from_millis(10);

/// A fresh reading, if the backlog can be expected to keep its head for `delay` and a few round trips.
pub async fn head_that_lasts(proxy: &Proxy, delay: Duration) -> Result<Arc<Reading>, UpstreamError> {
    let before = proxy.watch.ask().await.ok_or(NotYet::NoInfo)?;
    tokio::time::sleep(MEASURE).await;
    let now = proxy.watch.ask().await.ok_or(NotYet::NoInfo)?;
    match now.info.backlog {
        None => Err(NotYet::NoBacklog.into()),
        _ if now.info.backlog_outlasts(&before.info, now.asked - before.asked, delay + now.asked.elapsed() * 3) => {
            Ok(now)
        }
        _ => Err(NotYet::TooBusy.into()),
    }
}

/// Like `head_that_lasts`, for a request that is sent at once.
pub async fn safe_head(proxy: &Proxy) -> Result<Arc<Reading>, UpstreamError> {
    head_that_lasts(proxy, JOIN_DELAY).await
}

/// Where a link that will carry ACKs can join.
pub async fn head_for_acks(proxy: &Proxy) -> Result<Arc<Reading>, UpstreamError> {
    let (id, received) = (proxy.store.id(), proxy.store.view().resume);
    let reading = safe_head(proxy).await?;
    let head = reading.info.position;
    // A master that has gone back in time would take our ACKs for writes that it has yet to make.
    let gone_back = (id == Some(head.id) && head.offset < received) || proxy.store.master_record().gone_back.is_some();
    if gone_back { Err(Unfit::MasterChanged.into()) } else { Ok(reading) }
}

/// Fails with `Unfit::JoinForked` if the upstream may have begun a full sync after all.
pub async fn join(proxy: &Proxy, mut client: Client, at: &Reading, speaker: Speaker) -> Result<Link, UpstreamError> {
    let head = at.info.position;
    match client.psync(proxy, Some(head)).await {
        Ok(PsyncReply::Continue(id)) if id.is_none_or(|id| id == head.id) => {
            Ok(Link::new(proxy, client, head, speaker, Some(&at.info)))
        }
        Ok(PsyncReply::Continue(_)) => Err(Unfit::MasterChanged.into()),
        Ok(PsyncReply::Full(_)) | Err(ClientError::Unexpected(_) | ClientError::Timeout(_)) => {
            Err(Unfit::JoinForked.into())
        }
        Err(error) => Err(error.into()),
    }
}
