//! A data directory of each earlier release still opens, and one of a newer format is left alone.
//!
//! Each fixture is what a released proxy wrote behind Redis 6.2, whose RDB every server loads: a snapshot with
//! `SET in-snapshot 1`, then `INCR n` three times, a failover, and two more. They are never regenerated.

use std::fs;
use std::path::Path;

use crate::backup::{digest_of_aof, succeeds};
use crate::harness::*;

const BY_0_1_0: &str = "format-1";
/// It was stopped cleanly. After the first `INCR` come a second snapshot, with the first one kept, and a message.
const BY_0_2_0: &str = "format-1-by-0.2.0";

/// A stopped proxy with a copy of the fixture, and no master.
fn with_fixture(name: &str, nobody: &Port) -> Proxy {
    let proxy = Proxy::new(nobody.number(), "");
    fs::create_dir(proxy.data_dir()).unwrap();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name);
    for (path, bytes) in contents(&fixture) {
        fs::write(proxy.data_dir().join(path.file_name().unwrap()), bytes).unwrap();
    }
    proxy
}

fn serves_its_snapshot_backlog_and_history(fixture: &str) {
    let nobody = Port::reserve();
    let mut proxy = with_fixture(fixture, &nobody);
    let verify = proxy.run(&["verify"]);
    assert_eq!(verify.code, Some(0), "{verify:?}");

    proxy.restart();
    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();
    wait_eq("the replica's offset", proxy.offset(), || replica.offset());
    assert_eq!(replica.run(&["GET", "in-snapshot"]).text(), "1");
    assert_eq!(replica.run(&["GET", "n"]).text(), "5");

    let era = proxy.status("/history/previous/0");
    let (id, end) = (era["id"].as_str().unwrap(), era["end"].as_u64().unwrap());
    let answer = RawReplica::connect(proxy.port()).resume(id, end);
    assert_eq!(answer, Answer::Continue { id: replica.id() });
    assert_eq!(proxy.count("storage_corruptions_total"), 0);
}

#[test]
fn directory_of_0_1_0_serves_its_snapshot_backlog_and_history() {
    serves_its_snapshot_backlog_and_history(BY_0_1_0);
}

#[test]
fn directory_of_0_2_0_serves_its_snapshot_backlog_and_history() {
    serves_its_snapshot_backlog_and_history(BY_0_2_0);
}

#[test]
fn directory_of_0_2_0_reaches_back_to_the_snapshot_that_it_kept() {
    let nobody = Port::reserve();
    let proxy = with_fixture(BY_0_2_0, &nobody);
    succeeds(proxy.run(&["export", "--offset", "0", "--output", "first.aof"]));
    let expected = Server::start(&[]);
    expected.run(&["SET", "in-snapshot", "1"]);
    assert_eq!(digest_of_aof(expected.binary(), &proxy.dir().join("first.aof")), expected.digest());
}

#[test]
fn directory_of_a_newer_format_is_refused_untouched() {
    let nobody = Port::reserve();
    // An upgrade may have been interrupted between the two manifests.
    for upgraded in [&["manifest", "manifest.copy"][..], &["manifest"]] {
        let proxy = with_fixture(BY_0_1_0, &nobody);
        for name in upgraded {
            let path = proxy.data_dir().join(name);
            let text = fs::read_to_string(&path).unwrap();
            fs::write(path, text.replacen(r#""format":1"#, r#""format":2"#, 1)).unwrap();
        }
        fs::write(proxy.data_dir().join("of-the-future.log"), "keep me").unwrap();
        let before = contents(&proxy.data_dir());
        for command in [&[][..], &["verify"]] {
            let refusal = proxy.run(command);
            assert_eq!(refusal.code, Some(1), "{refusal:?}");
            assert!(refusal.stderr.contains("format 2"), "{refusal:?}");
            assert!(contents(&proxy.data_dir()) == before, "{command:?} changed the directory");
        }
    }
}
