//! How the proxy's costs grow with ten times the replicas, the backlog or the snapshot.

use crate::cpu::CpuClock;
use crate::link::{Link, discard};
use crate::load::{LARGE, PIPELINED, fill_with_megabytes};
use crate::options::scaled;
use crate::report::{Base, Row, Unit};
use crate::rounds::{by_turns, compare, repeat};
use crate::setup::{Kind, REPLICAS, Setup, master};

/// Starting a process varies by about this many seconds, whatever it has to read.
const START_NOISE: f64 = 0.005;

const MEGABYTES: [usize; 2] = [1_000, 100];

pub fn replicas() -> Vec<Row> {
    let load = PIPELINED.with_count(200_000);
    let [many, few] =
        compare([10 * REPLICAS, REPLICAS], |count| Setup::new(master(), Kind::Proxy).cost(load, count).feeder);
    let title = format!("CPU with {} replicas, {}", 10 * REPLICAS, load.describe());
    vec![Row::new(title, Unit::Seconds, many).other("a tenth", few).ratio_at_most(Base::Other, 11.0)]
}

pub fn backlog() -> Vec<Row> {
    rows("backlog", |megabytes| {
        let master = master();
        let mut setup = Setup::new(&master, Kind::Proxy);
        let from = setup.settle();
        let clock = CpuClock::start(setup.feeder());
        LARGE.with_bytes(megabytes * 1_000_000).run(&master);
        let size = setup.settle().offset - from.offset;
        discard(&mut Link::resume(&setup.endpoint, &from), size);
        [clock.seconds(), setup.proxy().time_restart(&master)]
    })
}

pub fn snapshot() -> Vec<Row> {
    rows("snapshot", |megabytes| {
        let master = master();
        fill_with_megabytes(&master, megabytes);
        let mut setup = Setup::new(&master, Kind::Proxy);
        Link::full_sync(&setup.endpoint);
        [CpuClock::from_birth(setup.feeder()).seconds(), setup.proxy().time_restart(&master)]
    })
}

pub fn restart_with_full_backlog() -> Vec<Row> {
    let master = master();
    let mut setup = Setup::new(&master, Kind::Proxy);
    LARGE.with_bytes(1_200_000_000).run(&master);
    setup.settle();
    let status = setup.proxy().wait_status("the status", |_| true);
    let size = status["backlog"]["size_bytes"].as_u64().expect("a size");
    let seconds = repeat(|| setup.proxy().time_restart(&master));
    let title = format!("From a start to back on the master, with {} MiB of backlog", size >> 20);
    vec![Row::new(title, Unit::Seconds, seconds).at_most(0.3)]
}

/// `measure` gives the CPU seconds for that many megabytes, and then the seconds that a restart takes.
fn rows(what: &str, measure: impl Fn(usize) -> [f64; 2]) -> Vec<Row> {
    let [[large_cpu, large_restart], [small_cpu, small_restart]] = by_turns(MEGABYTES, measure);
    let what = format!("{} MB of {what}", scaled(MEGABYTES[1]));
    vec![
        Row::new(format!("CPU to store and serve {what}"), Unit::Seconds, large_cpu)
            .other("a tenth", small_cpu)
            .ratio_at_most(Base::Other, 10.0),
        Row::new(format!("From a start to back on the master, with {what}"), Unit::Seconds, large_restart)
            .other("a tenth", small_restart)
            .excess_at_most(Base::Other, START_NOISE),
    ]
}
