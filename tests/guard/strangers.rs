//! The master's address passes to another deployment's server, which has plenty of keys.

use super::*;

/// A server that ran beside the master, as the proxy can tell.
fn stranger_to(scene: &Scene) -> Server {
    let stranger = Server::start(QUIET);
    stranger.populate(1000, 10);
    ran_beside(scene, &stranger);
    stranger
}

#[test]
fn a_stranger_is_held_until_the_real_master_is_back() {
    let mut scene = guarded();
    let stranger = stranger_to(&scene);
    let digest = scene.master.digest();
    let real = scene.switch_to(stranger);
    holds(&scene, &digest);
    scene.proxy.wait_log(&["another server answers", "check what the address leads to"]);

    // Neither a restart of either side nor a restore changes that.
    scene.master.shutdown();
    scene.master.restart();
    scene.proxy.restart();
    holds(&scene, &digest);
    let restore = scene.proxy.run(&["restore", "--yes"]);
    assert!(restore.code == Some(1) && restore.stderr.contains("another deployment"), "{restore:?}");
    assert_eq!(scene.master.keys(), 1001);

    scene.switch_to(real);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("guard_holding"), 0);
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn a_stranger_that_took_over_while_the_proxy_was_down_is_held_until_accepted() {
    let mut scene = guarded();
    let stranger = stranger_to(&scene);
    let digest = scene.master.digest();
    wait_written(&scene.proxy);
    scene.proxy.kill();
    let _real = scene.switch_to(stranger);
    scene.proxy.restart();
    holds(&scene, &digest);
    assert_eq!(scene.proxy.post("/guard/accept").code, 200);
    scene.write_and_converge();
}

#[test]
fn the_hold_also_ends_with_a_promoted_replica_that_is_a_little_behind() {
    let mut scene = guarded();
    let heir = scene.heir();
    heir.promote();
    let _real = scene.switch_to(stranger_to(&scene));
    scene.proxy.wait_link("holding");
    scene.switch_to(heir);
    scene.write_and_converge();
    assert_eq!(scene.master.sync_full(), 0);
}

#[test]
fn the_hold_also_ends_with_the_real_master_back_from_its_aof() {
    let mut scene = guarded();
    keep_an_aof(&scene.master);
    let mut real = scene.switch_to(stranger_to(&scene));
    scene.proxy.wait_link("holding");
    real.restart_with(&["appendonly yes"]);
    scene.switch_to(real);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("guard_holding"), 0);
}

#[test]
fn another_deployments_replica_or_proxy_is_a_stranger_too() {
    let scene = guarded();
    let theirs = Server::start(QUIET);
    theirs.populate(1000, 10);
    let their_proxy = Proxy::synced(theirs.port(), "");
    let their_replica = Server::replica_of(theirs.port(), QUIET);
    their_replica.wait_link_up();
    wait_until("their proxy to age", || their_proxy.info().number("uptime_in_seconds") >= 2);
    ran_beside(&scene, &their_replica);
    let digest = scene.master.digest();
    for port in [their_proxy.port(), their_replica.port()] {
        scene.relay.point_at(port);
        scene.relay.cut();
        scene.proxy.wait_link("holding");
        assert_eq!(scene.replica.digest(), digest);
        scene.relay.point_at(scene.master.port());
        scene.proxy.wait_link("up");
    }
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn in_follow_mode_a_stranger_is_a_warning_and_a_metric() {
    let mut scene = Scene::start("");
    let _real = scene.switch_to(stranger_to(&scene));
    scene.write_and_converge();
    scene.proxy.wait_log(&["WARN", "another deployment", "guard.mode"]);
    assert_eq!(scene.proxy.count("guard_trips_total"), 1);
}

#[test]
fn a_clock_that_steps_forward_does_not_hide_a_stranger() {
    let mut scene = guarded();
    let stranger = stranger_to(&scene);
    assert!(scene.proxy.terminate().success());
    scene.shim.skew_clock(60);
    let _real = scene.switch_to(stranger);
    scene.proxy.restart();
    scene.proxy.wait_link("holding");
}
