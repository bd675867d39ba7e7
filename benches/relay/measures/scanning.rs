//! The stream scanner alone, on one core, over bytes that are in the CPU's cache as they are after a read.

// Formatted as a part of the library.
#[rustfmt::skip]
#[allow(dead_code)]
#[path = "../../../src/protocol/commands.rs"]
mod commands;
#[rustfmt::skip]
#[allow(dead_code, unused_imports)]
#[path = "../../../src/protocol/findings.rs"]
mod findings;
#[rustfmt::skip]
#[allow(dead_code)]
#[path = "../../../src/protocol/plain.rs"]
mod plain;
#[rustfmt::skip]
#[allow(dead_code, unused_imports)]
#[path = "../../../src/protocol/scanner.rs"]
mod scanner;

use std::hint::black_box;
use std::time::Instant;

use crate::options::scaled;
use crate::report::{Row, Unit};
use crate::rounds::repeat;
use crate::servers::encode;
use scanner::Scanner;

/// The scanner gets pieces of this size, which end anywhere in a command.
const PIECE: usize = 64 * 1024;

pub fn throughput() -> Vec<Row> {
    let row = |size: usize| {
        let set = |n: usize| encode(&["SET", &format!("key:{n:012}"), &"x".repeat(size)]);
        let stream: Vec<_> = (0..500_000 / size).flat_map(set).collect();
        let passes = scaled(2_000);
        let rate = repeat(|| {
            let mut scanner = Scanner::default();
            let start = Instant::now();
            for piece in (0..passes).flat_map(|_| stream.chunks(PIECE)) {
                black_box(scanner.scan(black_box(piece)).expect("a valid stream"));
            }
            (passes * stream.len()) as f64 / start.elapsed().as_secs_f64()
        });
        Row::new(format!("Scanner's throughput, SETs of {size} B"), Unit::BytesPerSecond, rate)
    };
    vec![row(100), row(16 * 1024)]
}
