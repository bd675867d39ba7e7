//! The rules that `inject` gives a pod, between hosts that have them and hosts that do not.

use std::process::Command;

use yaml_rust2::YamlLoader;

use super::hosts::*;
use crate::harness::*;

const CHART: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/inject/chart.yaml");

fn load_rules(host: &Host, flags: &[&str]) {
    let manifests = Outcome::of(Command::new(PROXY_BINARY).args(["inject", CHART]).args(flags)).stdout;
    let objects = YamlLoader::load_from_str(&manifests).unwrap();
    let rules = &objects.last().unwrap()["spec"]["template"]["spec"]["initContainers"][0]["args"][0];
    host.namespace.shell(&format!("nft '{}'", rules.as_str().unwrap()));
}

fn reconnect(master: &Host, replica: &Host) {
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    master.wait_replicas(&[replica]);
}

fn either_end_may_have_the_rules_first(ipv6: bool) {
    let network = Network::new(ipv6);
    let mut master = network.host(11, "");
    let replica = network.host(12, &format!("replicaof {} {REDIS}", master.ip));
    master.wait_replicas(&[&replica]);
    load_rules(&replica, &[]);
    reconnect(&master, &replica);
    load_rules(&master, &["--peers=10.77.0.0/24,fd77::/64"]);
    reconnect(&master, &replica);

    master.start_sidecar();
    reconnect(&master, &replica);
    master.wait_feeds(&[&replica]);
    let mut application = network.client(&master, REDIS);
    application.run(&["PING"]);
    master.sidecar = None;
    application.run(&["INCR", "n"]);
    master.wait_replicas(&[&replica]);

    load_rules(&master, &["--peers=192.0.2.0/24"]);
    master.start_sidecar();
    wait_eq("a replica outside the peers", 1.0, || master.metric(r#"node_replicas{route="direct"}"#));
    replica.namespace.enter();
    let mut outsider = client_at(&master.ip, REDIS).unwrap();
    outsider.run(&["PING"]);
    master.sidecar = None;
    outsider.run(&["PING"]);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn injected_rules_work_with_any_peer_over_ipv4() {
    either_end_may_have_the_rules_first(false);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn injected_rules_work_with_any_peer_over_ipv6() {
    either_end_may_have_the_rules_first(true);
}
