//! Three nodes under a real Sentinel, with one URL for all.

use std::time::UNIX_EPOCH;

use super::writes::Writes;
use super::*;

/// On a slow machine the test lasts longer, and need not also restore more.
const MOST_SECONDS_TRIED: u64 = 8;

fn wait_knows_two_replicas(sentinel: &Server) {
    wait_until("Sentinel to reach both replicas", || {
        let replicas = sentinel.run(&["SENTINEL", "REPLICAS", "main"]);
        let has = |replica: &Reply, pair: [&str; 2]| {
            replica.array().chunks(2).any(|its| its[0].text() == pair[0] && its[1].text() == pair[1])
        };
        let is_ready =
            |replica: &&Reply| has(replica, ["flags", "slave"]) && has(replica, ["master-link-status", "ok"]);
        replicas.array().iter().filter(is_ready).count() == 2
    });
}

#[test]
#[ignore = "slow"]
fn every_second_restores_across_a_failover_and_restarts() {
    let Some(bucket) = Bucket::start() else { return };
    let mut nodes = three_nodes(&format!("{}archive.interval = '200ms'", bucket.settings()));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", nodes[0].port());
    let sentinel = Server::sentinel(&[&monitor, "sentinel failover-timeout main 3000"]);
    wait_archived(&nodes[0]);
    let writes = Writes::start(&nodes[0].redis);
    let mut moments = Vec::new();
    let mut remember = |what: &'static str, master: &Node| {
        writes.go_on_at(&master.redis);
        writes.pause();
        moments.push((what, quiet_time([master]), master.redis.digest()));
        writes.go_on_at(&master.redis);
    };
    remember("at the start", &nodes[0]);

    nodes[0].sidecar.restart();
    gather(&nodes, 0);
    remember("after the sidecar was killed", &nodes[0]);
    wait_archived(&nodes[0]);

    // The host is lost with writes that are not uploaded yet, and the next master's sidecar has to supply them.
    wait_knows_two_replicas(&sentinel);
    bucket.front.fail(BucketFault::Absent);
    writes.go_on_at(&nodes[0].redis);
    nodes[0].sidecar.kill();
    nodes[0].redis.kill();
    bucket.front.mend();
    // Only now, so that a slow machine causes no failover of its own.
    sentinel.run(&["SENTINEL", "SET", "main", "down-after-milliseconds", "1000"]);
    let heir = wait_for("a new master", || {
        let is_named =
            |node: &Node| sentinel.log().contains(&format!("{} 127.0.0.1 {}\n", nodes[0].port(), node.port()));
        nodes.iter().position(is_named).ok_or("none")
    });
    drop(sentinel);
    remember("after the failover", &nodes[heir]);

    fs::remove_dir_all(nodes[0].sidecar.data_dir()).unwrap();
    nodes[0].sidecar.restart();
    let replicaof = format!("replicaof 127.0.0.1 {}", nodes[heir].port());
    nodes[0].redis.restart_with(&[&replicaof]);
    gather(&nodes, heir);
    assert!(nodes[heir].sidecar.terminate().success());
    nodes[heir].sidecar.restart();
    gather(&nodes, heir);
    remember("after the new master's sidecar was restarted", &nodes[heir]);

    writes.pause();
    nodes[heir].sidecar.wait_caught_up(&nodes[heir].redis);
    wait_archived(&nodes[heir]);
    nodes[heir].redis.run(&["CONFIG", "REWRITE"]);
    nodes[heir].redis.shutdown();
    nodes[heir].redis.restart();
    gather(&nodes, heir);
    remember("after the master was restarted", &nodes[heir]);

    writes.pause();
    wait_archived(&nodes[heir]);
    let newest = nodes[heir].redis.digest();
    drop(nodes);

    let elsewhere = Elsewhere::new(&bucket);
    let restore = |point: &[&str]| {
        elsewhere.restore(point).unwrap_or_else(|outcome| panic!("{point:?}: {outcome:?}\n{:#}", elsewhere.list()))
    };
    assert_eq!(restore(&[]).digest(), newest);
    for (what, time, digest) in &moments {
        assert_eq!(restore(&["--at", &rfc_3339(*time)]).digest(), *digest, "{what}");
    }

    let [first, last] = [0, moments.len() - 1].map(|at| moments[at].1.duration_since(UNIX_EPOCH).unwrap().as_secs());
    for second in (first + 1..=last).step_by((last - first).div_ceil(MOST_SECONDS_TRIED).max(1) as usize) {
        let time = UNIX_EPOCH + Duration::from_secs(second);
        let rounds = writes.check(&restore(&["--at", &rfc_3339(time)]), &rfc_3339(time));
        let (.., digest) = moments.iter().rfind(|(_, earlier, _)| *earlier <= time).unwrap();
        let least = writes.records().iter().find(|record| record.digest == *digest).map_or(0, |record| record.rounds);
        let possible = least..=writes.rounds_sent_before(time + Duration::from_millis(100));
        assert!(possible.contains(&rounds), "{} has {rounds} rounds, and not {possible:?}", rfc_3339(time));
    }
}
