//! CPU spent on feeding 32 replicas, by the relay and by the master.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::cpu::CpuClock;
use crate::floor::Floor;
use crate::load::Load;
use crate::options::scaled;
use crate::report::{Base, Row, Unit};
use crate::rounds::Samples;
use crate::servers::Server;
use crate::setup::{Cost, Kind, REPLICAS, Setup, master};
use crate::sinks::Sinks;

pub fn cpu(load: Load) -> Vec<Row> {
    // The direct one has a single replica.
    let kinds = [Kind::Proxy, Kind::Floor, Kind::Direct, Kind::Redis, Kind::Valkey];
    let [of_relay, of_master] = Samples::take_several(kinds, |kind| {
        let master = master();
        let cost = match kind {
            Kind::Floor => cost_of_floor(&master, load),
            Kind::Direct => Setup::new(&master, kind).cost(load, 1),
            _ => Setup::new(&master, kind).cost(load, REPLICAS),
        };
        [cost.feeder, cost.master]
    });
    let direct = Setup::new(&master(), Kind::Direct).cost(load, REPLICAS).master;
    let title = |whose| format!("{whose} CPU, {REPLICAS} replicas, {}", load.describe());
    let relay = || Row::of(title("Relay's"), Unit::Seconds, &of_relay).direct(direct);
    let master = || Row::of(title("Master's") + "; direct is one replica", Unit::Seconds, &of_master);
    vec![
        relay().ratio_at_most(Base::Other, 1.1),
        relay().ratio_to(Base::Cascade),
        master().ratio_at_most_either((Base::Direct, 1.05), (Base::Other, 1.0)),
        master().ratio_to(Base::Direct),
    ]
}

fn cost_of_floor(master: &Server, load: Load) -> Cost {
    let (floor, links, offset) = Floor::start(master, REPLICAS);
    let sinks = Sinks::drain(links, offset, false);
    let [_, cost] = [load.warm_up(), load].map(|load| {
        let (of_master, before) = (CpuClock::start(master.process()), floor.cpu_seconds());
        load.run(master);
        sinks.wait_for(master.offset());
        Cost { master: of_master.seconds(), feeder: floor.cpu_seconds() - before }
    });
    cost
}

pub fn idle() -> Vec<Row> {
    let samples = Samples::take(Kind::RELAYS, |kind| {
        let master = master();
        let setup = Setup::new(&master, kind);
        let _sinks = setup.attach(REPLICAS);
        // A new proxy still has its first files to write.
        sleep(Duration::from_secs(1));
        let (start, clock) = (Instant::now(), CpuClock::start(setup.feeder()));
        sleep(Duration::from_millis(scaled(2_000) as u64));
        clock.seconds() / start.elapsed().as_secs_f64()
    });
    let title = format!("Idle with {REPLICAS} replicas, share of a core");
    vec![Row::of(title, Unit::Cores, &samples).ratio_to(Base::Cascade).at_most(0.005)]
}
