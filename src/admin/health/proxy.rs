//! Verdicts on the proxy itself: its guard, its disk, its snapshot and its settings.

use super::Severity::{Critical, Note, Warning};
use super::{Finding, Subject};
use crate::admin::status::Status;
use crate::replicas::ReplicaState;
use crate::terminal::{count, human_seconds};

/// As long as its alert fires.
const RECENT_LOSS_SECONDS: f64 = 900.0;

pub fn judge(status: &Status) -> Vec<Finding> {
    [guard, followed_loss, degraded, corrupt, fetch, settings].iter().filter_map(|judge| judge(status)).collect()
}

fn guard(status: &Status) -> Option<Finding> {
    let guard = &status.guard;
    let (summary, step) = if guard.stranger {
        (
            "The guard is holding, since another deployment's server seems to be at the master's address.",
            "Correct what the address leads to, and the hold ends. To follow this server all the same, run \
             `psync-proxy accept`.",
        )
    } else {
        (
            "The guard is holding, since the master seems to have lost data.",
            "Do not restart replicas or delete the proxy's volume. Run `psync-proxy restore` to bring the data back, \
             or `psync-proxy accept` to let the replicas drop theirs.",
        )
    };
    Some(Finding::new(Critical, Subject::Guard, "guard_holding", summary).because(guard.holding.as_ref()?).next(step))
}

fn followed_loss(status: &Status) -> Option<Finding> {
    let loss = status.guard.followed_loss.as_ref()?;
    let severity = if loss.age_seconds < RECENT_LOSS_SECONDS { Warning } else { Note };
    let age = human_seconds(loss.age_seconds.floor());
    let summary = format!("The master lost data or was swapped {age} ago, and the guard was off.");
    Some(Finding::new(severity, Subject::Guard, "master_lost_data", summary).because(&loss.reason).next(
        "Correct the address if it is wrong, or restore a backup. Set `guard.mode = \"hold\"` to be asked next time.",
    ))
}

fn degraded(status: &Status) -> Option<Finding> {
    let verdict = Finding::new(Critical, Subject::Storage, "storage_degraded", "The proxy cannot write to its disk.");
    Some(verdict.because(status.backlog.degraded.as_ref()?).next(
        "Free or grow the volume. The proxy recovers by itself, and a restart would lose what it holds in memory.",
    ))
}

fn corrupt(status: &Status) -> Option<Finding> {
    let found = status.backlog.corruptions;
    (found > 0).then(|| {
        Finding::new(Note, Subject::Storage, "storage_corrupt", "The proxy has found damaged data on its disk.")
            .because(format!("Since its start, it has found {}, and served none.", count(found, "damaged part")))
            .next("The proxy fetches again what it needs. Unless power was lost, check the disk.")
    })
}

fn fetch(status: &Status) -> Option<Finding> {
    // The error stays until the next fetch, which nobody may need for days.
    let is_needed = status.replicas.iter().any(|replica| replica.state == ReplicaState::Waiting.label());
    let severity = if is_needed { Warning } else { Note };
    let verdict = Finding::new(severity, Subject::Snapshot, "fetch_failed", "The last fetch of a snapshot failed.");
    Some(verdict.because(status.fetch.last_error.as_ref()?).next(
        "Replicas that are online are not affected, but a new one may have to wait. Run `psync-proxy refresh` to try \
         again.",
    ))
}

fn settings(status: &Status) -> Option<Finding> {
    let settings = &status.settings;
    if let Some(reason) = &settings.invalid {
        let summary = "The proxy would not start again with its present settings.";
        let verdict = Finding::new(Warning, Subject::Proxy, "would_not_start", summary).because(reason);
        return Some(verdict.next("Correct that before the next restart, and try it with `psync-proxy check`."));
    }
    (!settings.restart_needed.is_empty()).then(|| {
        Finding::new(Note, Subject::Proxy, "restart_needed", "Some changed settings are not in effect yet.")
            .because(format!("The proxy reads these only at its start: {}.", settings.restart_needed.join(", ")))
            .next("Restart the proxy.")
    })
}
