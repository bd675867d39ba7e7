//! Lays the status document out for a person to read.

use crate::admin::health::{Finding, Health, HealthState};
use crate::admin::status::{ReplicaCondition, ReplicaStatus, ReportedLink, Status};
use crate::archive::ArchiveStatus;
use crate::clock::Timestamp;
use crate::config::human_bytes;
use crate::node::{MasterLink, NodeMasterStatus, NodeStatus};
use crate::recover::time;
use crate::terminal::{count, human_seconds as seconds, printable};

/// `now` is in Unix seconds.
pub fn render(status: &Status, now: f64) -> String {
    let proxy = format!("{}, version {}, up {}", status.listen, status.version, seconds(status.uptime_seconds as f64));
    let fields = [
        ("Health", Some(health(&status.health))),
        ("Proxy", Some(proxy)),
        ("Settings", settings(status)),
        ("Node", status.node.as_ref().map(node)),
        ("Failover", status.node.as_ref().and_then(|node| node.stuck_failover.clone())),
        (if status.node.is_some() { "Redis" } else { "Master" }, Some(master(status))),
        ("Master", status.node.as_ref().and_then(|node| node.master.as_ref()).map(own_master)),
        ("Sentinels", sentinels(status)),
        ("Link", Some(link(status))),
        ("Guard", Some(guard(status))),
        ("History", Some(history(status))),
        ("Backlog", Some(backlog(status, now))),
        ("Storage", storage(status)),
        ("Snapshot", Some(snapshot(status, now))),
        ("Why stale", status.snapshot.as_ref().and_then(|snapshot| snapshot.stale_detail.clone())),
        ("Reach", reach(status, now)),
        ("Archive", status.archive.as_ref().map(archive)),
        ("Fetch", fetch(status)),
        ("Replicas", Some(replica_counts(&status.replicas))),
    ];
    let rows = fields.into_iter().filter_map(|(name, text)| Some([name.to_owned(), text?]));
    let verdicts = status.health.verdicts.iter().map(|found| Some(verdict(found)));
    let parts = [Some(table(rows.collect())), status.node.as_ref().and_then(routes), replicas(&status.replicas)];
    Vec::from_iter(parts.into_iter().chain(verdicts).flatten()).join("\n\n")
}

pub fn verdict(Finding { severity, summary, cause, next_step, .. }: &Finding) -> String {
    let heading = severity.label().to_uppercase();
    let [summary, cause, next_step] = [summary, cause, next_step].map(|text| printable(text));
    format!("{heading}: {summary}\n  Why:  {cause}\n  Next: {next_step}")
}

fn health(health: &Health) -> String {
    match health.state {
        HealthState::Unknown => "unknown: this version of the proxy gives no verdict".to_owned(),
        state => format!("{}: {}", state.label(), health.summary),
    }
}

fn routes(node: &NodeStatus) -> Option<String> {
    let rows = node.replicas.iter().map(|one| {
        let why = one.obstacle.as_ref().map_or(one.reason.clone(), |obstacle| format!("{}: {obstacle}", one.reason));
        [one.address.clone(), one.route.clone(), why]
    });
    sorted_table(["REPLICA", "ROUTE", "WHY"], rows.collect())
}

fn replicas(replicas: &[ReplicaStatus]) -> Option<String> {
    let header = ["REPLICA", "STATE", "CONNECTED", "LAG", "LAG TIME", "SYNC", "LAST FULL SYNC", "BYTES WAIT"];
    sorted_table(header, replicas.iter().map(replica).collect())
}

fn sorted_table<const N: usize>(header: [&str; N], mut rows: Vec<[String; N]>) -> Option<String> {
    rows.sort();
    (!rows.is_empty()).then(|| table([header.map(str::to_owned)].into_iter().chain(rows).collect()))
}

fn settings(status: &Status) -> Option<String> {
    match (&status.settings.invalid, &status.settings.restart_needed[..]) {
        (Some(reason), _) => Some(format!("WOULD NOT START: {reason}")),
        (None, []) => None,
        (None, keys) => Some(format!("waiting for a restart: {}", keys.join(", "))),
    }
}

fn node(node: &NodeStatus) -> String {
    format!("{}, {}", node.role, count(node.spliced_connections as u64, "spliced connection"))
}

fn master(status: &Status) -> String {
    let upstream = &status.upstream;
    join([
        Some(upstream.address.clone().unwrap_or("not yet named by Sentinel".to_owned())),
        upstream.server.clone(),
        upstream.keys.map(|keys| count(keys, "key")),
    ])
}

/// Only those that do not name the master are spelt out.
fn sentinels(status: &Status) -> Option<String> {
    let others = Vec::from_iter(status.upstream.dissenting_sentinels().map(|words| format!("; {words}")));
    let all = status.upstream.sentinels.len();
    (all > 0).then(|| format!("{} of {all} name the master{}", all - others.len(), others.concat()))
}

fn own_master(master: &NodeMasterStatus) -> String {
    let state = match (master.link, master.behind_bytes) {
        (MasterLink::Down, _) => "link down".to_owned(),
        (MasterLink::Syncing, _) => "Redis is getting its snapshot".to_owned(),
        (MasterLink::Up, None) => "link up, lag unknown".to_owned(),
        (MasterLink::Up, Some(0)) => "link up, Redis is level with it".to_owned(),
        (MasterLink::Up, Some(bytes)) => format!("link up, Redis is {} behind it", human_bytes(bytes)),
    };
    format!("{}, {state}", master.address)
}

fn link(status: &Status) -> String {
    let upstream = &status.upstream;
    let state = format!("{} for {}", upstream.link, seconds(upstream.state_seconds as f64));
    if upstream.state() != ReportedLink::Up {
        // The guard's line gives the reason for a hold.
        return match upstream.reason.as_ref().filter(|_| upstream.state() != ReportedLink::Holding) {
            Some(reason) => format!("{state}: {reason}"),
            None => state,
        };
    }
    let name = status.upstream_name();
    join([
        Some(state),
        Some(match upstream.behind_bytes {
            _ if upstream.masterless => "but the upstream has lost its own master".to_owned(),
            None => "lag unknown".to_owned(),
            // Beside a Redis that is a replica, "level" would read as if that Redis were level with its master.
            Some(0) if status.node.is_some() => "holding all that Redis has".to_owned(),
            Some(0) => format!("level with {name}"),
            Some(bytes) => format!("{} behind {name}", human_bytes(bytes)),
        }),
        (upstream.ack_links > 1).then(|| format!("{} ACK links", upstream.ack_links)),
    ])
}

fn guard(status: &Status) -> String {
    match &status.guard.holding {
        Some(reason) => format!("HOLDING: {reason}"),
        None if status.guard.mode == "hold" => "armed: holds if the master loses data".to_owned(),
        None => "off: follows a master that has lost data".to_owned(),
    }
}

fn history(status: &Status) -> String {
    let Some(history) = &status.history else {
        return "none yet".to_owned();
    };
    let earlier = history.previous.len() as u64;
    join([
        Some(format!("{} at offset {}", history.id, history.offset)),
        (earlier > 0).then(|| count(earlier, "earlier id")),
    ])
}

fn backlog(status: &Status, now: f64) -> String {
    let backlog = &status.backlog;
    join([
        Some(format!("{} of {}", human_bytes(backlog.size_bytes), human_bytes(backlog.limit_bytes))),
        backlog.oldest_timestamp.map(|oldest| format!("reaching back {}", seconds(now - oldest))),
    ])
}

fn storage(status: &Status) -> Option<String> {
    let backlog = &status.backlog;
    let text = join([
        backlog.degraded.as_ref().map(|reason| format!("DEGRADED: {reason}")),
        (backlog.corruptions > 0).then(|| count(backlog.corruptions, "corruption") + " found"),
    ]);
    (!text.is_empty()).then_some(text)
}

fn snapshot(status: &Status, now: f64) -> String {
    let Some(snapshot) = &status.snapshot else {
        return "none".to_owned();
    };
    let state = match &snapshot.stale_reason {
        _ if !snapshot.usable => "unusable".to_owned(),
        _ if snapshot.fresh => "fresh".to_owned(),
        Some(reason) => format!("stale ({reason})"),
        None => "stale".to_owned(),
    };
    let head = status.history.as_ref().filter(|_| snapshot.usable).map(|history| history.offset);
    join([
        Some(format!("{state}, {} ({})", human_bytes(snapshot.size_bytes), snapshot.format)),
        Some(format!("{} old", seconds(now - snapshot.timestamp))),
        head.map(|head| format!("{} to replay", human_bytes(head.saturating_sub(snapshot.offset)))),
    ])
}

fn reach(status: &Status, now: f64) -> Option<String> {
    let reach = status.reach.as_ref()?;
    let from = time::describe(Timestamp::from_millis((reach.from_timestamp * 1000.0).round() as u64));
    let until = match now - reach.to_timestamp {
        ..3.0 => "now".to_owned(),
        age => format!("{} ago", seconds(age)),
    };
    let age = seconds(now - reach.from_timestamp);
    Some(format!("from {from}, {age} ago, until {until}; offsets {} to {}", reach.from_offset, reach.to_offset))
}

fn archive(archive: &ArchiveStatus) -> String {
    let age = archive.restorable_timestamp.and(archive.lag_seconds);
    join([
        Some(archive.url.clone()),
        Some(if archive.is_active() {
            archive.state.clone()
        } else {
            "standby: the master's sidecar uploads".to_owned()
        }),
        age.map(|age| format!("can restore until {} ago", seconds(age))),
        archive.behind_bytes.filter(|&bytes| bytes > 0).map(|bytes| format!("{} to upload", human_bytes(bytes))),
    ])
}

fn fetch(status: &Status) -> Option<String> {
    let fetch = &status.fetch;
    let text = join([
        fetch.running.then(|| "running".to_owned()),
        fetch.received_bytes.map(|bytes| format!("{} received", human_bytes(bytes))),
        (!fetch.donors.is_empty()).then(|| format!("donors {}", fetch.donors.join(" "))),
        fetch
            .last_source
            .as_ref()
            .zip(fetch.last_address.as_ref())
            .map(|(source, address)| format!("last from {source} {address}")),
        fetch.last_error.as_ref().map(|error| format!("the last one failed: {error}")),
    ]);
    (!text.is_empty()).then_some(text)
}

fn replica_counts(replicas: &[ReplicaStatus]) -> String {
    let online = replicas.iter().filter(|replica| replica.state == "online").count();
    match (online, replicas.len() - online) {
        (0, 0) => "none".to_owned(),
        (_, 0) => format!("{online} online"),
        (_, syncing) => format!("{online} online, {syncing} syncing"),
    }
}

fn replica(replica: &ReplicaStatus) -> [String; 8] {
    let name = match replica.kind.as_str() {
        "replica" => replica.address.clone(),
        kind => format!("{} ({kind})", replica.address),
    };
    let is_behind = matches!(replica.condition, ReplicaCondition::Lagging | ReplicaCondition::CatchingUp);
    let sent = replica.snapshot_sent_bytes.filter(|_| replica.state != "online");
    let sync = sent.map(|sent| match replica.snapshot_size_bytes {
        Some(size @ 1..) => format!("{}% of {}", u128::from(sent) * 100 / u128::from(size), human_bytes(size)),
        _ => human_bytes(sent),
    });
    [
        Some(name),
        Some(if replica.catching_up && replica.state == "online" {
            "catching up".to_owned()
        } else {
            replica.state.clone()
        }),
        Some(seconds(replica.connected_seconds as f64)),
        replica.lag_bytes.map(human_bytes),
        replica.lag_seconds.map(seconds),
        sync,
        replica.last_full_sync_reason.clone(),
        replica.waiting.and_then(|waiting| waiting.mostly).filter(|_| is_behind).map(|place| place.words().to_owned()),
    ]
    .map(|cell| cell.unwrap_or("-".to_owned()))
}

fn join<const N: usize>(parts: [Option<String>; N]) -> String {
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

pub fn table<const N: usize>(rows: Vec<[String; N]>) -> String {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let lines = rows.iter().map(|row| {
        let padded =
            row.iter().zip(widths).map(|(cell, width)| printable(cell) + &" ".repeat(width - cell.chars().count() + 2));
        padded.collect::<String>().trim_end().to_owned()
    });
    Vec::from_iter(lines).join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_busy_proxy_reads_at_a_glance() {
        let status = json!({
            "version": "1.2.3", "uptime_seconds": 7_500, "listen": "0.0.0.0:6380",
            "upstream": {
                "address": "db:6379", "link": "up", "state_seconds": 200, "server": "Redis 8.2.3",
                "offset": 3_146_752, "keys": 12_000, "behind_bytes": 1024, "ack_links": 2,
            },
            "history": { "id": "abc", "offset": 3_145_728, "previous": [{}] },
            "backlog": { "size_bytes": 3_145_728, "limit_bytes": 1 << 30, "oldest_timestamp": 400.0 },
            "snapshot": {
                "offset": 1 << 20, "size_bytes": 4096, "format": "REDIS0012", "timestamp": 970.0,
                "usable": true, "fresh": true,
            },
            "guard": { "mode": "hold" },
            "replicas": [
                {
                    "address": "b:1", "kind": "proxy", "state": "snapshot", "connected_seconds": 2,
                    "snapshot_sent_bytes": 1024, "snapshot_size_bytes": 4096,
                    "last_full_sync_reason": "behind_backlog",
                },
                {
                    "address": "a:1", "kind": "replica", "state": "online", "connected_seconds": 61,
                    "lag_bytes": 2048, "lag_seconds": 4.25, "condition": "lagging",
                    "waiting": { "unapplied_bytes": 2048, "mostly": "unapplied" },
                },
            ],
        });
        let expected = "\
Health    degraded: Replica a:1 is 2.0 KiB and 4s behind.
Proxy     0.0.0.0:6380, version 1.2.3, up 2h 5m
Master    db:6379, Redis 8.2.3, 12,000 keys
Link      up for 3m 20s, 1.0 KiB behind the master, 2 ACK links
Guard     armed: holds if the master loses data
History   abc at offset 3145728, 1 earlier id
Backlog   3.0 MiB of 1.0 GiB, reaching back 10m 0s
Snapshot  fresh, 4.0 KiB (REDIS0012), 30s old, 2.0 MiB to replay
Replicas  1 online, 1 syncing

REPLICA      STATE     CONNECTED  LAG      LAG TIME  SYNC            LAST FULL SYNC  BYTES WAIT
a:1          online    1m 1s      2.0 KiB  4s        -               -               sent and not applied
b:1 (proxy)  snapshot  2s         -        -         25% of 4.0 KiB  behind_backlog  -

WARNING: Replica a:1 is 2.0 KiB and 4s behind.
  Why:  For a:1: 2.0 KiB sent and not applied.
  Next: Look at the replica's `SLOWLOG`, its CPU and swap, and whether `CLIENT PAUSE` holds it.";
        let mut status: Status = serde_json::from_value(status).unwrap();
        status.health = crate::admin::health::judge(&status);
        assert_eq!(render(&status, 1000.0), expected);
    }

    #[test]
    fn trouble_is_spelt_out_and_cannot_drive_the_terminal() {
        let status = json!({
            "upstream": { "link": "down", "reason": "refused\n\u{1b}[2J" },
            "backlog": { "degraded": "disk full", "corruptions": 2 },
            "fetch": { "last_error": "no donor" },
            "guard": { "holding": "0 keys" },
        });
        let text = render(&serde_json::from_value(status).unwrap(), 0.0);
        for line in [
            "Link      down for 0s: refused??[2J",
            "Guard     HOLDING: 0 keys",
            "Storage   DEGRADED: disk full, 2 corruptions found",
            "Fetch     the last one failed: no donor",
        ] {
            assert!(text.lines().any(|found| found == line), "{text}");
        }
    }
}
