//! Slow saves, slow loads and stuck replicas: each ends in one sync, and costs the others nothing.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::harness::*;

/// No shorter: on a busy machine, seconds can pass between a server's keep-alives.
const SHORT_TIMEOUTS: &str = "upstream.timeout = '5s'\ndownstream.timeout = '5s'\n";
const SHORT_SERVER_TIMEOUT: &str = "repl-timeout 5\nrepl-ping-replica-period 1";

/// 100 keys, so a delay of 80 ms for each takes much longer than the short timeouts. They are
/// large because a loading replica sends a keep-alive only after each 2 MB.
fn impatient_master(config: &[&str]) -> Server {
    let master = Server::start(&[&[SHORT_SERVER_TIMEOUT], config].concat());
    master.populate(100, 160 << 10);
    master
}

/// A master whose snapshot is more than the socket buffers between two processes can hold.
fn large_master() -> Server {
    let master = Server::start(&["rdbcompression no"]);
    master.populate(24, 1 << 20);
    master
}

/// A replica that has been promised a snapshot, and reads none of it.
fn stuck_in_its_snapshot(proxy: &Proxy) -> RawReplica {
    let mut replica = RawReplica::connect(proxy.port());
    replica.full_sync();
    proxy.wait_replicas("snapshot", 1);
    replica
}

/// The sizes of the proxy's files, with deleted ones that it still has open.
struct DiskUse {
    snapshots: usize,
    other_bytes: u64,
}

impl DiskUse {
    fn of(proxy: &Proxy) -> Self {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", proxy.process().pid())).unwrap();
        let open = descriptors.flatten().filter_map(|fd| Some((fs::read_link(fd.path()).ok()?, fd.path())));
        let named = proxy.files("").into_iter().map(|path| (path.clone(), path));
        let files: HashMap<u64, (PathBuf, u64)> = open
            .chain(named)
            .filter(|(name, _)| name.starts_with(proxy.data_dir()))
            .filter_map(|(name, path)| fs::metadata(path).ok().map(|file| (file.ino(), (name, file.len()))))
            .collect();
        let (snapshots, others): (Vec<_>, Vec<_>) = files
            .into_values()
            .partition(|(name, _)| name.to_string_lossy().trim_end_matches(" (deleted)").ends_with(".rdb"));
        Self { snapshots: snapshots.len(), other_bytes: others.iter().map(|(_, size)| size).sum() }
    }
}

#[test]
fn a_slow_replica_that_loops_on_the_master_syncs_once_behind_the_proxy() {
    // A limit below the backlog's size has no effect, and Valkey's backlog is 10 MB.
    let limit = "client-output-buffer-limit replica 2mb 0 0";
    let master = Server::start(&[limit, "repl-backlog-size 1mb", "repl-diskless-sync yes"]);
    master.populate(100, 2000);
    let proxy = Proxy::synced(master.port(), "");
    let mut slow = vec!["key-load-delay 20000"];
    if master.run(&["CONFIG", "GET", "repl-rdb-channel"]) != Reply::Array(Vec::new()) {
        // With it, Redis 8 moves the buffer from the master to the replica.
        slow.push("repl-rdb-channel no");
    }
    let [direct, behind] = [(); 2].map(|()| Server::start(&slow));
    direct.follow(master.port());
    behind.follow(proxy.port());

    wait_until("the direct replica's third attempt", || {
        master.churn(0, 256 << 10);
        proxy.wait_caught_up(&master);
        master.sync_full() > 3 && behind.link_up()
    });
    drop(direct);

    converged(&master, [&behind]);
    assert!(master.log().contains("output buffer limits"));
    assert_eq!((proxy.count("upstream_syncs_total"), proxy.full_syncs()), (1, 1));
}

fn a_slow_first_save_ends_in_one_sync(framing: &str) {
    let master = impatient_master(&[framing, "rdb-key-save-delay 80000"]);
    let proxy = Proxy::start(master.port(), SHORT_TIMEOUTS);
    proxy.wait_link("syncing");
    let replica = Server::replica_of(proxy.port(), &[SHORT_SERVER_TIMEOUT]);

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (1, 1));
    assert_eq!(proxy.disconnects(), 0);
}

#[test]
fn a_first_save_to_disk_that_outlasts_every_timeout_ends_in_one_sync() {
    a_slow_first_save_ends_in_one_sync("repl-diskless-sync no");
}

#[test]
fn a_first_diskless_save_that_outlasts_every_timeout_ends_in_one_sync() {
    a_slow_first_save_ends_in_one_sync("repl-diskless-sync yes");
}

#[test]
fn a_later_save_that_outlasts_every_timeout_ends_in_one_sync() {
    let master = impatient_master(&["repl-diskless-sync no"]);
    let proxy = Proxy::synced(master.port(), &format!("{SHORT_TIMEOUTS}snapshot.max_tail = '64KiB'"));
    master.churn(0, 128 << 10);
    proxy.wait_status("/snapshot/fresh", false);
    master.set("rdb-key-save-delay", "80000");

    let replica = Server::replica_of(proxy.port(), &[SHORT_SERVER_TIMEOUT]);
    converged(&master, [&replica]);
    assert_eq!(proxy.status("/snapshot/fresh"), true);
    assert_eq!((master.sync_full(), proxy.full_syncs(), proxy.disconnects()), (2, 1, 0));
}

#[test]
fn a_load_that_outlasts_every_timeout_ends_in_one_sync() {
    let master = impatient_master(&[]);
    let proxy = Proxy::synced(master.port(), SHORT_TIMEOUTS);
    let slow = [SHORT_SERVER_TIMEOUT, "key-load-delay 80000"];
    let replica = Server::replica_of(proxy.port(), &slow);

    // Enough to fill the socket, so that the proxy's writes make no progress either.
    proxy.wait_replicas("loading", 1);
    master.churn(0, 16 << 20);
    replica.wait_link_up();

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs(), proxy.disconnects()), (1, 1, 0));
}

#[test]
fn frozen_replicas_slow_nobody_and_hold_no_disk_past_the_budget() {
    const BACKLOG: u64 = 16 << 20;
    let master = large_master();
    // No timeout comes to the rescue here.
    let config = format!("storage.backlog_size = {BACKLOG}\ndownstream.timeout = '1h'");
    let proxy = Proxy::synced(master.port(), &config);
    let [frozen, healthy] = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    proxy.wait_replicas("online", 2);
    frozen.freeze();
    let _stuck = stuck_in_its_snapshot(&proxy);

    for _ in 0..32 {
        master.churn(0, 2 << 20);
        let used = DiskUse::of(&proxy).other_bytes;
        assert!(used <= BACKLOG + BACKLOG / 4, "{used} bytes beside the snapshot");
        let offset = master.offset();
        wait_until("the healthy replica to be fed", || healthy.offset() >= offset);
    }
    assert!(DiskUse::of(&proxy).other_bytes >= BACKLOG * 3 / 4);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (1, 3));

    frozen.thaw();
    proxy.wait_log(&[&frozen.address(), "storage.backlog_size"]);
    assert!(proxy.count(r#"downstream_disconnects_total{reason="behind_backlog"}"#) >= 1);
    converged(&master, [&frozen, &healthy]);
}

#[test]
fn a_replica_frozen_in_its_snapshot_holds_the_file_only_until_the_timeout() {
    let master = large_master();
    let proxy = Proxy::synced(master.port(), "downstream.timeout = '3s'");
    let _stuck = stuck_in_its_snapshot(&proxy);
    proxy.refresh().unwrap();

    wait_eq("timeouts", 1, || proxy.count(r#"downstream_disconnects_total{reason="timeout"}"#));
    wait_eq("snapshots on disk", 1, || DiskUse::of(&proxy).snapshots);
}

#[test]
fn a_replaced_snapshot_goes_when_its_last_reader_does() {
    let master = large_master();
    let proxy = Proxy::synced(master.port(), "");
    let original = fs::read(&proxy.files(".rdb")[0]).unwrap();
    let mut reader = stuck_in_its_snapshot(&proxy);

    for _ in 0..2 {
        master.populate(10, 10);
        proxy.refresh().unwrap();
    }
    wait_eq("snapshots on disk", 2, || DiskUse::of(&proxy).snapshots);

    assert!(reader.snapshot().unwrap() == original, "the reader got another file");
    wait_eq("snapshots on disk", 1, || DiskUse::of(&proxy).snapshots);
}

#[test]
fn replicas_past_max_full_syncs_queue_and_are_kept_alive() {
    let master = large_master();
    master.set("repl-ping-replica-period", "1");
    let proxy = Proxy::synced(master.port(), "downstream.max_full_syncs = 1");
    let mut first = stuck_in_its_snapshot(&proxy);
    let queued = Server::replica_of(proxy.port(), &[SHORT_SERVER_TIMEOUT]);
    proxy.wait_replicas("waiting", 1);

    holds_for("the queue", Duration::from_secs(7), || proxy.count(r#"replicas{state="waiting"}"#) == 1);
    first.snapshot().unwrap();

    converged(&master, [&queued]);
    assert_eq!((proxy.full_syncs(), proxy.disconnects()), (2, 0));
}

#[test]
fn full_sync_rate_bounds_all_full_syncs_together() {
    const RATE: u64 = 2 << 20;
    let master = Server::start(&[]);
    master.populate(2000, 1000);
    let proxy = Proxy::synced(master.port(), &format!("downstream.full_sync_rate = {RATE}"));

    let start = Instant::now();
    let replicas = [(); 3].map(|()| Server::replica_of(proxy.port(), &[]));
    wait_until("the syncs to end", || {
        let sent = proxy.metric(r#"downstream_sent_bytes_total{kind="snapshot"}"#);
        // A second's worth may go at once.
        let allowed = (start.elapsed().as_secs_f64() + 1.0) * RATE as f64;
        assert!(sent <= allowed, "{sent} bytes in {:?}", start.elapsed());
        replicas.iter().all(Server::link_up)
    });
    converged(&master, &replicas);
}

#[test]
fn full_syncs_and_catching_up_do_not_starve_a_replica_at_the_head() {
    let master = large_master();
    let proxy = Proxy::synced(master.port(), "storage.memory = '4MiB'");
    let live = Server::replica_of(proxy.port(), &[]);
    converged(&master, [&live]);
    let (id, start) = (master.id(), master.offset());
    master.churn(0, 24 << 20);
    converged(&master, [&live]);

    // More readers of files than the proxy has threads, none of which will ever finish.
    let readers = 8 * std::thread::available_parallelism().unwrap().get().min(8) as u16;
    let _readers: Vec<_> = (1..=readers)
        .map(|port| {
            let mut reader = RawReplica::handshake(proxy.client(), port);
            if port % 2 == 0 {
                reader.full_sync();
            } else {
                assert!(matches!(reader.resume(&id, start), Answer::Continue { .. }));
            }
            reader
        })
        .collect();
    master.churn(0, 2 << 20);

    converged(&master, [&live]);
    assert_eq!(proxy.disconnects(), 0);
}
