//! A TCP relay that stands for the network between two parties, and fails on demand.
//!
//! A *link* is a connection on which the caller has sent `SYNC` or `PSYNC`. Faults that name links
//! leave other connections, such as the proxy's INFO probe, alone.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use super::{Port, loopback, wait_until};

#[derive(Debug)]
pub struct Relay {
    shared: Arc<Shared>,
    listener: TcpListener,
    port: Port,
}

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Debug, Default)]
struct State {
    target: u16,
    refusing: bool,
    silent: bool,
    /// Bytes that links may still carry from the target.
    budget: Option<u64>,
    /// Whether to damage the next byte that a link carries from the target.
    flip: bool,
    /// Texts to replace, each by one of the same length.
    rewrites: Vec<[String; 2]>,
    /// The openings of lines, and what to add at their end.
    additions: Vec<[String; 2]>,
    /// Every connection so far. The position is its name.
    connections: Vec<Connection>,
}

#[derive(Debug)]
struct Connection {
    /// `None` once closed.
    sockets: Option<[Arc<TcpStream>; 2]>,
    link: bool,
    held: bool,
}

impl Connection {
    fn close(&mut self) {
        for socket in self.sockets.take().into_iter().flatten() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    ToTarget,
    FromTarget,
}

impl Relay {
    pub fn start(target: u16) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(loopback(port.number())).expect("listen");
        let relay = Self { shared: Arc::default(), listener, port };
        relay.point_at(target);
        let shared = Arc::clone(&relay.shared);
        let listener = relay.listener.try_clone().expect("share the listener");
        thread::spawn(move || {
            while let Ok((caller, _)) = listener.accept() {
                shared.connect(caller);
            }
        });
        relay
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    /// New connections go to `target`. Open ones stay until [`Self::cut`].
    pub fn point_at(&self, target: u16) {
        self.change(|state| state.target = target);
    }

    /// Closes the open connections. What they had not passed on is lost.
    pub fn cut(&self) {
        self.change(|state| state.connections.iter_mut().for_each(Connection::close));
    }

    /// Cuts, and hangs up on new connections until [`Self::resume`].
    pub fn refuse(&self) {
        self.change(|state| state.refusing = true);
        self.cut();
    }

    /// Nothing passes on any connection, not even a close, until [`Self::resume`].
    pub fn silence(&self) {
        self.change(|state| state.silent = true);
    }

    /// The links that are open now go silent until [`Self::resume`]. New ones work.
    pub fn hold_links(&self) {
        self.change(|state| state.connections.iter_mut().for_each(|each| each.held = each.link));
    }

    /// All links together carry `bytes` more from the target, then nothing until [`Self::resume`].
    pub fn stop_after(&self, bytes: u64) {
        self.change(|state| state.budget = Some(bytes));
    }

    /// Waits until the bytes of [`Self::stop_after`] are used up.
    #[track_caller]
    pub fn wait_stopped(&self) {
        wait_until("the relay to stop", || self.shared.lock().budget == Some(0));
    }

    /// Inverts the next byte that a link carries from the target.
    pub fn flip_next_byte(&self) {
        self.change(|state| state.flip = true);
    }

    /// Shows the target's replication id `real` as `shown` to callers. Snapshots are left as they are.
    pub fn disguise(&self, real: &str, shown: &str) {
        let replies =
            ["master_replid:", "+FULLRESYNC ", "+CONTINUE "].map(|word| [real, shown].map(|id| [word, id].concat()));
        let request = [shown, real].map(|id| format!("$40\r\n{id}"));
        self.change(|state| state.rewrites = replies.into_iter().chain([request]).collect());
    }

    /// Replaces texts in both directions, each by one of the same length.
    pub fn replace(&self, pairs: &[[&str; 2]]) {
        self.change(|state| state.rewrites = pairs.iter().map(|pair| pair.map(str::to_owned)).collect());
    }

    /// Adds `text` to the end of each line that has one of `openings`.
    pub fn add_to_lines(&self, openings: &[&str], text: &str) {
        self.change(|state| {
            state.additions = openings.iter().map(|opening| [opening, text].map(str::to_owned)).collect()
        });
    }

    /// Ends every fault.
    pub fn resume(&self) {
        self.change(|state| {
            (state.refusing, state.silent, state.budget) = (false, false, None);
            state.connections.iter_mut().for_each(|each| each.held = false);
        });
    }

    /// Links so far, open or closed.
    pub fn links(&self) -> usize {
        self.shared.lock().connections.iter().filter(|each| each.link).count()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.refuse();
        // This makes `accept` fail, which ends its thread.
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no relay thread panics")
    }

    fn connect(self: &Arc<Self>, caller: TcpStream) {
        let mut state = self.lock();
        if state.refusing {
            return;
        }
        let Ok(target) = TcpStream::connect(loopback(state.target)) else {
            return;
        };
        let [caller, target] = [caller, target].map(Arc::new);
        let name = state.connections.len();
        let sockets = Some([Arc::clone(&caller), Arc::clone(&target)]);
        state.connections.push(Connection { sockets, link: false, held: false });
        for (from, to, direction) in
            [(Arc::clone(&caller), Arc::clone(&target), Direction::ToTarget), (target, caller, Direction::FromTarget)]
        {
            let shared = Arc::clone(self);
            thread::spawn(move || {
                let _ = to.set_nodelay(true);
                shared.pump(name, &from, &to, direction);
                // A close is traffic too: it waits for a silence to end.
                shared.admit(name, 0, Direction::ToTarget);
                shared.lock().connections[name].close();
                shared.changed.notify_all();
            });
        }
    }

    fn pump(&self, name: usize, mut from: &TcpStream, mut to: &TcpStream, direction: Direction) -> Option<()> {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            let count = from.read(&mut buffer).ok().filter(|&count| count > 0)?;
            let mut bytes = buffer[..count].to_vec();
            for [opening, text] in &self.lock().additions {
                let start = memchr::memmem::find(&bytes, opening.as_bytes());
                if let Some(end) = start.and_then(|start| Some(start + memchr::memchr(b'\r', &bytes[start..])?)) {
                    bytes.splice(end..end, text.bytes());
                }
            }
            let mut rest = &mut bytes[..];
            if direction == Direction::ToTarget && memchr::memmem::find(rest, b"SYNC\r\n").is_some() {
                self.lock().connections[name].link = true;
            }
            for [old, new] in &self.lock().rewrites {
                if let Some(at) = memchr::memmem::find(rest, old.as_bytes()) {
                    rest[at..at + new.len()].copy_from_slice(new.as_bytes());
                }
            }
            while !rest.is_empty() {
                let (now, later) = rest.split_at_mut(self.admit(name, rest.len(), direction)?);
                if direction == Direction::FromTarget && self.take_flip(name) {
                    now[0] = !now[0];
                }
                to.write_all(now).ok()?;
                rest = later;
            }
        }
    }

    fn take_flip(&self, name: usize) -> bool {
        let mut state = self.lock();
        state.connections[name].link && std::mem::take(&mut state.flip)
    }

    /// Waits until some of `wanted` bytes may pass, and says how many. `None` once closed.
    fn admit(&self, name: usize, wanted: usize, direction: Direction) -> Option<usize> {
        let mut state = self.lock();
        loop {
            let connection = &state.connections[name];
            connection.sockets.as_ref()?;
            if !state.silent && !connection.held {
                let metered = connection.link && direction == Direction::FromTarget;
                match state.budget.filter(|_| metered) {
                    None => return Some(wanted),
                    Some(0) => {}
                    Some(budget) => {
                        let count = budget.min(wanted as u64);
                        state.budget = Some(budget - count);
                        return Some(count as usize);
                    }
                }
            }
            state = self.changed.wait(state).expect("no relay thread panics");
        }
    }
}
