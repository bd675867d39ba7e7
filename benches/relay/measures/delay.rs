//! Time from a client's write until a replica has it.

use std::io::Read;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use memchr::memmem::Finder;

use crate::bare_relay;
use crate::feed::Feed;
use crate::figure::{median, percentile};
use crate::floor::BATCH_DELAY;
use crate::link::{Endpoint, Link, READ_SIZE};
use crate::load::fill_with_small_keys;
use crate::options::{runs, scaled};
use crate::report::{Base, Row, Unit};
use crate::rounds::Samples;
use crate::servers::{DEADLINE, Server, encode};
use crate::setup::{FEW, Kind, REPLICAS, Setup, master};
use crate::sinks::Sinks;

const ALLOWED_EXCESS: f64 = BATCH_DELAY.as_secs_f64();

const FULL_SYNCS: usize = 4;
/// 1 Gbit/s. At one pace, every set-up has four transfers running for the whole measurement.
const SYNC_BYTES_PER_SECOND: f64 = 125e6;

/// The key of each write that is timed.
const PROBE: &str = "\u{1}probe";

/// Writes on a schedule: `rounds` times, `period` apart, `others` SETs and then a probe.
#[derive(Clone, Copy)]
struct Pace {
    rounds: usize,
    period: Duration,
    others: usize,
}

const QUIET: Pace = Pace { rounds: 5, period: Duration::from_millis(10), others: 0 };
const BUSY: Pace = Pace { rounds: 200, period: Duration::from_millis(1), others: 19 };

const CONTENDERS: [Kind; 5] = [Kind::Proxy, Kind::Floor, Kind::Direct, Kind::Redis, Kind::Valkey];

pub fn quiet() -> Vec<Row> {
    let row = |replicas| {
        let prepare = |kind| Feed::observed(kind, replicas);
        let [samples] = Samples::by_short_turns(CONTENDERS, prepare, |feed| [median(delays(feed, QUIET))]);
        let title = format!("Delay on a quiet master, median, fan-out of {replicas}");
        Row::of(title, Unit::Seconds, &samples).ratio_at_most_either((Base::Cascade, 1.0), (Base::Other, 1.0))
    };
    vec![row(1), row(REPLICAS)]
}

pub fn under_load() -> Vec<Row> {
    let prepare = |kind| Feed::observed(kind, REPLICAS);
    let [samples] = Samples::by_short_turns(CONTENDERS, prepare, |feed| [percentile(under_steady_load(feed), 0.99)]);
    let title = format!("Delay at 20,000 SETs/s, 99th percentile, {REPLICAS} replicas");
    vec![Row::of(title, Unit::Seconds, &samples).excess_at_most(Base::Cascade, ALLOWED_EXCESS)]
}

pub fn with_few_replicas() -> Vec<Row> {
    let kinds = [Kind::Proxy, Kind::Floor, Kind::Redis, Kind::Valkey];
    let [slow, typical, cpu] = Samples::by_short_turns(
        kinds,
        |kind| Feed::observed(kind, FEW),
        |feed| {
            let delays = under_steady_load(feed);
            [percentile(delays.clone(), 0.99), median(delays), feed.feeders_cpu()]
        },
    );
    let row =
        |what: &str, samples| Row::of(format!("At 20,000 SETs/s with {FEW} replicas, {what}"), Unit::Seconds, samples);
    vec![
        row("delay, 99th percentile", &slow).ratio_at_most(Base::Cascade, 1.05),
        row("delay, median", &typical).ratio_to(Base::Cascade),
        row("relay's CPU", &cpu).ratio_at_most(Base::Cascade, 1.0),
    ]
}

pub fn during_full_syncs() -> Vec<Row> {
    let master = master();
    fill_with_small_keys(&master);
    let mut samples = Samples::default();
    for kind in Kind::ALL {
        let setup = Setup::new(&master, kind);
        let repeats = if kind == Kind::Direct { 1 } else { runs() };
        for _ in 0..repeats {
            samples.add(kind, percentile(delays_during_syncs(&setup), 0.99));
        }
    }
    let title = "Delay at 20,000 SETs/s, 99th percentile, during four full syncs of 1 Gbit/s each";
    vec![Row::of(title, Unit::Seconds, &samples).excess_at_most(Base::Cascade, 2.0 * ALLOWED_EXCESS)]
}

/// A cascade has no figure: it acknowledges for itself, not for the replica behind it.
pub fn wait_round_trip(through: Kind, heading: &str) -> Vec<Row> {
    let prepare = |kind| {
        let setup = Setup::new(master(), kind);
        let port = if kind == Kind::Floor { bare_relay::before(setup.endpoint.port) } else { setup.endpoint.port };
        let replica = Server::replica_with(setup.master.binary(), port, &[]);
        replica.wait_link_up();
        (setup.master.client(), replica, setup)
    };
    let commands = [encode(&["SET", "key", "value"]), encode(&["WAIT", "1", "10000"])];
    let [samples] = Samples::by_short_turns([through, Kind::Floor, Kind::Direct], prepare, |(client, ..)| {
        [median((0..scaled(200)).map(|_| {
            let start = Instant::now();
            let replies = client.pipeline(&commands).expect("write and wait");
            assert_eq!(replies[1].int(), 1, "no replica acknowledged");
            start.elapsed().as_secs_f64()
        }))]
    });
    let row = || Row::of(format!("{heading}SET and `WAIT 1`, median round trip"), Unit::Seconds, &samples);
    vec![row().ratio_at_most_either((Base::Direct, 1.5), (Base::Other, 1.0)), row().ratio_to(Base::Direct)]
}

/// Each probe's delay at 20,000 SETs/s.
pub fn under_steady_load(feed: &mut Feed) -> Vec<f64> {
    delays(feed, BUSY)
}

fn delays(feed: &mut Feed, pace: Pace) -> Vec<f64> {
    time_probes(&feed.setup.master, feed.observer.as_mut().expect("an observer"), pace)
}

fn delays_during_syncs(setup: &Setup) -> Vec<f64> {
    let from = setup.settle();
    let mut links = Vec::from_iter((0..REPLICAS).map(|_| Link::resume(&setup.endpoint, &from)));
    let mut observer = links.remove(REPLICAS / 2);
    let _others = Sinks::drain(links, from.offset, false);
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..FULL_SYNCS {
            scope.spawn(|| read_snapshot(&setup.endpoint, &done));
        }
        let delays = time_probes(&setup.master, &mut observer, Pace { rounds: 2_000, ..BUSY });
        done.store(true, Relaxed);
        delays
    })
}

/// Seconds from sending each probe to its arrival at the observer.
fn time_probes(master: &Server, observer: &mut Link, pace: Pace) -> Vec<f64> {
    let rounds = scaled(pace.rounds);
    // A replica that stays silent is dropped.
    observer.ack(0);
    thread::scope(|scope| {
        let arrivals = scope.spawn(|| arrivals(observer, rounds));
        let departures = write(master, pace, rounds);
        let pairs = departures.into_iter().zip(arrivals.join().expect("the observer failed"));
        pairs.map(|(sent, arrived)| (arrived - sent).as_secs_f64()).collect()
    })
}

fn write(master: &Server, pace: Pace, rounds: usize) -> Vec<Instant> {
    let value = "x".repeat(100);
    let mut commands: Vec<_> = (0..pace.others).map(|n| encode(&["SET", &format!("key:{n}"), &value])).collect();
    commands.push(encode(&["SET", PROBE, &value]));
    let mut client = master.client();
    let mut due = Instant::now();
    let round = |_| {
        due += pace.period;
        sleep(due.saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        client.pipeline(&commands).expect("write to the master");
        sent
    };
    (0..rounds).map(round).collect()
}

fn arrivals(link: &mut Link, count: usize) -> Vec<Instant> {
    let finder = Finder::new(PROBE);
    let mut buffer = vec![0; READ_SIZE];
    let mut kept = 0;
    let mut times = Vec::with_capacity(count);
    while times.len() < count {
        let end = kept + link.read(&mut buffer[kept..]).expect("read the stream");
        assert!(end > kept, "the observer was hung up on");
        let now = Instant::now();
        times.extend(finder.find_iter(&buffer[..end]).map(|_| now));
        // A probe's key may be split between two reads.
        kept = end.min(PROBE.len() - 1);
        buffer.copy_within(end - kept..end, 0);
    }
    times
}

fn read_snapshot(endpoint: &Endpoint, done: &AtomicBool) {
    let mut link = Link::open(endpoint);
    link.begin_full_sync();
    let start = Instant::now();
    let mut buffer = vec![0; READ_SIZE];
    let mut total = 0;
    // The limit on time matters only if the writer has failed.
    while !done.load(Relaxed) && start.elapsed() < DEADLINE {
        let count = link.read(&mut buffer).expect("read a snapshot");
        assert!(count > 0, "a full sync was cut short");
        total += count;
        let due = Duration::from_secs_f64(total as f64 / SYNC_BYTES_PER_SECOND);
        sleep(due.saturating_sub(start.elapsed()));
    }
}
