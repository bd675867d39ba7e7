//! Node mode's part of the status.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::direct;
use super::failover::NEEDS_ABORT;
use super::shared::Node;
use crate::config::Address;
use crate::protocol::Role;
use crate::replicas::{DirectReason, Route};
use crate::upstream::Phase;
use crate::upstream::error::{Absence, NotYet};

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct NodeStatus {
    /// The local Redis's: `master`, `replica`, or `unknown` while it does not answer.
    pub role: String,
    pub max_links: usize,
    /// Connections that pass through to Redis, those of clients included.
    pub spliced_connections: usize,
    /// The sidecar keeps no link because of `node.own_link`, and no replica needs one.
    pub link_unneeded: bool,
    /// What an operator must do about a `FAILOVER` that cannot end.
    pub stuck_failover: Option<String>,
    pub replicas: Vec<RouteStatus>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct RouteStatus {
    pub address: String,
    /// `fed`, `spliced` or `direct`.
    pub route: String,
    pub reason: String,
    /// Why one that is spliced or direct has not been taken back.
    pub obstacle: Option<String>,
}

impl Node {
    pub fn status(&self) -> NodeStatus {
        let reading = self.proxy.watch.latest();
        let (known, strays) = (self.proxy.replicas.all(), self.strays.get());
        let row = |address: &Address, route: Option<Route>| {
            let stray = strays.get(address).filter(|_| !matches!(route, Some(Route::Fed(_))));
            let direct = Route::Direct(stray.map_or(DirectReason::BypassesSidecar, |stray| stray.reason));
            let route = route.unwrap_or(direct);
            RouteStatus {
                address: address.to_string(),
                route: route.label().into(),
                reason: route.reason().into(),
                obstacle: stray.and_then(|stray| stray.obstacle).map(|obstacle| obstacle.to_string()),
            }
        };
        let others = reading.iter().flat_map(|reading| direct::lines(&reading.info.list.lines, &known));
        let replicas = known.iter().map(|replica| row(&replica.address, Some(replica.route())));
        let role = match reading.as_ref().map(|reading| reading.info.role) {
            Some(Role::Master) => "master",
            Some(_) => "replica",
            None => "unknown",
        };
        NodeStatus {
            role: role.into(),
            max_links: self.proxy.settings().config.node.max_links,
            spliced_connections: self.spliced_connections.load(Relaxed),
            link_unneeded: matches!(
                self.proxy.link.state().phase,
                Phase::Waiting(NotYet::Absent(Absence::Never | Absence::NoReplicaYet))
            ),
            stuck_failover: self.needs_abort.get().then(|| NEEDS_ABORT.into()),
            replicas: replicas.chain(others.map(|line| row(&direct::address_of(line), None))).collect(),
        }
    }
}
