//! No replica is sent a message or a hello that the master would not have sent it, and its offsets stay the master's.

use std::collections::BTreeSet;

use crate::harness::*;

const HELLO: &str = "__sentinel__:hello";
/// The stream of these tests fits it, so that a replica can always move to the master.
const ROOMY: &[&str] = &["repl-backlog-size 64mb", NO_PINGS];
const ON_DISK: &str = "storage.memory = '256KiB'\nsnapshot.ask_replicas = false\n";

/// A client of a replica that hears every channel.
pub struct Listener(Client);

impl Listener {
    pub fn on(server: &Server) -> Self {
        let mut client = server.client();
        client.run(&["PSUBSCRIBE", "*"]);
        if server.binary().version >= (7, 0) {
            client.run(&["SSUBSCRIBE", "shard"]);
        }
        Self(client)
    }

    /// Each channel and message that it has been sent by now.
    pub fn heard(&mut self) -> Vec<(String, String)> {
        self.0.send(&encode(&["PING"])).unwrap();
        let mut heard = Vec::new();
        loop {
            match self.0.reply().unwrap().array() {
                [kind, _] if kind.text() == "pong" => return heard,
                [.., channel, message] => heard.push((channel.text().to_owned(), message.text().to_owned())),
                other => panic!("not a message: {other:?}"),
            }
        }
    }

    fn messages(&mut self) -> Vec<String> {
        self.heard().into_iter().map(|(_, message)| message).collect()
    }
}

/// A PUBLISH that takes exactly `len` bytes of the stream.
fn message_of(len: usize) -> Vec<u8> {
    let candidates = (0..12).flat_map(|channel| (len.saturating_sub(50)..len).map(move |message| (channel, message)));
    let digits = |number: usize| number.checked_ilog10().unwrap_or(0) as usize + 1;
    let (channel, message) = candidates
        .into_iter()
        .find(|&(channel, message)| 27 + digits(channel) + channel + digits(message) + message == len)
        .unwrap();
    let command = encode(&["PUBLISH", &"c".repeat(channel), &"m".repeat(message)]);
    assert_eq!(command.len(), len);
    command
}

/// Messages of every length from the shortest, and some huge ones, among writes and inside transactions.
fn publish_every_length(master: &Server) {
    let huge = [10_023, 10_024, 10_025, 65_535, 65_536, 65_537, 100_025, 1_000_026, 1 << 20];
    let write = encode(&["INCR", "n"]);
    let mut commands = Vec::new();
    for len in (29..=2000).chain(huge) {
        let message = message_of(len);
        commands.extend([message.clone(), write.clone()]);
        commands.extend([encode(&["MULTI"]), write.clone(), message, write.clone(), encode(&["EXEC"])]);
    }
    let lookalike = String::from_utf8(message_of(40)).unwrap();
    commands.extend([
        encode(&["PUBLISH", &"channel".repeat(40_000), "old"]),
        encode(&["SET", "long", &lookalike.repeat(10_000)]),
        encode(&["SET", "short", &lookalike]),
        encode(&["publish", HELLO, "old"]),
        encode(&["EVAL", "redis.call('INCR', KEYS[1]) redis.call('PUBLISH', 'news', 'old')", "1", "n"]),
    ]);
    commands.extend((master.binary().version >= (7, 0)).then(|| encode(&["SPUBLISH", "shard", "old"])));
    let mut client = master.client();
    for some in commands.chunks(1000) {
        let replies = client.pipeline(some).unwrap();
        assert!(!replies.iter().any(|reply| matches!(reply, Reply::Error(_))), "{replies:?}");
    }
}

/// `replica` takes a full sync from `port`, hears only what is new, and then moves to the master.
#[track_caller]
fn assert_blanked(master: &Server, replica: Server, port: u16) {
    let forks = master.sync_full();
    let mut listener = Listener::on(&replica);
    replica.follow(port);
    converged(master, [&replica]);
    master.run(&["PUBLISH", "news", "new"]);
    converged(master, [&replica]);
    assert_eq!(listener.messages(), ["new"]);
    assert_eq!(replica.info().number("unexpected_error_replies"), 0);

    replica.client().call(&["CONFIG", "SET", "tls-replication", "no"]);
    replica.follow(master.port());
    master.run(&["INCR", "n"]);
    converged(master, [&replica]);
    assert_eq!((master.sync_full(), full_syncs_taken(&replica)), (forks, 1));
}

#[test]
fn messages_of_every_length_are_blanked_from_memory_from_files_and_after_a_restart() {
    let master = Server::start(ROOMY);
    let mut proxy = Proxy::synced(master.port(), "storage.memory = '256MiB'");
    publish_every_length(&master);
    proxy.wait_caught_up(&master);
    assert_eq!(proxy.status("/snapshot/fresh"), true);
    assert_blanked(&master, Server::start(&["appendonly yes"]), proxy.port());

    proxy.configure(ON_DISK);
    wait_written(&proxy);
    proxy.kill();
    proxy.restart();
    assert_blanked(&master, Server::start(&[]), proxy.port());
    proxy.terminate();
    proxy.restart();
    assert_blanked(&master, Server::start(&[]), proxy.port());
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn messages_are_blanked_over_tls() {
    let Some(binary) = Binary::with_tls() else { return };
    let certificates = Certificates::new();
    let master = Server::start_with(binary, ROOMY);
    let proxy = Proxy::synced(master.port(), &format!("{ON_DISK}[downstream.tls]\n{}", certificates.identity()));
    publish_every_length(&master);
    proxy.wait_caught_up(&master);
    assert_blanked(&master, Server::start_with(binary, &[&certificates.server_config(&certificates)]), proxy.port());
}

#[test]
fn proxies_pass_on_the_real_bytes_and_each_blanks_them_for_its_own_replicas() {
    let master = Server::start(ROOMY);
    let first = Proxy::synced(master.port(), ON_DISK);
    let (id, start) = (master.id(), master.offset());
    publish_every_length(&master);
    first.wait_caught_up(&master);
    let second = Proxy::synced(first.port(), "upstream.compression = 'zstd'");
    second.wait_caught_up(&master);
    let third = Proxy::synced(second.port(), ON_DISK);
    third.wait_caught_up(&master);
    assert_blanked(&master, Server::start(&[]), third.port());
    assert_blanked(&master, Server::start(&[]), second.port());

    third.wait_caught_up(&master);
    let [wanted, seen] = [master.port(), third.port()].map(|port| {
        let mut replica = RawReplica::connect(port);
        assert_eq!(replica.resume(&id, start), Answer::Continue { id: id.clone() });
        replica.stream(master.offset() - start)
    });
    assert!(seen == wanted, "the third proxy holds other bytes than the master");
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn a_replica_that_is_cut_off_inside_a_blank_resumes_from_the_master() {
    for binary in RELEASES.into_iter().filter_map(Release::binary) {
        let master = Server::start_with(binary, ROOMY);
        let proxy = Proxy::synced(master.port(), "");
        master.run(&["INCR", "n"]);
        let before = master.offset();
        // No single PING is that long.
        master.client().pipeline(&[message_of(121)]).unwrap();
        let blank_at = master.offset() - 121;
        assert_eq!(blank_at, before);
        proxy.wait_caught_up(&master);

        let mut scout = RawReplica::connect(proxy.port());
        let (id, start) = scout.full_sync();
        let snapshot = scout.snapshot().unwrap();
        let stream = scout.stream(master.offset() - start);
        let listener = std::net::TcpListener::bind(loopback(0)).unwrap();
        let replica = Server::replica_with(binary, listener.local_addr().unwrap().port(), &[]);
        let mut link = Client { stream: std::io::BufReader::new(listener.accept().unwrap().0) };
        while link.reply().unwrap().array()[0].text() != "PSYNC" {
            link.send(b"+OK\r\n").unwrap();
        }
        let header = format!("+FULLRESYNC {id} {start}\r\n${}\r\n", snapshot.len());
        link.send(&[header.as_bytes(), &snapshot].concat()).unwrap();
        replica.wait_link_up();
        for (from, to) in [(start, blank_at + 1), (blank_at + 1, blank_at + 120)] {
            link.send(&stream[(from - start) as usize..(to - start) as usize]).unwrap();
            wait_eq("the bytes read", to, || replica.info().number("slave_read_repl_offset"));
            assert_eq!(replica.info().number("slave_repl_offset"), blank_at, "{}", binary.name());
        }
        replica.follow(master.port());
        converged(&master, [&replica]);
        assert_eq!(master.sync_full(), 1);
    }
}

#[test]
fn replay_messages_never_replays_a_hello() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "snapshot.replay_messages = true");
    master.run(&["PUBLISH", HELLO, "old hello"]);
    master.run(&["PUBLISH", "news", "old news"]);
    let replica = Server::start(&[]);
    let mut listener = Listener::on(&replica);
    replica.follow(proxy.port());
    converged(&master, [&replica]);
    master.run(&["PUBLISH", HELLO, "new hello"]);
    converged(&master, [&replica]);
    assert_eq!(listener.messages(), ["old news", "new hello"]);
}

#[test]
fn a_partial_resync_brings_only_the_messages_that_the_masters_own_backlog_holds() {
    let master = Server::start(&["repl-backlog-size 64kb", NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let relay = Relay::start(proxy.port());
    let replica = Server::replica_of(relay.port(), &[]);
    converged(&master, [&replica]);
    let mut listener = Listener::on(&replica);

    for (bytes_between, wanted) in [(1000, &["first", "second"][..]), (1 << 20, &["second"])] {
        relay.refuse();
        wait_until("the link to be down", || !replica.link_up());
        master.run(&["PUBLISH", "news", "first"]);
        master.churn(0, bytes_between);
        master.run(&["PUBLISH", "news", "second"]);
        proxy.wait_caught_up(&master);
        relay.resume();
        converged(&master, [&replica]);
        assert_eq!(listener.messages(), wanted);
    }
    assert_eq!(full_syncs_taken(&replica), 1);
}

/// A replica hangs up between its snapshot and its tail, and resumes after `meanwhile`.
fn resumes_with_no_old_message(meanwhile: impl FnOnce(&mut Proxy)) {
    let master = Server::start(ROOMY);
    let mut proxy = Proxy::synced(master.port(), "");
    master.run(&["PUBLISH", HELLO, "old"]);
    let mut first = RawReplica::connect(proxy.port());
    let (id, start) = first.full_sync();
    first.snapshot().unwrap();
    drop(first);
    meanwhile(&mut proxy);
    master.run(&["PUBLISH", HELLO, "new"]);

    let mut again = RawReplica::connect(proxy.port());
    assert_eq!(again.resume(&id, start), Answer::Continue { id });
    let stream = String::from_utf8(again.stream(master.offset() - start)).unwrap();
    assert!(stream.contains("new") && !stream.contains("old"), "{stream}");
}

#[test]
fn a_replica_that_loses_its_link_before_the_end_of_its_tail_still_gets_no_old_message() {
    resumes_with_no_old_message(|_| ());
}

#[test]
fn a_replica_that_is_loading_when_the_proxy_restarts_still_gets_no_old_message() {
    resumes_with_no_old_message(|proxy| {
        proxy.terminate();
        proxy.restart();
    });
}

#[test]
fn messages_that_the_proxy_has_yet_to_receive_are_blanked_too() {
    let master = Server::start(ROOMY);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    relay.refuse();
    proxy.wait_link("down");
    master.run(&["PUBLISH", "news", "old"]);

    let replica = Server::start(&[]);
    let mut listener = Listener::on(&replica);
    replica.follow(proxy.port());
    replica.wait_link_up();
    relay.resume();
    converged(&master, [&replica]);
    master.run(&["PUBLISH", "news", "new"]);
    converged(&master, [&replica]);
    assert_eq!(listener.messages(), ["new"]);
}

#[test]
fn a_replica_that_asks_while_its_proxy_takes_an_old_snapshot_from_another_gets_no_old_message() {
    let master = Server::start(ROOMY);
    master.populate(100, 1000);
    let first = Proxy::synced(master.port(), "");
    master.run(&["PUBLISH", "news", "old"]);
    first.wait_caught_up(&master);
    let relay = Relay::start(first.port());
    relay.stop_after(50_000);
    let second = Proxy::start(relay.port(), "");
    relay.wait_stopped();

    let replica = Server::start(&[]);
    let mut listener = Listener::on(&replica);
    replica.follow(second.port());
    second.wait_replicas("snapshot", 1);
    relay.resume();
    converged(&master, [&replica]);
    assert_eq!(listener.heard(), []);
}

#[test]
fn a_stretch_with_no_message_is_not_copied() {
    const LONG: usize = 16 << 20;
    let master = Server::start(ROOMY);
    let proxy = Proxy::synced(master.port(), ON_DISK);
    master.churn(0, LONG);
    proxy.wait_caught_up(&master);
    master.run(&["PUBLISH", "news", "old"]);
    proxy.wait_caught_up(&master);
    wait_written(&proxy);

    let bytes_written = || {
        let counters = std::fs::read_to_string(format!("/proc/{}/io", proxy.process().pid())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse::<u64>().ok()).unwrap()
    };
    let before = bytes_written();
    let mut replica = RawReplica::connect(proxy.port());
    let (_, start) = replica.full_sync();
    replica.snapshot().unwrap();
    let stream = replica.stream(master.offset() - start);
    let names = BTreeSet::from_iter(stream.split(|&byte| byte == b'\n').filter(|line| line.len() < 10));
    assert!(names.contains(&b"PING\r"[..]) && !names.contains(&b"PUBLISH\r"[..]));
    // The kernel counts what `sendfile` moves as written, and not what `send` does.
    let by_sendfile = bytes_written() - before;
    assert!(by_sendfile > LONG as u64 * 9 / 10, "{by_sendfile}");
}

/// A new replica of `proxy` asks while `relay` keeps a message from it, and hears only what comes after.
#[track_caller]
fn assert_blanked_beyond(relay: &Relay, master: &Server, proxy: &Proxy) {
    master.run(&["PUBLISH", HELLO, "old"]);
    let replica = Server::start(&[]);
    let mut listener = Listener::on(&replica);
    replica.follow(proxy.port());
    replica.wait_link_up();
    relay.resume();
    converged(master, [&replica]);
    master.run(&["PUBLISH", HELLO, "new"]);
    converged(master, [&replica]);
    assert_eq!(listener.messages(), ["new"]);
}

#[test]
fn a_link_that_is_up_but_silent_lets_no_old_message_through() {
    let master = Server::start(ROOMY);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    relay.silence();
    assert_blanked_beyond(&relay, &master, &proxy);
}

#[test]
fn a_tier_above_that_is_cut_off_or_lags_lets_no_old_message_through() {
    let master = Server::start(ROOMY);
    let relay = Relay::start(master.port());
    let upper = Proxy::synced(relay.port(), "");
    let lower = Proxy::synced(upper.port(), "");
    relay.refuse();
    assert_blanked_beyond(&relay, &master, &lower);
    relay.hold_links();
    assert_blanked_beyond(&relay, &master, &lower);
}

#[test]
fn a_replica_that_asks_while_the_first_snapshot_arrives_gets_only_the_messages_from_then_on() {
    let master = Server::start(ROOMY);
    master.populate(100, 1000);
    let relay = Relay::start(master.port());
    relay.stop_after(50_000);
    let proxy = Proxy::start(relay.port(), "");
    relay.wait_stopped();
    master.run(&["PUBLISH", HELLO, "old"]);

    let replica = Server::start(&[]);
    let mut listener = Listener::on(&replica);
    replica.follow(proxy.port());
    proxy.wait_replicas("snapshot", 1);
    master.run(&["PUBLISH", HELLO, "new"]);
    relay.resume();
    converged(&master, [&replica]);
    assert_eq!(listener.messages(), ["new"]);
}

#[test]
fn a_master_that_returns_during_a_transfer_has_its_new_messages_sent() {
    let master = Server::start(&[ROOMY, &["rdbcompression no"]].concat());
    // More than the sockets hold.
    master.populate(2000, 10_000);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    relay.refuse();
    proxy.wait_link("down");
    master.run(&["PUBLISH", HELLO, "old"]);
    let mut slow = RawReplica::connect(proxy.port());
    let (_, start) = slow.full_sync();

    relay.resume();
    converged(&master, [&Server::replica_of(proxy.port(), &[])]);
    master.run(&["PUBLISH", HELLO, "new"]);
    // Its sync has the proxy look at the master again.
    RawReplica::handshake(proxy.client(), Port::reserve().number()).full_sync();
    slow.snapshot().unwrap();
    slow.ack(start);
    let stream = String::from_utf8(slow.stream(master.offset() - start)).unwrap();
    assert!(stream.contains("new") && !stream.contains("old"), "{stream}");
}

#[test]
fn a_full_sync_withholds_nothing_from_another_replica_of_the_same_address() {
    let master = Server::start(ROOMY);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["INCR", "n"]);
    let (id, left_at) = (master.id(), master.offset());
    master.run(&["PUBLISH", "news", "wanted"]);
    let mut other = RawReplica::connect(proxy.port());
    let (_, start) = other.full_sync();
    other.snapshot().unwrap();
    other.ack(start);
    other.stream(master.offset() - start);
    other.ack(master.offset());
    let acknowledged = format!("offset={},", master.offset());
    wait_until("the ACK", || proxy.client().run(&["INFO"]).text().contains(&acknowledged));

    let mut returning = RawReplica::connect(proxy.port());
    assert_eq!(returning.resume(&id, left_at), Answer::Continue { id });
    let stream = String::from_utf8(returning.stream(master.offset() - left_at)).unwrap();
    assert!(stream.contains("wanted"), "{stream}");
}
