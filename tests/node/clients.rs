//! The port under many clients, and under clients that close in every way.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::Duration;

use socket2::SockRef;

use crate::harness::*;

const FULL: &str = "max number of clients reached";

fn reset(socket: TcpStream) {
    SockRef::from(&socket).set_linger(Some(Duration::ZERO)).unwrap();
}

/// Writes until nothing more is taken for a while, and returns how many bytes were.
fn fill(socket: &mut TcpStream) -> usize {
    socket.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut total = 0;
    loop {
        let bytes = Vec::from_iter((total..total + (64 << 10)).map(pattern));
        let Ok(len) = socket.write(&bytes) else { return total };
        total += len;
    }
}

fn pattern(at: usize) -> u8 {
    (at % 251) as u8
}

/// A sidecar before a scripted server, since Redis cannot be made to stop reading or to reset at a chosen moment.
struct Scripted {
    sidecar: Proxy,
    listener: TcpListener,
}

impl Scripted {
    fn start() -> Self {
        let listener = TcpListener::bind(loopback(0)).unwrap();
        Self { sidecar: Proxy::start(listener.local_addr().unwrap().port(), "node.enabled = true"), listener }
    }

    /// The client's end and the server's, once they are spliced.
    fn pair(&self) -> [TcpStream; 2] {
        const GREETING: &[u8] = b"HELLO\r\n";
        let mut client = TcpStream::connect(self.sidecar.address()).unwrap();
        client.set_read_timeout(Some(DEADLINE)).unwrap();
        client.write_all(GREETING).unwrap();
        loop {
            let mut server = self.listener.accept().unwrap().0;
            server.set_read_timeout(Some(DEADLINE)).unwrap();
            // The others are the sidecar's own.
            let mut first = [0; GREETING.len()];
            if server.read_exact(&mut first).is_ok() && first == GREETING {
                return [client, server];
            }
        }
    }

    #[track_caller]
    fn wait_idle(&self) {
        wait_eq("spliced connections", 0, || self.sidecar.count("node_spliced_connections"));
    }
}

#[test]
fn a_reset_on_either_side_reaches_the_other_whatever_that_is_doing() {
    let scripted = Scripted::start();
    for from_client in [true, false] {
        for (has_flooded, other_has_flooded, has_half_closed) in [
            (false, false, false),
            (true, false, false),
            (false, true, false),
            (true, true, false),
            (false, false, from_client),
        ] {
            let [client, server] = scripted.pair();
            let [mut resetting, mut other] = if from_client { [client, server] } else { [server, client] };
            if has_flooded {
                fill(&mut resetting);
            }
            if other_has_flooded {
                fill(&mut other);
            }
            if has_half_closed {
                resetting.shutdown(Shutdown::Write).unwrap();
                assert_eq!(other.read(&mut [0]).unwrap(), 0);
            }
            reset(resetting);
            let error = wait_for("the reset to arrive", || other.take_error().unwrap().ok_or("no error"));
            assert!(matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe), "{error}");
            scripted.wait_idle();
        }
    }
}

#[test]
fn a_close_arrives_after_every_byte_before_it_and_the_other_direction_stays_open() {
    let scripted = Scripted::start();
    let [mut client, mut server] = scripted.pair();
    let assert_all_arrives = |socket: &mut TcpStream, sent: usize| {
        let mut bytes = Vec::new();
        socket.read_to_end(&mut bytes).unwrap();
        assert!(bytes.iter().copied().eq((0..sent).map(pattern)), "{} bytes of {sent}, or wrong ones", bytes.len());
    };
    let sent = fill(&mut client);
    client.shutdown(Shutdown::Write).unwrap();
    assert_all_arrives(&mut server, sent);
    let sent = fill(&mut server);
    drop(server);
    assert_all_arrives(&mut client, sent);
    scripted.wait_idle();
}

#[test]
fn a_client_that_redis_has_dropped_gets_an_error_while_it_only_writes() {
    let node = Node::start(&[], "");
    node.redis.run(&["SET", "large", &"x".repeat(1 << 20)]);
    for port in [node.redis.port(), node.port()] {
        let mut client = Client::connect(port);
        let id = client.run(&["CLIENT", "ID"]).int().to_string();
        client.send(&encode(&["GET", "large"]).repeat(50)).unwrap();
        client.stream.get_ref().peek(&mut [0]).unwrap();
        node.redis.run(&["CLIENT", "KILL", "ID", &id]);
        let error = std::iter::repeat_with(|| client.send(&[b'\n'; 1 << 16])).find_map(Result::err).unwrap();
        assert!(matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe), "{error}");
    }
}

#[test]
fn a_client_may_send_any_number_of_pings_before_it_reads() {
    const PINGS: usize = 3_000_000;
    let node = Node::start(&[], "");
    let mut client = node.client();
    client.send(&b"PING\r\n".repeat(PINGS)).unwrap();
    assert!(client.bytes(7 * PINGS).unwrap() == b"+PONG\r\n".repeat(PINGS));
}

#[test]
fn clients_cost_little_memory_whatever_they_have_moved() {
    const CLIENTS: u64 = 300;
    let node = Node::start(&[], "");
    let value = "x".repeat(200_000);
    let before = node.sidecar.process().memory("RssAnon");
    let mut clients = Vec::from_iter((0..CLIENTS).map(|_| node.client()));
    for client in &mut clients {
        assert_eq!(client.run(&["ECHO", &value]).text(), value);
    }
    let grown = node.sidecar.process().memory("RssAnon").saturating_sub(before);
    assert!(grown < CLIENTS * (16 << 10), "{grown} bytes");
}

/// The sidecar has 512 descriptors, of which it gives half to connections.
#[test]
fn a_full_port_turns_clients_away_at_once_and_still_takes_replicas() {
    for (settings, limit) in [("downstream.max_connections = 20", 20), ("", 128)] {
        let mut node = Node::start(&["requirepass pw"], settings);
        node.sidecar.shell_setup("ulimit -n 512");
        node.sidecar.restart();
        let replica = || Server::replica_of(node.port(), &["masterauth pw"]);
        let early = replica();
        node.wait_lists([early.port()]);
        let mut admitted = Vec::from_iter((1..limit).map(|_| node.client()));
        admitted.iter_mut().for_each(|client| drop(client.run(&["AUTH", "pw"])));

        let mut silent = Vec::from_iter((0..200).map(|_| node.client()));
        for command in [&["GET", "k"][..], &["AUTH", "pw"], &["PING"]] {
            assert!(node.client().call(command).error().contains(FULL), "{command:?}");
        }
        let mut persistent = node.client();
        persistent.call(&["PING"]);
        persistent.run(&["AUTH", "pw"]);
        assert!(persistent.call(&["GET", "k"]).error().contains(FULL));
        silent.iter_mut().for_each(|client| assert!(client.reply().unwrap().error().contains(FULL)));
        node.sidecar.wait_log(&["WARN", FULL]);

        let late = replica();
        admitted[0].run(&["SET", "k", "v"]);
        node.wait_lists([early.port(), late.port()]);
        converged(&node.redis, [&early, &late]);
        admitted.truncate(limit - 3);
        wait_until("room for a client", || matches!(node.client().call(&["AUTH", "pw"]), Reply::Text(_)));
    }
}
