//! Every setting, declared once: `name: type = default, kind and bounds[, restart];`.
//!
//! The key list, the variables, the normal form, the reload's restart check and the Helm chart's schema follow from
//! this. A default may use the tables and the keys above it. Rules that span several keys are in `rules.rs`.
//! Password and certificate files are already read, so two equal values behave the same.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;

use super::address::{Address, REDIS_PORT};
use super::declare::declare;
use super::kinds::{
    Choices, FilePath, Listener, choice, duration, host, number, rate, share, size, switch, version, word,
};
use super::parts::{
    ArchiveEndpointKey, ArchiveLocation, ArchiveUrlKey, CommandPatterns, DonorKeys, DownstreamTlsKeys, MasterKeys,
    UpstreamLogin, UpstreamTlsKeys, Users,
};
use super::types::{
    AckMode, Compression, Credentials, DownstreamTls, GuardMode, LogFormat, Master, OwnLink, Refresh, UpstreamTls,
};
use super::units::{GIB, KIB, MIB, TIB};

/// Far beyond any use, and far short of overflowing an `Instant`.
const MAX_DURATION: Duration = seconds(365 * 86_400);
/// Replicas and masters show that they are alive once a second.
const TIMEOUT: RangeInclusive<Duration> = seconds(1)..=MAX_DURATION;
/// Leaves room to add and multiply sizes in a `u64`.
const MAX_SIZE: u64 = 1024 * TIB;
/// Linux's default ceiling on open files is just above this.
const MAX_CONNECTIONS: usize = 1_000_000;

const UNLIMITED: &[&str] = &["unlimited", "none"];
const OFF: &[&str] = &["off", "none"];
const AUTO: &[&str] = &["auto", "none"];

const COMPRESSION: Choices<Compression> = &[("none", Compression::None), ("zstd", Compression::Zstd)];
const REFRESH: Choices<Refresh> = &[("on-demand", Refresh::OnDemand), ("ahead", Refresh::Ahead)];
const ACK_MODE: Choices<AckMode> =
    &[("replica", AckMode::Replica), ("received", AckMode::Received), ("none", AckMode::None)];
const GUARD_MODE: Choices<GuardMode> = &[("follow", GuardMode::Follow), ("hold", GuardMode::Hold)];
const OWN_LINK: Choices<OwnLink> = &[("auto", OwnLink::Auto), ("always", OwnLink::Always), ("never", OwnLink::Never)];
const LOG_FORMAT: Choices<LogFormat> = &[("text", LogFormat::Text), ("json", LogFormat::Json)];
const LOG_LEVEL: Choices<Level> = &[
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
    ("trace", Level::TRACE),
    ("warning", Level::WARN),
];

declare! {
    upstream: UpstreamConfig {
        master: Master = Master::At(Address { host: Ipv4Addr::LOCALHOST.to_string(), port: REDIS_PORT }), MasterKeys;
        credentials: Option<Credentials> = None, UpstreamLogin;
        announce_ip: Option<String> = None, host().optional(), restart;
        /// `None` stands for the port that the proxy listens on.
        announce_port: Option<u16> = None, number(1..=u16::MAX).optional(), restart;
        /// `major.minor.patch`.
        announce_version: String = "99.0.0".to_owned(), version();
        // A command is renamed so that nobody can guess it.
        psync_command: String = "PSYNC".to_owned(), word().hidden_unless("PSYNC");
        timeout: Duration = seconds(60), duration(TIMEOUT);
        compression: Compression = Compression::None, choice(COMPRESSION);
        tls: Option<UpstreamTls> = None, UpstreamTlsKeys;
    }

    downstream: DownstreamConfig {
        listen: SocketAddr = loopback(6380), Listener, restart;
        /// Everyone who may log in, the main pair first. Empty means that no password is asked for.
        users: Vec<Credentials> = Vec::from_iter(upstream.credentials.clone()), Users;
        allow_anonymous: bool = false, switch();
        serve_stale: bool = true, switch();
        batch_delay: Duration = Duration::from_millis(1), duration(Duration::ZERO..=seconds(10));
        timeout: Duration = seconds(60), duration(TIMEOUT);
        max_connections: usize = 10_000, number(1..=MAX_CONNECTIONS);
        max_full_syncs: Option<usize> = None, number(1..=MAX_CONNECTIONS).or(UNLIMITED);
        /// Bytes a second, for all full syncs together.
        full_sync_rate: Option<u64> = None, rate(KIB..=TIB).or(UNLIMITED);
        tls: Option<DownstreamTls> = None, DownstreamTlsKeys;
    }

    storage: StorageConfig {
        dir: PathBuf = "./psync-proxy-data".into(), FilePath, restart;
        backlog_size: u64 = GIB, size(MIB..=MAX_SIZE);
        memory: u64 = 12 * MIB, size(256 * KIB..=TIB);
    }

    #[derive(Copy, Eq)]
    ack: AckConfig {
        mode: AckMode = AckMode::Replica, choice(ACK_MODE), restart;
        links: usize = 1, number(1..=16), restart;
    }

    #[derive(Copy)]
    guard: GuardConfig {
        mode: GuardMode = GuardMode::Follow, choice(GUARD_MODE);
        min_keys_ratio: f64 = 0.5, share();
        max_rewind: u64 = MIB, size(0..=MAX_SIZE);
    }

    #[derive(Copy, Eq)]
    node: NodeConfig {
        enabled: bool = false, switch(), restart;
        max_links: usize = 3, number(1..=64), restart;
        own_link: OwnLink = OwnLink::Auto, choice(OWN_LINK);
        expose_redis: bool = false, switch();
    }

    snapshot: SnapshotConfig {
        /// `None` is half the backlog, and in node mode no more than the master's own.
        max_tail: Option<u64> = (!node.enabled).then_some(storage.backlog_size / 2), size(0..=MAX_SIZE).or(&["auto"]);
        /// `None` leaves it to the master's version: no limit from Redis 7 on, five minutes below.
        max_age: Option<Duration> = None, duration(TIMEOUT).or(AUTO);
        donors: Vec<Address> = Vec::new(), DonorKeys;
        ask_replicas: bool = true, switch();
        plain_commands: Vec<String> = Vec::new(), CommandPatterns;
        replay_messages: bool = false, switch();
        refresh: Refresh = if donors.is_empty() { Refresh::OnDemand } else { Refresh::Ahead }, choice(REFRESH);
        min_interval: Duration = seconds(300), duration(Duration::ZERO..=MAX_DURATION);
        keep_for: Option<Duration> = None, duration(TIMEOUT).or(OFF);
    }

    archive: ArchiveConfig {
        url: Option<ArchiveLocation> = None, ArchiveUrlKey, restart;
        endpoint: Option<String> = None, ArchiveEndpointKey, restart;
        interval: Duration = seconds(1), duration(Duration::from_millis(10)..=seconds(3600));
        keep_for: Duration = seconds(7 * 86_400), duration(TIMEOUT);
        snapshot_every: Duration = seconds(86_400), duration(TIMEOUT);
    }

    admin: AdminConfig {
        listen: SocketAddr = loopback(9380), Listener, restart;
    }

    runtime: RuntimeConfig {
        /// `None` leaves it to the number of CPUs.
        workers: Option<usize> = None, number(1..=64).or(&["auto"]), restart;
    }

    #[derive(Copy, Eq)]
    log: LogConfig {
        level: Level = Level::INFO, choice(LOG_LEVEL);
        format: LogFormat = LogFormat::Text, choice(LOG_FORMAT), restart;
    }
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
