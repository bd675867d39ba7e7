//! The proxy's peak resident memory over its whole life. A peak varies little, so each is one run.
//! There is no cascade here: it holds the whole dataset, and the target does not depend on it.

use std::thread;

use crate::link::Link;
use crate::load::{PIPELINED, fill_with_megabytes};
use crate::options::scaled;
use crate::report::{Row, Unit};
use crate::servers::{Reply, Server, encode};
use crate::setup::{Kind, Setup, master};

pub fn many_replicas() -> Vec<Row> {
    with_many_replicas("1,000 replicas", Kind::Proxy)
}

pub fn node_mode() -> Vec<Row> {
    with_many_replicas("1,000 replicas, in node mode", Kind::Node)
}

fn with_many_replicas(title: &str, kind: Kind) -> Vec<Row> {
    // More than `storage.memory` holds.
    peak(title, &master(), kind, |setup| {
        setup.cost(PIPELINED.with_count(150_000), 1_000);
    })
}

pub fn large_value() -> Vec<Row> {
    let size = scaled(400_000_000);
    let command = encode(&[b"SET", &b"large"[..], &vec![b'x'; size]]);
    peak(&format!("a value of {} MB", size / 1_000_000), &master(), Kind::Proxy, |setup| {
        let sinks = setup.attach(4);
        let mut client = setup.master.client();
        client.send(&command).expect("write the value");
        assert_eq!(client.reply().expect("a reply"), Reply::Text("OK".into()));
        sinks.wait_for(setup.settle().offset);
    })
}

pub fn large_snapshot() -> Vec<Row> {
    let master = master();
    fill_with_megabytes(&master, 2_000);
    peak(&format!("a snapshot of {} MB", scaled(2_000)), &master, Kind::Proxy, |setup| {
        let endpoint = &setup.endpoint;
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| Link::full_sync(endpoint));
            }
        });
    })
}

fn peak(with: &str, master: &Server, kind: Kind, work: impl FnOnce(&Setup)) -> Vec<Row> {
    let setup = Setup::new(master, kind);
    work(&setup);
    let bytes = setup.feeder().memory("VmHWM") as f64;
    vec![Row::new(format!("Peak resident memory with {with}"), Unit::Bytes, bytes).at_most(32e6)]
}
