//! A chain with no master at its top is a link that is down, though every server in it reports its own link as up.

use std::time::Duration;

use crate::harness::*;

#[track_caller]
fn is_down_for(proxy: &Proxy, words: &str) {
    let named = || proxy.status("/upstream/reason").to_string().contains(words);
    wait_until(words, named);
    assert_eq!(proxy.status("/upstream/link"), "down");
    assert_eq!(proxy.count("upstream_masterless"), 1);
    holds_for("no link", Duration::from_millis(1500), || proxy.count("upstream_link_up") == 0);
}

fn lead_to(scene: &Scene, port: u16) {
    scene.relay.point_at(port);
    scene.relay.cut();
}

/// The proxy finds the master again by itself, and nobody needs a full sync.
#[track_caller]
fn recovers(scene: &Scene) {
    scene.relay.point_at(scene.master.port());
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("upstream_masterless"), 0);
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn the_proxys_own_replica_is_no_master() {
    let scene = Scene::start("");
    lead_to(&scene, scene.replica.port());
    is_down_for(&scene.proxy, "own replica");
    recovers(&scene);
}

#[test]
fn nor_is_a_proxy_behind_it_or_the_proxy_itself() {
    let scene = Scene::start("");
    let second = Proxy::synced(scene.proxy.port(), "");
    let third = Proxy::synced(second.port(), "");
    for port in [third.port(), scene.proxy.port()] {
        lead_to(&scene, port);
        is_down_for(&scene.proxy, "gets its stream from this one");
        recovers(&scene);
    }
}

#[test]
fn a_loop_that_no_address_shows_is_found_by_its_silence() {
    let scene = Scene::start("");
    let far = Server::replica_of(scene.replica.port(), QUIET);
    converged(&scene.master, [&far]);
    scene.proxy.configure("upstream.timeout = '1s'");
    assert_eq!(scene.proxy.post("/reload").code, 200);
    lead_to(&scene, far.port());
    is_down_for(&scene.proxy, "stands still");
    recovers(&scene);
}

#[test]
fn two_nodes_that_replicate_each_other_have_no_master() {
    let scene = Scene::start("");
    let other = scene.heir();
    scene.master.follow(other.port());
    wait_eq("the gauge", 1, || scene.proxy.count("upstream_masterless"));
    holds_for("no link", Duration::from_millis(1500), || scene.proxy.count("upstream_link_up") == 0);
    scene.master.promote();
    scene.write_and_converge();
    assert_eq!(full_syncs_taken(&scene.replica), 1);
}

#[test]
fn a_replica_is_followed_for_just_as_long_as_it_has_a_master() {
    let master = Server::start(&["repl-ping-replica-period 1"]);
    let wire = Relay::start(master.port());
    let upstream = Server::replica_of(wire.port(), &[]);
    let proxy = Proxy::synced(upstream.port(), "upstream.timeout = '3s'");
    let second_tier = Proxy::synced(proxy.port(), "");
    holds_for("the link", Duration::from_secs(4), || proxy.count("upstream_masterless") == 0);

    wire.refuse();
    for tier in [&proxy, &second_tier] {
        wait_eq("the gauge", 1, || tier.count("upstream_masterless"));
    }
    assert_eq!(proxy.count("upstream_link_up"), 0);
    wire.resume();
    master.run(&["INCR", "n"]);
    second_tier.wait_caught_up(&master);
    wait_eq("the gauge", 0, || second_tier.count("upstream_masterless"));
    assert_eq!(upstream.sync_full(), 1);
}

#[test]
fn a_master_on_the_announced_host_and_the_listening_port_is_not_the_proxy() {
    let master = Server::start(QUIET);
    let upstream = Server::replica_of(master.port(), QUIET);
    converged(&master, [&upstream]);
    let relay = Relay::start(upstream.port());
    let mut proxy = Proxy::new(relay.port(), "upstream = { announce_ip = '127.0.0.9', announce_port = 7000 }");
    relay.replace(&[
        ["master_host:127.0.0.1", "master_host:127.0.0.9"],
        [&format!("master_port:{}", master.port()), &format!("master_port:{}", proxy.port())],
    ]);
    proxy.restart();
    proxy.wait_link("up");
}
