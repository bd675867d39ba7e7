//! Redis lists, counts and drops the replicas that its sidecar feeds, as it does its own.

use std::time::Duration;

use crate::harness::*;

fn with_replicas<const N: usize>(config: &[&str], settings: &str) -> (Node, [Server; N]) {
    let master = Node::start(config, settings);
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
    wait_eq("the list", [u32::from(master.port())], || master.listed());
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
            wait_eq("the list", [u32::from(master.port())], || master.listed());
            replica.follow(master.port());
        }
    });
    converged(&master.redis, [&replica]);
    assert_eq!((master.redis.sync_full(), full_syncs_taken(&replica)), (1, 1));
}

#[test]
fn redis_judges_every_login_and_drops_a_deleted_user_listed_or_not() {
    let master = Node::start(&["requirepass admin"], "node.max_links = 1");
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

    wait_eq("an unlisted replica", 1, || master.routed("fed", "over_max_links"));
    master.redis.run(&["ACL", "DELUSER", "second"]);
    wait_until("the unlisted replica to be dropped", || !second.link_up());
    assert!(first.link_up());
    master.redis.run(&["ACL", "DELUSER", "first"]);
    wait_until("the listed replica to be dropped", || !first.link_up());
}

#[test]
fn replicas_beyond_max_links_take_a_place_that_comes_free() {
    let master = Node::start(&[], "node.max_links = 2");
    let mut replicas: Vec<_> = (0..5).map(|_| Server::replica_of(master.port(), &[])).collect();
    converged(&master.redis, &replicas);
    wait_eq("two to be listed", (2, 3), || (master.listed().len(), master.routed("fed", "over_max_links")));
    wait_counts(&master, 2);

    let listed = master.listed();
    replicas.retain(|replica| !listed.contains(&replica.port().into()));
    wait_eq("two others", (2, 1), || (master.routed("fed", "listed"), master.routed("fed", "over_max_links")));
    wait_counts(&master, 2);
    converged(&master.redis, &replicas);
    assert_eq!((master.redis.sync_full(), master.sidecar.partial_syncs()), (1, 0));
}

#[test]
fn with_no_sentinel_any_number_of_replicas_cost_max_links_and_with_one_each_is_shown_in_turn() {
    let master = Node::start(&[], "node.max_links = 1");
    let replicas: Vec<_> = (0..5).map(|_| Server::replica_of(master.port(), &[])).collect();
    converged(&master.redis, &replicas);
    wait_eq("the unlisted", (1, 4), || (master.listed().len(), master.routed("fed", "over_max_links")));
    holds_for("one link", Duration::from_secs(1), || master.listed().len() == 1);

    let sentinel = Server::sentinel(&[&format!("sentinel monitor main 127.0.0.1 {} 1", master.port())]);
    wait_eq("a few at a time", 3, || master.routed("fed", "passing"));
    holds_for("a few at a time", Duration::from_secs(1), || master.routed("fed", "over_max_links") == 1);
    wait_eq("the replicas that Sentinel knows", 5, || sentinel.run(&["SENTINEL", "REPLICAS", "main"]).array().len());
    assert_eq!(master.sidecar.partial_syncs(), 0);
}

#[test]
fn a_silent_replica_gives_its_place_to_one_that_acknowledges() {
    let (master, [silent]) = with_replicas::<1>(&[], "node.max_links = 1");
    let other = Server::replica_of(master.port(), &[]);
    converged(&master.redis, [&silent, &other]);
    wait_eq("one link", 1, || master.listed().len());
    let [silent, other] = if master.listed() == [u32::from(silent.port())] { [silent, other] } else { [other, silent] };
    silent.freeze();
    master.wait_lists([other.port()]);
    wait_counts(&master, 1);
    silent.thaw();
    converged(&master.redis, [&silent, &other]);
    assert_eq!(master.sidecar.disconnects(), 0);
}

#[test]
fn a_frozen_replica_gets_no_new_link_that_would_let_writes_through() {
    let (master, [mut listed]) = with_replicas::<1>(&[], "node.max_links = 1");
    let frozen = Server::replica_of(master.port(), &[]);
    converged(&master.redis, [&frozen]);
    master.wait_lists([listed.port()]);
    master.redis.set("min-replicas-to-write", "1");
    frozen.freeze();
    master.redis.run(&["INCR", "n"]);
    // Longer than the three seconds after which a replica counts as silent.
    holds_for("the list", Duration::from_secs(5), || !master.listed().contains(&frozen.port().into()));
    listed.kill();
    wait_until("an empty list", || master.listed().is_empty());
    holds_for("an empty list", Duration::from_secs(1), || master.listed().is_empty());
    frozen.thaw();
    master.wait_lists([frozen.port()]);
}

#[test]
fn a_login_that_has_lost_psync_and_was_killed_gets_no_further_write_listed_or_not() {
    for (settings, route) in [("node.max_links = 2", "listed"), ("node.max_links = 1", "over_max_links")] {
        let (master, [first]) = with_replicas::<1>(&[], settings);
        converged(&master.redis, [&first]);
        wait_counts(&master, 1);
        master.redis.run(&["ACL", "SETUSER", "partner", "on", ">pw", "+psync", "+replconf", "+ping"]);
        let partner = Server::replica_of(master.port(), &["masteruser partner", "masterauth pw"]);
        converged(&master.redis, [&partner]);
        wait_eq(route, if route == "listed" { 2 } else { 1 }, || master.routed("fed", route));

        let mut client = master.redis.client();
        client.run(&["ACL", "SETUSER", "partner", "-psync"]);
        let [kill, write] = [encode(&["CLIENT", "KILL", "USER", "partner"]), encode(&["SET", "secret", "1"])];
        if route == "listed" {
            assert_eq!(client.pipeline(&[kill, write]).unwrap()[0].int(), 1);
            client.run(&["DEBUG", "SLEEP", "0.5"]);
        } else {
            // Its own task has to see the close first.
            assert_eq!(client.pipeline(&[kill]).unwrap()[0].int(), 1);
            wait_until("the partner to be dropped", || !partner.link_up());
            client.pipeline(&[write]).unwrap();
        }
        converged(&master.redis, [&first]);
        wait_until("Redis's refusal", || partner.log().contains("NOPERM"));
        assert_eq!(partner.run(&["EXISTS", "secret"]).int(), 0, "{route}");
    }
}

#[test]
fn a_connection_that_has_not_logged_in_is_in_no_table() {
    let master = Node::start(&["requirepass pw"], "");
    let requests: [&[&str]; 3] = [&["SYNC"], &["PSYNC", "?", "-1"], &["PSYNC", "?", "1", "FAILOVER"]];
    let _open = requests.map(|request| {
        let mut client = master.client();
        assert!(client.call(request).error().starts_with("NOAUTH"));
        client
    });
    assert_eq!(master.sidecar.status("/node/replicas"), serde_json::json!([]));
    assert!(master.listed().is_empty() && !master.sidecar.log().contains("passing a replica"));
}

#[test]
fn shutdown_waits_for_replicas_and_not_for_a_sidecar() {
    if Binary::chosen().version < (7, 0) {
        return;
    }
    // Far past the deadline of every wait here.
    let patient = ["shutdown-timeout 600"];
    let mut master = Node::start(&patient, OWN_LINK);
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
