//! What a sidecar saves its Redis, and what its own coming and going costs.

use crate::harness::*;

#[test]
fn new_replicas_cost_no_fork_and_no_replica_forks_for_its_own_sidecar() {
    let master = Node::start(&[], "");
    let load = Load::start(&master.redis);
    let replicas = [(); 3].map(|()| {
        let replica = master.replica(&[]);
        replica.sidecar.wait_link("up");
        replica
    });
    load.stop();
    // A ping or an expiry after the promotion would put the other replicas ahead of their new master.
    master.redis.set("repl-ping-replica-period", "3600");
    master.redis.run(&["DEBUG", "SET-ACTIVE-EXPIRE", "0"]);
    master.wait_feeds(&replicas.each_ref());
    assert_eq!(master.redis.forks(), 1);

    let [heir, second, third] = &replicas;
    heir.redis.promote();
    second.redis.follow(heir.port());
    third.redis.follow(heir.port());
    heir.redis.run(&["INCR", "n"]);
    heir.wait_feeds(&[second, third]);
    assert_eq!(replicas.each_ref().map(|node| (node.redis.forks(), full_syncs_taken(&node.redis))), [(0, 1); 3]);
    assert_eq!(heir.sidecar.status("/node/role"), "master");
    assert_eq!(second.sidecar.count(r#"node_role{role="replica"}"#), 1);
    let status = heir.sidecar.run(&["status"]).stdout;
    assert!(status.contains("master") && status.matches("fed").count() >= 2, "{status}");
}

#[test]
fn a_long_absence_costs_no_full_sync_even_across_a_failover() {
    let master = Node::start(&[], "");
    let [heir, away] = [(); 2].map(|()| master.replica(&[]));
    master.wait_feeds(&[&heir, &away]);
    heir.sidecar.wait_link("up");
    let nobody = Port::reserve();
    let write_past_redis_backlog = |node: &Node| {
        for _ in 0..12 {
            node.redis.churn(0, 256 << 10);
            heir.sidecar.wait_caught_up(&node.redis);
        }
    };

    away.redis.follow(nobody.number());
    write_past_redis_backlog(&master);
    away.redis.follow(master.port());
    master.wait_feeds(&[&heir, &away]);

    away.redis.follow(nobody.number());
    write_past_redis_backlog(&master);
    heir.redis.promote();
    write_past_redis_backlog(&heir);
    away.redis.follow(heir.port());
    heir.wait_feeds(&[&away]);
    assert_eq!((full_syncs_taken(&away.redis), heir.redis.forks()), (1, 0));
}

#[test]
fn a_sidecar_that_joins_with_no_snapshot_fetches_one_on_first_need() {
    let mut master = Node::start(&[], OWN_LINK);
    master.sidecar.wait_link("up");
    master.redis.populate(100, 100);
    master.sidecar.kill();
    std::fs::remove_dir_all(master.sidecar.data_dir()).unwrap();
    master.sidecar.restart();
    master.sidecar.wait_link("up");
    assert_eq!((master.redis.forks(), master.sidecar.get("/readyz").code), (1, 200));

    let replicas = [(); 2].map(|()| master.replica(&[]));
    master.wait_feeds(&replicas.each_ref());
    assert_eq!(master.redis.forks(), 2);
}

#[test]
fn a_replica_that_only_redis_can_resume_is_spliced_and_then_taken_back() {
    let mut master = Node::start(&[], "");
    let replica = master.replica(&[]);
    master.wait_feeds(&[&replica]);
    master.sidecar.kill();
    replica.redis.freeze();
    master.redis.populate(100, 100);
    std::fs::remove_dir_all(master.sidecar.data_dir()).unwrap();
    master.sidecar.restart();
    master.sidecar.wait_link("up");
    replica.redis.thaw();

    master.sidecar.wait_log(&["passing a replica through", "only_redis_can_resume"]);
    master.wait_feeds(&[&replica]);
    assert_eq!(full_syncs_taken(&replica.redis), 1);
}

#[test]
fn a_replica_that_went_direct_while_no_sidecar_listened_is_taken_back() {
    let mut master = Node::start(&[], OWN_LINK);
    master.sidecar.wait_link("up");
    // Stands for the rule that hands the sidecar's port to Redis while no sidecar listens.
    let rule = Relay::start(master.redis.port());
    master.sidecar.kill();
    let replica = Server::replica_of(rule.port(), &[]);
    let load = Load::start(&master.redis);
    replica.wait_link_up();

    rule.point_at(master.port());
    master.sidecar.restart();
    master.wait_lists([replica.port()]);
    load.advance(50);
    load.stop();
    converged(&master.redis, [&replica]);
    assert_eq!(full_syncs_taken(&replica), 1);
}

#[test]
fn a_live_deployment_goes_behind_sidecars_and_back_with_no_full_sync() {
    let master = Server::start(&[]);
    let replicas = [(); 2].map(|()| Server::replica_of(master.port(), &[]));
    converged(&master, &replicas);
    let load = Load::start(&master);
    let mut sidecars = [&master, &replicas[0], &replicas[1]].map(|redis| Proxy::start(0, &Node::settings(redis, "")));
    sidecars.iter().for_each(|sidecar| sidecar.wait_link("up"));
    for (replica, sidecar) in replicas.iter().zip(&sidecars[1..]) {
        replica.set("replica-announce-port", &sidecar.port().to_string());
        replica.follow(sidecars[0].port());
    }
    wait_eq("fed replicas", 2, || sidecars[0].count(r#"node_replicas{route="fed",reason="listed"}"#));
    load.advance(50);

    for replica in &replicas {
        replica.set("replica-announce-port", "0");
        replica.follow(master.port());
        replica.wait_link_up();
    }
    sidecars.iter_mut().for_each(|sidecar| assert!(sidecar.terminate().success()));
    load.advance(50);
    load.stop();
    converged(&master, &replicas);
    assert_eq!(master.sync_full(), 2);
    assert_eq!(replicas.each_ref().map(|replica| (replica.forks(), full_syncs_taken(replica))), [(0, 1); 2]);
}
