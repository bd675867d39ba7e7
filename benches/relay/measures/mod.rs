//! The measures by name. Each makes its own servers, and returns its rows of the table.

mod archive;
mod clients;
mod compression;
mod crowds;
mod delay;
mod export;
mod fan_out;
mod growth;
mod headline;
mod memory;
mod node;
mod page;
mod restore_keys;
mod scanning;
mod soak;
mod tls;
mod top;
mod transfer;

use crate::load::{LARGE, PIPELINED, SINGLE};
use crate::report::Row;
use crate::setup::Kind;

type Measure = fn() -> Vec<Row>;

/// It takes an hour.
pub const ONLY_BY_NAME: &str = "soak";

pub const ALL: &[(&str, Measure)] = &[
    ("headline", headline::joining_replicas),
    ("cpu-pipelined", || fan_out::cpu(PIPELINED)),
    ("cpu-single", || fan_out::cpu(SINGLE)),
    ("cpu-large", || fan_out::cpu(LARGE)),
    ("delay-quiet", delay::quiet),
    ("delay-load", delay::under_load),
    ("delay-few", delay::with_few_replicas),
    ("delay-syncs", delay::during_full_syncs),
    ("sync-cached", transfer::cached_full_sync),
    ("sync-cold", transfer::cold_full_sync),
    ("catch-up", transfer::catch_up),
    ("export", export::against_cat),
    ("restore-keys", restore_keys::against_pipe),
    ("top", top::against_log),
    ("archive-stream", archive::stream),
    ("archive-delay", archive::delay),
    ("archive-restore", archive::restore),
    ("archive-week", archive::week),
    ("archive-bill", archive::bill),
    ("memory-replicas", memory::many_replicas),
    ("memory-node", memory::node_mode),
    ("memory-value", memory::large_value),
    ("memory-snapshot", memory::large_snapshot),
    (ONLY_BY_NAME, soak::memory),
    ("crowd-acks", crowds::acknowledging),
    ("crowd-queue", crowds::queue),
    ("crowd-reconnect", crowds::reconnecting),
    ("growth-replicas", growth::replicas),
    ("growth-backlog", growth::backlog),
    ("growth-snapshot", growth::snapshot),
    ("restart", growth::restart_with_full_backlog),
    ("idle", fan_out::idle),
    ("page", page::open),
    ("tls", tls::fan_out),
    ("wait", || delay::wait_round_trip(Kind::Proxy, "")),
    ("node-cpu", node::masters_cpu),
    ("node-wait", || delay::wait_round_trip(Kind::Node, "Node mode: ")),
    ("node-failover", node::failover),
    ("clients-gets", clients::gets),
    ("clients-memory", clients::memory),
    ("clients-short", clients::short_connections),
    ("compression", compression::between_proxies),
    ("scanner", scanning::throughput),
];
