//! A server loads an AOF by other rules than a replica applies the stream. An export allows for that, or warns.

use super::*;

#[test]
fn transactions_and_scripts_load_where_the_default_user_is_off() {
    let Some(binary) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(binary, QUIET);
    let proxy = Proxy::synced(master.port(), "");
    write_at_random(&master, 300);
    let export = succeeds(proxy.run(&["export", "--output", "export.aof"]));
    assert!(!export.stderr.contains("warning"), "{export:?}");

    let mut server = Server::start_with(binary, &[]);
    server.kill();
    fs::copy(proxy.dir().join("export.aof"), server.dir().join("appendonly.aof")).unwrap();
    server.restart_with(&["appendonly yes", "user default off", "user app on >pw ~* +@all"]);
    let mut client = server.client();
    client.run(&["AUTH", "app", "pw"]);
    wait_eq("the digest", Reply::Text(master.digest()), || client.call(&["DEBUG", "DIGEST"]));
    assert_eq!(master.forks(), 1);
}

#[test]
fn an_unproved_command_is_warned_of_only_where_it_is_in_the_tail() {
    let master = Server::start(&[QUIET, &["rename-command APPEND ADDTO"]].concat());
    let mut proxy = Proxy::synced(master.port(), "");
    master.run(&["INCR", "n"]);
    let before = master.offset().to_string();
    master.run(&["ADDTO", "k", "v"]);
    for _ in ["from the stream", "from the marks"] {
        let notes = succeeds(proxy.run(&["export", "--output", "export.aof"])).stderr;
        assert!(notes.contains("warning: ADDTO") && notes.contains("--format rdb"), "{notes}");
        let notes = succeeds(proxy.run(&["export", "--output", "export.aof", "--offset", &before])).stderr;
        assert!(!notes.contains("ADDTO"), "{notes}");
        proxy.terminate();
        proxy.restart();
    }
    assert_eq!(master.forks(), 1);
}

#[test]
fn keys_that_never_passed_through_the_stream_are_in_an_export_of_the_present() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["SET", "k", "v"]);
    proxy.wait_status("/guard/last_keys", 1);
    master.run(&["DEBUG", "POPULATE", "1000"]);
    wait_until("the change to be recorded", || manifest(&proxy)["memo"]["outside_changes"]["noticed"] == 1);
    assert_eq!(exported_digest(&master, &proxy, &[]), master.digest());
}

#[test]
fn a_hash_field_whose_first_deadline_has_passed_is_kept_or_warned_of() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, QUIET);
    let proxy = Proxy::synced(master.port(), "");
    let count = ["HINCRBY", "hits", "ann", "1"];
    let expire = |millis| ["HPEXPIRE", "hits", millis, "FIELDS", "1", "ann"];
    let commands = [&["MULTI"][..], &count, &expire("50"), &count, &expire("3600000"), &["EXEC"]];
    master.client().pipeline(&commands.map(encode)).unwrap();
    let moment = Moment::of(&master, &proxy);

    let past = succeeds(proxy.run(&["export", "--output", "past.aof", "--offset", &moment.offset]));
    assert!(past.stderr.contains("warning: HINCRBY") && past.stderr.contains("--format rdb"), "{past:?}");
    assert_ne!(digest_of_aof(binary, &proxy.dir().join("past.aof")), moment.digest, "the risk is real");
    succeeds(with_helper(&proxy, &master, &["export", "--output", "dump.rdb"]));
    assert_eq!(load_rdb(binary, &proxy.dir().join("dump.rdb"), &[]).digest(), moment.digest);
    assert_eq!(master.forks(), 1);
    assert_eq!(exported_digest(&master, &proxy, &[]), moment.digest);
}
