//! Faults at random, up to three at a time, under writes that show any loss or repeat.
//!
//! ```text
//! heir ◄── master ──► relay ──► proxy 0 ──► proxy 1      three replicas move among the proxies
//!                     stranger  three Sentinels name the relay
//! ```
//!
//! Half of the rounds have timed commands in their load. After each round everyone must converge, and no more full syncs may have happened than the
//! round's faults can explain: none, for most. `PSYNC_CHAOS_SEED` picks the faults, though not
//! how the processes interleave, and `PSYNC_CHAOS_FAULTS` says how many. There is a run with one
//! worker and a run with four, or a single one with `PSYNC_TEST_WORKERS`.

use std::collections::BTreeMap;
use std::fs;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::harness::*;

const CONFIG: &str = "storage = { backlog_size = '8MiB', memory = '1MiB' }\nack.links = 2";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    MoveReplica,
    Kill,
    Stop,
    CutMidStream,
    Unreachable,
    FreezeReplica,
    RestartReplica,
    EmptyReplica,
    Burst,
    Refresh,
    PowerLoss,
    FlippedByte,
    BadDisk,
    Failover,
    Rewind,
    NewHistory,
    WrongSentinel,
    Stranger,
}
use Fault::*;

/// Common faults are listed twice.
const FAULTS: &[Fault] = &[
    MoveReplica,
    Kill,
    Kill,
    Stop,
    CutMidStream,
    CutMidStream,
    Unreachable,
    FreezeReplica,
    RestartReplica,
    EmptyReplica,
    Burst,
    Refresh,
    PowerLoss,
    FlippedByte,
    BadDisk,
    Failover,
    Failover,
    Rewind,
    NewHistory,
    WrongSentinel,
    Stranger,
];

impl Fault {
    fn changes_master(self) -> bool {
        matches!(self, Failover | Rewind | NewHistory)
    }

    /// Whether it destroys something that a replica or a proxy may need in order to resume.
    fn loses_data(self) -> bool {
        matches!(self, EmptyReplica | PowerLoss | FlippedByte | BadDisk | Rewind | NewHistory)
    }
}

struct Cluster {
    rng: Rng,
    replicas: [Server; 3],
    proxies: [(Proxy, Shim); 2],
    /// Of proxy 0.
    config: String,
    voters: [Voter; 3],
    relay: Relay,
    /// Another deployment's master, from which nobody may ever sync.
    stranger: Server,
    heir: Server,
    master: Server,
    /// Full syncs given by servers that have since been replaced, less those that heirs took.
    past_syncs: i64,
}

impl Cluster {
    fn start(rng: Rng, workers: u32) -> Self {
        let stranger = Server::start(QUIET);
        stranger.populate(1000, 10);
        let master = Server::start(QUIET);
        master.populate(200, 1000);
        let heir = Server::replica_of(master.port(), QUIET);
        converged(&master, [&heir]);
        let relay = Relay::start(master.port());
        let voters = [(); 3].map(|()| Voter::naming(relay.port(), 1));
        let common = format!("{CONFIG}\nruntime.workers = {workers}\n");
        let config = format!("{common}{}", Voter::setting(&voters));
        let mut upstream = relay.port();
        let proxies = [&config, &common].map(|config| {
            let mut proxy = Proxy::new(upstream, config);
            let shim = Shim::load_into(&mut proxy);
            proxy.restart();
            proxy.wait_link("up");
            upstream = proxy.port();
            (proxy, shim)
        });
        let replicas = [0, 0, 1].map(|tier| Server::replica_of(proxies[tier].0.port(), &[]));
        Self { rng, replicas, proxies, config, voters, relay, stranger, heir, master, past_syncs: 0 }
    }

    fn draw(&mut self, most: usize) -> Vec<Fault> {
        let mut faults: Vec<Fault> = Vec::new();
        let count = self.rng.usize(1..=3).min(most);
        while faults.len() < count {
            let fault = FAULTS[self.rng.usize(..FAULTS.len())];
            // A server remembers one earlier id, so a second change would cost what no proxy can save.
            if !(fault.changes_master() && faults.iter().any(|other| other.changes_master())) {
                faults.push(fault);
            }
        }
        // After a failover, a replica that moved would bring an id that the next proxy has yet to learn.
        faults.sort_by_key(|&fault| fault != MoveReplica);
        faults
    }

    fn inflict(&mut self, fault: Fault, load: &Load) {
        let rng = &mut self.rng;
        let (tier, number) = (rng.usize(..2), rng.usize(..3));
        eprintln!("  {fault:?} (proxy {tier}, replica {number})");
        let ((proxy, shim), replica) = (&mut self.proxies[tier], &mut self.replicas[number]);
        match fault {
            MoveReplica => replica.follow(proxy.port()),
            Kill => proxy.restart(),
            Stop => {
                assert!(proxy.terminate().success());
                proxy.restart();
            }
            CutMidStream => {
                self.relay.stop_after(rng.u64(1..5000));
                self.relay.wait_stopped();
                self.relay.cut();
                self.relay.resume();
            }
            Unreachable => {
                self.relay.refuse();
                load.advance(rng.u64(1..60));
                self.relay.resume();
            }
            FreezeReplica => {
                replica.freeze();
                self.master.churn(2, rng.usize(1..700_000));
                replica.thaw();
            }
            RestartReplica => {
                replica.wait_link_up();
                wait_until("the replica to stop", || replica.info().text("loading") == "0");
                replica.shutdown();
                load.advance(rng.u64(1..30));
                replica.restart();
            }
            EmptyReplica => replica.restart_empty(),
            Burst => self.master.churn(7, rng.usize(1..1_000_000)),
            // It may be refused or cut short by the other faults; then the old snapshot stays.
            Refresh => drop(proxy.post("/snapshot/refresh")),
            PowerLoss => {
                proxy.kill();
                lose_tail(proxy, rng);
                proxy.restart();
            }
            FlippedByte => {
                proxy.kill();
                let mut files = proxy.files("");
                files.retain(|file| file_size(file) > 0);
                let file = &files[rng.usize(..files.len())];
                flip_byte(file, rng.u64(..file_size(file)));
                proxy.restart();
            }
            BadDisk => {
                shim.disk([Disk::Full, Disk::Failing, Disk::Stalled][rng.usize(..3)]);
                self.master.churn(7, rng.usize(1..2_000_000));
                load.advance(rng.u64(1..60));
                shim.disk(Disk::Healthy);
            }
            Failover => {
                // The pause stops expiries too, so the heir ends up with every byte.
                self.master.run(&["CLIENT", "PAUSE", "60000", "WRITE"]);
                wait_until("the heir to catch up", || self.heir.offset() == self.master.offset());
                self.heir.promote();
                self.hand_over(load);
                self.heir.run(&["CLIENT", "UNPAUSE"]);
            }
            Rewind => {
                self.heir.promote();
                load.advance(rng.u64(1..30));
                self.hand_over(load);
            }
            NewHistory => {
                self.past_syncs += own_syncs(&self.heir);
                self.heir = Server::start(QUIET);
                self.heir.populate(200, 1000);
                self.hand_over(load);
            }
            // It stays wrong through later rounds. Only ever the first is, so the other two are a majority.
            WrongSentinel => match rng.u8(..4) {
                0 => self.voters[0].fall_silent(),
                1 => self.voters[0].name(self.relay.port(), rng.u64(..100)),
                _ => self.voters[0].name(self.stranger.port(), rng.u64(..100)),
            },
            Stranger => self.lead_to_stranger(load),
        }
        load.advance(self.rng.u64(1..20));
    }

    /// The guard holds for this fault alone, since it would also hold a master that `NewHistory` brings.
    fn lead_to_stranger(&mut self, load: &Load) {
        let proxy = &mut self.proxies[0].0;
        wait_until("the stranger to age", || self.stranger.info().number("uptime_in_seconds") >= 5);
        proxy.wait_caught_up(&self.master);
        proxy.wait_link("up");
        proxy.configure(&format!("{}guard.mode = 'hold'", self.config));
        assert_eq!(proxy.post("/reload").code, 200);
        self.relay.point_at(self.stranger.port());
        self.relay.cut();
        proxy.wait_link("holding");
        if self.rng.bool() {
            proxy.restart();
            proxy.wait_link("holding");
        }
        load.advance(self.rng.u64(1..60));
        self.relay.point_at(self.master.port());
        proxy.wait_link("up");
        proxy.configure(&self.config);
        assert_eq!(proxy.post("/reload").code, 200);
    }

    /// The heir and the master change places.
    fn hand_over(&mut self, load: &Load) {
        std::mem::swap(&mut self.master, &mut self.heir);
        self.relay.point_at(self.master.port());
        self.relay.cut();
        load.point_at(&self.master);
        self.heir.follow(self.master.port());
    }

    /// Leaves a field that only replicas which ran the stream on time have, for a later full sync to lose.
    fn save_a_field_just_in_time(&self) {
        for lifetime in (0..8).map(|doublings| Duration::from_millis(100 << doublings)) {
            let started = Instant::now();
            self.master.run(&["HSET", "saved", "field", "1", "other", "1"]);
            self.master.run(&["HPEXPIRE", "saved", &lifetime.as_millis().to_string(), "FIELDS", "1", "field"]);
            let deadline = Instant::now() + lifetime;
            self.master.run(&["HPERSIST", "saved", "FIELDS", "1", "field"]);
            self.wait_for_equal_offsets();
            if started.elapsed() < lifetime {
                return wait_until("the old deadline to pass", || Instant::now() > deadline);
            }
        }
        panic!("the replicas were never on time");
    }

    fn wait_for_equal_offsets(&self) {
        for replica in self.replicas.iter().chain([&self.heir]) {
            wait_until("a replica to catch up", || {
                replica.link_up() && replica.id() == self.master.id() && replica.offset() == self.master.offset()
            });
        }
    }

    /// With no master and no donor, a proxy may serve a snapshot that loses the saved field, if it says so.
    fn stale_snapshots_served(&self) -> usize {
        self.proxies.iter().map(|(proxy, _)| proxy.log().matches("serving a stale snapshot").count()).sum()
    }

    fn settle(&self) {
        converged(&self.master, self.replicas.iter().chain([&self.heir]));
        for (proxy, _) in &self.proxies {
            proxy.wait_link("up");
            proxy.wait_caught_up(&self.master);
            wait_eq("storage_degraded", 0, || proxy.count("storage_degraded"));
            proxy.wait_status("/fetch/running", false);
            wait_written(proxy);
        }
        assert_eq!(self.stranger.sync_full(), 0);
    }

    /// Full syncs so far that the masters gave to a proxy, then those that each replica took.
    fn full_syncs(&self) -> [i64; 4] {
        let masters = self.past_syncs + own_syncs(&self.master) + own_syncs(&self.heir);
        let [a, b, c] = self.replicas.each_ref().map(|replica| full_syncs_taken(replica) as i64);
        [masters, a, b, c]
    }
}

/// Summed over masters and heirs, this leaves out the full syncs between them.
fn own_syncs(server: &Server) -> i64 {
    server.sync_full() as i64 - full_syncs_taken(server) as i64
}

/// Tears, zeroes or removes one of the files that were written last.
fn lose_tail(proxy: &Proxy, rng: &mut Rng) {
    let segments = proxy.files(".log");
    let Some(segment) = segments.iter().max_by_key(|path| fs::metadata(path).unwrap().modified().unwrap()) else {
        return;
    };
    let file = if rng.bool() { segment.clone() } else { index_of(segment) };
    // The kill may have come between the two files of a new segment.
    let Ok(size) = fs::metadata(&file).map(|file| file.len()) else {
        return;
    };
    match rng.u8(..3) {
        0 => resize(&file, rng.u64(..=size)),
        1 => zero_from(&file, rng.u64(..=size)),
        _ => fs::remove_file(file).unwrap(),
    }
}

/// The most full syncs that `faults` can explain: for the master, and for each replica.
fn allowance(faults: &[Fault]) -> (i64, i64) {
    let count = |wanted: &dyn Fn(Fault) -> bool| faults.iter().filter(|&&fault| wanted(fault)).count() as i64;
    let refreshes = count(&|fault| fault == Refresh);
    // Redis 6.2 forgets its position if a proxy goes away before it answers PSYNC.
    let forgetful = Binary::chosen().version < (7, 0);
    if count(&|fault| fault.loses_data() || (forgetful && matches!(fault, Kill | Stop | Stranger))) == 0 {
        // A fetch that another proxy waits for is made again if a fault interrupts it.
        return (refreshes.min(1) * faults.len() as i64, 0);
    }
    // Once a full sync is due, every other fault may interrupt it.
    (faults.len() as i64 + 1, faults.len() as i64 + 1)
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name}={text}: give a whole number")))
}

#[test]
fn random_faults_lose_nothing_and_cost_no_needless_full_sync() {
    survive_faults(chosen_workers().unwrap_or(4));
}

#[test]
#[ignore = "slow"]
fn the_same_holds_with_one_worker() {
    if chosen_workers().is_none() {
        survive_faults(1);
    }
}

fn survive_faults(workers: u32) {
    let seed = variable("PSYNC_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    let total = variable("PSYNC_CHAOS_FAULTS").unwrap_or(25) as usize;
    eprintln!("to repeat this run: PSYNC_CHAOS_SEED={seed} PSYNC_CHAOS_FAULTS={total} PSYNC_TEST_WORKERS={workers}");
    let mut cluster = Cluster::start(Rng::with_seed(seed), workers);
    cluster.settle();

    let (mut done, mut tally) = (0, BTreeMap::<Fault, u32>::new());
    while done < total {
        let (faults, before) = (cluster.draw(total - done), cluster.full_syncs());
        eprintln!("after {done} faults, with full syncs at {before:?}:");
        let stale_before = cluster.stale_snapshots_served();
        if Binary::chosen().has_field_expiries() && faults.contains(&EmptyReplica) {
            cluster.save_a_field_just_in_time();
        }
        let timed = cluster.rng.bool();
        let load = if timed { Load::with_timed_commands(&cluster.master) } else { Load::start(&cluster.master) };
        for &fault in &faults {
            cluster.inflict(fault, &load);
            *tally.entry(fault).or_default() += 1;
        }
        load.stop();
        cluster.wait_for_equal_offsets();
        if cluster.stale_snapshots_served() > stale_before {
            eprintln!("  a stale snapshot was served");
            cluster.master.run(&["DEL", "saved"]);
        }
        cluster.settle();
        done += faults.len();

        let (after, (master, replica)) = (cluster.full_syncs(), allowance(&faults));
        let within = after
            .iter()
            .zip(before)
            .zip([master, replica, replica, replica])
            .all(|((now, then), allowed)| now - then <= allowed);
        assert!(within, "seed {seed}: {faults:?} took full syncs from {before:?} to {after:?}");
        // The lists have been compared. Left to grow, they would slow every later digest.
        for db in ["0", "3", "9"] {
            let commands = [encode(&["SELECT", db]), encode(&["DEL", "load:list"])];
            cluster.master.client().pipeline(&commands).unwrap();
        }
    }
    eprintln!("seed {seed}: survived {tally:?}, with full syncs at {:?}", cluster.full_syncs());
}
