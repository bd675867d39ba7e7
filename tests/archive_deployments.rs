//! The archive of a whole deployment gives the data that the master had, through failovers, restarts and outages.

mod chaos;
mod cluster;
mod policy;
mod sentinel;
mod writes;

use std::fs;
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::harness::*;

/// Another machine, which has the archive's settings and nothing else. No fault of the bucket's front touches it.
struct Elsewhere {
    commands: Proxy,
}

impl Elsewhere {
    fn new(bucket: &Bucket) -> Self {
        let commands = Proxy::new(0, "");
        commands.write_file("psync-proxy.toml", bucket.direct_settings());
        Self { commands }
    }

    fn run(&self, arguments: &[&str]) -> Result<String, Outcome> {
        output_of(self.commands.command(arguments))
    }

    fn run_with_helper(&self, binary: &Binary, arguments: &[&str]) -> Result<String, Outcome> {
        let mut command = binary.with_libraries(self.commands.command(arguments));
        command.arg("--server").arg(binary.command().get_program());
        output_of(command)
    }

    #[track_caller]
    fn list(&self) -> Value {
        serde_json::from_str(&self.run(&["archive", "list", "--json"]).expect("list the archive")).expect("JSON")
    }

    /// A stock server that has loaded an export of that point.
    fn restore(&self, point: &[&str]) -> Result<Server, Outcome> {
        self.run(&[&["export", "--from-archive", "--output", "export.aof"], point].concat())?;
        let mut server = Server::start(&[]);
        server.kill();
        fs::rename(self.commands.dir().join("export.aof"), server.dir().join("appendonly.aof")).unwrap();
        server.restart_with(&["appendonly yes", "appendfsync no", "aof-load-truncated no"]);
        Ok(server)
    }
}

fn output_of(mut command: Command) -> Result<String, Outcome> {
    let outcome = Outcome::of(&mut command);
    if outcome.code == Some(0) { Ok(outcome.stdout) } else { Err(outcome) }
}

/// Three nodes, of which the first is the master.
fn three_nodes(settings: &str) -> [Node; 3] {
    let nodes = [(); 3].map(|()| Node::start(&["repl-backlog-size 8mb"], settings));
    nodes[0].redis.populate(100, 100);
    gather(&nodes, 0);
    nodes
}

/// Makes the others replicas of one node, and waits until its sidecar feeds them.
#[track_caller]
fn gather(nodes: &[Node; 3], master: usize) {
    let master = &nodes[master];
    let replicas = || nodes.iter().filter(|node| node.port() != master.port());
    replicas().for_each(|node| node.redis.follow(master.port()));
    master.wait_lists(replicas().map(Node::port));
    replicas().for_each(|node| node.redis.wait_link_up());
}

/// Waits until the archive can restore all that the master has written by now.
#[track_caller]
fn wait_archived(master: &Node) {
    let (id, offset) = (master.redis.id(), master.redis.offset());
    master.sidecar.wait_caught_up(&master.redis);
    wait_for("the archive to catch up", || {
        let archive = master.sidecar.status("/archive");
        let is_its_history = archive["history"].as_str().is_some_and(|history| history.starts_with(&id));
        // Pings after the last write are not uploaded.
        let has_all = archive["offset"].as_u64() >= Some(offset) || archive["behind_bytes"] == 0;
        if archive["state"] == "current" && is_its_history && has_all { Ok(()) } else { Err(archive) }
    });
}

/// A time that lies after every write so far and before the next, although times are only exact to 100 ms.
fn quiet_time<'a>(masters: impl IntoIterator<Item = &'a Node>) -> SystemTime {
    masters.into_iter().for_each(|master| master.sidecar.wait_caught_up(&master.redis));
    let time = SystemTime::now() + Duration::from_millis(150);
    wait_until("that time to pass", || SystemTime::now() > time + Duration::from_millis(5));
    time
}

fn rfc_3339(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}
