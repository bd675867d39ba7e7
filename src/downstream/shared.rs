//! What all connections to the replication port share.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::feed::fan_out::FanOut;
use super::replica::lateness::Lateness;
use super::session::auth::LogLimit;
use super::sync::queue::Queue;
use super::sync::rate::RateLimit;
use crate::net::Gate;
use crate::proxy::Proxy;

/// The most connections that are not replicas. Each may hold a request of 16 KiB, and as much again for TLS.
const MAX_VISITORS: usize = 1024;
/// Each compressed link takes about 1 MB. Further proxies are sent plain bytes.
const MAX_COMPRESSED_LINKS: usize = 128;

pub struct Downstream {
    pub proxy: Arc<Proxy>,
    pub gate: Arc<Gate>,
    /// One for each worker thread.
    pub(super) fan_outs: Vec<FanOut>,
    pub(super) lateness: Lateness,
    pub(super) queue: Queue,
    pub(super) rate_limit: RateLimit,
    pub(super) compressed_links: Arc<Semaphore>,
    pub failed_logins: LogLimit,
    pub(super) failed_handshakes: LogLimit,
    pub(super) refused_connections: LogLimit,
    /// Cancelled at a stop. The port then accepts no more, and lets replicas go once they have all that the proxy
    /// holds.
    pub draining: CancellationToken,
}

impl Downstream {
    pub fn new(proxy: Arc<Proxy>, workers: usize, draining: CancellationToken) -> Arc<Self> {
        Arc::new(Self {
            proxy,
            gate: Gate::new(MAX_VISITORS),
            fan_outs: (0..workers).map(|_| FanOut::default()).collect(),
            lateness: Lateness::default(),
            queue: Queue::default(),
            rate_limit: RateLimit::default(),
            compressed_links: Arc::new(Semaphore::new(MAX_COMPRESSED_LINKS)),
            failed_logins: LogLimit::default(),
            failed_handshakes: LogLimit::default(),
            refused_connections: LogLimit::default(),
            draining,
        })
    }
}
