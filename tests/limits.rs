//! Bad clients meet a limit on either port, and online replicas notice nothing.

use std::fs;

use rustix::process::{Resource, getrlimit, setrlimit};

use crate::harness::*;

/// A proxy at work, for a test to abuse.
struct Scene {
    load: Load,
    replica: Server,
    proxy: Proxy,
    master: Server,
}

impl Scene {
    fn new(config: &str) -> Self {
        Self::with_setup(config, "true")
    }

    /// The proxy's password is `secret`.
    fn with_setup(config: &str, shell_setup: &str) -> Self {
        // These tests open more sockets than a shell's usual soft limit allows.
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        setrlimit(Resource::Nofile, limit).unwrap();

        let master = Server::start(&[]);
        let mut proxy = Proxy::new(master.port(), &format!("downstream.password = 'secret'\n{config}"));
        proxy.shell_setup(shell_setup);
        proxy.restart();
        proxy.wait_link("up");
        let replica = Server::replica_of(proxy.port(), &["masterauth secret"]);
        proxy.wait_replicas("online", 1);
        Self { load: Load::start(&master), replica, proxy, master }
    }

    fn logged_in(&self) -> Client {
        let mut client = self.proxy.client();
        client.run(&["AUTH", "secret"]);
        client
    }

    fn another_replica(&self) -> Server {
        let replica = Server::replica_of(self.proxy.port(), &["masterauth secret"]);
        replica.wait_link_up();
        replica
    }

    /// The replica has all the writes, over the connection that it began with.
    #[track_caller]
    fn assert_undisturbed(self) {
        self.load.advance(10);
        self.load.stop();
        converged(&self.master, [&self.replica]);
        assert_eq!(self.replica.log().matches("sync started").count(), 1);
        assert_eq!(self.master.sync_full(), 1);
    }
}

/// Sends `opening` and then filler without end. The proxy must hang up, having kept none of it.
#[track_caller]
fn assert_cut_off(proxy: &Proxy, mut client: Client, opening: &[u8], filler: &[u8]) {
    let before = proxy.process().memory("VmHWM");
    let chunk = filler.repeat((1 << 20) / filler.len());
    let sent = client.send(opening).and_then(|()| (0..64).try_for_each(|_| client.send(&chunk)));
    let opening = String::from_utf8_lossy(opening);
    assert!(sent.is_err(), "64 MiB were accepted after {opening:?}");
    client.read_until_closed();
    let growth = proxy.process().memory("VmHWM") - before;
    assert!(growth < 8 << 20, "the proxy grew by {growth} bytes after {opening:?}");
}

fn open(port: u16, count: usize) -> Vec<Client> {
    (0..count).map(|_| Client::connect(port)).collect()
}

fn still_open(clients: &mut [Client]) -> usize {
    clients.iter_mut().map(|client| usize::from(!client.is_closed())).sum()
}

#[test]
fn endless_requests_are_cut_off_before_and_after_login() {
    let scene = Scene::new("");
    for (opening, filler) in [
        (&b"*1\r\n$1000000000\r\n"[..], &b"x"[..]),
        (b"*1000000000\r\n", b"$1\r\nx\r\n"),
        (b"*1\r\n", b"*1\r\n"),
        (b"*", b"9"),
        (b"PING ", b"x"),
    ] {
        assert_cut_off(&scene.proxy, scene.proxy.client(), opening, filler);
        assert_cut_off(&scene.proxy, scene.logged_in(), opening, filler);
    }
    scene.assert_undisturbed();
}

#[test]
fn requests_just_inside_the_limits_are_answered_and_those_just_outside_are_not() {
    let scene = Scene::new("");
    let (inside, outside) = ("x".repeat(16_000), "x".repeat(16_400));
    let info = |arguments: usize| [vec!["INFO"], vec!["server"; arguments - 1]].concat();
    assert_eq!(scene.logged_in().run(&["PING", &inside]).text(), inside);
    scene.logged_in().run(&info(128));

    for command in [vec!["PING", &outside], info(129)] {
        let mut client = scene.logged_in();
        assert!(!matches!(client.try_call(&command), Ok(Reply::Text(_))));
        client.read_until_closed();
    }
    scene.assert_undisturbed();
}

#[test]
fn a_replica_that_sends_an_endless_request_is_cut_off() {
    let scene = Scene::new("");
    let mut replica = RawReplica::handshake(scene.logged_in(), 1);
    replica.full_sync();
    replica.snapshot().unwrap();
    assert_cut_off(&scene.proxy, replica.client, b"*3\r\n$1000000000\r\n", b"x");
    scene.assert_undisturbed();
}

#[test]
fn endless_http_requests_are_cut_off() {
    let scene = Scene::new("");
    for (opening, filler) in [
        (&b"GET /"[..], &b"x"[..]),
        (b"GET /metrics HTTP/1.1\r\nCookie: ", b"x"),
        (b"GET /metrics HTTP/1.1\r\n", b"A: b\r\n"),
        (b"POST /nowhere HTTP/1.1\r\nContent-Length: 1000000000\r\n\r\n", b"x"),
    ] {
        assert_cut_off(&scene.proxy, Client::connect(scene.proxy.admin_port()), opening, filler);
    }
    assert_eq!(scene.proxy.get("/healthz").code, 200);
    scene.assert_undisturbed();
}

#[test]
fn clients_that_dawdle_over_tls_login_or_http_headers_are_closed() {
    let scene = Scene::new("");
    let (certificates, nobody) = (Certificates::new(), Port::reserve());
    let tls = format!("[downstream.tls]\n{}", certificates.identity());
    let encrypted = Proxy::start(nobody.number(), &tls);
    let mut idle = [scene.proxy.port(), scene.proxy.admin_port(), encrypted.port()].map(Client::connect);
    let mut trickling = [scene.proxy.client(), Client::connect(scene.proxy.admin_port())];
    trickling[1].send(b"GET /healthz HTTP/1.1\r\nCookie: ").unwrap();
    let mut monitor = scene.logged_in();

    // A byte with every poll: activity must not extend the time.
    wait_eq("open connections", 0, || {
        for client in &mut trickling {
            let _ = client.send(b"x");
        }
        still_open(&mut idle) + still_open(&mut trickling)
    });
    assert_eq!(monitor.run(&["PING"]).text(), "PONG");
    scene.assert_undisturbed();
}

#[test]
fn idle_strangers_cannot_use_up_the_places_of_replicas() {
    let scene = Scene::new("downstream.max_connections = 10");
    let mut strangers = open(scene.proxy.port(), 100);
    wait_until("the surplus to be closed", || still_open(&mut strangers) <= 9);
    assert!(scene.proxy.count("connections") <= 10);

    // A single attempt, so that it cannot succeed by outwaiting the strangers.
    let mut replica = RawReplica::handshake(scene.logged_in(), 1);
    replica.full_sync();
    replica.snapshot().unwrap();
    assert!(still_open(&mut strangers) > 0);
    scene.assert_undisturbed();
}

#[test]
fn strangers_are_bounded_on_both_ports() {
    let scene = Scene::new("");
    for (port, limit) in [(scene.proxy.port(), 1024), (scene.proxy.admin_port(), 128)] {
        let mut strangers = open(port, limit + 50);
        // Those that are left were not closed by the handshake's time limit, which ends them all.
        wait_until("the surplus to be closed", || (limit / 2..=limit).contains(&still_open(&mut strangers)));
    }
    wait_until("the admin port to answer", || {
        http(scene.proxy.admin_port(), "GET", "/healthz", &[]).is_ok_and(|response| response.code == 200)
    });
    scene.assert_undisturbed();
}

#[test]
fn a_client_is_turned_away_when_replicas_fill_every_place() {
    let scene = Scene::new("downstream.max_connections = 2");
    let mut second = scene.another_replica();

    let mut surplus = scene.proxy.client();
    assert!(!matches!(surplus.try_call(&["AUTH", "secret"]), Ok(Reply::Text(_))));
    assert_eq!(scene.proxy.count("connections_refused_total"), 1);

    second.kill();
    scene.another_replica();
    scene.assert_undisturbed();
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    let scene = Scene::with_setup("storage.backlog_size = '16MiB'", "ulimit -n 100");
    let mut strangers = open(scene.proxy.port(), 120);
    let descriptors = format!("/proc/{}/fd", scene.proxy.process().pid());
    wait_until("the proxy to run out, or to shed connections", || {
        fs::read_dir(&descriptors).unwrap().count() >= 99 || still_open(&mut strangers) < 120
    });

    // Enough for new backlog segments, which need descriptors too.
    scene.master.churn(0, 3 << 20);
    let offset = scene.master.offset();
    wait_until("the replica to be fed", || scene.replica.offset() >= offset);

    drop(strangers);
    wait_eq("storage_degraded", 0, || scene.proxy.count("storage_degraded"));
    scene.another_replica();
    scene.assert_undisturbed();
}

#[test]
fn the_soft_limit_on_file_descriptors_is_raised_at_the_start() {
    let scene = Scene::with_setup("", "ulimit -n 2000 && ulimit -S -n 100");
    let limits = fs::read_to_string(format!("/proc/{}/limits", scene.proxy.process().pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(line.split_whitespace().collect::<Vec<_>>(), ["2000", "2000", "files"]);
}

#[test]
fn text_from_a_peer_cannot_forge_a_log_line_an_info_field_or_a_metric() {
    let scene = Scene::new("log.level = 'trace'");
    let forgeries =
        ["x\r\nforged:1", "x\nforged 1", "x\"} 1\nforged{a=\"", "x,forged=1", "x\u{1b}[2Jforged", "x\u{2028}forged"];
    let mut replicas = Vec::new();
    for (text, port) in forgeries.into_iter().zip(1..) {
        scene.proxy.client().call(&["AUTH", text, text]);
        let mut client = scene.logged_in();
        for command in
            [&[text][..], &["CLIENT", "SETNAME", text], &["REPLCONF", text, text], &["REPLCONF", "ip-address", text]]
        {
            client.call(command);
            // An echo of the text would have left a second line in front of this reply.
            assert_eq!(client.run(&["PING"]).text(), "PONG");
        }
        let mut replica = RawReplica::handshake(client, port);
        replica.psync(&[text, "1"]);
        replicas.push(replica);
    }
    wait_eq("replicas", 1 + forgeries.len(), || scene.proxy.status("/replicas").as_array().unwrap().len());

    let info = scene.logged_in().run(&["INFO"]).text().to_owned();
    assert!(!info.contains(",forged="), "{info}");
    for text in [info, scene.proxy.metrics().0, scene.proxy.log(), scene.proxy.run(&["status"]).stdout] {
        assert!(!text.lines().any(|line| line.starts_with("forged")), "{text}");
        assert!(!text.contains(['\u{1b}', '\u{2028}']), "{text}");
    }
    scene.assert_undisturbed();
}

#[test]
#[ignore = "slow"]
fn replicas_that_come_and_go_under_new_names_do_not_grow_the_metrics() {
    let scene = Scene::new("");
    let series = || scene.proxy.metrics().0.lines().count();
    let before = series();
    for port in 1..200 {
        let mut client = scene.logged_in();
        client.call(&["REPLCONF", "ip-address", &format!("host-{port}")]);
        RawReplica::handshake(client, port).full_sync();
    }
    wait_eq("lines of metrics", before, series);
    scene.assert_undisturbed();
}

#[test]
fn replicas_that_announce_one_address_do_not_repeat_a_series() {
    let scene = Scene::new("");
    let _twins = [(); 2].map(|()| {
        let mut twin = RawReplica::handshake(scene.logged_in(), 7);
        let (_, offset) = twin.full_sync();
        twin.snapshot().unwrap();
        twin.ack(offset);
        twin
    });
    scene.proxy.wait_replicas("online", 3);

    // Prometheus rejects a sample that a scrape repeats.
    let samples = scene.proxy.metrics().all(r#"replica_lag_bytes{replica="127.0.0.1:7"}"#);
    assert_eq!(samples.len(), 1);
    scene.assert_undisturbed();
}
