//! Accepts connections to the replication port, and runs the tasks that they share.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use super::shared::Downstream;
use crate::clock::next_tick;
use crate::net::Pass;

/// How soon a reload of `downstream.max_full_syncs` reaches a queue that nobody joins.
const LIMIT_INTERVAL: Duration = Duration::from_millis(500);
/// File descriptors that are left for the store's files, the links upstream, the admin port and `PLACES_FOR_REPLICAS`.
const RESERVED_DESCRIPTORS: u64 = 256;
/// In node mode, this many connections are allowed beyond the limit, and only replicas get them.
const PLACES_FOR_REPLICAS: usize = 32;

pub const PORT_FULL: &str =
    "max number of clients reached; raise downstream.max_connections, or the limit on open files";

impl Downstream {
    /// Returns when draining has begun and the last replica has gone.
    pub async fn serve<F>(self: Arc<Self>, listener: TcpListener, session: impl Fn(TcpStream, SocketAddr, Pass) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut tasks = JoinSet::new();
        for index in 0..self.fan_outs.len() {
            let this = self.clone();
            tasks.spawn(async move { this.fan_outs[index].run(&this.proxy, &this.draining).await });
        }
        tasks.spawn(self.clone().follow_queue_limit());
        let this = self.clone();
        tasks.spawn(async move { this.lateness.run(&this.proxy).await });
        let connections = TaskTracker::new();
        while let Some((stream, peer)) = self.draining.run_until_cancelled(self.gate.accept(&listener)).await {
            match self.gate.admit(self.connection_limit() + self.places_for_replicas()) {
                Some(pass) => drop(connections.spawn(session(stream, peer, pass))),
                None => self.turn_away(stream),
            }
        }
        drop(listener);
        connections.close();
        connections.wait().await;
    }

    async fn follow_queue_limit(self: Arc<Self>) {
        loop {
            tokio::time::sleep_until(next_tick(LIMIT_INTERVAL)).await;
            self.queue.set_limit(self.proxy.settings().config.downstream.max_full_syncs);
        }
    }

    pub fn connection_limit(&self) -> usize {
        self.proxy.settings().config.downstream.max_connections.min(self.connections_within_descriptors())
    }

    fn places_for_replicas(&self) -> usize {
        // Under a low limit on open files, fewer are reserved too.
        let places = || PLACES_FOR_REPLICAS.min(self.connections_within_descriptors().div_ceil(8));
        if self.proxy.mode.lists_replicas() { places() } else { 0 }
    }

    fn connections_within_descriptors(&self) -> usize {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let each = self.proxy.mode.descriptors_per_connection;
        let available = descriptors.saturating_sub(RESERVED_DESCRIPTORS).max(descriptors / 2) / each;
        usize::try_from(available).unwrap_or(usize::MAX)
    }

    /// Logs a failed TLS handshake with its reason. Any other failure is a client that has left.
    pub fn report_failed_connection(&self, peer: SocketAddr, error: &io::Error) {
        if error.kind() == io::ErrorKind::InvalidData && self.failed_handshakes.is_due() {
            warn!(%peer, %error, "a client's TLS handshake failed");
        } else {
            debug!(%peer, %error, "closed a client's connection");
        }
    }

    pub fn report_port_full(&self) {
        self.proxy.counters.connections_refused.inc();
        if self.refused_connections.is_due() {
            warn!(limit = self.connection_limit(), "turned a client away: {PORT_FULL}");
        }
    }

    fn turn_away(&self, stream: TcpStream) {
        self.report_port_full();
        if let Ok(mut stream) = stream.into_std() {
            let _ = stream.write(format!("-ERR {PORT_FULL}\r\n").as_bytes());
        }
    }
}
