//! `kill -9` of the proxy, at any moment, costs no data and no needless full sync.

use std::fs;

use crate::harness::*;

#[test]
fn fifteen_kills_under_load_cost_nobody_a_full_sync() {
    let mut scene = Scene::start("");
    let second = scene.join();
    let load = Load::start(&scene.master);
    for kill in 0..15 {
        scene.proxy.restart();
        // Redis 6.2 forgets its position if its PSYNC goes unanswered, so it is let in first.
        if kill % 3 == 0 || scene.master.binary().version < (7, 0) {
            wait_eq("replicas resumed", 2, || scene.proxy.partial_syncs());
        }
        load.advance(fastrand::u64(0..30));
    }
    load.stop();
    converged(&scene.master, [&scene.replica, &second, &scene.join()]);
    assert_eq!(scene.full_syncs(), (1, 1));
    assert_eq!(full_syncs_taken(&second), 1);
}

fn kill_inside(place: Inside) {
    let mut scene = Scene::start("");
    scene.stop_inside(place);
    wait_written(&scene.proxy);
    scene.proxy.kill();
    scene.relay.cut();
    scene.relay.resume();
    scene.proxy.restart();
    scene.write_and_converge();
    // A newcomer replays the files across the seam.
    scene.join();
    assert_eq!(scene.full_syncs(), (1, 1));
}

#[test]
fn kill_inside_a_value_repeats_and_loses_nothing() {
    kill_inside(Inside::Value);
}

#[test]
fn kill_inside_a_transaction_repeats_and_loses_nothing() {
    kill_inside(Inside::Transaction);
}

/// Lets half of a 4 MB snapshot through, and restarts the proxy with the master out of reach.
fn kill_halfway_through_a_snapshot(proxy: &mut Proxy, relay: &Relay, before: u64) {
    relay.wait_stopped();
    wait_until("a part of the snapshot to reach the disk", || disk_use(proxy) > before + 500_000);
    proxy.kill();
    relay.refuse();
    proxy.restart();
    wait_until("that part to be removed", || disk_use(proxy) < before + 100_000);
}

fn disk_use(proxy: &Proxy) -> u64 {
    let sizes = proxy.files("").into_iter().flat_map(fs::metadata);
    sizes.map(|file| file.len()).sum()
}

#[test]
fn unfinished_first_snapshot_is_never_resumed_from() {
    let master = Server::start(QUIET);
    master.populate(400, 10_000);
    let relay = Relay::start(master.port());
    relay.stop_after(2_000_000);
    let mut proxy = Proxy::start(relay.port(), "");
    kill_halfway_through_a_snapshot(&mut proxy, &relay, 0);
    assert_eq!(proxy.get("/readyz").code, 503);
    assert!(proxy.status("/history").is_null() && proxy.status("/snapshot").is_null());

    relay.resume();
    let replica = Server::replica_of(proxy.port(), &[]);
    converged(&master, [&replica]);
    assert_eq!(master.sync_full(), 2);
    assert_eq!(master.info().number("sync_partial_ok"), 0);
}

#[test]
fn kill_during_a_refresh_leaves_the_old_snapshot_in_service() {
    let mut scene = Scene::start("");
    let old = scene.proxy.status("/snapshot/offset");
    scene.master.populate(400, 10_000);
    scene.write_and_converge();
    wait_written(&scene.proxy);
    let before = disk_use(&scene.proxy);
    scene.relay.stop_after(2_000_000);
    assert_eq!(scene.proxy.post("/snapshot/refresh").code, 202);
    kill_halfway_through_a_snapshot(&mut scene.proxy, &scene.relay, before);
    assert_eq!(scene.proxy.status("/snapshot/offset"), old);
    scene.join();

    scene.relay.resume();
    scene.write_and_converge();
    assert_eq!(scene.full_syncs(), (2, 1));
}

#[test]
#[ignore = "slow"]
fn kill_at_each_step_of_a_switch_of_history_leaves_one_whole_history() {
    let masters = [Server::start(QUIET), Server::start(QUIET)];
    masters.iter().for_each(|master| master.populate(100, 1000));
    let relay = Relay::start(masters[0].port());
    let mut proxy = Proxy::new(relay.port(), "");
    let shim = Shim::load_into(&mut proxy);
    proxy.restart();

    let (mut held, mut outcomes) = (0, [0, 0]);
    for step in 1.. {
        let (old, new) = (&masters[held], &masters[1 - held]);
        relay.point_at(old.port());
        relay.resume();
        proxy.restart();
        proxy.wait_link("up");
        old.run(&["INCR", "n"]);
        proxy.wait_caught_up(old);
        wait_written(&proxy);
        let (old_snapshot, syncs) = (proxy.files(".rdb").remove(0), old.sync_full() + new.sync_full());

        shim.kill_at_step(step);
        relay.point_at(new.port());
        relay.cut();
        wait_until("the kill or the end of the switch", || shim.has_killed() || !old_snapshot.exists());
        proxy.kill();
        let finished = !shim.has_killed();
        shim.kill_at_step(0);

        relay.refuse();
        proxy.restart();
        let switched = proxy.status("/history/id") == new.id();
        assert!(switched || !finished, "the old snapshot went before the new history was safe");
        outcomes[usize::from(switched)] += 1;
        held ^= usize::from(switched);
        // The proxy's offset, since the master may have sent a PING since the kill.
        let replica = Server::replica_of(proxy.port(), &[]);
        replica.wait_link_up();
        let wanted = (masters[held].id(), proxy.count("repl_offset_bytes"), masters[held].digest());
        wait_eq("the history", wanted, || (replica.id(), replica.offset(), replica.digest()));
        assert!(old.sync_full() + new.sync_full() <= syncs + 1, "step {step}");
        if finished {
            break;
        }
    }
    assert!(outcomes.iter().all(|&kills| kills > 0), "kills on one side only: {outcomes:?}");
}

#[test]
fn replica_ahead_of_the_proxy_waits_and_is_never_sent_back_in_time() {
    let scene = Scene::start("");
    let ahead = scene.heir();
    scene.relay.hold_links();
    scene.master.populate(10, 100);
    converged(&scene.master, [&ahead]);
    ahead.follow(scene.proxy.port());

    let (id, offset) = (scene.master.id(), scene.master.offset());
    let answer = RawReplica::connect(scene.proxy.port()).resume(&id, offset);
    assert!(matches!(&answer, Answer::Refused(why) if why.starts_with("NOMASTERLINK")), "{answer:?}");

    let mut waiting = RawReplica::connect(scene.proxy.port());
    waiting.send_psync(&[&id, &(offset + 1).to_string()]);
    scene.relay.resume();
    assert_eq!(waiting.answer(), Answer::Continue { id });
    converged(&scene.master, [&scene.replica, &ahead]);
    assert_eq!(scene.full_syncs(), (1, 1));
    assert_eq!(full_syncs_taken(&ahead), 1);
}
