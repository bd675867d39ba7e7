//! The settings that hold when nothing is configured.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::address::REDIS_PORT;
use super::units::{GIB, MIB};
use super::*;

impl Default for Config {
    fn default() -> Self {
        Self {
            upstream: Upstream {
                master: Master::At(Address { host: Ipv4Addr::LOCALHOST.to_string(), port: REDIS_PORT }),
                credentials: None,
                announce_ip: None,
                announce_port: None,
                announce_version: "99.0.0".to_owned(),
                psync_command: "PSYNC".to_owned(),
                timeout: Duration::from_secs(60),
                tls: None,
            },
            downstream: Downstream {
                listen: (Ipv4Addr::LOCALHOST, 6380).into(),
                users: Vec::new(),
                allow_anonymous: false,
                tls: None,
                serve_stale: true,
                batch_delay: Duration::from_millis(1),
                timeout: Duration::from_secs(60),
                max_connections: 10_000,
                max_full_syncs: None,
                full_sync_rate: None,
            },
            storage: Storage { dir: "./psync-proxy-data".into(), backlog_size: GIB, memory: 16 * MIB },
            snapshot: Snapshot {
                max_tail: GIB / 2,
                max_age: None,
                donors: Vec::new(),
                refresh: Refresh::OnDemand,
                min_interval: Duration::from_secs(300),
            },
            ack: Ack { mode: AckMode::Replica, links: 1 },
            guard: Guard { mode: GuardMode::Follow, min_keys_ratio: 0.5, max_rewind: MIB },
            admin: Admin { listen: (Ipv4Addr::LOCALHOST, 9380).into() },
            log: Log { level: tracing::Level::INFO, format: LogFormat::Text },
        }
    }
}
