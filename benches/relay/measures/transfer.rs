//! Bulk transfers: full syncs, and catching up from the backlog. Files are in the page cache.

use std::fs::File;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use crate::link::{Link, discard};
use crate::load::{LARGE, fill_with_small_keys};
use crate::options::runs;
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::rounds::{Samples, compare};
use crate::servers::{REDIS_8_8, Server, loopback};
use crate::setup::{Kind, Setup, master};

/// These transfers are short and noisy, so each run makes several.
const TRANSFERS_PER_RUN: usize = 3;

pub fn cached_full_sync() -> Vec<Row> {
    let master = master();
    fill_with_small_keys(&master);
    let mut whole = Samples::default();
    let mut first_byte = Samples::default();
    let mut bare = Vec::new();
    let mut size = 0;
    for kind in Kind::ALL {
        let mut setup = Setup::new(&master, kind);
        let repeats = match kind {
            Kind::Proxy | Kind::Node => runs() * TRANSFERS_PER_RUN,
            Kind::Direct => runs(),
            Kind::Redis | Kind::Valkey | Kind::Floor => 1,
        };
        for _ in 0..repeats {
            let mut link = Link::open(&setup.endpoint);
            let start = Instant::now();
            let (_, framing) = link.begin_full_sync();
            first_byte.add(kind, start.elapsed().as_secs_f64());
            size = link.finish_full_sync(framing);
            whole.add(kind, start.elapsed().as_secs_f64());
            if kind == Kind::Proxy {
                bare.push(time_sendfile(&setup.proxy().files("rdb"), size));
            }
        }
    }
    let title = format!("Cached full sync of {} MB", size / 1_000_000);
    vec![
        Row::of(&title, Unit::Seconds, &whole).ratio_at_most(Base::Direct, 0.125),
        Row::of(&title, Unit::Seconds, &whole).other("sendfile", bare).ratio_at_most(Base::Other, 1.5),
        Row::of(title + ", first byte", Unit::Seconds, &first_byte).at_most(0.010),
    ]
}

/// The clock starts before the proxy does, so it has nothing yet.
pub fn cold_full_sync() -> Vec<Row> {
    // With a Valkey 9.1 replica, even a tiny sync takes over a second.
    let master = Server::start_with(REDIS_8_8.required(), &[]);
    fill_with_small_keys(&master);
    let samples = Samples::take([Kind::Proxy, Kind::Direct], |kind| {
        let replica = Server::start_with(master.binary(), &[]);
        let start = Instant::now();
        let proxy = (kind == Kind::Proxy).then(|| Proxy::start(&master, ""));
        replica.follow(proxy.as_ref().map_or(master.port(), Proxy::port));
        replica.wait_link_up();
        let seconds = start.elapsed().as_secs_f64();
        assert_eq!(replica.keys(), master.keys());
        seconds
    });
    let title = format!("Cold full sync of {} keys, Redis 8.8, until a real replica is online", master.keys());
    vec![Row::of(title, Unit::Seconds, &samples).ratio_at_most(Base::Direct, 1.15)]
}

pub fn catch_up() -> Vec<Row> {
    let master = master();
    let mut setup = Setup::new(&master, Kind::Proxy);
    let from = setup.settle();
    LARGE.with_bytes(800_000_000).run(&master);
    let size = setup.settle().offset - from.offset;
    let files = setup.proxy().files("log");
    let [served, bare] = compare([Kind::Proxy, Kind::Floor], |kind| {
        if kind == Kind::Floor {
            return time_sendfile(&files, size);
        }
        let start = Instant::now();
        discard(&mut Link::resume(&setup.endpoint, &from), size);
        start.elapsed().as_secs_f64()
    });
    let title = format!("Catching up on {} MB of backlog", size / 1_000_000);
    let row = Row::new(title, Unit::Seconds, served).other("sendfile", bare);
    vec![row.ratio_at_most(Base::Other, 1.5)]
}

/// Seconds to move `size` bytes of the files to the same reader by `sendfile` alone.
fn time_sendfile(paths: &[PathBuf], size: u64) -> f64 {
    let listener = TcpListener::bind(loopback(0)).expect("listen");
    let mut reader = TcpStream::connect(listener.local_addr().expect("an address")).expect("connect");
    let (writer, _) = listener.accept().expect("accept");
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut left = size as usize;
            for path in paths {
                let file = File::open(path).expect("open a file");
                while let sent @ 1.. = rustix::fs::sendfile(&writer, &file, None, left).expect("sendfile") {
                    left -= sent;
                }
            }
        });
        discard(&mut reader, size);
        start.elapsed().as_secs_f64()
    })
}
