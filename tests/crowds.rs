//! Many replicas at once: each gets its turn, none hides another, and only one that fails is slowed down.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::harness::*;

const ONE_AT_A_CRAWL: &str = "downstream = { max_full_syncs = 1, full_sync_rate = '1KiB' }\n";

/// A master whose snapshot takes minutes at a crawl.
fn filled_master() -> Server {
    let master = Server::start(&[]);
    master.populate(300, 1000);
    master
}

fn ask_for_a_snapshot(proxy: &Proxy) -> RawReplica {
    let mut replica = RawReplica::with_no_address(proxy.client());
    replica.send_psync(&["?", "-1"]);
    replica
}

#[test]
#[ignore = "slow"]
fn a_link_that_keeps_changing_under_waiting_replicas_and_reports_stops_nothing() {
    let master = filled_master();
    let relays = [(); 2].map(|()| Relay::start(master.port()));
    let config =
        |relay: &Relay| format!("{ONE_AT_A_CRAWL}runtime.workers = 4\nupstream.address = {:?}", relay.address());
    let proxy = Proxy::synced(master.port(), &config(&relays[0]));
    let _queue: Vec<_> = (0..300).map(|_| ask_for_a_snapshot(&proxy)).collect();
    proxy.wait_replicas("waiting", 299);

    let changing = AtomicBool::new(true);
    thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = Instant::now() + DEADLINE;
            while changing.load(Relaxed) && Instant::now() < deadline {
                assert_eq!(proxy.get("/status").code, 200);
                assert_eq!(proxy.info().number("connected_slaves"), 300);
            }
        });
        for relay in relays.iter().cycle().skip(1).take(20) {
            let syncs = proxy.count("upstream_syncs_total");
            proxy.configure(&config(relay));
            assert_eq!(proxy.post("/reload").code, 200);
            wait_until("the link to move", || proxy.count("upstream_syncs_total") > syncs);
        }
        changing.store(false, Relaxed);
    });
    master.run(&["SET", "key", "value"]);
    proxy.wait_caught_up(&master);
    assert_eq!(proxy.get("/healthz").code, 200);
}

#[test]
fn the_queue_is_served_in_order_of_arrival_and_follows_a_reload() {
    let master = filled_master();
    let proxy = Proxy::synced(master.port(), ONE_AT_A_CRAWL);
    let mut queue: Vec<_> = (1..=6)
        .map(|count| {
            let replica = ask_for_a_snapshot(&proxy);
            wait_eq("replicas", count, || proxy.count("replicas"));
            replica
        })
        .collect();
    let states = || -> Vec<_> {
        let replicas = proxy.status("/replicas");
        replicas.as_array().unwrap().iter().map(|replica| replica["state"].as_str().unwrap().to_owned()).collect()
    };

    queue.remove(1);
    wait_eq("the states", ["snapshot", "waiting", "waiting", "waiting", "waiting"], states);
    queue.remove(0);
    wait_eq("the states", ["snapshot", "waiting", "waiting", "waiting"], states);
    proxy.configure(&ONE_AT_A_CRAWL.replace("syncs = 1", "syncs = 3"));
    proxy.sighup();
    wait_eq("the states", ["snapshot", "snapshot", "snapshot", "waiting"], states);
}

#[test]
fn those_who_have_waited_in_the_queue_share_a_look_at_the_master() {
    const QUEUE: u64 = 100;
    let master = filled_master();
    let proxy = Proxy::synced(master.port(), ONE_AT_A_CRAWL);
    let first = ask_for_a_snapshot(&proxy);
    proxy.wait_replicas("snapshot", 1);
    let queue = Vec::from_iter((0..QUEUE).map(|_| ask_for_a_snapshot(&proxy)));
    proxy.wait_replicas("waiting", QUEUE);
    let (start, _) = (Instant::now(), master.run(&["CONFIG", "RESETSTAT"]));
    proxy.configure("downstream.max_full_syncs = 1");
    proxy.sighup();
    drop(first);
    thread::scope(|scope| {
        for mut replica in queue {
            scope.spawn(move || (replica.answer(), replica.snapshot().unwrap()));
        }
    });

    let statistics = master.run(&["INFO", "commandstats"]).text().to_owned();
    let calls = statistics.lines().find_map(|line| line.strip_prefix("cmdstat_info:calls=")?.split(',').next());
    let looks: u64 = calls.map_or(0, |calls| calls.parse().unwrap());
    // The proxy looks once a second anyway.
    assert!(looks <= start.elapsed().as_secs() + 5, "{looks} looks in {:?}", start.elapsed());
}

#[test]
fn under_a_rate_limit_the_last_of_a_crowd_is_sent_small_portions_and_not_rare_ones() {
    const RATE: usize = 200_000;
    const CROWD: usize = 200;
    let master = filled_master();
    let proxy = Proxy::synced(master.port(), &format!("downstream.full_sync_rate = {RATE}"));
    let _crowd: Vec<_> = (0..CROWD).map(|_| ask_for_a_snapshot(&proxy)).collect();
    proxy.wait_replicas("snapshot", CROWD as u64);

    let mut last = ask_for_a_snapshot(&proxy);
    last.answer();
    last.client.line().unwrap();
    // The size of a portion tells how long a round takes, whatever the load on this machine.
    let portion = last.client.stream.read(&mut vec![0; RATE]).unwrap();
    assert!((1..=RATE / CROWD).contains(&portion), "{portion}");
    last.client.bytes(portion).unwrap();
}

#[test]
fn replicas_that_share_an_address_each_show_their_own_lag() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let [older, newer] = [1, 2].map(|count| {
        let replica = Server::replica_of(proxy.port(), &["replica-announce-port 7"]);
        proxy.wait_replicas("online", count);
        replica
    });
    let lags =
        || ["127.0.0.1:7", "127.0.0.1:7#2"].map(|name| proxy.count(&format!("replica_lag_bytes{{replica={name:?}}}")));

    for (stalled, lagging) in [(&older, [true, false]), (&newer, [false, true])] {
        stalled.freeze();
        master.populate(10, 100);
        proxy.wait_caught_up(&master);
        wait_eq("who lags", lagging, || lags().map(|lag| lag > 0));
        let info = proxy.info();
        let level = format!("offset={},", master.offset());
        assert_eq!(["slave0", "slave1"].map(|line| !info.text(line).contains(&level)), lagging);
        assert_ne!(proxy.status("/replicas/0/peer"), proxy.status("/replicas/1/peer"));
        stalled.thaw();
    }
}

#[test]
fn a_replica_that_leaves_as_soon_as_it_has_loaded_never_waits() {
    let master = filled_master();
    let proxy = Proxy::synced(master.port(), "");
    let clone = Server::start(&[]);
    // The waits of one that failed this often would add up to more than the deadline.
    let began = Instant::now();
    for _ in 0..10 {
        clone.follow(proxy.port());
        clone.wait_link_up();
        clone.promote();
        clone.run(&["SET", "scratch", "1"]);
    }
    assert_eq!(proxy.full_syncs(), 10);
    assert!(began.elapsed() < DEADLINE);
}

#[test]
fn a_replica_that_keeps_failing_to_load_waits_longer_each_time() {
    let master = filled_master();
    let proxy = Proxy::synced(master.port(), "");
    let began = Instant::now();
    for failures in 1..=4 {
        let mut replica = RawReplica::connect(proxy.port());
        replica.full_sync();
        replica.snapshot().unwrap();
        drop(replica);
        wait_eq("disconnects", failures, || proxy.disconnects());
    }
    assert!(began.elapsed() >= Duration::from_millis(500 + 1000));
}

#[test]
fn each_of_many_replicas_gets_the_masters_own_bytes_of_a_heavy_stream_although_one_is_stalled() {
    let master = Server::start(&["repl-backlog-size 32mb"]);
    let proxy = Proxy::synced(master.port(), "runtime.workers = 1");
    let (id, from) = (master.id(), proxy.offset());
    let resume = |port| {
        let mut replica = RawReplica::connect(port);
        assert!(matches!(replica.resume(&id, from), Answer::Continue { .. }));
        replica
    };
    let mut replicas = Vec::from_iter((0..20).map(|_| resume(proxy.port())));
    proxy.wait_replicas("online", 20);

    const LEN: u64 = 12 << 20;
    let mut stalled = replicas.remove(0);
    let digests = thread::scope(|scope| {
        let read = |replica: &'_ mut RawReplica| crc_fast::crc32_iscsi(&replica.stream(LEN));
        let readers = Vec::from_iter(replicas.iter_mut().map(|replica| scope.spawn(move || read(replica))));
        master.churn(0, LEN as usize / 2);
        master.populate(2, LEN as usize / 4);
        Vec::from_iter(readers.into_iter().map(|reader| reader.join().unwrap()))
    });
    let direct = resume(master.port()).stream(LEN);
    assert_eq!(digests, [crc_fast::crc32_iscsi(&direct); 19]);
    assert!(stalled.stream(LEN) == direct);
}
