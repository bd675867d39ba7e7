//! The proxy as a master: the listener, logins, commands, the sync decision, and the feed to each replica.

mod feed;
mod replica;
mod session;
mod sync;

use std::io::Write;
use std::sync::Arc;

use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use feed::fan_out;
pub use replica::registry::{Kind, Registry, Replica, State};
use session::auth;
use sync::throttle;

use crate::bridge::Bridge;
use crate::net::Gate;

/// Connections that are not replicas. Each may hold a request of 16 KiB, and as much again for TLS.
const MAX_VISITORS: usize = 1024;
/// Left for the store's files, the links upstream and the admin port.
const RESERVED_DESCRIPTORS: u64 = 256;

pub struct Downstream {
    pub bridge: Arc<Bridge>,
    pub registry: Arc<Registry>,
    pub gate: Arc<Gate>,
    /// One for each worker thread.
    fan_outs: Vec<fan_out::FanOut>,
    throttle: throttle::Throttle,
    failed_logins: auth::Complaints,
    /// Stop accepting, and let replicas go once they have all that the proxy holds.
    draining: CancellationToken,
}

impl Downstream {
    pub fn new(bridge: Arc<Bridge>, workers: usize, draining: CancellationToken) -> Arc<Self> {
        let (registry, gate) = (Arc::default(), Gate::new(MAX_VISITORS));
        Arc::new(Self {
            bridge,
            registry,
            gate,
            fan_outs: (0..workers).map(|_| Default::default()).collect(),
            throttle: Default::default(),
            failed_logins: Default::default(),
            draining,
        })
    }

    /// Returns when draining has begun and the last replica has gone.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut fan_outs = JoinSet::new();
        for index in 0..self.fan_outs.len() {
            let this = self.clone();
            fan_outs.spawn(async move { this.fan_outs[index].run(&this).await });
        }
        let connections = TaskTracker::new();
        while let Some((stream, peer)) = self.draining.run_until_cancelled(self.gate.accept(&listener)).await {
            match self.gate.admit(self.connection_limit()) {
                Some(pass) => drop(connections.spawn(session::run(self.clone(), stream, peer, pass))),
                None => self.turn_away(stream),
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    fn connection_limit(&self) -> usize {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let available = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(descriptors / 2);
        self.bridge.settings().config.downstream.max_connections.min(usize::try_from(available).unwrap_or(usize::MAX))
    }

    fn turn_away(&self, stream: TcpStream) {
        self.bridge.counters.connections_refused.inc();
        if let Ok(mut stream) = stream.into_std() {
            let _ = stream.write(b"-ERR max number of clients reached; raise downstream.max_connections\r\n");
        }
    }
}
