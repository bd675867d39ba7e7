//! Thousands of replicas: what their ACKs and their queue cost, and how soon they are back.

use std::thread::sleep;
use std::time::Duration;

use crate::cpu::CpuClock;
use crate::crowd;
use crate::link::Link;
use crate::options::scaled;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::{compare, repeat};
use crate::setup::{Kind, Setup, master};

const CROWD: usize = 5_000;
/// Ten times the work, and a tenth for noise.
const LINEAR: f64 = 11.0;

/// Two writes a second, so that every ACK names a new offset.
pub fn acknowledging() -> Vec<Row> {
    let cost = |count| {
        let master = master();
        let setup = Setup::new(&master, Kind::Proxy);
        let sinks = setup.attach(count);
        let mut client = master.client();
        let clock = CpuClock::start(setup.feeder());
        for _ in 0..8 {
            client.run(&["INCR", "writes"]);
            sleep(Duration::from_millis(500));
        }
        sinks.wait_for(master.offset());
        clock.seconds()
    };
    vec![linear(&format!("CPU for {} acknowledging replicas, over 4 s", scaled(CROWD)), CROWD, cost)]
}

pub fn queue() -> Vec<Row> {
    let master = master();
    master.populate(100, 100);
    let cost = |count| {
        let proxy = Proxy::synced(&master, "downstream.max_full_syncs = 1");
        let clock = CpuClock::start(proxy.process());
        crowd::full_sync(proxy.port(), count);
        clock.seconds()
    };
    vec![linear(&format!("CPU to admit and serve a queue of {} full syncs", scaled(CROWD / 2)), CROWD / 2, cost)]
}

pub fn reconnecting() -> Vec<Row> {
    let master = master();
    let mut setup = Setup::new(&master, Kind::Proxy);
    let seconds = repeat(|| {
        let from = setup.settle();
        setup.proxy().time_restart(&master);
        Link::resume(&setup.endpoint, &from);
        crowd::resume(setup.endpoint.port, &from, scaled(CROWD))
    });
    let title = format!("{} replicas reconnect at once, until the last has resumed", scaled(CROWD));
    vec![Row::new(title, Unit::Seconds, seconds).at_most(10.0)]
}

fn linear(title: &str, count: usize, cost: impl Fn(usize) -> f64) -> Row {
    let [many, few] = compare([scaled(count), scaled(count / 10)], cost);
    Row::new(title, Unit::Seconds, many).other("a tenth", few).ratio_at_most(Base::Other, LINEAR)
}
