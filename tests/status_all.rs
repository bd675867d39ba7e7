//! `status --all`: one row for each node of a deployment, whatever state that node is in.

use serde_json::{Value, json};

use crate::harness::*;

/// Runs it beside `at` until it exits with `code`, and the rows have the fields of `wanted`, in any order.
#[track_caller]
pub fn wait_rows(at: &Proxy, others: &[&Proxy], code: i32, wanted: &[Value]) -> Value {
    wait_for(&format!("exit code {code} and the rows {}", json!(wanted)), || {
        let outcome = at.run_with_peers(&["status", "--all", "--json"], others);
        let overview: Value = serde_json::from_str(&outcome.stdout).expect("JSON");
        let rows = overview["nodes"].as_array().unwrap();
        let has = |fields: &Value| {
            let fits = |row: &Value| {
                fields.as_object().unwrap().iter().all(|(path, value)| row.pointer(&format!("/{path}")) == Some(value))
            };
            rows.iter().any(fits)
        };
        let is_right = outcome.code == Some(code) && rows.len() == wanted.len() && wanted.iter().all(has);
        if is_right { Ok(overview) } else { Err((outcome.code, overview.to_string())) }
    })
}

fn healthy(node: &Node, role: &str) -> Value {
    json!({ "address": node.sidecar.address(), "role": role, "sidecar": "up", "health/state": "healthy" })
}

fn with_problem(address: String, code: &str) -> Value {
    json!({ "address": address, "health/verdicts/0/code": code })
}

#[test]
fn every_node_is_found_from_any_other_and_each_problem_is_in_its_row() {
    let master = Node::start(&[], "");
    let [first, second] = [(); 2].map(|()| master.replica(&[]));
    master.wait_feeds(&[&first, &second]);
    let all = [&master.sidecar, &first.sidecar, &second.sidecar];
    let rows = [healthy(&master, "master"), healthy(&first, "replica"), healthy(&second, "replica")];
    all.iter().for_each(|at| drop(wait_rows(at, &all, 0, &rows)));

    let bare = Server::replica_of(master.port(), &[]);
    converged(&master.redis, [&bare]);
    second.redis.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);
    master.redis.churn(0, 16 << 10);
    let rows = [
        with_problem(master.sidecar.address(), "replica_lagging"),
        json!({ "address": first.sidecar.address(), "route": "fed", "lag_bytes": 0, "health/state": "healthy" }),
        json!({ "address": second.sidecar.address(), "waiting/mostly": "unapplied", "health/verdicts/0/code": "redis_lagging" }),
        json!({ "address": bare.address(), "sidecar": "none", "health/verdicts/0/code": "no_sidecar" }),
    ];
    wait_rows(&first.sidecar, &all, 3, &rows);
    wait_for("the table", || {
        let table = first.sidecar.run_with_peers(&["status", "--all"], &all).stdout;
        let has = |address: String, words| table.lines().any(|line| line.starts_with(&address) && line.contains(words));
        let is_right = has(second.sidecar.address(), "sent and not applied") && has(bare.address(), "has no sidecar");
        if is_right && table.ends_with("degraded: 3 of 4 nodes are not healthy.\n") { Ok(()) } else { Err(table) }
    });
}

#[test]
fn a_replica_that_only_sentinel_remembers_and_a_master_that_hangs_are_rows() {
    let master = Node::start(&[], "");
    let [replica, mut gone] = [(); 2].map(|()| master.replica(&[]));
    master.wait_feeds(&[&replica, &gone]);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
    let sentinel = Server::sentinel(&[&monitor, "sentinel down-after-milliseconds main 600000"]);
    wait_eq("Sentinel's replicas", 2, || sentinel.run(&["SENTINEL", "REPLICAS", "main"]).array().len());
    gone.sidecar.kill();
    gone.redis.kill();
    master.wait_feeds(&[&replica]);
    let all = [&master.sidecar, &replica.sidecar];
    let lost =
        json!({ "address": gone.sidecar.address(), "role": "replica", "health/verdicts/0/code": "node_unreachable" });
    wait_rows(&replica.sidecar, &all, 3, &[healthy(&master, "master"), healthy(&replica, "replica"), lost.clone()]);

    master.redis.freeze();
    let hung =
        json!({ "address": master.sidecar.address(), "reachable": false, "sidecar": "up", "health/state": "failing" });
    let blind = with_problem(replica.sidecar.address(), "redis_lag_unseen");
    let overview = wait_rows(&replica.sidecar, &all, 4, &[hung, blind, lost]);
    assert_eq!(overview["health"]["verdicts"][0]["code"], "no_master");
}

#[test]
fn a_cluster_shows_every_shard_also_where_a_sidecar_hangs() {
    let Some(binary) = ClusterSeat::binary() else { return };
    let mut nodes =
        [(); 3].map(|()| Node::start_with(binary, &["cluster-node-timeout 600000"], "node.own_link = 'never'"));
    let seats = nodes.each_mut().map(|node| ClusterSeat::take(&mut node.redis, node.sidecar.port()));
    let [first, second, replica] = &nodes;
    ClusterSeat::form(&Vec::from_iter(nodes.iter().map(|node| &node.redis).zip(&seats)), &[(0, 99), (100, 16383)]);
    seats[0].add_replica(&replica.redis);
    first.wait_feeds(&[replica]);
    let all = nodes.each_ref().map(|node| &node.sidecar);
    let shard = |slots, state| json!({ "address": second.sidecar.address(), "role": "master", "slots": slots, "health/state": state });
    let follower = json!({ "address": replica.sidecar.address(), "master": first.sidecar.address(), "route": "fed" });
    wait_rows(&replica.sidecar, &all, 0, &[healthy(first, "master"), follower.clone(), shard("100-16383", "healthy")]);

    second.sidecar.process().freeze();
    wait_rows(&replica.sidecar, &all, 4, &[healthy(first, "master"), follower, shard("100-16383", "failing")]);
}

#[test]
fn behind_a_plain_proxy_no_sidecar_is_expected() {
    let Scene { proxy, replica, relay, .. } = &Scene::start("");
    let rows = [
        json!({ "address": relay.address(), "role": "master" }),
        json!({ "address": proxy.address(), "role": "proxy", "master": relay.address(), "sidecar": "up" }),
        json!({ "address": replica.address(), "master": proxy.address(), "lag_bytes": 0 }),
    ];
    wait_rows(proxy, &[], 0, &rows);
    let without_all = proxy.run(&["status", "--admin-port", "1"]);
    assert!(without_all.code == Some(2) && without_all.stderr.contains("--all"), "{without_all:?}");
}
