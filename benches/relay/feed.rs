//! A master that feeds replicas in one of the ways that are compared, and stays for many turns.

use std::thread;

use crate::cpu::CpuClock;
use crate::floor::Floor;
use crate::link::Link;
use crate::load::Load;
use crate::setup::{Cost, Kind, Setup, master};
use crate::sinks::Sinks;

pub struct Feed {
    /// The middle replica, since they are served in some order. It is read only by those who time it.
    pub observer: Option<Link>,
    sinks: Option<Sinks>,
    floor: Option<Floor>,
    pub setup: Setup<'static>,
    clock: CpuClock,
    counted: f64,
}

impl Feed {
    pub fn new(kind: Kind, replicas: usize) -> Self {
        Self::start(Setup::new(master(), kind), kind, replicas, false)
    }

    pub fn observed(kind: Kind, replicas: usize) -> Self {
        Self::start(Setup::new(master(), kind), kind, replicas, true)
    }

    pub fn observed_through(setup: Setup<'static>, replicas: usize) -> Self {
        Self::start(setup, Kind::Proxy, replicas, true)
    }

    fn start(setup: Setup<'static>, kind: Kind, replicas: usize, is_observed: bool) -> Self {
        let from = setup.settle();
        let resume = || Link::resume(&setup.endpoint, &from);
        let (floor, mut links) = if kind == Kind::Floor {
            let (floor, links) = Floor::start(resume(), replicas);
            (Some(floor), links)
        } else {
            (None, (0..replicas).map(|_| resume()).collect())
        };
        let observer = is_observed.then(|| links.remove(replicas / 2));
        let sinks = (!links.is_empty()).then(|| Sinks::drain(links, from.offset, false));
        Self { observer, sinks, floor, clock: CpuClock::start(setup.feeder()), counted: 0.0, setup }
    }

    /// The CPU seconds of whatever feeds the replicas, since this was last asked.
    pub fn feeders_cpu(&mut self) -> f64 {
        let total = self.floor.as_ref().map_or_else(|| self.clock.seconds(), Floor::cpu_seconds);
        total - std::mem::replace(&mut self.counted, total)
    }

    /// The cost while the load runs, and the feeder's CPU seconds in the time since the turn before.
    pub fn cost(&mut self, load: Load) -> (Cost, f64) {
        let between_turns = self.feeders_cpu();
        let master = &self.setup.master;
        let clock = CpuClock::start(master.process());
        load.run(master);
        self.sinks.iter().for_each(|sinks| sinks.wait_for(master.offset()));
        (Cost { master: clock.seconds(), feeder: self.feeders_cpu() }, between_turns)
    }
}

impl Drop for Feed {
    /// A proxy that had given up on its disk would have looked cheap.
    fn drop(&mut self) {
        if !thread::panicking() {
            self.setup.settle();
        }
    }
}
