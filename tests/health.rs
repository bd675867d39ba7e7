//! The report never calls something level or healthy that is not, and names each problem's real cause.

use serde_json::Value;

use crate::harness::*;

/// Waits for the state, and for a verdict with `code` whose texts have all of `words`.
#[track_caller]
fn wait_verdict(proxy: &Proxy, state: &str, code: &str, words: &[&str]) -> Value {
    wait_for(&format!("{state} with {code} and {words:?}"), || {
        let status = proxy.status("");
        let fits =
            |verdict: &Value| verdict["code"] == code && words.iter().all(|word| verdict.to_string().contains(word));
        let health = &status["health"];
        let is_right = health["state"] == state && health["verdicts"].as_array().unwrap().iter().any(fits);
        if is_right { Ok(status) } else { Err(health.to_string()) }
    })
}

#[track_caller]
fn wait_healthy(proxy: &Proxy, summary: &str) {
    wait_until(summary, || proxy.run(&["status"]).stdout.contains(&format!("healthy: {summary}")));
}

#[test]
fn a_proxy_is_healthy_only_between_its_first_sync_and_the_loss_of_its_master() {
    let mut master = Server::start(&["repl-diskless-sync no"]);
    master.populate(1000, 1000);
    let relay = Relay::start(master.port());
    relay.stop_after(300_000);
    let proxy = Proxy::start(relay.port(), "");
    let status = wait_verdict(&proxy, "syncing", "first_sync", &["its first snapshot", "have arrived"]);
    let sync = &status["upstream"]["sync"];
    assert!(sync["received_bytes"].as_u64() < sync["total_bytes"].as_u64(), "{sync}");
    relay.resume();
    wait_healthy(&proxy, "The proxy is level with the master, and no replica is attached.");

    let mut loading = RawReplica::connect(proxy.port());
    loading.full_sync();
    wait_verdict(&proxy, "syncing", "replica_syncing", &["is loading its snapshot"]);
    drop(loading);

    master.freeze();
    wait_verdict(&proxy, "degraded", "master_silent", &[]);
    assert!(!proxy.run(&["status"]).stdout.contains("level"));
    master.kill();
    relay.refuse();
    wait_verdict(&proxy, "failing", "link_down", &[]);
}

#[test]
fn the_report_says_where_a_lagging_replicas_bytes_wait() {
    let Scene { proxy, replica, master, relay, .. } = &Scene::start("");
    wait_healthy(proxy, "The proxy is level with the master, and 1 replica is online.");
    let place = || proxy.status("/replicas/0/waiting/mostly");
    replica.freeze();
    master.churn(0, 8 << 10);
    wait_verdict(proxy, "degraded", "replica_lagging", &[&replica.address(), "sent and not applied"]);
    assert_eq!(place(), "unapplied");

    // More than twice what the sockets take.
    wait_eq("the place", "unsent", || {
        master.churn(0, 1 << 20);
        proxy.wait_caught_up(master);
        place()
    });
    assert!(proxy.run(&["status"]).stdout.contains("not yet sent"));
    replica.thaw();
    proxy.wait_status("/replicas/0/condition", "level");

    relay.hold_links();
    master.churn(0, 2 << 20);
    wait_verdict(proxy, "degraded", "behind_master", &["2.0 MiB behind the master"]);
    assert_eq!((place(), proxy.status("/replicas/0/condition")), ("unread".into(), "following".into()));
}

#[test]
fn a_proxy_behind_one_that_lags_is_not_level_with_the_master() {
    let Scene { proxy: upper, master, relay, .. } = &Scene::start("");
    let lower = Proxy::synced(upper.port(), "");
    wait_healthy(&lower, "The proxy is level with the master");
    relay.hold_links();
    master.churn(0, 2 << 20);
    wait_verdict(&lower, "degraded", "behind_master", &["2.0 MiB behind the master"]);
}

#[test]
fn a_sidecar_speaks_of_its_redis_against_the_real_master() {
    let mut master = Node::start(&[], "");
    let replica = master.replica(&[]);
    master.wait_feeds(&[&replica]);
    let level = format!("Redis is a replica, and is level with its master {}.", master.sidecar.address());
    wait_healthy(&replica.sidecar, &level);
    wait_healthy(&master.sidecar, "Redis is a master, and 1 replica is online.");

    replica.redis.run(&["CLIENT", "PAUSE", "600000", "WRITE"]);
    master.redis.churn(0, 2 << 20);
    wait_verdict(&replica.sidecar, "degraded", "redis_lagging", &["2.0 MiB behind its master"]);
    assert!(!replica.sidecar.run(&["status"]).stdout.contains("level"));
    replica.redis.run(&["CLIENT", "UNPAUSE"]);
    wait_healthy(&replica.sidecar, &level);

    master.sidecar.kill();
    master.redis.kill();
    wait_verdict(&replica.sidecar, "failing", "redis_link_down", &["cannot connect"]);
    assert!(!replica.sidecar.run(&["status"]).stdout.contains("level"));
}

#[test]
fn a_wrong_password_and_each_missing_right_are_named_as_such() {
    let master = Server::start(&["user proxy on >right +ping"]);
    let proxy = Proxy::start(master.port(), "upstream.username = 'proxy'\nupstream.password = 'wrong'");
    wait_verdict(&proxy, "failing", "login_refused", &["WRONGPASS"]);
    master.run(&["ACL", "SETUSER", "proxy", ">wrong"]);
    wait_verdict(&proxy, "failing", "missing_right", &["lacks the ACL right +psync or +replconf"]);
    master.run(&["ACL", "SETUSER", "proxy", "+psync", "+replconf"]);
    wait_verdict(&proxy, "degraded", "missing_right", &["lacks the ACL right +info"]);
    assert!(!proxy.run(&["status"]).stdout.contains("level"));

    let sidecar =
        Proxy::start(master.port(), "node.enabled = true\nupstream.username = 'proxy'\nupstream.password = 'right'");
    wait_verdict(&sidecar, "failing", "missing_right", &["lacks the ACL right +info on Redis"]);
}

#[test]
fn a_loss_that_the_replicas_followed_is_not_healthy() {
    let mut master = Server::start(&[]);
    master.populate(100, 10);
    let proxy = Proxy::synced(master.port(), "");
    proxy.wait_status("/guard/last_keys", 101);
    master.restart_empty();
    proxy.wait_caught_up(&master);
    wait_verdict(&proxy, "degraded", "master_lost_data", &["0 keys, where it had 101"]);
}
