//! The events that the proxy counts.
//! Gauges are not here: `admin` reads them from the live state at each scrape.

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, Opts, Registry};

use crate::net::Traffic;
use crate::reasons::{Disconnect, FullReason, Refusal, Source, Stale, SyncKind};

pub struct Counters {
    pub registry: Registry,
    pub received: IntCounter,
    pub sent_snapshot: IntCounter,
    pub sent_stream: IntCounter,
    pub compressed_sent: Traffic,
    pub compressed_received: Traffic,
    pub auth_failures: IntCounter,
    pub connections_refused: IntCounter,
    pub guard_trips: IntCounter,
    pub full_sync_duration: Histogram,
    upstream_syncs: IntCounterVec,
    fetches: IntCounterVec,
    syncs: IntCounterVec,
    stale_syncs: IntCounterVec,
    disconnects: IntCounterVec,
    reloads: IntCounterVec,
}

impl Counters {
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let opts = |name, help| Opts::new(name, help).namespace("psync_proxy");
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        let family = |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(opts(name, help), labels));
        let sent = family("downstream_sent_bytes_total", "Bytes sent to replicas.", &["kind"])?;
        let plain = family("compression_plain_bytes_total", "Bytes that compressed links carried.", &["direction"])?;
        let wire = family("compression_wire_bytes_total", "What those bytes took on the wire.", &["direction"])?;
        let traffic = |way| Traffic { plain: plain.with_label_values(&[way]), wire: wire.with_label_values(&[way]) };
        let duration =
            HistogramOpts::from(opts("full_sync_duration_seconds", "From a replica's request to its first ACK."))
                .buckets(vec![0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 150.0, 300.0, 900.0, 3600.0]);
        let counters = Self {
            received: counter("upstream_received_bytes_total", "Stream and snapshot bytes received.")?,
            sent_snapshot: sent.with_label_values(&["snapshot"]),
            sent_stream: sent.with_label_values(&["stream"]),
            compressed_sent: traffic("sent"),
            compressed_received: traffic("received"),
            auth_failures: counter("auth_failures_total", "Logins refused for a wrong user or password.")?,
            connections_refused: counter("connections_refused_total", "Connections refused or evicted at a limit.")?,
            guard_trips: counter(
                "guard_trips_total",
                "Times that the master came back with data lost, or was a stranger.",
            )?,
            full_sync_duration: register(&registry, Histogram::with_opts(duration))?,
            upstream_syncs: family("upstream_syncs_total", "Times that the link to the master came up.", &["kind"])?,
            fetches: family("snapshot_fetches_total", "Snapshots asked for.", &["source", "result"])?,
            syncs: family("downstream_syncs_total", "Answers to PSYNC and SYNC.", &["kind", "reason"])?,
            stale_syncs: family("stale_syncs_total", "Syncs served from stale data, for want of better.", &["reason"])?,
            disconnects: family("downstream_disconnects_total", "Replica connections that ended.", &["reason"])?,
            reloads: family("config_reloads_total", "Reloads of the settings.", &["result"])?,
            registry,
        };
        counters.create_series();
        Ok(counters)
    }

    /// Creates every series at zero, since `increase()` misses the first event of a series that did not exist before
    /// it.
    fn create_series(&self) {
        SyncKind::ALL.iter().for_each(|&kind| drop(self.upstream_sync(kind)));
        FullReason::ALL.iter().for_each(|&reason| drop(self.full_sync(reason)));
        Refusal::ALL.iter().for_each(|&reason| drop(self.refusal(reason)));
        Disconnect::ALL.iter().for_each(|&reason| drop(self.disconnect(reason)));
        Stale::ALL.iter().for_each(|&reason| drop(self.stale_sync(reason)));
        self.partial_sync();
        for ok in [true, false] {
            Source::ALL.iter().for_each(|&source| drop(self.fetch(source, ok)));
            self.reload(ok);
        }
    }

    pub fn upstream_sync(&self, kind: SyncKind) -> IntCounter {
        self.upstream_syncs.with_label_values(&[kind.label()])
    }

    pub fn fetch(&self, source: Source, ok: bool) -> IntCounter {
        self.fetches.with_label_values(&[source.label(), outcome(ok)])
    }

    pub fn partial_sync(&self) -> IntCounter {
        self.syncs.with_label_values(&["partial", "resumed"])
    }

    pub fn full_sync(&self, reason: FullReason) -> IntCounter {
        self.syncs.with_label_values(&["full", reason.label()])
    }

    /// Full syncs served, and how many of them were requests to resume.
    pub fn full_syncs(&self) -> (u64, u64) {
        let all = FullReason::ALL.iter().map(|&reason| self.full_sync(reason).get()).sum::<u64>();
        (
            all,
            all.saturating_sub(self.full_sync(FullReason::Requested).get() + self.full_sync(FullReason::Legacy).get()),
        )
    }

    pub fn refusal(&self, reason: Refusal) -> IntCounter {
        self.syncs.with_label_values(&["refused", reason.label()])
    }

    pub fn stale_sync(&self, reason: Stale) -> IntCounter {
        self.stale_syncs.with_label_values(&[reason.label()])
    }

    pub fn disconnect(&self, reason: Disconnect) -> IntCounter {
        self.disconnects.with_label_values(&[reason.label()])
    }

    pub fn reload(&self, ok: bool) -> IntCounter {
        self.reloads.with_label_values(&[outcome(ok)])
    }
}

fn outcome(ok: bool) -> &'static str {
    if ok { "ok" } else { "failed" }
}

fn register<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<T>,
) -> prometheus::Result<T> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
