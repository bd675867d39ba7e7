//! TLS on both sides, with client certificates. Certificates are always verified.
//!
//! Not every build of a server has TLS, so the tests that always run put one proxy behind another.

use std::fs;

use crate::harness::*;

fn upstream_tls(own: &Certificates, peer: &Certificates) -> String {
    format!("[upstream.tls]\nca_file = {:?}\n{}", peer.ca, own.identity())
}

fn downstream_tls(own: &Certificates, peer: &Certificates) -> String {
    format!("[downstream.tls]\nclient_ca_file = {:?}\n{}", peer.ca, own.identity())
}

/// Waits for the link to fail for a reason that contains `cause`.
#[track_caller]
fn assert_no_link(proxy: &Proxy, cause: &str) {
    wait_for("the link to fail", || {
        let reason = proxy.status("/upstream/reason").to_string();
        if reason.to_lowercase().contains(cause) { Ok(()) } else { Err(reason) }
    });
    assert_eq!(proxy.status("/ready"), false);
}

#[test]
fn snapshot_backlog_and_live_stream_cross_a_link_with_certificates_on_both_ends() {
    let [inner, outer] = [(); 2].map(|()| Certificates::new());
    let master = Server::start(&[]);
    master.populate(2000, 1000);
    let config = format!("storage.memory = '1MiB'\n{}", downstream_tls(&inner, &outer));
    let first = Proxy::synced(master.port(), &config);
    let load = Load::start(&master);
    for _ in 0..8 {
        master.churn(0, 512 << 10);
        first.wait_caught_up(&master);
    }

    let second = Proxy::synced(first.port(), &upstream_tls(&outer, &inner));
    let replica = Server::replica_of(second.port(), &[]);
    load.advance(100);
    load.stop();

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), first.full_syncs()), (1, 1));
}

#[test]
fn an_upstream_is_trusted_only_with_the_right_authority_and_name() {
    let (named, other) = (Certificates::for_name("redis.test"), Certificates::new());
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), &format!("[downstream.tls]\n{}", named.identity()));
    let ca = |certificates: &Certificates| format!("ca_file = {:?}\n", certificates.ca);
    let name = "server_name = 'redis.test'\n";
    let second = |keys: &str| Proxy::start(first.port(), &format!("[upstream.tls]\n{keys}"));

    for keys in [ca(&other) + name, ca(&named)] {
        assert_no_link(&second(&keys), "certificate");
    }
    assert_eq!(first.full_syncs(), 0);
    second(&(ca(&named) + name)).wait_link("up");
}

#[test]
fn with_no_ca_file_the_systems_roots_decide() {
    let [own, other] = [(); 2].map(|()| Certificates::new());
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), &format!("[downstream.tls]\n{}", own.identity()));
    let mut second = Proxy::new(first.port(), "[upstream.tls]");

    second.env("SSL_CERT_FILE", &other.ca);
    second.restart();
    assert_no_link(&second, "certificate");

    second.env("SSL_CERT_FILE", &own.ca);
    second.restart();
    second.wait_link("up");
}

#[test]
fn a_client_with_no_certificate_an_untrusted_one_or_no_tls_gets_nothing() {
    let [own, trusted, untrusted] = [(); 3].map(|()| Certificates::new());
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), &downstream_tls(&own, &trusted));

    let anonymous = format!("[upstream.tls]\nca_file = {:?}", own.ca);
    for config in [anonymous, upstream_tls(&untrusted, &own)] {
        assert_no_link(&Proxy::start(first.port(), &config), "alert");
    }
    let mut plain = first.client();
    plain.send(&encode(&["INFO"])).unwrap();
    assert!(!String::from_utf8_lossy(&plain.read_until_closed()).contains("role:"));
    assert_eq!(first.full_syncs(), 0);
}

#[test]
fn renewed_certificates_are_picked_up_and_open_links_stay() {
    let [old, new] = [(); 2].map(|()| Certificates::new());
    let master = Server::start(&[]);
    let first = Proxy::synced(master.port(), &downstream_tls(&old, &old));
    let veteran = Proxy::synced(first.port(), &upstream_tls(&old, &old));
    let newcomer = Proxy::start(first.port(), &upstream_tls(&new, &new));
    assert_no_link(&newcomer, "certificate");

    // The certificate files are shared, so both proxies that name them see the renewal.
    for (from, to) in [(&new.key, &old.key), (&new.cert, &old.cert), (&new.ca, &old.ca)] {
        fs::copy(from, to).unwrap();
    }
    newcomer.wait_link("up");
    wait_until("a reload", || veteran.count(r#"config_reloads_total{result="ok"}"#) > 0);
    master.populate(100, 100);
    veteran.wait_caught_up(&master);
    assert_eq!(first.disconnects(), 0);

    // Its next connection uses the renewed ones.
    veteran.refresh().unwrap();
}

/// A server that listens for TLS on a second port, and demands client certificates there.
fn tls_server(binary: &'static Binary, own: &Certificates, peer: &Certificates, config: &[&str]) -> (Server, Port) {
    let port = Port::reserve();
    let tls = format!("tls-port {}\n{}", port.number(), own.server_config(peer));
    (Server::start_with(binary, &[&[tls.as_str()], config].concat()), port)
}

fn replicaof(port: u16) -> String {
    format!("replicaof 127.0.0.1 {port}")
}

#[test]
fn real_masters_and_replicas_sync_through_the_proxy_over_tls() {
    let Some(binary) = Binary::with_tls() else { return };
    let [servers, own] = [(); 2].map(|()| Certificates::new());
    let (master, port) = tls_server(binary, &servers, &own, &[]);
    master.populate(2000, 1000);
    let load = Load::start(&master);
    let config = upstream_tls(&own, &servers) + &downstream_tls(&own, &servers);
    let proxy = Proxy::synced(port.number(), &config);

    let (replica, _port) = tls_server(binary, &servers, &own, &[&replicaof(proxy.port())]);
    replica.wait_link_up();
    load.advance(50);
    replica.run(&["CLIENT", "KILL", "TYPE", "master"]);
    load.advance(50);
    load.stop();

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs(), proxy.partial_syncs()), (1, 1, 1));
}

#[test]
fn real_servers_with_untrusted_certificates_are_refused_on_both_sides() {
    let Some(binary) = Binary::with_tls() else { return };
    let [servers, own, stranger] = [(); 3].map(|()| Certificates::new());
    let (impostor, port) = tls_server(binary, &stranger, &own, &[]);
    assert_no_link(&Proxy::start(port.number(), &upstream_tls(&own, &servers)), "certificate");
    assert_eq!(impostor.sync_full(), 0);

    let master = Server::start_with(binary, &[]);
    master.populate(10, 10);
    let proxy = Proxy::synced(master.port(), &downstream_tls(&own, &servers));
    let (intruder, _port) = tls_server(binary, &stranger, &own, &[&replicaof(proxy.port())]);
    wait_until("a second attempt", || intruder.log().matches("sync started").count() >= 2);
    assert_eq!((intruder.keys(), proxy.full_syncs()), (0, 0));
}

#[test]
fn donors_and_sentinels_are_reached_over_tls() {
    let Some(binary) = Binary::with_tls() else { return };
    let all = Certificates::new();
    let (master, master_port) = tls_server(binary, &all, &all, &[]);
    master.populate(100, 100);
    let (donor, donor_port) = tls_server(binary, &all, &all, &[&replicaof(master_port.number())]);
    converged(&master, [&donor]);
    let sentinel_port = Port::reserve();
    let _sentinel = Server::sentinel_with(
        binary,
        &[
            &format!("tls-port {}\n{}", sentinel_port.number(), all.server_config(&all)),
            &format!("sentinel monitor main 127.0.0.1 {} 1", master_port.number()),
        ],
    );

    let config = format!(
        "snapshot.donors = ['{}']\n[upstream.sentinel]\nmaster_name = 'main'\naddresses = ['{}']\n{}",
        loopback(donor_port.number()),
        loopback(sentinel_port.number()),
        upstream_tls(&all, &all),
    );
    let proxy = Proxy::synced(master_port.number(), &config);
    let replica = Server::replica_with(binary, proxy.port(), &[]);
    master.populate(100, 100);

    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), donor.sync_full()), (1, 1));
}
