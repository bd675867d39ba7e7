//! What the parts of node mode share.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use super::master_lag::MasterLag;
use super::port::dial::Dialer;
use super::take_back::Strays;
use crate::downstream::{Downstream, LogLimit};
use crate::proxy::Proxy;
use crate::sync::Published;

pub struct Node {
    pub(super) proxy: Arc<Proxy>,
    pub(super) downstream: Arc<Downstream>,
    pub(super) strays: Published<Arc<Strays>>,
    /// A `FAILOVER` cannot end, and the sidecar may not abort it.
    pub(super) needs_abort: Published<bool>,
    pub(super) master_lag: MasterLag,
    pub(super) spliced_connections: AtomicUsize,
    pub(super) dialer: Arc<Dialer>,
    /// Limits the log lines about peers that do not get through to Redis.
    pub(super) denials: LogLimit,
}

impl Node {
    /// `None` for a plain proxy.
    pub fn new(downstream: &Arc<Downstream>) -> Option<Arc<Self>> {
        let node = Self {
            proxy: downstream.proxy.clone(),
            downstream: downstream.clone(),
            strays: Published::default(),
            needs_abort: Published::default(),
            master_lag: MasterLag::default(),
            spliced_connections: AtomicUsize::new(0),
            dialer: Arc::default(),
            denials: LogLimit::default(),
        };
        node.proxy.mode.lists_replicas().then(|| Arc::new(node))
    }

    /// Acts on what Redis says of its replicas and its master, for as long as the sidecar runs.
    pub async fn look_after_redis(self: Arc<Self>) {
        match tokio::select! {
            never = self.take_back() => never,
            never = self.watch_failovers() => never,
            never = self.take_looks_at_master() => never,
        } {}
    }
}
