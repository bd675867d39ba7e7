//! When Redis has gone, its sidecar gives the replicas what it holds, and nobody else.

use crate::harness::*;

const LOGIN: [&str; 2] = ["requirepass pw", "masterauth pw"];

/// A replica that lacks more than the sockets hold, of a master that has been killed.
fn orphaned() -> (Node, Server, String) {
    let mut master = Node::start(&LOGIN, "");
    let replica = Server::replica_of(master.port(), &LOGIN);
    master.wait_lists([replica.port()]);
    converged(&master.redis, [&replica]);
    replica.freeze();
    master.redis.churn(0, 24 << 20);
    master.sidecar.wait_caught_up(&master.redis);
    wait_written(&master.sidecar);
    let digest = master.redis.digest();
    master.redis.kill();
    master.sidecar.wait_link("down");
    (master, replica, digest)
}

#[track_caller]
fn gets_the_rest(replica: &Server, digest: &str) {
    wait_eq("the digest", digest, || replica.digest());
    wait_until("the replica to see its master gone", || !replica.link_up());
}

#[test]
fn a_replica_is_fed_to_the_end_and_then_sees_its_master_down() {
    let (master, replica, digest) = orphaned();
    replica.thaw();
    gets_the_rest(&replica, &digest);
    wait_until("the port to answer nobody", || master.client().try_call(&["PING"]).is_err());
}

#[test]
fn only_the_login_that_redis_admitted_can_resume() {
    let (master, replica, digest) = orphaned();
    let id = master.sidecar.status("/history/id").as_str().unwrap().to_owned();
    let from = master.sidecar.status("/backlog/start_offset").as_u64().unwrap();
    let ask = |password: &str, port: u16| {
        let mut client = master.client();
        assert!(client.call(&["PING"]).error().starts_with("NOAUTH"));
        client.run(&["AUTH", password]);
        RawReplica::handshake(client, port).resume(&id, from)
    };
    assert!(matches!(ask("wrong", replica.port()), Answer::Refused(_)));
    assert!(matches!(ask("pw", master.port()), Answer::Refused(_)));
    assert!(matches!(ask("pw", replica.port()), Answer::Continue { .. }));
    assert!(master.client().try_call(&["GET", "k"]).is_err());

    replica.thaw();
    replica.run(&["CLIENT", "KILL", "TYPE", "master"]);
    gets_the_rest(&replica, &digest);
}

#[test]
fn a_sidecar_that_has_restarted_meanwhile_resumes_those_who_know_its_own_login() {
    let (mut master, replica, digest) = orphaned();
    master.sidecar.restart();
    let mut stranger = RawReplica::connect(master.port());
    let id = master.sidecar.status("/history/id");
    assert!(matches!(stranger.resume(id.as_str().unwrap(), master.sidecar.offset() - 14), Answer::Refused(_)));
    replica.thaw();
    gets_the_rest(&replica, &digest);
}
