//! Where replicas get promoted, a link that is up means data that is recent, and `/caughtup` says when it is.

use std::time::Duration;

use crate::harness::*;

const SMALL_BACKLOG: &[&str] = &["repl-backlog-size 256kb"];

/// How much of the stream a replica that asks now would have to replay.
fn tail_of_a_full_sync(master: &Node) -> u64 {
    let head = master.redis.offset();
    head.saturating_sub(RawReplica::connect(master.port()).full_sync().1)
}

fn with_snapshot(settings: &str) -> Node {
    let master = Node::start(SMALL_BACKLOG, settings);
    let first = master.replica(&[]);
    master.wait_feeds(&[&first]);
    master.sidecar.wait_status("/snapshot/usable", true);
    assert!(is_caught_up(&master));
    let port = first.port();
    drop(first);
    wait_for_own_link(&master, port);
    master
}

/// A burst of writes while the sidecar changes links would overrun so small a backlog.
fn wait_for_own_link(master: &Node, port_that_left: u16) {
    wait_until("the sidecar's own link", || matches!(master.listed()[..], [own] if own != u32::from(port_that_left)));
    master.redis.run(&["SET", "k", "1"]);
    master.sidecar.wait_caught_up(&master.redis);
}

fn is_caught_up(node: &Node) -> bool {
    node.sidecar.get("/caughtup").code == 200
}

#[test]
fn a_tail_is_no_longer_than_the_masters_own_backlog_and_a_donor_still_spares_the_master() {
    let master = with_snapshot("");
    let donor = Server::replica_of(master.port(), &[]);
    master.wait_lists([donor.port()]);
    master.redis.churn(0, 100 << 10);
    converged(&master.redis, [&donor]);
    assert!(tail_of_a_full_sync(&master) >= 100 << 10);
    let forks = master.redis.forks();

    master.redis.churn(0, 200 << 10);
    master.sidecar.wait_status("/snapshot/stale_reason", "max_tail");
    assert!(master.sidecar.run(&["status"]).stdout.contains("repl-backlog-size"));
    assert_eq!(tail_of_a_full_sync(&master), 0);
    assert_eq!((master.redis.forks(), donor.forks()), (forks, 1));

    let port = donor.port();
    drop(donor);
    wait_for_own_link(&master, port);
    master.redis.churn(0, 300 << 10);
    assert_eq!(tail_of_a_full_sync(&master), 0);
    assert_eq!(master.redis.forks(), forks + 1);
}

#[test]
fn a_max_tail_that_is_set_wins() {
    let master = with_snapshot("snapshot.max_tail = '8MiB'");
    master.redis.churn(0, 1 << 20);
    assert!(tail_of_a_full_sync(&master) >= 1 << 20);
}

#[test]
fn a_fetch_that_fails_does_not_make_a_long_tail_good_enough() {
    let master = with_snapshot("downstream.timeout = '2s'\nsnapshot.ask_replicas = false");
    master.redis.churn(0, 1 << 20);
    master.redis.set("repl-diskless-sync", "no");
    // No save can be renamed to a directory.
    let _ = std::fs::remove_file(master.redis.dir().join("dump.rdb"));
    std::fs::create_dir(master.redis.dir().join("dump.rdb")).unwrap();
    let head = master.redis.offset();
    match RawReplica::connect(master.port()).psync(&["?", "-1"]) {
        Answer::Full { offset, .. } => panic!("a tail of {} bytes", head.saturating_sub(offset)),
        answer => assert!(matches!(&answer, Answer::Refused(text) if text.starts_with("NOMASTERLINK")), "{answer:?}"),
    }
}

#[test]
fn a_replica_has_caught_up_once_it_has_what_the_master_had_and_until_it_restarts() {
    let master = Server::start(&["repl-backlog-size 32mb", "repl-ping-replica-period 1"]);
    let relay = Relay::start(master.port());
    let mut replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", relay.port())], "");
    converged(&master, [&replica.redis]);
    wait_until("the replica to catch up", || is_caught_up(&replica));

    replica.redis.shutdown();
    master.churn(0, 4 << 20);
    relay.stop_after(1 << 20);
    replica.redis.restart();
    relay.wait_stopped();
    assert!(replica.redis.link_up());
    wait_until("the restart to show", || replica.sidecar.get("/caughtup").body.contains("left to replay"));
    let refusal = replica.sidecar.run(&["health", "--caught-up"]);
    assert!(refusal.code == Some(1) && refusal.stderr.contains("left to replay"), "{refusal:?}");
    assert_eq!(replica.sidecar.run(&["health"]).code, Some(0));

    let load = Load::start(&master);
    relay.resume();
    wait_until("the replica to catch up", || is_caught_up(&replica));
    assert_eq!(replica.sidecar.run(&["health", "--caught-up"]).code, Some(0));
    assert_eq!(full_syncs_taken(&replica.redis), 1);

    relay.hold_links();
    load.advance(10);
    replica.sidecar.terminate();
    replica.sidecar.restart();
    wait_until("the new sidecar to have looked", || is_caught_up(&replica));
    holds_for("being caught up", Duration::from_millis(500), || is_caught_up(&replica));
}

#[test]
fn a_sidecar_that_has_no_history_also_remembers_that_its_redis_has_caught_up() {
    let master = Server::start(&[]);
    let relay = Relay::start(master.port());
    let mut replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", relay.port())], "node.own_link = 'never'");
    converged(&master, [&replica.redis]);
    wait_until("the replica to catch up", || is_caught_up(&replica));

    relay.hold_links();
    master.populate(10, 10);
    replica.sidecar.terminate();
    replica.sidecar.restart();
    wait_until("the new sidecar to have looked", || is_caught_up(&replica));
    assert!(!replica.sidecar.log().contains("link to the master is up"));
    assert_eq!(replica.redis.keys(), 0);
}

#[test]
fn a_replica_is_held_back_by_a_master_that_will_not_sync_it_but_not_by_one_that_is_gone() {
    let mut master = Server::start(&[]);
    master.run(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
    let replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", master.port())], "");
    wait_until("the link to be named", || replica.sidecar.get("/caughtup").body.contains("link"));
    holds_for("being behind", Duration::from_secs(4), || !is_caught_up(&replica));
    master.kill();
    wait_until("the replica to count as caught up", || is_caught_up(&replica));
}

#[test]
fn a_replica_that_waits_for_a_fork_has_not_caught_up_though_its_sidecar_cannot_talk_to_the_master() {
    let master = Server::start(&["repl-diskless-sync yes", "repl-diskless-sync-delay 600"]);
    master.populate(10, 10);
    let relay = Relay::start(master.port());
    let replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", relay.port())], "");
    wait_eq("waiting replicas", 1, || master.info().number("connected_slaves"));
    let nobody = Port::reserve();
    relay.point_at(nobody.number());
    holds_for("being behind", Duration::from_secs(5), || !is_caught_up(&replica));
    master.set("repl-diskless-sync-delay", "0");
    wait_until("the replica to catch up", || is_caught_up(&replica));
    assert_eq!(replica.redis.keys(), master.keys());
}

#[test]
fn a_plain_proxy_says_that_it_has_no_redis_to_catch_up() {
    let master = Server::start(&[]);
    let refusal = Proxy::synced(master.port(), "").run(&["health", "--caught-up"]);
    assert!(refusal.code == Some(1) && refusal.stderr.contains("node mode"), "{refusal:?}");
}
