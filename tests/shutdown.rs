//! SIGTERM: stop accepting, let replicas drain for a bounded time, sync the files, exit 0.

use crate::harness::*;

/// More than the socket buffers between the proxy and a replica can hold.
const UNSENT: usize = 24 << 20;

/// A proxy that holds much that its frozen replica has not been sent.
fn with_a_replica_behind() -> (Server, Proxy, Server) {
    let master = Server::start(&[NO_PINGS]);
    let proxy = Proxy::synced(master.port(), "");
    let replica = Server::replica_of(proxy.port(), &[]);
    proxy.wait_replicas("online", 1);
    replica.freeze();
    master.churn(0, UNSENT);
    proxy.wait_caught_up(&master);
    assert!(proxy.status("/replicas/0/sent_offset").as_u64().unwrap() < master.offset());
    (master, proxy, replica)
}

#[test]
fn replicas_drain_what_the_proxy_holds_after_the_master_has_gone() {
    let (mut master, mut proxy, replica) = with_a_replica_behind();
    let (offset, digest) = (master.offset(), master.digest());
    master.kill();

    proxy.process().signal(Signal::TERM);
    wait_until("the port to close", || Client::try_connect(proxy.port()).is_err());
    replica.thaw();

    assert_eq!(proxy.wait_exit().code(), Some(0));
    wait_eq("the replica's offset", offset, || replica.offset());
    assert_eq!(replica.digest(), digest);
}

#[test]
fn a_stuck_replica_does_not_hold_up_the_exit_and_loses_nothing_by_it() {
    let (master, mut proxy, replica) = with_a_replica_behind();
    assert_eq!(proxy.terminate().code(), Some(0));

    proxy.restart();
    assert_eq!(proxy.offset(), master.offset());
    replica.thaw();
    converged(&master, [&replica]);
    assert_eq!((master.sync_full(), proxy.full_syncs()), (1, 0));
}

#[test]
fn a_proxy_that_never_reached_its_master_stops_cleanly_on_either_signal() {
    let nobody = Port::reserve();
    for signal in [Signal::TERM, Signal::INT] {
        let mut proxy = Proxy::start(nobody.number(), "");
        let _idle = proxy.client();
        proxy.process().signal(signal);
        assert_eq!(proxy.wait_exit().code(), Some(0));
    }
}
