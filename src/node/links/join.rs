//! Joins Redis's stream at its head, which costs it no fork as long as its backlog still has that point.

use std::time::{Duration, Instant};

use crate::node::shared::Node;
use crate::protocol::{Position, PsyncReply};
use crate::upstream::{Client, UpstreamError};

/// The write rate is measured over this long.
const MEASURE: Duration = Duration::from_millis(5);
/// Allowed for the request to reach Redis, beside the round trips.
const JOIN_DELAY: Duration = Duration::from_millis(10);

pub const TOO_BUSY: &str = "writes could outrun Redis's backlog and make it fork; raise its repl-backlog-size";

/// Redis's head, if a request that is sent at once can be expected to find it in the backlog.
pub async fn safe_head(node: &Node) -> Result<Position, UpstreamError> {
    const SILENT: UpstreamError = UpstreamError::NotYet("the local Redis does not answer INFO");
    let before = node.redis.ask().await.ok_or(SILENT)?;
    let started = Instant::now();
    tokio::time::sleep(MEASURE).await;
    let asked = Instant::now();
    let now = node.redis.ask().await.ok_or(SILENT)?;
    if now.info.backlog_outlasts(&before.info, started.elapsed(), JOIN_DELAY + asked.elapsed() * 2) {
        Ok(now.info.position)
    } else {
        Err(UpstreamError::NotYet(TOO_BUSY))
    }
}

/// False if Redis began a full sync after all.
pub async fn join_at(node: &Node, client: &mut Client, head: Position) -> Result<bool, UpstreamError> {
    match client.psync(&node.proxy, Some(head)).await? {
        PsyncReply::Continue(id) if id.is_none_or(|id| id == head.id) => Ok(true),
        PsyncReply::Continue(_) => Err(UpstreamError::Unfit("Redis has changed its id")),
        PsyncReply::Full(_) => Ok(false),
    }
}
