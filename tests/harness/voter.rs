//! A real Sentinel that says what a test wants it to say, at an address that stays the same.

use super::{Relay, Server, loopback};

pub struct Voter {
    relay: Relay,
    sentinel: Server,
}

impl Voter {
    /// Names whatever listens on `port` as the master `main`.
    pub fn naming(port: u16, epoch: u64) -> Self {
        let sentinel = sentinel(port, epoch);
        Self { relay: Relay::start(sentinel.port()), sentinel }
    }

    pub fn name(&mut self, port: u16, epoch: u64) {
        let next = sentinel(port, epoch);
        self.relay.point_at(next.port());
        self.relay.resume();
        self.sentinel = next;
    }

    pub fn fall_silent(&mut self) {
        self.relay.refuse();
        self.sentinel.kill();
    }

    /// The line of the proxy's config that has it ask `voters`.
    pub fn setting(voters: &[Self]) -> String {
        let addresses = Vec::from_iter(voters.iter().map(|voter| voter.relay.address()));
        format!("upstream.sentinel = {{ addresses = {addresses:?}, master_name = 'main' }}\n")
    }
}

/// It finds no replicas, tells no other Sentinel what it thinks, and never fails over.
fn sentinel(port: u16, epoch: u64) -> Server {
    Server::sentinel(&[
        &format!("sentinel monitor main 127.0.0.1 {port} 9"),
        &format!("sentinel config-epoch main {epoch}"),
        "sentinel down-after-milliseconds main 3600000",
        "sentinel rename-command main INFO ECHO",
        "sentinel rename-command main PUBLISH ECHO",
    ])
}
