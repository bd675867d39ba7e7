//! Ends a `FAILOVER` that can no longer end by itself.
//!
//! Redis refuses every `PSYNC` during one, so a replica whose link has closed, as with a crash of the sidecar, cannot
//! return. With no `TIMEOUT`, Redis would wait for it with writes paused for good.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{error, warn};

use super::direct::address_of;
use super::shared::Node;
use crate::protocol::{Failover, Info, ListedReplica, Offset, SIDECAR_HOST};
use crate::replicas::Way;
use crate::upstream::{Client, ClientError};

/// How often to look during a `FAILOVER`. This is short enough to see all replicas level between two of the master's
/// PINGs.
const INTERVAL: Duration = Duration::from_millis(50);
/// A refused abort is repeated slowly, since each refusal adds to Redis's ACL log.
const RETRY_WHEN_REFUSED: Duration = Duration::from_secs(1);

pub const NEEDS_ABORT: &str = "a FAILOVER waits for a replica that cannot return, and writes are paused; run FAILOVER \
                               ABORT on Redis, and grant the sidecar's user +failover so that it can do that itself";

/// Redis hands over as soon as its target is level. So if every replica is level, the target is not among them.
///
/// A tool or a proxy may never acknowledge. So one that has not yet counts only if it is `loading`.
fn looks_endless(info: &Info, loading: impl Fn(&ListedReplica) -> bool) -> bool {
    let may_become_level = |line: &ListedReplica| match line.acknowledged {
        acknowledged if acknowledged == info.position.offset || line.endpoint.port == 0 => false,
        Offset::ZERO => !line.online || loading(line),
        _ => true,
    };
    match info.list.failover {
        Failover::None => false,
        Failover::WaitingForSync => !info.list.lines.iter().any(may_become_level),
        Failover::InProgress => info.background.master.as_ref().is_some_and(|heir| heir.host == SIDECAR_HOST),
    }
}

impl Node {
    pub(super) async fn watch_failovers(&self) -> Infallible {
        let watch = &self.proxy.watch;
        let mut readings = watch.changes();
        loop {
            if watch.latest().is_none_or(|reading| !reading.is_failing_over()) {
                self.needs_abort.set(false);
                readings.changed().await;
                continue;
            }
            // Look twice, since Redis checks its replicas only after it has answered its clients.
            let looks = watch.ask().await.zip(watch.ask().await);
            let mut servers = self.proxy.replicas.all();
            servers.retain(|replica| !matches!(replica.way, Way::Spliced(reason) if !reason.is_passing()));
            let loading = |line: &ListedReplica| servers.iter().any(|replica| replica.address == address_of(line));
            let is_endless = looks.is_some_and(|(first, second)| {
                first.info.position == second.info.position
                    && looks_endless(&first.info, loading)
                    && looks_endless(&second.info, loading)
            });
            sleep(if is_endless && !self.abort_failover().await { RETRY_WHEN_REFUSED } else { INTERVAL }).await;
        }
    }

    /// Returns true if Redis has aborted the `FAILOVER`, or had none to abort.
    pub(super) async fn abort_failover(&self) -> bool {
        let aborted = async { Client::connect_to_local_redis(&self.proxy).await?.call(&["FAILOVER", "ABORT"]).await };
        match aborted.await {
            Ok(_) => warn!("aborted a FAILOVER whose replica cannot return, so that writes go on"),
            Err(ClientError::Refused(text)) if text.contains("No failover in progress") => {}
            Err(error) => {
                if self.needs_abort.update(|needed| !std::mem::replace(needed, true)) {
                    error!(%error, "{NEEDS_ABORT}");
                }
                return false;
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Endpoint, Position};

    #[test]
    fn a_failover_can_end_while_any_replica_is_short_of_the_master() {
        let waiting_for = |offsets: &[u64], is_loading| {
            let mut info = Info::of(Position::of('a', 100), None);
            info.list.failover = Failover::WaitingForSync;
            info.list.lines.extend(offsets.iter().map(|&offset| ListedReplica {
                endpoint: Endpoint { host: "replica".into(), port: 6379 },
                online: true,
                acknowledged: Offset::new(offset),
                lag_seconds: 0,
            }));
            looks_endless(&info, |_| is_loading)
        };
        assert_eq!([&[][..], &[100], &[100, 99], &[0]].map(|all| waiting_for(all, true)), [true, true, false, false]);
        assert!(waiting_for(&[0], false));
    }
}
