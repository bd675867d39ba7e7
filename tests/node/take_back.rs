//! A replica that went directly to Redis is taken back whenever it connected, or the obstacle is named.

use crate::harness::*;

/// The relay stands for the rule that hands the sidecar's port to Redis.
fn gone_direct(config: &[&str], settings: &str) -> (Node, Relay, Server) {
    let master = Node::start(config, settings);
    master.sidecar.wait_status("/node/role", "master");
    let rule = Relay::start(master.redis.port());
    let replica = Server::replica_of(rule.port(), &[]);
    replica.wait_link_up();
    wait_eq("a direct replica", 1, || master.routed("direct", "bypasses_sidecar"));
    (master, rule, replica)
}

#[track_caller]
fn wait_obstacle(master: &Node, words: &str) {
    master.sidecar.wait_log(&["cannot take back", words]);
    wait_until("the status to say so", || master.sidecar.run(&["status"]).stdout.contains(words));
}

#[test]
fn one_that_connected_after_the_sidecar_started_is_taken_back_with_no_write_refused() {
    let (master, rule, replica) = gone_direct(&["min-replicas-to-write 1"], "");
    rule.point_at(master.port());
    let mut client = master.redis.client();
    wait_until("a first write", || matches!(client.call(&["INCR", "n"]), Reply::Int(_)));
    let refusals = || master.redis.info().text("errorstat_NOREPLICAS");
    let before_first_write = refusals();
    wait_until("the replica to be fed", || {
        (0..200).for_each(|_| drop(client.run(&["INCR", "n"])));
        master.routed("fed", "listed") == 1
    });
    converged(&master.redis, [&replica]);
    assert_eq!((full_syncs_taken(&replica), refusals()), (1, before_first_write));
}

#[test]
fn one_that_bypasses_the_sidecar_is_named_and_tried_again_later() {
    let (master, rule, replica) = gone_direct(&[], "");
    wait_obstacle(&master, "dialled Redis again");
    assert_eq!(master.sidecar.log().matches("taking back").count(), 1);
    rule.point_at(master.port());
    master.wait_lists([replica.port()]);
    assert_eq!(full_syncs_taken(&replica), 1);
}

#[test]
fn a_missing_right_is_named_and_granting_it_is_enough() {
    let login = "upstream.username = 'sidecar'\nupstream.password = 'pw'";
    let (master, rule, replica) = gone_direct(&["user sidecar on >pw +psync +replconf +info"], login);
    rule.point_at(master.port());
    wait_obstacle(&master, "may not list");
    master.redis.run(&["ACL", "SETUSER", "sidecar", "+client|list"]);
    wait_obstacle(&master, "may not close");
    master.redis.run(&["ACL", "SETUSER", "sidecar", "+client|kill"]);
    master.wait_lists([replica.port()]);
}

#[test]
fn one_that_min_replicas_needs_stays_with_redis_while_it_would_get_no_link() {
    let (master, rule, replica) = gone_direct(&["min-replicas-to-write 2"], "node.max_links = 1");
    let other = Server::replica_of(master.port(), &[]);
    wait_eq("a listed replica", 1, || master.routed("fed", "listed"));
    rule.point_at(master.port());
    wait_obstacle(&master, "raise node.max_links");
    master.redis.run(&["INCR", "n"]);
    converged(&master.redis, [&replica, &other]);
}
