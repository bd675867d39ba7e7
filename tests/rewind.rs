//! The promoted replica is behind the proxy, which goes back to the fork and costs it no snapshot.

use std::time::Duration;

use crate::harness::*;

const REWINDS: &str = r#"upstream_syncs_total{kind="rewind"}"#;

/// Promotes a replica, then gives the old master, the proxy and its replica writes that it lacks.
fn promoted_behind(scene: &Scene) -> Server {
    let heir = scene.heir();
    heir.promote();
    scene.master.populate(100, 1000);
    scene.write_and_converge();
    heir
}

#[test]
fn replicas_past_the_fork_get_the_cached_snapshot_and_the_others_resume() {
    let mut scene = Scene::start("");
    let mut sleeper = scene.join();
    sleeper.shutdown();
    let heir = promoted_behind(&scene);
    // Past the proxy's head, so that offsets alone do not give the fork away.
    heir.populate(300, 1000);
    scene.switch_to(heir);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count(REWINDS), 1);

    // What was cut off stays cut off in the files.
    scene.proxy.restart();
    sleeper.restart();
    converged(&scene.master, [&sleeper, &scene.replica, &scene.join()]);
    assert_eq!(scene.full_syncs(), (0, 2));
    assert_eq!(full_syncs_taken(&sleeper), 1);
}

#[test]
fn snapshot_past_the_fork_is_thrown_away() {
    let mut scene = Scene::start("");
    let heir = promoted_behind(&scene);
    scene.proxy.refresh().unwrap();
    // Until its successor is synced, the snapshot from before the fork could still stand in.
    wait_eq("snapshots on disk", 1, || scene.proxy.files(".rdb").len());
    heir.populate(300, 1000);
    scene.switch_to(heir);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count(REWINDS), 1);
    // The one full sync is the snapshot for the replica that was past the fork.
    assert_eq!(scene.full_syncs(), (1, 2));
    assert_eq!(scene.proxy.status("/snapshot/id"), scene.master.id());
}

/// The proxy has a part of a write that the promoted replica never saw. No replica applied it.
fn fail_over_inside(place: Inside) {
    let mut scene = Scene::start("");
    let heir = scene.join();
    let path = Relay::start(scene.master.port());
    heir.follow(path.port());
    converged(&scene.master, [&heir]);
    // Lets through the write with which `stop_inside` begins, and no more.
    scene.write_and_converge();
    converged(&scene.master, [&heir]);
    path.stop_after(encode(&["INCR", "n"]).len() as u64);
    scene.stop_inside(place);
    wait_eq("the heir's offset", scene.replica.offset(), || heir.offset());

    heir.promote();
    heir.populate(200, 1000);
    scene.switch_to(heir);
    scene.write_and_converge();
    scene.join();
    assert_eq!(scene.full_syncs(), (0, 1));
}

#[test]
fn failover_inside_a_value_costs_no_full_sync() {
    fail_over_inside(Inside::Value);
}

#[test]
fn failover_inside_a_transaction_costs_no_full_sync() {
    fail_over_inside(Inside::Transaction);
}

#[test]
fn rewind_from_inside_a_value_or_a_transaction_costs_the_master_nothing() {
    let mut scene = Scene::start("");
    for (rewinds, place) in [(1, Inside::Value), (2, Inside::Transaction)] {
        let heir = promoted_behind(&scene);
        scene.stop_inside(place);
        scene.switch_to(heir);
        scene.write_and_converge();
        assert_eq!(scene.proxy.count(REWINDS), rewinds);
        assert_eq!(scene.full_syncs(), (0, 1 + rewinds));
    }
}

#[test]
fn node_that_followed_an_older_id_further_is_joined_where_the_proxy_left_that_id() {
    let mut scene = Scene::start("");
    let (early, late) = (scene.heir(), scene.heir());
    early.promote();
    let first_master = scene.switch_to(early);
    scene.master.populate(100, 1000);
    scene.write_and_converge();

    // `late` leaves the first id between the proxy's fork and the proxy's head.
    first_master.populate(50, 1000);
    converged(&first_master, [&late]);
    late.promote();
    scene.switch_to(late);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count(REWINDS), 1);
    assert_eq!(scene.full_syncs(), (0, 2));
}

#[test]
fn upstream_that_is_a_lagging_replica_is_waited_for() {
    let mut scene = Scene::start("");
    let laggard = scene.join();
    let path = Relay::start(scene.master.port());
    laggard.follow(path.port());
    converged(&scene.master, [&laggard]);
    path.hold_links();
    scene.master.populate(100, 1000);
    scene.write_and_converge();

    let head = scene.proxy.offset();
    let top = scene.switch_to(laggard);
    scene.proxy.wait_link("waiting");
    holds_for("the head", Duration::from_secs(1), || scene.proxy.offset() == head);
    path.resume();
    top.run(&["INCR", "n"]);
    converged(&top, [&scene.replica]);
    assert_eq!(scene.proxy.count(REWINDS), 0);
    assert_eq!(scene.full_syncs(), (0, 1));
}

#[test]
fn chain_of_two_proxies_rewinds_together() {
    let mut scene = Scene::start("");
    let second = Proxy::synced(scene.proxy.port(), "");
    let far = Server::replica_of(second.port(), &[]);
    let heir = promoted_behind(&scene);
    converged(&scene.master, [&far]);
    scene.switch_to(heir);
    scene.write_and_converge();
    converged(&scene.master, [&far]);
    assert_eq!(second.count(REWINDS), 1);
    assert_eq!(second.count(r#"upstream_syncs_total{kind="full"}"#), 1);
    assert_eq!(scene.full_syncs(), (0, 2));
    assert_eq!(full_syncs_taken(&far), 2);
}

#[test]
fn fork_that_has_left_the_backlog_is_still_rewound_to() {
    let mut scene = Scene::start("storage.backlog_size = '1MiB'");
    let heir = promoted_behind(&scene);
    scene.master.churn(0, 3 << 20);
    scene.proxy.wait_caught_up(&scene.master);
    assert!(scene.proxy.status("/backlog/start_offset").as_u64() > Some(heir.offset()));
    scene.switch_to(heir);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count(REWINDS), 1);
    // The cached snapshot went with the start of the backlog.
    assert_eq!(scene.master.sync_full(), 1);
}
