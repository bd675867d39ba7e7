//! An orderly stop, during which Redis keeps counting its replicas for as long as the sidecar can see to that.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::info;

use super::shared::Node;
use super::take_back::RETURN_TIME;
use crate::protocol::Failover;
use crate::replicas::{LinkStage, Way};
use crate::upstream::Reading;

/// How long to wait for a `FAILOVER` or a `SHUTDOWN` to end. This leaves time for the rest of a stop within the grace
/// period.
const PATIENCE: Duration = Duration::from_secs(4);
/// How long to wait for Redis to answer, and for replicas that are let go to dial it.
const MOMENT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(20);

fn waits_for_replicas(reading: &Reading) -> bool {
    reading.info.list.failover == Failover::WaitingForSync || reading.info.shutting_down
}

impl Node {
    /// Calls `let_go` when the replicas may be disconnected. The sidecar must go on following Redis meanwhile.
    pub async fn hand_replicas_to_redis(&self, let_go: impl FnOnce()) {
        let watch = &self.proxy.watch;
        let look = async || timeout(MOMENT, watch.ask()).await.ok().flatten();
        let listed = || {
            let replicas = self.proxy.replicas.all();
            replicas
                .iter()
                .filter(|replica| replica.way != Way::Fed || replica.progress().link == LinkStage::Open)
                .count()
        };
        // Fall back on the last reading, since a Redis that is slow to answer needs its stand-in links all the same.
        let mut reading = look().await.or_else(|| watch.latest());
        if reading.as_deref().is_some_and(waits_for_replicas) && listed() > 0 {
            info!("Redis is waiting for its replicas, so the sidecar waits too");
            let ended = async {
                while reading.as_deref().is_some_and(waits_for_replicas) {
                    sleep(POLL).await;
                    reading = look().await.or_else(|| watch.latest());
                }
            };
            if timeout(PATIENCE, ended).await.is_err() && reading.as_deref().is_some_and(Reading::is_failing_over) {
                let _ = timeout(MOMENT, self.abort_failover()).await;
            }
        }
        let Some(before) = reading.filter(|reading| listed() > 0 && !reading.is_failing_over()) else {
            return let_go();
        };

        let moving = listed();
        let stand_ins = self.stand_in_for(moving, &before).await;
        // Count syncs, since Redis's list cannot tell a replica that has returned from a link that Redis has yet to see
        // closed.
        let syncs = |reading: &Reading| reading.info.list.syncs();
        let goal = syncs(look().await.as_deref().unwrap_or(&before)).saturating_add(moving as u64);
        let_go();
        let have_returned = async {
            while let Some(now) = watch.ask().await {
                // A `FAILOVER` that began meanwhile has no replica left to wait for.
                if now.info.list.failover == Failover::WaitingForSync && listed() == 0 && now.info.list.lines.is_empty()
                {
                    self.abort_failover().await;
                } else if syncs(&now) >= goal {
                    return;
                }
                sleep(POLL).await;
            }
        };
        // Without a network rule that falls back to Redis the replicas cannot return, so wait longer only if Redis
        // would refuse writes without them.
        let _ = timeout(if before.replicas_needed > 0 { RETURN_TIME } else { MOMENT }, have_returned).await;
        drop(stand_ins);
    }
}
