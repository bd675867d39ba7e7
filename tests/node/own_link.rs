//! The sidecar's own link never makes a server look like the real master, and never looks like a replica to Sentinel.

use std::time::Duration;

use crate::harness::*;

const BRIEFLY: Duration = Duration::from_millis(1200);

#[track_caller]
fn stays_without_link(node: &Node, words: &str) {
    node.sidecar.wait_log(&["waiting for the master", words]);
    holds_for("an empty list", BRIEFLY, || node.listed().is_empty());
}

#[track_caller]
fn finds_no_replica(sentinel: &Server) {
    wait_until("Sentinel to read the list", || {
        let fields = sentinel.run(&["SENTINEL", "MASTER", "main"]);
        fields.array().chunks(2).any(|pair| pair[0].text() == "runid" && !pair[1].text().is_empty())
    });
    assert_eq!(sentinel.run(&["SENTINEL", "REPLICAS", "main"]).array(), []);
}

#[test]
fn a_new_master_gets_no_link_until_a_replica_asks_and_keeps_one_from_then_on() {
    let mut master = Node::start(&[], "");
    master.redis.populate(100, 100);
    let file = master.redis.dir().join("backup.rdb");
    let backup = Outcome::of(master.redis.binary().cli().args(["-p", &master.port().to_string(), "--rdb"]).arg(&file));
    assert_eq!(backup.code, Some(0), "{backup:?}");
    wait_until("the backup to leave", || master.listed().is_empty());
    stays_without_link(&master, "has had no replica");
    assert_eq!(master.sidecar.count("node_link_unneeded"), 1);

    let mut replica = Server::replica_of(master.port(), &[]);
    master.wait_lists([replica.port()]);
    converged(&master.redis, [&replica]);
    replica.kill();
    let own = [u32::from(master.port())];
    wait_eq("the list", own, || master.listed());
    master.sidecar.restart();
    master.sidecar.wait_link("up");
    assert_eq!((master.listed(), master.sidecar.count("node_link_unneeded")), (own.to_vec(), 0));
}

#[test]
fn a_master_that_restarts_gets_no_link_with_its_data_or_without() {
    for (settings, file, words) in [
        ("", "dump.rdb", "has had no replica"),
        ("", "none.rdb", "seems to have lost data"),
        ("guard.mode = 'hold'", "none.rdb", "the guard is holding"),
    ] {
        let mut master = Node::start(&[], settings);
        master.sidecar.wait_log(&["has had no replica"]);
        master.redis.populate(100, 100);
        let replica = Server::replica_of(master.port(), &[]);
        converged(&master.redis, [&replica]);
        master.wait_lists([replica.port()]);
        master.sidecar.wait_status("/guard/last_keys", master.redis.keys());
        drop(replica);
        wait_eq("the list", [u32::from(master.port())], || master.listed());
        master.redis.shutdown();
        let before = master.sidecar.log().matches(words).count();
        master.redis.restart_with(&[&format!("dbfilename {file}")]);
        wait_until(words, || master.sidecar.log().matches(words).count() > before);
        holds_for("an empty list", BRIEFLY, || master.listed().is_empty());
    }
}

#[test]
fn never_keeps_a_link_only_for_a_replica() {
    let master = Node::start(&["repl-backlog-size 8mb"], "node.own_link = 'never'");
    let nobody = Port::reserve();
    let replica = Server::replica_of(master.port(), &[]);
    master.wait_lists([replica.port()]);
    converged(&master.redis, [&replica]);
    replica.follow(nobody.number());
    wait_until("an empty list", || master.listed().is_empty());
    stays_without_link(&master, "never");

    master.redis.populate(100, 100);
    replica.follow(master.port());
    master.wait_lists([replica.port()]);
    converged(&master.redis, [&replica]);
    assert_eq!((master.redis.sync_full(), full_syncs_taken(&replica)), (1, 1));
}

#[test]
fn its_port_is_real_until_a_sentinel_watches_which_never_takes_it_for_a_replica() {
    let master = Node::start(&[], OWN_LINK);
    let mut application = master.redis.client();
    application.run(&["SUBSCRIBE", "news"]);
    master.sidecar.wait_link("up");
    wait_eq("the list", [u32::from(master.port())], || master.listed());
    holds_for("a real port", BRIEFLY, || master.listed() == [u32::from(master.port())]);

    let sentinel = Server::sentinel(&[&format!("sentinel monitor main 127.0.0.1 {} 1", master.port())]);
    wait_eq("the list", [65536], || master.listed());
    finds_no_replica(&sentinel);
    drop(sentinel);
    wait_eq("the list", [u32::from(master.port())], || master.listed());
    assert_eq!(master.sidecar.count("upstream_syncs_total"), 1);
}

#[test]
fn a_sentinel_that_arrives_during_the_first_full_sync_does_not_take_it_for_a_replica() {
    let master = Node::start(&["repl-diskless-sync yes", "repl-diskless-sync-delay 600"], OWN_LINK);
    wait_eq("the list", [65536], || master.listed());
    let sentinel = Server::sentinel(&[&format!("sentinel monitor main 127.0.0.1 {} 1", master.port())]);
    finds_no_replica(&sentinel);
}

#[test]
fn it_makes_way_for_a_shutdown_while_a_direct_replica_waits_to_be_taken_back() {
    if Binary::chosen().version < (7, 0) {
        return;
    }
    let mut master = Node::start(&["shutdown-timeout 600"], "");
    let replica = Server::replica_of(master.redis.port(), &[]);
    converged(&master.redis, [&replica]);
    replica.freeze();
    master.redis.run(&["INCR", "n"]);
    master.sidecar.kill();
    let _ = std::fs::remove_dir_all(master.sidecar.data_dir());
    master.sidecar.restart();
    master.sidecar.wait_link("up");
    master.redis.process().signal(Signal::TERM);
    master.sidecar.wait_log(&["shutting down"]);
    replica.thaw();
    wait_until("the master to stop", || master.redis.log().contains("ready to exit"));
}

#[test]
fn a_failover_with_no_real_replica_is_aborted_or_else_reported() {
    let master = Node::start(&[], OWN_LINK);
    let state = || master.redis.info().text("master_failover_state");
    master.sidecar.wait_link("up");
    // A tool that takes the stream and acknowledges nothing.
    let mut tool = RawReplica::connect(master.redis.port());
    assert!(matches!(tool.resume(&master.redis.id(), master.redis.offset()), Answer::Continue { .. }));
    master.redis.run(&["INCR", "n"]);
    master.redis.run(&["FAILOVER"]);
    wait_eq("the state", "no-failover", state);
    master.sidecar.wait_log(&["aborted a FAILOVER"]);
    master.sidecar.wait_link("up");
    master.redis.run(&["INCR", "n"]);
    master.sidecar.wait_caught_up(&master.redis);

    master.redis.run(&["ACL", "SETUSER", "operator", "on", ">pw", "+@all"]);
    master.redis.run(&["ACL", "SETUSER", "default", "-failover"]);
    let mut operator = master.redis.client();
    operator.run(&["AUTH", "operator", "pw"]);
    operator.run(&["FAILOVER"]);
    master.sidecar.wait_log(&["FAILOVER ABORT", "+failover"]);
    assert!(master.sidecar.run(&["status"]).stdout.contains("FAILOVER ABORT"));
    assert_eq!(master.sidecar.count("node_failover_stuck"), 1);
    operator.run(&["FAILOVER", "ABORT"]);
    wait_eq("the report", 0, || master.sidecar.count("node_failover_stuck"));
}
