//! Particular servers, and mixtures of them. These tests ignore `PSYNC_TEST_SERVER`.

use crate::harness::*;

const RDB_CHANNEL: &str = "repl-rdb-channel yes";
const DUAL_CHANNEL: &str = "dual-channel-replication-enabled yes";

fn syncs_once(master: &Server, binary: &'static Binary, option: &str) {
    master.populate(1000, 100);
    let load = Load::start(master);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_with(binary, proxy.port(), &[option]);
    replica.wait_link_up();
    load.advance(50);
    load.stop();

    converged(master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (1, 1));
}

#[test]
fn redis_8_with_its_rdb_channel_syncs_from_redis_6() {
    let Some(redis_6) = REDIS_6_2.binary() else { return };
    let Some(redis_8) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(redis_6, &[]);
    syncs_once(&master, redis_8, RDB_CHANNEL);
}

#[test]
fn valkey_9_with_its_dual_channel_syncs_from_redis_6() {
    let Some(redis_6) = REDIS_6_2.binary() else { return };
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(redis_6, &[]);
    syncs_once(&master, valkey_9, DUAL_CHANNEL);
}

#[test]
fn two_channel_syncs_may_be_on_at_both_ends() {
    let Some(redis_8) = REDIS_8_8.binary() else { return };
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    for (binary, option) in [(redis_8, RDB_CHANNEL), (valkey_9, DUAL_CHANNEL)] {
        syncs_once(&Server::start_with(binary, &[option]), binary, option);
    }
}

#[test]
fn valkey_9_hash_field_expiries_arrive_in_the_snapshot_and_in_the_stream() {
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(valkey_9, &[]);
    master.run(&["HSET", "hash", "early", "1", "late", "2", "lasting", "3"]);
    master.run(&["HEXPIREAT", "hash", "4000000000", "FIELDS", "1", "early"]);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["HEXPIREAT", "hash", "4000000001", "FIELDS", "1", "late"]);

    let replica = Server::replica_with(valkey_9, proxy.port(), &[]);
    converged(&master, [&replica]);
    let expiries = replica.run(&["HEXPIRETIME", "hash", "FIELDS", "3", "early", "late", "lasting"]);
    assert_eq!(expiries.array(), [4_000_000_000, 4_000_000_001, -1].map(Reply::Int));
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn a_redis_replica_is_refused_a_valkey_9_snapshot_and_keeps_its_data() {
    let Some(redis_8) = REDIS_8_8.binary() else { return };
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(valkey_9, &[]);
    master.populate(10, 10);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::start_with(redis_8, &[]);
    replica.populate(100, 100);
    let digest = replica.digest();

    replica.follow(proxy.port());
    let refusals = r#"downstream_syncs_total{kind="refused",reason="rdb_format"}"#;
    wait_until("a second refusal", || proxy.count(refusals) >= 2);

    assert_eq!(replica.digest(), digest);
    assert_eq!(proxy.full_syncs(), 0);
    assert!(replica.log().contains("upstream.announce_version"));
}

#[test]
fn announcing_an_older_version_lets_redis_replicas_follow_valkey_9() {
    let Some(redis_8) = REDIS_8_8.binary() else { return };
    let Some(valkey_9) = VALKEY_9_1.binary() else { return };
    let master = Server::start_with(valkey_9, &[]);
    master.populate(100, 100);
    let proxy = Proxy::synced(master.port(), "upstream.announce_version = '7.2.0'");
    assert_eq!(proxy.status("/snapshot/format"), "REDIS0011");

    let replica = Server::replica_with(redis_8, proxy.port(), &[]);
    master.populate(100, 100);
    converged(&master, [&replica]);
}

#[test]
fn a_valkey_primary_waits_for_the_proxys_replica_and_still_hands_over_at_shutdown() {
    let Some(valkey) = VALKEY_9_1.binary() else { return };
    for lags in [false, true] {
        let buses = [(); 2].map(|()| Port::reserve());
        let [mut primary, heir] = buses.each_ref().map(|bus| {
            let bus = format!("cluster-port {}", bus.number());
            Server::start_with(valkey, &["cluster-enabled yes", &bus, "shutdown-timeout 600"])
        });
        primary.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
        primary.run(&["CLUSTER", "MEET", "127.0.0.1", &heir.port().to_string(), &buses[1].number().to_string()]);
        let id = primary.run(&["CLUSTER", "MYID"]);
        wait_until("the heir to join", || {
            matches!(heir.client().call(&["CLUSTER", "REPLICATE", id.text()]), Reply::Text(_))
        });
        heir.wait_link_up();
        let proxy = Proxy::synced(primary.port(), "");
        let replica = Server::replica_with(valkey, proxy.port(), &[]);
        let mut client = primary.client();
        wait_until("a write", || matches!(client.call(&["INCR", "n"]), Reply::Int(_)));
        assert_eq!(client.run(&["WAIT", "2", "30000"]).int(), 2);
        if lags {
            replica.freeze();
            client.run(&["INCR", "n"]);
            assert_eq!(client.run(&["WAIT", "2", "300"]).int(), 1);
        }
        client.send(&encode(&["SHUTDOWN", "NOSAVE", "FAILOVER"])).unwrap();
        if lags {
            let period = std::time::Duration::from_millis(2500);
            holds_for("the wait", period, || !primary.log().contains("ready to exit"));
            replica.thaw();
        }
        wait_until("the primary to stop", || primary.log().contains("ready to exit"));
        assert!(primary.log().contains("Perform auto failover"), "{}", primary.log());
        primary.kill();
    }
}

#[test]
fn a_proxy_does_not_hold_up_a_valkey_clusters_slot_changes() {
    let Some(valkey) = VALKEY_9_1.binary() else { return };
    let buses = [(); 2].map(|()| Port::reserve());
    let [source, target] = buses
        .each_ref()
        .map(|bus| Server::start_with(valkey, &["cluster-enabled yes", &format!("cluster-port {}", bus.number())]));
    source.run(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    source.run(&["CLUSTER", "MEET", "127.0.0.1", &target.port().to_string(), &buses[1].number().to_string()]);
    let id = target.run(&["CLUSTER", "MYID"]);
    wait_until("the cluster to form", || {
        source.run(&["CLUSTER", "NODES"]).text().contains(id.text())
            && source.run(&["CLUSTER", "INFO"]).text().contains("cluster_state:ok")
    });
    // Only the newest format can hold this.
    source.run(&["HSETEX", "hash", "EX", "3600", "FIELDS", "1", "field", "value"]);

    let proxy = Proxy::synced(source.port(), "ack.links = 2\nsnapshot.ask_replicas = false");
    let replicas = [(); 2].map(|()| Server::replica_with(valkey, proxy.port(), &[]));
    wait_eq("the links", 2, || proxy.count("upstream_ack_links"));
    replicas.iter().for_each(Server::freeze);
    source.run(&["CLUSTER", "SETSLOT", "5", "MIGRATING", id.text()]);
    source.run(&["CLUSTER", "SETSLOT", "5", "STABLE"]);
    proxy.refresh().unwrap();
    assert_eq!(proxy.count("upstream_syncs_total"), 1);
}
