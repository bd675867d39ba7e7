//! In node mode, one `restore` heals a deployment whose master came back empty.

use std::time::Duration;

use crate::harness::*;

const HOLD: &str = "guard.mode = 'hold'";
const WITH_NO_FILE: &str = "dbfilename none.rdb";

fn watched(priorities: [&str; 2], down_after: u32) -> ([Node; 3], Server) {
    let master = Node::start(&[], HOLD);
    let [first, second] = priorities.map(|priority| master.replica(&[&format!("replica-priority {priority}")]));
    first.redis.wait_link_up();
    master.redis.populate(200, 100);
    master.wait_feeds(&[&first, &second]);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", master.port());
    let sentinel = Server::sentinel(&[&monitor, &format!("sentinel down-after-milliseconds main {down_after}")]);
    wait_eq("Sentinel's replicas", 2, || {
        let replicas = sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
        replicas.array().iter().filter(|fields| fields.array().contains(&Reply::Text("ok".into()))).count()
    });
    master.sidecar.wait_status("/guard/last_keys", master.redis.keys());
    ([master, first, second], sentinel)
}

/// The master comes back empty, and its sidecar too if it `loses_volume`.
fn empty(master: &mut Node, loses_volume: bool) {
    master.redis.kill();
    if loses_volume {
        master.sidecar.kill();
        std::fs::remove_dir_all(master.sidecar.data_dir()).unwrap();
        master.sidecar.restart();
    }
    master.redis.restart_with(&[WITH_NO_FILE]);
}

#[track_caller]
fn restore(node: &Node) -> Outcome {
    let outcome = node.sidecar.run(&["restore", "--yes"]);
    assert!(outcome.code == Some(0) && outcome.stdout.starts_with("Restored"), "{outcome:?}");
    assert_eq!(node.sidecar.count("guard_holding"), 0);
    outcome
}

#[test]
fn under_sentinel_a_replica_is_promoted_after_a_question() {
    let ([mut master, heir, other], sentinel) = watched(["10", "100"], 60_000);
    let digest = master.redis.digest();
    empty(&mut master, false);
    let declined = master.sidecar.run(&["restore"]);
    assert!(declined.code == Some(1) && declined.stderr.contains("This promotes the replica"), "{declined:?}");
    assert!(!sentinel.log().contains("failover"));

    restore(&master);
    assert_eq!(master.redis.digest(), digest);
    heir.wait_feeds(&[&master, &other]);
    assert_eq!(full_syncs_taken(&other.redis), 1);
}

#[test]
fn with_the_volume_lost_sentinel_is_led_to_the_replica_that_has_the_data_however_long_it_was_held_back() {
    let ([mut master, heir, mut wiped], sentinel) = watched(["100", "10"], 300);
    let digest = master.redis.digest();
    empty(&mut master, true);
    wait_eq("the hold", 1, || master.sidecar.count("guard_holding"));
    // The replica that Sentinel prefers restarts too, and takes the empty master's data.
    wiped.redis.restart_with(&[WITH_NO_FILE]);
    wiped.redis.wait_link_up();
    wait_until("Sentinel to give up on the heir", || heir.redis.info().number("master_link_down_since_seconds") > 4);

    let outcome = restore(&master);
    assert!(outcome.stderr.contains("replica-priority is 1") && outcome.stderr.contains("down-after"), "{outcome:?}");
    assert_eq!([&master, &heir].map(|node| node.redis.digest()), [digest.clone(), digest.clone()]);
    assert_eq!(heir.redis.call_until_answered(&["CONFIG", "GET", "replica-priority"]).array()[1].text(), "100");
    let settings = sentinel.run(&["SENTINEL", "MASTER", "main"]);
    assert!(
        settings.array().windows(2).any(|pair| pair[0].text() == "down-after-milliseconds" && pair[1].text() == "300")
    );
}

#[test]
fn a_second_loss_does_not_make_the_emptied_masters_history_the_good_one() {
    let ([mut master, heir, mut wiped], _sentinel) = watched(["100", "100"], 60_000);
    let digest = master.redis.digest();
    empty(&mut master, true);
    wait_eq("the hold", 1, || master.sidecar.count("guard_holding"));
    wiped.redis.restart_with(&[WITH_NO_FILE]);
    wiped.redis.wait_link_up();
    master.redis.populate(20, 10);
    converged(&master.redis, [&wiped.redis]);
    master.sidecar.wait_status("/guard/last_keys", master.redis.keys());
    master.redis.kill();
    master.redis.restart_with(&["dbfilename none-again.rdb"]);
    master.sidecar.wait_link("holding");

    restore(&master);
    assert_eq!([&master, &heir].map(|node| node.redis.digest()), [digest.clone(), digest]);
}

#[test]
fn a_login_that_was_given_goes_only_to_a_sentinel_that_was_named() {
    let ([mut master, _first, _second], sentinel) = watched(["100", "100"], 60_000);
    empty(&mut master, false);
    sentinel.run(&["ACL", "SETUSER", "default", "resetpass", ">secret"]);
    let password = master.sidecar.write_file("sentinel-password", "secret");
    let arguments = ["restore", "--sentinel-password-file", password.to_str().unwrap()];
    let refused = master.sidecar.run(&arguments);
    assert!(refused.code == Some(1) && refused.stderr.contains("again with --sentinel"), "{refused:?}");
    assert!(!refused.stderr.contains("Logging in"), "{refused:?}");
    let outcome = master.sidecar.run(&[&arguments[..], &["--yes", "--sentinel", &sentinel.address()]].concat());
    assert!(outcome.stderr.contains("Logging in") && outcome.stdout.starts_with("Restored"), "{outcome:?}");
}

#[test]
fn where_no_replica_may_be_promoted_the_sidecar_refills_a_master_that_serves_no_stale_data() {
    let ([mut master, first, second], _sentinel) = watched(["0", "0"], 60_000);
    let digest = master.redis.digest();
    empty(&mut master, false);
    master.redis.set("replica-serve-stale-data", "no");
    restore(&master);
    assert_eq!(master.redis.digest(), digest);
    assert_eq!(master.redis.run(&["CONFIG", "GET", "replica-serve-stale-data"]).array()[1].text(), "no");
    master.wait_feeds(&[&first, &second]);
}

/// Two masters, of which the first has keys and the third node as its replica.
fn cluster() -> Option<([Node; 3], [ClusterSeat; 3])> {
    let binary = ClusterSeat::binary()?;
    let mut nodes = [(); 3].map(|()| Node::start_with(binary, &[], HOLD));
    let seats = nodes.each_mut().map(|node| ClusterSeat::take(&mut node.redis, node.sidecar.port()));
    let members = Vec::from_iter(nodes.iter().map(|node| &node.redis).zip(&seats));
    ClusterSeat::form(&members, &[(0, 16_382), (16_383, 16_383)]);
    seats[0].add_replica(&nodes[2].redis);
    nodes[2].redis.wait_link_up();
    // After the sync, since a new sidecar can go only by the replica's offset.
    nodes[0].redis.populate(100, 100);
    nodes[0].wait_feeds(&[&nodes[2]]);
    for node in &nodes[..2] {
        wait_until("the masters to know the replica", || {
            node.redis.run(&["CLUSTER", "NODES"]).text().contains("slave")
        });
    }
    nodes[0].sidecar.wait_status("/guard/last_keys", nodes[0].redis.keys());
    Some((nodes, seats))
}

#[test]
fn in_a_cluster_a_replica_takes_over_whether_or_not_the_volume_was_lost() {
    for loses_volume in [false, true] {
        let Some(([mut master, other, heir], seats)) = cluster() else { return };
        let digest = master.redis.digest();
        empty(&mut master, loses_volume);
        // As a start script may, which does not make it a new node.
        assert!(master.redis.client().call(&["CLUSTER", "ADDSLOTSRANGE", "0", "16382"]).error().contains("busy"));
        master.redis.run(&["CLUSTER", "SETSLOT", "0", "STABLE"]);
        ClusterSeat::form(&[(&master.redis, &seats[0]), (&other.redis, &seats[1])], &[]);
        restore(&master);
        assert_eq!(master.redis.digest(), digest);
        heir.wait_feeds(&[&master]);
    }
}

#[test]
fn a_cluster_replica_that_moves_to_a_new_master_is_no_sign_of_loss() {
    let Some(([_old, new, replica], seats)) = cluster() else { return };
    seats[1].add_replica(&replica.redis);
    new.wait_feeds(&[&replica]);
    assert_eq!(new.sidecar.count("guard_trips_total"), 0);
}

#[test]
fn a_master_that_comes_back_from_its_aof_with_a_new_sidecar_is_no_sign_of_loss() {
    let mut master = Node::start(&["appendonly yes"], HOLD);
    let replica = master.replica(&[]);
    master.redis.populate(200, 100);
    master.wait_feeds(&[&replica]);
    holds_for("the master's pings", Duration::from_millis(1100), || replica.redis.link_up());
    empty(&mut master, true);
    master.wait_feeds(&[&replica]);
    assert_eq!((replica.redis.keys(), master.sidecar.count("guard_trips_total")), (201, 0));
}
