//! Accepts connections to the replication port, and runs the tasks that they share.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

use super::shared::Downstream;
use crate::net::Pass;

/// How soon a reload of `downstream.max_full_syncs` reaches a queue that nobody joins.
const LIMIT_INTERVAL: Duration = Duration::from_millis(500);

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
            match self.gate.admit(self.connection_limit()) {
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
            tokio::time::sleep(LIMIT_INTERVAL).await;
            self.queue.set_limit(self.proxy.settings().config.downstream.max_full_syncs);
        }
    }

    fn turn_away(&self, stream: TcpStream) {
        self.proxy.counters.connections_refused.inc();
        if let Ok(mut stream) = stream.into_std() {
            let _ = stream.write(b"-ERR max number of clients reached; raise downstream.max_connections\r\n");
        }
    }
}
