//! The main job: real replicas sync through the proxy, and the master syncs once.

use crate::harness::*;

fn replicas_join_under_writes(diskless: &str) {
    let master = Server::start(&[diskless]);
    master.populate(2000, 100);
    let load = Load::start(&master);
    let proxy = Proxy::synced(master.port(), "");

    let replicas = ["disabled", "swapdb", "on-empty-db"].map(|mode| {
        load.advance(30);
        let replica = Server::replica_of(proxy.port(), &[&format!("repl-diskless-load {mode}")]);
        replica.wait_link_up();
        replica
    });
    load.advance(30);
    load.stop();

    converged(&master, &replicas);
    assert_eq!((master.sync_full(), master.forks()), (1, 1));
    assert_eq!(proxy.full_syncs(), 3);
}

#[test]
fn replicas_that_join_under_writes_cost_a_diskless_master_one_sync() {
    replicas_join_under_writes("repl-diskless-sync yes");
}

#[test]
fn replicas_that_join_under_writes_cost_a_disk_based_master_one_sync() {
    replicas_join_under_writes("repl-diskless-sync no");
}

#[test]
fn a_replica_moves_to_the_master_and_back_with_no_full_sync() {
    let master = Server::start(&["repl-backlog-size 16mb"]);
    let load = Load::start(&master);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();

    for port in [master.port(), proxy.port()] {
        load.advance(30);
        replica.follow(port);
        replica.wait_link_up();
    }
    load.advance(30);
    load.stop();

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), master.info().number("sync_partial_ok")), (1, 1));
    assert_eq!((proxy.full_syncs(), proxy.partial_syncs()), (1, 1));
}

#[test]
fn a_replica_that_misses_a_hundred_times_the_masters_backlog_resumes() {
    let master = Server::start(&["repl-backlog-size 128kb"]);
    let proxy = Proxy::synced(master.port(), "storage.memory = '4MiB'");
    let mut replica = Server::replica_of(proxy.port(), &[]);
    master.populate(100, 100);
    converged(&master, [&replica]);

    replica.shutdown();
    master.churn(2, 100 * 128 * 1024);
    proxy.wait_caught_up(&master);
    replica.restart();

    converged(&master, [&replica]);
    assert_eq!((proxy.full_syncs(), proxy.partial_syncs()), (1, 1));
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn replicas_get_the_masters_own_id_offsets_and_bytes() {
    let master = Server::start(&["repl-backlog-size 16mb"]);
    let proxy = Proxy::synced(master.port(), "storage.memory = '256KiB'");
    let (id, start) = (master.id(), master.offset());
    let resume = |port| {
        let mut replica = RawReplica::connect(port);
        assert_eq!(replica.resume(&id, start), Answer::Continue { id: id.clone() });
        replica
    };

    let mut live = resume(proxy.port());
    let load = Load::start(&master);
    master.run(&["WAIT", "1", "1"]);
    load.advance(400);
    load.stop();

    let length = master.offset() - start;
    let original = resume(master.port()).stream(length);
    assert!(live.stream(length) == original, "the live stream differs");
    assert!(resume(proxy.port()).stream(length) == original, "the backlog differs");
}

#[test]
fn each_reason_for_a_full_sync_is_told_apart() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "storage.backlog_size = '1MiB'");
    master.churn(0, 3 << 20);
    proxy.wait_caught_up(&master);
    proxy.refresh().unwrap();

    let (id, stranger) = (master.id(), "f".repeat(40));
    for (arguments, reason) in
        [(["?", "-1"], "requested"), ([&stranger, "1"], "unknown_id"), ([&id, "1"], "behind_backlog")]
    {
        let answer = RawReplica::connect(proxy.port()).psync(&arguments);
        assert_eq!(answer, Answer::Full { id: id.clone(), offset: master.offset() });
        let series = format!(r#"downstream_syncs_total{{kind="full",reason="{reason}"}}"#);
        wait_eq(&series, 1, || proxy.count(&series));
    }
}

#[test]
fn a_restarted_proxy_picks_up_where_it_stopped() {
    let master = Server::start(&["repl-backlog-size 16mb"]);
    let load = Load::start(&master);
    let mut proxy = Proxy::synced(master.port(), "");
    let old = Server::replica_of(proxy.port(), &[]);
    old.wait_link_up();

    assert!(proxy.terminate().success());
    load.advance(30);
    proxy.restart();
    let new = Server::replica_of(proxy.port(), &[]);
    load.advance(30);
    load.stop();

    converged(&master, [&old, &new]);
    assert_eq!(master.sync_full(), 1);
    assert_eq!((proxy.full_syncs(), proxy.partial_syncs()), (1, 1));
}

#[test]
fn the_proxy_may_start_before_the_master_and_stays_ready_after_it() {
    let mut master = Server::start(&[]);
    master.populate(100, 100);
    master.shutdown();
    let proxy = Proxy::start(master.port(), "");
    let early = Server::replica_of(proxy.port(), &[]);
    assert_eq!((proxy.get("/healthz").code, proxy.get("/readyz").code), (200, 503));

    master.restart();
    converged(&master, [&early]);
    wait_eq("/readyz", 200, || proxy.get("/readyz").code);

    master.kill();
    wait_eq("the link's gauge", 0, || proxy.count("upstream_link_up"));
    assert_eq!((proxy.get("/healthz").code, proxy.get("/readyz").code), (200, 200));
    let late = Server::replica_of(proxy.port(), &[]);
    late.wait_link_up();
    assert_eq!(late.digest(), early.digest());
}

#[test]
fn replicas_stay_attached_while_the_proxy_resumes_a_lost_link() {
    let master = Server::start(&[NO_PINGS]);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    master.populate(100, 100);
    converged(&master, [&replica]);

    relay.refuse();
    wait_eq("the link's gauge", 0, || proxy.count("upstream_link_up"));
    master.populate(100, 100);
    relay.resume();

    converged(&master, [&replica]);
    assert_eq!(master.sync_full(), 1);
    assert_eq!(proxy.count(r#"upstream_syncs_total{kind="partial"}"#), 1);
    assert_eq!(proxy.disconnects(), 0);
}

#[test]
fn a_new_id_on_the_same_history_reaches_replicas_with_no_full_sync() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    master.populate(100, 100);
    converged(&master, [&replica]);

    let (old_id, nobody) = (master.id(), Port::reserve());
    master.follow(nobody.number());
    master.promote();
    assert_ne!(master.id(), old_id);
    master.populate(100, 100);

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (1, 1));
    assert_eq!(proxy.status("/history/previous/0/id"), old_id);
}

#[test]
fn a_proxy_that_falls_off_the_masters_backlog_resyncs_once_for_all() {
    let master = Server::start(&["repl-backlog-size 16kb"]);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    let replicas = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    converged(&master, &replicas);

    relay.refuse();
    wait_eq("the master's replicas", 0, || master.info().number("connected_slaves"));
    master.churn(0, 1 << 20);
    let load = Load::start(&master);
    relay.resume();
    wait_eq("the master's full syncs", 2, || master.sync_full());
    load.advance(30);
    load.stop();

    converged(&master, &replicas);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (2, 4));
}

#[test]
fn the_master_is_told_the_highest_offset_that_a_replica_has_acknowledged() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let (id, start) = (master.id(), master.offset());
    let mut replicas = [1, 2].map(|port| RawReplica::handshake(proxy.client(), port));
    for replica in &mut replicas {
        assert!(matches!(replica.resume(&id, start), Answer::Continue { .. }));
    }
    master.populate(10, 100);
    for replica in &mut replicas {
        replica.stream(master.offset() - start);
    }

    for (replica, offset) in [(0, start + 100), (1, start + 300), (0, start + 400)] {
        replicas[replica].ack(offset);
        wait_for("the ACK to reach the master", || {
            let line = master.info().text("slave0");
            if line.contains(&format!(",offset={offset},")) { Ok(()) } else { Err(line) }
        });
    }
}

#[test]
fn a_silent_replica_is_dropped_and_resumes_when_it_wakes() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "downstream.timeout = '3s'");
    let [sleeper, lively] = [(); 2].map(|()| Server::replica_of(proxy.port(), &[]));
    master.populate(100, 100);
    converged(&master, [&sleeper, &lively]);
    proxy.wait_replicas("online", 2);

    sleeper.freeze();
    wait_eq("timeouts", 1, || proxy.count(r#"downstream_disconnects_total{reason="timeout"}"#));
    master.populate(100, 100);
    sleeper.thaw();

    converged(&master, [&sleeper, &lively]);
    assert_eq!((proxy.full_syncs(), proxy.partial_syncs()), (2, 1));
}

#[test]
fn a_value_larger_than_the_proxys_memory_passes_through() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();

    master.populate(1, 96 << 20);
    wait_until("the value to arrive", || replica.offset() > 96 << 20);
    converged(&master, [&replica]);
    let peak = proxy.process().memory("VmHWM");
    assert!(peak < 64 << 20, "the proxy grew to {peak} bytes");
}

#[test]
fn one_proxy_feeds_another() {
    let master = Server::start(&[]);
    master.populate(1000, 100);
    let load = Load::start(&master);
    let first = Proxy::synced(master.port(), "");
    let second = Proxy::synced(first.port(), "");
    let replicas = [(); 2].map(|()| Server::replica_of(second.port(), &[]));
    load.advance(100);
    load.stop();

    converged(&master, &replicas);
    assert_eq!((master.sync_full(), first.full_syncs(), second.full_syncs()), (1, 1, 2));
}

/// Only hosted services take PSYNC under another name: with `rename-command` it acts as SYNC.
#[test]
fn the_master_is_sent_psync_under_the_configured_name() {
    let master = Server::start(&[]);
    let proxy = Proxy::start(master.port(), "upstream.psync_command = 'HIDDEN-PSYNC'");
    proxy.wait_log(&["unknown command", "upstream.psync_command"]);
    assert_eq!(master.sync_full(), 0);
}
