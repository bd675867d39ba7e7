//! `/metrics` and the log tell the truth, in forms that other tools can read.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::*;

#[test]
fn a_frozen_replicas_lag_is_right_in_bytes_and_seconds_and_goes_when_it_does() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let [mut frozen, healthy] = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    let series = |name: &str, replica: &Server| format!("{name}{{replica={:?}}}", replica.address());
    let [acked, bytes, seconds] =
        ["replica_ack_offset_bytes", "replica_lag_bytes", "replica_lag_seconds"].map(|name| series(name, &frozen));
    master.populate(10, 100);
    converged(&master, [&frozen, &healthy]);
    let start = master.offset();
    wait_eq("the ACK", [start as f64], || proxy.metrics().all(&acked));

    // Its last ACK grows old, but it lacks nothing.
    frozen.freeze();
    holds_for("no lag", Duration::from_millis(1500), || proxy.metric(&seconds) == 0.0);

    let before_write = Instant::now();
    master.populate(10, 100);
    proxy.wait_caught_up(&master);
    let after_write = Instant::now();
    holds_for("the lag in bytes", Duration::from_millis(1500), || proxy.count(&bytes) == master.offset() - start);

    // Newer writes must not make the lag look younger.
    master.populate(10, 100);
    proxy.wait_caught_up(&master);
    let least = after_write.elapsed().as_secs_f64();
    let lag = proxy.metric(&seconds);
    let most = before_write.elapsed().as_secs_f64();
    assert!((least - 0.25..most + 0.25).contains(&lag), "{lag} s is not in {least}..{most}");
    assert_eq!(proxy.count(&bytes), master.offset() - start);
    wait_eq("the other's lag", 0.0, || proxy.metric(&series("replica_lag_seconds", &healthy)));

    frozen.kill();
    wait_until("its series to go", || !proxy.metrics().0.contains(&frozen.address()));
    assert_eq!(proxy.count(&series("replica_lag_bytes", &healthy)), 0);
}

#[test]
fn offsets_sizes_and_counts_agree_with_the_servers() {
    let master = Server::start(&[NO_PINGS]);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), "storage.backlog_size = '64MiB'");
    master.churn(0, 64 << 10);
    proxy.refresh().unwrap();
    let start = master.offset();
    let replicas = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    master.churn(0, 1 << 20);
    converged(&master, &replicas);

    let head = master.offset();
    wait_eq("snapshot files", 1, || proxy.files(".rdb").len());
    let snapshot = proxy.files(".rdb")[0].metadata().unwrap().len();
    for (series, value) in [
        ("build_info", 1),
        ("upstream_link_up", 1),
        ("upstream_offset_bytes", head),
        ("upstream_ack_offset_bytes", head),
        (r#"upstream_syncs_total{kind="full"}"#, 1),
        ("repl_offset_bytes", head),
        ("backlog_start_offset_bytes", 0),
        ("backlog_size_bytes", head),
        ("backlog_limit_bytes", 64 << 20),
        ("storage_degraded", 0),
        ("snapshot_usable", 1),
        ("snapshot_size_bytes", snapshot),
        ("snapshot_offset_bytes", start),
        (r#"replicas{state="online"}"#, 2),
        (r#"downstream_sent_bytes_total{kind="snapshot"}"#, 2 * snapshot),
        (r#"downstream_sent_bytes_total{kind="stream"}"#, 2 * (head - start)),
        ("full_sync_duration_seconds_count", 2),
    ] {
        wait_eq(series, value, || proxy.count(series));
    }
    assert!(proxy.count("upstream_received_bytes_total") >= head);
    assert!(proxy.count("process_resident_memory_bytes") > 0);
}

#[test]
#[ignore = "needs promtool; .ci/run installs it and runs this"]
fn promtool_accepts_the_metrics() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let _replica = Server::replica_of(proxy.port(), &[]);
    proxy.wait_replicas("online", 1);
    let metrics = proxy.metrics();
    assert_eq!(metrics.all("replica_lag_seconds").len(), 1);

    let scrape = proxy.write_file("scrape.txt", metrics.0);
    let check = "exec promtool check metrics < \"$0\"";
    let outcome = Outcome::of(Command::new("sh").args(["-c", check]).arg(scrape));
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
}

#[test]
fn json_logs_are_one_object_a_line() {
    let master = Server::start(&[]);
    let mut proxy = Proxy::synced(master.port(), "log.format = 'json'");
    let replica = Server::replica_of(proxy.port(), &[]);
    proxy.wait_replicas("online", 1);
    assert!(proxy.terminate().success());

    let log = proxy.log();
    assert!(log.contains(&replica.address()));
    for line in log.lines() {
        let entry: Value = serde_json::from_str(line).expect(line);
        assert!(entry["level"].is_string() && entry["timestamp"].is_string(), "{line}");
    }
}

#[test]
fn writes_add_nothing_to_the_log() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    proxy.wait_replicas("online", 1);
    proxy.wait_log(&[&replica.address(), "online"]);
    let log = proxy.log();

    let load = Load::start(&master);
    load.advance(300);
    load.stop();
    converged(&master, [&replica]);
    assert_eq!(proxy.log(), log);
}
