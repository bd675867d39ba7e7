//! The tables in `src/protocol/`, checked against every real server with no proxy between.
//! These are compiled with the unit tests, since the tables are private: `cargo test --lib real_servers`.

#[allow(dead_code)]
#[path = "../harness/raw_replica.rs"]
mod raw_replica;
#[path = "../harness/servers/mod.rs"]
mod servers;

mod formats;
mod late_replay;

use crate::protocol::{self, Info};
// For `raw_replica`.
use servers::*;

/// What the proxy would take `server` for.
fn identify(server: &Server) -> protocol::Server {
    Info::parse(server.run(&["INFO"]).text()).and_then(|info| info.server).expect("a server that names its version")
}
