//! What clients other than replicas get on the Redis port: probes, monitors and backup tools.

use std::fs;

use crate::harness::*;

#[test]
fn redis_cli_takes_a_sound_backup_and_the_master_does_not_fork_for_it() {
    let master = Server::start(&[]);
    master.populate(2000, 500);
    let proxy = Proxy::synced(master.port(), "");

    let backup = proxy.dir().join("backup.rdb");
    let port = proxy.port().to_string();
    let taken = Outcome::of(redis_cli().args(["-h", "127.0.0.1", "-p", &port, "--rdb"]).arg(&backup));
    assert_eq!(taken.code, Some(0), "{taken:?}");
    let checked = Outcome::of(master.binary().check_rdb().arg(&backup));
    assert_eq!(checked.code, Some(0), "{checked:?}");

    let mut restored = Server::start(&[]);
    fs::copy(&backup, restored.dir().join("dump.rdb")).unwrap();
    restored.restart();
    wait_eq("the keys", master.keys(), || restored.keys());
    assert_eq!(restored.digest(), master.digest());
    assert_eq!(master.forks(), 1);
}

#[test]
fn legacy_sync_gets_the_snapshot_and_then_the_stream() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let start = proxy.count("snapshot_offset_bytes");
    master.run(&["SET", "before", "1"]);

    let mut replica = RawReplica { client: proxy.client() };
    replica.client.send(b"SYNC\r\n").unwrap();
    let snapshot = replica.snapshot().unwrap();
    assert_eq!(snapshot, fs::read(&proxy.files(".rdb")[0]).unwrap());
    master.run(&["SET", "after", "2"]);

    let writes = [encode(&["SET", "before", "1"]), encode(&["SET", "after", "2"])].concat();
    assert!(replica.stream(master.offset() - start).ends_with(&writes));
}

#[test]
fn rdb_only_gets_the_snapshot_and_no_stream() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(100, 100);
    proxy.wait_caught_up(&master);

    let mut tool = RawReplica::connect(proxy.port());
    tool.client.run(&["REPLCONF", "rdb-only", "1"]);
    assert_eq!(tool.full_sync(), (master.id(), master.offset()));
    let snapshot = tool.snapshot().unwrap();
    assert!(proxy.files(".rdb").iter().any(|file| fs::read(file).is_ok_and(|bytes| bytes == snapshot)));
    assert_eq!(tool.client.read_until_closed(), b"");
}

#[test]
fn info_and_role_read_like_a_replicas() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    master.populate(100, 100);
    converged(&master, [&replica]);
    let (offset, port) = (master.offset(), replica.port());
    let line = format!("ip=127.0.0.1,port={port},state=online,offset={offset},");
    wait_until("the replica's line", || proxy.info().text("slave0").starts_with(&line));

    let info = proxy.info();
    for (field, value) in [
        ("role", "slave"),
        ("master_host", "127.0.0.1"),
        ("master_port", &master.port().to_string()),
        ("master_link_status", "up"),
        ("master_replid", &master.id()),
        ("master_repl_offset", &offset.to_string()),
        ("slave_repl_offset", &offset.to_string()),
        ("slave_priority", "0"),
        ("replica_announced", "0"),
        ("connected_slaves", "1"),
        ("sync_full", "1"),
        ("sync_partial_ok", "0"),
    ] {
        assert_eq!(info.text(field), value, "{field}");
    }
    let held = info.number("repl_backlog_first_byte_offset") + info.number("repl_backlog_histlen");
    assert_eq!(held, offset + 1);

    let text = |text: &str| Reply::Text(text.to_owned());
    let (port, offset) = (Reply::Int(master.port().into()), Reply::Int(offset as i64));
    let role = [text("slave"), text("127.0.0.1"), port, text("connected"), offset];
    assert_eq!(proxy.client().run(&["ROLE"]).array(), role);
}

#[test]
fn the_master_lists_the_proxy_under_the_address_that_it_announces() {
    let master = Server::start(&[]);
    let plain = Proxy::synced(master.port(), "");
    let config = "upstream = { announce_ip = '127.0.0.2', announce_port = 7 }";
    let _announced = Proxy::synced(master.port(), config);

    let info = master.info();
    assert!(info.text("slave0").starts_with(&format!("ip=127.0.0.1,port={},", plain.port())));
    assert!(info.text("slave1").starts_with("ip=127.0.0.2,port=7,"));
}

#[test]
fn commands_may_be_inline_pipelined_and_in_any_letter_case() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let mut client = proxy.client();

    client.send(b"ping\r\n\r\nPiNg hello\nclient setname probe\r\n").unwrap();
    client.send(&encode(&["Client", "GetName"])).unwrap();
    client.send(b"QUIT\r\n").unwrap();

    let replies = String::from_utf8(client.read_until_closed()).unwrap();
    assert_eq!(replies, "+PONG\r\n$5\r\nhello\r\n+OK\r\n$5\r\nprobe\r\n+OK\r\n");
}

#[test]
fn hello_says_that_this_is_a_replica() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let hello = proxy.client().run(&["HELLO", "2"]);
    let field = |name| hello.array().chunks(2).find(|pair| pair[0].text() == name).unwrap()[1].clone();
    assert_eq!(field("proto"), Reply::Int(2));
    assert_eq!(field("role").text(), "replica");
}

#[test]
fn a_data_command_is_told_what_this_port_is() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let mut client = proxy.client();
    for command in [&["GET", "key"][..], &["SET", "key", "value"]] {
        let reply = client.call(command);
        assert!(reply.error().contains("replication"), "{reply:?}");
    }
    assert_eq!(client.run(&["PING"]).text(), "PONG");
    assert_eq!(master.keys(), 0);
}
