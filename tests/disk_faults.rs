//! With a full, failing or stalled disk the proxy feeds live replicas from memory, spares the
//! master, says so, and recovers by itself.

use std::time::Duration;

use crate::harness::*;

const SMALL: &str = "storage = { backlog_size = '64MiB', memory = '2MiB' }";

/// Writes many times what memory and the sockets hold, at a pace that a live replica keeps.
fn write_past_memory(scene: &Scene) {
    for _ in 0..32 {
        scene.master.churn(3, 512 * 1024);
        let offset = scene.master.offset();
        wait_until("the replica to keep up", || scene.replica.offset() >= offset);
    }
}

fn wait_degraded(proxy: &Proxy, wanted: u64) {
    wait_eq("storage_degraded", wanted, || proxy.count("storage_degraded"));
}

fn rides_out(fault: Disk) {
    let mut scene = Scene::start(SMALL);
    scene.shim.disk(fault);
    write_past_memory(&scene);
    wait_degraded(&scene.proxy, 1);
    assert!(scene.proxy.status("/backlog/degraded").is_string());
    assert_eq!(scene.proxy.get("/healthz").code, 200);
    scene.write_and_converge();
    assert_eq!(scene.master.info().number("sync_partial_ok"), 0, "the proxy's link broke");
    assert_eq!(scene.proxy.partial_syncs(), 0, "the replica's link broke");

    // The snapshot is out of reach now, and a new one could not be stored.
    let newcomer = Server::replica_of(scene.proxy.port(), &[]);
    holds_for("one fork", Duration::from_secs(2), || scene.master.forks() == 1);

    scene.shim.disk(Disk::Healthy);
    wait_degraded(&scene.proxy, 0);
    converged(&scene.master, [&newcomer]);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (2, 1));

    // The new backlog and the new snapshot are really on the disk.
    wait_written(&scene.proxy);
    scene.proxy.restart();
    scene.write_and_converge();
    scene.join();
    assert_eq!(scene.full_syncs(), (2, 1));
}

#[test]
fn full_disk_is_ridden_out() {
    rides_out(Disk::Full);
}

#[test]
fn failing_disk_is_ridden_out() {
    rides_out(Disk::Failing);
}

#[test]
fn stalled_disk_is_ridden_out() {
    rides_out(Disk::Stalled);
}

#[test]
fn disk_recovers_with_no_writes_to_prompt_it() {
    let scene = Scene::start(SMALL);
    scene.shim.disk(Disk::Full);
    scene.write_and_converge();
    wait_degraded(&scene.proxy, 1);
    scene.shim.disk(Disk::Healthy);
    wait_degraded(&scene.proxy, 0);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn new_master_is_not_forked_again_and_again_for_a_full_disk() {
    let mut scene = Scene::start(SMALL);
    scene.shim.disk(Disk::Full);
    let stranger = Server::start(QUIET);
    stranger.populate(200, 1000);
    scene.switch_to(stranger);
    wait_degraded(&scene.proxy, 1);
    // The first attempt may be how the proxy learns of the disk.
    holds_for("at most one fork", Duration::from_secs(3), || scene.master.forks() <= 1);
    let wasted = scene.master.sync_full();

    scene.shim.disk(Disk::Healthy);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (wasted + 1, 2));
}

#[test]
fn proxy_restarted_on_a_full_disk_feeds_its_replicas() {
    let mut scene = Scene::start(SMALL);
    wait_written(&scene.proxy);
    scene.shim.disk(Disk::Full);
    scene.proxy.restart();
    scene.write_and_converge();
    wait_degraded(&scene.proxy, 1);
    scene.shim.disk(Disk::Healthy);
    wait_degraded(&scene.proxy, 0);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn rewind_that_the_disk_never_recorded_is_not_undone_by_a_crash() {
    let mut scene = Scene::start(SMALL);
    let heir = scene.heir();
    heir.promote();
    scene.master.populate(100, 1000);
    scene.proxy.wait_caught_up(&scene.master);
    wait_written(&scene.proxy);

    scene.shim.disk(Disk::Failing);
    heir.populate(300, 1000);
    scene.switch_to(heir);
    scene.proxy.wait_caught_up(&scene.master);
    scene.proxy.kill();
    scene.shim.disk(Disk::Healthy);
    scene.proxy.restart();
    scene.write_and_converge();
    scene.join();
    assert_eq!(scene.master.sync_full(), 0);
}

#[test]
fn stalled_disk_does_not_keep_the_proxy_from_stopping() {
    let mut scene = Scene::start(SMALL);
    scene.shim.disk(Disk::Stalled);
    scene.write_and_converge();
    assert!(scene.proxy.terminate().code().is_some());
    scene.shim.disk(Disk::Healthy);
    scene.proxy.restart();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn a_restart_on_a_slow_disk_keeps_the_backlog_while_the_proxy_gains_on_the_master() {
    let mut scene = Scene::start(SMALL);
    scene.replica.freeze();
    scene.proxy.terminate();
    // Five seconds' work for that disk, where a link that is falling behind waits for two.
    scene.master.churn(3, 24 << 20);
    scene.shim.disk(Disk::Slow);
    scene.proxy.restart();
    scene.proxy.wait_caught_up(&scene.master);

    scene.replica.thaw();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 1));
    assert!(!scene.proxy.log().contains("degraded"));
}

#[test]
fn a_disk_that_stays_slower_than_the_stream_is_given_up() {
    let scene = Scene::start(SMALL);
    scene.shim.disk(Disk::Slow);
    wait_until("the proxy to go on without the disk", || {
        scene.master.churn(3, 1 << 20);
        scene.proxy.count("storage_degraded") == 1
    });
    assert_eq!(scene.master.info().number("sync_partial_ok"), 0, "the proxy's link broke");
}
