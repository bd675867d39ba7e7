//! How a sidecar follows its Redis differently from a plain proxy.

use std::convert::Infallible;
use std::time::Duration;

use super::{join, relay};
use crate::node::shared::Node;
use crate::protocol::{Info, Position};
use crate::upstream::{Client, Mode, Start, UpstreamError};

/// A master that restarts is often about to be made a replica, which takes Sentinel some ten seconds.
const DEMOTION_TIME: Duration = Duration::from_secs(15);
/// A replica that asked this recently is still waiting, or about to ask again.
const STILL_ASKING: Duration = Duration::from_secs(5);
/// A waiting replica asks again after each attempt.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(20);

impl Mode for Node {
    async fn admit(&self, info: Option<&Info>) -> Result<(), UpstreamError> {
        let info = info.ok_or(UpstreamError::Unfit("node mode needs INFO; grant the sidecar's user +info"))?;
        self.trusted.set(Some(info.position.id));
        let sample = self.redis.ask().await.ok_or(UpstreamError::NotYet("the local Redis does not answer INFO"))?;
        if sample.own_link_would_allow_writes() { Err(UpstreamError::NotYet(relay::MIN_REPLICAS)) } else { Ok(()) }
    }

    async fn head_to_join(&self, info: &Info) -> Result<Option<Position>, UpstreamError> {
        if info.backlog.is_some() {
            let head = join::safe_head(self).await?;
            // The guard has judged that id, and no other.
            let unchanged = (head.id == info.position.id).then_some(head);
            return unchanged.map(Some).ok_or(UpstreamError::NotYet("Redis changed its id during the handshake"));
        }
        // Only a full sync makes a master start a backlog.
        let restarted = self.proxy.store.id().is_some() && info.uptime.is_some_and(|uptime| uptime < DEMOTION_TIME);
        if restarted && self.asked.get().is_none_or(|asked| asked.elapsed() > STILL_ASKING) {
            return Err(UpstreamError::NotYet("Redis has just restarted, and no replica needs it to fork yet"));
        }
        Ok(None)
    }

    async fn retry_wanted(&self) {
        let mut asked = self.asked.subscribe();
        tokio::time::sleep(MIN_RETRY_PAUSE).await;
        asked.changed().await;
    }

    async fn relay(&self, master: Client, start: Start<'_>) -> Result<Infallible, UpstreamError> {
        relay::run(self, master, start).await
    }
}
