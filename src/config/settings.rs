//! The settings as the proxy uses them: typed, validated, with every default filled in.
//! Password and certificate files are already read, so two equal values behave the same.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::{Address, Secret};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub upstream: Upstream,
    pub downstream: Downstream,
    pub storage: Storage,
    pub snapshot: Snapshot,
    pub ack: Ack,
    pub guard: Guard,
    pub admin: Admin,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub master: Master,
    pub credentials: Option<Credentials>,
    pub announce_ip: Option<String>,
    /// `None` stands for the port that the proxy listens on.
    pub announce_port: Option<u16>,
    /// `major.minor.patch`.
    pub announce_version: String,
    pub psync_command: String,
    pub timeout: Duration,
    pub tls: Option<UpstreamTls>,
}

/// How the master is found.
#[derive(Clone, Debug, PartialEq)]
pub enum Master {
    At(Address),
    Sentinel(Sentinel),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sentinel {
    pub addresses: Vec<Address>,
    pub master_name: String,
    pub credentials: Option<Credentials>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    /// `None` is the user `default`.
    pub username: Option<String>,
    pub password: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamTls {
    /// `None` trusts the system's roots.
    pub ca: Option<PemFile>,
    pub identity: Option<Identity>,
    pub server_name: Option<String>,
}

/// A certificate chain and its private key.
#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub cert: PemFile,
    pub key: PemFile,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PemFile {
    pub path: PathBuf,
    pub contents: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Downstream {
    pub listen: SocketAddr,
    /// Everyone who may log in, the main pair first. Empty means that no password is asked for.
    pub users: Vec<Credentials>,
    pub allow_anonymous: bool,
    pub tls: Option<DownstreamTls>,
    pub serve_stale: bool,
    pub batch_delay: Duration,
    pub timeout: Duration,
    pub max_connections: usize,
    pub max_full_syncs: Option<usize>,
    /// Bytes a second, for all full syncs together.
    pub full_sync_rate: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DownstreamTls {
    pub identity: Identity,
    pub client_ca: Option<PemFile>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Storage {
    pub dir: PathBuf,
    pub backlog_size: u64,
    pub memory: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub max_tail: u64,
    /// `None` leaves it to the master's version: no limit from Redis 7 on, five minutes below.
    pub max_age: Option<Duration>,
    pub donors: Vec<Address>,
    pub refresh: Refresh,
    pub min_interval: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    OnDemand,
    Ahead,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    pub mode: AckMode,
    pub links: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckMode {
    Replica,
    Received,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Guard {
    pub mode: GuardMode,
    pub min_keys_ratio: f64,
    pub max_rewind: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardMode {
    Follow,
    Hold,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub listen: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Log {
    pub level: tracing::Level,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}
