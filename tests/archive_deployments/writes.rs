//! Writes in rounds, with the master's own digest after each. A round depends only on the number of rounds before it,
//! so that number says what the data must be, whichever rounds a failover has lost.

use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, SystemTime};

use crate::harness::*;

const ROUND: &str = "local n = redis.call('INCR', 'rounds') \
    redis.call('INCRBY', 'sum', n) \
    redis.call('SET', 'value:' .. n % 20, string.rep(n .. '\\r\\n*1\\r\\n', n % 90), 'EX', 86400) \
    redis.call('SELECT', n % 3) \
    redis.call('HINCRBY', 'hash', n % 10, n) \
    redis.call('RPUSH', 'list', n) \
    redis.call('LTRIM', 'list', -20, -1)";

const PAUSE: Duration = Duration::from_millis(10);

/// What a master had after one round.
#[derive(Clone, Debug)]
pub struct Record {
    pub id: String,
    pub offset: u64,
    pub rounds: u64,
    pub digest: String,
}

pub struct Writes {
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// `None` during a pause.
    port: Option<u16>,
    records: Vec<Record>,
    /// When each round was sent, answered or not.
    sent: Vec<SystemTime>,
}

impl Writes {
    pub fn start(master: &Server) -> Self {
        let writes = Self { state: Arc::default() };
        let state = Arc::downgrade(&writes.state);
        thread::spawn(move || {
            while let Some(state) = state.upgrade() {
                // Locked for the whole round, so that none is under way once `pause` returns.
                state.lock().expect("no round panics").write_round();
                thread::sleep(PAUSE);
            }
        });
        writes.go_on_at(master);
        writes
    }

    /// Returns once `master` has taken some rounds.
    #[track_caller]
    pub fn go_on_at(&self, master: &Server) {
        self.lock().port = Some(master.port());
        let wanted = self.lock().records.len() + 5;
        wait_until("the master to take writes", || self.lock().records.len() >= wanted);
    }

    pub fn pause(&self) {
        self.lock().port = None;
    }

    pub fn records(&self) -> Vec<Record> {
        self.lock().records.clone()
    }

    pub fn rounds_sent_before(&self, time: SystemTime) -> u64 {
        self.lock().sent.iter().filter(|sent| **sent < time).count() as u64
    }

    /// Panics unless `server` has what a master had after some number of rounds, and returns that number.
    #[track_caller]
    pub fn check(&self, server: &Server, what: &str) -> u64 {
        let [rounds, sum] = ["rounds", "sum"].map(|key| number(&server.run(&["GET", key])));
        assert_eq!(sum, rounds * (rounds + 1) / 2, "{what}: a round is missing or repeated among {rounds}");
        // There is no record of a round whose master died before it answered.
        let record = self.lock().records.iter().find(|record| record.rounds == rounds).cloned();
        if let Some(record) = record {
            assert_eq!(server.digest(), record.digest, "{what}: the data differs from the master's at {record:?}");
        }
        rounds
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no round panics")
    }
}

impl State {
    fn write_round(&mut self) -> Option<()> {
        let mut client = Client::try_connect(self.port?).ok()?;
        let look = [&["MULTI"][..], &["INFO", "replication"], &["GET", "rounds"], &["DEBUG", "DIGEST"], &["EXEC"]];
        let commands: Vec<_> = [encode(&["EVAL", ROUND, "0"])].into_iter().chain(look.map(encode)).collect();
        self.sent.push(SystemTime::now());
        let replies = client.pipeline(&commands).ok()?;
        let [Reply::Nil, .., Reply::Array(seen)] = &replies[..] else { return None };
        let [Reply::Text(info), rounds, Reply::Text(digest)] = &seen[..] else { return None };
        let info = Info::parse(info);
        let (id, offset) = (info.text("master_replid"), info.number("master_repl_offset"));
        self.records.push(Record { id, offset, rounds: number(rounds), digest: digest.clone() });
        Some(())
    }
}

fn number(reply: &Reply) -> u64 {
    if *reply == Reply::Nil { 0 } else { reply.text().parse().expect("a number") }
}
