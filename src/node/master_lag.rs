//! How far the local Redis is behind its own master, which nothing on this node shows.
//!
//! The master is asked only while somebody asks for the status, so an idle sidecar costs it nothing.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout, timeout_at};

use super::shared::Node;
use crate::config::Address;
use crate::protocol::{Endpoint, Info, Offset, Position};
use crate::sync::Published;
use crate::upstream::Client;

/// The least time between two looks at the master, however many ask for the status.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
/// How long the status waits for a look, counted from the look's start.
const STATUS_PATIENCE: Duration = Duration::from_millis(700);
const MASTER_PATIENCE: Duration = Duration::from_secs(2);
/// Bytes that Redis applies within this time were only in flight.
const IN_FLIGHT: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(25);
/// An older look says nothing about now.
const LIFETIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct NodeMasterStatus {
    pub address: String,
    pub link: MasterLink,
    /// What Redis lacks of all that the master had a moment ago. Absent unless that was seen.
    pub behind_bytes: Option<u64>,
    /// Redis has been behind for at least this long.
    pub behind_seconds: Option<f64>,
    /// The part that Redis has received and not applied. Redis 6.2 does not say.
    pub unapplied_bytes: Option<u64>,
    /// Why the master's offset is not known.
    pub unseen: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MasterLink {
    Up,
    Syncing,
    #[default]
    #[serde(other)]
    Down,
}

#[derive(Default)]
pub struct MasterLag(Published<Looks>);

#[derive(Clone, Default)]
struct Looks {
    /// When the look that is under way was asked for.
    wanted: Option<Instant>,
    last: Option<MasterLook>,
}

#[derive(Clone)]
struct MasterLook {
    master: Endpoint,
    ended: Instant,
    head: Result<Position, String>,
    /// The earliest head that Redis has not reached, and when that was seen.
    unreached: Option<(Offset, Instant)>,
}

impl MasterLag {
    /// `None` unless `redis` is a replica.
    pub fn status(&self, redis: &Info) -> Option<NodeMasterStatus> {
        let master = redis.background.master.as_ref()?;
        let look = self.0.get().last.filter(|look| look.master == *master && look.ended.elapsed() < LIFETIME);
        let link = match redis.is_linked() {
            true => MasterLink::Up,
            false if redis.background.is_syncing => MasterLink::Syncing,
            false => MasterLink::Down,
        };
        let head = look.as_ref().map_or(Err("it has not answered in time".to_owned()), |look| look.head.clone());
        let head = head.and_then(|head| match head.id == redis.position.id || link != MasterLink::Up {
            true => Ok(head.offset),
            false => Err("it has another replication id than Redis".to_owned()),
        });
        let applied = redis.position.offset;
        let behind_bytes = head.as_ref().ok().filter(|_| link == MasterLink::Up).map(|head| head.since(applied));
        let unreached = look.and_then(|look| look.unreached).filter(|&(offset, _)| applied < offset);
        Some(NodeMasterStatus {
            address: address_of(master).to_string(),
            link,
            behind_bytes,
            behind_seconds: behind_bytes.and(unreached).map(|(_, since)| since.elapsed().as_secs_f64()),
            unapplied_bytes: behind_bytes.zip(redis.activity.received).map(|(all, read)| read.since(applied).min(all)),
            unseen: head.err(),
        })
    }
}

impl Node {
    /// Has the master asked for its offset, and waits briefly for that. It returns at once beside a master.
    pub async fn look_at_master(&self) {
        let Some(master) = self.proxy.watch.latest().and_then(|reading| reading.info.background.master.clone()) else {
            return;
        };
        let looks = &self.master_lag.0;
        looks.update(|Looks { wanted, last }| {
            let is_recent =
                last.as_ref().is_some_and(|last| last.master == master && last.ended.elapsed() < MIN_INTERVAL);
            let begins = wanted.is_none() && !is_recent;
            if begins {
                *wanted = Some(Instant::now());
            }
            begins
        });
        if let Some(wanted) = looks.get().wanted {
            let ended = looks.wait_until(|looks| looks.wanted != Some(wanted));
            let _ = timeout_at((wanted + STATUS_PATIENCE).into(), ended).await;
        }
    }

    pub(super) async fn take_looks_at_master(&self) -> Infallible {
        let looks = &self.master_lag.0;
        loop {
            let before = looks.wait_until(|looks| looks.wanted.is_some()).await.last;
            let last = self.look(before).await;
            looks.set(Looks { wanted: None, last });
        }
    }

    async fn look(&self, before: Option<MasterLook>) -> Option<MasterLook> {
        let watch = &self.proxy.watch;
        let master = watch.latest()?.info.background.master.clone()?;
        let head = timeout(MASTER_PATIENCE, self.ask_head(&master)).await;
        let head = head.unwrap_or_else(|_| Err("it has not answered in time".to_owned()));
        let mut unreached = None;
        if let Ok(head) = head {
            let seen = Instant::now();
            let lacks = |offset| {
                watch.latest().is_some_and(|redis| redis.info.is_linked() && redis.info.position.offset < offset)
            };
            let reached = async {
                while lacks(head.offset) && watch.ask().await.is_some() && lacks(head.offset) {
                    sleep(POLL).await;
                }
            };
            let _ = timeout(IN_FLIGHT, reached).await;
            let before = before.filter(|before| before.head.as_ref().is_ok_and(|earlier| earlier.id == head.id));
            let heads = before.and_then(|before| before.unreached).into_iter().chain([(head.offset, seen)]);
            unreached = heads.into_iter().find(|&(offset, _)| lacks(offset));
        }
        Some(MasterLook { master, ended: Instant::now(), head, unreached })
    }

    /// Asks with the sidecar's own login, which every node of a deployment accepts.
    async fn ask_head(&self, master: &Endpoint) -> Result<Position, String> {
        let settings = self.proxy.settings();
        let login = settings.config.upstream.credentials.as_ref();
        let asked =
            async { Client::connect(&address_of(master), &settings.tls, login, MASTER_PATIENCE).await?.info().await };
        match asked.await.map_err(|error| error.to_string())? {
            Some(info) if info.is_linked() => Ok(info.position),
            Some(_) => Err("it is itself a replica, and has lost its own master".to_owned()),
            None => Err("the sidecar's user lacks the ACL right +info there".to_owned()),
        }
    }
}

fn address_of(Endpoint { host, port }: &Endpoint) -> Address {
    Address { host: host.clone(), port: *port }
}
