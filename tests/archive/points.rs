//! Every point that the archive reports can be restored, across restarts, failovers and holes.

use super::*;
use crate::backup::load_rdb;

#[test]
fn past_times_and_offsets_outlive_the_host_and_an_orderly_stop_loses_nothing() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("");
    let mut moments = vec![written(&master, &proxy)];
    proxy.kill();
    write_at_random(&master, 100);
    // Only the stop uploads from here on.
    proxy.configure(&shelf.settings("archive.interval = '1h'"));
    proxy.restart();
    moments.push(Moment::of(&master, &proxy));
    master.run(&["SET", "last", "word"]);
    moments.push(Moment::of(&master, &proxy));
    assert!(proxy.terminate().success());
    drop(proxy);

    for moment in &moments {
        assert_eq!(shelf.digest(&master, &["--at", &moment.time]), moment.digest, "{moment:?}");
    }
    let inside_the_next = (moments[1].offset.parse::<u64>().unwrap() + 3).to_string();
    assert_eq!(shelf.digest(&master, &["--offset", &inside_the_next]), moments[1].digest);
    assert_eq!(shelf.prepared(&master).0.digest(), master.digest());
    assert_eq!((master.sync_full(), shelf.objects("snapshot").len()), (1, 1));
    shelf.refuses(&["--at", "1h ago"], "out of reach");
    shelf.refuses(&["--offset", "99999999"], "out of reach");

    let log = succeeds(shelf.run(&["log", "--from-archive", "--key", "last", "--json"])).stdout;
    let line: Value = serde_json::from_str(&log).unwrap();
    assert_eq!((&line["command"], &line["db"]), (&"SET".into(), &0.into()), "{log}");
    master.run(&["FLUSHALL"]);
    let keys = ["restore", "--from-archive", "--keys", "*", "--yes", "--to", &master.address()];
    succeeds(with_helper(&shelf.reader, &master, &keys));
    assert_eq!(master.digest(), moments[2].digest);
}

#[test]
fn a_value_larger_than_an_object_is_restored_whole() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    master.populate(1, 10 << 20);
    wait_archived(&master, &proxy);
    let (logs, whole) = (shelf.objects("log"), master.offset());
    assert!(logs.len() >= 2, "{logs:?}");
    succeeds(with_helper(&shelf.reader, &master, &["export", "--from-archive", "--output", "dump.rdb"]));
    assert_eq!(load_rdb(master.binary(), &shelf.reader.dir().join("dump.rdb"), &[]).digest(), master.digest());

    // As after a crash between two uploads.
    drop(proxy);
    fs::remove_file(logs.last().unwrap()).unwrap();
    assert!(shelf.history(&master.id())["spans"][0]["to_offset"].as_u64().unwrap() < whole - (10 << 20));
}

#[test]
fn two_writers_that_cut_the_stream_differently_make_one_span() {
    let shelf = Shelf::new();
    let (master, mut first) = shelf.start("");
    let mut second = Proxy::synced(first.port(), &shelf.settings("archive.interval = '1h'"));
    wait_archived(&master, &second);
    let moments = [(); 3].map(|()| written(&master, &first));
    second.wait_caught_up(&master);
    first.kill();
    assert!(second.terminate().success());
    assert_eq!(shelf.history(&master.id())["spans"].as_array().unwrap().len(), 1);
    // Either one's objects will do where the other's are damaged.
    let logs = shelf.objects("log");
    let of_second = logs.iter().max_by_key(|path| file_size(path)).unwrap();
    for path in [&logs[0], of_second] {
        let sound = fs::read(path).unwrap();
        fs::write(path, b"damaged").unwrap();
        for moment in &moments {
            assert_eq!(shelf.digest(&master, &["--offset", &moment.offset]), moment.digest);
        }
        fs::write(path, sound).unwrap();
    }
}

#[test]
fn the_next_masters_sidecar_goes_on_from_its_own_backlog() {
    let shelf = Shelf::new();
    let mut old = Node::start(&[], &shelf.settings(""));
    let new = Node::start(&[&format!("replicaof 127.0.0.1 {}", old.port())], &shelf.settings(""));
    converged(&old.redis, [&new.redis]);
    new.sidecar.wait_link("up");
    let before = written(&old.redis, &old.sidecar);
    assert_eq!(new.sidecar.status("/archive/state"), "standby");
    assert_eq!(new.sidecar.metric("archive_uploaded_bytes_total"), 0.0);

    // These reach the replica and its sidecar, and not the archive.
    old.sidecar.configure(&Node::settings(&old.redis, &shelf.settings("archive.interval = '1h'")));
    old.sidecar.restart();
    write_at_random(&old.redis, 100);
    converged(&old.redis, [&new.redis]);
    let unsent = Moment::of(&new.redis, &new.sidecar);
    let (old_id, snapshots) = (old.redis.id(), shelf.objects("snapshot"));
    old.sidecar.kill();
    old.redis.kill();
    new.redis.promote();
    let after = written(&new.redis, &new.sidecar);

    for moment in [before, unsent, after] {
        assert_eq!(shelf.digest(&new.redis, &["--at", &moment.time]), moment.digest, "{moment:?}");
    }
    assert_eq!(shelf.objects("snapshot"), snapshots);
    assert_eq!(shelf.history(&old_id)["state"], "continued");
    assert_eq!(shelf.history(&new.redis.id())["state"], "current");
}

#[test]
fn a_hole_ends_a_span_and_asks_for_a_snapshot() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("storage.backlog_size = '1MiB'");
    let before = written(&master, &proxy);
    proxy.kill();
    proxy.configure("storage.backlog_size = '1MiB'");
    proxy.restart();
    write_at_random(&master, 10);
    let lost = Moment::of(&master, &proxy);
    master.churn(0, 3 << 20);
    proxy.wait_caught_up(&master);
    assert!(proxy.terminate().success());
    proxy.configure(&shelf.settings("storage.backlog_size = '1MiB'"));
    proxy.restart();
    wait_archived(&master, &proxy);
    let after = written(&master, &proxy);

    assert_eq!((proxy.count("archive_holes_total"), master.sync_full()), (1, 2));
    assert_eq!(proxy.count("archive_offset_bytes"), master.offset());
    let spans = shelf.history(&master.id())["spans"].clone();
    assert_eq!([0, 1].map(|span| spans[span]["to_offset"].to_string()), [before.offset.clone(), after.offset]);
    assert_eq!(shelf.digest(&master, &["--offset", &before.offset]), before.digest);
    assert_eq!(shelf.digest(&master, &[]), after.digest);
    shelf.refuses(&["--offset", &lost.offset], "out of reach");
    succeeds(shelf.run(&["archive", "verify"]));
}

#[test]
fn keys_that_came_outside_the_stream_get_a_snapshot() {
    let shelf = Shelf::new();
    let (master, _proxy) = shelf.start("");
    master.run(&["DEBUG", "POPULATE", "5000", "outside"]);
    wait_eq("snapshots", 2, || shelf.objects("snapshot").len());
    assert_eq!(shelf.digest(&master, &[]), master.digest());
}

#[test]
fn an_idle_master_costs_no_upload_and_stays_restorable_up_to_now() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    written(&master, &proxy);
    let (last_log, offset) = (shelf.objects("log").pop(), master.offset());
    let since = proxy.metric("archive_restorable_timestamp_seconds");
    master.set("repl-ping-replica-period", "1");
    master.run(&["PUBLISH", "__sentinel__:hello", "127.0.0.1,26379"]);
    wait_until("the last restorable point to move on", || {
        proxy.metric("archive_restorable_timestamp_seconds") > since + 1.5
    });
    assert!(proxy.offset() > offset);
    assert_eq!((shelf.objects("log").pop(), proxy.count("archive_offset_bytes")), (last_log, offset));
}

#[test]
fn prepare_takes_the_further_of_the_data_directory_and_the_archive() {
    let shelf = Shelf::new();
    let (master, mut stale) = shelf.start("");
    let prepare = |proxy: &Proxy| {
        let dir = TempDir::new().unwrap();
        let outcome = succeeds(with_helper(proxy, &master, &["prepare", "--dir", dir.path().to_str().unwrap()]));
        let digest = load_rdb(master.binary(), &dir.path().join("dump.rdb"), &[]).digest();
        (digest, outcome.stdout.contains("archive"))
    };
    assert!(stale.terminate().success());
    let mut ahead = Proxy::synced(master.port(), &shelf.settings(""));
    let archived = written(&master, &ahead);
    assert_eq!(prepare(&stale), (archived.digest, true));

    ahead.configure(&shelf.settings("archive.interval = '1h'"));
    ahead.restart();
    write_at_random(&master, 10);
    ahead.wait_caught_up(&master);
    assert_eq!(prepare(&ahead), (master.digest(), false));
}

#[test]
fn an_aof_that_may_load_differently_is_warned_of() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let (shelf, master) = (Shelf::new(), Server::start_with(binary, QUIET));
    let proxy = Proxy::synced(master.port(), &shelf.settings(""));
    let notes_after = |command: &[&str]| {
        master.run(command);
        wait_archived(&master, &proxy);
        succeeds(shelf.run(&["export", "--from-archive", "--output", "export.aof"])).stderr
    };
    assert!(!notes_after(&["HINCRBY", "hits", "ann", "1"]).contains("warning"));
    master.run(&["HPEXPIRE", "hits", "3600000", "FIELDS", "1", "ann"]);
    let notes = notes_after(&["HINCRBY", "hits", "ann", "1"]);
    assert!(notes.contains("warning: HINCRBY") && notes.contains("--format rdb"), "{notes}");
}
