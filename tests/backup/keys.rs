//! `restore --keys` writes chosen keys back as they were, with ordinary writes.

use std::process::Stdio;

use super::*;

fn site() -> (Server, Proxy) {
    let master = Server::start(&["repl-backlog-size 32mb", NO_PINGS, "client-output-buffer-limit replica 0 0 0"]);
    let proxy = Proxy::synced(master.port(), "");
    (master, proxy)
}

fn restore(proxy: &Proxy, master: &Server, offset: u64, options: &[&str]) -> Outcome {
    with_helper(proxy, master, &[&["restore", "--offset", &offset.to_string(), "--keys"], options].concat())
}

#[track_caller]
fn assert_counts(outcome: &Outcome, [restored, skipped, failed]: [u64; 3]) {
    assert_eq!(
        outcome.stdout,
        format!("Keys: {restored} restored, {skipped} skipped, {failed} failed.\n"),
        "{outcome:?}"
    );
}

#[test]
fn every_type_comes_back_in_its_database_with_its_deadline_and_no_full_sync() {
    let (master, proxy) = site();
    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();
    write_at_random(&master, 300);
    let mut commands = vec![
        "SELECT 3",
        "SADD set a b 3",
        "ZADD zset 1.5 a -inf b",
        "PFADD hll a b",
        "GEOADD geo 13.3 38.1 a",
        "SETBIT bits 100 1",
        "RPUSH list a b",
        "HSET hash f v g w",
        "PEXPIREAT list 99999999999123",
        "XADD jobs 1-1 f v",
        "XGROUP CREATE jobs group 0",
        "XREADGROUP GROUP group ann STREAMS jobs >",
    ];
    commands.extend(master.binary().has_field_expiries().then_some("HPEXPIREAT hash 9999999999123 FIELDS 1 f"));
    let mut client = master.client();
    commands.iter().for_each(|command| drop(client.run(&Vec::from_iter(command.split(' ')))));
    client.pipeline(&[&b"\xff\x00\r\n*"[..], b""].map(|key| encode(&[b"SET", key, b"v"]))).unwrap();
    let (offset, digest, keys) = (master.offset(), master.digest(), master.keys());
    let pending = client.run(&["XPENDING", "jobs", "group"]);
    master.run(&["FLUSHALL"]);

    assert_counts(&succeeds(restore(&proxy, &master, offset, &["*", "--yes"])), [keys, 0, 0]);
    assert_eq!(master.digest(), digest);
    assert_eq!(client.run(&["XPENDING", "jobs", "group"]), pending);
    if master.binary().version >= (7, 0) {
        assert_eq!(client.run(&["PEXPIRETIME", "list"]).int(), 99_999_999_999_123);
    }
    if master.binary().has_field_expiries() {
        assert_eq!(client.run(&["HPEXPIRETIME", "hash", "FIELDS", "1", "f"]).array()[0].int(), 9_999_999_999_123);
    }
    converged(&master, [&replica]);
    assert_eq!((master.forks(), full_syncs_taken(&replica)), (1, 1));
}

#[test]
fn it_asks_first_and_keeps_what_exists_unless_told() {
    let (master, proxy) = site();
    master.run(&["MSET", "user:1", "old", "user:2", "old", "other", "old"]);
    let offset = master.offset();
    master.run(&["MSET", "user:1", "new", "other", "new"]);
    master.run(&["DEL", "user:2"]);
    let restore = |options: &[&str]| restore(&proxy, &master, offset, options);
    let values = || {
        Vec::from_iter(
            master.run(&["MGET", "user:1", "user:2", "other"]).array().iter().map(|value| value.text().to_owned()),
        )
    };

    let before = master.offset();
    assert!(fails_with(restore(&["user:*"]), "not confirmed").stderr.contains("This writes 2 keys"));
    let listed = succeeds(restore(&["user:*", "--dry-run"])).stdout;
    assert!(listed.lines().count() == 2 && listed.contains("db 0  \"user:2\"\n"), "{listed}");
    fails_with(restore(&["usr:*", "--yes"]), "no key matches \"usr:*\" among the 3 keys");
    fails_with(self::restore(&proxy, &master, before + 1000, &["*", "--yes"]), "out of reach");
    assert_eq!(master.offset(), before);

    assert_counts(&succeeds(restore(&["user:*", "--yes"])), [1, 1, 0]);
    assert_eq!(values(), ["new", "old", "new"]);
    assert_counts(&succeeds(restore(&["user:*", "--yes", "--replace"])), [2, 0, 0]);
    assert_eq!(values(), ["old", "old", "new"]);
}

#[test]
fn another_server_is_checked_first_and_what_it_refuses_is_counted() {
    let (master, proxy) = site();
    master.run(&[
        "MSET",
        "open",
        "v",
        "closed",
        "v",
        "open-large",
        &String::from_iter((0..2 * MIB).map(|_| fastrand::alphanumeric())),
    ]);
    let one_database = master.offset();
    master.churn(5, 1);
    let limits = [
        "databases 2",
        "proto-max-bulk-len 1mb",
        "user part on >pw ~open* +@all",
        "user reader on >pw ~* +@all -restore",
    ];
    let other = Server::start(&limits);
    let (address, password) = (other.address(), proxy.write_file("password", "pw"));
    let restore = |offset, user| {
        restore(
            &proxy,
            &master,
            offset,
            &["*", "--yes", "--to", &address, "--user", user, "--password-file", password.to_str().unwrap()],
        )
    };
    fails_with(restore(master.offset(), "part"), "cannot select database 5");
    fails_with(restore(one_database, "reader"), "does not permit RESTORE");
    other.set("maxmemory", "1");
    fails_with(restore(one_database, "part"), "OOM");
    other.set("maxmemory", "0");
    assert_eq!(other.keys(), 0);

    let outcome = fails_with(restore(one_database, "part"), "2 keys could not be restored");
    assert_counts(&outcome, [1, 0, 2]);
    assert!(
        outcome.stderr.contains("\"closed\" failed: NOPERM") && outcome.stderr.contains("proto-max-bulk-len"),
        "{outcome:?}"
    );
}

#[test]
fn a_value_of_100_mb_passes_through_in_little_memory_and_a_second_run_finishes_the_first() {
    let (master, proxy) = site();
    master.populate(5000, 10);
    // The helper and the master run this for themselves, so the stream stays short.
    master.run(&["SETRANGE", "large", &(100 * MIB).to_string(), "x"]);
    let (offset, keys) = (master.offset().to_string(), master.keys());
    let other = Server::start(&[]);
    let address = other.address();
    let options = [
        "restore",
        "--offset",
        &offset,
        "--keys",
        "*",
        "--yes",
        "--to",
        &address,
        "--server-arg",
        "--rdbcompression no",
    ];

    let mut first =
        helper_command(&proxy, &master, &options).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("some keys", || other.keys() > 1);
    first.kill().and_then(|()| first.wait()).unwrap();
    wait_eq("the connections", 1, || other.info().number("connected_clients"));
    other.run(&["DEL", "large"]);
    let done = other.keys();

    let (stdout, stderr) = (proxy.dir().join("stdout"), proxy.dir().join("stderr"));
    let mut second = Process::spawn_split(&mut helper_command(&proxy, &master, &options), &stdout, &stderr);
    let mut peak = 0;
    wait_until("the restore to end", || {
        let status = read_log(Path::new(&format!("/proc/{}/status", second.pid())));
        let kilobytes =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
        peak = kilobytes.unwrap_or(peak);
        second.exited().is_some()
    });
    assert_eq!(
        read_log(&stdout),
        format!("Keys: {} restored, {done} skipped, 0 failed.\n", keys - done),
        "{}",
        read_log(&stderr)
    );
    assert!((1..50 << 10).contains(&peak), "{peak} kB");
    assert_eq!((other.keys(), other.run(&["STRLEN", "large"]).int()), (keys, 100 * MIB as i64 + 1));
    assert_eq!(other.run(&["BITCOUNT", "large"]), master.run(&["BITCOUNT", "large"]));
}

#[test]
fn under_sentinel_the_keys_go_to_whoever_is_the_master_by_now() {
    let first = Server::start(&["repl-ping-replica-period 1"]);
    let heir = Server::replica_of(first.port(), &[]);
    heir.wait_link_up();
    let sentinel = Server::sentinel(&[&format!("sentinel monitor main 127.0.0.1 {} 1", first.port())]);
    let settings = format!("upstream.sentinel = {{ addresses = ['{}'], master_name = 'main' }}", sentinel.address());
    let mut proxy = Proxy::synced(0, &settings);
    first.populate(100, 10);
    let (offset, digest) = (first.offset(), first.digest());
    first.run(&["FLUSHALL"]);
    converged(&first, [&heir]);
    wait_until("a failover", || sentinel.client().call(&["SENTINEL", "FAILOVER", "main"]) == Reply::Text("OK".into()));
    proxy.wait_status("/upstream/address", heir.address());
    proxy.wait_link("up");
    succeeds(restore(&proxy, &heir, offset, &["key:*", "--yes"]));
    proxy.terminate();
    assert_counts(&succeeds(restore(&proxy, &heir, offset, &["*", "--yes"])), [1, 100, 0]);
    assert_eq!(heir.digest(), digest);
}

#[test]
fn in_a_cluster_each_key_goes_to_its_slot_even_while_that_moves() {
    let Some(binary) = ClusterSeat::binary() else { return };
    let master = Server::start_with(binary, QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(2000, 10);
    master.run(&["MSET", "{f}1", "v", "{f}2", "v"]);
    let mut servers = [(); 2].map(|()| Server::start_with(binary, QUIET));
    let seats = servers.each_mut().map(|server| ClusterSeat::take(server, server.port()));
    ClusterSeat::form(&[(&servers[0], &seats[0]), (&servers[1], &seats[1])], &[(0, 8000), (8001, 16_383)]);
    // The tag `f` is in slot 3168.
    servers[1].run(&["CLUSTER", "SETSLOT", "3168", "IMPORTING", &seats[0].id]);
    servers[0].run(&["CLUSTER", "SETSLOT", "3168", "MIGRATING", &seats[1].id]);
    let outcome = succeeds(restore(&proxy, &master, master.offset(), &["*", "--yes", "--to", &servers[1].address()]));
    assert_counts(&outcome, [master.keys(), 0, 0]);
    assert!(servers[1].run(&["CLUSTER", "COUNTKEYSINSLOT", "3168"]).int() >= 2);
    assert_eq!(servers[0].keys() + servers[1].keys(), master.keys());

    // A shard's own history undoes its FLUSHALL.
    let shard = &servers[0];
    let proxy = Proxy::synced(shard.port(), "");
    shard.run(&["SET", "{b}", "v"]);
    let (offset, digest) = (shard.offset(), shard.digest());
    shard.run(&["FLUSHALL"]);
    succeeds(restore(&proxy, shard, offset, &["*", "--yes"]));
    assert_eq!(shard.digest(), digest);
}

#[test]
fn a_server_that_only_has_the_masters_address_is_written_to_only_when_named() {
    let (mut master, mut proxy) = site();
    master.run(&["SET", "key", "v"]);
    let offset = master.offset();
    proxy.wait_caught_up(&master);
    proxy.terminate();
    master.restart_empty();
    fails_with(restore(&proxy, &master, offset, &["*", "--yes"]), "not known to be the master");
    assert_eq!(master.keys(), 0);
    assert_counts(&succeeds(restore(&proxy, &master, offset, &["*", "--yes", "--to", &master.address()])), [1, 0, 0]);
}

#[test]
fn a_hash_whose_fields_have_all_expired_replaces_nothing() {
    for binary in [&REDIS_7_4, &REDIS_8_8, &VALKEY_9_1].into_iter().filter_map(|release| release.binary()) {
        let master = Server::start_with(binary, QUIET);
        let proxy = Proxy::synced(master.port(), "");
        master.run(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
        master.run(&["SET", "text", "v"]);
        master.run(&["HSET", "gone", "brief", "v"]);
        master.run(&["HSET", "partly", "brief", "v", "lasting", "v"]);
        for key in ["gone", "partly"] {
            master.run(&["HPEXPIRE", key, "200", "FIELDS", "1", "brief"]);
        }
        let offset = master.offset();
        master.run(&["FLUSHALL"]);
        master.run(&["HSET", "gone", "live", "v"]);
        pass(Duration::from_millis(210));
        let options = ["*", "--yes", "--replace", "--allow-timed-commands"];
        assert_counts(&succeeds(restore(&proxy, &master, offset, &options)), [2, 1, 0]);
        assert_eq!(master.run(&["HGET", "gone", "live"]).text(), "v");
    }
}
