//! `export --max-age` fails once the data may be old, which an idle master's is not.

use super::*;

fn export(proxy: &Proxy, age: &str) -> Outcome {
    proxy.run(&["export", "--max-age", age, "--output", "export.aof"])
}

#[test]
fn only_a_lost_master_makes_the_data_old_on_every_tier() {
    let mut master = Server::start(QUIET);
    let first = Proxy::synced(master.port(), "guard.mode = 'hold'");
    let mut second = Proxy::synced(first.port(), "");
    master.populate(10, 10);
    first.wait_status("/guard/last_keys", master.keys());
    pass(Duration::from_millis(2100));
    for proxy in [&first, &second] {
        succeeds(export(proxy, "2s"));
        fs::remove_file(proxy.dir().join("export.aof")).unwrap();
    }

    // The master answers again, but the data is no longer its own.
    master.restart_empty();
    first.wait_link("holding");
    pass(Duration::from_millis(2100));
    fails_with(export(&first, "2s"), "may be older than 2s");
    fails_with(export(&second, "2s"), "may be older than 2s");
    second.terminate();
    fails_with(export(&second, "2s"), "may be older than 2s");
    assert!(!first.dir().join("export.aof").exists());
    succeeds(export(&second, "1h"));
}

#[test]
fn a_replica_whose_link_is_silent_does_not_make_the_data_current() {
    let master = Server::start(QUIET);
    let link = Relay::start(master.port());
    let replica = Server::replica_of(link.port(), QUIET);
    replica.wait_link_up();
    let mut proxy = Proxy::synced(replica.port(), "");
    assert!(!succeeds(export(&proxy, "1h")).stderr.contains("may lag"));

    link.silence();
    master.run(&["SET", "unsent", "v"]);
    wait_until("the silence to last", || replica.info().number("master_last_io_seconds_ago") >= 4);
    fails_with(export(&proxy, "3s"), "may be older than 3s");
    proxy.terminate();
    fails_with(export(&proxy, "3s"), "may be older than 3s");
    assert!(succeeds(export(&proxy, "1h")).stderr.contains("may lag"));
}
