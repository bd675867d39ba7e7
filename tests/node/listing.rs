//! Redis lists, counts and drops the replicas that its sidecar feeds, as it does its own.

use std::time::Duration;

use crate::harness::*;

/// What the sidecar's own link announces.
const NO_PORT: u32 = 65536;

fn with_replicas<const N: usize>(config: &[&str], settings: &str) -> (Node, [Server; N]) {
    let master = Node::start(config, settings);
    master.sidecar.wait_link("up");
    let replicas = [(); N].map(|()| Server::replica_of(master.port(), config));
    master.wait_lists(replicas.iter().map(Server::port));
    (master, replicas)
}

#[track_caller]
fn wait_counts(master: &Node, replicas: i64) {
    let mut client = master.client();
    client.run(&["INCR", "n"]);
    assert_eq!(client.run(&["WAIT", &replicas.to_string(), "30000"]).int(), replicas);
    assert_eq!(client.run(&["WAIT", "9", "300"]).int(), replicas);
}

#[test]
fn wait_counts_each_replica_and_forgets_one_that_has_left() {
    let (master, mut replicas) = with_replicas::<3>(&[], "");
    wait_counts(&master, 3);
    replicas[0].freeze();
    wait_counts(&master, 2);
    replicas[0].thaw();

    for (gone, replica) in replicas.iter_mut().enumerate() {
        let mut client = master.client();
        client.run(&["INCR", "n"]);
        let left = 3 - gone as i64;
        assert_eq!(client.run(&["WAIT", &left.to_string(), "30000"]).int(), left);
        replica.kill();
        wait_eq("the count for the same write", left - 1, || client.run(&["WAIT", "0", "1"]).int());
    }
    wait_eq("the list", [NO_PORT], || master.listed());
    wait_counts(&master, 0);
    assert_eq!(master.redis.sync_full(), 1);
}

#[test]
fn waitaof_counts_the_replicas_that_have_synced() {
    if Binary::chosen().version < (7, 2) {
        return;
    }
    let (master, replicas) = with_replicas::<2>(&["appendfsync always"], "");
    replicas[0].set("appendonly", "yes");
    let mut client = master.client();
    wait_eq("WAITAOF", 1, || {
        client.run(&["INCR", "n"]);
        client.run(&["WAITAOF", "0", "2", "300"]).array()[1].int()
    });
}

#[test]
fn min_replicas_to_write_counts_replicas_and_never_the_sidecar() {
    let master = Node::start(&["min-replicas-to-write 1"], "");
    let writable = || !matches!(master.client().call(&["INCR", "n"]), Reply::Error(_));
    master.sidecar.wait_log(&["min-replicas-to-write"]);
    holds_for("no writes", Duration::from_millis(600), || !writable());

    let mut first = Server::replica_of(master.port(), &[]);
    master.wait_lists([first.port()]);
    assert!(writable());
    master.redis.set("min-replicas-to-write", "2");
    assert!(!writable());
    let mut second = Server::replica_of(master.port(), &[]);
    master.wait_lists([first.port(), second.port()]);
    assert!(writable());

    master.redis.set("min-replicas-to-write", "1");
    second.kill();
    converged(&master.redis, [&first]);
    first.shutdown();
    wait_eq("the list", [0u32; 0], || master.listed());
    holds_for("no writes", Duration::from_millis(600), || !writable());

    first.restart();
    wait_until("writes", writable);
    master.wait_lists([first.port()]);
    converged(&master.redis, [&first]);
}

#[test]
fn killing_one_link_drops_that_replica_and_disturbs_no_other() {
    let (master, replicas) = with_replicas::<3>(&[], "");
    let load = Load::start(&master.redis);
    // Oldest first, so that each is the one that fills the store when it goes.
    for round in 1..=3 {
        let links = master.redis.run(&["CLIENT", "LIST", "TYPE", "replica"]);
        let id = links.text().strip_prefix("id=").and_then(|rest| rest.split(' ').next()).unwrap();
        assert_eq!(master.redis.run(&["CLIENT", "KILL", "ID", id]).int(), 1);
        wait_eq("resumed replicas", round, || master.sidecar.partial_syncs());
        master.wait_lists(replicas.iter().map(Server::port));
        load.advance(20);
    }
    load.stop();
    converged(&master.redis, &replicas);
    assert_eq!((master.sidecar.disconnects(), master.sidecar.count("upstream_syncs_total")), (3, 1));
}

#[test]
fn the_stream_stays_whole_as_it_moves_between_links_inside_large_values() {
    let (master, [replica]) = with_replicas::<1>(&["repl-backlog-size 64mb"], "");
    let nobody = Port::reserve();
    let done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = master.redis.client();
            let value = "x".repeat(700_000);
            while !done.load(std::sync::atomic::Ordering::Relaxed) {
                client.run(&["SET", "large", &value]);
                client.run(&["INCR", "n"]);
                client.run(&["WAIT", "9", "20"]);
            }
        });
        let _stop = OnDrop(|| done.store(true, std::sync::atomic::Ordering::Relaxed));
        for _ in 0..5 {
            master.wait_lists([replica.port()]);
            replica.follow(nobody.number());
            wait_eq("the list", [NO_PORT], || master.listed());
            replica.follow(master.port());
        }
    });
    converged(&master.redis, [&replica]);
    assert_eq!((master.redis.sync_full(), full_syncs_taken(&replica)), (1, 1));
}

#[test]
fn redis_judges_every_login_and_drops_a_deleted_user_listed_or_not() {
    let master = Node::start(&["requirepass admin"], "node.max_links = 1");
    master.sidecar.wait_link("up");
    let add_user =
        |name: &str, rights: &[&str]| master.redis.run(&[&["ACL", "SETUSER", name, "on", ">pw"], rights].concat());
    let replica = |name: &str| Server::replica_of(master.port(), &[&format!("masteruser {name}"), "masterauth pw"]);
    add_user("first", &["+psync", "+replconf"]);
    add_user("second", &["+psync", "+replconf"]);
    add_user("reader", &["+replconf", "+get"]);

    let first = replica("first");
    master.wait_lists([first.port()]);
    let second = replica("second");
    converged(&master.redis, [&first, &second]);
    let reader = replica("reader");
    wait_until("Redis's refusal", || reader.log().contains("NOPERM"));
    let stranger = replica("nobody");
    wait_until("Redis's refusal", || stranger.log().contains("WRONGPASS"));
    assert!(master.client().call(&["PSYNC", "?", "-1"]).error().starts_with("NOAUTH"));
    assert_eq!(master.sidecar.full_syncs(), 2);

    wait_eq("the second's pass to end", 1, || master.routed("fed", "over_max_links"));
    master.redis.run(&["ACL", "DELUSER", "second"]);
    wait_until("the unlisted replica to be dropped", || !second.link_up());
    assert!(first.link_up());
    master.redis.run(&["ACL", "DELUSER", "first"]);
    wait_until("the listed replica to be dropped", || !first.link_up());
}

#[test]
fn replicas_beyond_max_links_pass_through_the_list_and_take_a_place_that_comes_free() {
    let master = Node::start(&[], "node.max_links = 2");
    master.sidecar.wait_link("up");
    let mut replicas: Vec<_> = (0..5).map(|_| Server::replica_of(master.port(), &[])).collect();
    wait_eq("all to be listed once", 5, || master.listed().len());
    wait_eq("two to stay", (2, 3), || (master.listed().len(), master.routed("fed", "over_max_links")));
    wait_counts(&master, 2);

    let listed = master.listed();
    replicas.retain(|replica| !listed.contains(&replica.port().into()));
    wait_eq("two others", (2, 1), || (master.routed("fed", "listed"), master.routed("fed", "over_max_links")));
    wait_counts(&master, 2);
    converged(&master.redis, &replicas);
    assert_eq!((master.redis.sync_full(), master.sidecar.partial_syncs()), (1, 0));
}

#[test]
fn shutdown_waits_for_replicas_and_not_for_a_sidecar() {
    if Binary::chosen().version < (7, 0) {
        return;
    }
    // Far past the deadline of every wait here.
    let patient = ["shutdown-timeout 600"];
    let mut master = Node::start(&patient, "");
    let mut replica = master.replica(&patient);
    master.redis.populate(100, 100);
    master.wait_feeds(&[&replica]);
    replica.sidecar.wait_link("up");
    master.redis.populate(100, 10_000);
    master.redis.shutdown();
    assert_eq!(replica.redis.keys(), 201);
    wait_until("the replica to see its master gone", || !replica.redis.link_up());
    replica.redis.shutdown();

    master.redis.restart();
    master.sidecar.wait_link("up");
    master.redis.run(&["INCR", "n"]);
    master.redis.shutdown();
}
