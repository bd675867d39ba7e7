//! Nothing is guessed: which history counts, after a rewind, a clone, an empty master or a stranger.

use super::*;

#[test]
fn after_a_rewind_the_history_that_went_on_is_taken_and_the_other_can_be_named() {
    let shelf = Shelf::new();
    let mut scene = Scene::start(&shelf.settings(""));
    let shared = written(&scene.master, &scene.proxy);
    let heir = scene.heir();
    heir.promote();
    let (old_id, lost) = (scene.master.id(), written(&scene.master, &scene.proxy));
    written(&scene.master, &scene.proxy);
    let _old = scene.switch_to(heir);
    let after = written(&scene.master, &scene.proxy);

    assert_eq!(shelf.digest(&scene.master, &[]), after.digest);
    assert_eq!(shelf.digest(&scene.master, &["--at", &lost.time]), shared.digest);
    let told = succeeds(shelf.run(&["export", "--from-archive", "--at", &lost.time, "--output", "told.aof"]));
    assert!(told.stderr.contains(&format!("--history {old_id}")), "{told:?}");
    assert_eq!(shelf.digest(&scene.master, &["--at", &lost.time, "--history", &old_id[..12]]), lost.digest);

    // What the survivor builds on stays.
    succeeds(shelf.run(&["archive", "forget", &old_id, "--yes"]));
    shelf.refuses(&["--offset", &lost.offset, "--history", &old_id], "out of reach");
    assert_eq!(shelf.digest(&scene.master, &[]), after.digest);
}

#[test]
fn a_clone_that_runs_beside_its_original_makes_the_operator_choose() {
    let shelf = Shelf::new();
    let (original, proxy) = shelf.start("");
    let before = written(&original, &proxy);
    let (clone, _) = shelf.prepared(&original);
    let beside = Proxy::synced(clone.port(), &shelf.settings(""));
    // Upkeep is what notices it.
    proxy.configure(&shelf.settings("archive.interval = '10ms'"));
    proxy.sighup();
    wait_until("both to be contested", || {
        written(&original, &proxy);
        written(&clone, &beside);
        proxy.count("archive_doubted") == 1 && shelf.history(&original.id())["state"] == "contested"
    });
    drop((proxy, beside));

    let refusal = shelf.refuses(&[], "--history");
    assert!(refusal.stderr.contains(&original.id()) && refusal.stderr.contains(&clone.id()), "{refusal:?}");
    fails_with(shelf.run(&["prepare", "--dir", shelf.reader.dir().to_str().unwrap()]), "side by side");
    assert_eq!(shelf.digest(&original, &["--history", &clone.id()]), clone.digest());
    assert_eq!(shelf.digest(&original, &["--at", &before.time]), before.digest);

    fails_with(shelf.run(&["archive", "forget", &clone.id()]), "--yes");
    succeeds(shelf.run(&["archive", "forget", &clone.id(), "--yes"]));
    assert_eq!(shelf.digest(&original, &[]), original.digest());
}

#[test]
fn a_master_that_came_back_empty_is_not_the_newest_data_and_deletes_nothing() {
    let shelf = Shelf::new();
    let (mut master, proxy) = shelf.start("");
    let early = written(&master, &proxy);
    written(&master, &proxy);
    proxy.refresh().unwrap();
    proxy.configure(&shelf.settings("archive.snapshot_every = '1s'"));
    proxy.sighup();
    wait_until("a second snapshot", || shelf.objects("snapshot").len() >= 2);
    let (real_id, real) = (master.id(), written(&master, &proxy));
    drop(proxy);
    master.restart_empty();
    // Redis 6.2 does not say that it has loaded nothing, so only its few keys give it away.
    if master.binary().version >= (7, 0) {
        master.populate(1000, 10);
    }
    let proxy = Proxy::synced(master.port(), &shelf.settings("archive.keep_for = '1s'"));
    wait_archived(&master, &proxy);
    let rounds = proxy.count(r#"archive_requests_total{operation="list"}"#);
    wait_until("retention to have had its chance", || {
        written(&master, &proxy);
        proxy.count(r#"archive_requests_total{operation="list"}"#) > rounds + 6
    });

    assert_eq!(proxy.count("archive_doubted"), 1);
    assert_eq!(shelf.history(&master.id())["state"], "doubted");
    let (prepared, outcome) = shelf.prepared(&master);
    assert_eq!(prepared.digest(), real.digest);
    assert_eq!(shelf.digest(&master, &["--offset", &early.offset]), early.digest);
    assert!(outcome.stderr.contains("is doubted"), "{outcome:?}");
    // Nor does the data directory make it so.
    let dir = TempDir::new().unwrap();
    let beside = succeeds(with_helper(&proxy, &master, &["prepare", "--dir", dir.path().to_str().unwrap()]));
    assert!(beside.stdout.contains(&real_id), "{beside:?}");

    succeeds(shelf.run(&["archive", "accept", &master.id()]));
    wait_eq("the doubt", 0, || proxy.count("archive_doubted"));
    assert_eq!(shelf.digest(&master, &[]), master.digest());
    assert_eq!(shelf.history(&real_id)["state"], "replaced");
    assert_eq!(shelf.digest(&master, &["--history", &real_id]), real.digest);
}

#[test]
fn a_stranger_is_doubted_and_a_restart_from_an_aof_is_not() {
    let shelf = Shelf::new();
    let with_aof = || {
        let server = Server::start(&[QUIET, &["appendonly yes"]].concat());
        server.populate(500, 10);
        server
    };
    let (stranger, mut master) = (with_aof(), with_aof());
    let proxy = Proxy::synced(master.port(), &shelf.settings(""));
    wait_until("the stranger to be plainly older", || stranger.info().number("uptime_in_seconds") >= 4);
    written(&master, &proxy);
    master.restart();
    let restarted = written(&master, &proxy);
    assert_eq!(shelf.history(&master.id())["state"], "current");

    let misled = Proxy::synced(stranger.port(), &shelf.settings(""));
    written(&stranger, &misled);
    assert!(misled.status("/archive/doubt").as_str().unwrap().contains("already running"));
    assert_eq!(shelf.digest(&master, &[]), restarted.digest);
}

/// Fails over twice with nothing archived meanwhile, and returns the id of the first master.
fn fail_over_twice(shelf: &Shelf, proxy_follows: bool) -> (Scene, String) {
    let mut scene = Scene::start(&shelf.settings(""));
    let heirs = [scene.heir(), scene.heir()];
    heirs[1].follow(heirs[0].port());
    wait_until("the heirs to be plainly older", || heirs[1].info().number("uptime_in_seconds") >= 4);
    let first_id = scene.master.id();
    written(&scene.master, &scene.proxy);
    scene.proxy.kill();
    if proxy_follows {
        scene.proxy.configure("");
        scene.proxy.restart();
    }
    for heir in heirs {
        converged(&scene.master, [&heir]);
        heir.promote();
        scene.switch_to(heir);
        write_at_random(&scene.master, 10);
        if proxy_follows {
            scene.proxy.wait_caught_up(&scene.master);
        }
    }
    scene.proxy.configure(&shelf.settings(""));
    scene.proxy.restart();
    written(&scene.master, &scene.proxy);
    (scene, first_id)
}

#[test]
fn a_proxy_that_followed_two_failovers_links_them_for_the_archive() {
    let shelf = Shelf::new();
    let (scene, first_id) = fail_over_twice(&shelf, true);
    assert_eq!(shelf.history(&first_id)["state"], "continued");
    assert_eq!(shelf.digest(&scene.master, &[]), scene.master.digest());
}

#[test]
fn a_proxy_that_missed_two_failovers_needs_an_operator_although_it_kept_its_directory() {
    let shelf = Shelf::new();
    let (scene, first_id) = fail_over_twice(&shelf, false);
    assert_eq!(shelf.history(&scene.master.id())["state"], "doubted");
    succeeds(shelf.run(&["archive", "accept", &scene.master.id()]));
    assert_eq!(shelf.history(&first_id)["state"], "replaced");
    succeeds(shelf.run(&["archive", "forget", &first_id, "--yes"]));
    assert_eq!(shelf.objects("snapshot").len(), 1);
    assert_eq!(shelf.digest(&scene.master, &[]), scene.master.digest());
}

#[test]
fn a_master_that_goes_back_under_the_same_id_never_mixes_its_bytes_with_the_old() {
    let shelf = Shelf::new();
    let mut scene = Scene::start(&shelf.settings(""));
    let (id, old) = (scene.master.id(), written(&scene.master, &scene.proxy));
    let rolled_back = Server::start(QUIET);
    // A master takes its lasting id with its first replica.
    Server::replica_of(rolled_back.port(), QUIET).wait_link_up();
    scene.relay.disguise(&rolled_back.id(), &id);
    let _old = scene.switch_to(rolled_back);
    let edition = format!("{id}-1");
    scene.proxy.wait_status("/archive/history", edition.as_str());
    scene.master.churn(1, 300_000);
    scene.proxy.wait_status("/archive/offset", scene.master.offset());
    assert_eq!(shelf.digest(&scene.master, &["--history", &id]), old.digest);
    assert_eq!(shelf.digest(&scene.master, &["--history", &edition]), scene.master.digest());
}
