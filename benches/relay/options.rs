//! The variables that change a run.

use std::env;
use std::path::PathBuf;
use std::str::FromStr;

pub fn runs() -> usize {
    positive("RELAY_BENCH_RUNS", 3)
}

pub fn scale() -> f64 {
    positive("RELAY_BENCH_SCALE", 1.0)
}

/// A count or a size, at the scale of this run.
pub fn scaled(full: usize) -> usize {
    ((full as f64 * scale()) as usize).max(1)
}

pub fn proxy_binary() -> PathBuf {
    let path = env::var_os("RELAY_BENCH_PROXY").unwrap_or(env!("CARGO_BIN_EXE_psync-proxy").into());
    std::fs::canonicalize(&path).unwrap_or_else(|error| panic!("no proxy at {path:?}: {error}"))
}

pub fn chart_path() -> PathBuf {
    env::var_os("RELAY_BENCH_CHART").unwrap_or(concat!(env!("CARGO_TARGET_TMPDIR"), "/headline.svg").into()).into()
}

fn positive<T: FromStr + PartialOrd + Default>(name: &str, default: T) -> T {
    let Ok(text) = env::var(name) else {
        return default;
    };
    let value = text.parse().ok().filter(|value| *value > T::default());
    value.unwrap_or_else(|| panic!("{name}={text}: use a number above 0"))
}
