//! Only commands that are proved to be plain are replayed late, and an ordinary application uses no other.

use std::fs;

use crate::harness::*;

/// Gives the master a command that the proxy has never heard of.
const RENAMED: &[&str] = &["rename-command APPEND my.append", "repl-backlog-size 64kb"];

fn join(master: &Server, proxy: &Proxy) -> Server {
    let replica = Server::replica_with(master.binary(), proxy.port(), RENAMED);
    converged(master, [&replica]);
    replica
}

#[test]
fn an_unproved_command_makes_the_snapshot_stale_and_is_named_until_a_setting_vouches_for_it() {
    let master = Server::start(RENAMED);
    let mut proxy = Proxy::synced(master.port(), "snapshot.ask_replicas = false");
    master.run(&["my.append", "k", "1"]);
    proxy.wait_log(&["the snapshot is stale", "unproved_command", "MY.APPEND"]);
    proxy.terminate();
    proxy.restart();
    assert_eq!(proxy.status("/snapshot/stale_reason"), "unproved_command");
    assert_eq!(proxy.status("/snapshot/stale_command"), "MY.APPEND");
    let shown = proxy.run(&["status"]).stdout;
    assert!(shown.contains("MY.APPEND") && shown.contains("snapshot.plain_commands"), "{shown}");
    join(&master, &proxy);
    assert_eq!(master.sync_full(), 2);

    master.run(&["my.append", "k", "2"]);
    proxy.wait_status("/snapshot/fresh", false);
    proxy.configure("snapshot.plain_commands = ['other', 'My.*']");
    assert_eq!(proxy.post("/reload").code, 200);
    assert_eq!(proxy.status("/snapshot/fresh"), true);
    join(&master, &proxy);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn no_setting_vouches_for_a_timed_command() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[]);
    let proxy = Proxy::synced(master.port(), "snapshot.plain_commands = ['*']");
    crate::late_replay::save_a_field(&master);
    proxy.wait_status("/snapshot/stale_command", "HPERSIST");
}

#[test]
fn a_pattern_that_could_never_match_is_refused() {
    let proxy = Proxy::new(1, "snapshot.plain_commands = ['my.*', '*.set']");
    let refusal = proxy.run(&["check"]);
    assert!(refusal.code == Some(64) && refusal.stderr.contains("item 2"), "{refusal:?}");
}

#[test]
fn a_replica_resumes_across_an_unproved_command_only_within_the_masters_own_backlog() {
    let master = Server::start(RENAMED);
    let proxy = Proxy::synced(master.port(), "");
    let long_ago = master.offset();
    master.churn(0, 1 << 20);
    let just_before = master.offset();
    master.run(&["my.append", "k", "1"]);
    proxy.wait_caught_up(&master);
    let resumes =
        |from| matches!(RawReplica::connect(proxy.port()).resume(&master.id(), from), Answer::Continue { .. });
    assert_eq!([just_before, long_ago].map(resumes), [true, false]);
    assert_eq!(proxy.count(r#"downstream_syncs_total{kind="full",reason="unproved_command"}"#), 1);
}

#[test]
fn marks_from_the_last_release_are_not_trusted_for_unproved_commands_or_hellos() {
    let master = Server::start(RENAMED);
    let mut proxy = Proxy::synced(master.port(), "");
    master.run(&["my.append", "k", "1"]);
    master.run(&["PUBLISH", "__sentinel__:hello", "old"]);
    proxy.wait_caught_up(&master);
    proxy.terminate();
    for name in ["manifest", "manifest.copy"] {
        let path = proxy.data_dir().join(name);
        let text = fs::read_to_string(&path).unwrap();
        let mut manifest: serde_json::Value = serde_json::from_str(text.split_once('\n').unwrap().1).unwrap();
        let marks = manifest["marks"].as_object_mut().unwrap();
        marks.retain(|kind, _| ["through", "timed", "messages", "writes"].contains(&kind.as_str()));
        let body = manifest.to_string();
        fs::write(path, format!("{{\"format\":1,\"crc32c\":{}}}\n{body}", crc_fast::crc32_iscsi(body.as_bytes())))
            .unwrap();
    }

    proxy.restart();
    assert_eq!(proxy.status("/snapshot/stale_command"), "MY.APPEND");
    proxy.configure("snapshot.plain_commands = ['my.append']");
    assert_eq!(proxy.post("/reload").code, 200);
    let replica = Server::start(RENAMED);
    let mut listener = crate::old_messages::Listener::on(&replica);
    replica.follow(proxy.port());
    converged(&master, [&replica]);
    assert_eq!(listener.heard(), []);
    assert_eq!((master.sync_full(), proxy.count("storage_corruptions_total")), (1, 0));
}

/// No package of a server has the JSON module, so two other commands go by the names of its own.
const JSON: &[&str] = &["rename-command APPEND JSON.SET", "rename-command LPUSHX json.arrappend"];

#[rustfmt::skip]
const APPLICATION: &[&str] = &[
    "SET s 1", "SET lock 1 NX PX 30", "SETEX session 100 x", "GETSET s 2", "INCR n", "INCRBYFLOAT f 0.5", "MSET a 1 b 2",
    "GETDEL a", "GETEX b EX 100", "EXPIRE s 100", "PERSIST s", "UNLINK b", "RENAME s t", "SETBIT bits 7 1", "PFADD seen a",
    "HSET h a 1 b 2", "HINCRBY h a 1", "HINCRBYFLOAT h a 0.5", "HDEL h b",
    "RPUSH l 1 2 3 4", "LPOP l", "BRPOP l 1", "BLMOVE l done LEFT RIGHT 1", "LTRIM l 0 9",
    "SADD set 1 2 3", "SPOP set", "SREM set 1", "SUNIONSTORE union set",
    "ZADD z 1 a 2 b 3 c", "ZINCRBY z 1 a", "BZPOPMIN z 1", "ZREMRANGEBYSCORE z 0 2", "GEOADD places 13 38 a",
    "XADD x MAXLEN ~ 100 1-1 f 1", "XADD x * f 2", "XGROUP CREATE x g 0", "XREADGROUP GROUP g me STREAMS x >",
    "XAUTOCLAIM x g you 0 0", "XACK x g 1-1", "XTRIM x MAXLEN 1",
    "MULTI", "INCR n", "SELECT 1", "LPUSH other 1", "EXEC", "FLUSHDB", "SELECT 0",
    "SCRIPT LOAD return(1)", "EVAL return(redis.call('INCR',KEYS[1])) 1 n", "PUBLISH news 1",
    "JSON.SET document {}", "JSON.ARRAPPEND l 1",
];

#[test]
fn an_ordinary_application_costs_no_fork_on_any_server() {
    for binary in RELEASES.into_iter().filter_map(Release::binary) {
        let master = Server::start_with(binary, JSON);
        let proxy = Proxy::synced(master.port(), "");
        let mut client = master.client();
        for line in APPLICATION {
            client.run(&Vec::from_iter(line.split(' ')));
        }
        if binary.version >= (7, 0) {
            let library =
                "#!lua name=app\nredis.register_function('bump', function(k) return redis.call('INCR', k[1]) end)";
            client.run(&["FUNCTION", "LOAD", library]);
            client.run(&["FCALL", "bump", "1", "n"]);
        }
        if binary.has_field_expiries() {
            client.run(&["HEXPIRE", "h", "100", "FIELDS", "1", "a"]);
        }
        wait_until("the lock to expire", || master.run(&["EXISTS", "lock"]).int() == 0);

        let replica = Server::replica_with(binary, proxy.port(), JSON);
        converged(&master, [&replica]);
        assert_eq!((master.forks(), replica.forks()), (1, 0), "{}: {}", binary.name(), proxy.status("/snapshot"));
    }
}
