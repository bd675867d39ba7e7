//! After power loss the proxy keeps the longest part that it can prove, and fetches the rest.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

/// The most that one checksum covers.
const BLOCK: u64 = 256 * 1024;

/// A killed proxy with four segments, a replica at its head and one asleep at its start.
struct Outage {
    scene: Scene,
    sleeper: Server,
    segments: Vec<PathBuf>,
    head: u64,
    /// The end of a write that reached the files by itself, some 50 KB before the head.
    mark: u64,
}

impl Outage {
    fn new() -> Self {
        let mut scene = Scene::start("storage.backlog_size = '16MiB'");
        let mut sleeper = scene.join();
        sleeper.shutdown();
        while scene.proxy.files(".log").len() < 4 {
            scene.master.populate(300, 1000);
            scene.proxy.wait_caught_up(&scene.master);
            wait_written(&scene.proxy);
        }
        scene.write_and_converge();
        wait_written(&scene.proxy);
        let mark = scene.master.offset();
        scene.master.populate(50, 1000);
        scene.write_and_converge();
        wait_written(&scene.proxy);
        scene.proxy.kill();
        scene.relay.refuse();
        let (segments, head) = (scene.proxy.files(".log"), scene.master.offset());
        assert!(segments.len() == 4 && segment_start(&segments[3]) < mark);
        Self { scene, sleeper, segments, head, mark }
    }

    fn last(&self) -> &Path {
        &self.segments[3]
    }

    /// Starts the proxy with the master out of reach, and returns the head that it found.
    fn power_on(&mut self) -> u64 {
        self.scene.proxy.restart();
        self.scene.proxy.offset()
    }

    #[track_caller]
    fn keeps_all_before(&mut self, damage: u64) {
        let head = self.power_on();
        assert!((damage - BLOCK..=damage).contains(&head), "head {head}, damage at {damage}");
    }

    /// Converges everyone. Returns the full syncs of the master and of the sleeper since the outage.
    #[track_caller]
    fn recover(mut self) -> (u64, u64) {
        self.scene.relay.resume();
        self.scene.write_and_converge();
        self.sleeper.restart();
        converged(&self.scene.master, [&self.sleeper, &self.scene.join()]);
        assert_eq!(full_syncs_taken(&self.scene.replica), 1);
        (self.scene.master.sync_full() - 1, full_syncs_taken(&self.sleeper) - 1)
    }
}

#[test]
fn torn_tail_costs_no_full_sync() {
    let mut outage = Outage::new();
    resize(outage.last(), outage.mark + 1 - segment_start(outage.last()));
    assert_eq!(outage.power_on(), outage.mark);
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn zeroed_tail_costs_no_full_sync() {
    let mut outage = Outage::new();
    zero_from(outage.last(), outage.mark + 1 - segment_start(outage.last()));
    assert_eq!(outage.power_on(), outage.mark);
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn zeroes_past_the_head_are_not_taken_for_stream() {
    let mut outage = Outage::new();
    for file in [outage.last(), &index_of(outage.last())] {
        resize(file, file_size(file) + 4096);
    }
    assert_eq!(outage.power_on(), outage.head);
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn torn_checksums_cost_no_full_sync() {
    let mut outage = Outage::new();
    let index = index_of(outage.last());
    resize(&index, file_size(&index) / 2 + 1);
    let head = outage.power_on();
    assert!((segment_start(outage.last())..outage.head).contains(&head), "head {head}");
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn missing_last_segment_and_a_torn_one_before_it_cost_no_full_sync() {
    let mut outage = Outage::new();
    fs::remove_file(outage.last()).unwrap();
    resize(&outage.segments[2], 500_000);
    outage.keeps_all_before(segment_start(&outage.segments[2]) + 500_000);
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn missing_checksums_of_the_last_segment_cost_no_full_sync() {
    let mut outage = Outage::new();
    fs::remove_file(index_of(outage.last())).unwrap();
    outage.keeps_all_before(segment_start(outage.last()));
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn hole_among_the_last_writes_costs_no_full_sync() {
    let mut outage = Outage::new();
    flip_byte(outage.last(), outage.mark - 1 - segment_start(outage.last()));
    outage.keeps_all_before(outage.mark - 1);
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn missing_middle_segment_resyncs_only_replicas_before_the_gap() {
    let mut outage = Outage::new();
    // After a clean stop everything is synced, so the gap is not taken for a torn end.
    outage.power_on();
    outage.scene.proxy.terminate();
    fs::remove_file(&outage.segments[1]).unwrap();
    assert_eq!(outage.power_on(), outage.head);
    outage.scene.proxy.wait_status("/backlog/start_offset", segment_start(&outage.segments[2]));
    assert_eq!(outage.recover(), (1, 1));
}

#[test]
fn missing_snapshot_leaves_the_backlog_in_service() {
    let mut outage = Outage::new();
    fs::remove_file(&outage.scene.proxy.files(".rdb")[0]).unwrap();
    assert_eq!(outage.power_on(), outage.head);
    assert_eq!(outage.recover(), (1, 0));
}

#[test]
fn either_manifest_stands_in_for_the_other() {
    let mut outage = Outage::new();
    for name in ["manifest", "manifest.copy"] {
        let path = outage.scene.proxy.data_dir().join(name);
        outage.scene.proxy.kill();
        fs::remove_file(&path).unwrap();
        assert_eq!(outage.power_on(), outage.head);
        wait_until("the manifest to be written again", || path.exists());
    }
    assert_eq!(outage.recover(), (0, 0));
}

#[test]
fn with_both_manifests_torn_it_starts_afresh_and_spares_replicas_at_the_head() {
    let mut outage = Outage::new();
    for name in ["manifest", "manifest.copy"] {
        resize(&outage.scene.proxy.data_dir().join(name), 0);
    }
    outage.scene.proxy.restart();
    assert!(outage.scene.proxy.status("/history").is_null());
    outage.scene.relay.resume();
    outage.scene.proxy.wait_link("up");
    assert_eq!(outage.recover(), (1, 1));
}
