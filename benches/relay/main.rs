//! Direct replication, a cascade and the proxy side by side, as a Markdown table.
//!
//! `cargo bench --bench relay [-- NAME...]` runs the measures whose names start with a NAME, or all but `soak`.
//!
//! | Variable | Default | |
//! |---|---|---|
//! | `RELAY_BENCH_RUNS` | 6 | The least number of rounds. Fewer than 6 give no interval |
//! | `RELAY_BENCH_SECONDS` | 60 | After this long, a comparison begins no further round |
//! | `RELAY_BENCH_SCALE` | 1 | Multiplies every load and dataset; targets hold only at 1 |
//! | `RELAY_BENCH_PROXY` | this package's | Another binary to measure |
//! | `RELAY_BENCH_BESIDE` | none | Another binary, such as the last release, which takes turns with that one |
//! | `RELAY_BENCH_CHART` | `target/tmp/headline.svg` | Where the headline's chart goes |
//!
//! It needs `redis-benchmark`, `haproxy` and a `redis-server` with TLS on PATH, 16 GB of memory, 5 GB of disk and
//! 12,000 open files. `clients-short` needs root.

mod bare_relay;
mod chart;
mod cpu;
mod crowd;
mod feed;
mod figure;
mod floor;
mod haproxy;
mod link;
mod load;
mod measures;
mod options;
mod proxy;
mod report;
mod rounds;
mod setup;
mod sinks;

#[allow(dead_code, unused_imports)]
#[path = "../../tests/harness/bucket/mod.rs"]
mod bucket;
#[allow(dead_code)]
#[path = "../../tests/harness/http.rs"]
mod http;
#[path = "../../tests/harness/json.rs"]
mod json;
#[path = "../../tests/harness/servers/mod.rs"]
mod servers;

use std::process::ExitCode;
use std::time::Instant;

use rustix::process::{Resource, getrlimit, setrlimit};

use servers::Client;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` starts benchmarks too, without this flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        eprintln!("not a test: run `cargo bench --bench relay`");
        return ExitCode::SUCCESS;
    }
    let words = arguments.iter().map(String::as_str);
    let names: Vec<_> = words.filter(|word| *word != "--bench").collect();
    let known = || measures::ALL.iter().map(|(name, _)| *name);
    let is_unknown = |wanted: &&&str| !known().any(|name| name.starts_with(**wanted));
    if let Some(unknown) = names.iter().find(is_unknown) {
        let known: Vec<_> = known().collect();
        eprintln!("no measure is called {unknown}: use {}", known.join(", "));
        return ExitCode::FAILURE;
    }

    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).expect("raise the limit on open files");

    report::print_header();
    for (name, measure) in measures::ALL {
        if (names.is_empty() && *name != measures::ONLY_BY_NAME) || names.iter().any(|wanted| name.starts_with(*wanted))
        {
            let start = Instant::now();
            measure().iter().for_each(|row| println!("{row}"));
            eprintln!("{name} took {:.0?}", start.elapsed());
        }
    }
    ExitCode::SUCCESS
}
