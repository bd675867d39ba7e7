//! `archive forget` leaves an archive that `prepare` can use, even while a proxy writes to the history.

use super::*;

#[test]
fn what_a_proxy_writes_after_its_history_is_forgotten_blocks_nothing() {
    let shelf = Shelf::new();
    // With this interval, no upkeep notices the loss before the proxy is killed.
    let (master, mut proxy) = shelf.start("archive.interval = '1s'");
    succeeds(shelf.run(&["archive", "forget", &master.id(), "--yes"]));
    written(&master, &proxy);
    proxy.kill();
    assert_eq!(shelf.history(&master.id())["state"], "forgotten");
    assert!(!shelf.objects("log").is_empty());
    assert!(shelf.prepared(&master).1.stdout.contains("the archive is empty"));

    proxy.restart();
    let last = written(&master, &proxy);
    assert_eq!(shelf.history(&master.id())["state"], "current");
    assert_eq!(shelf.prepared(&master).0.digest(), last.digest);
}

#[test]
fn a_forgotten_clone_that_still_runs_is_doubted_and_no_longer_contests_the_original() {
    let shelf = Shelf::new();
    let (original, proxy) = shelf.start("");
    let (clone, _) = shelf.prepared(&original);
    let beside = Proxy::synced(clone.port(), &shelf.settings("archive.interval = '10ms'"));
    written(&clone, &beside);
    let real = written(&original, &proxy);
    succeeds(shelf.run(&["archive", "forget", &clone.id(), "--yes"]));
    written(&clone, &beside);
    assert_eq!(shelf.prepared(&original).0.digest(), real.digest);

    wait_eq("the clone's state", "doubted", || shelf.history(&clone.id())["state"].clone());
    let cloned = written(&clone, &beside);
    assert_eq!(shelf.prepared(&original).0.digest(), real.digest);
    assert_eq!(shelf.digest(&original, &["--history", &clone.id()]), cloned.digest);
}

#[test]
fn a_history_whose_record_is_damaged_can_be_forgotten() {
    let shelf = Shelf::new();
    let (lost_id, records) = {
        let (lost, _proxy) = shelf.start("");
        (lost.id(), shelf.objects("history"))
    };
    let (master, _proxy) = shelf.start("");
    records.iter().for_each(|record| flip_middle_byte(record));
    shelf.refuses(&[], "archive forget");
    succeeds(shelf.run(&["archive", "forget", &lost_id, "--yes"]));
    assert_eq!(shelf.digest(&master, &[]), master.digest());
    succeeds(shelf.run(&["archive", "verify"]));
}
