//! Background writes in which any lost, repeated or misplaced command changes the digest for good.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::server::log_in;
use super::{Binary, Client, Reply, Server, encode, wait_until};

/// Between rounds of about 1 KB. It leaves the cores to the servers under test.
const PAUSE: Duration = Duration::from_millis(4);

const SCRIPT: &str = "return redis.call('HINCRBY', KEYS[1], redis.call('INCR', KEYS[2]) % 50, 1)";

/// Counters, lists, transactions, scripts and expiries, spread over several databases.
/// It reconnects by itself, so the master may die or be demoted under it.
#[derive(Debug)]
pub struct Load {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Debug, Default)]
struct Shared {
    port: AtomicU16,
    timed_commands_of: Option<&'static Binary>,
    rounds: AtomicU64,
    stop: AtomicBool,
}

impl Load {
    /// Returns once the first writes are in.
    pub fn start(master: &Server) -> Self {
        Self::on_port(master.port(), master.password().map(str::to_owned))
    }

    pub fn on_port(port: u16, password: Option<String>) -> Self {
        Self::start_with(port, password, None)
    }

    /// Adds those timed commands that the server has. Their deadlines are far off, so any replica can run them late.
    pub fn with_timed_commands(master: &Server) -> Self {
        Self::start_with(master.port(), master.password().map(str::to_owned), Some(master.binary()))
    }

    fn start_with(port: u16, password: Option<String>, timed_commands_of: Option<&'static Binary>) -> Self {
        let shared = Arc::new(Shared { port: port.into(), timed_commands_of, ..Shared::default() });
        let thread = thread::spawn({
            let shared = Arc::clone(&shared);
            move || write_until_stopped(&shared, password.as_deref())
        });
        let load = Self { shared, thread: Some(thread) };
        load.advance(1);
        load
    }

    /// Writes to another master, with the same password, from now on.
    pub fn point_at(&self, master: &Server) {
        self.shared.port.store(master.port(), Relaxed);
    }

    /// Rounds of writes that a master has accepted.
    pub fn rounds(&self) -> u64 {
        self.shared.rounds.load(Relaxed)
    }

    /// Waits for that many more rounds.
    #[track_caller]
    pub fn advance(&self, rounds: u64) {
        let wanted = self.rounds() + rounds;
        wait_until("the load to make progress", || self.rounds() >= wanted);
    }

    /// Returns once the last write is answered.
    pub fn stop(mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().expect("not joined yet").join().expect("the load thread");
    }
}

impl Drop for Load {
    /// Does not join: in a failing test the master may be frozen.
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn write_until_stopped(shared: &Shared, password: Option<&str>) {
    let mut link: Option<(u16, Client)> = None;
    while !shared.stop.load(Relaxed) {
        let port = shared.port.load(Relaxed);
        link = link.filter(|(connected_to, _)| *connected_to == port);
        link = link.or_else(|| Some((port, log_in(port, password).ok()?)));
        if let Some((_, client)) = &mut link {
            let number = shared.rounds.load(Relaxed);
            let mut commands = round(number);
            commands.extend(shared.timed_commands_of.into_iter().flat_map(|binary| timed_round(number, binary)));
            match client.pipeline(&commands) {
                Ok(replies) if !replies.iter().any(|reply| matches!(reply, Reply::Error(_))) => {
                    shared.rounds.fetch_add(1, Relaxed);
                }
                _ => link = None,
            }
        }
        thread::sleep(PAUSE);
    }
}

fn round(number: u64) -> Vec<Vec<u8>> {
    let text = number.to_string();
    let db = ["0", "3", "9"][(number % 3) as usize];
    let slot = number % 200;
    // A value that reads like commands, for anything that looks for boundaries in the wrong way.
    let decoy = format!("\r\n*1\r\n$5\r\nMULTI\r\n{number}").repeat(fastrand::usize(1..40));
    vec![
        encode(&["SELECT", db]),
        encode(&["INCR", "load:counter"]),
        encode(&["RPUSH", "load:list", &text]),
        encode(&["SET", &format!("load:value:{slot}"), &decoy]),
        encode(&["MULTI"]),
        encode(&["DECR", "load:debit"]),
        encode(&["SELECT", "5"]),
        encode(&["INCR", "load:credit"]),
        encode(&["EXEC"]),
        encode(&["EVAL", SCRIPT, "2", "load:hash", "load:scripts"]),
        encode(&["SET", &format!("load:lasting:{slot}"), &text, "EX", "3600"]),
        encode(&["SET", &format!("load:fleeting:{slot}"), &text, "PX", "50"]),
    ]
}

fn timed_round(number: u64, binary: &Binary) -> Vec<Vec<u8>> {
    let field = (number % 20).to_string();
    let mut commands = Vec::new();
    if binary.has_field_expiries() {
        commands.push(encode(&["HINCRBY", "load:fields", &field, "1"]));
        commands.push(encode(&["HEXPIRE", "load:fields", "3600", "FIELDS", "1", &field]));
        commands.push(encode(&["HPERSIST", "load:fields", "FIELDS", "1", &field]));
    }
    if !binary.valkey && binary.version >= (8, 6) {
        let unique = fastrand::u128(..).to_string();
        commands.push(encode(&["XADD", "load:stream", "IDMP", "load", &unique, "MAXLEN", "100", "*", "n", &field]));
    }
    commands
}
