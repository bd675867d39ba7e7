//! The rules of `deploy/node-mode.nft`.

use std::fs;

use super::hosts::*;
use crate::harness::*;

/// Puts a live deployment behind sidecars, crashes one, fails over, and takes the deployment back.
fn life_of_a_deployment(ipv6: bool) {
    let network = Network::new(ipv6);
    let mut master = network.host(11, "");
    let replicaof = format!("replicaof {} {REDIS}", master.ip);
    let mut heir = network.host(12, &format!("{replicaof}\nreplica-priority 10"));
    let mut other = network.host(13, &replicaof);
    master.wait_replicas(&[&heir, &other]);
    let load = {
        master.namespace.enter();
        Load::on_port(REDIS, None)
    };

    for host in [&mut master, &mut heir, &mut other] {
        host.load_rules(false);
        host.start_sidecar();
    }
    [&master, &heir, &other].iter().for_each(|host| host.load_rules(true));
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    load.advance(20);
    wait_eq("fed replicas", 2.0, || master.metric(r#"node_replicas{route="fed",reason="listed"}"#));

    let mut application = network.client(&master, REDIS);
    master.sidecar = None;
    application.run(&["INCR", "n"]);
    wait_eq("WAIT with no sidecar", 2, || application.run(&["WAIT", "2", "1000"]).int());
    master.start_sidecar();
    wait_eq("replicas taken back", 2.0, || master.metric(r#"node_replicas{route="fed",reason="listed"}"#));
    load.stop();
    master.wait_feeds(&[&heir, &other]);
    application.run(&["PING"]);
    assert_eq!((master.metric("node_spliced_connections"), master.info().number("sync_full")), (0.0, 2));

    network.switch.enter();
    let monitor = format!("sentinel monitor main {} {REDIS} 1", master.ip);
    let config = format!("port 26379\nprotected-mode no\n{monitor}\nsentinel down-after-milliseconds main 2000\n");
    let config_path = network.dir.path().join("sentinel.conf");
    fs::write(&config_path, config).unwrap();
    let log = network.dir.path().join("sentinel.log");
    let sentinel = Process::spawn(Binary::chosen().command().arg(config_path).arg("--sentinel"), &log);
    wait_eq("Sentinel to reach both replicas", 2, || {
        let replicas =
            Client::try_connect(26379).and_then(|mut client| client.try_call(&["SENTINEL", "REPLICAS", "main"]));
        replicas
            .map_or(0, |replicas| format!("{replicas:?}").matches(r#"Text("master-link-status"), Text("ok")"#).count())
    });
    master.redis = None;
    wait_until("+switch-master", || read_log(&log).contains(&format!("{} {REDIS} {} {REDIS}\n", master.ip, heir.ip)));
    heir.wait_feeds(&[&other]);
    drop(sentinel);

    heir.namespace.enter();
    let load = Load::on_port(REDIS, None);
    [&heir, &other].iter().for_each(|host| host.load_rules(false));
    heir.sidecar = None;
    other.sidecar = None;
    [&heir, &other].iter().for_each(|host| host.namespace.shell("nft delete table inet psync_proxy"));
    load.advance(20);
    load.stop();
    heir.wait_replicas(&[&other]);
    assert_eq!((heir.info().number("total_forks"), other.info().number("total_forks")), (0, 0));
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn a_deployment_goes_behind_intercepting_sidecars_and_back_over_ipv4() {
    life_of_a_deployment(false);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn a_deployment_goes_behind_intercepting_sidecars_and_back_over_ipv6() {
    life_of_a_deployment(true);
}

/// The master's sidecar feeds the replica, crashes, and comes back.
fn assert_falls_back_and_returns(master: &mut Host, replica: &Host, settings: &str) {
    master.start_sidecar_with(settings);
    master.load_rules(true);
    replica.load_rules(true);
    replica.run(&["REPLICAOF", &master.ip, &master.port.to_string()]);
    master.wait_feeds(&[replica]);
    master.sidecar = None;
    master.wait_replicas(&[replica]);
    master.start_sidecar_with(settings);
    master.wait_feeds(&[replica]);
    assert_eq!(replica.info().text("master_port"), master.port.to_string());
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn two_nodes_on_one_host_with_ports_of_their_own_go_through_their_sidecars() {
    let network = Network::new(false);
    let mut first = network.host(11, "");
    let mut second = Host::start(first.namespace.clone(), first.ip.clone(), 6381, "");
    assert_falls_back_and_returns(&mut first, &second, "");

    second.run(&["REPLICAOF", "NO", "ONE"]);
    assert_falls_back_and_returns(&mut second, &first, "upstream.address = '127.0.0.1:6381'");

    // As with an advertised port, a client on the host that dials a dead sidecar gets Redis when it tries again.
    second.sidecar = None;
    wait_for("the fall-back", || client_at(&second.ip, 6382)).run(&["INCR", "n"]);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn two_nodes_on_one_host_with_addresses_of_their_own_go_through_their_sidecars() {
    let network = Network::new(true);
    let mut first = network.host(11, "bind fd77::11");
    first.namespace.shell(&network.add_address(12, "eth0"));
    let second =
        Host::start(first.namespace.clone(), network.ip(12), REDIS, "bind fd77::12\nreplica-announce-ip fd77::12");
    let settings = "upstream.address = '[fd77::11]:6379'\ndownstream.listen = '[fd77::11]:6380'";
    assert_falls_back_and_returns(&mut first, &second, settings);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn the_example_serves_a_host_that_has_ipv6_turned_off_or_kept_apart() {
    let network = Network::new(false);
    for (number, switch) in [(11, "conf/all/disable_ipv6"), (12, "bindv6only")] {
        let mut host = network.host(number, "");
        host.namespace.shell(&format!("echo 1 > /proc/sys/net/ipv6/{switch}"));
        host.start_sidecar();
        assert_eq!(Outcome::of(host.sidecar_command().arg("health")).code, Some(0));
        network.client(&host, SIDECAR).run(&["INCR", "n"]);
    }
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn doctor_finds_rules_that_are_missing_and_a_sidecars_port_that_is_filtered() {
    let network = Network::new(true);
    let [mut master, mut replica] = [11, 12].map(|number| network.host(number, ""));
    replica.admin_port = master.admin_port;
    master.start_sidecar();
    replica.start_sidecar();
    wait_eq("the sidecar to see its Redis", 1.0, || master.metric(r#"node_role{role="master"}"#));
    replica.run(&["REPLICAOF", &master.ip, &REDIS.to_string()]);
    let wait_doctor = |host: &Host, words: &str| {
        host.namespace.enter();
        wait_for(words, || {
            let outcome = Outcome::of(host.sidecar_command().arg("doctor"));
            if outcome.stdout.contains(words) { Ok(()) } else { Err(outcome) }
        });
    };
    wait_doctor(&replica, "with fd77::11 in `peers6`");

    replica.load_rules(true);
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    wait_doctor(&replica, "Redis reaches [fd77::11]:6379 through that node's sidecar.");
    wait_doctor(&master, "The sidecar's port is open on 1 other node.");

    // The rules hand the port to Redis.
    replica.sidecar = None;
    wait_doctor(&master, "[fd77::12]:6379 has no sidecar.");
    replica.start_sidecar();

    let policy = format!("chain input {{ type filter hook input priority 0; tcp dport {SIDECAR} drop; }}");
    replica.namespace.shell(&format!("echo 'table inet closed {{\n{policy}\n}}' | nft -f -"));
    wait_doctor(&master, "add port 6380 to each Service and NetworkPolicy");
}
