//! What all connections to the replication port share.

use std::sync::Arc;

use rustix::process::{Resource, getrlimit};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::feed::fan_out::FanOut;
use super::replica::lateness::Lateness;
use super::replica::registry::Registry;
use super::session::auth::LogLimit;
use super::sync::queue::Queue;
use super::sync::rate::RateLimit;
use crate::net::Gate;
use crate::proxy::Proxy;

/// Connections that are not replicas. Each may hold a request of 16 KiB, and as much again for TLS.
const MAX_VISITORS: usize = 1024;
/// Left for the store's files, the links upstream and the admin port.
const RESERVED_DESCRIPTORS: u64 = 256;
/// Each takes about 1 MB. Further proxies are sent plain bytes.
const MAX_COMPRESSED_LINKS: usize = 128;

pub struct Downstream {
    pub proxy: Arc<Proxy>,
    pub registry: Arc<Registry>,
    pub gate: Arc<Gate>,
    /// One for each worker thread.
    pub(super) fan_outs: Vec<FanOut>,
    pub(super) lateness: Lateness,
    pub(super) queue: Queue,
    pub(super) rate_limit: RateLimit,
    pub(super) compressed_links: Arc<Semaphore>,
    pub failed_logins: LogLimit,
    /// Stop accepting, and let replicas go once they have all that the proxy holds.
    pub draining: CancellationToken,
}

impl Downstream {
    pub fn new(proxy: Arc<Proxy>, workers: usize, draining: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            proxy,
            registry: Arc::default(),
            gate: Gate::new(MAX_VISITORS),
            fan_outs: (0..workers).map(|_| FanOut::default()).collect(),
            lateness: Lateness::default(),
            queue: Queue::default(),
            rate_limit: RateLimit::default(),
            compressed_links: Arc::new(Semaphore::new(MAX_COMPRESSED_LINKS)),
            failed_logins: LogLimit::default(),
            draining,
        })
    }

    pub fn connection_limit(&self) -> usize {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let config = &self.proxy.settings().config;
        // In node mode each has a connection to Redis beside it.
        let each = if config.node.enabled { 2 } else { 1 };
        let available = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(descriptors / 2) / each;
        config.downstream.max_connections.min(usize::try_from(available).unwrap_or(usize::MAX))
    }
}
