//! Failovers by command and by Sentinel, and a master that comes back empty.

use std::time::Duration;

use crate::harness::*;

/// A master and two replicas, of which the first is preferred, all following their own Redis.
fn three_nodes(settings: &str) -> [Node; 3] {
    let master = Node::start(&[], settings);
    master.redis.populate(200, 100);
    let [heir, other] = ["replica-priority 10", "replica-priority 100"].map(|priority| master.replica(&[priority]));
    master.wait_lists([heir.port(), other.port()]);
    // Writes from before the first sync are not in the stream, and leave the offsets at zero.
    master.redis.run(&["SET", "in-the-stream", "1"]);
    master.wait_feeds(&[&heir, &other]);
    heir.sidecar.wait_link("up");
    other.sidecar.wait_link("up");
    [master, heir, other]
}

fn watch(master: &Node, down_after: &str) -> Server {
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
    Server::sentinel(&[&monitor, &format!("sentinel down-after-milliseconds main {down_after}")])
}

/// The ports of the replicas that `sentinel` knows, sorted. `None` while it cannot reach one of them.
fn known_replicas(sentinel: &Server) -> Option<Vec<u16>> {
    let replicas = sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
    let port = |replica: &Reply| {
        let field = |name| replica.array().chunks(2).find(|pair| pair[0].text() == name).map(|pair| pair[1].text());
        let ready = field("flags") == Some("slave") && field("master-link-status") == Some("ok");
        field("port").filter(|_| ready)?.parse().ok()
    };
    let mut ports: Vec<_> = replicas.array().iter().map(port).collect::<Option<_>>()?;
    ports.sort();
    Some(ports)
}

fn wait_knows(sentinel: &Server, replicas: [&Node; 2]) {
    let mut ports = replicas.map(Node::port).to_vec();
    ports.sort();
    wait_eq("Sentinel's replicas", Some(ports), || known_replicas(sentinel));
}

#[test]
fn sentinel_finds_promotes_and_repoints_replicas_that_sidecars_feed() {
    let [mut master, heir, other] = three_nodes("");
    let sentinel = watch(&master, "2000");
    wait_knows(&sentinel, [&heir, &other]);
    master.redis.run(&["INCR", "n"]);
    master.wait_feeds(&[&heir, &other]);

    master.redis.kill();
    wait_until("+switch-master", || sentinel.log().contains(&format!("{} 127.0.0.1 {}\n", master.port(), heir.port())));
    assert_eq!(heir.client().run(&["INCR", "n"]).int(), 2);
    heir.wait_feeds(&[&other]);
    assert_eq!((heir.redis.forks(), full_syncs_taken(&other.redis)), (0, 1));
}

#[test]
fn failover_by_command_loses_nothing_with_and_without_a_target() {
    let [first, second, third] = three_nodes("");
    let load = Load::start(&first.redis);
    first.redis.run(&["FAILOVER", "TO", "127.0.0.1", &second.port().to_string()]);
    wait_eq("the new master", "master", || second.redis.info().text("role"));
    load.point_at(&second.redis);
    third.redis.follow(second.port());
    second.sidecar.wait_log(&["passing a replica through", "failover"]);
    second.wait_lists([first.port(), third.port()]);
    load.advance(20);

    second.redis.run(&["FAILOVER"]);
    let (heir, other) = wait_for("a new master", || {
        let mut pairs = [(&first, &third), (&third, &first)].into_iter();
        pairs.find(|(node, _)| node.redis.info().text("role") == "master").ok_or("none")
    });
    load.point_at(&heir.redis);
    other.redis.follow(heir.port());
    load.advance(20);
    load.stop();
    heir.wait_feeds(&[&second, other]);
    assert_eq!([&first, &second, &third].map(|node| full_syncs_taken(&node.redis)), [0, 1, 1]);
}

#[test]
fn a_spliced_replica_is_not_taken_back_while_a_failover_waits_for_it() {
    let [first, second, _third] = three_nodes("");
    first.redis.run(&["FAILOVER", "TO", "127.0.0.1", &second.port().to_string()]);
    wait_eq("the new master", "master", || second.redis.info().text("role"));
    second.redis.client().pipeline(&[encode(&["INCR", "n"]), encode(&["WAIT", "1", "10000"])]).unwrap();
    second.sidecar.wait_status("/history/id", second.redis.id());
    second.sidecar.wait_link("up");

    // Frozen, so that it cannot take the replica back before the order is given.
    let sidecar = second.sidecar.process();
    let is_listed = || second.listed().contains(&first.port().into());
    wait_until("the old master to stay listed", || {
        sidecar.thaw();
        wait_until("the old master to be listed", is_listed);
        sidecar.freeze();
        is_listed()
    });
    first.redis.freeze();
    second.redis.run(&["INCR", "n"]);
    second.redis.run(&["FAILOVER", "TO", "127.0.0.1", &first.port().to_string()]);
    sidecar.thaw();
    holds_for("its connection", Duration::from_secs(2), is_listed);

    first.redis.thaw();
    wait_eq("the old master's return", "master", || first.redis.info().text("role"));
}

/// The master comes back empty, and its replicas keep their data.
fn emptied(config: &[&str]) -> ([Node; 3], Server, String) {
    let [mut master, heir, other] = three_nodes("guard.mode = 'hold'");
    let sentinel = watch(&master, "60000");
    wait_knows(&sentinel, [&heir, &other]);
    master.sidecar.wait_status("/guard/last_keys", master.redis.keys());
    let digest = master.redis.digest();
    master.redis.restart_with(config);
    master.sidecar.wait_link("holding");
    holds_for("the data", Duration::from_secs(2), || heir.redis.digest() == digest && other.redis.digest() == digest);
    assert_eq!((master.redis.keys(), master.redis.sync_full()), (0, 0));
    ([master, heir, other], sentinel, digest)
}

const WITH_NO_FILE: &str = "dbfilename none.rdb";

#[test]
fn a_master_that_comes_back_empty_wipes_nobody_and_sentinel_failover_is_a_way_out() {
    let ([master, heir, other], sentinel, digest) = emptied(&[WITH_NO_FILE, "min-replicas-to-write 1"]);
    sentinel.run(&["SENTINEL", "FAILOVER", "main"]);
    wait_eq("the new master", "master", || heir.redis.info().text("role"));
    heir.wait_feeds(&[&other, &master]);
    assert_eq!(master.redis.digest(), digest);
    master.sidecar.wait_link("up");
    assert_eq!(master.sidecar.count("guard_holding"), 0);
}

#[test]
fn a_master_that_comes_back_empty_is_restored_from_its_sidecar() {
    let ([master, heir, other], sentinel, digest) = emptied(&[WITH_NO_FILE]);
    // With a Sentinel, a replica would be promoted instead.
    drop(sentinel);
    let restore = master.sidecar.run(&["restore", "--yes"]);
    assert_eq!(restore.code, Some(0), "{restore:?}");
    assert_eq!(master.redis.digest(), digest);
    master.redis.run(&["INCR", "n"]);
    master.wait_feeds(&[&heir, &other]);
    assert_eq!([&heir, &other].map(|node| full_syncs_taken(&node.redis)), [1, 1]);
}

#[test]
fn with_the_guard_set_to_follow_an_emptied_master_is_followed_as_without_a_sidecar() {
    let [mut master, heir, other] = three_nodes("");
    master.redis.restart_with(&[WITH_NO_FILE]);
    master.redis.run(&["INCR", "n"]);
    master.wait_feeds(&[&heir, &other]);
    assert_eq!((heir.redis.keys(), master.redis.forks()), (1, 1));
}

#[test]
fn a_replica_that_is_moved_here_from_a_busier_master_is_no_sign_of_loss() {
    let [master, heir, other] = three_nodes("");
    heir.sidecar.configure(&Node::settings(&heir.redis, "guard.mode = 'hold'"));
    assert_eq!(heir.sidecar.post("/reload").code, 200);
    heir.redis.promote();
    other.redis.promote();
    other.redis.churn(0, 100_000);
    other.redis.follow(heir.port());
    master.redis.follow(heir.port());
    heir.wait_feeds(&[&master, &other]);
    assert_eq!(heir.sidecar.count("guard_trips_total"), 0);
}

#[test]
fn a_sidecar_that_is_new_too_holds_replicas_back_until_an_operator_accepts() {
    for config in [&[WITH_NO_FILE][..], &[WITH_NO_FILE, "min-replicas-to-write 1"]] {
        let [mut master, heir, other] = three_nodes("guard.mode = 'hold'");
        let digest = master.redis.digest();
        master.sidecar.kill();
        std::fs::remove_dir_all(master.sidecar.data_dir()).unwrap();
        master.redis.restart_with(config);
        master.sidecar.restart();
        wait_eq("the hold", 1, || master.sidecar.count("guard_holding"));
        holds_for("the data", Duration::from_secs(2), || heir.redis.digest() == digest);
        assert_eq!(master.sidecar.post("/guard/accept").code, 200);
        master.wait_feeds(&[&heir, &other]);
    }
}

#[test]
fn a_master_that_is_level_with_its_sidecar_but_not_yet_promoted_stays_held() {
    let ([master, heir, other], _sentinel, digest) = emptied(&[WITH_NO_FILE]);
    master.redis.follow(master.port());
    master.sidecar.wait_log(&["has yet to be promoted"]);
    holds_for("the hold", Duration::from_secs(2), || {
        master.sidecar.count("guard_holding") == 1 && master.listed().is_empty()
    });
    master.redis.promote();
    master.wait_feeds(&[&heir, &other]);
    assert_eq!(master.redis.digest(), digest);
}
