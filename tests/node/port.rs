//! To a client, the sidecar's port is Redis's.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::harness::*;

/// All that comes back for `request` from a client that then has nothing more to say.
fn exchange(port: u16, request: &[u8]) -> String {
    let mut socket = TcpStream::connect(loopback(port)).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket.write_all(request).unwrap();
    let mut replies = Vec::new();
    let _ = socket.read_to_end(&mut replies);
    String::from_utf8_lossy(&replies).into_owned()
}

#[test]
fn whatever_a_client_sends_it_gets_what_redis_would_say() {
    let node = Node::start(&["requirepass pw"], "");
    let long = format!("AUTH pw\r\n*2\r\n$4\r\nECHO\r\n$40000\r\n{}\r\nQUIT\r\n", "x".repeat(40_000));
    let requests = [
        "PING\r\nGET k\r\nQUIT\r\n",
        "\r\nAUTH wrong\r\nping\r\nAUTH \"p\\x77\"\r\nPING hello\r\nPING\r\nQUIT\r\n",
        "AUTH pw\r\nREPLCONF nonsense 1\r\nREPLCONF capa\r\nREPLCONF ACK 5\r\nPING\r\nQUIT\r\n",
        "AUTH pw\r\nMULTI\r\nPING\r\nEXEC\r\nSUBSCRIBE c\r\nPING\r\nQUIT\r\n",
        "SYNC\r\nQUIT\r\n",
        "AUTH pw\r\nPSYNC\r\nQUIT\r\n",
        "*1\r\n$x\r\n",
        "PING \"open\r\n",
        &long,
    ];
    for request in requests {
        let [direct, through] = [node.redis.port(), node.port()].map(|port| exchange(port, request.as_bytes()));
        assert!(!direct.is_empty());
        assert_eq!(through, direct, "{request:.80?}");
    }
}

#[test]
fn a_client_that_has_closed_its_sending_side_still_gets_its_reply() {
    let node = Node::start(&[], "");
    let mut client = node.client();
    client.run(&["SET", "k", "v"]);
    client.send(&encode(&["GET", "k"])).unwrap();
    client.stream.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(client.read_until_closed(), b"$1\r\nv\r\n");
    wait_eq("spliced connections", 0, || node.sidecar.count("node_spliced_connections"));
}

#[test]
fn a_client_that_sends_and_leaves_without_reading_has_its_writes_applied() {
    let node = Node::start(&["requirepass pw"], "");
    for count in 1..=10 {
        node.client().send(b"AUTH pw\r\nPING\r\nPING\r\nINCR n\r\n").unwrap();
        wait_eq("the counter", Reply::Text(count.to_string()), || node.redis.run(&["GET", "n"]));
    }
}

#[test]
fn a_client_lasts_through_a_reload_and_ends_when_redis_kills_it() {
    let node = Node::start(&[], "");
    let [mut spliced, mut undecided] = [(); 2].map(|()| node.client());
    spliced.run(&["SET", "k", "v"]);
    undecided.run(&["PING"]);
    node.sidecar.configure(&Node::settings(&node.redis, "downstream.timeout = '1s'"));
    assert_eq!(node.sidecar.post("/reload").code, 200);
    assert_eq!(spliced.run(&["BLPOP", "empty", "2"]), Reply::Nil);
    undecided.run(&["PING"]);

    node.redis.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    wait_until("both to be closed", || spliced.is_closed() && undecided.is_closed());
}

#[test]
fn a_client_that_does_not_read_is_buffered_by_redis_and_not_by_the_sidecar() {
    let node = Node::start(&[], "");
    let mut client = node.client();
    client.run(&["SET", "large", &"x".repeat(1 << 20)]);
    let before = node.sidecar.process().memory("VmHWM");
    client.send(&encode(&["GET", "large"]).repeat(100)).unwrap();
    wait_until("Redis to hold the replies", || {
        node.redis.info().number("used_memory") > 80 << 20 || Binary::chosen().version >= (8, 0)
    });
    for _ in 0..100 {
        assert_eq!(client.reply().unwrap().text().len(), 1 << 20);
    }
    assert!(node.sidecar.process().memory("VmHWM") < before + (16 << 20));
}

#[test]
fn a_backup_and_a_plain_proxy_pass_through_under_their_own_addresses() {
    let node = Node::start(&[], "");
    node.redis.populate(100, 100);
    let file = node.redis.dir().join("backup.rdb");
    let backup = Outcome::of(node.redis.binary().cli().args(["-p", &node.port().to_string(), "--rdb"]).arg(&file));
    assert_eq!(backup.code, Some(0), "{backup:?}");

    let tier = Proxy::synced(node.port(), "");
    converged(&node.redis, [&Server::replica_of(tier.port(), &[])]);
    assert_eq!(node.routed("spliced", "unknown_handshake"), 1);
    assert!(node.listed().contains(&tier.port().into()));
}

#[test]
fn with_tls_redis_sees_a_certificate_only_from_a_peer_that_has_one() {
    let Some(binary) = Binary::with_tls() else { return };
    let certificates = Certificates::new();
    let tls_port = Port::reserve();
    let config = [certificates.server_config(&certificates), format!("tls-port {}", tls_port.number())];
    let redis = Server::start_with(binary, &config.each_ref().map(String::as_str));
    let settings = |client_ca: &str| {
        let identity = certificates.identity();
        format!(
            "node.enabled = true\nupstream.address = '127.0.0.1:{}'\n[upstream.tls]\nca_file = {:?}\n{identity}\n\
             [downstream.tls]\n{identity}{client_ca}",
            tls_port.number(),
            certificates.ca
        )
    };
    let mut sidecar = Proxy::start(0, &settings(&format!("client_ca_file = {:?}", certificates.ca)));
    let replica = Server::replica_with(binary, sidecar.port(), &[&config[0]]);
    redis.populate(100, 100);
    converged(&redis, [&replica]);
    let mut client = redis.client();
    client.run(&["INCR", "n"]);
    assert_eq!(client.run(&["WAIT", "1", "30000"]).int(), 1);
    assert_eq!(sidecar.count(r#"node_replicas{route="fed"}"#), 1);

    sidecar.configure(&settings(""));
    sidecar.restart();
    let pings = || {
        let mut cli = binary.cli();
        cli.args(["-p", &sidecar.port().to_string(), "--tls", "--cacert"]).arg(&certificates.ca).arg("PING");
        Outcome::of(&mut cli).stdout.contains("PONG")
    };
    assert!(!pings(), "a peer with no certificate got in on the sidecar's");
    redis.set("tls-auth-clients", "no");
    assert!(pings());
}

#[test]
fn check_warns_of_settings_that_node_mode_ignores_and_refuses_an_unencrypted_port() {
    let check = |settings: &str| Proxy::new(6379, &format!("node.enabled = true\n{settings}")).run(&["check"]);
    let plain = check("downstream.listen = '0.0.0.0:6380'");
    assert!(plain.code == Some(0) && !plain.stderr.contains("warning"), "{plain:?}");
    for (key, value) in [
        ("ack.links", "2"),
        ("ack.mode", "'none'"),
        ("upstream.announce_ip", "'redis'"),
        ("upstream.announce_port", "7000"),
        ("upstream.sentinel", "{ addresses = ['127.0.0.1:26379'], master_name = 'main' }"),
        ("downstream.password", "'secret'"),
        ("downstream.serve_stale", "false"),
    ] {
        let outcome = check(&format!("{key} = {value}"));
        assert!(outcome.code == Some(0) && outcome.stderr.contains(key), "{outcome:?}");
    }
    let unencrypted = check("[upstream.tls]");
    assert!(unencrypted.code == Some(64) && unencrypted.stderr.contains("downstream.tls"), "{unencrypted:?}");
}
