//! SIGTERM: stop accepting, let replicas drain for a bounded time, sync the files, exit 0.
//! A proxy that is stuck ends too.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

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

/// Side by side, since each waits out a deadline.
#[test]
fn a_stuck_proxy_ends_and_its_next_start_resumes() {
    let master = Server::start(&["repl-backlog-size 32mb"]);
    let cases = [(Stuck::Workers, 0, "did not drain"), (Stuck::AllButSignalsAndLog, 1, "exiting anyway")];
    let mut proxies = cases.map(|_| {
        let mut proxy = Proxy::new(master.port(), "runtime.workers = 1");
        let shim = Shim::load_into(&mut proxy);
        proxy.restart();
        proxy.wait_status("/snapshot/usable", true);
        wait_written(&proxy);
        (proxy, shim)
    });
    let forks = master.sync_full();
    for ((proxy, shim), (threads, ..)) in proxies.iter().zip(cases) {
        shim.stick(threads);
        wait_until("the proxy to stop answering", || {
            let mut socket = TcpStream::connect(proxy.address()).unwrap();
            socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
            socket.write_all(b"PING\r\n").unwrap();
            socket.read(&mut [0]).is_err()
        });
        proxy.process().signal(Signal::TERM);
    }
    for ((proxy, _), (_, code, words)) in proxies.iter_mut().zip(cases) {
        assert_eq!(proxy.wait_exit().code(), Some(code));
        assert!(proxy.log().contains(words));
        let _healthy = Shim::load_into(proxy);
        proxy.restart();
        proxy.wait_link("up");
    }
    assert_eq!(master.sync_full(), forks);
}

#[test]
fn a_master_that_shuts_down_does_not_wait_for_a_link_that_will_never_acknowledge() {
    if Binary::chosen().version < (7, 0) {
        return;
    }
    for (config, replicas) in [("", 0), ("ack.mode = 'none'", 1)] {
        // Far past the deadline of the wait for its exit.
        let mut master = Server::start(&["shutdown-timeout 600"]);
        let proxy = Proxy::synced(master.port(), config);
        let replicas: Vec<_> = (0..replicas).map(|_| Server::replica_of(proxy.port(), &[])).collect();
        master.run(&["INCR", "n"]);
        converged(&master, &replicas);
        master.populate(100, 10_000);
        let written = master.offset();
        master.shutdown();
        assert!(proxy.offset() >= written);
    }
}
