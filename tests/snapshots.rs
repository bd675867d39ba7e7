//! Fetching a new snapshot from the upstream: when it happens, and what becomes of a bad one.

use std::fs;
use std::time::{Duration, Instant};

use crate::harness::*;

const SMALL_BACKLOG: &str = "storage.backlog_size = '2MiB'\n";

/// Writes until the snapshot has fallen out of a [`SMALL_BACKLOG`].
fn outrun_the_snapshot(master: &Server, proxy: &Proxy) {
    master.churn(0, 3 << 20);
    proxy.wait_caught_up(master);
    wait_eq("snapshot_usable", 0, || proxy.count("snapshot_usable"));
}

/// A master with 4 MB of data behind a relay, and a proxy whose snapshot is of no more use.
fn in_need_of_a_snapshot(config: &[&str]) -> (Server, Relay, Proxy) {
    let master = Server::start(&[&[NO_PINGS], config].concat());
    master.populate(4000, 1000);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), SMALL_BACKLOG);
    outrun_the_snapshot(&master, &proxy);
    (master, relay, proxy)
}

#[test]
fn the_master_is_not_asked_while_no_replica_asks_and_six_together_cost_it_one_sync() {
    let (master, relay, proxy) = in_need_of_a_snapshot(&[]);
    holds_for("the master left alone", Duration::from_secs(2), || master.forks() == 1);

    relay.stop_after(0);
    let replicas = [(); 6].map(|()| Server::replica_of(proxy.port(), &[]));
    proxy.wait_replicas("waiting", 6);
    relay.resume();

    converged(&master, &replicas);
    assert_eq!((master.sync_full(), master.forks(), proxy.full_syncs()), (2, 2, 6));
}

#[test]
fn the_stream_goes_on_while_a_snapshot_is_fetched() {
    let master = Server::start(&[]);
    master.populate(1000, 100);
    let proxy = Proxy::synced(master.port(), "snapshot.ask_replicas = false");
    let replica = Server::replica_of(proxy.port(), &[]);
    converged(&master, [&replica]);

    // A save that outlasts the test.
    master.set("rdb-key-save-delay", "500000");
    assert_eq!(proxy.post("/snapshot/refresh").code, 202);
    wait_eq("forks", 2, || master.forks());
    master.churn(0, 1 << 20);

    converged(&master, [&replica]);
    assert_eq!(proxy.status("/fetch/running"), true);
    assert_eq!((master.info().number("sync_partial_ok"), proxy.disconnects()), (0, 0));
}

#[test]
fn a_snapshot_past_max_tail_or_max_age_is_replaced_for_the_next_replica() {
    for limit in ["snapshot.max_tail = '64KiB'", "snapshot.max_age = '2s'"] {
        let master = Server::start(&[]);
        let proxy = Proxy::synced(master.port(), limit);
        master.churn(0, 128 << 10);
        proxy.wait_status("/snapshot/fresh", false);
        assert_eq!((proxy.count("snapshot_usable"), master.sync_full()), (1, 1));

        converged(&master, [&Server::replica_of(proxy.port(), &[])]);
        assert_eq!(master.sync_full(), 2, "{limit}");
    }
}

#[test]
fn a_stale_snapshot_serves_when_the_fetch_fails() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "snapshot.max_tail = '64KiB'");
    master.churn(0, 128 << 10);
    proxy.wait_status("/snapshot/fresh", false);
    master.run(&["ACL", "SETUSER", "default", "-psync"]);

    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!(master.sync_full(), 1);
    assert!(proxy.status("/fetch/last_error").as_str().unwrap().contains("NOPERM"));
}

#[test]
fn failing_fetches_back_off_however_eagerly_replicas_ask() {
    let saves = tempfile::tempdir().unwrap();
    let dir = format!("dir {:?}", saves.path());
    let (master, _relay, proxy) = in_need_of_a_snapshot(&[&dir, "repl-diskless-sync no"]);
    // From here on the master forks for each request, and then fails to save.
    fs::remove_dir_all(saves.path()).unwrap();

    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(6) {
        let mut eager = RawReplica::connect(proxy.port());
        eager.send_psync(&["?", "-1"]);
        wait_until("an end to this attempt", || eager.client.is_closed() || start.elapsed() > Duration::from_secs(6));
    }
    // One direct replica would have caused a fork each second.
    let forks = master.forks() - 1;
    assert!((1..=4).contains(&forks), "{forks} forks in {:?}", start.elapsed());

    master.set("repl-diskless-sync", "yes");
    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
}

#[test]
fn refresh_ahead_fetches_unasked_but_keeps_its_interval_unless_a_replica_is_in_need() {
    let ahead =
        |interval: &str| format!("{SMALL_BACKLOG}snapshot = {{ refresh = 'ahead', min_interval = '{interval}' }}");
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), &ahead("100ms"));
    master.churn(0, 1500 << 10);
    wait_until("a new snapshot", || proxy.count("snapshot_offset_bytes") > 1 << 20);
    assert_eq!(master.sync_full(), 2);

    proxy.configure(&ahead("1h"));
    assert_eq!(proxy.post("/reload").code, 200);
    outrun_the_snapshot(&master, &proxy);
    holds_for("the interval", Duration::from_secs(2), || master.sync_full() == 2);

    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!(master.sync_full(), 3);
}

#[test]
fn an_operator_can_ask_for_a_new_snapshot_and_is_told_if_that_fails() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(100, 100);
    proxy.refresh().unwrap();
    assert_eq!(proxy.status("/snapshot/offset"), master.offset());

    master.populate(100, 100);
    let outcome = proxy.run(&["refresh"]);
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    assert_eq!(proxy.status("/snapshot/offset"), master.offset());
    assert_eq!(master.sync_full(), 3);

    master.run(&["ACL", "SETUSER", "default", "-psync"]);
    let outcome = proxy.run(&["refresh"]);
    assert!(outcome.code == Some(1) && outcome.stderr.contains("NOPERM"), "{outcome:?}");
}

#[test]
fn a_snapshot_is_passed_on_while_it_arrives_and_a_replica_that_leaves_disturbs_nobody() {
    for framing in ["repl-diskless-sync yes", "repl-diskless-sync no"] {
        let (master, relay, proxy) = in_need_of_a_snapshot(&[framing]);
        relay.stop_after(3 << 20);
        // The one that leaves is the one that caused the fetch.
        let mut leaver = RawReplica::connect(proxy.port());
        leaver.full_sync();
        let stayer = Server::replica_of(proxy.port(), &[]);
        relay.wait_stopped();

        leaver.stream(1 << 20);
        wait_until("the snapshot to reach the replica", || {
            stayer.info().text("master_sync_read_bytes").parse().is_ok_and(|read: u64| read > 1 << 20)
        });
        drop(leaver);
        wait_eq("disconnects", 1, || proxy.disconnects());
        relay.resume();

        converged(&master, [&stayer]);
        assert_eq!((master.sync_full(), proxy.full_syncs()), (2, 2), "{framing}");
    }
}

#[test]
fn nobody_gets_the_end_of_a_snapshot_whose_checksum_is_wrong() {
    for framing in ["repl-diskless-sync yes", "repl-diskless-sync no"] {
        let (master, relay, proxy) = in_need_of_a_snapshot(&[framing]);
        relay.stop_after(2 << 20);
        let mut raw = RawReplica::connect(proxy.port());
        raw.full_sync();
        // A real replica would exit if it loaded the damaged file.
        let real = Server::replica_of(proxy.port(), &[]);
        proxy.wait_replicas("snapshot", 2);
        relay.wait_stopped();
        relay.flip_next_byte();
        relay.resume();

        assert!(raw.snapshot().is_err(), "{framing}");
        converged(&master, [&real]);
        assert_eq!(proxy.count(r#"snapshot_fetches_total{result="failed"}"#), 1);
    }
}

#[test]
fn a_source_that_dies_mid_snapshot_leaves_the_old_one_in_service() {
    let mut master = Server::start(&[NO_PINGS]);
    master.populate(4000, 1000);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    let old = proxy.files(".rdb");
    master.populate(100, 100);
    proxy.wait_caught_up(&master);
    let (offset, digest) = (master.offset(), master.digest());

    relay.stop_after(2 << 20);
    assert_eq!(proxy.post("/snapshot/refresh").code, 202);
    relay.wait_stopped();
    master.kill();
    relay.refuse();
    wait_until("the fetch to fail", || proxy.status("/fetch/last_error").is_string());

    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();
    wait_eq("the replica's offset", offset, || replica.offset());
    assert_eq!(replica.digest(), digest);
    wait_eq("snapshot files", old, || proxy.files(".rdb"));
}

/// Stalls the main link, writes the key `unseen`, and has a replica cause a fetch past the head.
fn fetch_past_the_head(master: &Server, relay: &Relay, proxy: &Proxy) -> Server {
    relay.hold_links();
    master.run(&["SET", "unseen", "1"]);
    let (head, forks) = (proxy.offset(), master.forks());
    let replica = Server::replica_of(proxy.port(), &[]);
    wait_until("the master to finish its save", || {
        let info = master.info();
        info.number("total_forks") > forks && info.number("rdb_bgsave_in_progress") == 0
    });
    holds_for("the snapshot held back", Duration::from_secs(1), || {
        replica.keys() == 0 && proxy.count("snapshot_usable") == 0
    });
    assert_eq!(proxy.offset(), head);
    replica
}

#[test]
fn a_snapshot_ahead_of_the_head_is_used_once_the_head_reaches_it() {
    let (master, relay, proxy) = in_need_of_a_snapshot(&[]);
    let replica = fetch_past_the_head(&master, &relay, &proxy);
    relay.resume();

    converged(&master, [&replica]);
    assert_eq!(proxy.status("/snapshot/offset"), master.offset());
    assert_eq!((master.sync_full(), proxy.full_syncs()), (2, 1));
}

#[test]
fn a_snapshot_ahead_of_the_head_is_thrown_away_after_a_failover() {
    let (mut master, relay, proxy) = in_need_of_a_snapshot(&[]);
    let heir = Server::replica_of(master.port(), &[NO_PINGS]);
    converged(&master, [&heir]);
    heir.promote();
    let replica = fetch_past_the_head(&master, &relay, &proxy);

    // The head passes the snapshot's offset, but on the new history.
    heir.populate(100, 100);
    assert!(heir.offset() > master.offset());
    master.kill();
    relay.point_at(heir.port());
    relay.cut();
    relay.resume();

    converged(&heir, [&replica]);
    assert_eq!(replica.run(&["GET", "unseen"]), Reply::Nil);
    assert_eq!(proxy.status("/snapshot/id"), heir.id());
    assert_eq!(proxy.count(r#"upstream_syncs_total{kind="partial"}"#), 1);
}

#[test]
fn a_second_tier_with_a_smaller_backlog_can_still_seed_a_replica() {
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), "");
    // The first tier's snapshot is still fresh for it, but older than the second tier can hold.
    master.churn(0, 4 << 20);
    let second = Proxy::start(first.port(), SMALL_BACKLOG);
    second.wait_caught_up(&master);

    for syncs in [2, 3] {
        outrun_the_snapshot(&master, &second);
        assert_eq!(first.status("/snapshot/fresh"), true);
        converged(&master, [&Server::replica_of(second.port(), &[])]);
        assert_eq!(master.sync_full(), syncs);
    }
}

#[test]
fn waitaof_counts_a_replica_that_never_fsyncs_only_for_what_its_snapshot_holds() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "");
    let join = |port| {
        let replica = Server::replica_with(binary, port, &["appendonly yes", "appendfsync no"]);
        converged(&master, [&replica]);
        wait_eq("the AOF's rewrites", "0", || replica.info().text("aof_rewrite_in_progress"));
        replica
    };
    let mut writer = master.client();
    writer.run(&["SET", "in-the-tail", "1"]);
    let behind = join(proxy.port());
    assert_eq!(writer.run(&["WAIT", "1", "0"]).int(), 1);
    assert_eq!(writer.run(&["WAITAOF", "0", "1", "1500"]).array()[1].int(), 0);

    // The master's own snapshot holds that write, and the first AOF is synced.
    let direct = join(master.port());
    assert_eq!(writer.run(&["WAITAOF", "0", "1", "30000"]).array()[1].int(), 1);
    drop(direct);
    behind.set("appendfsync", "always");
    writer.run(&["SET", "later", "1"]);
    assert_eq!(writer.run(&["WAITAOF", "0", "1", "30000"]).array()[1].int(), 1);
}
