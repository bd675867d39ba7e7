//! Verdicts on a sidecar's Redis: against its own master, and on the ways that its replicas take.

use super::Severity::{Critical, Pending, Warning};
use super::replicas::name_some;
use super::{Finding, Subject};
use crate::admin::status::{FAR_BEHIND_BYTES, LAGGING_SECONDS, Status};
use crate::config::human_bytes;
use crate::node::{MasterLink, NodeMasterStatus, NodeStatus, RouteStatus};
use crate::replicas::DirectReason;

pub fn judge(status: &Status) -> Vec<Finding> {
    let Some(node) = &status.node else { return Vec::new() };
    let stuck = node.stuck_failover.as_ref().map(|reason| {
        Finding::new(Critical, Subject::Redis, "failover_stuck", "A FAILOVER cannot end, and writes are paused.")
            .because(reason)
            .next("Run `FAILOVER ABORT` on Redis.")
    });
    stuck.into_iter().chain(redis(status, node)).chain(routes(node)).collect()
}

fn redis(status: &Status, node: &NodeStatus) -> Option<Finding> {
    if node.loading {
        let verdict = Finding::new(Pending, Subject::Redis, "redis_loading", "Redis is loading its data.");
        return Some(verdict.because("It has just started, or has received a snapshot.").next("Wait for it to end."));
    }
    // With a link that is down, the link's verdict has the cause.
    if node.role == "unknown" && status.upstream.fault.is_none() && !status.upstream.info_denied {
        let verdict = Finding::new(Critical, Subject::Redis, "redis_silent", "Redis does not answer the sidecar.");
        return Some(
            verdict
                .because("Its `INFO` has not come for three seconds.")
                .next("Check that Redis runs, and whether it is busy with a slow command or is frozen."),
        );
    }
    let master = node.master.as_ref()?;
    let address = &master.address;
    match master.link {
        MasterLink::Up => lag(master, status.upstream.idle_seconds.filter(|_| status.upstream.behind_bytes.is_some())),
        MasterLink::Syncing => Some(
            Finding::new(
                Pending,
                Subject::Redis,
                "redis_syncing",
                format!("Redis is getting a snapshot from {address}."),
            )
            .because("It is new, or could not resume where it was.")
            .next("Wait for it to end. `psync-proxy status` beside the master shows the progress and the reason."),
        ),
        MasterLink::Down => {
            let summary = format!("Redis has no link to its master {address}.");
            let verdict = Finding::new(Critical, Subject::Master, "redis_link_down", summary);
            Some(match &master.unseen {
                Some(reason) => verdict
                    .because(format!("The sidecar cannot ask that master either: {reason}"))
                    .next("Check that the master runs. Sentinel or the Cluster replaces one that has failed."),
                None => verdict.because("That master answers the sidecar, but has not given Redis its stream.").next(
                    "If it lasts, read Redis's log, check its `masterauth`, and run `psync-proxy doctor` here, which \
                     tries the port of the master's sidecar.",
                ),
            })
        }
    }
}

/// `idle_seconds` is for how long Redis has applied nothing, if the sidecar can tell.
fn lag(master: &NodeMasterStatus, idle_seconds: Option<f64>) -> Option<Finding> {
    let address = &master.address;
    let Some(behind) = master.behind_bytes else {
        let summary = format!("The sidecar cannot see how far Redis is behind its master {address}.");
        let verdict = Finding::new(Warning, Subject::Master, "redis_lag_unseen", summary);
        return Some(
            verdict
                .because(master.unseen.as_deref().unwrap_or("no reason is known"))
                .next("Check that the master answers, and that it lets the sidecar's user log in and run `INFO`."),
        );
    };
    let is_slow = [master.behind_seconds, idle_seconds].into_iter().flatten().any(|time| time >= LAGGING_SECONDS);
    let is_far = behind >= FAR_BEHIND_BYTES || is_slow;
    let (cause, step) = match master.unapplied_bytes {
        Some(unapplied) if unapplied > 0 => (
            format!("Redis has received {} that it has not applied.", human_bytes(unapplied)),
            "Look at Redis's `SLOWLOG`, its CPU and swap, and whether `CLIENT PAUSE` holds it.",
        ),
        _ => (
            "Redis has not read those bytes yet.".to_owned(),
            "Run `psync-proxy status --all`, which says whether the master's sidecar has sent them.",
        ),
    };
    let summary = format!("Redis is {} behind its master {address}.", human_bytes(behind));
    let verdict = Finding::new(if is_far { Warning } else { Pending }, Subject::Redis, "redis_lagging", summary);
    (behind > 0).then(|| verdict.because(cause).next(step))
}

fn routes(node: &NodeStatus) -> Vec<Finding> {
    let (mut denied, mut bypassing, mut kept, mut moving) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for replica in node.replicas.iter().filter(|replica| replica.is_stray()) {
        if replica.missing_right.is_some() {
            denied.push(replica);
        } else if replica.reason == DirectReason::BypassesSidecar.label() {
            bypassing.push(replica);
        } else if replica.obstacle_lasts {
            kept.push(replica);
        } else {
            moving.push(replica);
        }
    }
    let names = |group: &[&RouteStatus]| name_some(group.iter().map(|replica| replica.address.as_str()));
    let obstacle = |group: &[&RouteStatus]| group.iter().find_map(|replica| replica.obstacle.clone());
    let mut verdicts = Vec::new();
    if let Some(right) = denied.iter().find_map(|replica| replica.missing_right.as_ref()) {
        let summary = format!("The sidecar's user lacks the ACL right {right}.");
        verdicts.push(
            Finding::new(Warning, Subject::Replicas, "missing_right", summary)
                .because(format!("It needs that to take back {}, which Redis feeds itself.", names(&denied)))
                .next("Run `ACL SETUSER` for that user with `+client|list +client|kill`."),
        );
    }
    if !bypassing.is_empty() {
        let summary = format!("The sidecar is bypassed by {}.", names(&bypassing));
        let cause = "It dialled Redis itself, although the sidecar was listening";
        verdicts.push(
            Finding::new(Warning, Subject::Replicas, "replica_bypasses_sidecar", summary)
                .because(obstacle(&bypassing).unwrap_or(cause.into()))
                .next(
                    "Run `psync-proxy doctor` beside the replica, which says what its rules lack. With no rules, have this \
                     node announce the sidecar's port, and replicate from that.",
                ),
        );
    }
    for (group, severity, step) in [
        (kept, Warning, "Change the setting that is named above, and the sidecar takes it back by itself."),
        (moving, Pending, "Wait. The sidecar takes it back as soon as it can resume it."),
    ] {
        let Some(first) = group.first() else { continue };
        let summary = format!("Redis itself feeds {}, and not the sidecar.", names(&group));
        let cause = obstacle(&group).unwrap_or(format!("It is {}, for the reason `{}`.", first.route, first.reason));
        verdicts.push(Finding::new(severity, Subject::Replicas, "replica_not_fed", summary).because(cause).next(step));
    }
    verdicts
}
