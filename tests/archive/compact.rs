//! `archive compact` is a restore drill that leaves a snapshot, unless that could differ from the master's data.

use super::*;
use crate::backup::write_timed_command;

fn compact(shelf: &Shelf, like: &Server) -> (Option<i32>, Value) {
    let outcome = with_helper(&shelf.reader, like, &["archive", "compact", "--json"]);
    let document: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"));
    (outcome.code, document["histories"][0].clone())
}

#[test]
fn its_snapshot_stands_in_for_a_fork_and_for_the_log_before_it() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    master.churn(3, 20_000);
    proxy.wait_status("/guard/last_keys", master.keys());
    master.run(&["SET", "counted", "1"]);
    wait_archived(&master, &proxy);
    let (code, report) = compact(&shelf, &master);
    assert_eq!(
        (code, &report["result"], &report["keys_checked"]),
        (Some(0), &"compacted".into(), &true.into()),
        "{report}"
    );
    assert_eq!(report["keys"], master.keys());
    assert_eq!(compact(&shelf, &master).1["result"], "unchanged");

    let older = [shelf.objects("log"), shelf.objects("snapshot")[..1].to_vec()].concat();
    let later = written(&master, &proxy);
    drop(proxy);
    older.iter().for_each(|path| fs::remove_file(path).unwrap());
    assert_eq!(shelf.digest(&master, &[]), later.digest);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn a_timed_command_is_neither_folded_nor_replayed_unasked() {
    // Valkey replays HPERSIST as it ran.
    if !Binary::chosen().has_field_expiries() || Binary::chosen().name().starts_with("Valkey") {
        return;
    }
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    let before = written(&master, &proxy);
    write_timed_command(&master);
    wait_archived(&master, &proxy);
    let (code, report) = compact(&shelf, &master);
    assert_eq!((code, &report["result"]), (Some(3), &"not_folded".into()), "{report}");
    assert_eq!(shelf.objects("snapshot").len(), 1);
    assert_eq!(shelf.history(&master.id())["spans"][0]["may_have_timed_commands"], true);
    shelf.refuses(&[], "--allow-timed-commands");
    assert_eq!(shelf.digest(&master, &["--offset", &before.offset]), before.digest);
}

#[test]
fn a_replay_that_lacks_keys_fails_the_drill() {
    let shelf = Shelf::new();
    let (master, proxy) = shelf.start("");
    master.run(&["SET", "first", "1"]);
    master.run(&["DEBUG", "POPULATE", "5000", "outside"]);
    proxy.wait_status("/guard/last_keys", master.keys());
    wait_eq("snapshots", 2, || shelf.objects("snapshot").len());
    master.run(&["SET", "second", "2"]);
    wait_archived(&master, &proxy);
    drop(proxy);
    // As if the host was lost before the snapshot with those keys was up.
    fs::remove_file(&shelf.objects("snapshot")[1]).unwrap();
    let (code, report) = compact(&shelf, &master);
    assert_eq!(code, Some(1), "{report}");
    assert!(report["reason"].as_str().unwrap().contains(&format!("has {} keys", master.keys() - 5000)), "{report}");
    assert_eq!(shelf.objects("snapshot").len(), 1);
}
