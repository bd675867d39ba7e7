//! New settings apply to a running proxy, and no replica is dropped for it.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use crate::auth::lets_in;
use crate::harness::*;

const RELOADS: &str = r#"config_reloads_total{result="ok"}"#;
const FAILED_RELOADS: &str = r#"config_reloads_total{result="failed"}"#;

#[track_caller]
fn reload(proxy: &Proxy, config: &str) {
    proxy.configure(config);
    let response = proxy.post("/reload");
    assert_eq!((response.code, response.json()), (200, json!({ "restart_needed": [] })));
}

fn online_replica(proxy: &Proxy, config: &[&str]) -> Server {
    let replica = Server::replica_of(proxy.port(), config);
    proxy.wait_replicas("online", 1);
    replica
}

#[track_caller]
fn assert_never_dropped(master: &Server, proxy: &Proxy, replica: &Server) {
    master.populate(100, 100);
    converged(master, [replica]);
    assert_eq!((proxy.disconnects(), proxy.partial_syncs()), (0, 0));
}

#[test]
fn sighup_applies_a_new_password_and_drops_no_replica() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "downstream.password = 'old'");
    let replica = online_replica(&proxy, &["masterauth old"]);

    // With nothing changed, only the signal can have caused this reload.
    proxy.sighup();
    wait_eq("reloads", 1, || proxy.count(RELOADS));

    proxy.configure("downstream.password = 'new'");
    proxy.sighup();
    wait_until("the new password", || lets_in(&proxy, &["new"]));
    assert!(!lets_in(&proxy, &["old"]));
    assert_never_dropped(&master, &proxy, &replica);
}

#[test]
fn the_masters_new_password_is_used_at_the_next_connect() {
    let mut master = Server::start(&["requirepass old", NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "upstream.password = 'old'");
    let replica = online_replica(&proxy, &["masterauth old"]);

    master.set_password("new");
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    proxy.wait_log(&["WRONGPASS"]);
    reload(&proxy, "upstream.password = 'new'");

    assert_never_dropped(&master, &proxy, &replica);
    assert!(lets_in(&proxy, &["new"]));
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn a_new_upstream_address_is_followed_with_no_full_sync() {
    let master = Server::start(&[NO_PINGS]);
    let [old, new] = [(); 2].map(|()| Relay::start(master.port()));
    let proxy = Proxy::synced(old.port(), "");
    let replica = online_replica(&proxy, &[]);

    reload(&proxy, &format!("upstream.address = '{}'", new.address()));
    wait_eq("links to the new address", 1, || new.links());
    old.refuse();

    assert_never_dropped(&master, &proxy, &replica);
    assert_eq!(proxy.status("/upstream/address"), new.address());
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn limits_rates_donors_and_the_log_level_apply_at_once() {
    let master = Server::start(&[]);
    master.populate(1000, 1000);
    let proxy = Proxy::synced(master.port(), "");
    let replica = online_replica(&proxy, &[]);

    reload(&proxy, "downstream.max_connections = 1\nlog.level = 'error'");
    assert!(!matches!(proxy.client().try_call(&["PING"]), Ok(Reply::Text(_))));
    assert_never_dropped(&master, &proxy, &replica);

    // At this rate the snapshot would take far longer than any deadline.
    reload(&proxy, "downstream.full_sync_rate = '1KiB'\nlog.level = 'error'");
    let slow = Server::replica_of(proxy.port(), &[]);
    proxy.wait_replicas("snapshot", 1);
    assert_never_dropped(&master, &proxy, &replica);
    assert!(!slow.link_up());
    assert!(!proxy.log().contains(&slow.address()));

    reload(&proxy, &format!("snapshot.donors = ['{}']", replica.address()));
    converged(&master, [&slow]);
    proxy.wait_log(&[&slow.address()]);
    assert_never_dropped(&master, &proxy, &replica);

    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), replica.sync_full()), (1, 1));
}

#[test]
fn a_smaller_backlog_applies_to_what_is_already_on_disk() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "storage.backlog_size = '16MiB'");
    master.churn(0, 12 << 20);
    proxy.wait_caught_up(&master);

    reload(&proxy, "storage.backlog_size = '4MiB'");
    master.churn(0, 1 << 20);
    wait_until("the backlog to shrink", || proxy.count("backlog_size_bytes") <= 5 << 20);
    assert_eq!(proxy.count("backlog_limit_bytes"), 4 << 20);
}

#[test]
fn a_bad_file_changes_nothing() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "downstream.password = 'old'");
    let replica = online_replica(&proxy, &["masterauth old"]);
    let not_pem = proxy.write_file("not.pem", "nonsense");

    for (mistake, named) in [
        ("downstream.timeuot = '5s'".to_owned(), "downstream.timeout"),
        ("upstream.password_file = 'absent'".to_owned(), "upstream.password_file"),
        (format!("downstream.tls = {{ cert_file = {not_pem:?}, key_file = {not_pem:?} }}"), "not.pem"),
    ] {
        proxy.configure(&format!("downstream.password = 'new'\n{mistake}"));
        let response = proxy.post("/reload");
        assert_eq!(response.code, 400, "{response:?}");
        assert!(response.body.contains(named), "{response:?}");
        assert!(lets_in(&proxy, &["old"]) && !lets_in(&proxy, &["new"]));
    }
    let failures = proxy.count(FAILED_RELOADS);
    fs::remove_file(proxy.config_path()).unwrap();
    proxy.sighup();
    wait_until("a failed reload", || proxy.count(FAILED_RELOADS) > failures);

    assert_eq!(proxy.count(RELOADS), 0);
    assert_never_dropped(&master, &proxy, &replica);
}

#[test]
fn status_and_metrics_show_a_broken_file_until_it_is_mended() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let good = proxy.complete("");
    assert_eq!(proxy.count("config_valid"), 1);

    for (broken, named) in [
        (format!("{good}\n[log]\nlevle = 'info'"), "did you mean log.level"),
        (format!("{good}\n[guard]\nmode = 'hodl'"), "guard.mode"),
        (format!("[log]\nlevel = info\n{good}"), "line 2"),
        (format!("{good}\n[guard"), "not valid TOML"),
    ] {
        proxy.write_file("psync-proxy.toml", broken);
        wait_until(named, || proxy.status("/settings/invalid").as_str().is_some_and(|why| why.contains(named)));
        assert_eq!(proxy.count("config_valid"), 0);
        assert_eq!(proxy.run(&["health"]).code, Some(0));
        let status = proxy.run(&["status"]);
        assert!(status.stdout.contains("WOULD NOT START") && status.stdout.contains(named), "{status:?}");
    }

    proxy.configure("");
    wait_eq("the settings to be valid", 1, || proxy.count("config_valid"));
    assert!(!proxy.run(&["status"]).stdout.contains("Settings"));
}

#[test]
fn keys_that_need_a_restart_are_named_and_the_rest_applies() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let elsewhere = Port::reserve();
    let listen = loopback(elsewhere.number());
    proxy.configure(&format!("downstream = {{ listen = '{listen}', password = 'new' }}\nstorage.dir = 'elsewhere'"));

    let response = proxy.post("/reload");
    assert_eq!(response.json(), json!({ "restart_needed": ["downstream.listen", "storage.dir"] }));
    assert!(proxy.run(&["status"]).stdout.contains("waiting for a restart: downstream.listen, storage.dir"));
    assert_eq!((proxy.count("config_restart_needed"), proxy.count("config_valid")), (1, 1));
    proxy.wait_log(&["restart", "downstream.listen"]);
    assert!(lets_in(&proxy, &["new"]));
    assert!(Client::try_connect(elsewhere.number()).is_err());
}

#[test]
fn files_swapped_behind_a_symlink_are_picked_up_unprompted() {
    let master = Server::start(&[]);
    let mut proxy = Proxy::new(master.port(), "");
    // As the kubelet does it: each file is a link through `..data`, and only that link changes.
    let publish = |proxy: &Proxy, version: &str, config: &str, password: &str| {
        let dir = proxy.dir();
        let config = format!("downstream.password_file = 'password'\n{config}");
        fs::create_dir(dir.join(version)).unwrap();
        fs::write(dir.join(version).join("psync-proxy.toml"), proxy.complete(&config)).unwrap();
        fs::write(dir.join(version).join("password"), password).unwrap();
        symlink(version, dir.join("..next")).unwrap();
        fs::rename(dir.join("..next"), dir.join("..data")).unwrap();
    };
    publish(&proxy, "..1", "", "old");
    fs::remove_file(proxy.config_path()).unwrap();
    for name in ["psync-proxy.toml", "password"] {
        symlink(format!("..data/{name}"), proxy.dir().join(name)).unwrap();
    }
    proxy.restart();
    let replica = online_replica(&proxy, &["masterauth old"]);

    publish(&proxy, "..2", "", "new");
    wait_until("the new password", || lets_in(&proxy, &["new"]));

    publish(&proxy, "..3", "storage.backlog_size = '64MiB'", "new");
    wait_eq("the new limit", 64 << 20, || proxy.count("backlog_limit_bytes"));

    wait_eq("reloads", 2, || proxy.count(RELOADS));
    assert_never_dropped(&master, &proxy, &replica);
}
