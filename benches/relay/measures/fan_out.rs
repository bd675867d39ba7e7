//! CPU spent on feeding 32 replicas, by the relay and by the master.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::cpu::CpuClock;
use crate::feed::Feed;
use crate::load::Load;
use crate::options::scaled;
use crate::report::{Base, Row, Unit};
use crate::rounds::Samples;
use crate::setup::{Kind, REPLICAS};

pub fn cpu(load: Load) -> Vec<Row> {
    // The direct one has a single replica.
    let kinds = [Kind::Proxy, Kind::Floor, Kind::Direct, Kind::Redis, Kind::Valkey];
    let prepare = |kind| Feed::new(kind, if kind == Kind::Direct { 1 } else { REPLICAS });
    let [of_relay, with_pauses, of_master] = Samples::by_short_turns(kinds, prepare, |feed| {
        let (cost, between_turns) = feed.cost(load);
        [cost.feeder, cost.feeder + between_turns, cost.master]
    });
    let direct = Feed::new(Kind::Direct, REPLICAS).cost(load).0.master;
    let title = |whose| format!("{whose} CPU, {REPLICAS} replicas, {}", load.describe());
    let relay = || Row::of(title("Relay's"), Unit::Seconds, &of_relay).direct(direct);
    let master = || Row::of(title("Master's") + "; direct is one replica", Unit::Seconds, &of_master);
    vec![
        relay().ratio_at_most(Base::Other, 1.1),
        relay().ratio_to(Base::Cascade),
        // Then the proxy flushes its files, but it also idles for several times as long as the load has run.
        Row::of(title("Relay's") + ", with the time between turns", Unit::Seconds, &with_pauses).ratio_to(Base::Other),
        master().ratio_at_most_either((Base::Direct, 1.05), (Base::Other, 1.0)),
        master().ratio_to(Base::Direct),
    ]
}

pub fn idle() -> Vec<Row> {
    let [samples] = Samples::by_short_turns(
        Kind::RELAYS,
        |kind| Feed::new(kind, REPLICAS),
        |feed| {
            let (start, clock) = (Instant::now(), CpuClock::start(feed.setup.feeder()));
            sleep(Duration::from_millis(scaled(1_000) as u64));
            [clock.seconds() / start.elapsed().as_secs_f64()]
        },
    );
    let title = format!("Idle with {REPLICAS} replicas, share of a core");
    vec![Row::of(title, Unit::Cores, &samples).ratio_to(Base::Cascade).at_most(0.005)]
}
