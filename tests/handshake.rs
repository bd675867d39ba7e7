//! Before PSYNC, the proxy refuses what a stock master refuses, and a connection has only what it has proved.

use crate::harness::*;

/// Sends `request` in one piece, and names the kind of the reply to its last line.
fn outcome(port: u16, request: &str) -> &'static str {
    let mut client = Client::connect(port);
    client.send(format!("{request}\r\n").as_bytes()).unwrap();
    let replies = if request.starts_with('*') { 1 } else { request.lines().count() };
    let mut lines = std::iter::from_fn(|| client.line().ok()).filter(|line| !line.is_empty());
    match lines.nth(replies - 1) {
        Some(line) if line.starts_with('-') => "refused",
        Some(_) => "accepted",
        None => "closed",
    }
}

#[test]
fn requests_are_refused_or_accepted_as_by_a_stock_master() {
    const REQUESTS: &[&str] = &[
        "PSYNC ? -1",
        "PSYNC ? -9223372036854775808",
        "PSYNC nonsense 5 more",
        "PSYNC ? -1 x FAILOVER",
        "PSYNC ? -1 FAILOVER",
        "PSYNC ?",
        "PSYNC ? x",
        "PSYNC ? ''",
        "PSYNC ? +5",
        "PSYNC ? 007",
        "PSYNC ? -0",
        "PSYNC ? 1.5",
        "PSYNC ? 9223372036854775808",
        "SYNC",
        "SYNC x",
        "PING\r\nPSYNC ? -1",
        "PING\r\nSYNC",
        "MULTI\r\nPSYNC ? -1",
        "REPLCONF",
        "REPLCONF capa",
        "REPLCONF capa unheard-of",
        "REPLCONF unheard-of 1",
        "REPLCONF unheard-of 1 ACK 1",
        "REPLCONF ACK 1 x",
        "REPLCONF listening-port 65536",
        "REPLCONF listening-port -1",
        "REPLCONF listening-port +1",
        "REPLCONF listening-port 01",
        "REPLCONF rdb-only 1",
        "REPLCONF rdb-only 2",
        "REPLCONF rdb-no-compress 2",
        "REPLCONF rdb-no-checksum x",
        "REPLCONF set-cluster-node-id x",
        "REPLCONF version 9.1",
        "REPLCONF version 9.1.2.3",
        "REPLCONF version 9.256.0",
        "AUTH a b c",
        "AUTH nobody x",
        "AUTH default x",
        "HELLO 4",
        "HELLO 2 SETNAME 'a b'",
        "CLIENT SETNAME 'a b'",
        "CLIENT SETINFO x y",
        "CLIENT SETINFO lib-name 'a b'",
        "PING a b",
        "MULTI x",
        "MULTI\r\nMULTI",
        "EXEC",
        "POST / HTTP/1.1",
        "Host: localhost",
        "*1\r\n$+4\r\nPING",
        "*01\r\n$4\r\nPING",
        "*1\n$4\nPING",
    ];
    // Redis 6.2 sends a snapshot after its error, and takes PSYNC inside a transaction.
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "");
    for request in REQUESTS {
        assert_eq!(outcome(proxy.port(), request), outcome(master.port(), request), "{request:?}");
    }
}

#[test]
fn a_reload_to_certificates_lets_in_only_connections_that_had_logged_in() {
    let certificates = Certificates::new();
    let tls = format!("[downstream.tls]\n{}client_ca_file = {:?}", certificates.identity(), certificates.ca);
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let reload = |config: &str| {
        proxy.configure(config);
        assert_eq!(proxy.post("/reload").code, 200);
    };
    let mut anonymous = proxy.client();
    anonymous.run(&["PING"]);

    reload("downstream.password = 'secret'");
    let [mut stranger, mut latecomer, mut known] = [(); 3].map(|()| proxy.client());
    for client in [&mut stranger, &mut latecomer] {
        assert!(client.call(&["PING"]).error().starts_with("NOAUTH"));
    }
    known.run(&["AUTH", "secret"]);

    reload(&format!("downstream.password = 'secret'\n{tls}"));
    assert!(latecomer.call(&["AUTH", "secret"]).error().starts_with("NOAUTH"));

    reload(&tls);
    for mut client in [anonymous, stranger] {
        assert!(client.call(&["PSYNC", "?", "-1"]).error().starts_with("NOAUTH"));
        assert_eq!(client.read_until_closed(), b"");
    }
    RawReplica::handshake(known, 1).full_sync();
}

#[test]
fn a_bad_client_name_is_refused_in_the_servers_own_words() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let command = ["CLIENT", "SETNAME", "a b"];
    assert_eq!(proxy.client().call(&command).error(), master.client().call(&command).error());
}
