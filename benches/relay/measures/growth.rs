//! How the proxy's costs grow with ten times the replicas, the backlog or the snapshot.

use crate::cpu::CpuClock;
use crate::link::{Link, discard};
use crate::load::{LARGE, PIPELINED, fill_with_megabytes};
use crate::options::{runs, scaled};
use crate::report::{Base, Row, Unit, median, repeat};
use crate::setup::{Kind, REPLICAS, Setup, master};

/// Starting a process varies by about this many seconds, whatever it has to read.
const START_NOISE: f64 = 0.005;

const MEGABYTES: [usize; 2] = [100, 1_000];

/// CPU seconds for some work, and then the seconds that a restart takes.
struct Figures {
    cpu: f64,
    restart: f64,
}

pub fn replicas() -> Vec<Row> {
    let load = PIPELINED.with_count(200_000);
    let [few, many] =
        [REPLICAS, 10 * REPLICAS].map(|count| repeat(|| Setup::new(&master(), Kind::Proxy).cost(load, count).feeder));
    let title = format!("CPU with {} replicas, {}", 10 * REPLICAS, load.describe());
    vec![Row::new(title, Unit::Seconds, many).other("a tenth", few).ratio_at_most(Base::Other, 11.0)]
}

pub fn backlog() -> Vec<Row> {
    rows("backlog", |megabytes| {
        let master = master();
        let run = |_| {
            let mut setup = Setup::new(&master, Kind::Proxy);
            let from = setup.settle();
            let clock = CpuClock::start(setup.feeder());
            LARGE.with_bytes(megabytes * 1_000_000).run(&master);
            let size = setup.settle().offset - from.offset;
            discard(&mut Link::resume(&setup.endpoint, &from), size);
            Figures { cpu: clock.seconds(), restart: setup.proxy().time_restart(&master) }
        };
        (0..runs()).map(run).collect()
    })
}

pub fn snapshot() -> Vec<Row> {
    rows("snapshot", |megabytes| {
        let master = master();
        fill_with_megabytes(&master, megabytes);
        let run = |_| {
            let mut setup = Setup::new(&master, Kind::Proxy);
            Link::full_sync(&setup.endpoint);
            let cpu = CpuClock::from_birth(setup.feeder()).seconds();
            Figures { cpu, restart: setup.proxy().time_restart(&master) }
        };
        (0..runs()).map(run).collect()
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

fn rows(what: &str, measure: impl Fn(usize) -> Vec<Figures>) -> Vec<Row> {
    let [small, large] = MEGABYTES.map(measure).map(|runs| Figures {
        cpu: median(runs.iter().map(|run| run.cpu)),
        restart: median(runs.iter().map(|run| run.restart)),
    });
    let what = format!("{} MB of {what}", scaled(MEGABYTES[1]));
    vec![
        Row::new(format!("CPU to store and serve {what}"), Unit::Seconds, large.cpu)
            .other("a tenth", small.cpu)
            .ratio_at_most(Base::Other, 10.0),
        Row::new(format!("From a start to back on the master, with {what}"), Unit::Seconds, large.restart)
            .other("a tenth", small.restart)
            .excess_at_most(Base::Other, START_NOISE),
    ]
}
