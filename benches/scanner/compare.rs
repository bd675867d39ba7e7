//! Two scanners take turns on the same streams, and the best time of each counts. `run` beside this file builds it.

#![allow(dead_code)]

mod before;
mod now;

use std::hint::black_box;
use std::time::{Duration, Instant};

/// The scanner gets pieces of this size, which end anywhere in a command.
const PIECE: usize = 64 * 1024;
const STREAM_BYTES: usize = 500_000;
const TURNS: usize = 500;
const PASSES: usize = 10;

/// Commands that `line` gives for a key, a value and a number that looks random. A `;` parts them.
fn stream(value_len: impl Fn(usize) -> usize, line: impl Fn(&str, &str, usize) -> String) -> Vec<u8> {
    let mut stream = String::new();
    let mut state = 1u64;
    while stream.len() < STREAM_BYTES {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let random = (state >> 33) as usize;
        for command in line(&format!("key:{random:012}"), &"x".repeat(value_len(random / 10)), random).split(';') {
            stream += &format!("*{}\r\n", command.split(' ').count());
            stream.extend(command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())));
        }
    }
    stream.into_bytes()
}

fn mixed(key: &str, value: &str, random: usize) -> String {
    match random % 10 {
        0 => format!("HSET {key} field {value}"),
        1 => format!("INCR {key}"),
        2 => format!("PEXPIREAT {key} 1700000000000"),
        3 => format!("DEL {key}"),
        4 => format!("ZADD {key} 1 {value}"),
        5 => format!("XADD {key} 1-1 field {value}"),
        6 => format!("MULTI;lpush {key} {value};ltrim {key} 0 9;EXEC"),
        7 => format!("JSON.SET {key} $ {value}"),
        _ => format!("SET {key} {value}"),
    }
}

fn time<T>(stream: &[u8], mut scan: impl FnMut(&[u8]) -> T) -> Duration {
    let start = Instant::now();
    (0..PASSES).flat_map(|_| stream.chunks(PIECE)).for_each(|piece| drop(black_box(scan(black_box(piece)))));
    start.elapsed()
}

fn main() {
    let only = |name: &str, len: usize| stream(|_| len, |key, value, _| format!("{name} {key} {value}"));
    let streams = [
        ("SETs of 3 B", only("SET", 3)),
        ("SETs of 100 B", only("SET", 100)),
        ("SETs of 16 KiB", only("SET", 16 << 10)),
        ("A mix of writes", stream(|random| random % 200, mixed)),
        ("Messages", only("PUBLISH", 100)),
        ("An unproved command", only("my.set", 100)),
    ];
    for (name, stream) in streams {
        let (mut best_before, mut best_now) = (Duration::MAX, Duration::MAX);
        for _ in 0..TURNS {
            let (mut before, mut now) = (before::scanner::Scanner::default(), now::scanner::Scanner::default());
            best_before = best_before.min(time(&stream, |piece| before.scan(piece).expect("a valid stream")));
            best_now = best_now.min(time(&stream, |piece| now.scan(piece).expect("a valid stream")));
        }
        let rate = (PASSES * stream.len()) as f64 / best_now.as_secs_f64() / 1e9;
        println!("{name}: {rate:.1} GB/s, in {:.3} times the time", best_now.div_duration_f64(best_before));
    }
}
