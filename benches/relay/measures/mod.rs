//! The measures by name. Each makes its own servers, and returns its rows of the table.

mod delay;
mod export;
mod fan_out;
mod growth;
mod memory;
mod scanning;
mod tls;
mod transfer;

use crate::load::{LARGE, PIPELINED, SINGLE};
use crate::report::Row;

type Measure = fn() -> Vec<Row>;

pub const ALL: &[(&str, Measure)] = &[
    ("cpu-pipelined", || fan_out::cpu(PIPELINED, 0.35)),
    ("cpu-single", || fan_out::cpu(SINGLE, 0.35)),
    ("cpu-large", || fan_out::cpu(LARGE, 1.0)),
    ("delay-quiet", delay::quiet),
    ("delay-load", delay::under_load),
    ("delay-syncs", delay::during_full_syncs),
    ("sync-cached", transfer::cached_full_sync),
    ("sync-cold", transfer::cold_full_sync),
    ("catch-up", transfer::catch_up),
    ("export", export::against_cat),
    ("memory-replicas", memory::many_replicas),
    ("memory-value", memory::large_value),
    ("memory-snapshot", memory::large_snapshot),
    ("growth-replicas", growth::replicas),
    ("growth-backlog", growth::backlog),
    ("growth-snapshot", growth::snapshot),
    ("restart", growth::restart_with_full_backlog),
    ("idle", fan_out::idle),
    ("tls", tls::fan_out),
    ("wait", delay::wait_round_trip),
    ("scanner", scanning::throughput),
];
