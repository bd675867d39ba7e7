//! Merging and retention keep the archive small, and every point within `keep_for` whole.

use std::time::Duration;

use super::*;
use crate::backup::pass;

#[test]
#[ignore = "slow"]
fn small_logs_are_merged_and_keep_their_times() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("archive.interval = '10ms'");
    let moments = [(); 6].map(|()| written(&master, &proxy));
    // Six seconds go into one object, and a slow machine may have needed several.
    let window = |path: &PathBuf| name_of(path).split('-').nth(5).unwrap().parse::<u64>().unwrap() / 6000;
    wait_for("one log for each window", || {
        let windows = Vec::from_iter(shelf.objects("log").iter().map(window));
        if windows.windows(2).all(|pair| pair[0] != pair[1]) { Ok(()) } else { Err(windows) }
    });
    for moment in &moments[1..4] {
        assert_eq!(shelf.digest(&master, &["--at", &moment.time]), moment.digest);
    }
    succeeds(shelf.run(&["archive", "verify"]));
}

#[test]
fn retention_deletes_the_old_and_keeps_whole_tails_and_foreign_files() {
    let shelf = Shelf::new();
    let (master, mut proxy) = shelf.start("archive.keep_for = '2s'");
    let first = written(&master, &proxy);
    // The only snapshot keeps its whole tail, however old that is.
    pass(Duration::from_millis(2100));
    written(&master, &proxy);
    let listings = || proxy.count(r#"archive_requests_total{operation="list"}"#);
    let before = listings();
    wait_until("retention to have had its chance", || listings() >= before + 2);
    assert_eq!(shelf.digest(&master, &["--offset", &first.offset]), first.digest);

    let oldest = [shelf.objects("snapshot").remove(0), shelf.objects("log").remove(0)];
    let foreign = oldest[1].with_extension("zst.bak");
    fs::copy(&oldest[1], &foreign).unwrap();
    proxy.configure(&shelf.settings("archive.keep_for = '2s'\narchive.snapshot_every = '1s'"));
    proxy.sighup();
    let mut moments = Vec::new();
    wait_until("the oldest objects to go", || {
        moments.push(written(&master, &proxy));
        oldest.iter().all(|path| !path.exists())
    });
    proxy.kill();

    assert!(foreign.exists());
    shelf.refuses(&["--offset", &(first.offset.parse::<u64>().unwrap() / 2).to_string()], "out of reach");
    let span = shelf.history(&master.id())["spans"][0].clone();
    let from = span["from_offset"].as_u64().unwrap();
    moments.retain(|moment| moment.offset.parse::<u64>().unwrap() >= from);
    for moment in [&moments[0], &moments[moments.len() - 1]] {
        assert_eq!(shelf.digest(&master, &["--offset", &moment.offset]), moment.digest);
    }
}
