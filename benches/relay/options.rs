//! The variables that change a run.

use std::cell::Cell;
use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

const BESIDE: &str = "RELAY_BENCH_BESIDE";

thread_local! {
    static IS_BESIDE: Cell<bool> = const { Cell::new(false) };
    static BINARY_WAS_USED: Cell<bool> = const { Cell::new(false) };
}

pub fn runs() -> usize {
    positive("RELAY_BENCH_RUNS", 6)
}

pub fn time_limit() -> Duration {
    Duration::from_secs(positive("RELAY_BENCH_SECONDS", 60))
}

pub fn scale() -> f64 {
    positive("RELAY_BENCH_SCALE", 1.0)
}

/// A count or a size, at the scale of this run.
pub fn scaled(full: usize) -> usize {
    ((full as f64 * scale()) as usize).max(1)
}

pub fn binary_beside() -> Option<OsString> {
    env::var_os(BESIDE)
}

/// Does `work` with the other binary as the proxy, if there is one.
pub fn beside<T>(work: impl FnOnce() -> T) -> Option<T> {
    binary_beside()?;
    IS_BESIDE.set(true);
    let result = work();
    IS_BESIDE.set(false);
    Some(result)
}

/// Does `work`, and tells whether that ran the proxy's binary.
pub fn uses_proxy_binary<T>(work: impl FnOnce() -> T) -> (T, bool) {
    BINARY_WAS_USED.set(false);
    (work(), BINARY_WAS_USED.get())
}

pub fn proxy_binary() -> PathBuf {
    BINARY_WAS_USED.set(true);
    let variable = if IS_BESIDE.get() { BESIDE } else { "RELAY_BENCH_PROXY" };
    let path = env::var_os(variable).unwrap_or(env!("CARGO_BIN_EXE_psync-proxy").into());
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
