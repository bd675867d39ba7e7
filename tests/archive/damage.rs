//! A missing, cut, altered or foreign object is named, and never becomes wrong data.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::backup::{pass, refuses_to_load};

#[test]
fn each_kind_of_damage_to_each_kind_of_object_is_named() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    // One command makes one log.
    let [first, _, last] = ["a", "b", "c"].map(|key| {
        master.run(&["INCR", key]);
        wait_archived(&master, &proxy);
        Moment::of(&master, &proxy)
    });
    drop(proxy);
    let logs = shelf.objects("log");
    let is_after_first = |path: &&PathBuf| name_of(path)[4..24].trim_start_matches('0') == first.offset;
    let (log, other) = (logs.iter().find(is_after_first).unwrap(), fs::read(&logs[0]).unwrap());

    for path in [log, &shelf.objects("snapshot")[0]] {
        let sound = fs::read(path).unwrap();
        let mut altered = sound.clone();
        *altered.last_mut().unwrap() ^= 1;
        for damaged in [&altered, &sound[..sound.len() - 1], &other, b"", &[0xff; 100]] {
            fs::write(path, damaged).unwrap();
            shelf.refuses(&[], name_of(path));
            let verdict = fails_with(shelf.run(&["archive", "verify", "--json"]), "1 problem");
            assert!(verdict.stdout.contains(name_of(path)), "{verdict:?}");
        }
        fs::write(path, sound).unwrap();
    }
    assert!(!shelf.reader.dir().join("refused.aof").exists());

    let without = |paths: &[PathBuf], check: &dyn Fn()| {
        paths.iter().for_each(|path| fs::rename(path, path.with_extension("away")).unwrap());
        check();
        paths.iter().for_each(|path| fs::rename(path.with_extension("away"), path).unwrap());
    };
    let empty = TempDir::new().unwrap();
    let prepare = || shelf.run(&["prepare", "--dir", empty.path().to_str().unwrap()]);
    without(std::slice::from_ref(log), &|| {
        let verdict = fails_with(shelf.run(&["archive", "verify"]), "1 problem");
        assert!(verdict.stdout.contains(&format!("the log from offset {}", first.offset)), "{verdict:?}");
        shelf.refuses(&["--offset", &last.offset], "out of reach");
        let shortened = succeeds(shelf.run(&["export", "--from-archive", "--output", "short.aof"]));
        assert!(shortened.stderr.contains("is missing"), "{shortened:?}");
        assert_eq!(shelf.digest(&master, &[]), first.digest);
    });
    without(&shelf.objects("snapshot"), &|| drop(fails_with(prepare(), "no whole snapshot")));
    without(&shelf.objects("history"), &|| {
        fails_with(prepare(), "its record is missing");
        assert_eq!(shelf.digest(&master, &["--history", &master.id()]), last.digest);
    });

    fs::write(log.with_file_name("notes.txt"), "mine").unwrap();
    assert!(succeeds(shelf.run(&["archive", "verify"])).stdout.contains("notes.txt"));
    assert_eq!(shelf.digest(&master, &[]), last.digest);
}

#[test]
fn an_export_to_a_pipe_that_meets_a_damaged_log_does_not_load() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    written(&master, &proxy);
    // The stream of this value is cut into several logs.
    master.populate(1, 10 << 20);
    written(&master, &proxy);
    drop(proxy);
    let mut logs = shelf.objects("log");
    logs.retain(|path| name_of(path)[4..24] != name_of(path)[25..45]);
    let export_with_damaged = |log: &PathBuf| {
        flip_middle_byte(log);
        let streamed = shelf.reader.command(&["export", "--from-archive", "--output", "-"]).output().unwrap();
        flip_middle_byte(log);
        assert_eq!(streamed.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&streamed.stderr).contains(name_of(log)));
        streamed.stdout
    };
    let (last, earlier) = logs.split_last().unwrap();
    assert!(earlier.len() > 2, "{logs:?}");
    earlier.iter().for_each(|log| refuses_to_load(&master, &export_with_damaged(log)));
    // This one is read before anything is written.
    assert_eq!(export_with_damaged(last), b"");
}

#[test]
#[ignore = "slow"]
fn commands_name_a_damaged_snapshot_and_take_the_one_before_it() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("");
    master.populate(10, 1 << 20);
    wait_archived(&master, &proxy);
    let parts = shelf.next_snapshot(&mut proxy);
    // These keys have no deadlines, which `compact` would refuse before Redis 7.
    master.churn(3, 20_000);
    proxy.wait_status("/guard/last_keys", master.keys());
    master.run(&["SET", "counted", "1"]);
    wait_archived(&master, &proxy);
    let last = Moment::of(&master, &proxy);
    drop(proxy);
    // A command meets this part only after it has begun to write.
    let [_, damaged] = &parts[..] else { panic!("{parts:?}") };
    flip_middle_byte(damaged);

    assert_eq!(shelf.digest(&master, &[]), last.digest);
    // A file is begun again, which a pipe cannot be.
    let streamed = shelf.reader.command(&["export", "--from-archive", "--output", "-"]).output().unwrap();
    assert!(streamed.status.success() && streamed.stdout == fs::read(shelf.reader.dir().join("export.aof")).unwrap());
    // The helper server meets the damage while it loads.
    succeeds(with_helper(&shelf.reader, &master, &["export", "--from-archive", "--output", "export.rdb"]));
    let mut loaded = Server::start(QUIET);
    loaded.kill();
    fs::rename(shelf.reader.dir().join("export.rdb"), loaded.dir().join("dump.rdb")).unwrap();
    loaded.restart();
    assert_eq!(loaded.digest(), last.digest);

    let compacted = succeeds(with_helper(&shelf.reader, &master, &["archive", "compact"]));
    assert!(compacted.stderr.contains(name_of(damaged)) && compacted.stdout.contains("uploaded"), "{compacted:?}");
    let mended = succeeds(shelf.run(&["export", "--from-archive", "--output", "mended.aof"]));
    assert!(!mended.stderr.contains("damaged"), "{mended:?}");
    assert_eq!(shelf.digest(&master, &[]), last.digest);
}

/// The data is small, since `prepare` runs at a low priority and would starve beside the other tests.
#[test]
fn prepare_names_a_damaged_snapshot_once_and_takes_the_one_before_it() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("");
    written(&master, &proxy);
    let damaged = &shelf.next_snapshot(&mut proxy)[0];
    let last = written(&master, &proxy);
    drop(proxy);
    flip_middle_byte(damaged);
    let (prepared, outcome) = shelf.prepared(&master);
    assert_eq!(prepared.digest(), last.digest);
    assert_eq!(outcome.stderr.matches(name_of(damaged)).count(), 1, "{outcome:?}");
}

#[test]
fn compact_makes_no_snapshot_that_may_lack_the_keys_of_a_damaged_one() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    written(&master, &proxy);
    master.run(&["DEBUG", "POPULATE", "5000", "outside"]);
    wait_eq("snapshots", 2, || shelf.objects("snapshot").len());
    drop(proxy);
    flip_middle_byte(&shelf.objects("snapshot")[1]);
    let outcome = with_helper(&shelf.reader, &master, &["archive", "compact"]);
    assert!(outcome.code == Some(3) && outcome.stdout.contains("is damaged"), "{outcome:?}");
    assert_eq!(shelf.objects("snapshot").len(), 2);
}

#[test]
fn retention_keeps_the_older_snapshot_until_a_damaged_one_is_replaced() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("");
    let first = written(&master, &proxy);
    let older = shelf.objects("snapshot").remove(0);
    let damaged = shelf.next_snapshot(&mut proxy).remove(0);
    proxy.kill();
    flip_middle_byte(&damaged);
    // Retention goes by the time of the newest object.
    pass(Duration::from_millis(1100));
    proxy.restart();
    let last = written(&master, &proxy);
    assert_eq!(shelf.digest(&master, &["--offset", &first.offset]), first.digest);

    proxy.configure(&shelf.settings("archive.keep_for = '1s'"));
    proxy.sighup();
    wait_until("the older snapshot to go", || !older.exists());
    assert!(proxy.log().contains(name_of(&damaged)));
    assert_eq!(shelf.digest(&master, &[]), last.digest);
    wait_until("the damaged snapshot to go", || !damaged.exists());
    succeeds(shelf.run(&["archive", "verify"]));
}

#[test]
fn verify_names_the_missing_end_of_a_snapshot_and_of_the_stream() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("");
    master.populate(10, 1 << 20);
    wait_archived(&master, &proxy);
    let parts = shelf.next_snapshot(&mut proxy);
    let [first_part, last_part] = &parts[..] else { panic!("{parts:?}") };
    let verify_without = |paths: &[&PathBuf]| {
        paths.iter().for_each(|path| fs::rename(path, path.with_extension("away")).unwrap());
        let outcome = shelf.run(&["archive", "verify"]);
        paths.iter().for_each(|path| fs::rename(path.with_extension("away"), path).unwrap());
        outcome
    };
    let snapshot = format!("{}*", &name_of(first_part)[.."snapshot-".len() + 21 + 14 + 9]);
    proxy.kill();
    // No log follows it yet, so its upload may just have been cut short.
    let unproved = succeeds(verify_without(&[last_part])).stdout;
    assert!(unproved.contains("unfinished") && unproved.contains(&snapshot), "{unproved}");

    // Only the stop uploads this write.
    proxy.configure(&shelf.settings("archive.interval = '1h'"));
    proxy.restart();
    wait_archived(&master, &proxy);
    let before = master.offset();
    master.run(&["SET", "last", "word"]);
    proxy.wait_caught_up(&master);
    assert!(proxy.terminate().success());
    for paths in [&[last_part][..], &[first_part, last_part]] {
        let verdict = fails_with(verify_without(paths), "1 problem").stdout;
        assert!(verdict.contains("is missing") && verdict.contains(&snapshot), "{verdict}");
    }
    let logs = shelf.objects("log");
    let last_write = logs.iter().rfind(|path| name_of(path)[4..24] != name_of(path)[25..45]).unwrap();
    let verdict = fails_with(verify_without(&[last_write]), "1 problem").stdout;
    assert!(verdict.contains(&format!("the log from offset {before} to {} is missing", master.offset())), "{verdict}");
}

#[test]
fn an_archive_that_cannot_be_read_is_not_an_empty_one() {
    let shelf = Shelf::new();
    let prepare = || shelf.run(&["prepare", "--dir", shelf.reader.dir().to_str().unwrap()]);
    assert!(succeeds(prepare()).stdout.contains("the archive is empty"));
    fails_with(shelf.run(&["archive", "verify"]), "1 problem");
    fs::create_dir(shelf.dir.path().join("v2")).unwrap();
    fs::write(shelf.dir.path().join("v2/object"), "").unwrap();
    fails_with(prepare(), "a format that this release does not know");
    fs::remove_dir_all(shelf.dir.path()).unwrap();
    fails_with(prepare(), "does not exist");
    assert_eq!(Proxy::new(1, "").run(&["archive", "list"]).code, Some(64));
}

#[test]
fn the_uploader_mends_what_is_deleted_under_it() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("archive.interval = '10ms'");
    written(&master, &proxy);
    fs::rename(shelf.dir.path().join("v1"), shelf.dir.path().join("away")).unwrap();
    wait_until("a new snapshot", || !shelf.objects("snapshot").is_empty());
    let last = written(&master, &proxy);
    assert_eq!(shelf.digest(&master, &[]), last.digest);

    // The older snapshot still reaches the newest point, but lacks these keys.
    master.run(&["DEBUG", "POPULATE", "5000", "outside"]);
    wait_eq("snapshots", 2, || shelf.objects("snapshot").len());
    fs::remove_file(&shelf.objects("snapshot")[1]).unwrap();
    wait_eq("snapshots", 2, || shelf.objects("snapshot").len());
    assert_eq!(shelf.digest(&master, &[]), master.digest());
}

/// These objects were written by the first release that had an archive.
#[test]
fn format_1_is_read_by_this_release_and_by_plain_zstd() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/archive-1");
    let reader = Proxy::new(1, &format!("archive.url = 'file://{}'", fixture.display()));
    succeeds(reader.run(&["archive", "verify"]));
    let log = succeeds(reader.run(&["log", "--from-archive", "--values"])).stdout;
    assert_eq!(
        Vec::from_iter(log.lines().filter_map(|line| line.split("  ").last())),
        [r#"SET "b" "2""#, r#"INCRBY "a" "5""#]
    );
    succeeds(reader.run(&["export", "--from-archive", "--output", "export.aof"]));

    let history = fs::read_dir(fixture.join("v1")).unwrap().next().unwrap().unwrap().path();
    let mut objects = Vec::from_iter(fs::read_dir(history).unwrap().map(|entry| entry.unwrap().path()));
    objects.sort();
    let unpacked = |kind: &str| {
        let packed = objects.iter().filter(|path| name_of(path).starts_with(kind)).map(|path| fs::read(path).unwrap());
        zstd::decode_all(&Vec::from_iter(packed).concat()[..]).unwrap()
    };
    let exported = fs::read(reader.dir().join("export.aof")).unwrap();
    assert!(exported.starts_with(&unpacked("snapshot")) && exported.ends_with(&unpacked("log")));
}
