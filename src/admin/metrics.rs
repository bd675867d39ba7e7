//! The `/metrics` page. Gauges are built anew at each scrape, so a replica's series go when it does.

use std::collections::HashMap;

use prometheus::process_collector::ProcessCollector;
use prometheus::{GaugeVec, IntCounter, Opts, Registry, Result, TextEncoder};

use super::status::{ReplicaStatus, Status, UpstreamStatus};
use super::{Admin, report};
use crate::archive::ArchiveStatus;
use crate::node::NodeStatus;
use crate::reasons::Stale;
use crate::replicas::{ReplicaKind, ReplicaState, Route};

/// Replicas name themselves, so their series need a bound of their own. The furthest behind are the ones shown.
const MAX_REPLICA_SERIES: usize = 2000;

struct Page(Registry);

impl Page {
    fn family(&self, name: &str, help: &str, labels: &[&str]) -> Result<GaugeVec> {
        let family = GaugeVec::new(Opts::new(name, help).namespace("psync_proxy"), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    /// A value that is unknown has no series.
    fn gauge(&self, name: &str, help: &str, value: impl Into<Option<f64>>) -> Result<()> {
        let family = self.family(name, help, &[])?;
        value.into().into_iter().for_each(|value| family.with_label_values::<&str>(&[]).set(value));
        Ok(())
    }
}

pub fn render(admin: &Admin) -> Result<String> {
    let downstream = &admin.downstream;
    let status = report::status(admin);
    let Status { upstream, backlog, .. } = &status;
    let snapshot = status.snapshot.as_ref();
    let page = Page(Registry::new());
    page.0.register(Box::new(ProcessCollector::for_self()))?;
    page.family("build_info", "The version of this binary.", &["version"])?
        .with_label_values(&[&status.version])
        .set(1.0);
    page.gauge(
        "guard_holding",
        "1 while the guard holds the master off or replicas back.",
        f64::from(status.guard.holding.is_some()),
    )?;
    page.gauge(
        "config_valid",
        "1 unless the proxy would not start with its files as they are now.",
        f64::from(status.settings.invalid.is_none()),
    )?;
    page.gauge(
        "config_restart_needed",
        "1 while a changed key waits for a restart.",
        f64::from(!status.settings.restart_needed.is_empty()),
    )?;
    page.gauge("connections", "Open connections on the replication port.", downstream.gate.connections() as f64)?;

    page.gauge(
        "upstream_link_up",
        "1 while the stream from the master is attached.",
        f64::from(upstream.link == "up"),
    )?;
    page.gauge(
        "upstream_masterless",
        "1 while the upstream answers, but has no master above it.",
        f64::from(upstream.masterless),
    )?;
    sentinels(&page, upstream)?;
    page.gauge("upstream_offset_bytes", "The master's own offset.", upstream.offset.map(|offset| offset as f64))?;
    page.gauge("upstream_ack_offset_bytes", "The offset last acknowledged to the master.", upstream.ack_offset as f64)?;
    page.gauge("upstream_ack_links", "Open links that carry ACKs, the main one included.", upstream.ack_links as f64)?;
    page.gauge(
        "upstream_last_io_timestamp_seconds",
        "When the master last sent stream bytes.",
        upstream.last_io_timestamp,
    )?;

    page.gauge(
        "repl_offset_bytes",
        "The proxy's head.",
        status.history.as_ref().map_or(0.0, |history| history.offset as f64),
    )?;
    page.gauge(
        "backlog_start_offset_bytes",
        "The lowest offset from which a replica can resume.",
        backlog.start_offset as f64,
    )?;
    page.gauge("backlog_size_bytes", "Stream bytes held.", backlog.size_bytes as f64)?;
    page.gauge("backlog_limit_bytes", "The setting storage.backlog_size.", backlog.limit_bytes as f64)?;
    page.gauge("backlog_oldest_timestamp_seconds", "When the oldest byte held arrived.", backlog.oldest_timestamp)?;
    page.gauge(
        "storage_degraded",
        "1 while the disk is full, failing or too slow.",
        f64::from(backlog.degraded.is_some()),
    )?;
    let corruptions =
        IntCounter::new("psync_proxy_storage_corruptions_total", "Damaged or missing parts found on disk.")?;
    corruptions.inc_by(backlog.corruptions);
    page.0.register(Box::new(corruptions))?;

    page.gauge(
        "snapshot_usable",
        "1 if a full sync can be served with no fetch.",
        f64::from(snapshot.is_some_and(|snapshot| snapshot.usable)),
    )?;
    page.gauge(
        "snapshot_size_bytes",
        "The size of the cached snapshot.",
        snapshot.map_or(0.0, |snapshot| snapshot.size_bytes as f64),
    )?;
    page.gauge(
        "snapshot_offset_bytes",
        "The offset of the cached snapshot.",
        snapshot.map(|snapshot| snapshot.offset as f64),
    )?;
    page.gauge(
        "snapshot_timestamp_seconds",
        "When the cached snapshot was taken.",
        snapshot.map(|snapshot| snapshot.timestamp),
    )?;
    let reach = status.reach.as_ref();
    page.gauge(
        "reach_from_timestamp_seconds",
        "The earliest time that export and restore can give.",
        reach.map(|reach| reach.from_timestamp),
    )?;
    page.gauge(
        "reach_to_timestamp_seconds",
        "The latest time that export and restore can give.",
        reach.map(|reach| reach.to_timestamp),
    )?;
    let stale = page.family("snapshot_stale", "1 for the reason that the cached snapshot is stale.", &["reason"])?;
    for reason in Stale::ALL.iter().map(|reason| reason.label()) {
        let applies = snapshot.is_some_and(|snapshot| snapshot.stale_reason.as_deref() == Some(reason));
        stale.with_label_values(&[reason]).set(f64::from(applies));
    }
    replicas(&page, &status.replicas)?;
    status.node.iter().try_for_each(|node| node_mode(&page, node))?;
    status.archive.iter().try_for_each(|status| archive(&page, status))?;

    let mut families = page.0.gather();
    families.extend(downstream.proxy.counters.registry.gather());
    TextEncoder::new().encode_to_string(&families)
}

fn sentinels(page: &Page, upstream: &UpstreamStatus) -> Result<()> {
    let answers = page.family("sentinels", "Configured Sentinels, by whether they name the master.", &["answer"])?;
    let named = || upstream.sentinels.iter().filter_map(|sentinel| sentinel.master.as_ref());
    let agreeing = named().filter(|master| Some(*master) == upstream.address.as_ref()).count();
    let silent = upstream.sentinels.len() - named().count();
    for (answer, count) in [("agrees", agreeing), ("disagrees", named().count() - agreeing), ("none", silent)] {
        answers.with_label_values(&[answer]).set(count as f64);
    }
    Ok(())
}

fn archive(page: &Page, archive: &ArchiveStatus) -> Result<()> {
    let flag = |is_set| Some(f64::from(is_set));
    let bytes = |count: Option<u64>| count.map(|count| count as f64);
    let gauges = [
        ("active", "1 if this proxy is the one that uploads.", flag(archive.is_active())),
        ("doubted", "1 while prepare would pass this history over.", flag(archive.doubt.is_some())),
        ("offset_bytes", "The offset up to which the archive can restore.", bytes(archive.offset)),
        ("behind_bytes", "Stream bytes that wait for their upload, if any is a write.", bytes(archive.behind_bytes)),
        ("lag_seconds", "The age of the last point that the archive can restore.", archive.lag_seconds),
        ("restorable_timestamp_seconds", "The time of that point.", archive.restorable_timestamp),
        ("snapshot_timestamp_seconds", "When the archive's newest snapshot was taken.", archive.snapshot_timestamp),
    ];
    gauges.into_iter().try_for_each(|(name, help, value)| page.gauge(&format!("archive_{name}"), help, value))
}

fn node_mode(page: &Page, node: &NodeStatus) -> Result<()> {
    let roles = page.family("node_role", "1 for the local Redis's role.", &["role"])?;
    for role in ["master", "replica", "unknown"] {
        roles.with_label_values(&[role]).set(f64::from(node.role == role));
    }
    let routes =
        page.family("node_replicas", "The node's replicas, by who feeds them and why.", &["route", "reason"])?;
    for route in Route::all() {
        let count = node.replicas.iter().filter(|replica| replica.reason == route.reason()).count();
        routes.with_label_values(&[route.label(), route.reason()]).set(count as f64);
    }
    let unneeded = "1 while the sidecar keeps no link because of node.own_link.";
    page.gauge("node_link_unneeded", unneeded, f64::from(node.link_unneeded))?;
    let stuck = "1 while a FAILOVER cannot end, and the sidecar may not abort it.";
    page.gauge("node_failover_stuck", stuck, f64::from(node.stuck_failover.is_some()))?;
    page.gauge("node_spliced_connections", "Connections that pass through to Redis.", node.spliced_connections as f64)
}

fn replicas(page: &Page, connections: &[ReplicaStatus]) -> Result<()> {
    let by_state = page.family("replicas", "Attached replicas.", &["state"])?;
    let counted = || connections.iter().filter(|replica| replica.kind != ReplicaKind::AckLink.label());
    for state in ReplicaState::ALL.iter().map(|state| state.label()) {
        by_state.with_label_values(&[state]).set(counted().filter(|replica| replica.state == state).count() as f64);
    }

    page.gauge(
        "replicas_catching_up",
        "Replicas that have yet to reach what the proxy held when they came online.",
        connections.iter().filter(|replica| replica.catching_up).count() as f64,
    )?;

    let followers = connections.iter().filter(|replica| {
        [ReplicaKind::Replica, ReplicaKind::Proxy].map(ReplicaKind::label).contains(&replica.kind.as_str())
    });
    // Behind NAT or a mesh many share an address. The oldest connection is named by it, and the next by `address#2`.
    let mut namesakes = HashMap::new();
    let mut shown: Vec<_> = followers
        .map(|replica| match *namesakes.entry(&replica.address).and_modify(|count| *count += 1).or_insert(1) {
            1 => (replica.address.clone(), replica),
            count => (format!("{}#{count}", replica.address), replica),
        })
        .collect();
    shown.sort_by_key(|(_, replica)| std::cmp::Reverse(replica.lag_bytes));
    let family = |name, help| page.family(name, help, &["replica"]);
    let acked = family("replica_ack_offset_bytes", "The offset that the replica has acknowledged.")?;
    let lag = family("replica_lag_bytes", "Bytes that the proxy holds and the replica has not acknowledged.")?;
    let age = family("replica_lag_seconds", "The age of the oldest byte that the replica has not acknowledged.")?;
    for (label, replica) in shown.into_iter().take(MAX_REPLICA_SERIES) {
        let values = [
            replica.ack_offset.map(|offset| offset as f64),
            replica.lag_bytes.map(|bytes| bytes as f64),
            replica.lag_seconds,
        ];
        for (family, value) in [&acked, &lag, &age].into_iter().zip(values) {
            value.into_iter().for_each(|value| family.with_label_values(&[&label]).set(value));
        }
    }
    Ok(())
}
