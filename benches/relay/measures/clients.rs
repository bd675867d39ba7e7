//! Application clients through the sidecar's port, beside direct ones and HAProxy in TCP mode.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Resource, geteuid, getrlimit};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::cpu::CpuClock;
use crate::figure::{Figure, median};
use crate::haproxy::HaProxy;
use crate::options::scaled;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::{by_turns, compare};
use crate::servers::{Client, Process, Server, VALKEY_9_1, encode, loopback, wait_until};
use crate::setup::master;

const HAPROXY: &str = "HAProxy";
/// A relay that has run out of ports would take many minutes. What is left by then counts as failed.
const CHURN_LIMIT: Duration = Duration::from_secs(30);
const HOSTS: usize = 20;
const SERVER: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 1);

fn beside_haproxy(title: String, unit: Unit, sidecar: impl Into<Figure>, haproxy: impl Into<Figure>) -> Row {
    Row::new(format!("Node mode: {title}"), unit, sidecar).other(HAPROXY, haproxy)
}

pub fn gets() -> Vec<Row> {
    let master = master();
    let (sidecar, haproxy) = (Proxy::sidecar(&master), HaProxy::before(loopback(master.port()), 100));
    let contenders = [
        (sidecar.port(), sidecar.process()),
        (haproxy.port.number(), &haproxy.process),
        (master.port(), master.process()),
    ];
    let mut rows = Vec::new();
    for (manner, clients, depth, size, rounds) in [
        ("one by one", 1, 1, 100, 2_000),
        ("one by one from 50 clients", 50, 1, 100, 100),
        ("pipelined by 32", 1, 32, 100, 1_000),
        ("pipelined by 32 from 50 clients", 50, 32, 100, 40),
        ("of 200 kB", 1, 1, 200_000, 300),
    ] {
        master.run(&["SET", "key", &"x".repeat(size)]);
        let request = encode(&["GET", "key"]).repeat(depth);
        let mut replies = vec![0; (format!("${size}\r\n\r\n").len() + size) * depth];
        let figures = by_turns(contenders, |(port, process)| {
            let mut clients = Vec::from_iter((0..clients).map(|_| Client::connect(port)));
            let mut round = || {
                let start = Instant::now();
                clients.iter_mut().for_each(|client| client.send(&request).expect("send the GETs"));
                clients.iter_mut().for_each(|client| client.stream.read_exact(&mut replies).expect("read the replies"));
                start.elapsed().as_secs_f64()
            };
            round();
            let clock = CpuClock::start(process);
            let latency = median((0..scaled(rounds)).map(|_| round()));
            [latency, clock.seconds() / (scaled(rounds) * clients.len()) as f64]
        });
        let [[sidecar, sidecar_cost], [haproxy, haproxy_cost], [direct, _]] = figures;
        let latency = beside_haproxy(format!("GETs {manner}, a round trip"), Unit::Seconds, sidecar, haproxy);
        let cost =
            beside_haproxy(format!("GETs {manner}, CPU for a request"), Unit::Seconds, sidecar_cost, haproxy_cost);
        rows.extend([latency.direct(direct), cost].map(|row| row.ratio_at_most(Base::Other, 1.0)));
    }
    rows
}

pub fn memory() -> Vec<Row> {
    // A relay has two descriptors for each client, and some for itself.
    let descriptors = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let count = scaled(10_000).min(descriptors.saturating_sub(400) / 2);
    let value = "x".repeat(200_000);
    let mut rows = Vec::new();
    for (history, command) in [("sent only PING", &["PING"][..]), ("moved 200 kB each way", &["ECHO", &value])] {
        let master = Server::start_with(VALKEY_9_1.required(), &[&format!("maxclients {}", count + 100)]);
        let held = |port: u16, process: &Process| {
            let mut clients = Vec::from_iter((0..count).map(|_| Client::connect(port)));
            clients.iter_mut().for_each(|client| drop(client.run(command)));
            let idle = process.memory("VmRSS") as f64;
            drop(clients);
            wait_until("the clients to leave", || master.info().number("connected_clients") < 10);
            // Either may give memory back a while later.
            thread::sleep(Duration::from_secs(2));
            [idle, process.memory("VmRSS") as f64]
        };
        let haproxy = HaProxy::before(loopback(master.port()), count);
        let [haproxy_idle, haproxy_left] = held(haproxy.port.number(), &haproxy.process);
        let sidecar = Proxy::sidecar(&master);
        let before = sidecar.process().memory("VmRSS") as f64;
        let [idle, left] = held(sidecar.port(), sidecar.process());
        let title = format!("memory with {count} idle clients that {history}");
        rows.push(beside_haproxy(title, Unit::Bytes, idle, haproxy_idle).at_most(64e6));
        let title = format!("the same after they have left, from {} before they came", Unit::Bytes.show(before));
        rows.push(beside_haproxy(title, Unit::Bytes, left, haproxy_left));
    }
    rows
}

#[derive(Clone, Copy)]
enum Way {
    Direct,
    HaProxy,
    Sidecar,
}

pub fn short_connections() -> Vec<Row> {
    if !geteuid().is_root() {
        eprintln!("SKIPPED: short connections from many hosts need root, for a network namespace");
        return Vec::new();
    }
    let rows = [(100_000, 4), (20_000, 1)].map(|(count, at_once)| {
        let count = scaled(count);
        let mut failures = [0; 3];
        let [sidecar, haproxy, direct] = compare([Way::Sidecar, Way::HaProxy, Way::Direct], |way| {
            let (seconds, failed) = in_new_network(|| churn(way, count, at_once));
            failures[way as usize] += failed;
            seconds
        });
        let title = format!("{count} short connections from {HOSTS} hosts, {at_once} at a time");
        let time = beside_haproxy(title, Unit::Seconds, sidecar, haproxy).direct(direct);
        let [direct, haproxy, sidecar] = failures.map(|count| count as f64);
        let failed = beside_haproxy(
            "those that failed or were not made within 30 s, in all runs".into(),
            Unit::Count,
            sidecar,
            haproxy,
        );
        [time.ratio_at_most(Base::Direct, 2.5), failed.direct(direct).at_most(0.0)]
    });
    rows.into_iter().flatten().collect()
}

/// The kernel reuses the ports of 127.0.0.1 early, which would hide a shortage. So the hosts get other addresses.
fn in_new_network<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let dir = TempDir::with_prefix("psync-network-").expect("create a directory");
    let setup = format!("ip link set lo up; ip address add {SERVER}/24 dev lo; touch ready; exec sleep 600");
    let mut holder = Command::new("unshare");
    let holder = Process::spawn(holder.args(["--net", "sh", "-ec", &setup]).current_dir(&dir), &dir.path().join("log"));
    wait_until("a network namespace", || dir.path().join("ready").exists());
    let namespace = File::open(format!("/proc/{}/ns/net", holder.pid())).expect("open the namespace");
    thread::scope(|scope| {
        let inside = scope.spawn(|| {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).expect("enter it");
            work()
        });
        inside.join().expect("the run has ended well")
    })
}

/// The seconds that it took, and how many connections failed.
fn churn(way: Way, count: usize, at_once: usize) -> (f64, usize) {
    let master = Server::start_with(VALKEY_9_1.required(), &["bind 0.0.0.0", "protected-mode no"]);
    let haproxy = matches!(way, Way::HaProxy).then(|| HaProxy::before((SERVER, master.port()).into(), 1_000));
    let sidecar = matches!(way, Way::Sidecar).then(|| Proxy::sidecar_on(SERVER, &master));
    let port = haproxy.as_ref().map(|haproxy| haproxy.port.number()).or(sidecar.as_ref().map(Proxy::port));
    let server = SocketAddr::from((SERVER, port.unwrap_or(master.port())));
    let start = Instant::now();
    let failed: usize = thread::scope(|scope| {
        let share = |first| {
            move || {
                (first..count)
                    .step_by(at_once)
                    .filter(|&n| start.elapsed() > CHURN_LIMIT || visit(n, server).is_err())
                    .count()
            }
        };
        let threads = Vec::from_iter((0..at_once).map(|first| scope.spawn(share(first))));
        threads.into_iter().map(|thread| thread.join().expect("a count")).sum()
    });
    let seconds = start.elapsed().as_secs_f64();
    let writes: usize = master.run(&["GET", "n"]).text().parse().expect("a count");
    assert!(writes >= count - failed, "{writes} writes for {} replies", count - failed);
    (seconds, failed)
}

/// Each has a source of its own, so that the clients never search for a port.
fn visit(number: usize, server: SocketAddr) -> io::Result<()> {
    let source = (Ipv4Addr::new(10, 77, 0, 101 + (number % HOSTS) as u8), 1024 + (number / HOSTS) as u16);
    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    socket.bind(&SocketAddr::from(source).into())?;
    socket.connect(&server.into())?;
    socket.write_all(b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n")?;
    let mut reply = [0; 32];
    if socket.read(&mut reply)? > 0 && reply[0] == b':' { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}
