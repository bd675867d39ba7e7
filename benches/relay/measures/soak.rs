//! The proxy's memory over an hour of steady writes, with the archive on, while replicas and the link come and go.

use std::collections::VecDeque;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::bucket::Bucket;
use crate::figure::{Figure, median};
use crate::json::json_value;
use crate::link::Link;
use crate::options::scaled;
use crate::proxy::Proxy;
use crate::report::{Row, Unit};
use crate::servers::encode;
use crate::setup::{Relay, Setup, master};

const SECONDS: usize = 3_600;
const BATCHES_PER_SECOND: u32 = 50;
const SETS_PER_BATCH: usize = 10;
/// One group of replicas is replaced each second.
const GROUPS: usize = 2;
const REPLICAS_PER_GROUP: usize = 4;
/// The run is reported in this many parts.
const PARTS: usize = 12;
/// Both wrap around many times in the hour, so that the run reaches the state of a proxy that has run for weeks.
const SETTINGS: &str = "storage.backlog_size = '64MiB'\narchive.snapshot_every = '5m'\narchive.keep_for = '10m'";

pub fn memory() -> Vec<Row> {
    let (bucket, master) = (Bucket::start().expect("MinIO"), master());
    let proxy = Proxy::synced(&master, &format!("{}{SETTINGS}", bucket.direct_settings()));
    let setup = Setup::with_relay(&master, Relay::Proxy(proxy));
    let proxy = setup.relay.proxy();
    let mut replicas: VecDeque<_> = (0..GROUPS).map(|_| setup.attach(REPLICAS_PER_GROUP)).collect();
    let mut client = master.client();
    let mut memory = Vec::new();
    for second in 0..scaled(SECONDS).max(PARTS) {
        let start = Instant::now();
        // Each new replica has a name of its own, as a new pod has.
        replicas.pop_front();
        replicas.push_back(setup.attach(REPLICAS_PER_GROUP));
        if second % 10 == 0 {
            proxy.get("/metrics");
            Link::full_sync(&setup.endpoint);
        }
        if second % 30 == 0 {
            master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
        }
        for batch in 1..=BATCHES_PER_SECOND {
            let keys = std::iter::repeat_with(|| fastrand::usize(..10_000)).take(SETS_PER_BATCH);
            let sets = Vec::from_iter(keys.map(|key| encode(&["SET", &format!("user:{key}"), &json_value(key)])));
            client.pipeline(&sets).expect("write to the master");
            sleep((Duration::from_secs(1) * batch / BATCHES_PER_SECOND).saturating_sub(start.elapsed()));
        }
        memory.push(proxy.process().memory("RssAnon") as f64);
        if second % 60 == 0 {
            eprintln!("minute {}: {}", second / 60, Unit::Bytes.show(memory[second]));
        }
    }
    assert_eq!(proxy.metric("archive_holes_total", ""), 0.0, "the archive has a hole");
    assert!(proxy.metric("archive_lag_seconds", "") < 30.0, "the archive has stopped");

    let minutes = memory.len() as f64 / 60.0 / PARTS as f64;
    let parts = Vec::from_iter(memory.chunks_exact(memory.len() / PARTS).map(|part| median(part.iter().copied())));
    let row = |(index, &bytes): (usize, &f64)| {
        Row::new(
            format!("Soak: memory without the program, to minute {:.0}", (index + 1) as f64 * minutes),
            Unit::Bytes,
            bytes,
        )
    };
    // The first third fills the buffers that have a bound.
    let growth: Figure = parts[PARTS / 3 - 1..].windows(2).map(|pair| (pair[1] - pair[0]) / minutes).collect();
    let growth = Row::new("Soak: growth in a minute, after the first third", Unit::Bytes, growth).at_most(50e3);
    parts.iter().enumerate().map(row).chain([growth]).collect()
}
