//! Returns replicas to the sidecar that Redis feeds itself, by closing their connections once the sidecar can
//! resume them. One goes at a time, so that the others still count for `WAIT` and `min-replicas-to-write`.
//!
//! Of the direct ones, only those are closed that connected before the sidecar listened. Any later one has shown
//! that it does not come this way.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use super::local_redis::{self, ListedReplica, Sample};
use super::report::direct_replicas;
use super::routes::Route;
use super::shared::Node;
use crate::downstream::sync::decide::{Facts, Verdict};
use crate::protocol::{Offset, Position, Psync};

/// Lets a failover finish before anything is disturbed.
const SETTLED: Duration = Duration::from_secs(1);
/// For the last one to come back.
const INTERVAL: Duration = Duration::from_millis(250);

fn is_passing_splice(route: Route) -> bool {
    matches!(route, Route::Spliced(reason) if reason.is_passing())
}

impl Node {
    pub async fn watch_redis(self: Arc<Self>) {
        let never: Infallible = tokio::select! {
            never = self.redis.watch(&self.proxy) => never,
            never = self.take_back() => never,
        };
        match never {}
    }

    async fn take_back(&self) -> Infallible {
        loop {
            tokio::time::sleep(INTERVAL).await;
            if self.redis.latest().is_none() || !self.has_any_to_take_back() {
                continue;
            }
            // Asked anew: a replica that is closed during a FAILOVER cannot return, and Redis would wait for it forever.
            let Some(sample) = self.redis.ask().await.filter(|sample| !sample.failing_over) else { continue };
            let following = self.proxy.link.state().phase.is_up() && !self.proxy.holds_master();
            if following && self.proxy.store.id() == Some(sample.info.position.id) && !self.end_a_splice(&sample) {
                self.close_a_direct_link(&sample).await;
            }
        }
    }

    fn has_any_to_take_back(&self) -> bool {
        !self.routes.list(is_passing_splice).is_empty()
            || self.redis.inherited.get().is_some_and(|found| !found.client_ids.is_empty())
    }

    /// Only an ACK shows that a replica has loaded its snapshot.
    fn can_resume(&self, sample: &Sample, replica: &ListedReplica) -> bool {
        let position = Position { id: sample.info.position.id, offset: replica.acknowledged };
        replica.online
            && replica.acknowledged > Offset::ZERO
            && matches!(Facts::of(&self.proxy).verdict(Psync::Resume(position)), Verdict::Continue(_))
    }

    fn end_a_splice(&self, sample: &Sample) -> bool {
        let splices = self.routes.list(is_passing_splice);
        let ready = splices.into_iter().find(|splice| {
            let mut lines = sample.replicas.iter().filter(|listed| listed.address == splice.address).peekable();
            splice.since.elapsed() > SETTLED
                && lines.peek().is_some()
                && lines.all(|listed| self.can_resume(sample, listed))
        });
        let Some(splice) = ready else { return false };
        info!(replica = %splice.address, "taking back a replica that was spliced");
        splice.take_back.cancel();
        true
    }

    async fn close_a_direct_link(&self, sample: &Sample) {
        let Some(mut inherited) = self.redis.inherited.get().filter(|found| !found.client_ids.is_empty()) else {
            return;
        };
        let direct = direct_replicas(sample, &self.routes.list(|_| true));
        if inherited.run_id != sample.info.run_id || direct.is_empty() {
            inherited.client_ids.clear();
        } else if !direct.iter().all(|listed| self.can_resume(sample, listed)) {
            // Redis does not say which connection is which replica's.
            return;
        }
        if let Some(id) = inherited.client_ids.pop() {
            let closed = async { local_redis::connect(&self.proxy).await?.call(&["CLIENT", "KILL", "ID", &id]).await };
            match closed.await {
                Ok(_) => info!(client = id, "taking back a replica that went direct"),
                Err(error) => warn!(%error, "cannot take back a replica that went direct; grant +client|kill"),
            }
        }
        self.redis.inherited.set(Some(inherited));
    }
}
