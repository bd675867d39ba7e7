//! Data that changes outside the stream is noticed where the number of keys shows it, and nothing else is taken for that.

use crate::harness::*;

const NOTICED: &str = "/fetch/outside_changes";

fn join(master: &Server, proxy: &Proxy) -> Server {
    let replica = Server::replica_with(master.binary(), proxy.port(), &[]);
    converged(master, [&replica]);
    replica
}

/// Returns once the proxy has compared the master's present keys with the stream, as it does for each full sync.
fn have_keys_counted(proxy: &Proxy) {
    // Under a new name, since one that keeps hanging up is made to wait.
    RawReplica::handshake(proxy.client(), Port::reserve().number()).full_sync();
}

#[test]
fn a_replica_that_asks_straight_after_debug_populate_gets_the_keys_and_only_it_is_a_donor_then() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    let early = join(&master, &proxy);
    let late = Server::start(&[]);
    master.run(&["DEBUG", "POPULATE", "1000"]);
    late.follow(proxy.port());
    converged(&master, [&late]);
    assert_eq!((master.sync_full(), early.sync_full(), early.keys()), (2, 0, 0));
    proxy.wait_log(&["WARN", "changed outside the stream"]);

    proxy.refresh().unwrap();
    assert_eq!((master.sync_full(), early.sync_full(), late.sync_full()), (2, 0, 1));
    join(&master, &proxy);
    assert_eq!((master.sync_full(), proxy.status(NOTICED)), (2, 1.into()));
}

#[test]
fn keys_that_come_before_the_proxy_has_first_counted_are_noticed() {
    let master = Server::start(&["repl-diskless-sync no"]);
    let relay = Relay::start(master.port());
    // That is inside the snapshot's header.
    relay.stop_after(70);
    let proxy = Proxy::start(relay.port(), "");
    relay.wait_stopped();
    wait_eq("forks", 1, || master.forks());
    master.run(&["DEBUG", "POPULATE", "1000"]);
    relay.resume();
    proxy.wait_link("up");
    assert_eq!(join(&master, &proxy).keys(), 1000);
}

#[test]
fn keys_that_come_while_the_first_snapshot_arrives_are_noticed_on_a_master_that_had_a_replica() {
    let master = Server::start(&["repl-diskless-sync yes"]);
    let earlier = Server::replica_of(master.port(), &[]);
    master.populate(30, 100);
    converged(&master, [&earlier]);
    master.set("repl-diskless-sync-delay", "600");
    let relay = Relay::start(master.port());
    relay.stop_after(500);
    let proxy = Proxy::start(relay.port(), "");
    wait_eq("replicas", 2, || master.info().number("connected_slaves"));
    master.run(&["SET", "before the fork", "1"]);
    master.set("repl-diskless-sync-delay", "0");
    relay.wait_stopped();
    master.run(&["DEBUG", "POPULATE", "1000", "outside"]);
    relay.resume();
    proxy.wait_link("up");
    assert!(join(&master, &proxy).keys() > 1000);
}

#[test]
fn changes_that_go_on_cost_a_replica_one_fork() {
    let master = Server::start(&["repl-diskless-sync yes"]);
    let proxy = Proxy::synced(master.port(), "");
    master.set("repl-diskless-sync-delay", "3");
    let mut keys = 0;
    let mut add_a_key = || {
        keys += 1;
        master.run(&["DEBUG", "POPULATE", &keys.to_string()]);
    };
    add_a_key();
    let replica = Server::replica_of(proxy.port(), &[]);
    wait_until("the replica's link", || {
        add_a_key();
        replica.link_up()
    });
    assert!(replica.keys() > 0);
    assert_eq!(master.sync_full(), 2);
}

#[test]
fn a_replica_of_a_lower_tier_that_asks_straight_after_debug_populate_gets_the_keys() {
    let master = Server::start(&[]);
    let upper = Proxy::synced(master.port(), "");
    let lower = Proxy::synced(upper.port(), "");
    for keys in ["1000", "2000"] {
        let replica = Server::start(&[]);
        master.run(&["DEBUG", "POPULATE", keys]);
        replica.follow(lower.port());
        replica.wait_link_up();
        assert_eq!(replica.keys(), master.keys());
    }
}

#[test]
fn a_replica_that_lacks_a_change_is_no_donor_after_a_restart_either() {
    let master = Server::start(&[]);
    master.run(&["SET", "k", "mistake"]);
    let mut proxy = Proxy::synced(master.port(), "");
    let early = join(&master, &proxy);
    master.run(&["EVAL", "redis.set_repl(redis.REPL_NONE) redis.call('SET', KEYS[1], 'fixed')", "1", "k"]);
    assert_eq!(proxy.run(&["refresh", "--from-master"]).code, Some(0));
    proxy.terminate();
    proxy.restart();
    proxy.wait_link("up");
    proxy.wait_replicas("online", 1);
    wait_until("the replica to be passed over", || {
        proxy.refresh().unwrap();
        assert_eq!(early.sync_full(), 0);
        proxy.log().contains("passing over an attached replica")
    });
    assert_eq!(join(&master, &proxy).run(&["GET", "k"]).text(), "fixed");
}

#[test]
fn it_is_noticed_under_writes_after_a_flushall_and_across_a_restart() {
    let master = Server::start(&[]);
    master.populate(1000, 10);
    let mut proxy = Proxy::synced(master.port(), "");
    have_keys_counted(&proxy);
    // The number is the same as before.
    master.client().pipeline(&[encode(&["FLUSHALL"]), encode(&["DEBUG", "POPULATE", "1000"])]).unwrap();
    proxy.wait_status(NOTICED, 1);
    proxy.terminate();
    proxy.restart();
    assert_eq!(proxy.status("/snapshot/stale_reason"), "outside_change");
    join(&master, &proxy);

    proxy.terminate();
    master.run(&["DEBUG", "POPULATE", "1001"]);
    proxy.restart();
    join(&master, &proxy);

    let load = Load::start(&master);
    master.run(&["DEBUG", "POPULATE", "50000"]);
    proxy.wait_status(NOTICED, 3);
    load.stop();
    join(&master, &proxy);
    assert_eq!(master.sync_full(), 4);
}

#[test]
fn a_writable_replica_that_is_promoted_gives_new_replicas_its_own_keys() {
    let mut scene = Scene::start("");
    let heir = scene.heir();
    heir.set("replica-read-only", "no");
    heir.run(&["SET", "local", "1"]);
    heir.promote();
    scene.switch_to(heir);
    scene.proxy.wait_status(NOTICED, 1);
    assert_eq!(scene.join().run(&["GET", "local"]).text(), "1");
}

#[test]
fn a_donor_whose_keys_cannot_be_the_masters_is_passed_over() {
    let master = Server::start(&[]);
    let donor = Server::replica_of(master.port(), &[]);
    converged(&master, [&donor]);
    master.run(&["DEBUG", "POPULATE", "1000"]);
    let proxy = Proxy::synced(master.port(), &format!("snapshot.donors = ['{}']", donor.address()));
    master.populate(10, 10);
    proxy.refresh().unwrap();
    proxy.wait_log(&["passing over a donor", "number of keys"]);
    assert_eq!(donor.sync_full(), 0);
    join(&master, &proxy);
}

#[test]
fn refresh_from_master_is_for_what_no_count_shows_and_reaches_every_tier() {
    // A sync through the disk would replace the saved file.
    let master = Server::start(&["repl-diskless-sync yes"]);
    master.run(&["SET", "k", "backup"]);
    master.save();
    master.run(&["SET", "k", "mistake"]);
    let first = Proxy::synced(master.port(), "");
    let second = Proxy::synced(first.port(), "");
    let early = [&first, &second].map(|proxy| join(&master, proxy));
    master.run(&["DEBUG", "RELOAD", "NOSAVE"]);

    let refused = second.run(&["refresh", "--from-master"]);
    assert!(refused.code == Some(1) && refused.stderr.contains("another proxy"), "{refused:?}");
    assert_eq!(first.run(&["refresh", "--from-master"]).code, Some(0));
    assert_eq!(first.status("/fetch/last_source"), "master");
    first.refresh().unwrap();
    for proxy in [&first, &second] {
        assert_eq!(join(&master, proxy).run(&["GET", "k"]).text(), "backup");
    }
    assert_eq!(early.each_ref().map(Server::sync_full), [0, 0]);
}

#[test]
fn loads_expiry_eviction_and_flushes_raise_no_alarm() {
    let master = Server::start(&["maxmemory-policy allkeys-random", "hz 100"]);
    let proxy = Proxy::synced(master.port(), "");
    let load = Load::start(&master);
    let mut client = master.client();
    let mut for_many_keys = |words: &[&str]| {
        let command =
            |number: u32| encode(&Vec::from_iter(words.iter().map(|word| word.replace('#', &number.to_string()))));
        client.pipeline(&Vec::from_iter((0..2000).map(command))).unwrap();
        have_keys_counted(&proxy);
    };
    for_many_keys(&["SET", "fleeting:#", "1", "PX", "1#"]);
    for_many_keys(&["MSET", "a:#", "1", "b:#", "1", "c:#", "1"]);
    for_many_keys(&["DEL", "a:#", "b:#"]);
    for_many_keys(&["SET", "c:#", "1", "PXAT", "1"]);
    for_many_keys(&["HSETEX", "hash:#", "PX", "1#", "FIELDS", "1", "field", "1"]);
    master.set("maxmemory", &(master.info().number("used_memory") + (1 << 20)).to_string());
    for_many_keys(&["SET", "large:#", &"x".repeat(2000)]);
    master.set("maxmemory", "0");
    for command in [&["SWAPDB", "0", "3"][..], &["FLUSHDB", "ASYNC"], &["FLUSHALL", "ASYNC"], &["FLUSHALL"]] {
        master.run(command);
        have_keys_counted(&proxy);
    }
    load.stop();
    let info = master.info();
    assert!(info.number("evicted_keys") > 0 && info.number("expired_keys") > 0);
    assert_eq!((proxy.status(NOTICED), master.sync_full()), (0.into(), 1));
}

/// Two masters of one Cluster, of which the first has every slot.
fn two_masters(binary: &'static Binary) -> [(Server, Port); 2] {
    let nodes = [(); 2].map(|()| {
        let bus = Port::reserve();
        let config =
            ["cluster-enabled yes", "cluster-allow-replica-migration no", &format!("cluster-port {}", bus.number())];
        (Server::start_with(binary, &config), bus)
    });
    let [(source, bus), (target, _)] = &nodes;
    source.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    target.run(&["CLUSTER", "MEET", "127.0.0.1", &source.port().to_string(), &bus.number().to_string()]);
    for (node, _) in &nodes {
        wait_until("the Cluster to be up", || {
            node.run(&["CLUSTER", "INFO"]).text().contains("cluster_state:ok")
                && !node.run(&["CLUSTER", "NODES"]).text().contains("handshake")
        });
    }
    nodes
}

#[test]
fn slot_moves_raise_no_alarm() {
    let examine = |binary: &'static Binary| {
        let [(source, _source_bus), (target, _target_bus)] = two_masters(binary);
        let [source_id, target_id] = [&source, &target].map(|node| node.run(&["CLUSTER", "MYID"]).text().to_owned());
        let proxies = [&source, &target].map(|node| Proxy::synced(node.port(), ""));
        let fill = |tag: &str| {
            let keys = Vec::from_iter((0..3000).map(|number| format!("{{{tag}}}{number}")));
            source.client().pipeline(&Vec::from_iter(keys.iter().map(|key| encode(&["SET", key, "1"])))).unwrap();
            proxies.iter().for_each(have_keys_counted);
            (source.run(&["CLUSTER", "KEYSLOT", tag]).int().to_string(), keys)
        };

        let (slot, keys) = fill("by-key");
        target.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &source_id]);
        source.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &target_id]);
        let port = target.port().to_string();
        for some in keys.chunks(1000) {
            let migrate = ["MIGRATE", "127.0.0.1", &port, "", "0", "60000", "KEYS"];
            source.run(&Vec::from_iter(migrate.into_iter().chain(some.iter().map(String::as_str))));
        }
        for node in [&target, &source] {
            node.run(&["CLUSTER", "SETSLOT", &slot, "NODE", &target_id]);
        }
        let (slot, _) = fill("at-once");
        if binary.valkey {
            source.run(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", &slot, &slot, "NODE", &target_id]);
        } else {
            target.run(&["CLUSTER", "MIGRATION", "IMPORT", &slot, &slot]);
        }
        wait_eq("the keys", (0, 6000), || (source.keys(), target.keys()));
        proxies.iter().for_each(have_keys_counted);
        assert_eq!(proxies.each_ref().map(|proxy| proxy.status(NOTICED)), [0, 0], "{}", binary.name());
    };
    std::thread::scope(|scope| {
        for binary in [&REDIS_8_8, &VALKEY_9_1].into_iter().filter_map(Release::binary) {
            scope.spawn(move || examine(binary));
        }
    });
}
