//! A master that goes back in time and keeps its id, as when its virtual machine is rolled back.
//!
//! No command does that to a server, so the relay shows a second master under the id of the first.

use crate::harness::*;

/// Replaces the master by one with no keys and a lower offset. Returns the id, and where its old branch ended.
fn roll_back(scene: &mut Scene, just_before: impl FnOnce(&Server)) -> (String, u64) {
    scene.master.churn(0, 100_000);
    scene.write_and_converge();
    scene.proxy.wait_status("/guard/last_keys", scene.master.keys());
    just_before(&scene.master);
    let (id, offset) = (scene.master.id(), scene.master.offset());
    let rolled_back = Server::start(QUIET);
    // A master takes its lasting id, and begins to count, with its first replica.
    Server::replica_of(rolled_back.port(), QUIET).wait_link_up();
    scene.relay.disguise(&rolled_back.id(), &id);
    scene.switch_to(rolled_back);
    (id, offset)
}

/// `converged`, but for the id.
#[track_caller]
fn has_the_data(master: &Server, replica: &Server) {
    wait_until("the replica to reach the master's offset", || replica.offset() == master.offset() && replica.link_up());
    assert_eq!(replica.digest(), master.digest());
}

#[test]
fn replicas_on_the_abandoned_branch_are_not_resumed_on_the_new_one() {
    let mut scene = Scene::start("");
    let second_tier = Proxy::synced(scene.proxy.port(), "");
    let far_replica = Server::replica_of(second_tier.port(), QUIET);
    let (id, old_end) = roll_back(&mut scene, |master| converged(master, [&far_replica]));
    wait_eq("the proxy's full sync", 2, || scene.master.sync_full());
    scene.proxy.wait_link("up");
    assert!(scene.proxy.terminate().success());
    scene.proxy.restart();

    scene.master.churn(1, 300_000);
    scene.proxy.wait_status("/history/offset", scene.master.offset());
    let answer = RawReplica::connect(scene.proxy.port()).resume(&id, old_end);
    assert!(matches!(answer, Answer::Full { .. }), "{answer:?}");
    let answer = RawReplica::connect(scene.proxy.port()).resume(&id, scene.master.offset());
    assert!(matches!(answer, Answer::Continue { .. }), "{answer:?}");
    has_the_data(&scene.master, &scene.replica);
    has_the_data(&scene.master, &far_replica);
    assert_eq!(scene.master.sync_full(), 2);
}

#[test]
fn a_held_master_is_not_resumed_once_its_offset_has_passed_the_proxys() {
    let mut scene = Scene::start("guard.mode = 'hold'");
    let (_, old_end) = roll_back(&mut scene, |_| {});
    scene.proxy.wait_link("holding");
    assert!(scene.proxy.terminate().success());
    scene.master.churn(1, 300_000);
    assert!(scene.master.offset() > old_end);
    scene.proxy.restart();
    scene.proxy.wait_status("/upstream/offset", scene.master.offset());
    scene.proxy.wait_link("holding");
    assert_eq!(scene.proxy.offset(), old_end);

    let restore = scene.proxy.run(&["restore", "--yes"]);
    assert!(restore.code == Some(1) && restore.stderr.contains("gone back in time"), "{restore:?}");
    assert_eq!(scene.proxy.run(&["accept"]).code, Some(0));
    has_the_data(&scene.master, &scene.replica);
}

#[test]
fn a_second_tier_also_holds_if_the_snapshot_on_offer_lies_beyond_its_offset() {
    let mut scene = Scene::start("");
    let mut second_tier = Proxy::synced(scene.proxy.port(), "guard.mode = 'hold'");
    let (_, old_end) = roll_back(&mut scene, |master| {
        second_tier.wait_caught_up(master);
        second_tier.wait_status("/guard/last_keys", master.keys());
        assert!(second_tier.terminate().success());
    });
    wait_eq("the proxy's full sync", 2, || scene.master.sync_full());
    scene.proxy.wait_link("up");
    scene.master.run(&["SET", "one", &"x".repeat(300_000)]);
    scene.proxy.wait_status("/history/offset", scene.master.offset());
    scene.proxy.wait_status("/guard/last_keys", 1);
    assert_eq!(scene.proxy.run(&["refresh"]).code, Some(0));
    scene.proxy.wait_status("/snapshot/offset", scene.master.offset());

    second_tier.restart();
    second_tier.wait_link("holding");
    assert_eq!(second_tier.offset(), old_end);
}

#[test]
fn a_second_tier_holds_by_its_own_guard_and_its_ack_links_cost_no_fork() {
    let mut scene = Scene::start("");
    let second_tier = Proxy::synced(scene.proxy.port(), "guard.mode = 'hold'");
    let (id, old_end) = roll_back(&mut scene, |master| {
        second_tier.wait_caught_up(master);
        second_tier.wait_status("/guard/last_keys", master.keys());
    });
    wait_eq("the proxy's full sync", 2, || scene.master.sync_full());
    scene.proxy.wait_link("up");
    let mut ack_link = RawReplica::connect(scene.proxy.port());
    ack_link.client.call(&["REPLCONF", "capa", "proxy-link=2"]);
    let answer = ack_link.resume(&id, scene.master.offset());
    assert!(matches!(answer, Answer::Refused(_)), "{answer:?}");

    scene.master.run(&["SET", "one", &"x".repeat(300_000)]);
    second_tier.wait_link("holding");
    assert_eq!(second_tier.offset(), old_end);
    assert_eq!(scene.master.sync_full(), 2);
}
