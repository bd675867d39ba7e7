//! CPU spent on feeding 32 replicas, by the relay and by the master.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::cpu::CpuClock;
use crate::floor;
use crate::load::Load;
use crate::options::{runs, scaled};
use crate::report::{Base, Row, Samples, Unit, median};
use crate::setup::{Kind, REPLICAS, Setup, master};

pub fn cpu(load: Load) -> Vec<Row> {
    let mut of_relay = Samples::default();
    let mut of_master = Samples::default();
    let mut with_one_replica = Vec::new();
    let mut of_floor = Vec::new();
    for _ in 0..runs() {
        for kind in Kind::RELAYS {
            let cost = Setup::new(&master(), kind).cost(load, REPLICAS);
            of_master.add(kind, cost.master);
            of_relay.add(kind, cost.feeder);
        }
        of_floor.push(floor::cost(&master(), load));
        with_one_replica.push(Setup::new(&master(), Kind::Direct).cost(load, 1).master);
    }
    let direct = Setup::new(&master(), Kind::Direct).cost(load, REPLICAS);
    of_master.add(Kind::Direct, direct.master);
    let title = |whose| format!("{whose} CPU, {REPLICAS} replicas, {}", load.describe());
    vec![
        Row::of(title("Relay's"), Unit::Seconds, &of_relay)
            .other("floor", median(of_floor.iter().map(|cost| cost.feeder)))
            .ratio_at_most(Base::Other, 1.15),
        Row::of(title("Master's"), Unit::Seconds, &of_master)
            .other("one replica", median(with_one_replica))
            .ratio_at_most(Base::Other, 1.05),
        Row::of("The same, beside the master's behind the floor", Unit::Seconds, &of_master)
            .other("floor", median(of_floor.iter().map(|cost| cost.master)))
            .ratio_to(Base::Other),
    ]
}

pub fn idle() -> Vec<Row> {
    // Idle processes do not disturb each other, so all are watched at once.
    let master = master();
    let setups = Kind::RELAYS.map(|kind| Setup::new(&master, kind));
    let _sinks = setups.each_ref().map(|setup| setup.attach(REPLICAS));
    let mut samples = Samples::default();
    for _ in 0..runs() {
        let start = Instant::now();
        let clocks = setups.each_ref().map(|setup| CpuClock::start(setup.feeder()));
        sleep(Duration::from_millis(scaled(4_000) as u64));
        for (kind, clock) in Kind::RELAYS.into_iter().zip(clocks) {
            samples.add(kind, clock.seconds() / start.elapsed().as_secs_f64());
        }
    }
    let title = format!("Idle with {REPLICAS} replicas, share of a core");
    vec![Row::of(title, Unit::Cores, &samples).ratio_to(Base::Cascade).at_most(0.005)]
}
