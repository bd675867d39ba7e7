//! The harness itself, with no proxy: its checks can fail, and its faults really happen.

use std::time::Duration;

use crate::harness::*;

#[test]
fn the_load_shows_a_repeated_command_in_the_digest() {
    let master = Server::start(&["requirepass secret"]);
    let load = Load::start(&master);
    let replica = Server::replica_of(master.port(), &["masterauth secret", "replica-read-only no"]);
    replica.wait_link_up();
    load.advance(20);
    load.stop();
    converged(&master, [&replica]);

    assert!(replica.run(&["INCR", "load:counter"]).int() > 1);
    assert_ne!(replica.digest(), master.digest());
}

#[test]
fn a_command_is_sent_again_when_the_server_hangs_up_on_it() {
    let server = Server::start(&[]);
    std::thread::scope(|scope| {
        let reply = scope.spawn(|| server.call_until_answered(&["BLPOP", "list", "0"]));
        wait_eq("blocked clients", 1, || server.info().number("blocked_clients"));
        server.run(&["CLIENT", "KILL", "TYPE", "normal"]);
        server.run(&["RPUSH", "list", "item"]);
        assert_eq!(reply.join().unwrap().array()[1].text(), "item");
    });
}

#[test]
fn the_relay_stops_at_the_exact_byte_and_loses_nothing_by_a_silence() {
    let master = Server::start(&["repl-ping-replica-period 3600"]);
    let relay = Relay::start(master.port());
    let replica = Server::replica_of(relay.port(), &[]);
    master.populate(10, 10);
    converged(&master, [&replica]);
    // A SELECT may come first.
    master.run(&["SET", "key", "0"]);
    converged(&master, [&replica]);

    let (start, links) = (master.offset(), relay.links());
    let one_command = encode(&["INCR", "key"]).len() as u64;
    relay.stop_after(2 * one_command - 1);
    master.run(&["INCR", "key"]);
    master.run(&["INCR", "key"]);
    relay.wait_stopped();
    wait_eq("the replica's offset", start + one_command, || replica.offset());

    relay.silence();
    relay.stop_after(u64::MAX);
    holds_for("the silence", Duration::from_millis(200), || replica.offset() == start + one_command);
    relay.resume();
    converged(&master, [&replica]);
    assert_eq!(relay.links(), links);

    relay.cut();
    wait_eq("links", links + 1, || relay.links());
    converged(&master, [&replica]);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn every_release_gives_a_snapshot_that_its_checker_accepts() {
    for binary in RELEASES.into_iter().filter_map(Release::binary) {
        let name = binary.name();
        let master = Server::start_with(binary, &[]);
        master.populate(100, 100);
        let mut replica = RawReplica::connect(master.port());
        replica.full_sync();
        let snapshot = replica.snapshot().unwrap();

        let path = master.dir().join("copy.rdb");
        for (bytes, sound) in [(&snapshot[..], true), (&snapshot[..5000], false)] {
            std::fs::write(&path, bytes).unwrap();
            let outcome = Outcome::of(binary.check_rdb().arg(&path));
            assert_eq!(outcome.code == Some(0), sound, "{name}: {outcome:?}");
        }
    }
}

#[test]
fn each_fault_of_the_bucket_happens_and_its_requests_are_counted() {
    let Some(bucket) = Bucket::start() else { return };
    let send = |keys: &Keys, method, key: &str, body: &[u8]| {
        let reply = keys.request(bucket.front.port(), "s3", method, &format!("/{BUCKET}/{key}"), &[], body);
        reply.map(|(code, _)| code).map_err(|error| error.kind())
    };
    let root = Keys::root();
    assert_eq!(send(&root, "PUT", "plain", b"12345"), Ok(200));
    assert_eq!(send(&root, "GET", "plain", b""), Ok(200));
    let traffic = bucket.front.traffic();
    assert_eq!((traffic.requests(), traffic.writes, traffic.reads, traffic.bytes_up), (2, 1, 1, 5));

    for _ in 0..2 {
        bucket.front.fail(BucketFault::Absent);
        assert_eq!(send(&root, "PUT", "absent", b"1"), Err(std::io::ErrorKind::ConnectionRefused));
    }
    bucket.front.fail(BucketFault::RefusesLogin);
    assert_eq!(send(&root, "PUT", "refused", b"1"), Ok(403));
    bucket.front.fail(BucketFault::LosesReplies);
    assert!(send(&root, "PUT", "unanswered", b"1").is_err());
    bucket.front.fail(BucketFault::Hung);
    std::thread::scope(|scope| {
        let late = scope.spawn(|| send(&root, "PUT", "late", b"1"));
        bucket.front.wait_hit();
        holds_for("the hang", Duration::from_millis(200), || !late.is_finished());
        bucket.front.mend();
        assert_eq!(late.join().unwrap(), Ok(200));
    });

    let reader = bucket.keys_allowed(&["s3:GetObject"]);
    assert_eq!(send(&reader, "GET", "plain", b""), Ok(200));
    assert_eq!(send(&reader, "PUT", "forbidden", b"1"), Ok(403));

    assert_eq!(bucket.get("plain"), b"12345");
    bucket.delete("plain");
    let keys: Vec<_> = bucket.objects().into_iter().map(|object| object.key).collect();
    assert_eq!(keys, ["late", "unanswered"]);
}
