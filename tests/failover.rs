//! The master changes, restarts, moves or falls silent, and the proxy follows.

mod fork_point;
mod masterless;

use std::time::Duration;

use crate::harness::*;

#[test]
fn replica_that_sleeps_through_three_failovers_resumes_partially() {
    let mut scene = Scene::start("");
    let mut sleeper = scene.join();
    sleeper.shutdown();
    for failover in 1..=3 {
        let heir = scene.heir();
        scene.master.populate(50, 100);
        converged(&scene.master, [&heir, &scene.replica]);
        heir.promote();
        scene.switch_to(heir);
        scene.write_and_converge();
        assert_eq!(scene.full_syncs(), (0, 1), "failover {failover}");
    }
    // The chain of ids outlives the process.
    scene.proxy.restart();
    sleeper.restart();
    converged(&scene.master, [&sleeper, &scene.replica]);
    assert_eq!(full_syncs_taken(&sleeper), 1);
    assert_eq!(scene.full_syncs(), (0, 1));
}

#[test]
fn link_cut_inside_a_value_or_a_transaction_resumes_before_it() {
    let scene = Scene::start("");
    for place in [Inside::Value, Inside::Transaction] {
        scene.stop_inside(place);
        scene.relay.cut();
        scene.relay.resume();
        scene.write_and_converge();
    }
    scene.join();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn nobody_is_spliced_onto_an_unrelated_master() {
    let mut scene = Scene::start("");
    let mut sleeper = scene.join();
    sleeper.shutdown();
    let (old_id, old_offset) = (scene.master.id(), scene.master.offset());
    let stranger = Server::start(QUIET);
    stranger.populate(200, 1000);
    scene.switch_to(stranger);
    scene.proxy.wait_caught_up(&scene.master);
    // The old offsets now lie inside the new backlog, so only the id tells the two apart.
    scene.master.populate(200, 1000);
    scene.write_and_converge();
    assert!(scene.proxy.status("/backlog/start_offset").as_u64() < Some(old_offset));

    let answer = RawReplica::connect(scene.proxy.port()).resume(&old_id, old_offset);
    assert!(matches!(answer, Answer::Full { .. }), "{answer:?}");
    sleeper.restart();
    converged(&scene.master, [&sleeper]);
    assert_eq!(scene.full_syncs(), (1, 2));
    assert_eq!(full_syncs_taken(&sleeper), 2);
}

#[test]
fn old_history_is_served_until_the_new_snapshot_is_complete() {
    let mut scene = Scene::start("");
    let stranger = Server::start(QUIET);
    stranger.populate(100, 10_000);
    scene.relay.stop_after(500_000);
    scene.relay.point_at(stranger.port());
    scene.relay.cut();
    scene.relay.wait_stopped();
    holds_for("the old link", Duration::from_millis(500), || scene.replica.link_up());
    assert_eq!(scene.proxy.status("/history/id"), scene.master.id());

    scene.relay.resume();
    scene.master = stranger;
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 2));
}

/// Redis 6.2 does not take its replication id back from an RDB: to all, it is a new master.
fn forgets_its_id(master: &Server) -> u64 {
    (master.binary().version < (7, 0)).into()
}

#[test]
fn master_that_restarts_from_its_rdb_is_resumed() {
    let mut scene = Scene::start("");
    scene.master.shutdown();
    scene.master.restart();
    scene.proxy.wait_caught_up(&scene.master);
    scene.write_and_converge();
    let forgot = forgets_its_id(&scene.master);
    assert_eq!(scene.full_syncs(), (forgot, 1 + forgot));
}

#[test]
fn master_that_crashes_back_to_an_older_rdb_is_rewound_to() {
    let mut scene = Scene::start("");
    scene.master.save();
    scene.master.populate(20, 100);
    scene.write_and_converge();
    scene.master.restart();
    scene.proxy.wait_caught_up(&scene.master);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (forgets_its_id(&scene.master), 2));
}

#[test]
fn link_that_goes_silent_is_replaced() {
    let scene = Scene::start("upstream.timeout = '3s'");
    let load = Load::start(&scene.master);
    scene.relay.hold_links();
    wait_until("a new link", || scene.relay.links() > 1);
    load.stop();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn name_that_moves_to_another_address_is_followed() {
    let master = Server::start(&[QUIET, &["bind 127.0.0.1 127.0.0.2"]].concat());
    let config = format!("upstream.address = '{MOVING_NAME}:{}'", master.port());
    let mut proxy = Proxy::new(master.port(), &config);
    let shim = Shim::load_into(&mut proxy);
    shim.move_name(2);
    proxy.restart();
    let replica = Server::replica_of(proxy.port(), &[]);
    converged(&master, [&replica]);

    master.set("bind", "127.0.0.1 127.0.0.3");
    master.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    master.run(&["INCR", "n"]);
    proxy.wait_link("down");
    shim.move_name(3);
    converged(&master, [&replica]);
    proxy.wait_status("/upstream/offset", master.offset());
    assert_eq!((master.sync_full(), full_syncs_taken(&replica)), (1, 1));
}

#[test]
fn replica_moves_between_two_proxies_with_a_partial_resync() {
    let scene = Scene::start("");
    let twin = Proxy::synced(scene.master.port(), "");
    let load = Load::start(&scene.master);
    for (moves, proxy) in [(1, &twin), (1, &scene.proxy), (2, &twin), (2, &scene.proxy)] {
        // The twin's backlog starts where it first synced.
        let start = twin.offset();
        wait_until("the replica to advance", || scene.replica.offset() > start);
        scene.replica.follow(proxy.port());
        wait_eq("partial resyncs", moves, || proxy.partial_syncs());
    }
    load.stop();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (2, 1));
}

#[test]
fn chain_of_two_proxies_goes_through_a_failover() {
    let mut scene = Scene::start("");
    let second = Proxy::synced(scene.proxy.port(), "");
    let far = Server::replica_of(second.port(), &[]);
    let heir = scene.heir();
    scene.master.populate(50, 100);
    converged(&scene.master, [&heir, &far]);
    heir.promote();
    scene.switch_to(heir);
    scene.write_and_converge();
    converged(&scene.master, [&far]);
    assert_eq!(scene.full_syncs(), (0, 1));
    assert_eq!(second.count(r#"upstream_syncs_total{kind="full"}"#), 1);
    assert_eq!(full_syncs_taken(&far), 1);
}

#[test]
fn request_for_a_snapshot_past_the_head_does_not_put_the_master_in_a_fork_loop() {
    // What a second proxy sends if it begins a fetch just before it learns of a shorter history.
    let scene = Scene::start("");
    let floor = format!("min-offset={}", scene.master.offset() + 1_000_000);
    let mut second = RawReplica::connect(scene.proxy.port());
    second.client.run(&["REPLCONF", "capa", &floor]);
    second.send_psync(&["?", "-1"]);
    holds_for("at most one more fork", Duration::from_secs(2), || scene.master.forks() <= 2);
    scene.write_and_converge();
}

#[test]
fn psync_failover_is_refused_and_the_master_stays_master() {
    let scene = Scene::start("");
    let (id, next) = (scene.master.id(), (scene.master.offset() + 1).to_string());
    for request in [[&id, &next, "FAILOVER"], ["?", "-1", "failover"]] {
        let answer = RawReplica::connect(scene.proxy.port()).psync(&request);
        assert!(matches!(answer, Answer::Refused(_)), "{answer:?}");
    }

    // The proxy is the only replica that a bare FAILOVER can pick.
    scene.master.run(&["FAILOVER"]);
    wait_eq("refusals", 3, || scene.proxy.count(r#"downstream_syncs_total{reason="failover"}"#));
    wait_eq("the role", "master", || scene.master.info().text("role"));
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn with_the_master_down_old_and_new_replicas_are_served() {
    let scene = Scene::start("");
    scene.relay.refuse();
    scene.proxy.wait_link("down");
    scene.join();
    assert_eq!(scene.proxy.get("/readyz").code, 200);
    scene.relay.resume();
    scene.write_and_converge();
    assert_eq!(scene.proxy.partial_syncs(), 0, "the old replica was dropped");
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn without_serve_stale_replicas_are_dropped_and_refused_while_the_master_is_down() {
    let scene = Scene::start("downstream.serve_stale = false");
    scene.relay.refuse();
    wait_until("the replica to be dropped", || !scene.replica.link_up());
    let newcomer = Server::replica_of(scene.proxy.port(), &[]);
    let refusals = r#"downstream_syncs_total{kind="refused",reason="master_down"}"#;
    wait_until("refusals", || scene.proxy.count(refusals) >= 3);
    assert!(!scene.replica.link_up() && !newcomer.link_up());

    scene.relay.resume();
    scene.write_and_converge();
    converged(&scene.master, [&newcomer]);
    assert_eq!(scene.full_syncs(), (1, 1));
}
