//! `psync-proxy top` against `log` on the same backlog, in which every key is different.

use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::export::peak_memory_of;
use crate::options::{runs, scaled};
use crate::proxy::Proxy;
use crate::report::{Base, Row, Unit};
use crate::setup::{Kind, Setup, master};

pub fn against_log() -> Vec<Row> {
    let master = master();
    let setup = Setup::new(&master, Kind::Proxy);
    let keys = scaled(3_000_000);
    master.populate(keys, 20);
    setup.settle();
    let proxy = setup.relay.proxy();

    let [mut log, mut prefixes, mut whole_keys] = [(); 3].map(|()| Vec::new());
    let mut peak = 0;
    for _ in 0..runs() {
        log.push(run(proxy, &["log"]).0);
        prefixes.push(run(proxy, &["top"]).0);
        let (seconds, memory) = run(proxy, &["top", "--whole-keys"]);
        whole_keys.push(seconds);
        peak = peak.max(memory);
    }
    let row = |name: &str, seconds| {
        let row = Row::new(format!("`{name}` over {keys} SETs of different keys"), Unit::Seconds, seconds);
        row.other("log", log.clone()).ratio_at_most(Base::Other, 1.0)
    };
    vec![
        row("top", prefixes),
        row("top --whole-keys", whole_keys),
        Row::new("The same, peak resident memory", Unit::Bytes, peak as f64).at_most(32e6),
    ]
}

/// Its seconds and its peak memory. The output is discarded, so that `log` waits for no reader.
fn run(proxy: &Proxy, arguments: &[&str]) -> (f64, u64) {
    let start = Instant::now();
    let mut command = proxy.command();
    command.args(arguments).args(["--since", "1h ago"]).stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = command.spawn().expect("start a command");
    let mut peak = 0;
    loop {
        peak = peak.max(peak_memory_of(child.id()).unwrap_or(0));
        if let Some(status) = child.try_wait().expect("wait for a command") {
            assert!(status.success(), "{command:?} failed");
            return (start.elapsed().as_secs_f64(), peak);
        }
        sleep(Duration::from_millis(2));
    }
}
