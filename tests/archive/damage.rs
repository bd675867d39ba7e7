//! A missing, cut, altered or foreign object is named, and never becomes wrong data.

use std::path::Path;

use super::*;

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
