//! A Cluster that speaks TLS, whose nodes advertise their sidecars.

use crate::harness::*;

struct TlsMember {
    sidecar: Proxy,
    redis: Server,
    bus: Port,
    _tls_port: Port,
}

impl TlsMember {
    fn start(binary: &'static Binary, certificates: &Certificates) -> Self {
        let [tls_port, bus] = [(); 2].map(|()| Port::reserve());
        let (ca, identity) = (&certificates.ca, certificates.identity());
        let settings = format!(
            "node.enabled = true\n[upstream.tls]\nca_file = {ca:?}\n{identity}\
             [downstream.tls]\nclient_ca_file = {ca:?}\n{identity}"
        );
        let sidecar = Proxy::start(tls_port.number(), &settings);
        let config = format!(
            "{}\ntls-port {}\ntls-cluster yes\ncluster-enabled yes\ncluster-port {bus}\ncluster-announce-bus-port {bus}\n\
             cluster-announce-tls-port {advertised}\nreplica-announce-port {advertised}",
            certificates.server_config(certificates),
            tls_port.number(),
            bus = bus.number(),
            advertised = sidecar.port(),
        );
        Self { redis: Server::start_with(binary, &[&config]), sidecar, bus, _tls_port: tls_port }
    }
}

#[test]
fn replicas_and_clients_go_to_the_announced_tls_port() {
    // Before Redis 7 the bus port cannot be chosen.
    let Some(binary) = Binary::with_tls().filter(|binary| binary.version >= (7, 0)) else { return };
    let certificates = Certificates::new();
    let [master, replica] = [(); 2].map(|()| TlsMember::start(binary, &certificates));
    master.redis.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    let [port, bus] = [master.sidecar.port(), master.bus.number()].map(|port| port.to_string());
    replica.redis.run(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
    let id = master.redis.run(&["CLUSTER", "MYID"]);
    wait_until("it to know its master", || {
        matches!(replica.redis.client().call(&["CLUSTER", "REPLICATE", id.text()]), Reply::Text(_))
    });

    let mut cli = binary.cli();
    cli.args(["-c", "--tls", "-p", &replica.sidecar.port().to_string(), "--cacert"]).arg(&certificates.ca);
    cli.arg("--cert").arg(&certificates.cert).arg("--key").arg(&certificates.key).args(["SET", "k", "v"]);
    wait_until("a redirected write", || Outcome::of(&mut cli).stdout.contains("OK"));
    wait_eq("fed replicas", 1, || master.sidecar.count(r#"node_replicas{route="fed",reason="listed"}"#));
    converged(&master.redis, [&replica.redis]);
    assert_eq!(replica.redis.info().text("master_port"), port);
}
