//! Each moment in a replica's life, crossed with each thing that Redis does by its list of replicas. Every cell runs
//! with no sidecar and with both ways in, and must end alike, but for the cells that `may_also_end` names.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::process::kill_process;

use super::hosts::*;
use crate::harness::*;

const OWN_LOGIN: &str = "upstream.username = 'sidecar'\nupstream.password = 'pw'";

#[derive(Clone, Copy, Debug, PartialEq)]
enum WayIn {
    NoSidecar,
    Intercept,
    Advertise,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    Handshake,
    Waiting,
    Receiving,
    Loading,
    CatchingUp,
    Level,
    Frozen,
    Spliced,
    BeingTakenBack,
    OrderlyRestart,
    Crash,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Failover,
    FailoverTo,
    Shutdown,
    Wait,
    MinReplicas,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Refused,
    HandedOver,
    Aborted,
    Stopped {
        waited: bool,
        replica_has_all: bool,
    },
    /// During the moment. Afterwards the replica always counts.
    Counted(bool),
}

/// The cells that cannot be equal. `docs/internals/node-links.md` lists them.
fn may_also_end(moment: Moment, action: Action, stock: End, end: End) -> bool {
    use {Action::*, Moment::*};
    match (moment, action, end) {
        // Redis calls every link online.
        (Waiting | Receiving | Loading, FailoverTo, End::HandedOver) => stock == End::Refused,
        // A replica that is between two connections cannot return while a FAILOVER waits.
        (BeingTakenBack | Crash, Failover | FailoverTo, End::Aborted | End::Refused) => true,
        (Crash, MinReplicas, End::Counted(false)) => true,
        // The sidecar feeds on when Redis has gone.
        (_, Shutdown, End::Stopped { waited, replica_has_all: true }) => {
            matches!(stock, End::Stopped { waited: stock, .. } if waited == stock)
        }
        _ => false,
    }
}

struct Pair {
    master: Host,
    replica: Host,
    way: WayIn,
    network: Network,
}

impl Pair {
    fn start(way: WayIn, moment: Moment) -> Self {
        let network = Network::new(false);
        let announce = if way == WayIn::Advertise { format!("replica-announce-port {SIDECAR}") } else { String::new() };
        let since_7 = "shutdown-timeout 600\nloading-process-events-interval-bytes 1024";
        let since_7 = if Binary::chosen().version >= (7, 0) { since_7 } else { "" };
        let config = format!("{announce}\n{since_7}\nrepl-diskless-sync yes");
        let [master, replica] = [11, 12].map(|number| {
            let mut host = network.host(number, &config);
            if way != WayIn::NoSidecar {
                host.load_rules(way == WayIn::Intercept);
                // A sidecar that may not follow its Redis splices every replica.
                let rights =
                    if matches!(moment, Moment::Spliced | Moment::BeingTakenBack) { "-psync" } else { "+psync" };
                host.run(&[
                    "ACL",
                    "SETUSER",
                    "sidecar",
                    "on",
                    ">pw",
                    "+@all",
                    if number == 11 { rights } else { "+psync" },
                ]);
                host.start_sidecar_with(OWN_LOGIN);
            }
            host
        });
        let mut client = network.client(&master, REDIS);
        let value: String = std::iter::repeat_with(fastrand::alphanumeric).take(1000).collect();
        client.pipeline(&Vec::from_iter((0..1000).map(|key| encode(&["SET", &key.to_string(), &value])))).unwrap();
        Self { master, replica, way, network }
    }

    fn has_sidecar(&self) -> bool {
        self.way != WayIn::NoSidecar
    }

    fn port(&self) -> String {
        (if self.way == WayIn::Advertise { SIDECAR } else { REDIS }).to_string()
    }

    fn wait_route(&self, route: &str) {
        if self.has_sidecar() {
            wait_eq(route, 1.0, || self.master.metric(&format!("node_replicas{{route={route:?}}}")));
        }
    }

    fn try_write(&self) -> bool {
        matches!(self.network.client(&self.master, REDIS).call(&["INCR", "n"]), Reply::Int(_))
    }

    fn wait_level(&self) {
        wait_until("the replica to count", || {
            let commands = [encode(&["INCR", "n"]), encode(&["WAIT", "1", "200"])];
            let replies = self.network.client(&self.master, REDIS).pipeline(&commands).unwrap();
            matches!(replies[..], [Reply::Int(_), Reply::Int(1)])
        });
    }

    fn signal_save(&self, signal: Signal) {
        let forks = self.master.redis.as_ref().unwrap().forks();
        forks.into_iter().for_each(|fork| _ = kill_process(fork, signal));
    }

    /// Brings the replica to the moment, and keeps it there.
    fn hold(&mut self, moment: Moment, action: Action) {
        use Moment::*;
        match moment {
            Handshake => drop(self.replica.run(&["CONFIG", "SET", "masterauth", "wrong"])),
            Waiting => drop(self.master.run(&["CONFIG", "SET", "repl-diskless-sync-delay", "600"])),
            Receiving => drop(self.master.run(&["CONFIG", "SET", "rdb-key-save-delay", "2000"])),
            Loading => drop(self.replica.run(&["CONFIG", "SET", "key-load-delay", "100000"])),
            _ => {}
        }
        self.replica.run(&["REPLICAOF", &self.master.ip, &self.port()]);
        let is_listed =
            || self.master.run(&["INFO", "replication"]).text().contains(&format!("ip={},", self.replica.ip));
        match moment {
            Handshake => return wait_until("a refusal", || read_log(&self.replica.path("redis.log")).contains("AUTH")),
            Waiting => return wait_until("the replica to be listed", is_listed),
            Receiving => {
                wait_until("a transfer", || self.replica.info().text("master_sync_in_progress") == "1");
                wait_until("a save", || self.master.info().text("rdb_bgsave_in_progress") == "1");
                self.signal_save(Signal::STOP);
                return wait_until("the replica to be listed", is_listed);
            }
            Loading => {
                wait_until("a load", || self.replica.info().text("loading") == "1");
                return wait_until("the save to end", || self.master.info().text("rdb_bgsave_in_progress") == "0");
            }
            _ => self.wait_level(),
        }
        self.wait_route(if matches!(moment, Spliced | BeingTakenBack) { "spliced" } else { "fed" });
        self.wait_level();
        match moment {
            // It goes on acknowledging, but applies nothing. It would lose its position with its connection.
            CatchingUp | Spliced => drop(self.replica.run(&["CLIENT", "PAUSE", "600000", "WRITE"])),
            OrderlyRestart | Crash if action == Action::MinReplicas => {}
            Frozen | OrderlyRestart | Crash => self.replica.redis.as_ref().unwrap().freeze(),
            _ => {}
        }
    }

    fn thaw(&self) {
        self.replica.redis.as_ref().unwrap().thaw();
    }

    fn let_sidecar_follow(&self) {
        self.master.run(&["ACL", "SETUSER", "sidecar", "+psync"]);
    }

    /// Lets the replica go on. For a moment that is a move, this is the move.
    fn release(&mut self, moment: Moment) {
        use Moment::*;
        let set = |host: &Host, name, value| {
            host.namespace.enter();
            // The master may have stopped.
            drop(client_at(&host.ip, REDIS).and_then(|mut client| client.try_call(&["CONFIG", "SET", name, value])));
        };
        match moment {
            Handshake => set(&self.replica, "masterauth", ""),
            Waiting => set(&self.master, "repl-diskless-sync-delay", "0"),
            Receiving => self.signal_save(Signal::CONT),
            Loading => set(&self.replica, "key-load-delay", "0"),
            CatchingUp | Spliced => drop(self.replica.run(&["CLIENT", "UNPAUSE"])),
            OrderlyRestart if self.has_sidecar() => {
                let mut sidecar = self.master.sidecar.take().unwrap();
                sidecar.signal(Signal::TERM);
                let log = self.master.path("sidecar.log");
                wait_until("the sidecar to wait or end", || {
                    sidecar.exited().is_some() || read_log(&log).contains("waits too")
                });
                self.thaw();
                assert!(sidecar.wait().success());
                self.master.start_sidecar_with(OWN_LOGIN);
            }
            Crash if self.has_sidecar() => {
                self.master.wait_written();
                self.master.start_sidecar_with(OWN_LOGIN);
                self.thaw();
            }
            _ => self.thaw(),
        }
    }

    /// The action falls into a taking back as closely as a test can aim it.
    fn begin_move(&self, moment: Moment) {
        if moment == Moment::BeingTakenBack {
            self.let_sidecar_follow();
            let deadline = Instant::now() + DEADLINE;
            while self.has_sidecar() && !read_log(&self.master.path("sidecar.log")).contains("that was spliced") {
                assert!(Instant::now() < deadline, "the replica is not taken back");
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    fn fail_over(&mut self, moment: Moment, target: &[&str]) -> End {
        assert!(self.try_write());
        let last = self.master.run(&["GET", "n"]);
        self.begin_move(moment);
        let answer = self.network.client(&self.master, REDIS).call(&[&["FAILOVER"], target].concat());
        self.release(moment);
        if matches!(answer, Reply::Error(_)) {
            return End::Refused;
        }
        wait_eq("the FAILOVER's end", "no-failover", || self.master.info().text("master_failover_state"));
        if self.master.info().text("role") == "master" {
            self.wait_level();
            return End::Aborted;
        }
        assert_eq!((self.replica.info().text("role"), self.replica.run(&["GET", "n"])), ("master".into(), last));
        End::HandedOver
    }

    fn shut_down(&mut self, moment: Moment) -> End {
        assert!(self.try_write());
        let last = self.master.run(&["GET", "n"]);
        self.begin_move(moment);
        self.master.redis.as_ref().unwrap().signal(Signal::TERM);
        let log = self.master.path("redis.log");
        let has_said = |words| read_log(&log).contains(words);
        wait_until("the shutdown to begin", || has_said("Waiting for replicas") || has_said("ready to exit"));
        // It also says that it waits for a replica that is level but for a PING, or for a link that is about to close.
        let is_held = !matches!(moment, Moment::Level | Moment::BeingTakenBack);
        let redis = self.master.redis.as_mut().unwrap();
        let waited =
            is_held && !becomes(Duration::from_secs(1), || has_said("ready to exit") || redis.exited().is_some());
        self.release(moment);
        self.master.redis.as_mut().unwrap().wait();
        wait_until("the load to end", || self.replica.info().text("loading") == "0");
        let has_all = || self.network.client(&self.replica, REDIS).call(&["GET", "n"]) == last;
        End::Stopped {
            waited,
            replica_has_all: becomes(if waited { DEADLINE } else { Duration::from_secs(3) }, has_all),
        }
    }

    fn wait_for_write(&mut self, moment: Moment) -> End {
        self.begin_move(moment);
        let mut client = self.network.client(&self.master, REDIS);
        client.run(&["INCR", "n"]);
        let patience = if matches!(moment, Moment::Level | Moment::BeingTakenBack) { "30000" } else { "300" };
        let count = client.run(&["WAIT", "1", patience]).int();
        self.release(moment);
        self.wait_level();
        client.run(&["INCR", "n"]);
        assert_eq!(client.run(&["WAIT", "1", "30000"]).int(), 1);
        assert_eq!(client.run(&["WAIT", "2", "100"]).int(), 1);
        End::Counted(count == 1)
    }

    /// Whether every write is taken during the moment, and through the move if it is one.
    fn write_throughout(&mut self, moment: Moment) -> End {
        let mut counted = self.try_write();
        let mut client = self.network.client(&self.master, REDIS);
        let done = AtomicBool::new(!counted);
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let mut all_taken = true;
                while !done.load(Relaxed) {
                    all_taken &= matches!(client.call(&["INCR", "n"]), Reply::Int(_));
                    std::thread::sleep(Duration::from_millis(1));
                }
                all_taken
            });
            let stop = OnDrop(|| done.store(true, Relaxed));
            self.release(moment);
            self.wait_level();
            self.let_sidecar_follow();
            self.wait_route("fed");
            self.wait_level();
            drop(stop);
            counted &= writer.join().unwrap();
        });
        End::Counted(counted)
    }
}

/// For what may or may not come about.
fn becomes(patience: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + patience;
    wait_for("an outcome", || match condition() {
        false if Instant::now() < deadline => Err("none yet"),
        outcome => Ok(outcome),
    })
}

fn run(way: WayIn, moment: Moment, action: Action) -> End {
    let mut pair = Pair::start(way, moment);
    if action == Action::MinReplicas {
        pair.master.run(&["CONFIG", "SET", "min-replicas-max-lag", "60"]);
        pair.master.run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    }
    pair.hold(moment, action);
    match action {
        Action::Failover => pair.fail_over(moment, &[]),
        Action::FailoverTo => pair.fail_over(moment, &["TO", &pair.replica.ip.clone(), &pair.port()]),
        Action::Shutdown => pair.shut_down(moment),
        Action::Wait => pair.wait_for_write(moment),
        Action::MinReplicas => pair.write_throughout(moment),
    }
}

fn compare(moment: Moment) {
    // Redis 6.2 answers only after each 2 MB that it loads, so it cannot be held there and let go.
    if moment == Moment::Loading && Binary::chosen().version < (7, 0) {
        return;
    }
    for action in [Action::Failover, Action::FailoverTo, Action::Shutdown, Action::Wait, Action::MinReplicas] {
        let [stock, intercept, advertise] = std::thread::scope(|scope| {
            let runs = [WayIn::NoSidecar, WayIn::Intercept, WayIn::Advertise].map(|way| {
                let thread = std::thread::Builder::new().name(format!("{moment:?}, {action:?}, {way:?}"));
                thread.spawn_scoped(scope, move || run(way, moment, action)).unwrap()
            });
            runs.map(|run| run.join().expect("the run above"))
        });
        println!("{moment:?}, {action:?}: no sidecar {stock:?}, intercept {intercept:?}, advertise {advertise:?}");
        for end in [intercept, advertise] {
            assert!(end == stock || may_also_end(moment, action, stock, end), "{action:?}: {end:?}, not {stock:?}");
        }
    }
}

macro_rules! each_moment {
    ($($name:ident: $moment:ident,)+) => {$(
        #[test]
        #[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
        fn $name() {
            compare(Moment::$moment);
        }
    )+};
}

each_moment! {
    in_the_handshake: Handshake,
    waiting_for_a_snapshot: Waiting,
    receiving_a_snapshot: Receiving,
    loading_a_snapshot: Loading,
    catching_up: CatchingUp,
    level: Level,
    frozen: Frozen,
    spliced: Spliced,
    being_taken_back: BeingTakenBack,
    across_an_orderly_restart_of_the_sidecar: OrderlyRestart,
    across_a_crash_of_the_sidecar: Crash,
}
