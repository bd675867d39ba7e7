//! Real Sentinels never promote the proxy and never wait for it, whether it knows of them or not.
//!
//! `failover-timeout` keeps its default of three minutes. That is how long a proxy in the way
//! would hold up `+switch-master`, and far past the deadline of every wait here.

mod votes;

use crate::harness::*;

/// Two Sentinels that know each other and all the master's replicas.
/// Only the first can reach its quorum, so that no election is ever split.
fn watch(master: &Server) -> [Server; 2] {
    let sentinels = [1, 9].map(|quorum| {
        let monitor = format!("sentinel monitor main 127.0.0.1 {} {quorum}", master.port());
        Server::sentinel(&[&monitor, "sentinel down-after-milliseconds main 3000"])
    });
    for sentinel in &sentinels {
        wait_until("the Sentinels to meet", || sentinel.log().contains("+sentinel "));
    }
    sentinels
}

/// What `sentinel` has logged about the instance on `port`.
fn has_logged(sentinel: &Server, event: &str, port: u16) -> bool {
    sentinel.log().contains(&format!("{event} slave 127.0.0.1:{port} "))
}

fn wait_switch(sentinel: &Server, old: u16, new: &Server) {
    let event = format!("+switch-master main 127.0.0.1 {old} 127.0.0.1 {}", new.port());
    wait_until("+switch-master", || sentinel.log().contains(&event));
}

/// A proxy that asks Sentinels for its master, of which the first is down.
fn ask(sentinels: &[Server; 2], nobody: &Port) -> Proxy {
    let (down, first, second) = (loopback(nobody.number()), sentinels[0].address(), sentinels[1].address());
    let config =
        format!("upstream.sentinel = {{ addresses = ['{down}', '{first}', '{second}'], master_name = 'main' }}");
    Proxy::synced(nobody.number(), &config)
}

/// Sentinels find replicas in the master's INFO, which they read every ten seconds.
fn discover(sentinels: &[Server; 2], proxy: &Proxy) {
    for sentinel in sentinels {
        wait_until("Sentinel to find the proxy", || has_logged(sentinel, "+slave", proxy.port()));
    }
}

#[test]
fn proxy_that_asks_sentinel_follows_a_failover_with_no_full_sync() {
    let (master, nobody) = (Server::start(QUIET), Port::reserve());
    let heir = Server::replica_of(master.port(), QUIET);
    converged(&master, [&heir]);
    let sentinels = watch(&master);
    let proxy = ask(&sentinels, &nobody);
    let replica = Server::replica_of(proxy.port(), &[]);
    discover(&sentinels, &proxy);
    master.populate(100, 100);
    converged(&master, [&replica, &heir]);

    // Frozen, the old master closes nothing: only Sentinel can tell the proxy to move.
    master.freeze();
    wait_switch(&sentinels[0], master.port(), &heir);
    assert!(has_logged(&sentinels[0], "+slave-reconf-done", proxy.port()));
    assert!(!has_logged(&sentinels[0], "+sdown", proxy.port()));
    heir.run(&["INCR", "n"]);
    converged(&heir, [&replica]);
    assert_eq!(heir.sync_full(), 0);
    assert!(!has_logged(&sentinels[0], "+slave", replica.port()));
    // Sentinel's own PUBLISH may have reached the proxy and not the heir. That is a rewind.
    let rewinds = proxy.count(r#"upstream_syncs_total{kind="rewind"}"#);
    assert!(full_syncs_taken(&replica) <= 1 + rewinds);
}

#[test]
fn proxy_that_knows_no_sentinel_counts_as_down_and_holds_nothing_up() {
    let mut scene = Scene::start("");
    let heir = scene.heir();
    let sentinels = watch(&scene.master);
    wait_until("+sdown of the proxy", || has_logged(&sentinels[0], "+sdown", scene.proxy.port()));
    scene.master.kill();
    wait_switch(&sentinels[0], scene.master.port(), &heir);

    // Whatever leads to the master, such as a name or a Service, is moved by others.
    scene.switch_to(heir);
    scene.write_and_converge();
    let rewinds = scene.proxy.count(r#"upstream_syncs_total{kind="rewind"}"#);
    assert_eq!(scene.master.sync_full(), 0);
    assert!(full_syncs_taken(&scene.replica) <= 1 + rewinds);
}

#[test]
fn proxy_is_never_promoted_even_as_the_only_replica() {
    let (mut master, nobody) = (Server::start(QUIET), Port::reserve());
    let unaware = Proxy::synced(master.port(), "");
    let sentinels = watch(&master);
    let aware = ask(&sentinels, &nobody);
    discover(&sentinels, &aware);
    assert!(has_logged(&sentinels[0], "+slave", unaware.port()));

    master.kill();
    wait_until("the failover to give up", || sentinels[0].log().contains("-failover-abort-no-good-slave"));
    for proxy in [&aware, &unaware] {
        assert_eq!(proxy.info().text("role"), "slave");
    }
}

#[test]
fn slaveof_is_only_a_cue_and_never_an_address_to_dial() {
    let (master, nobody) = (Server::start(QUIET), Port::reserve());
    let sentinels = watch(&master);
    let proxy = ask(&sentinels, &nobody);
    let replica = Server::replica_of(proxy.port(), &[]);
    let stranger = Server::start(&[]);
    let connections = || stranger.info().number("total_connections_received");
    let before = connections();

    proxy.client().run(&["SLAVEOF", "127.0.0.1", &stranger.port().to_string()]);
    proxy.client().call(&["SLAVEOF", "NO", "ONE"]);
    holds_for("the upstream", std::time::Duration::from_secs(1), || {
        proxy.status("/upstream/address") == master.address()
    });
    master.run(&["INCR", "n"]);
    converged(&master, [&replica]);
    assert_eq!(connections(), before + 1, "only the test itself connects");
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn proxy_that_the_new_master_turns_away_holds_nothing_up() {
    let (mut master, nobody) = (Server::start(QUIET), Port::reserve());
    let heir = Server::replica_of(master.port(), QUIET);
    converged(&master, [&heir]);
    heir.run(&["ACL", "SETUSER", "default", "-psync"]);
    let sentinels = watch(&master);
    let proxy = ask(&sentinels, &nobody);
    discover(&sentinels, &proxy);

    master.kill();
    wait_switch(&sentinels[0], master.port(), &heir);
    assert_ne!(proxy.status("/upstream/link"), "up");
    heir.run(&["ACL", "SETUSER", "default", "+psync"]);
    converged(&heir, [&Server::replica_of(proxy.port(), &[])]);
    assert_eq!(heir.sync_full(), 0);
}
