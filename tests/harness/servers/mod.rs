//! Real Redis and Valkey servers: finding them, running them, writing to them and comparing them.
//!
//! Nothing here knows the proxy, so examples and benchmarks can include it too:
//! `#[path = "../tests/harness/servers/mod.rs"] mod servers;`

// A toolbox: no program uses all of it.
#![allow(dead_code, unused_imports)]

mod binaries;
mod client;
mod load;
mod packages;
mod port;
mod process;
mod server;
mod wait;

pub use binaries::*;
pub use client::*;
pub use load::*;
pub use packages::which;
pub use port::*;
pub use process::*;
pub use server::*;
pub use wait::*;
