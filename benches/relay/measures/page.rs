//! What an open page costs the proxy. A thread asks as the page does, since a browser would compete for the cores.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use crate::cpu::CpuClock;
use crate::figure::Figure;
use crate::load::PIPELINED;
use crate::options::scaled;
use crate::report::{Base, Row, Unit};
use crate::rounds::compare;
use crate::setup::{Kind, REPLICAS, Setup, master};

const CROWD: usize = 1000;

pub fn open() -> Vec<Row> {
    let master = master();
    let setup = Setup::new(&master, Kind::Proxy);
    let sinks = setup.attach(REPLICAS);
    let (busy, busy_open) = closed_and_open(&setup, REPLICAS, || setup.cost_with(PIPELINED, &sinks).feeder);

    let _crowd = setup.attach(CROWD - REPLICAS);
    let (idle, idle_open) = closed_and_open(&setup, CROWD, || {
        let (start, clock) = (Instant::now(), CpuClock::start(setup.feeder()));
        thread::sleep(Duration::from_millis(scaled(6_000) as u64));
        clock.seconds() / start.elapsed().as_secs_f64()
    });
    let title = format!("Relay's CPU with the page open, {REPLICAS} replicas, {}", PIPELINED.describe());
    vec![
        Row::new(title, Unit::Seconds, busy_open).other("no page", busy).ratio_at_most(Base::Other, 1.05),
        Row::new(format!("Idle with the page open and {CROWD} replicas, share of a core"), Unit::Cores, idle_open)
            .other("no page", idle)
            .excess_at_most(Base::Other, 0.005),
    ]
}

/// The figures with no page and with one, taken by turns.
fn closed_and_open(setup: &Setup, replicas: usize, measure: impl Fn() -> f64) -> (Figure, Figure) {
    let interval = Duration::from_millis(1000 + 2 * replicas as u64);
    let proxy = setup.relay.proxy();
    let with_page = || {
        thread::scope(|scope| {
            let (_open, closed) = mpsc::channel::<()>();
            scope.spawn(move || {
                proxy.get("/page/data");
                while closed.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                    proxy.get("/page/data");
                }
            });
            measure()
        })
    };
    let [open, closed] = compare([true, false], |is_open| if is_open { with_page() } else { measure() });
    (closed, open)
}
