//! Clients from other hosts: the port refuses whom Redis would refuse, and serves the rest at any rate.

use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::hosts::*;
use crate::harness::*;

const INSIDE: &str = "10.77.0.11";
const OUTSIDE: &str = "10.88.0.11";
const OVER_IPV6: &str = "fd77::11";

fn host_on_three_networks(network: &Network, config: &str) -> Host {
    let host = network.host(11, "");
    let add = |number: u8, device: &str| {
        format!("ip address add 10.88.0.{number}/24 dev {device}; ip address add fd77::{number}/64 dev {device} nodad")
    };
    host.namespace.shell(&add(11, "eth0"));
    network.switch.shell(&add(1, "br0"));
    let namespace = host.namespace.clone();
    drop(host);
    Host::start(namespace, INSIDE.into(), REDIS, config)
}

/// The reply to a write, from the given address if there is one.
fn write(from: Option<&str>, ip: &str, port: u16) -> Option<Reply> {
    let server = SocketAddr::new(ip.parse().unwrap(), port);
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None).unwrap();
    if let Some(from) = from {
        socket.bind(&SocketAddr::new(from.parse::<IpAddr>().unwrap(), 0).into()).unwrap();
    }
    socket.connect(&server.into()).ok()?;
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    Client { stream: std::io::BufReader::new(socket.into()) }.try_call(&["INCR", "n"]).ok()
}

fn is_served(from: Option<&str>, ip: &str, port: u16) -> bool {
    matches!(write(from, ip, port), Some(Reply::Int(_)))
}

#[test]
#[ignore = "needs root, for network namespaces; .ci/run runs this"]
fn the_port_serves_just_the_clients_that_redis_serves_however_its_address_is_spelled() {
    let local = ["127.0.0.1", "localhost", "0.0.0.0", "[::ffff:127.0.0.1]"];
    for (config, spellings) in [
        (format!("bind {INSIDE}"), &[INSIDE][..]),
        ("bind 127.0.0.1".into(), &local),
        (format!("bind {INSIDE} ::1"), &[INSIDE, "[::1]"]),
        ("bind 0.0.0.0".into(), &[OUTSIDE, "127.0.0.2"]),
        ("protected-mode yes".into(), &["127.0.0.1", "localhost", "0.0.0.0", "[::1]", "[::]", INSIDE]),
    ] {
        let network = Network::new(false);
        let mut host = host_on_three_networks(&network, &config);
        for spelling in spellings {
            host.start_sidecar_with(&format!("upstream.address = '{spelling}:{REDIS}'"));
            let served = |port| {
                network.switch.enter();
                let remote = [INSIDE, OUTSIDE, OVER_IPV6].map(|ip| is_served(None, ip, port));
                host.namespace.enter();
                let local = [INSIDE, "127.0.0.1", "::1"].map(|ip| is_served(None, ip, port));
                let crossed = [(INSIDE, "127.0.0.1"), ("127.0.0.1", INSIDE), ("127.0.0.6", "127.0.0.1")];
                [remote, local, crossed.map(|(from, ip)| is_served(Some(from), ip, port))].concat()
            };
            let direct = served(REDIS);
            assert!(direct.contains(&true) && direct.contains(&false));
            assert_eq!(served(SIDECAR), direct, "{config}, {spelling}");
        }
    }
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn a_refusal_names_the_setting_that_lifts_it() {
    let network = Network::new(false);
    let mut host = host_on_three_networks(&network, "bind 127.0.0.1");
    let _elsewhere = network.host(12, "");
    let forward = "echo 1 > /proc/sys/net/ipv4/conf/eth0/route_localnet; nft 'table ip test { chain in { \
                   type nat hook prerouting priority -100; tcp dport 7000 dnat to 127.0.0.1:6380; }; }'";
    host.namespace.shell(forward);
    for (upstream, port, cause) in [
        ("127.0.0.1", SIDECAR, "does not listen on 10.77.0.11"),
        ("127.0.0.1", 7000, "loopback address from another host"),
        ("10.77.0.12", SIDECAR, "not on the sidecar's own network"),
    ] {
        let settings = format!("upstream.address = '{upstream}:{REDIS}'");
        host.start_sidecar_with(&settings);
        let reply = network.client(&host, port).call(&["PING"]);
        assert!([cause, "DENIED", "node.expose_redis"].iter().all(|word| reply.error().contains(word)), "{reply:?}");
        wait_until("the log", || read_log(&host.path("sidecar.log")).contains(cause));
        host.start_sidecar_with(&format!("{settings}\nnode.expose_redis = true"));
        network.client(&host, port).run(&["INCR", "n"]);
    }
}

#[test]
#[ignore = "needs root, for network namespaces; .ci/run runs this"]
fn a_client_never_reaches_the_other_node_of_the_host() {
    let network = Network::new(false);
    let mut host = host_on_three_networks(&network, &format!("bind {INSIDE}"));
    let other = Host::start(host.namespace.clone(), OUTSIDE.into(), REDIS, &format!("bind {OUTSIDE}"));
    host.start_sidecar_with(&format!("upstream.address = '{INSIDE}:{REDIS}'"));
    network.switch.enter();
    assert!(is_served(None, INSIDE, SIDECAR));
    assert!(write(None, OUTSIDE, SIDECAR).unwrap().error().starts_with("DENIED"));
    assert_eq!(other.run(&["GET", "n"]), Reply::Nil);
}

#[test]
#[ignore = "needs root, for network namespaces; .ci/run runs this"]
fn short_connections_do_not_use_up_the_sidecars_source_ports() {
    const PORTS: u32 = 400;
    for ipv6 in [false, true] {
        let network = Network::new(ipv6);
        let mut host = network.host(11, "");
        host.namespace.shell(&format!("echo 40000 {} > /proc/sys/net/ipv4/ip_local_port_range", 40_000 + PORTS));
        host.start_sidecar();
        for count in 1..=i64::from(3 * PORTS) {
            let mut client = network.client(&host, SIDECAR);
            assert_eq!(client.run(&["INCR", "n"]).int(), count);
            // Now and then Redis closes first.
            if count % 10 == 0 {
                client.run(&["QUIT"]);
                client.read_until_closed();
            }
        }
    }
}
