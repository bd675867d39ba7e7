//! The relay's peak resident memory over its whole life. A peak hardly varies, so each is one run.

use std::thread;

use crate::link::Link;
use crate::load::{PIPELINED, fill_with_megabytes};
use crate::options::scaled;
use crate::report::{Base, Row, Samples, Unit};
use crate::servers::{Reply, Server, encode};
use crate::setup::{Kind, Relay, Setup, master};

pub fn many_replicas() -> Vec<Row> {
    peak("1,000 replicas", &master(), |setup| {
        setup.cost(PIPELINED.with_count(50_000), 1_000);
    })
}

pub fn large_value() -> Vec<Row> {
    let size = scaled(400_000_000);
    let command = [
        encode(&[b"SET", &b"large"[..], &vec![b'x'; size]]),
        encode(&["DEL", "large"]),
    ];
    peak(
        &format!("a value of {} MB", size / 1_000_000),
        &master(),
        |setup| {
            let sinks = setup.attach(4);
            let replies = setup
                .master
                .client()
                .pipeline(&command)
                .expect("write the value");
            assert_eq!(
                replies[1],
                Reply::Int(1),
                "the value was not stored: {replies:?}"
            );
            sinks.wait_for(setup.settle().offset);
        },
    )
}

pub fn large_snapshot() -> Vec<Row> {
    let master = master();
    fill_with_megabytes(&master, 2_000);
    peak(
        &format!("a snapshot of {} MB", scaled(2_000)),
        &master,
        |setup| {
            // A cascade peaks on loading it. The proxy might on serving it.
            if matches!(setup.relay, Relay::Proxy(_)) {
                let endpoint = &setup.endpoint;
                thread::scope(|scope| {
                    for _ in 0..4 {
                        scope.spawn(|| Link::full_sync(endpoint));
                    }
                });
            }
        },
    )
}

fn peak(with: &str, master: &Server, work: impl Fn(&Setup)) -> Vec<Row> {
    let mut samples = Samples::default();
    for kind in Kind::RELAYS {
        let setup = Setup::new(master, kind);
        work(&setup);
        samples.add(kind, setup.feeder().memory("VmHWM") as f64);
    }
    let row = Row::of(
        format!("Peak resident memory with {with}"),
        Unit::Bytes,
        &samples,
    );
    vec![row.ratio_to(Base::Cascade).at_most(64e6)]
}
