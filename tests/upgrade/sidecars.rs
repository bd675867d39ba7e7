//! Node mode under Sentinel, while the sidecars are of both releases.

use serde_json::json;

use super::*;
use crate::status_all::wait_rows;

/// Sentinel promotes the first of them that it can.
fn three_nodes([first, second, third]: [ProxyRelease; 3]) -> SentinelNodes {
    let master = first.node(&["replica-priority 10"]);
    master.redis.populate(200, 100);
    let heir = second.replica_node(&master, "replica-priority 20");
    let last = third.replica_node(&master, "replica-priority 30");
    let deployment = SentinelNodes::watch([master, heir, last]);
    deployment.nodes.iter().for_each(|node| node.sidecar.wait_link("up"));
    deployment
}

/// The full syncs that each Redis has taken and given, across its restarts.
fn full_syncs(deployment: &SentinelNodes) -> [(u64, usize); 3] {
    let given = |redis: &Server| redis.log().matches("Starting BGSAVE for SYNC").count();
    deployment.nodes.each_ref().map(|node| (full_syncs_taken(&node.redis), given(&node.redis)))
}

#[test]
#[ignore = "needs an earlier release"]
fn sidecars_are_replaced_one_at_a_time_between_failovers_and_rolled_back() {
    enum Step {
        Replace(usize, ProxyRelease),
        FailOverTo(usize),
    }
    use Step::*;

    let mut deployment = three_nodes([Earlier; 3]);
    let mut writes = ConfirmedWrites::start(deployment.master().port());
    let load = Load::start(&deployment.master().redis);
    deployment.resume_writes(&mut writes, &load);
    let at_the_start = full_syncs(&deployment);
    assert_eq!(at_the_start.map(|(taken, _)| taken), [0, 1, 1]);
    assert!(at_the_start[0].1 > 0, "the log has other words for a fork");

    let upgrade = [Replace(2, Present), Replace(0, Present), FailOverTo(1), FailOverTo(0), Replace(1, Present)];
    let rollback = [Replace(0, Earlier), Replace(1, Earlier), Replace(2, Earlier)];
    for (number, step) in upgrade.into_iter().chain(rollback).enumerate() {
        let mut master = deployment.master;
        match step {
            Replace(node, release) => release.replace(&mut deployment.nodes[node].sidecar),
            FailOverTo(heir) => {
                deployment.wait_promotable();
                // As when its pod is replaced. It waits for its replicas, and so it can resume as one of them.
                deployment.nodes[master].redis.shutdown();
                deployment.replace_master();
                master = heir;
            }
        }
        deployment.resume_writes(&mut writes, &load);
        load.advance(50);
        deployment.nodes.iter().for_each(|node| node.sidecar.wait_link("up"));
        assert_eq!((deployment.master, full_syncs(&deployment)), (master, at_the_start), "step {number}");
    }
    deployment.finish(writes, load);
    assert_eq!(full_syncs(&deployment), at_the_start);
}

#[test]
#[ignore = "needs an earlier release"]
fn status_shows_sidecars_of_both_releases() {
    for releases in [[Earlier, Present, Earlier], [Present, Earlier, Present]] {
        let mut deployment = three_nodes(releases);
        let load = Load::start(&deployment.master().redis);
        let replicas = [1, 2].map(|node| deployment.nodes[node].sidecar.address());
        for (index, (node, release)) in deployment.nodes.iter_mut().zip(releases).enumerate() {
            status_is_understood(release, &mut node.sidecar, if index == 0 { &replicas } else { &[] });
            node.sidecar.use_program(None);
        }
        load.stop();

        let sidecars = deployment.nodes.each_ref().map(|node| &node.sidecar);
        let rows = [0, 1, 2].map(|index| {
            let mut row = json!({ "address": sidecars[index].address(), "sidecar_version": releases[index].version() });
            row["route"] = json!((index > 0).then_some("fed"));
            match releases[index] {
                Earlier => row["health/verdicts/0/code"] = json!("sidecar_outdated"),
                Present => row["health/state"] = json!("healthy"),
            }
            row
        });
        for beside in sidecars {
            wait_rows(beside, &sidecars, 3, &rows);
        }
    }
}
