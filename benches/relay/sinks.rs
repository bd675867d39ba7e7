//! Many replicas on one thread. Each discards the stream and acknowledges it once a second.

use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};

use crate::link::{Endpoint, Link, Position, READ_SIZE};
use crate::servers::wait_for;

const WAKE: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

pub struct Sinks {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    offsets: Vec<AtomicU64>,
    stop: AtomicBool,
}

impl Sinks {
    pub fn attach(endpoint: &Endpoint, from: &Position, count: usize) -> Self {
        let links = (0..count).map(|_| Link::resume(endpoint, from)).collect();
        Self::drain(links, from.offset, endpoint.tls.is_some())
    }

    /// Takes over links that have all resumed at `offset`.
    pub fn drain(links: Vec<Link>, offset: u64, tls: bool) -> Self {
        let offsets = links.iter().map(|_| offset.into()).collect();
        let shared = Arc::new(Shared { offsets, stop: false.into() });
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || run(links, &shared, tls)
        });
        Self { shared, thread: Some(thread) }
    }

    /// Waits until every one has received everything through `offset`.
    pub fn wait_for(&self, offset: u64) {
        wait_for("the replicas to catch up", || {
            let alive = self.thread.as_ref().is_some_and(|thread| !thread.is_finished());
            assert!(alive, "a replica was dropped");
            let offsets = self.shared.offsets.iter().map(|offset| offset.load(Relaxed));
            offsets.min().filter(|slowest| *slowest < offset).map_or(Ok(()), Err)
        });
    }
}

impl Drop for Sinks {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        let failed = self.thread.take().is_some_and(|thread| thread.join().is_err());
        assert!(!failed || thread::panicking(), "a replica was dropped");
    }
}

fn run(mut links: Vec<Link>, shared: &Shared, tls: bool) {
    let mut buffer = vec![0; READ_SIZE];
    // Plain sockets get one read for each event, as in a real replica. TLS may hold more inside.
    let mut receive = |link: &mut Link, index: usize| loop {
        match link.read(&mut buffer) {
            Ok(0) => panic!("a replica was hung up on"),
            Ok(count) => shared.offsets[index].fetch_add(count as u64, Relaxed),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => panic!("a replica cannot read: {error}"),
        };
        if !tls {
            break;
        }
    };

    let poller = epoll::create(epoll::CreateFlags::CLOEXEC).expect("create an epoll");
    for (index, link) in links.iter_mut().enumerate() {
        link.socket.set_nonblocking(true).expect("set O_NONBLOCK");
        let data = epoll::EventData::new_u64(index as u64);
        epoll::add(&poller, &link.socket, data, epoll::EventFlags::IN).expect("watch a socket");
        // The handshake may have read ahead.
        receive(link, index);
    }

    let mut events = Vec::with_capacity(links.len());
    let mut next_ack = Instant::now();
    while !shared.stop.load(Relaxed) {
        if Instant::now() >= next_ack {
            next_ack += Duration::from_secs(1);
            for (link, offset) in links.iter_mut().zip(&shared.offsets) {
                link.ack(offset.load(Relaxed));
            }
        }
        rustix::io::retry_on_intr(|| epoll::wait(&poller, spare_capacity(&mut events), Some(&WAKE)))
            .expect("wait for the sockets");
        for event in events.drain(..) {
            let index = event.data.u64() as usize;
            receive(&mut links[index], index);
        }
    }
}
