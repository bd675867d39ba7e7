//! Losses that neither the wall clock nor the last key count shows.

use super::*;

#[test]
fn a_clock_that_steps_back_does_not_hide_a_restart() {
    // Redis 6.2 does not say where in the stream its RDB lies.
    if Binary::chosen().version < (7, 0) {
        return;
    }
    for proxy_restarts in [false, true] {
        let mut scene = guarded();
        scene.master.churn(0, 100_000);
        scene.master.save();
        scene.master.churn(0, 3 << 20);
        scene.write_and_converge();
        wait_written(&scene.proxy);
        scene.relay.refuse();
        scene.master.restart();
        wait_until("the master to age", || scene.master.info().number("uptime_in_seconds") >= 2);
        scene.shim.skew_clock(-60);
        if proxy_restarts {
            scene.proxy.restart();
        }
        scene.relay.resume();
        scene.proxy.wait_log(&["holding", "restarted without the last"]);
    }
}

/// An empty master, and a proxy whose count of its keys stays at 0: it may not ask again.
fn with_uncounted_writes(config: &[&str]) -> (Server, Proxy, Server) {
    let master = Server::start(&[&["user repl on >secret +psync +replconf +ping +info"], config].concat());
    let settings = format!("{HOLD}\nupstream = {{ username = 'repl', password = 'secret' }}");
    let proxy = Proxy::synced(master.port(), &settings);
    let replica = Server::replica_of(proxy.port(), &["masteruser repl", "masterauth secret"]);
    master.run(&["ACL", "SETUSER", "repl", "-info"]);
    master.populate(100, 10);
    converged(&master, [&replica]);
    assert_eq!(proxy.status("/guard/last_keys"), 0);
    (master, proxy, replica)
}

#[test]
fn a_master_that_loses_its_first_writes_before_they_are_counted_is_held() {
    for refilled in [0, 5] {
        let (mut master, mut proxy, replica) = with_uncounted_writes(&[]);
        wait_written(&proxy);
        proxy.kill();
        master.restart_empty();
        master.populate(refilled, 10);
        proxy.restart();
        proxy.wait_link("holding");
        assert_eq!(replica.keys(), 101);
    }
}

#[test]
fn a_master_that_keeps_its_first_writes_or_never_had_any_is_not_held() {
    let (mut master, proxy, replica) = with_uncounted_writes(&["appendonly yes"]);
    master.restart();
    converged(&master, [&replica]);
    assert_eq!((replica.keys(), proxy.count("guard_trips_total")), (101, 0));

    let mut idle = Server::start(&["repl-ping-replica-period 1"]);
    let proxy = Proxy::synced(idle.port(), HOLD);
    wait_until("a PING", || proxy.offset() > 0);
    idle.restart_empty();
    proxy.wait_caught_up(&idle);
    assert_eq!(proxy.count("guard_trips_total"), 0);
}

#[test]
fn keys_that_had_long_expired_in_an_old_file_do_not_stand_in_for_lost_ones() {
    // A sync by way of the disk would overwrite the old file.
    let mut master = Server::start(&[QUIET, &["repl-diskless-sync yes"]].concat());
    master.run(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
    master.run(&["EVAL", "for n = 1, 300 do redis.call('SET', n, 'v', 'PX', 100) end", "0"]);
    master.save();
    master.run(&["DEBUG", "SET-ACTIVE-EXPIRE", "1"]);
    wait_eq("the keys", 0, || master.keys());
    master.populate(300, 10);
    let proxy = Proxy::synced(master.port(), HOLD);
    proxy.wait_status("/guard/last_keys", master.keys());
    master.restart();
    proxy.wait_link("holding");
}

#[test]
fn an_aof_that_clients_have_filled_since_the_start_does_not_pass_for_the_masters_own() {
    let mut master = Server::start(&["appendonly yes"]);
    let mut proxy = Proxy::synced(master.port(), HOLD);
    let replica = Server::replica_of(proxy.port(), &[]);
    master.populate(1000, 100);
    converged(&master, [&replica]);
    let keys = replica.keys();
    proxy.kill();
    std::fs::remove_dir_all(proxy.data_dir()).unwrap();
    master.restart_with(&["appendfilename other.aof", "dbfilename none.rdb"]);
    master.run(&["EVAL", "for n = 1, 200 do redis.call('SET', 'warm:' .. n, n) end", "0"]);
    proxy.restart();
    wait_eq("the hold", 1, || proxy.count("guard_holding"));
    assert_eq!(replica.keys(), keys);
}
