//! The least that a relay can cost on this machine: a loop that reads and writes to each socket. It parses nothing,
//! checks nothing, and lets the slowest replica hold up the rest.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::cpu::CpuClock;
use crate::link::Link;
use crate::load::Load;
use crate::servers::{Server, loopback};
use crate::setup::{Cost, Kind, REPLICAS, Setup};
use crate::sinks::Sinks;

const BUFFER: usize = 1 << 20;

/// A link to the master at that offset, and both ends of a connection for each replica.
fn connect(master: &Server, replicas: usize) -> (Link, u64, Vec<TcpStream>, Vec<Link>) {
    let setup = Setup::new(master, Kind::Direct);
    let from = setup.settle();
    let upstream = Link::resume(&setup.endpoint, &from);
    let listener = TcpListener::bind(loopback(0)).expect("listen");
    let pair = |_| {
        let near = TcpStream::connect(listener.local_addr().expect("an address")).expect("connect");
        near.set_nodelay(true).expect("set TCP_NODELAY");
        (near, Link::over(listener.accept().expect("accept").0, None))
    };
    let (near, far) = (0..replicas).map(pair).unzip();
    (upstream, from.offset, near, far)
}

/// Gives `measure` the replicas of a loop that forwards at once and stores nothing, and their offset.
pub fn forwarding<T>(master: &Server, replicas: usize, measure: impl FnOnce(Vec<Link>, u64) -> T) -> T {
    let (mut upstream, offset, replicas, links) = connect(master, replicas);
    let socket = upstream.socket.try_clone().expect("duplicate a socket");
    let relay = thread::spawn(move || {
        let mut buffer = vec![0; BUFFER];
        while let Ok(len @ 1..) = upstream.read(&mut buffer) {
            // They leave first.
            replicas.iter().for_each(|mut replica| drop(replica.write_all(&buffer[..len])));
        }
    });
    let result = measure(links, offset);
    socket.shutdown(Shutdown::Both).expect("end the link");
    relay.join().expect("the loop ran to its end");
    result
}

/// What the load costs through a loop that also appends to a file, and pauses for 1 ms.
pub fn cost(master: &Server, load: Load) -> Cost {
    let (upstream, offset, replicas, links) = connect(master, REPLICAS);
    let sinks = Sinks::drain(links, offset, false);
    let done = AtomicBool::new(false);
    let of_master = CpuClock::start(master.process());
    let feeder = thread::scope(|scope| {
        let relay = scope.spawn(|| relay(upstream, &replicas, &done));
        load.run(master);
        sinks.wait_for(master.offset());
        done.store(true, Relaxed);
        relay.join().expect("the loop ran to its end")
    });
    let cost = Cost { master: of_master.seconds(), feeder };
    // Before their sockets close.
    drop(sinks);
    cost
}

fn relay(mut upstream: Link, replicas: &[TcpStream], done: &AtomicBool) -> f64 {
    upstream.socket.set_nonblocking(true).expect("set O_NONBLOCK");
    let mut file = tempfile::tempfile().expect("make a file");
    let mut buffer = vec![0; BUFFER];
    while !done.load(Relaxed) {
        let len = match upstream.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            read => read.expect("read the stream"),
        };
        file.write_all(&buffer[..len]).expect("append to the file");
        for mut replica in replicas {
            replica.write_all(&buffer[..len]).expect("write to a replica");
        }
        if len < BUFFER {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).expect("a CPU time").as_secs_f64()
}
