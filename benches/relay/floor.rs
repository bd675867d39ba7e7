//! The least that a relay can cost on this machine: a loop that reads, writes to each socket and appends to a file.
//! It parses nothing, checks nothing, and lets the slowest replica hold up the rest. It gathers a dense stream by the
//! proxy's own rule, so that it saves no CPU by adding more delay than the proxy does.

// Formatted as a part of the library.
#[rustfmt::skip]
#[allow(dead_code, unused_imports)]
#[path = "../../src/upstream/stream/pace.rs"]
mod pace;

use std::io::{BufWriter, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::num::NonZero;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::thread::{gettid, set_current_timer_slack};

use crate::cpu::thread_seconds;
use crate::link::Link;
use crate::servers::loopback;
use pace::{Forwarded, Pace, longest_pause};

const BUFFER: usize = 1 << 20;
/// The default `downstream.batch_delay`.
pub const BATCH_DELAY: Duration = Duration::from_millis(1);

pub struct Floor {
    upstream: TcpStream,
    thread: Option<JoinHandle<()>>,
    thread_id: i32,
}

impl Floor {
    /// Relays what comes over `link`. Also returns the replicas' ends of their connections.
    pub fn start(link: Link, replicas: usize) -> (Self, Vec<Link>) {
        let listener = TcpListener::bind(loopback(0)).expect("listen");
        let pair = |_| {
            let near = TcpStream::connect(listener.local_addr().expect("an address")).expect("connect");
            near.set_nodelay(true).expect("set TCP_NODELAY");
            (near, Link::over(listener.accept().expect("accept").0, None))
        };
        let (near, far): (Vec<_>, _) = (0..replicas).map(pair).unzip();
        let upstream = link.socket.try_clone().expect("duplicate a socket");
        let (tell, told) = mpsc::channel();
        let thread = thread::spawn(move || {
            tell.send(gettid().as_raw_pid()).expect("name the thread");
            relay(link, &near);
        });
        (Self { upstream, thread: Some(thread), thread_id: told.recv().expect("the thread's id") }, far)
    }

    pub fn cpu_seconds(&self) -> f64 {
        thread_seconds(self.thread_id)
    }
}

impl Drop for Floor {
    fn drop(&mut self) {
        let _ = self.upstream.shutdown(Shutdown::Both);
        let failed = self.thread.take().is_some_and(|thread| thread.join().is_err());
        assert!(!failed || thread::panicking(), "the floor's loop failed");
    }
}

fn relay(mut upstream: Link, replicas: &[TcpStream]) {
    // The proxy's timer is exact too.
    set_current_timer_slack(NonZero::new(1)).expect("set the timer's slack");
    let mut file = BufWriter::with_capacity(64 * 1024, tempfile::tempfile().expect("make a file"));
    let mut buffer = vec![0; BUFFER];
    let mut pace = Pace::default();
    let (mut received, mut acknowledged) = (0, Instant::now());
    while let Ok(len @ 1..) = upstream.read(&mut buffer) {
        let taken = Instant::now();
        // The replicas leave before the floor does, so a failed write means nothing.
        replicas.iter().for_each(|mut replica| drop(replica.write_all(&buffer[..len])));
        file.write_all(&buffer[..len]).expect("append to the file");
        received += len as u64;
        // The master drops a link that stays silent.
        if taken - acknowledged > Duration::from_secs(1) {
            upstream.ack(received);
            acknowledged = taken;
        }
        let batch = Forwarded { taken, done: Instant::now() };
        let pause = pace.pause_after(batch, longest_pause(BATCH_DELAY, replicas.len()));
        if len < BUFFER {
            thread::sleep(pause);
        }
    }
}
