//! With no settings, snapshots come from the replicas that the proxy feeds, but only from those that it can trust.

use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::*;
use crate::late_replay::{has_the_field, save_a_field};

const PASSED_OVER: &str = "passing over an attached replica";

fn attach(master: &Server, proxy: &Proxy, config: &[&str]) -> Server {
    let replica = Server::replica_with(master.binary(), proxy.port(), config);
    converged(master, [&replica]);
    replica
}

#[test]
fn joins_under_heavy_writes_cost_the_master_no_fork() {
    let master = Server::start(&["repl-backlog-size 32mb"]);
    let proxy = Proxy::synced(master.port(), "snapshot.max_tail = '256KiB'");
    let mut replicas = vec![attach(&master, &proxy, &[])];

    let writing = AtomicBool::new(true);
    thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = Instant::now() + DEADLINE;
            while writing.load(Relaxed) && Instant::now() < deadline {
                master.churn(3, 256 << 10);
                proxy.wait_caught_up(&master);
            }
        });
        for _ in 0..3 {
            proxy.wait_status("/snapshot/stale_reason", "max_tail");
            let replica = Server::replica_of(proxy.port(), &[]);
            replica.wait_link_up();
            replicas.push(replica);
        }
        writing.store(false, Relaxed);
    });

    converged(&master, &replicas);
    assert_eq!(master.forks(), 1);
    assert_eq!(proxy.count(r#"snapshot_fetches_total{source="donor",result="ok"}"#), 3);
    // One that has served well is asked again.
    assert_eq!(replicas[0].sync_full(), 3);
    assert_eq!(proxy.status("/fetch/last_address"), replicas[0].address());
}

#[test]
fn the_master_is_asked_if_ask_replicas_is_off_and_for_a_fetch_ahead_of_need() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "snapshot.ask_replicas = false");
    let replica = attach(&master, &proxy, &[]);
    proxy.refresh().unwrap();

    proxy.configure("snapshot = { refresh = 'ahead', max_tail = '64KiB' }");
    assert_eq!(proxy.post("/reload").code, 200);
    master.churn(0, 128 << 10);
    wait_eq("the master's syncs", 3, || master.sync_full());
    assert_eq!(replica.sync_full(), 0);
}

#[test]
fn only_a_replica_that_knows_the_upstreams_present_login_is_dialled() {
    let config =
        |password: &str| format!("upstream.password = '{password}'\ndownstream.users = [{{ password = 'other' }}]");
    let mut master = Server::start(&["requirepass secret"]);
    let proxy = Proxy::synced(master.port(), &config("secret"));
    let stranger = attach(&master, &proxy, &["requirepass secret", "masterauth other"]);
    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), stranger.sync_full()), (2, 0));
    proxy.wait_log(&[PASSED_OVER, &stranger.address(), "credentials"]);

    let trusted = attach(&master, &proxy, &["requirepass secret", "masterauth secret"]);
    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), trusted.sync_full()), (2, 1));

    // It has proved that it knows the old password, and is not told the new one.
    master.set_password("rotated");
    proxy.configure(&config("rotated"));
    assert_eq!(proxy.post("/reload").code, 200);
    proxy.refresh().unwrap();
    assert_eq!(master.sync_full(), 3);
    assert_eq!(trusted.run(&["ACL", "LOG"]), Reply::Array(Vec::new()));
}

#[test]
fn a_replica_is_dialled_where_it_connects_from_and_not_where_it_says_that_it_is() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::start(&["replica-announce-ip 127.0.0.2"]);
    let announced = TcpListener::bind(("127.0.0.2", replica.port())).unwrap();
    announced.set_nonblocking(true).unwrap();
    replica.follow(proxy.port());
    converged(&master, [&replica]);

    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), replica.sync_full()), (1, 1));
    assert!(announced.accept().is_err());
}

#[test]
fn a_replica_that_could_evict_or_has_evicted_is_unfit() {
    let master = Server::start(&[]);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), "");
    let replica = attach(&master, &proxy, &["maxmemory 1gb", "maxmemory-policy allkeys-random"]);
    let syncs_after_refresh = || {
        proxy.refresh().unwrap();
        (master.sync_full(), replica.sync_full())
    };
    assert_eq!(syncs_after_refresh(), (1, 1));

    replica.set("replica-ignore-maxmemory", "no");
    assert_eq!(syncs_after_refresh(), (2, 1));
    proxy.wait_log(&[PASSED_OVER, "could evict"]);

    replica.set("maxmemory", "1");
    wait_until("an eviction", || replica.info().number("evicted_keys") > 0);
    replica.set("maxmemory", "0");
    assert_eq!(syncs_after_refresh(), (3, 1));
    proxy.wait_log(&[PASSED_OVER, "has evicted"]);
}

#[test]
fn silent_replicas_neither_hide_a_good_one_nor_are_dialled_again() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let silent = [(); 3].map(|()| TcpListener::bind(loopback(0)).unwrap());
    let _attached = silent.each_ref().map(|listener| {
        listener.set_nonblocking(true).unwrap();
        let mut replica = RawReplica::handshake(proxy.client(), listener.local_addr().unwrap().port());
        proxy.wait_caught_up(&master);
        replica.resume(&master.id(), master.offset());
        replica.ack(master.offset());
        replica
    });
    let dialled = || silent.iter().filter(|listener| listener.accept().is_ok()).count();
    let mut good = attach(&master, &proxy, &[]);
    proxy.wait_replicas("online", 4);

    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), good.sync_full(), dialled()), (1, 1, 3));
    good.kill();
    proxy.wait_replicas("online", 3);
    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), dialled()), (2, 3));
    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), dialled()), (3, 0));
}

#[test]
fn a_replica_that_ran_a_timed_command_late_does_not_pass_on_its_loss() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "");
    let late = attach(&master, &proxy, &[]);
    late.freeze();
    save_a_field(&master);
    wait_until("it to be seconds late", || proxy.metric("replica_lag_seconds") > 3.0);
    late.thaw();
    // Nor does it once it has connected again.
    proxy.wait_log(&["timed command late"]);
    late.run(&["CLIENT", "KILL", "TYPE", "master"]);
    wait_eq("partial resyncs", 1, || proxy.partial_syncs());
    assert!(!has_the_field(&late));

    let on_time = attach(&master, &proxy, &[]);
    assert!(has_the_field(&on_time));
    save_a_field(&master);
    assert!(has_the_field(&attach(&master, &proxy, &[])));
    assert_eq!((master.sync_full(), late.sync_full(), on_time.sync_full()), (2, 0, 1));
}

#[test]
fn nor_does_one_that_ran_it_after_its_connection_had_ended() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &["repl-ping-replica-period 1"]);
    let proxy = Proxy::synced(master.port(), "downstream.timeout = '3s'");
    let late = attach(&master, &proxy, &[]);
    late.freeze();
    save_a_field(&master);
    proxy.wait_log(&["replica dropped", "timeout"]);
    late.thaw();
    wait_eq("partial resyncs", 1, || proxy.partial_syncs());
    wait_until("it to catch up", || late.offset() == master.offset());
    assert!(!has_the_field(&late));
    assert!(has_the_field(&attach(&master, &proxy, &[])));
}

#[test]
fn nor_does_one_to_which_the_proxy_itself_brought_it_late() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    let late = attach(&master, &proxy, &[]);
    relay.refuse();
    proxy.wait_link("down");
    save_a_field(&master);
    holds_for("the outage", Duration::from_secs(2), || proxy.count("upstream_link_up") == 0);
    relay.resume();
    proxy.wait_log(&["timed command late"]);
    assert!(!has_the_field(&late));

    assert!(has_the_field(&attach(&master, &proxy, &[])));
}

#[test]
fn with_the_master_gone_a_replica_that_was_on_time_serves_in_place_of_a_stale_snapshot() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let mut master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "");
    let donor = attach(&master, &proxy, &[]);
    save_a_field(&master);
    converged(&master, [&donor]);
    master.kill();

    let replica = Server::replica_with(binary, proxy.port(), &[]);
    converged(&donor, [&replica]);
    assert!(has_the_field(&replica));
    assert_eq!(proxy.count("stale_syncs_total"), 0);
}

#[test]
fn a_valkey_9_replica_of_an_older_master_is_asked_for_that_masters_format() {
    let Some(redis_7) = REDIS_7_2.binary() else { return };
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(redis_7, &[]);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), "");
    let donor = Server::replica_with(valkey_9, proxy.port(), &[]);
    wait_eq("its keys", master.keys(), || donor.keys());

    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), donor.sync_full()), (1, 1));
    assert_eq!(proxy.status("/snapshot/format"), "REDIS0011");
    attach(&master, &proxy, &[]);
}

#[test]
fn a_replica_that_is_about_to_return_after_a_restart_is_waited_for() {
    let master = Server::start(QUIET);
    let mut proxy = Proxy::synced(master.port(), "snapshot.max_tail = 0");
    let donor = attach(&master, &proxy, &[]);
    master.run(&["INCR", "n"]);
    converged(&master, [&donor]);
    let before = master.sync_full();
    donor.freeze();
    proxy.restart();
    proxy.wait_link("up");
    let mut first = RawReplica::connect(proxy.port());
    first.send_psync(&["?", "-1"]);
    proxy.wait_replicas("waiting", 1);
    donor.thaw();
    first.answer();
    assert_eq!((master.sync_full(), donor.sync_full()), (before, 1));
}
