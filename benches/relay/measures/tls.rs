//! Fan-out over TLS. The master and the cascade are the server on PATH, since the pinned builds lack TLS.

use std::fs;
use std::sync::Arc;

use tempfile::TempDir;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto::ring};

use crate::link::Endpoint;
use crate::load::{Load, PIPELINED};
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::compare;
use crate::servers::{Binary, Port, Server};
use crate::setup::{Kind, NO_BUFFER_LIMIT, REPLICAS, Relay, Setup, cascade};

const LOAD: Load = PIPELINED.with_count(250_000);

pub fn fan_out() -> Vec<Row> {
    let dir = TempDir::with_prefix("psync-bench-").expect("create a directory");
    let cert = dir.path().join("cert.pem");
    let key = dir.path().join("key.pem");
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).expect("make a certificate");
    fs::write(&cert, identity.cert.pem()).expect("write the certificate");
    fs::write(&key, identity.signing_key.serialize_pem()).expect("write the key");
    let mut roots = RootCertStore::empty();
    roots.add(identity.cert.der().clone()).expect("trust the certificate");
    #[allow(deprecated, reason = "ring is the only provider that this package builds")]
    let client = Arc::new(
        ClientConfig::builder_with_provider(ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("TLS versions")
            .with_root_certificates(roots)
            .with_no_client_auth(),
    );

    let binary = Binary::with_tls().expect("a server with TLS");
    let master = || Server::start_with(binary, &[NO_BUFFER_LIMIT]);
    let cost = |master: &Server, relay, port| {
        let endpoint = Endpoint { port, tls: Some(Arc::clone(&client)) };
        Setup { master: master.into(), relay, endpoint }.cost(LOAD, REPLICAS).feeder
    };

    let [of_proxy, of_cascade] = compare([Kind::Proxy, Kind::Redis], |kind| {
        let master = master();
        if kind == Kind::Proxy {
            let proxy = Proxy::synced(&master, &format!("[downstream.tls]\ncert_file = {cert:?}\nkey_file = {key:?}"));
            let port = proxy.port();
            return cost(&master, Relay::Proxy(proxy), port);
        }
        let port = Port::reserve();
        let config =
            format!("tls-port {}\ntls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-auth-clients no", port.number());
        cost(&master, cascade(binary, &master, &[&config]), port.number())
    });

    let title = format!("Relay's CPU, {REPLICAS} replicas over TLS, {}", LOAD.describe());
    let row = Row::new(title, Unit::Seconds, of_proxy).cascade(binary.name(), of_cascade);
    vec![row.ratio_to(Base::Cascade)]
}
