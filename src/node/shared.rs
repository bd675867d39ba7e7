//! What the parts of node mode share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use tokio::sync::Semaphore;

use super::links::link::Arrivals;
use super::local_redis::LocalRedis;
use super::port::dial::Dialer;
use super::routes::Routes;
use crate::downstream::{Downstream, LogLimit};
use crate::protocol::ReplId;
use crate::proxy::Proxy;
use crate::sync::Published;

/// Replicas beyond `node.max_links` that are listed at one time. Each costs Redis a stream while it is.
const MAX_PASSING: usize = 32;

pub struct Node {
    pub(super) proxy: Arc<Proxy>,
    pub(super) downstream: Arc<Downstream>,
    pub(super) redis: LocalRedis,
    pub(super) routes: Routes,
    pub(super) arrivals: Arrivals,
    /// One for each replica that may stay on Redis's list, and one for each that may pass through it.
    pub(super) places: Semaphore,
    pub(super) passes: Semaphore,
    /// When a replica last asked for the stream.
    pub(super) asked: Published<Option<Instant>>,
    /// The id under which the guard last let Redis pass.
    pub(super) trusted: Published<Option<ReplId>>,
    pub(super) spliced_connections: AtomicUsize,
    pub(super) dialer: Arc<Dialer>,
    /// For peers that do not get through to Redis.
    pub(super) denials: LogLimit,
}

impl Node {
    /// `None` unless `node.enabled` is set.
    pub fn new(downstream: &Arc<Downstream>) -> Option<Arc<Self>> {
        let proxy = downstream.proxy.clone();
        let settings = proxy.settings().config.node;
        let node = Self {
            proxy,
            downstream: downstream.clone(),
            redis: LocalRedis::default(),
            routes: Routes::default(),
            arrivals: Arrivals::default(),
            places: Semaphore::new(settings.max_links),
            passes: Semaphore::new(MAX_PASSING),
            asked: Published::default(),
            trusted: Published::default(),
            spliced_connections: AtomicUsize::new(0),
            dialer: Arc::default(),
            denials: LogLimit::default(),
        };
        settings.enabled.then(|| Arc::new(node))
    }
}
