//! The servers have a new password, and the sidecar still has the old one.

use crate::harness::*;

const LOCKED_OUT: &str = "the sidecar cannot read INFO with its own login";

/// A guarded master whose sidecar has been locked out, and its replica, which has been dropped.
fn after_a_change() -> (Node, Server) {
    let mut node = Node::start(&["requirepass old"], "guard.mode = 'hold'");
    node.redis.populate(100, 100);
    let mut replica = Server::replica_of(node.port(), &["requirepass old", "masterauth old"]);
    node.wait_lists([replica.port()]);
    converged(&node.redis, [&replica]);

    replica.set_password("new");
    replica.set("masterauth", "new");
    node.redis.set_password("new");
    node.redis.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    node.redis.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    node.redis.run(&["INCR", "n"]);
    (node, replica)
}

#[test]
fn replicas_come_back_although_the_guard_holds_and_the_log_names_the_password() {
    let (mut node, replica) = after_a_change();
    converged(&node.redis, [&replica]);
    node.sidecar.wait_log(&["WARN", "upstream.password"]);

    node.sidecar.restart();
    node.redis.run(&["INCR", "n"]);
    let newcomer = Server::replica_of(node.port(), &["masterauth new"]);
    converged(&node.redis, [&replica, &newcomer]);

    node.sidecar.configure(&Node::settings(&node.redis, "guard.mode = 'hold'"));
    node.wait_lists([replica.port(), newcomer.port()]);
}

#[test]
fn a_master_that_has_also_lost_its_data_still_wipes_no_replica() {
    let (mut node, replica) = after_a_change();
    converged(&node.redis, [&replica]);
    let keys = node.redis.keys();
    node.redis.kill();
    // Redis 6.2 syncs through a file, which it would load.
    let _ = std::fs::remove_file(node.redis.dir().join("dump.rdb"));
    node.redis.restart_with(&["requirepass new"]);
    assert_eq!(node.redis.keys(), 0);

    node.sidecar.wait_log(&["keeping a replica from a master", LOCKED_OUT]);
    wait_until("the replica to be told", || replica.log().contains(LOCKED_OUT));
    assert_eq!((replica.keys(), node.redis.sync_full()), (keys, 0));
}
