//! The writes that masters are given.

use std::process::Command;

use crate::options::scaled;
use crate::servers::Server;

/// SETs from `redis-benchmark`, over its usual 50 connections.
#[derive(Clone, Copy)]
pub struct Load {
    count: usize,
    size: usize,
    pipeline: usize,
}

// Each takes less than a second, which is one turn.
pub const PIPELINED: Load = Load { count: 200_000, size: 100, pipeline: 32 };
pub const SINGLE: Load = Load { count: 20_000, size: 100, pipeline: 1 };
pub const LARGE: Load = Load { count: 6_000, size: 16 * 1024, pipeline: 8 };

impl Load {
    pub const fn with_count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// As many as make `bytes` of values.
    pub fn with_bytes(self, bytes: usize) -> Self {
        self.with_count(bytes / self.size)
    }

    pub fn run(self, master: &Server) {
        let options = format!(
            // Few keys, which is the cheapest case for a cascade.
            "-h 127.0.0.1 -p {} -t set -r 1000 -q -n {} -d {} -P {}",
            master.port(),
            scaled(self.count),
            self.size,
            self.pipeline
        );
        let output = Command::new("redis-benchmark").args(options.split(' ')).output();
        let output = output.expect("redis-benchmark on PATH; Debian has it in redis-tools");
        assert!(output.status.success(), "redis-benchmark failed: {output:?}");
    }

    pub fn describe(self) -> String {
        let manner = match self.pipeline {
            1 => "one by one".to_owned(),
            depth => format!("pipelined by {depth}"),
        };
        format!("{} SETs of {} B {manner}", scaled(self.count), self.size)
    }
}

/// Two million keys that do not compress: a snapshot of a little over 400 MB.
pub fn fill_with_small_keys(master: &Server) {
    master.populate(scaled(2_000_000), 180);
}

/// A snapshot of that size which is quick to make.
pub fn fill_with_megabytes(master: &Server, megabytes: usize) {
    master.set("rdbcompression", "no");
    master.populate(scaled(megabytes), 1_000_000);
}
