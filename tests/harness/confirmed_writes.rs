//! Background writes, each followed by `WAIT 2`. One that both replicas have must outlast any failover.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Client, Reply, Server, encode, wait_for};

pub struct ConfirmedWrites {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
    checked: usize,
}

#[derive(Default)]
struct Shared {
    port: AtomicU16,
    /// The number of each write that both replicas have. Then there was no other master.
    confirmed: Mutex<Vec<u64>>,
    stop: AtomicBool,
}

impl ConfirmedWrites {
    pub fn start(port: u16) -> Self {
        let shared = Arc::new(Shared { port: port.into(), ..Shared::default() });
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || write_until_stopped(&shared)
        });
        Self { shared, thread: Some(thread), checked: 0 }
    }

    pub fn point_at(&self, port: u16) {
        self.shared.port.store(port, Relaxed);
    }

    pub fn count(&self) -> usize {
        self.shared.confirmed.lock().len()
    }

    /// Panics if `master` lacks a write that was confirmed since the last check.
    #[track_caller]
    pub fn check_latest(&mut self, master: &Server) {
        let latest = self.shared.confirmed.lock()[self.checked..].to_vec();
        for numbers in latest.chunks(1000) {
            let read = |number: &u64| encode(&["GETBIT", "written", &number.to_string()]);
            let commands = Vec::from_iter(numbers.iter().map(read));
            let bits = wait_for("the bits", || master.try_client()?.pipeline(&commands));
            let lost = Vec::from_iter(numbers.iter().zip(bits).filter(|(_, bit)| *bit != Reply::Int(1)));
            assert!(lost.is_empty(), "lost writes: {lost:?}");
        }
        self.checked += latest.len();
    }

    #[track_caller]
    pub fn check_all(&mut self, master: &Server) {
        self.checked = 0;
        self.check_latest(master);
    }

    /// Returns once the last write is answered.
    pub fn stop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().expect("not joined yet").join().expect("the writing thread");
    }
}

impl Drop for ConfirmedWrites {
    /// Does not join: in a failing test the master may be frozen.
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn write_until_stopped(shared: &Shared) {
    let mut number = 0;
    while !shared.stop.load(Relaxed) {
        let port = shared.port.load(Relaxed);
        let mut client = Client::try_connect(port).ok();
        while shared.port.load(Relaxed) == port && !shared.stop.load(Relaxed) {
            number += 1;
            let commands = [encode(&["SETBIT", "written", &number.to_string(), "1"]), encode(&["WAIT", "2", "200"])];
            let replies = client.as_mut().and_then(|client| client.pipeline(&commands).ok());
            if let Some([Reply::Int(_), Reply::Int(2..)]) = replies.as_deref() {
                shared.confirmed.lock().push(number);
            }
            thread::sleep(Duration::from_millis(2));
            if replies.is_none() {
                break;
            }
        }
    }
}
