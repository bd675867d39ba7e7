//! Node mode's part of the status.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::local_redis::{ListedReplica, Sample};
use super::routes::{DirectReason, Entry, Route};
use super::shared::Node;
use crate::protocol::Role;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct NodeStatus {
    /// The local Redis's: `master`, `replica`, or `unknown` while it does not answer.
    pub role: String,
    pub max_links: usize,
    /// Connections that pass through to Redis, those of clients included.
    pub spliced_connections: usize,
    pub replicas: Vec<RouteStatus>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RouteStatus {
    pub address: String,
    /// `fed`, `spliced` or `direct`.
    pub route: String,
    pub reason: String,
}

/// The replicas on Redis's list that did not come through the port.
pub fn direct_replicas<'a>(sample: &'a Sample, entries: &[Entry]) -> Vec<&'a ListedReplica> {
    let known: HashSet<_> = entries.iter().map(|entry| (&entry.address.host, entry.address.port)).collect();
    sample.replicas.iter().filter(|listed| !known.contains(&(&listed.address.host, listed.address.port))).collect()
}

impl Node {
    pub fn status(&self) -> NodeStatus {
        let sample = self.redis.latest();
        let entries = self.routes.list(|_| true);
        let awaited = self.redis.inherited.get().is_some_and(|inherited| !inherited.client_ids.is_empty());
        let direct = Route::Direct(if awaited { DirectReason::BeforeSidecar } else { DirectReason::BypassesSidecar });
        let others = sample.iter().flat_map(|sample| direct_replicas(sample, &entries));
        let routes = entries.iter().map(|entry| (&entry.address, entry.route));
        let replicas = routes.chain(others.map(|listed| (&listed.address, direct))).map(|(address, route)| {
            RouteStatus { address: address.to_string(), route: route.label().into(), reason: route.reason().into() }
        });
        let role = match sample.as_ref().map(|sample| sample.info.role) {
            Some(Role::Master) => "master",
            Some(_) => "replica",
            None => "unknown",
        };
        NodeStatus {
            role: role.into(),
            max_links: self.proxy.settings().config.node.max_links,
            spliced_connections: self.spliced_connections.load(Relaxed),
            replicas: replicas.collect(),
        }
    }
}
