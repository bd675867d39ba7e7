//! The files with which the helper server starts: a replica that matches the master, and that only we can reach.

use std::path::PathBuf;

use super::process::SOCKET;
use crate::protocol::{Flavor, Server};
use crate::store::MasterProfile;

pub const CONFIG: &str = "helper.conf";
pub const NODES: &str = "nodes.conf";
/// The helper gets at least this many databases. An unused one costs next to nothing, and the master may have used one
/// without our seeing it.
const MIN_DATABASES: u32 = 1024;

pub struct HelperSetup<'a> {
    pub helper: Server,
    pub profile: &'a MasterProfile,
    pub modules: Vec<PathBuf>,
    /// The feed's port on 127.0.0.1.
    pub feed_port: u16,
    pub password: &'a str,
}

impl HelperSetup<'_> {
    /// Whether the helper runs in cluster mode. Before version 7 the stream has nothing that needs that, and the bus
    /// could not be kept closed.
    pub fn is_cluster_node(&self) -> bool {
        self.profile.in_cluster && self.helper.version.major >= 7
    }

    pub fn config(&self) -> String {
        let databases = self.profile.databases.saturating_mul(2).max(MIN_DATABASES);
        let mut lines = vec![
            "port 0".to_owned(),
            format!("unixsocket {SOCKET}"),
            format!("masterauth {}", self.password),
            "save \"\"".into(),
            "repl-diskless-load on-empty-db".into(),
            "repl-diskless-sync yes".into(),
            "repl-diskless-sync-delay 0".into(),
            // The link must not time out, since nothing comes after the point, and the helper gives its RDB only while
            // its link is up.
            "repl-timeout 31536000".into(),
            // The master has accepted whatever is in the stream.
            "proto-max-bulk-len 64gb".into(),
            "client-query-buffer-limit 64gb".into(),
            "slowlog-log-slower-than -1".into(),
        ];
        if self.helper.version.major >= 7 {
            lines.push("latency-tracking no".into());
        }
        if self.is_cluster_node() {
            // The bus needs an address. No host has this one, and the dash lets the server go on without it.
            let cluster = [
                "bind -192.0.2.1",
                "cluster-enabled yes",
                "cluster-replica-no-failover yes",
                "cluster-node-timeout 31536000000",
                "cluster-require-full-coverage no",
                "cluster-allow-reads-when-down yes",
            ];
            lines.extend(cluster.map(String::from));
            if self.helper.flavor == Flavor::Valkey && self.helper.version.major >= 9 {
                lines.push(format!("cluster-databases {databases}"));
            }
        } else {
            lines.push(format!("databases {databases}"));
            lines.push(format!("replicaof 127.0.0.1 {}", self.feed_port));
        }
        lines.extend(self.modules.iter().map(|file| format!("loadmodule {file:?}")));
        lines.join("\n") + "\n"
    }

    /// A made-up Cluster: the feed is a master with every slot, and the helper is its replica. The helper will dial
    /// `bus_port`.
    pub fn nodes(&self, bus_port: u16) -> String {
        let (feed, helper) = ("f".repeat(40), "e".repeat(40));
        format!(
            "{feed} 127.0.0.1:{}@{bus_port} master - 0 0 1 connected 0-16383\n\
             {helper} :0@0 myself,slave {feed} 0 0 1 connected\n\
             vars currentEpoch 1 lastVoteEpoch 0\n",
            self.feed_port
        )
    }
}
