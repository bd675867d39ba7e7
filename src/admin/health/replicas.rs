//! Verdicts on the replicas. Those with one problem share one verdict, which goes by the worst of them.

use std::cmp::Reverse;

use super::Severity::{Pending, Warning};
use super::{Finding, Subject};
use crate::admin::status::{FollowingReplica, ReplicaCondition, Status, WaitingPlace};
use crate::config::human_bytes;
use crate::terminal::{count, human_seconds};

const MAX_NAMED: usize = 3;
/// A replica that lags by this share of the backlog is about to need a full sync.
const NEAR_END: f64 = 0.8;

pub fn judge(status: &Status) -> Vec<Finding> {
    let mut all = Vec::from_iter(status.followers());
    all.sort_by_key(|replica| Reverse(replica.lag_bytes));
    let those = |condition| Vec::from_iter(all.iter().filter(|replica| replica.condition == condition));
    let limit = status.backlog.limit_bytes as f64 * NEAR_END;
    let near_end = all.iter().filter(|replica| replica.waiting.is_some() && replica.lag_bytes as f64 > limit);
    let verdicts = [
        lagging(&those(ReplicaCondition::Lagging)),
        near_backlog_end(&Vec::from_iter(near_end)),
        syncing(&those(ReplicaCondition::Syncing)),
        catching_up(&those(ReplicaCondition::CatchingUp)),
    ];
    verdicts.into_iter().flatten().collect()
}

/// Such as `replica a:1`, or `5 replicas (a:1, b:1, c:1 and 2 more)`.
pub fn name_some<'a>(addresses: impl ExactSizeIterator<Item = &'a str>) -> String {
    let all = addresses.len();
    let named = Vec::from_iter(addresses.take(MAX_NAMED)).join(", ");
    match all {
        1 => format!("replica {named}"),
        ..=MAX_NAMED => format!("{all} replicas ({named})"),
        _ => format!("{} ({named} and {} more)", count(all as u64, "replica"), all - MAX_NAMED),
    }
}

/// The start of a sentence, with its verb.
fn they_are(group: &[&FollowingReplica<'_>]) -> String {
    match group {
        [one] => format!("Replica {} is", one.address),
        _ => format!("{} are", name_some(group.iter().map(|replica| replica.address))),
    }
}

fn up_to(group: &[&FollowingReplica<'_>]) -> &'static str {
    if group.len() > 1 { "up to " } else { "" }
}

fn lagging(group: &[&FollowingReplica<'_>]) -> Option<Finding> {
    let worst = group.first()?;
    let age = human_seconds(group.iter().map(|replica| replica.lag_seconds).fold(0.0, f64::max));
    let summary = format!("{} {}{} and {age} behind.", they_are(group), up_to(group), human_bytes(worst.lag_bytes));
    let step = match worst.waiting.and_then(|waiting| waiting.mostly) {
        Some(WaitingPlace::Unread) => "Look at the network to the upstream, and at the proxy's CPU and disk.",
        Some(WaitingPlace::Unsent) => {
            "If other replicas keep up, this one reads too slowly: look at its `SLOWLOG`, CPU, swap and network. If \
             all lag, look at the proxy's CPU and bandwidth."
        }
        _ => "Look at the replica's `SLOWLOG`, its CPU and swap, and whether `CLIENT PAUSE` holds it.",
    };
    let cause = match worst.waiting {
        Some(waiting) => format!("For {}: {waiting}.", worst.address),
        None => format!("Redis feeds {} itself, and has had no acknowledgement of those bytes.", worst.address),
    };
    Some(Finding::new(Warning, Subject::Replicas, "replica_lagging", summary).because(cause).next(step))
}

fn near_backlog_end(group: &[&FollowingReplica<'_>]) -> Option<Finding> {
    let behind = human_bytes(group.first()?.lag_bytes);
    let summary = format!("{} about to fall off the backlog.", they_are(group));
    Some(
        Finding::new(Warning, Subject::Replicas, "replica_near_backlog_end", summary)
            .because(format!("The lag of {behind} is over 80% of the backlog. Beyond that, it takes a full sync."))
            .next("Raise `storage.backlog_size`, which needs no restart."),
    )
}

fn syncing(group: &[&FollowingReplica<'_>]) -> Option<Finding> {
    let first = group.first()?;
    let stage = match first.fed.map(|replica| replica.state.as_str()) {
        Some("waiting") => "is waiting for a snapshot",
        Some("snapshot") => "is receiving its snapshot",
        Some(_) => "is loading its snapshot",
        None => "is getting its snapshot from Redis",
    };
    let reason = first.fed.and_then(|replica| replica.last_full_sync_reason.as_ref());
    let reason = reason.map_or(String::new(), |reason| format!(", for the reason `{reason}`"));
    Some(
        Finding::new(Pending, Subject::Replicas, "replica_syncing", format!("{} in a full sync.", they_are(group)))
            .because(format!("{} {stage}{reason}.", first.address))
            .next("Wait for it to end. If it starts over again and again, read the replica's log."),
    )
}

fn catching_up(group: &[&FollowingReplica<'_>]) -> Option<Finding> {
    let worst = group.first()?;
    let summary =
        format!("{} catching up, with {}{} to go.", they_are(group), up_to(group), human_bytes(worst.lag_bytes));
    let place = worst.waiting.map_or(String::new(), |waiting| format!(" Of those bytes, {waiting}."));
    Some(
        Finding::new(Pending, Subject::Replicas, "replica_catching_up", summary)
            .because(format!("{} is replaying what was written before it came online.{place}", worst.address))
            .next("Wait for it to end, and do not promote it before then."),
    )
}
