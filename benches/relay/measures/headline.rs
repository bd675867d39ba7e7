//! What a master and its clients go through while real replicas join it, one after another.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use rustix::process::{Pid, setpriority_process};

use crate::chart::{self, Panel};
use crate::figure::percentile;
use crate::options::scaled;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::servers::{Info, Server, encode};
use crate::setup::{FEW, master};

const KEYS: usize = 2_000_000;
const VALUE: usize = 1_000;
const REPLICAS: usize = 4;
/// 5,000 overwrites a second.
const PERIOD: Duration = Duration::from_millis(1);
const WRITES_PER_PERIOD: usize = 5;
const MEMORY_INTERVAL: Duration = Duration::from_millis(500);
const SYNC_DEADLINE: Duration = Duration::from_secs(600);

const FIGURES: [(&str, Unit); 6] = [
    ("Master's forks", Unit::Count),
    ("Time with a fork running", Unit::Seconds),
    ("Master's peak memory, with its children", Unit::Bytes),
    ("Clients' worst latency", Unit::Seconds),
    ("Clients' 99.9th-percentile latency", Unit::Seconds),
    ("Until all have synced", Unit::Seconds),
];

pub fn joining_replicas() -> Vec<Row> {
    let master = master();
    let value = noise();
    let mut client = master.client();
    for keys in (0..scaled(KEYS)).collect::<Vec<_>>().chunks(100) {
        client.pipeline(&keys.iter().map(|&key| set(key, &value)).collect::<Vec<_>>()).expect("fill the master");
    }
    let data = format!("{:.1} GB under 5,000 overwrites a second", master.info().number("used_memory") as f64 / 1e9);
    let direct = observe_joins(&master, master.port(), REPLICAS);
    let (first_sync, proxy) = observe(&master, || Proxy::synced(&master, ""));
    let through = observe_joins(&master, proxy.port(), REPLICAS);
    drop(proxy);
    let sidecar = Proxy::sidecar(&master);
    let in_node_mode = observe_joins(&master, sidecar.port(), FEW);

    let (first_sync, of_proxy, of_direct) = (figures(&[first_sync]), figures(&through), figures(&direct));
    let panels: Vec<_> = (FIGURES.into_iter().enumerate())
        .map(|(index, (name, unit))| Panel {
            name,
            unit,
            direct: of_direct[index],
            proxy: of_proxy[index],
            first_sync: first_sync[index],
        })
        .collect();
    let title = format!("{REPLICAS} replicas join a master with {data}");
    chart::write(&title, &panels);
    let row = |title: &str, index: usize, proxy: &[Observed]| {
        let (name, unit) = FIGURES[index];
        let row = Row::new(format!("{title}. {name}"), unit, figures(proxy)[index]);
        row.direct(figures(&direct[..proxy.len()])[index]).ratio_to(Base::Direct)
    };
    let plain = |index: usize| row(&title, index, &through).other("the proxy's first sync", first_sync[index]);
    let mut rows = Vec::from_iter((0..FIGURES.len()).map(plain));
    for count in [1, FEW] {
        let title = format!("Node mode: {count} joining");
        rows.extend((0..FIGURES.len()).map(|index| row(&title, index, &in_node_mode[..count])));
    }
    rows
}

/// What the master and its clients went through during one event.
struct Observed {
    forks: u64,
    seconds_with_fork: f64,
    peak_memory: f64,
    latencies: Vec<f64>,
    seconds: f64,
}

/// The figures of several events together, in the order of `FIGURES`.
fn figures(events: &[Observed]) -> [f64; FIGURES.len()] {
    let latencies = Vec::from_iter(events.iter().flat_map(|event| event.latencies.iter().copied()));
    [
        events.iter().map(|event| event.forks as f64).sum(),
        events.iter().map(|event| event.seconds_with_fork).sum(),
        events.iter().map(|event| event.peak_memory).fold(0.0, f64::max),
        percentile(latencies.clone(), 1.0),
        percentile(latencies, 0.999),
        events.iter().map(|event| event.seconds).sum(),
    ]
}

/// The replicas join one after another, and all stay until the last has synced.
fn observe_joins(master: &Server, port: u16, replicas: usize) -> Vec<Observed> {
    let (observed, _replicas): (_, Vec<_>) = (0..replicas).map(|_| observe(master, || join(master, port))).unzip();
    observed
}

fn observe<T: Send>(master: &Server, event: impl FnOnce() -> T + Send) -> (Observed, T) {
    let forks_before = master.forks();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let latencies = scope.spawn(|| overwrite(master, &done));
        let memory = scope.spawn(|| watch_memory(master, &done));
        let start = Instant::now();
        let result = scope.spawn(event).join();
        let seconds = start.elapsed().as_secs_f64();
        done.store(true, Relaxed);
        let latencies = latencies.join().expect("the writer ran to its end");
        let (peak_memory, seconds_with_fork) = memory.join().expect("the memory was watched");
        let forks = master.forks() - forks_before;
        (Observed { forks, seconds_with_fork, peak_memory, latencies, seconds }, result.expect("everyone synced"))
    })
}

fn join(master: &Server, port: u16) -> Server {
    let mut client = master.client();
    // Its own disk is no part of what is compared.
    let replica = Server::start_with(master.binary(), &["repl-diskless-load swapdb"]);
    // A real one has a host of its own, and takes no CPU from the master.
    setpriority_process(Pid::from_raw(replica.process().pid() as i32), 19).expect("lower a priority");
    replica.follow(port);
    let start = Instant::now();
    let mut wait_until = |ready: &dyn Fn() -> bool| {
        while !ready() {
            assert!(start.elapsed() < SYNC_DEADLINE, "a replica did not sync");
            sleep(Duration::from_millis(100));
        }
        Info::parse(client.run(&["INFO", "replication"]).text()).number("master_repl_offset")
    };
    let head = wait_until(&|| replica.link_up());
    wait_until(&|| replica.offset() >= head);
    assert_eq!(replica.keys(), scaled(KEYS) as u64);
    replica
}

/// Seconds for each round of writes. One that a stall has held up counts from when it was due.
fn overwrite(master: &Server, done: &AtomicBool) -> Vec<f64> {
    let value = noise();
    let keys = scaled(KEYS);
    let mut client = master.client();
    let mut latencies = Vec::new();
    let mut due = Instant::now();
    while !done.load(Relaxed) {
        let commands: Vec<_> = (0..WRITES_PER_PERIOD).map(|_| set(fastrand::usize(..keys), &value)).collect();
        due += PERIOD;
        let start = due.checked_duration_since(Instant::now()).map_or(due, |early| {
            sleep(early);
            Instant::now()
        });
        client.pipeline(&commands).expect("write to the master");
        latencies.push(start.elapsed().as_secs_f64());
    }
    latencies
}

/// The peak of the master's resident bytes plus the pages that only its children hold, and the seconds with a child.
fn watch_memory(master: &Server, done: &AtomicBool) -> (f64, f64) {
    let pid = master.process().pid();
    let mut peak = 0;
    let mut forked = Duration::ZERO;
    while !done.load(Relaxed) {
        let start = Instant::now();
        let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).expect("list the children");
        let private: u64 = children.split_whitespace().filter_map(private_bytes).sum();
        peak = peak.max(master.process().memory("VmRSS") + private);
        sleep(MEMORY_INTERVAL);
        forked += if children.is_empty() { Duration::ZERO } else { start.elapsed() };
    }
    (peak as f64, forked.as_secs_f64())
}

/// `None` if it has exited.
fn private_bytes(pid: &str) -> Option<u64> {
    let rollup = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    let kilobytes = rollup.lines().find_map(|line| line.strip_prefix("Private_Dirty:"))?;
    Some(kilobytes.trim_end_matches("kB").trim().parse::<u64>().ok()? * 1024)
}

fn set(key: usize, value: &[u8]) -> Vec<u8> {
    encode(&[b"SET", format!("key:{key}").as_bytes(), value])
}

fn noise() -> Vec<u8> {
    (0..VALUE).map(|_| fastrand::u8(..)).collect()
}
