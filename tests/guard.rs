//! With `guard.mode = "hold"`, a master that has lost its data, or a stranger in its place, wipes nobody.

mod blind_spots;
mod legitimate;
mod strangers;

use std::time::Duration;

use crate::harness::*;

const HOLD: &str = "guard.mode = 'hold'";

fn guarded() -> Scene {
    let scene = Scene::start(HOLD);
    wait_counted(&scene);
    scene
}

/// Waits until the guard has seen the master's present key count.
fn wait_counted(scene: &Scene) {
    scene.proxy.wait_status("/guard/last_keys", scene.master.keys());
}

/// Waits until the proxy has heard from its master while `other` had been running for a measurable time.
fn ran_beside(scene: &Scene, other: &Server) {
    wait_until("the server to age", || other.info().number("uptime_in_seconds") >= 2);
    scene.master.populate(scene.master.keys() as usize / 10, 10);
    converged(&scene.master, [&scene.replica]);
    wait_counted(scene);
}

fn keep_an_aof(master: &Server) {
    master.set("appendonly", "yes");
    wait_until("the AOF's rewrite", || {
        let info = master.info();
        info.number("aof_rewrite_in_progress") + info.number("aof_rewrite_scheduled") == 0
    });
}

/// The proxy holds, has not synced from the master, and gives old and new replicas `digest`.
#[track_caller]
fn holds(scene: &Scene, digest: &str) {
    scene.proxy.wait_link("holding");
    assert_eq!(scene.proxy.count("guard_holding"), 1);
    let newcomer = Server::replica_of(scene.proxy.port(), &[]);
    for replica in [&scene.replica, &newcomer] {
        replica.wait_link_up();
        wait_eq("the last good data", digest, || replica.digest());
    }
    holds_for("no PSYNC", Duration::from_millis(1200), || {
        let info = scene.master.info();
        info.number("sync_full") + info.number("sync_partial_ok") == 0
    });
    assert_eq!(full_syncs_taken(&scene.replica), 1);
}

#[track_caller]
fn never_held(scene: &Scene) {
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("guard_trips_total"), 0);
    assert_eq!(scene.proxy.count("guard_holding"), 0);
}

#[test]
fn master_that_comes_back_empty_wipes_nobody_until_accepted() {
    let mut scene = guarded();
    let digest = scene.master.digest();
    scene.master.restart_empty();
    holds(&scene, &digest);
    scene.proxy.wait_log(&["psync-proxy accept", "psync-proxy restore"]);

    scene.proxy.restart();
    holds(&scene, &digest);

    let accept = scene.proxy.run(&["accept"]);
    assert_eq!(accept.code, Some(0), "{accept:?}");
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("guard_holding"), 0);
    assert_eq!(scene.full_syncs(), (1, 2));
}

#[test]
fn master_with_a_few_fresh_keys_is_held_even_once_it_has_filled_up() {
    let mut scene = guarded();
    assert_eq!(scene.proxy.post("/guard/accept").code, 409);
    let digest = scene.master.digest();
    scene.master.restart_empty();
    scene.master.populate(5, 10);
    holds(&scene, &digest);

    // New keys do not bring the lost ones back, and a restart does not forget that.
    scene.master.populate(1000, 10);
    holds(&scene, &digest);
    scene.proxy.restart();
    holds(&scene, &digest);

    assert_eq!(scene.proxy.post("/guard/accept").code, 200);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 2));

    // One acceptance is for one incident.
    wait_counted(&scene);
    scene.master.restart_empty();
    scene.proxy.wait_link("holding");
}

#[test]
fn master_that_empties_while_the_proxy_is_down_is_held() {
    let mut scene = guarded();
    let digest = scene.master.digest();
    wait_written(&scene.proxy);
    scene.proxy.kill();
    scene.master.restart_empty();
    scene.proxy.restart();
    holds(&scene, &digest);
}

#[test]
fn master_that_restarts_from_a_much_older_rdb_is_held() {
    let mut scene = guarded();
    scene.master.save();
    scene.master.churn(0, 3 << 20);
    // Redis 6.2 does not say where in the stream its RDB lies, so only lost keys show.
    if scene.master.binary().version < (7, 0) {
        scene.master.populate(1000, 10);
    }
    scene.write_and_converge();
    wait_counted(&scene);
    let digest = scene.master.digest();
    scene.master.restart();
    holds(&scene, &digest);

    assert_eq!(scene.proxy.post("/guard/accept").code, 200);
    scene.write_and_converge();
    assert_eq!(full_syncs_taken(&scene.replica), 2);
}

#[test]
fn second_proxy_with_a_new_volume_does_not_wipe_the_replicas_that_reach_it() {
    let mut scene = guarded();
    scene.master.populate(20, 100);
    scene.write_and_converge();
    let digest = scene.master.digest();
    scene.master.restart_empty();
    let second = Proxy::synced(scene.master.port(), HOLD);
    scene.replica.follow(second.port());
    wait_until("refusals", || second.count(r#"downstream_syncs_total{reason="held_back"}"#) >= 2);
    assert_eq!(second.count("guard_holding"), 1);
    assert_eq!(scene.replica.digest(), digest);

    // A replica with nothing to lose is served.
    converged(&scene.master, [&Server::replica_of(second.port(), &[])]);
    assert_eq!(second.post("/guard/accept").code, 200);
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (1, 2));
}

#[test]
fn hold_ends_by_itself_when_the_real_master_is_back() {
    let mut scene = guarded();
    let digest = scene.master.digest();
    let real = scene.switch_to(Server::start(QUIET));
    holds(&scene, &digest);
    scene.switch_to(real);
    scene.write_and_converge();
    assert_eq!(scene.proxy.count("guard_holding"), 0);
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn flushall_in_the_stream_is_not_held() {
    let scene = guarded();
    scene.master.run(&["FLUSHALL"]);
    converged(&scene.master, [&scene.replica]);
    scene.relay.cut();
    never_held(&scene);
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn failover_is_not_held_however_far_it_rewinds() {
    let mut scene = guarded();
    let heir = scene.heir();
    heir.promote();
    // Uptime, which tells a promotion from a restart, comes in whole seconds.
    wait_until("the heir to age", || heir.info().number("uptime_in_seconds") >= 5);
    scene.master.churn(0, 3 << 20);
    scene.write_and_converge();
    scene.switch_to(heir);
    never_held(&scene);
    assert_eq!(scene.full_syncs(), (0, 2));
}

#[test]
fn master_that_restarts_with_all_its_data_is_not_held_however_slowly_it_loads() {
    let mut scene = guarded();
    // A server that loads answers INFO after every 2 MB.
    scene.master.populate(100, 100_000);
    scene.write_and_converge();
    wait_counted(&scene);
    scene.master.shutdown();
    scene.master.begin_restart_with(&["key-load-delay 12000"]);
    assert_eq!(scene.master.info().text("loading"), "1");
    wait_eq("loading", "0", || scene.master.info().text("loading"));
    scene.proxy.wait_caught_up(&scene.master);
    never_held(&scene);
    // Redis 6.2 comes back under an unrelated id.
    let forgot = u64::from(scene.master.binary().version < (7, 0));
    assert_eq!(scene.full_syncs(), (forgot, 1 + forgot));
}

#[test]
fn in_follow_mode_an_empty_master_is_a_warning_and_a_metric() {
    let mut scene = Scene::start("");
    wait_counted(&scene);
    scene.master.restart_empty();
    scene.write_and_converge();
    scene.proxy.wait_log(&["WARN", "guard.mode"]);
    assert_eq!(scene.proxy.count("guard_trips_total"), 1);
    assert_eq!(scene.proxy.count("guard_holding"), 0);
    assert_eq!(scene.full_syncs(), (1, 2));
}

#[test]
fn without_info_any_other_history_is_held_and_forked_once() {
    let mut master = Server::start(&["user repl on >secret +psync +replconf +ping"]);
    master.populate(100, 100);
    let config = format!("{HOLD}\nupstream = {{ username = 'repl', password = 'secret' }}");
    let proxy = Proxy::synced(master.port(), &config);
    let replica = Server::replica_of(proxy.port(), &["masteruser repl", "masterauth secret"]);
    converged(&master, [&replica]);
    let digest = master.digest();
    master.restart_empty();
    proxy.wait_link("holding");
    holds_for("one fork", Duration::from_secs(3), || master.sync_full() == 1);
    assert_eq!(replica.digest(), digest);

    assert_eq!(proxy.post("/guard/accept").code, 200);
    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), full_syncs_taken(&replica)), (2, 2));
}
