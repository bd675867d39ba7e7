//! A replica runs a cached tail late, and still ends up as the master would have left it.

use std::fs;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::harness::*;

const LATE_SYNCS: &str = r#"stale_syncs_total{reason="timed_command"}"#;
const NO_DONORS: &str = "snapshot.ask_replicas = false";

/// Gives a field a deadline, takes it back in time, and returns once it has passed.
/// A replica that runs this from now on loses the field.
pub fn save_a_field(master: &Server) {
    let deadline = SystemTime::now() + Duration::from_millis(500);
    let millis = deadline.duration_since(UNIX_EPOCH).unwrap().as_millis().to_string();
    let commands = [
        encode(&["HSET", "cart", "item", "1", "owner", "ann"]),
        encode(&["HPEXPIREAT", "cart", &millis, "FIELDS", "1", "item"]),
        encode(&["hpersist", "cart", "FIELDS", "1", "item"]),
    ];
    master.client().pipeline(&commands).unwrap();
    wait_until("the old deadline to pass", || SystemTime::now() > deadline);
    assert!(has_the_field(master));
}

pub fn has_the_field(server: &Server) -> bool {
    server.run(&["HEXISTS", "cart", "item"]).int() == 1
}

fn join(master: &Server, proxy: &Proxy) -> Server {
    let replica = Server::replica_with(master.binary(), proxy.port(), &[]);
    converged(master, [&replica]);
    replica
}

fn take_backup(master: &Server, proxy: &Proxy) -> Option<Server> {
    let mut restored = Server::start_with(master.binary(), &[]);
    let file = proxy.dir().join("backup.rdb");
    let port = proxy.port().to_string();
    let taken = Outcome::of(master.binary().cli().args(["-h", "127.0.0.1", "-p", &port, "--rdb"]).arg(&file));
    if taken.code != Some(0) {
        return None;
    }
    fs::copy(file, restored.dir().join("dump.rdb")).unwrap();
    restored.restart();
    Some(restored)
}

#[test]
fn a_timed_command_makes_the_snapshot_stale_also_after_a_restart_and_the_reason_is_told() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let mut proxy = Proxy::synced(master.port(), "");
    save_a_field(&master);
    proxy.wait_log(&["the snapshot is stale", "timed_command"]);
    wait_written(&proxy);
    proxy.restart();
    proxy.wait_link("up");

    assert_eq!(proxy.status("/snapshot/stale_reason"), "timed_command");
    assert_eq!(proxy.count(r#"snapshot_stale{reason="timed_command"}"#), 1);
    assert!(proxy.run(&["status"]).stdout.contains("stale (timed_command)"));
    assert!(has_the_field(&join(&master, &proxy)));

    assert_eq!(proxy.status("/fetch/last_source"), "master");
    assert_eq!(proxy.count("snapshot_stale") + proxy.count("stale_syncs_total"), 0);
    join(&master, &proxy);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn a_timed_command_that_the_proxy_has_yet_to_receive_counts_too() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    relay.hold_links();
    save_a_field(&master);
    wait_until("the master's offset to show", || proxy.status("/upstream/offset").as_u64() >= Some(master.offset()));

    let replica = Server::replica_with(binary, proxy.port(), &[]);
    wait_eq("replicas", 1, || proxy.count("replicas"));
    relay.resume();
    converged(&master, [&replica]);
    assert!(has_the_field(&replica));
}

#[test]
fn those_who_ask_together_share_one_fetch_while_timed_commands_go_on() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    master.populate(4000, 1000);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    let mut replicas = [(); 3].map(|()| RawReplica::connect(proxy.port()));
    let timed_command = || {
        master.run(&["HSETEX", "hash", "EX", "1000", "FIELDS", "1", "field", "1"]);
        master.run(&["HPERSIST", "hash", "FIELDS", "1", "field"]);
        proxy.wait_caught_up(&master);
    };

    // The snapshot takes seconds.
    master.set("rdb-key-save-delay", "1000");
    let offsets = replicas.each_mut().map(|replica| {
        timed_command();
        replica.full_sync().1
    });
    assert_eq!(offsets, [offsets[0]; 3]);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn a_replica_resumes_across_a_timed_command_only_within_the_masters_own_backlog_on_every_tier() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &["repl-backlog-size 64kb"]);
    let first = Proxy::synced(master.port(), "");
    let second = Proxy::synced(first.port(), "");
    let resumes = |from: u64| {
        [&first, &second].map(|proxy| {
            proxy.wait_caught_up(&master);
            matches!(RawReplica::connect(proxy.port()).resume(&master.id(), from), Answer::Continue { .. })
        })
    };

    let long_ago = master.offset();
    master.run(&["PUBLISH", "news", "1"]);
    master.churn(0, 1 << 20);
    assert_eq!(resumes(long_ago), [true; 2]);

    let just_before = master.offset();
    save_a_field(&master);
    assert_eq!(resumes(just_before), [true; 2]);
    assert_eq!(resumes(long_ago), [false; 2]);
    assert_eq!(second.count(r#"downstream_syncs_total{kind="full",reason="timed_command"}"#), 1);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn a_stale_snapshot_or_a_late_resume_is_served_only_with_no_master_and_is_reported() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let mut master = Server::start_with(binary, &["repl-backlog-size 64kb"]);
    let proxy = Proxy::synced(master.port(), NO_DONORS);
    let id = master.id();
    let start = proxy.count("snapshot_offset_bytes");
    save_a_field(&master);
    master.churn(0, 1 << 20);
    proxy.wait_caught_up(&master);

    master.set("rdb-key-save-delay", "100000000");
    let [mut new, mut returning] = [(); 2].map(|()| RawReplica { client: proxy.client() });
    new.send_psync(&["?", "-1"]);
    returning.client.run(&["REPLCONF", "capa", "psync2"]);
    returning.send_psync(&[&id, &(start + 1).to_string()]);
    wait_eq("forks", 2, || master.forks());
    proxy.wait_replicas("waiting", 2);

    master.kill();
    assert_eq!(new.answer(), Answer::Full { id: id.clone(), offset: start });
    assert_eq!(returning.answer(), Answer::Continue { id });
    assert_eq!(proxy.count(LATE_SYNCS), 2);
    proxy.wait_log(&["WARN", "serving a stale snapshot", "timed_command"]);
}

#[test]
fn a_fetch_that_fails_while_the_master_is_up_does_not_make_an_unsafe_snapshot_good_enough() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "downstream.timeout = '1s'");
    save_a_field(&master);
    master.run(&["ACL", "SETUSER", "default", "-psync"]);

    let answer = RawReplica::connect(proxy.port()).psync(&["?", "-1"]);
    assert!(matches!(&answer, Answer::Refused(text) if text.starts_with("NOMASTERLINK")), "{answer:?}");
}

#[test]
fn a_subscriber_gets_no_old_message_unless_replay_messages_says_so() {
    for (config, replayed) in [("", false), ("snapshot.replay_messages = true", true)] {
        let master = Server::start(&[]);
        let proxy = Proxy::synced(master.port(), config);
        master.run(&["PUBLISH", "news", "old"]);
        proxy.wait_caught_up(&master);

        let replica = Server::start(&[]);
        let mut subscriber = replica.client();
        subscriber.run(&["SUBSCRIBE", "news"]);
        replica.follow(proxy.port());
        converged(&master, [&replica]);
        master.run(&["PUBLISH", "news", "new"]);
        assert_eq!(subscriber.reply().unwrap().array()[2].text(), if replayed { "old" } else { "new" });
        assert_eq!(master.sync_full(), 1);
    }
}

#[test]
fn plain_writes_expiries_and_hellos_cost_no_fetch() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let load = Load::start(&master);
    master.run(&["SET", "HPERSIST", "*3\r\n$7\r\nPUBLISH\r\n"]);
    let replicas = [(); 3].map(|()| {
        master.run(&["PUBLISH", "__sentinel__:hello", "127.0.0.1,1"]);
        wait_until("a key to expire", || master.info().number("expired_keys") > 0);
        let replica = Server::replica_of(proxy.port(), &[]);
        replica.wait_link_up();
        replica
    });
    load.stop();
    converged(&master, &replicas);
    assert_eq!(proxy.count("snapshot_fetches_total"), 1);
}

#[test]
fn old_writes_are_worth_a_donors_fork_but_never_the_masters() {
    let master = Server::start(&[]);
    // On Redis 6.2 the default is five minutes too.
    let mut proxy = Proxy::new(master.port(), "snapshot.max_age = '1h'");
    let shim = Shim::load_into(&mut proxy);
    proxy.restart();
    proxy.wait_status("/snapshot/usable", true);
    master.run(&["SET", "old", "1"]);
    proxy.wait_caught_up(&master);
    shim.skew_clock(6);

    let donor = join(&master, &proxy);
    assert_eq!(proxy.count("snapshot_fetches_total"), 1);
    proxy.wait_status("/snapshot/stale_reason", "old_writes");

    donor.set("replica-read-only", "no");
    drop(join(&master, &proxy));
    assert_eq!(proxy.count(r#"stale_syncs_total{reason="old_writes"}"#), 1);

    donor.set("replica-read-only", "yes");
    join(&master, &proxy);
    assert_eq!((master.sync_full(), donor.sync_full()), (1, 1));
    assert_eq!(proxy.status("/snapshot/fresh"), true);
}

#[test]
fn a_backup_has_the_present_data_on_every_tier_or_fails() {
    let mut master = Server::start(&[]);
    master.run(&["SET", "deleted", "1"]);
    let first = Proxy::synced(master.port(), "");
    let second = Proxy::synced(first.port(), "");
    master.run(&["DEL", "deleted"]);
    for (proxy, forks) in [(&first, 2), (&second, 3)] {
        master.populate(10, 10);
        proxy.wait_caught_up(&master);
        for _ in 0..2 {
            assert_eq!(take_backup(&master, proxy).unwrap().digest(), master.digest());
            assert_eq!(master.sync_full(), forks);
        }
    }

    master.kill();
    first.wait_link("down");
    assert!(take_backup(&master, &first).is_none());
}

#[test]
fn a_backup_that_is_asked_for_during_an_outage_has_what_was_written_in_it() {
    let master = Server::start(QUIET);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "");
    relay.refuse();
    proxy.wait_link("down");
    master.populate(10, 10);
    holds_for("the outage", Duration::from_secs(1), || proxy.count("upstream_link_up") == 0);
    let restored = std::thread::scope(|scope| {
        let backup = scope.spawn(|| take_backup(&master, &proxy));
        proxy.wait_replicas("waiting", 1);
        relay.resume();
        backup.join().unwrap()
    });
    assert_eq!(restored.unwrap().digest(), master.digest());
}

#[test]
fn a_chained_proxy_keeps_a_snapshots_true_age() {
    let master = Server::start(&[]);
    let mut first = Proxy::new(master.port(), "snapshot.max_age = '1h'");
    let shim = Shim::load_into(&mut first);
    first.restart();
    first.wait_status("/snapshot/usable", true);
    shim.skew_clock(10);

    let began = Instant::now();
    let second = Proxy::synced(first.port(), "snapshot.max_age = '9m'");
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let age = now - second.metric("snapshot_timestamp_seconds");
    assert!((600.0..600.0 + (DEADLINE + began.elapsed()).as_secs_f64()).contains(&age), "{age}");
    assert_eq!(second.status("/snapshot/stale_reason"), "max_age");
}

#[test]
fn a_replica_is_catching_up_until_it_has_what_the_proxy_held_when_it_came_online() {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(100, 100);
    proxy.wait_caught_up(&master);
    let mut replica = RawReplica::connect(proxy.port());
    let (_, start) = replica.full_sync();
    replica.snapshot().unwrap();
    let head = master.offset();
    replica.stream(head - start);

    replica.ack(head - 1);
    proxy.wait_replicas("online", 1);
    assert_eq!(proxy.count("replicas_catching_up"), 1);
    assert!(proxy.run(&["status"]).stdout.contains("catching up"));

    master.populate(100, 100);
    replica.ack(head);
    proxy.wait_status("/replicas/0/catching_up", false);
    assert_eq!(proxy.count("replicas_catching_up"), 0);
}
