//! The tables in `src/protocol/`, checked against every real server with no proxy between.
//! These are compiled with the unit tests, since the tables are private: `cargo test --lib real_servers`.

#[path = "../harness/servers/mod.rs"]
mod servers;

mod formats;

use crate::protocol::{self, Info};

/// What the proxy would take `server` for.
fn identify(server: &servers::Server) -> protocol::Server {
    Info::parse(server.run(&["INFO"]).text()).and_then(|info| info.server).expect("a server that names its version")
}
