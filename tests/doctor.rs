//! `doctor`: each check fails on the fault that it is for, passes after the fix that it prints, and changes nothing.

use serde_json::Value;

use crate::harness::*;

const ARMED: &str = "guard.mode = 'hold'\nstorage.backlog_size = '4MiB'";
const LOGIN: &str = "upstream.username = 'sidecar'\nupstream.password = 's3cret'";

/// Runs it until each check has that result and those words in its texts. Returns the exit code and the checks.
#[track_caller]
fn wait_checks(at: &Proxy, peers: &[&Proxy], wanted: &[(&str, &str, &str)]) -> (i32, Value) {
    wait_for(&format!("{wanted:?}"), || {
        let outcome = at.run_with_peers(&["doctor", "--json"], peers);
        assert!(!outcome.stdout.contains("s3cret") && !outcome.stderr.contains("s3cret"), "{outcome:?}");
        let diagnosis: Value = serde_json::from_str(&outcome.stdout).expect("JSON");
        let named = |check: &Value| (check["name"].as_str().unwrap().to_owned(), check.clone());
        let checks = Value::from_iter(diagnosis["checks"].as_array().unwrap().iter().map(named));
        let holds = |&(name, result, words): &(&str, &str, &str)| {
            checks[name]["result"] == result && checks[name].to_string().contains(words)
        };
        let code = match diagnosis["state"].as_str().unwrap() {
            "healthy" => 0,
            "failing" => 4,
            _ => 3,
        };
        assert_eq!(outcome.code, Some(code), "{outcome:?}");
        if wanted.iter().all(holds) { Ok((code, checks)) } else { Err(checks.to_string()) }
    })
}

/// Gives `server` the command that the check's first verdict prints.
#[track_caller]
fn apply_fix(check: &Value, server: &Server) {
    let command = check["verdicts"][0]["next_step"].as_str().unwrap().split('`').nth(1).unwrap();
    server.run(&Vec::from_iter(command.split(' ')));
}

#[test]
fn a_sound_deployment_passes_and_nothing_in_it_changes() {
    let master = Node::start(&[NO_PINGS], ARMED);
    let replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", master.port())], ARMED);
    master.wait_feeds(&[&replica]);
    master.redis.run(&["INCR", "n"]);
    master.wait_feeds(&[&replica]);
    replica.sidecar.wait_caught_up(&master.redis);
    let marks = || {
        let fields = ["role", "master_replid", "sync_full", "total_forks", "rdb_changes_since_last_save"];
        [&master, &replica].map(|node| (fields.map(|name| node.redis.info().text(name)), node.sidecar.disconnects()))
    };
    let before = marks();
    for (at, rules) in [(&master, "skipped"), (&replica, "ok")] {
        let passed = ["replication", "login", "rights", "bypass", "peers", "volume", "backlog", "guard"];
        let wanted = Vec::from_iter(passed.map(|name| (name, "ok", "")).into_iter().chain([("rules", rules, "")]));
        assert_eq!(wait_checks(&at.sidecar, &[&master.sidecar, &replica.sidecar], &wanted).0, 0);
    }
    assert_eq!(marks(), before);
}

#[test]
fn the_login_and_each_right_are_tried_also_those_revoked_after_the_link_came_up() {
    let node = Node::start(&["user sidecar on >other +@all"], &format!("{ARMED}\n{LOGIN}\n{OWN_LINK}"));
    let wanted = [("login", "critical", "WRONGPASS"), ("rights", "skipped", "")];
    assert_eq!(wait_checks(&node.sidecar, &[], &wanted).0, 4);

    node.redis.run(&["ACL", "SETUSER", "sidecar", ">s3cret"]);
    node.sidecar.wait_link("up");
    node.redis.run(&["ACL", "SETUSER", "sidecar", "-psync"]);
    wait_checks(
        &node.sidecar,
        &[],
        &[("login", "ok", "sidecar"), ("rights", "critical", "lacks the ACL right +psync.")],
    );

    node.redis.run(&["ACL", "SETUSER", "sidecar", "-@all", "+info"]);
    let all = "rights +psync +replconf +config|get +pubsub|numsub +client|list +client|kill +role +failover.";
    let (_, checks) = wait_checks(&node.sidecar, &[], &[("rights", "critical", all)]);
    apply_fix(&checks["rights"], &node.redis);
    wait_checks(&node.sidecar, &[], &[("rights", "ok", "+failover")]);

    node.redis.run(&["ACL", "SETUSER", "sidecar", "-info"]);
    wait_checks(
        &node.sidecar,
        &[],
        &[("rights", "critical", "lacks the ACL right +info."), ("backlog", "skipped", "")],
    );
}

#[test]
fn a_replica_that_bypasses_the_sidecar_shows_at_both_ends() {
    let master = Node::start(&[], ARMED);
    master.sidecar.wait_status("/node/role", "master");
    let replica = Node::start(&[&format!("replicaof 127.0.0.1 {}", master.redis.port())], ARMED);
    let all = [&master.sidecar, &replica.sidecar];
    let fix = format!("replicate from port {}", master.port());
    wait_checks(&replica.sidecar, &all, &[("rules", "warning", &fix)]);
    wait_checks(&master.sidecar, &all, &[("bypass", "warning", &replica.sidecar.address())]);

    replica.redis.follow(master.port());
    wait_checks(&replica.sidecar, &all, &[("rules", "ok", "through that node's sidecar")]);
    wait_checks(&master.sidecar, &all, &[("bypass", "ok", "No replica bypasses")]);
}

#[test]
fn a_node_that_announces_redis_and_a_peer_whose_port_is_closed_are_found_before_a_failover() {
    let master = Node::start(&[], ARMED);
    let redis = Server::replica_of(master.port(), &[]);
    // Its port is open, but not at the address that the other nodes know.
    let port = Port::reserve();
    let listen = format!("{ARMED}\ndownstream.listen = '127.0.0.2:{}'", port.number());
    let sidecar = Proxy::start(0, &Node::settings(&redis, &listen));
    master.wait_lists([redis.port()]);
    let all = [&master.sidecar, &sidecar];
    wait_checks(&sidecar, &all, &[("rules", "warning", &format!("replica-announce-port {}", port.number()))]);
    let (code, _) =
        wait_checks(&master.sidecar, &all, &[("peers", "critical", &format!("add port {}", port.number()))]);
    assert_eq!(code, 4);
}

#[test]
fn a_small_volume_a_short_backlog_and_a_guard_that_is_off_are_warned_of() {
    let master = Server::start(&["repl-backlog-size 16kb"]);
    let proxy = Proxy::synced(master.port(), "storage.backlog_size = '1000TiB'");
    master.churn(0, 2 << 20);
    proxy.wait_caught_up(&master);
    let wanted = [
        ("volume", "warning", "lower `storage.backlog_size`"),
        ("backlog", "warning", "has 16.0 KiB"),
        ("guard", "warning", "restarts empty"),
    ];
    let (code, checks) = wait_checks(&proxy, &[], &wanted);
    assert!(code == 3 && checks["rules"].is_null(), "{checks}");

    apply_fix(&checks["backlog"], &master);
    master.set("save", "3600 1000000");
    proxy.configure("storage.backlog_size = '4MiB'");
    assert_eq!(proxy.post("/reload").code, 200);
    let wanted =
        [("replication", "ok", ""), ("volume", "ok", ""), ("backlog", "ok", ""), ("guard", "note", "guard.mode")];
    assert_eq!(wait_checks(&proxy, &[], &wanted).0, 0);
}

#[test]
fn a_guard_that_holds_and_a_proxy_that_is_gone_are_critical_and_come_with_their_fix() {
    let mut master = Server::start(&[]);
    master.populate(100, 10);
    let mut proxy = Proxy::synced(master.port(), ARMED);
    proxy.wait_status("/guard/last_keys", 101);
    master.restart_empty();
    proxy.wait_link("holding");
    wait_for("the guard's line and its fix", || {
        let outcome = proxy.run(&["doctor"]);
        let has = |start, words| outcome.stdout.lines().any(|line| line.starts_with(start) && line.contains(words));
        let is_right = outcome.code == Some(4) && has("guard", "CRITICAL") && has("  Next:", "psync-proxy restore");
        if is_right { Ok(()) } else { Err(outcome) }
    });

    proxy.kill();
    wait_checks(&proxy, &[], &[("replication", "critical", "does not answer"), ("login", "ok", "")]);
}

#[test]
fn the_archive_is_read_and_never_written_and_the_uploaders_trouble_is_shown() {
    let Some(bucket) = Bucket::start() else { return };
    let master = Server::start(&[]);
    master.populate(10, 10);
    let with_keys = |keys: &Keys| {
        let mut proxy = Proxy::new(master.port(), &format!("{ARMED}\n{}", bucket.settings()));
        proxy.use_keys(keys);
        proxy
    };
    let mut proxy = with_keys(&Keys::root());
    wait_checks(&proxy, &[], &[("archive", "warning", "holds nothing")]);
    let requests = bucket.front.requests();
    assert!(!requests.is_empty() && requests.iter().all(|line| line.starts_with("GET")), "{requests:?}");
    let blind = with_keys(&bucket.keys_allowed(&["s3:PutObject"]));
    wait_checks(&blind, &[], &[("archive", "critical", "lacks the right to list")]);

    proxy.restart();
    wait_checks(&proxy, &[], &[("replication", "ok", ""), ("archive", "ok", "has data to restore")]);
    wait_until("the status's line", || proxy.run(&["status"]).stdout.contains("current, can restore until"));
    drop(proxy);

    let mut reader = with_keys(&bucket.keys_allowed(&["s3:ListBucket", "s3:GetObject"]));
    reader.restart();
    reader.wait_link("up");
    master.populate(10, 10);
    wait_checks(&reader, &[], &[("archive", "warning", "lacks the right to write")]);
}
