//! A new proxy on a master that was just promoted lets replicas on the old id resume, as that master does.

use crate::harness::*;

/// The promoted master, and a replica of the dead one that has just as much.
fn after_a_failover() -> (Server, Server) {
    let old = Server::start(QUIET);
    let [heir, replica] = [(); 2].map(|()| Server::replica_of(old.port(), QUIET));
    converged(&old, [&heir, &replica]);
    old.churn(3, 50_000);
    converged(&old, [&heir, &replica]);
    drop(old);
    heir.promote();
    (heir, replica)
}

#[test]
fn a_replica_on_the_old_id_resumes_whether_or_not_the_new_master_has_written_since() {
    for written in [0, 200_000] {
        let (heir, replica) = after_a_failover();
        heir.churn(3, written);
        let mut proxy = Proxy::synced(heir.port(), "");
        wait_written(&proxy);
        assert!(proxy.terminate().success());
        proxy.restart();
        replica.follow(proxy.port());
        heir.churn(3, 1000);
        converged(&heir, [&replica, &Server::replica_of(proxy.port(), &[])]);
        assert_eq!((heir.sync_full(), full_syncs_taken(&replica)), (1, 1));
    }
}

#[test]
fn so_it_does_if_the_proxy_had_another_history_before() {
    let (heir, replica) = after_a_failover();
    let scene = Scene::start("");
    scene.relay.point_at(heir.port());
    scene.relay.cut();
    scene.proxy.wait_caught_up(&heir);
    scene.proxy.wait_link("up");
    replica.follow(scene.proxy.port());
    heir.churn(3, 1000);
    converged(&heir, [&replica, &scene.replica]);
    assert_eq!(full_syncs_taken(&replica), 1);
}

#[test]
fn a_replica_past_the_fork_does_not_resume() {
    let old = Server::start(QUIET);
    let [heir, replica] = [(); 2].map(|()| Server::replica_of(old.port(), QUIET));
    converged(&old, [&heir, &replica]);
    heir.promote();
    old.run(&["SET", "lost", "1"]);
    converged(&old, [&replica]);
    heir.churn(0, 10_000);
    let proxy = Proxy::synced(heir.port(), "");
    replica.follow(proxy.port());
    converged(&heir, [&replica]);
    assert_eq!(full_syncs_taken(&replica), 2);
}
