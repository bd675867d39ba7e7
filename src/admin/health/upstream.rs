//! Verdicts on the link to the upstream, which in node mode is the local Redis.

use super::Severity::{Critical, Note, Pending, Warning};
use super::{Finding, Subject};
use crate::admin::status::{FAR_BEHIND_BYTES, LAGGING_SECONDS, ReportedLink, Status, SyncProgress};
use crate::config::human_bytes;
use crate::upstream::LinkFault;

/// A wait that lasts longer is unlikely to end by itself.
const LONG_WAIT_SECONDS: u64 = 120;

pub fn judge(status: &Status) -> Vec<Finding> {
    let link = match status.upstream.state() {
        _ if status.upstream.masterless && status.node.is_none() => Some(no_master(status)),
        // The guard's verdict says it.
        ReportedLink::Holding if status.guard.holding.is_some() => None,
        ReportedLink::Down => Some(down(status)),
        ReportedLink::Waiting | ReportedLink::Holding => Some(waiting(status)),
        ReportedLink::Syncing => Some(syncing(status)),
        ReportedLink::Up => following(status),
    };
    link.into_iter().chain(sentinels(status)).collect()
}

/// The proxy and its upstream, as a sentence names them.
fn parties(status: &Status) -> (&'static str, &'static str, Subject) {
    match status.node {
        Some(_) => ("The sidecar", status.upstream_name(), Subject::Redis),
        None => ("The proxy", status.upstream_name(), Subject::Master),
    }
}

fn reason(status: &Status) -> &str {
    status.upstream.reason.as_deref().unwrap_or("no reason is known")
}

fn no_master(status: &Status) -> Finding {
    Finding::new(Critical, Subject::Master, "no_master", "The upstream answers, but has no master above it.")
        .because(status.upstream.reason.as_deref().unwrap_or("it has lost its own master"))
        .next("Run `ROLE` on the upstream, and on each server that it names, until you find the link that is down.")
}

fn down(status: &Status) -> Finding {
    let (proxy, upstream, subject) = parties(status);
    let no_link = |step| ("link_down", format!("{proxy} has no link to {upstream}."), step);
    let check_server = format!(
        "Check that the server at {} runs, and that it answers `PING` from this host. If it does, read its log. The link \
         comes back by itself.",
        status.upstream.address.as_deref().unwrap_or("`upstream.address`")
    );
    let lacks = |rights| format!("{proxy}'s user lacks the ACL right {rights} on {upstream}.");
    let (code, summary, step) = match status.upstream.fault {
        Some(LinkFault::Login) => (
            "login_refused",
            format!("{proxy} cannot log in to {upstream}."),
            "Set `upstream.username` and `upstream.password` to a login that the server accepts. No restart is needed.",
        ),
        Some(LinkFault::MayNotReplicate) => (
            "missing_right",
            lacks("+psync or +replconf"),
            "Run `ACL SETUSER` for that user with `+psync +replconf`. `psync-proxy doctor` tries each right.",
        ),
        Some(LinkFault::MayNotAskInfo) => (
            "missing_right",
            lacks("+info"),
            "Run `ACL SETUSER` for that user with `+info`. `psync-proxy doctor` tries each right.",
        ),
        Some(LinkFault::NoSentinel) => no_link("Check that the Sentinels run, and that they know the master's name."),
        Some(LinkFault::Other) | None => no_link(&check_server),
    };
    Finding::new(Critical, subject, code, summary).because(reason(status)).next(step)
}

fn waiting(status: &Status) -> Finding {
    let (proxy, upstream, subject) = parties(status);
    if status.node.as_ref().is_some_and(|node| node.link_unneeded) {
        return Finding::new(Note, subject, "link_unneeded", "The sidecar keeps no link to Redis, and stores nothing.")
            .because(reason(status))
            .next(
                "A replica that asks gets the stream. To keep a link all the time, set `node.own_link = \"always\"`.",
            );
    }
    let summary = format!("{proxy} is waiting before it follows {upstream}.");
    let (severity, step) = match status.upstream.state_seconds {
        ..LONG_WAIT_SECONDS => (Pending, "Wait. The link comes up as soon as that has changed."),
        _ => (Warning, "It has waited for minutes, so read the server's log. The link comes up by itself."),
    };
    Finding::new(severity, subject, "link_waiting", summary).because(reason(status)).next(step)
}

fn syncing(status: &Status) -> Finding {
    let (proxy, upstream, subject) = parties(status);
    let SyncProgress { received_bytes, total_bytes } = status.upstream.sync.unwrap_or_default();
    let progress = match (received_bytes, total_bytes) {
        (0, _) => "The snapshot is still being made.".to_owned(),
        (received, Some(total)) => format!("{} of {} have arrived.", human_bytes(received), human_bytes(total)),
        (received, None) => format!("{} have arrived, of a size that is not known yet.", human_bytes(received)),
    };
    let which = if status.history.is_some() { "a new" } else { "its first" };
    Finding::new(Pending, subject, "first_sync", format!("{proxy} is getting {which} snapshot from {upstream}."))
        .because(progress)
        .next("Wait for it to end. Replicas can attach meanwhile.")
}

fn following(status: &Status) -> Option<Finding> {
    let (proxy, name, subject) = parties(status);
    let upstream = &status.upstream;
    if upstream.info_denied {
        let summary = format!("{proxy}'s user lacks the ACL right +info on {name}.");
        let cause = "Without `INFO`, the proxy cannot see whether it keeps up, and the guard cannot check the master.";
        let verdict = Finding::new(Warning, subject, "missing_right", summary).because(cause);
        return Some(verdict.next("Run `ACL SETUSER` for that user with `+info`."));
    }
    // The verdicts on the node say why.
    if status.node.as_ref().is_some_and(|node| node.loading || node.role == "unknown" || upstream.masterless) {
        return None;
    }
    let Some(behind) = upstream.behind_bytes else {
        let severity = if (upstream.state_seconds as f64) < LAGGING_SECONDS { Pending } else { Warning };
        let verdict = Finding::new(severity, subject, "master_silent", format!("{proxy} gets no answer from {name}."));
        return Some(
            verdict.because("The link is open, but `INFO` has not been answered for three seconds.").next(
                "Check whether the server is busy with a slow command or is frozen, and check the network to it.",
            ),
        );
    };
    let is_stalled = behind > 0 && upstream.idle_seconds >= Some(LAGGING_SECONDS);
    (is_stalled || behind >= FAR_BEHIND_BYTES).then(|| {
        Finding::new(Warning, subject, "behind_master", format!("{proxy} is {} behind {name}.", human_bytes(behind)))
            .because(if is_stalled {
                "Those bytes have not been read yet, and nothing has come over the link for seconds."
            } else {
                "Those bytes have not been read yet: they are written faster than they arrive."
            })
            .next("Look at the network to the upstream, and at the proxy's CPU and disk. Slow replicas do not cause this.")
    })
}

fn sentinels(status: &Status) -> Option<Finding> {
    let upstream = &status.upstream;
    let dissent = Vec::from_iter(upstream.dissenting_sentinels());
    let all = upstream.sentinels.len();
    let disagree = upstream.sentinels.iter().any(|one| one.master.is_some() && one.master != upstream.address);
    let (severity, code, summary, step) = if dissent.is_empty() {
        return None;
    } else if 2 * (all - dissent.len()) <= all {
        (
            Warning,
            "no_sentinel_majority",
            "No majority of the Sentinels names the master.",
            "Bring the Sentinels back, or take those that are gone out of `upstream.sentinel.addresses`.",
        )
    } else if disagree {
        (
            Warning,
            "sentinels_disagree",
            "A Sentinel names another master.",
            "Unless a failover is under way, run `SENTINEL REMOVE` and `SENTINEL MONITOR` on the one that is wrong.",
        )
    } else {
        (Note, "sentinel_silent", "A Sentinel names no master.", "Bring it back before another one fails.")
    };
    Some(Finding::new(severity, Subject::Master, code, summary).because(dissent.join("; ")).next(step))
}
