//! psync-proxy, a transparent replication proxy for Redis and Valkey.
//!
//! The interface is the program: its flags, settings, ports and metrics. The library offers only [`main`].
//!
//! ```text
//! master ──► upstream ──► store ──► downstream ──► replicas
//!               ▲                       │
//!               └─ replicas, snapshots ◄┘   ACKs, "I need a snapshot"
//! ```
//!
//! `protocol` is the wire format with no I/O, `net` the sockets, `config` the settings, and `admin` the HTTP port.
//! `node` adds the sidecar of node mode. `app` wires them together. `cli` parses the subcommands, of which
//! `recover` has those that give data back, and `inspect` those that look at a whole deployment.
//! `inject` adds the sidecar to Kubernetes manifests, and `archive` keeps a copy of the data in object storage.

#[cfg(not(target_os = "linux"))]
compile_error!("psync-proxy runs on Linux only: it is built on sendfile and timerfd");

mod admin;
mod app;
mod archive;
mod cli;
mod clock;
mod config;
mod downstream;
mod inject;
mod inspect;
mod logging;
mod metrics;
mod mode;
mod net;
mod node;
mod protocol;
mod proxy;
mod reasons;
mod recover;
mod reload;
mod replicas;
mod shutdown;
mod snapshots;
mod store;
mod sync;
mod terminal;
mod upstream;

pub use cli::main;
