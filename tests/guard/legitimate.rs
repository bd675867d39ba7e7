//! A false hold stops all replication. Each of these brings a history that looks unrelated, and must be followed.

use super::*;

#[test]
fn a_restart_from_an_aof_is_followed_however_late_the_proxy_sees_it_and_whatever_its_clock_says() {
    let mut scene = guarded();
    keep_an_aof(&scene.master);
    scene.master.restart_with(&["appendonly yes"]);
    never_held(&scene);

    // The master's last bytes wait in the socket until its successor is seconds old.
    scene.proxy.process().freeze();
    scene.master.run(&["INCR", "n"]);
    scene.master.restart();
    wait_until("the master to age", || scene.master.info().number("uptime_in_seconds") >= 3);
    scene.shim.skew_clock(-60);
    scene.proxy.process().thaw();
    never_held(&scene);
}

#[test]
fn a_restart_of_both_is_followed() {
    let mut scene = guarded();
    keep_an_aof(&scene.master);
    scene.write_and_converge();
    scene.proxy.kill();
    scene.master.restart_with(&["appendonly yes"]);
    wait_until("the master to age", || scene.master.info().number("uptime_in_seconds") >= 3);
    scene.proxy.restart();
    never_held(&scene);
}

#[test]
fn an_upgrade_in_place_or_by_failover_is_followed() {
    let (Some(old), Some(new)) = (REDIS_6_2.binary(), REDIS_8_8.binary()) else { return };
    for in_place in [true, false] {
        let mut master = Server::start_with(old, QUIET);
        master.populate(200, 100);
        let relay = Relay::start(master.port());
        let proxy = Proxy::synced(relay.port(), HOLD);
        let mut next = Server::start_with(new, QUIET);
        if in_place {
            master.shutdown();
            std::fs::copy(master.dir().join("dump.rdb"), next.dir().join("dump.rdb")).unwrap();
            next.restart();
        } else {
            next.follow(master.port());
            next.wait_link_up();
            master.kill();
            next.promote();
        }
        relay.point_at(next.port());
        wait_until("the new master's id", || proxy.status("/history/id") == next.id());
        assert_eq!((next.keys(), proxy.count("guard_trips_total")), (201, 0));
    }
}

#[test]
fn two_failovers_while_the_proxy_is_away_are_followed() {
    let mut scene = guarded();
    let first = scene.heir();
    let second = scene.heir();
    ran_beside(&scene, &second);
    scene.relay.refuse();
    first.promote();
    second.follow(first.port());
    first.populate(50, 100);
    converged(&first, [&second]);
    second.promote();
    scene.switch_to(second);
    never_held(&scene);
    assert_eq!(scene.master.sync_full(), 1);
}

#[test]
fn a_master_that_took_a_new_id_for_lack_of_replicas_is_followed() {
    let scene = guarded();
    let id = scene.master.id();
    ran_beside(&scene, &scene.master);
    scene.master.set("repl-backlog-ttl", "1");
    scene.relay.refuse();
    wait_until("a new id", || scene.master.id() != id);
    scene.relay.resume();
    never_held(&scene);
}

#[test]
fn a_changed_address_is_followed_at_a_reload_and_at_a_restart() {
    let mut scene = guarded();
    let others = [(); 2].map(|()| Server::start(QUIET));
    ran_beside(&scene, &others[1]);
    for (other, (keys, restarts)) in others.into_iter().zip([(1000, false), (10, true)]) {
        other.populate(keys, 10);
        scene.proxy.configure(&format!("{HOLD}\nupstream.address = '{}'", other.address()));
        if restarts {
            scene.proxy.restart();
        }
        scene.master = other;
        never_held(&scene);
    }
}

#[test]
fn a_second_tier_follows_whichever_first_tier_has_followed_a_restart() {
    let mut master = Server::start(&["appendonly yes"]);
    master.populate(200, 100);
    let mut first_tier = [(); 2].map(|()| Proxy::synced(master.port(), HOLD));
    let service = Relay::start(first_tier[0].port());
    let second_tier = Proxy::synced(service.port(), HOLD);
    wait_until("the other proxy to age", || first_tier[1].status("/uptime_seconds").as_u64() >= Some(4));

    first_tier[0].kill();
    master.restart();
    wait_until("the new history", || first_tier[1].status("/history/id") == master.id());
    service.point_at(first_tier[1].port());
    second_tier.wait_caught_up(&master);
    assert_eq!(second_tier.count("guard_trips_total"), 0);
}

#[test]
fn a_hold_ends_when_the_master_has_its_aof_again_but_not_with_one_that_was_filled_since() {
    for is_its_own in [true, false] {
        let mut scene = guarded();
        let digest = scene.master.digest();
        keep_an_aof(&scene.master);
        scene.master.restart_with(&["appendfilename other.aof", "dbfilename none.rdb", "appendonly yes"]);
        scene.proxy.wait_link("holding");
        if is_its_own {
            scene.master.restart_with(&["appendfilename appendonly.aof"]);
            scene.write_and_converge();
            assert_eq!((scene.master.keys(), scene.proxy.count("guard_holding")), (202, 0));
        } else {
            scene.master.populate(200, 10);
            holds(&scene, &digest);
            scene.master.restart();
            holds(&scene, &digest);
        }
    }
}

#[test]
fn keys_that_expired_while_the_master_was_down_are_not_lost() {
    let mut scene = guarded();
    keep_an_aof(&scene.master);
    scene.master.run(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
    let brief = Vec::from_iter((0..1000).map(|key| encode(&["SET", &format!("brief:{key}"), "v", "PX", "1"])));
    scene.master.client().pipeline(&brief).unwrap();
    wait_counted(&scene);
    scene.relay.refuse();
    scene.master.restart_with(&["appendonly yes"]);
    wait_eq("the keys", 202, || scene.master.keys());
    scene.relay.resume();
    never_held(&scene);
}

#[test]
fn a_flushall_that_the_proxy_missed_with_the_masters_id_is_no_loss() {
    // Redis 6.2 does not say whether it has been a replica meanwhile.
    if Binary::chosen().version < (7, 0) {
        return;
    }
    let scene = guarded();
    let id = scene.master.id();
    scene.master.set("repl-backlog-ttl", "1");
    scene.relay.refuse();
    wait_until("a new id", || scene.master.id() != id);
    scene.master.run(&["FLUSHALL"]);
    scene.relay.resume();
    never_held(&scene);
}
