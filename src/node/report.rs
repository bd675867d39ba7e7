//! Node mode's part of the status.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::direct;
use super::failover::NEEDS_ABORT;
use super::master_lag::NodeMasterStatus;
use super::obstacle::Obstacle;
use super::shared::Node;
use crate::admin::status::ReplicaCondition;
use crate::config::Address;
use crate::protocol::{Info, Offset, Role};
use crate::replicas::{DirectReason, Route};
use crate::upstream::Phase;
use crate::upstream::error::{Absence, NotYet};

const READING_LIFETIME: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct NodeStatus {
    /// The local Redis's role: `master`, `replica`, or `unknown` while it does not answer.
    pub role: String,
    pub run_id: Option<String>,
    pub loading: bool,
    /// How far Redis is behind its own master, if it is a replica.
    pub master: Option<NodeMasterStatus>,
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
    /// The obstacle stays until an operator acts.
    pub obstacle_lasts: bool,
    /// The ACL right that is the obstacle.
    pub missing_right: Option<String>,
    /// The condition and the lag are set only for a server that Redis feeds. Those that the sidecar feeds have a
    /// `ReplicaStatus`.
    pub condition: Option<ReplicaCondition>,
    pub lag_bytes: Option<u64>,
    pub lag_seconds: Option<f64>,
}

impl RouteStatus {
    /// Whether Redis feeds it although the sidecar should. That leaves out backups and other tools.
    pub fn is_stray(&self) -> bool {
        self.condition.is_some()
    }
}

impl Node {
    pub fn status(&self) -> NodeStatus {
        // Ignore an old reading, since a question to a frozen Redis stays open for the whole of `upstream.timeout`.
        let reading = self.proxy.watch.latest().filter(|reading| reading.answered.elapsed() < READING_LIFETIME);
        let redis = reading.as_ref().map(|reading| &reading.info);
        let (known, strays) = (self.proxy.replicas.all(), self.strays.get());
        let row = |address: &Address, route: Option<Route>| {
            let stray = strays.get(address).filter(|_| !matches!(route, Some(Route::Fed(_))));
            let direct = Route::Direct(stray.map_or(DirectReason::BypassesSidecar, |stray| stray.reason));
            let route = route.unwrap_or(direct);
            let obstacle = stray.and_then(|stray| stray.obstacle);
            let is_stray = match route {
                Route::Fed(_) => false,
                Route::Spliced(reason) => reason.is_passing(),
                Route::Direct(_) => true,
            };
            let lag = redis.filter(|_| is_stray && address.port != 0).map(|redis| self.lag_of(address, redis));
            RouteStatus {
                address: address.to_string(),
                route: route.label().into(),
                reason: route.reason().into(),
                obstacle: obstacle.map(|obstacle| obstacle.to_string()),
                obstacle_lasts: obstacle.is_some_and(Obstacle::is_lasting),
                missing_right: obstacle.and_then(Obstacle::missing_right).map(Into::into),
                condition: lag.map(|lag| match lag {
                    Some((bytes, seconds)) => ReplicaCondition::of_lag(bytes, seconds),
                    None => ReplicaCondition::Syncing,
                }),
                lag_bytes: lag.flatten().map(|(bytes, _)| bytes),
                lag_seconds: lag.flatten().map(|(_, seconds)| seconds),
            }
        };
        let others = redis.iter().flat_map(|redis| direct::lines(&redis.list.lines, &known));
        let replicas = known.iter().map(|replica| row(&replica.address, Some(replica.route())));
        let role = match redis.map(|redis| redis.role) {
            Some(Role::Master) => "master",
            Some(_) => "replica",
            None => "unknown",
        };
        NodeStatus {
            role: role.into(),
            run_id: redis.map(|redis| redis.run_id.clone()),
            loading: redis.is_some_and(|redis| redis.loading),
            master: redis.and_then(|redis| self.master_lag.status(redis)),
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

    /// The lag in bytes and seconds of a replica that Redis feeds. `None` until it has loaded its snapshot.
    fn lag_of(&self, address: &Address, redis: &Info) -> Option<(u64, f64)> {
        let line = redis.list.lines.iter().find(|line| line.online && direct::address_of(line) == *address)?;
        let bytes = redis.position.offset.since(line.acknowledged);
        if bytes == 0 {
            return Some((0, 0.0));
        }
        let store = &self.proxy.store;
        let arrived = store.arrival_after(line.acknowledged).filter(|_| store.id() == Some(redis.position.id));
        let age = arrived.map_or(0.0, |time| time.age().as_secs_f64());
        (line.acknowledged > Offset::ZERO).then_some((bytes, age.max(line.lag_seconds as f64)))
    }
}
