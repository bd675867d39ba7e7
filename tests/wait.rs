//! `WAIT`, `WAITAOF` and `min-replicas-to-write` count real replicas, not the proxy.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use crate::harness::*;

const THREE_LINKS: &str = "ack.links = 3";

/// Long enough for any ACK that is due, in milliseconds. Only a failing test pays it.
const PATIENT: &str = "30000";

/// How long an ACK that must not come is waited for, in milliseconds.
const BRIEF: &str = "400";

/// A write reaches `replicas` replicas by WAIT, and no more.
#[track_caller]
fn wait_counts(master: &Server, replicas: i64) {
    let mut client = master.client();
    client.run(&["INCR", "n"]);
    assert_eq!(client.run(&["WAIT", &replicas.to_string(), PATIENT]).int(), replicas);
    assert_eq!(client.run(&["WAIT", "9", BRIEF]).int(), replicas);
}

#[track_caller]
fn wait_links(master: &Server, links: u64) {
    wait_eq("the master's links", links, || master.info().number("connected_slaves"));
}

#[track_caller]
fn counts_down_as_they_freeze(master: &Server, replicas: &[Server; 3]) {
    converged(master, replicas);
    wait_counts(master, 3);
    for (replica, left) in replicas.iter().zip([2, 1, 0]) {
        replica.freeze();
        wait_counts(master, left);
    }
    replicas.iter().for_each(Server::thaw);
    wait_counts(master, 3);
    converged(master, replicas);
    assert_eq!((master.sync_full(), master.forks()), (1, 1));
}

fn replicas_of<const N: usize>(proxy: &Proxy) -> [Server; N] {
    std::array::from_fn(|_| Server::replica_of(proxy.port(), &[]))
}

#[test]
fn wait_is_exact_up_to_the_number_of_links() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), THREE_LINKS);
    wait_counts(&master, 0);
    counts_down_as_they_freeze(&master, &replicas_of(&proxy));
}

#[test]
fn wait_is_exact_through_a_chain_of_two_proxies() {
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), THREE_LINKS);
    let second = Proxy::synced(first.port(), THREE_LINKS);
    wait_counts(&master, 0);
    counts_down_as_they_freeze(&master, &replicas_of(&second));
}

#[test]
fn replicas_on_both_tiers_of_a_chain_add_up() {
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), THREE_LINKS);
    let second = Proxy::synced(first.port(), THREE_LINKS);
    let replicas = [&second, &first, &second].map(|proxy| Server::replica_of(proxy.port(), &[]));
    counts_down_as_they_freeze(&master, &replicas);
}

#[test]
fn one_link_counts_one_replica_however_many_there_are() {
    let scene = Scene::start("");
    let second = scene.join();
    wait_counts(&scene.master, 1);
    scene.replica.freeze();
    wait_counts(&scene.master, 1);
    second.freeze();
    wait_counts(&scene.master, 0);
}

#[test]
fn no_timer_sits_between_an_ack_and_the_master() {
    // A wait for the batch, or for the ACK of each second, would take these rounds three minutes or more.
    let scene = Scene::start("ack.links = 2\ndownstream.batch_delay = '10s'");
    let _second = scene.join();
    let (mut client, start) = (scene.master.client(), Instant::now());
    for round in 0..300 {
        client.run(&["INCR", "n"]);
        assert_eq!(client.run(&["WAIT", "2", PATIENT]).int(), 2);
        assert!(start.elapsed() < DEADLINE, "only {round} rounds by the deadline");
    }
}

#[test]
fn waitaof_counts_the_replicas_that_have_synced_their_aof() {
    // WAITAOF came with Redis 7.2.
    let chosen = Some(Binary::chosen()).filter(|binary| binary.version >= (7, 2));
    let Some(binary) = chosen.or_else(|| VALKEY_9_1.binary()) else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), THREE_LINKS);
    let replicas = ["yes", "no", "yes"]
        .map(|aof| Server::replica_with(binary, proxy.port(), &[&format!("appendonly {aof}"), "appendfsync always"]));
    let waitaof_counts = |wanted: i64| {
        let mut client = master.client();
        client.run(&["INCR", "n"]);
        for (ask, timeout) in [(wanted, PATIENT), (9, BRIEF)] {
            let reply = client.run(&["WAITAOF", "0", &ask.to_string(), timeout]);
            assert_eq!(reply.array()[1].int(), wanted);
        }
    };
    converged(&master, &replicas);
    wait_counts(&master, 3);
    waitaof_counts(2);
    replicas[0].freeze();
    waitaof_counts(1);
    replicas[2].freeze();
    waitaof_counts(0);
    wait_counts(&master, 1);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn min_replicas_to_write_follows_the_real_replicas_from_two_up() {
    let master = Server::start(&["min-replicas-max-lag 3"]);
    let proxy = Proxy::synced(master.port(), THREE_LINKS);
    let [mut first, second, mut third] = replicas_of(&proxy);
    let allows_up_to = |replicas: u64| {
        for (needed, allowed) in [(replicas + 1, false), (replicas, true)] {
            master.set("min-replicas-to-write", &needed.to_string());
            wait_eq(&format!("writes that need {needed}"), allowed, || {
                matches!(master.client().call(&["INCR", "n"]), Reply::Int(_))
            });
        }
    };
    allows_up_to(3);
    first.kill();
    allows_up_to(2);
    second.freeze();
    allows_up_to(1);
    second.thaw();
    allows_up_to(2);
    converged(&master, [&second, &third]);

    // The limit: the main link is there with no replica at all.
    drop(second);
    third.kill();
    proxy.wait_status("/replicas", Vec::<u8>::new());
    allows_up_to(1);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn second_proxy_does_not_pass_for_a_replica_in_min_replicas_to_write() {
    let master = Server::start(&["min-replicas-max-lag 3"]);
    let first = Proxy::synced(master.port(), THREE_LINKS);
    let second = Proxy::synced(first.port(), THREE_LINKS);
    let [near, mut far] = [&first, &second].map(|proxy| Server::replica_of(proxy.port(), &[]));
    converged(&master, [&near, &far]);
    master.set("min-replicas-to-write", "2");
    let writable = || matches!(master.client().call(&["INCR", "n"]), Reply::Int(_));
    wait_until("writes to be allowed", writable);
    far.kill();
    wait_until("writes to be refused", || !writable());
    converged(&master, [&near]);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn extra_link_withdraws_the_ack_of_a_replica_that_left() {
    let scene = Scene::start("ack.links = 2");
    let (mut leaver, laggard) = (scene.join(), scene.join());
    laggard.freeze();
    let mut client = scene.master.client();
    client.run(&["INCR", "n"]);
    assert_eq!(client.run(&["WAIT", "2", PATIENT]).int(), 2);
    leaver.kill();
    wait_eq("WAIT for the same write", 1, || client.run(&["WAIT", "9", "50"]).int());
    laggard.thaw();
    assert_eq!(client.run(&["WAIT", "2", PATIENT]).int(), 2);
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn ack_for_bytes_not_yet_sent_satisfies_no_later_wait() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["INCR", "n"]);
    proxy.wait_caught_up(&master);
    let mut boaster = RawReplica::connect(proxy.port());
    let (_, start) = boaster.full_sync();
    boaster.snapshot().unwrap();
    boaster.ack(start);
    boaster.stream(master.offset() - start);
    boaster.ack(master.offset() + 1_000_000);
    proxy.wait_status("/replicas/0/ack_offset", master.offset());
    wait_counts(&master, 0);
}

#[test]
fn ack_from_before_a_rewind_does_not_count_for_the_new_master() {
    let mut scene = Scene::start("");
    let heir = scene.heir();
    heir.promote();
    scene.master.populate(100, 1000);
    wait_counts(&scene.master, 1);
    scene.replica.freeze();
    scene.switch_to(heir);
    scene.proxy.wait_caught_up(&scene.master);
    wait_counts(&scene.master, 0);
    scene.replica.thaw();
    wait_counts(&scene.master, 1);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (0, 2));
}

#[test]
fn links_that_come_and_go_under_heavy_writes_cost_no_fork() {
    // The master keeps its default backlog of 1 MB.
    let (master, nobody) = (Server::start(&[]), Port::reserve());
    let proxy = Proxy::synced(master.port(), THREE_LINKS);
    let replicas: [_; 3] = replicas_of(&proxy);
    converged(&master, &replicas);
    let (done, start) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) && start.elapsed() < DEADLINE {
                master.churn(0, 256 * 1024);
                // Paced by the proxy, so that a slow machine does not turn this into a test of lag.
                proxy.wait_caught_up(&master);
            }
        });
        for _ in 0..3 {
            wait_links(&master, 3);
            replicas[1..].iter().for_each(|replica| replica.follow(nobody.number()));
            wait_links(&master, 1);
            replicas[1..].iter().for_each(|replica| replica.follow(proxy.port()));
        }
        wait_links(&master, 3);
        done.store(true, Relaxed);
    });
    converged(&master, &replicas);
    wait_counts(&master, 3);
    assert_eq!((master.sync_full(), master.forks()), (1, 1));
}

#[test]
fn shutdown_waits_for_a_replica_that_is_still_loading() {
    if Binary::chosen().version < (7, 0) {
        return;
    }
    let master = Server::start(&["shutdown-timeout 600"]);
    master.populate(1000, 100);
    let proxy = Proxy::synced(master.port(), "");
    let slow = ["key-load-delay 100000", "loading-process-events-interval-bytes 1024"];
    let replica = Server::replica_of(proxy.port(), &slow);
    wait_eq("a load", "1", || replica.info().text("loading"));
    master.run(&["INCR", "n"]);
    master.process().signal(Signal::TERM);
    holds_for("the wait", std::time::Duration::from_millis(1500), || !master.log().contains("ready to exit"));
    replica.set("key-load-delay", "0");
    wait_until("the master to stop", || master.log().contains("ready to exit"));
    assert_eq!(replica.run(&["GET", "n"]).text(), "1");
}

#[test]
fn in_mode_received_the_proxy_counts_by_itself() {
    let master = Server::start(&[]);
    let _proxy = Proxy::synced(master.port(), "ack.mode = 'received'");
    wait_counts(&master, 1);
}

#[test]
fn in_mode_none_only_direct_replicas_count() {
    let scene = Scene::start("ack.mode = 'none'");
    wait_counts(&scene.master, 0);
    let _direct = scene.heir();
    wait_counts(&scene.master, 1);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}
