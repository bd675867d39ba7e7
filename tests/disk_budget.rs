//! The data directory returns to its budget by itself, and the proxy notices what others do to it.

use std::fs;
use std::path::Path;

use crate::harness::*;

const MIB: u64 = 1 << 20;

fn backlog_of(mebibytes: u64) -> String {
    format!("storage = {{ backlog_size = '{mebibytes}MiB', memory = '256KiB' }}")
}

fn write(master: &Server, proxy: &Proxy, mebibytes: u64) {
    for _ in 0..mebibytes {
        master.churn(0, MIB as usize);
        proxy.wait_caught_up(master);
    }
    wait_written(proxy);
}

fn segment_bytes(proxy: &Proxy) -> u64 {
    proxy.files(".log").iter().filter_map(|path| fs::metadata(path).ok()).map(|metadata| metadata.len()).sum()
}

fn wait_within(proxy: &Proxy, mebibytes: u64) {
    wait_for("the segments to fit their budget", || {
        let bytes = segment_bytes(proxy);
        if bytes <= mebibytes * MIB * 5 / 4 { Ok(()) } else { Err(bytes) }
    });
}

fn wait_degraded(proxy: &Proxy, wanted: u64) {
    wait_eq("storage_degraded", wanted, || proxy.count("storage_degraded"));
}

fn wait_exists(path: &Path) {
    wait_until("the file to be made again", || path.exists());
}

#[test]
fn files_that_could_not_be_removed_go_once_the_disk_works() {
    let scene = Scene::start(&backlog_of(4));
    write(&scene.master, &scene.proxy, 4);
    scene.shim.disk(Disk::Failing);
    scene.master.churn(0, 2 * MIB as usize);
    scene.proxy.wait_caught_up(&scene.master);
    wait_degraded(&scene.proxy, 1);
    scene.proxy.wait_log(&["no longer joins the backlog"]);
    scene.shim.disk(Disk::Healthy);
    wait_degraded(&scene.proxy, 0);
    wait_within(&scene.proxy, 1);
    wait_until("the old snapshot to go", || scene.proxy.files(".rdb").is_empty());
}

#[test]
fn lowered_budget_is_met_with_no_writes_and_keeps_the_newest_part() {
    let master = Server::start(QUIET);
    let mut proxy = Proxy::synced(master.port(), &backlog_of(1024));
    write(&master, &proxy, 10);
    let resumes_at = master.offset();
    write(&master, &proxy, 1);
    let missed = master.offset() - resumes_at;
    let read = |proxy: &Proxy| {
        let mut replica = RawReplica::connect(proxy.port());
        assert_eq!(replica.resume(&master.id(), resumes_at), Answer::Continue { id: master.id() });
        replica.stream(missed)
    };
    let before = read(&proxy);
    assert_eq!(proxy.files(".log").len(), 1);

    proxy.configure(&backlog_of(2));
    proxy.sighup();
    wait_within(&proxy, 2);
    assert!(read(&proxy) == before);
    proxy.restart();
    assert!(read(&proxy) == before);
    write(&master, &proxy, 1);
    assert_eq!(proxy.count("storage_corruptions_total"), 0);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn deleted_directory_is_made_again_and_locked() {
    let mut scene = Scene::start("");
    wait_written(&scene.proxy);
    wait_until("the directory to be deleted", || fs::remove_dir_all(scene.proxy.data_dir()).is_ok());
    scene.proxy.wait_log(&["data directory was deleted"]);
    scene.proxy.wait_status("/snapshot", serde_json::Value::Null);
    wait_exists(&scene.proxy.data_dir().join("manifest"));
    wait_degraded(&scene.proxy, 0);
    assert!(scene.proxy.run(&["verify"]).stderr.contains("locked"));

    scene.write_and_converge();
    wait_written(&scene.proxy);
    scene.proxy.restart();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
    scene.join();
}

#[test]
fn deleted_files_are_noticed_before_a_replica_needs_them() {
    let scene = Scene::start("");
    wait_written(&scene.proxy);
    for (deleted, suffix) in [(1, ".rdb"), (2, ".log")] {
        fs::remove_file(&scene.proxy.files(suffix)[0]).unwrap();
        wait_eq("corruptions", deleted, || scene.proxy.count("storage_corruptions_total"));
    }
    wait_until("their indexes to go", || scene.proxy.files(".idx").is_empty());
    let manifest = scene.proxy.data_dir().join("manifest");
    fs::remove_file(&manifest).unwrap();
    wait_exists(&manifest);
    scene.write_and_converge();
}

#[test]
fn directory_that_is_away_for_a_while_loses_nothing() {
    let scene = Scene::start("");
    let away = scene.proxy.dir().join("away");
    fs::rename(scene.proxy.data_dir(), &away).unwrap();
    wait_degraded(&scene.proxy, 1);
    scene.write_and_converge();
    fs::rename(&away, scene.proxy.data_dir()).unwrap();
    wait_degraded(&scene.proxy, 0);
    scene.join();
    assert_eq!(scene.proxy.count("storage_corruptions_total"), 0);
    assert_eq!(scene.master.sync_full(), 1);
}

#[test]
fn directory_of_another_history_in_its_place_is_left_alone() {
    let scene = Scene::start("");
    let other_master = Server::start(QUIET);
    let mut other = Proxy::synced(other_master.port(), "");
    other.terminate();
    let before: Vec<_> = contents(&other.data_dir()).into_values().collect();

    fs::rename(scene.proxy.data_dir(), scene.proxy.dir().join("away")).unwrap();
    wait_degraded(&scene.proxy, 1);
    fs::rename(other.data_dir(), scene.proxy.data_dir()).unwrap();
    wait_until("the reason", || scene.proxy.status("/backlog/degraded").to_string().contains("another history"));
    scene.write_and_converge();
    assert!(contents(&scene.proxy.data_dir()).into_values().eq(before));
}
