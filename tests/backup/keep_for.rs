//! `snapshot.keep_for` keeps points in reach that a new snapshot would put out of it.

use super::*;

const KEEP: &str = "snapshot.keep_for = '1h'";

/// A moment, and then a new snapshot that has replaced the old one on the disk.
fn moment_before_refresh(scene: &Scene) -> Moment {
    write_at_random(&scene.master, 100);
    let moment = Moment::of(&scene.master, &scene.proxy);
    scene.master.run(&["INCR", "n"]);
    scene.proxy.wait_caught_up(&scene.master);
    scene.proxy.refresh().unwrap();
    wait_eq("the manifest's snapshot", scene.proxy.status("/snapshot/offset"), || {
        manifest(&scene.proxy)["snapshot"]["position"]["offset"].clone()
    });
    moment
}

#[track_caller]
fn reaches(scene: &Scene, moment: &Moment) {
    assert_eq!(exported_digest(&scene.master, &scene.proxy, &["--at", &moment.time]), moment.digest);
}

#[track_caller]
fn wait_snapshots(scene: &Scene, count: usize) {
    wait_eq("snapshot files", count, || scene.proxy.files(".rdb").len());
}

#[test]
fn points_outlast_refreshes_restarts_and_a_clock_step_with_three_more_snapshots_at_most() {
    let mut scene = Scene::start(KEEP);
    let mut moments = Vec::from_iter((0..5).map(|_| moment_before_refresh(&scene)));
    wait_snapshots(&scene, 4);
    scene.proxy.restart();
    scene.proxy.wait_link("up");
    moments.push(moment_before_refresh(&scene));
    wait_snapshots(&scene, 4);
    scene.shim.skew_clock(120);
    holds_for("the files", Duration::from_millis(1500), || scene.proxy.files(".rdb").len() == 4);
    scene.shim.skew_clock(0);
    moments.iter().step_by(2).for_each(|moment| reaches(&scene, moment));

    scene.proxy.configure("");
    assert_eq!(scene.proxy.post("/reload").code, 200);
    wait_snapshots(&scene, 1);
    fails_with(scene.proxy.run(&["export", "--output", "-", "--at", &moments[5].time]), "reach");
}

#[test]
fn a_snapshot_goes_with_time_and_with_the_backlog() {
    let scene = Scene::start("snapshot.keep_for = '2s'");
    moment_before_refresh(&scene);
    wait_snapshots(&scene, 1);

    let scene = Scene::start(&format!("{KEEP}\nstorage.backlog_size = '4MiB'"));
    scene.master.churn(0, 3 * MIB);
    moment_before_refresh(&scene);
    wait_snapshots(&scene, 2);
    scene.master.churn(0, 3 * MIB);
    wait_snapshots(&scene, 1);
    assert_eq!(scene.proxy.status("/reach/from_offset"), scene.proxy.status("/snapshot/offset"));
}

#[test]
fn points_outlast_a_failover_and_a_rewind_but_not_a_new_history() {
    let mut scene = Scene::start(KEEP);
    let first = moment_before_refresh(&scene);
    let heir = scene.heir();
    heir.promote();
    scene.switch_to(heir);
    scene.write_and_converge();
    let second = moment_before_refresh(&scene);
    moment_before_refresh(&scene);
    reaches(&scene, &first);

    let forks = scene.master.forks();
    succeeds(scene.proxy.run(&["restore", "--yes", "--offset", &second.offset]));
    assert_eq!(scene.master.digest(), second.digest);
    scene.write_and_converge();
    wait_snapshots(&scene, 2);
    assert_eq!(scene.master.forks(), forks);
    reaches(&scene, &first);

    scene.switch_to(Server::start(QUIET));
    scene.write_and_converge();
    wait_snapshots(&scene, 1);
    fails_with(scene.proxy.run(&["export", "--output", "-", "--at", &first.time]), "reach");
}

#[test]
fn the_sidecar_of_a_new_master_fetches_a_snapshot_so_that_there_is_a_past() {
    let master = Node::start(&[], "");
    let mut heir = master.replica(&[]);
    master.redis.populate(100, 100);
    master.wait_feeds(&[&heir]);
    heir.sidecar.configure(&Node::settings(&heir.redis, KEEP));
    heir.sidecar.restart();
    heir.sidecar.wait_link("up");
    let has_snapshot = |node: &Node| node.sidecar.status("/snapshot/usable") == true;
    holds_for("no fork beside a replica", std::time::Duration::from_secs(1), || !has_snapshot(&heir));

    heir.redis.promote();
    wait_until("a snapshot", || has_snapshot(&heir));
    assert_eq!(heir.redis.forks(), 1);
}
