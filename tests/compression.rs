//! `upstream.compression`: fewer bytes between proxies, and nothing else that anybody could tell.

use std::io::Write;
use std::net::TcpListener;
use std::thread;

use crate::harness::*;

const ZSTD: &str = "upstream.compression = 'zstd'\n";

/// Plain bytes, and bytes on the wire.
fn traffic(proxy: &Proxy, direction: &str) -> [u64; 2] {
    ["plain", "wire"].map(|form| proxy.count(&format!("compression_{form}_bytes_total{{direction={direction:?}}}")))
}

fn write_json(master: &Server, prefix: &str, count: usize) {
    let mut client = master.client();
    for n in 0..count {
        client.run(&["SET", &format!("{prefix}:{n}"), &json_value(n)]);
    }
}

#[test]
fn json_takes_under_a_third_in_the_snapshot_and_in_the_stream() {
    let master = Server::start(QUIET);
    write_json(&master, "old", 2000);
    // Each command then has a frame of its own, which is the worst case.
    let first = Proxy::synced(master.port(), "downstream.batch_delay = '0s'");
    let second = Proxy::synced(first.port(), ZSTD);
    let replica = Server::replica_of(second.port(), &[]);
    converged(&master, [&replica]);
    let [snapshot, snapshot_on_wire] = traffic(&second, "received");
    assert!(snapshot > 400_000 && snapshot_on_wire < snapshot / 3, "{snapshot_on_wire} of {snapshot}");

    let before = master.offset();
    write_json(&master, "new", 2000);
    converged(&master, [&replica]);
    let [plain, wire] = traffic(&second, "received");
    assert!(plain - snapshot >= master.offset() - before);
    assert!(wire - snapshot_on_wire < (plain - snapshot) / 3, "{} of {}", wire - snapshot_on_wire, plain - snapshot);
    wait_until("both ends to agree", || traffic(&first, "sent") == traffic(&second, "received"));
    assert_eq!(traffic(&second, "sent"), [0, 0]);
}

#[test]
fn backlog_files_later_snapshots_and_the_live_stream_cross_with_and_without_tls() {
    let certificates = Certificates::new();
    let with_tls = [
        format!("[downstream.tls]\n{}", certificates.identity()),
        format!("[upstream.tls]\nca_file = {:?}", certificates.ca),
    ];
    for [serving, dialling] in [[String::new(), String::new()], with_tls] {
        let master = Server::start(QUIET);
        master.populate(300, 1000);
        let first = Proxy::synced(master.port(), &format!("storage.memory = '256KiB'\n{serving}"));
        master.churn(0, 2 << 20);
        let load = Load::start(&master);
        let second = Proxy::synced(first.port(), &format!("{ZSTD}snapshot.ask_replicas = false\n{dialling}"));
        let early = Server::replica_of(second.port(), &[]);
        load.advance(50);
        load.stop();
        converged(&master, [&early]);
        assert!(traffic(&second, "received")[0] > 2 << 20);

        first.refresh().unwrap();
        let [before, _] = traffic(&second, "received");
        second.refresh().unwrap();
        assert!(traffic(&second, "received")[0] - before >= second.count("snapshot_size_bytes"));
        converged(&master, [&Server::replica_of(second.port(), &[])]);
        assert_eq!(second.count("upstream_syncs_total"), 1);
    }
}

#[test]
fn a_lone_write_arrives_and_wait_counts_the_replicas_behind_compressed_ack_links() {
    let master = Server::start(QUIET);
    let first = Proxy::synced(master.port(), "ack.links = 2");
    let second = Proxy::synced(first.port(), &format!("{ZSTD}ack.links = 2"));
    let replicas = [(); 2].map(|()| Server::replica_of(second.port(), &[]));
    converged(&master, &replicas);
    let mut client = master.client();
    let mut write_and_wait = |millis| {
        client.run(&["INCR", "writes"]);
        client.run(&["WAIT", "2", millis]).int()
    };
    wait_eq("the replicas that WAIT counts", 2, || write_and_wait("200"));

    let [before, _] = traffic(&second, "received");
    let from = master.offset();
    // With no PING from the master, nothing would push out bytes that were held back.
    (0..20).for_each(|_| assert_eq!(write_and_wait("20000"), 2));
    wait_until("both links to be compressed", || {
        traffic(&second, "received")[0] - before >= 2 * (master.offset() - from)
    });
}

#[test]
fn a_server_that_does_not_know_the_word_sends_plain_bytes() {
    let master = Server::start(&[]);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), ZSTD);
    let replica = Server::replica_of(proxy.port(), &[]);
    master.churn(0, 100_000);
    converged(&master, [&replica]);
    proxy.wait_log(&["does not compress"]);
    assert_eq!([traffic(&proxy, "received"), traffic(&proxy, "sent")], [[0, 0]; 2]);
}

#[test]
fn damage_anywhere_in_a_frame_costs_one_partial_resync_and_no_wrong_byte() {
    let master = Server::start(QUIET);
    let first = Proxy::synced(master.port(), "");
    let relay = Relay::start(first.port());
    let second = Proxy::synced(relay.port(), ZSTD);
    let replica = Server::replica_of(second.port(), &[]);
    // In the length, the checksum, zstd's own header, and a value.
    for (resyncs, place) in (1..).zip([1, 5, 9, 500]) {
        master.run(&["SET", "settled", "1"]);
        converged(&master, [&replica]);
        relay.stop_after(place);
        master.populate(1, 1000);
        relay.wait_stopped();
        relay.flip_next_byte();
        relay.resume();
        converged(&master, [&replica]);
        assert_eq!(second.count("upstream_syncs_total{kind=\"partial\"}"), resyncs);
    }
    second.wait_log(&["a compressed frame is damaged"]);
    assert_eq!((first.full_syncs(), second.full_syncs()), (1, 1));
}

/// No proxy sends such a frame, so the upstream is scripted.
#[test]
fn a_frame_that_would_expand_to_a_gigabyte_ends_the_link_and_takes_no_memory() {
    // zstd's header for a window of 128 KiB, and then blocks that each repeat one byte 131,072 times.
    let payload = [&[0x28, 0xb5, 0x2f, 0xfd, 0, 0x38][..], &[0x02, 0, 0x10, b'\n'].repeat(8192)].concat();
    let len = payload.len() as u16;
    let answer = format!("+FULLRESYNC {} 0 proxy-zstd\r\n", "a".repeat(40));
    let answer = [answer.as_bytes(), &len.to_le_bytes(), &(!len).to_le_bytes(), &[0; 4], &payload].concat();
    let listener = TcpListener::bind(loopback(0)).unwrap();
    let proxy = Proxy::start(listener.local_addr().unwrap().port(), ZSTD);
    thread::spawn(move || {
        let (socket, _) = listener.accept()?;
        let mut lines = std::io::BufRead::lines(std::io::BufReader::new(&socket));
        lines.try_for_each(|line| match line?.as_str() {
            "REPLCONF" => (&socket).write_all(b"+OK\r\n"),
            "INFO" => (&socket).write_all(b"-ERR unknown command\r\n"),
            "PSYNC" => (&socket).write_all(&answer),
            _ => Ok(()),
        })
    });
    proxy.wait_log(&["a compressed frame holds more than"]);
    assert!(proxy.process().memory("VmHWM") < 100 << 20);
}

#[test]
fn beyond_the_limit_on_compressed_links_a_proxy_is_sent_plain_bytes() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    let (id, next_byte) = (master.id(), (proxy.offset() + 1).to_string());
    let ask = || {
        let mut client = proxy.client();
        client.run(&["REPLCONF", "capa", "psync2", "capa", "proxy-zstd"]);
        let compressed = client.run(&["PSYNC", &id, &next_byte]).text().ends_with(" proxy-zstd");
        compressed.then_some(client)
    };
    let mut links: Vec<_> = (0..128).map(|_| ask().expect("a compressed link")).collect();
    assert!(ask().is_none());
    proxy.wait_log(&["too many compressed links"]);
    links.pop();
    wait_until("the place to be free again", || ask().is_some());
}
