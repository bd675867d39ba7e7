//! Finds a Sentinel that watches the node, and has it fail over.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::error::HealError;
use super::heir::SurveyedReplica;
use crate::config::{Address, Credentials};
use crate::net::Tls;
use crate::protocol::HELLO_CHANNEL;
use crate::protocol::Reply;
use crate::recover::target::live::session::POLL;
use crate::terminal::note;
use crate::upstream::{Client, ClientError};

/// Each Sentinel says hello every two seconds, once it has reconnected.
const HELLO_WAIT: Duration = Duration::from_secs(6);
const TIMEOUT: Duration = Duration::from_secs(5);
const DOWN_AFTER: &str = "down-after-milliseconds";

type SentinelFields = HashMap<String, String>;

/// Which Sentinel may be believed. It gets the login, and so does each server that it names.
#[derive(Clone, Copy)]
pub enum SentinelChoice<'a> {
    Named(&'a Address),
    /// Any Sentinel that says hello. That risks nothing new, since whoever may publish a hello can already make the
    /// Sentinels hand over the deployment's own login.
    AnyHeard,
    /// No Sentinel, until the operator names one. The operator has given a login, which may have more rights than the
    /// deployment's.
    Unconfirmed,
}

pub struct FoundSentinel {
    pub address: Address,
    /// The name under which this Sentinel knows the master.
    name: String,
    client: Client,
}

impl FoundSentinel {
    /// Finds the first Sentinel that says hello on `redis` and lets us in, with no login or else with `login`.
    pub async fn listen(
        mut redis: Client,
        tls: &Tls,
        login: Option<&Credentials>,
        choice: SentinelChoice<'_>,
    ) -> Result<Option<Self>, HealError> {
        let deadline = tokio::time::Instant::now() + HELLO_WAIT;
        redis.timeout = HELLO_WAIT;
        let mut outcome = Ok(None);
        if redis.call(&["SUBSCRIBE", HELLO_CHANNEL]).await.is_err() {
            return outcome;
        }
        while let Ok(Ok(Reply::Array(message))) = tokio::time::timeout_at(deadline, redis.reply()).await {
            let Some((address, name)) = message.last().and_then(Reply::text).as_deref().and_then(parse_hello) else {
                continue;
            };
            let address = match choice {
                SentinelChoice::Named(named) => named.clone(),
                SentinelChoice::AnyHeard => address,
                SentinelChoice::Unconfirmed => return Err(HealError::UnconfirmedSentinel(address)),
            };
            outcome = Self::open(&address, &name, tls, None).await.map(Some);
            if login.is_some() && matches!(&outcome, Err(HealError::Sentinel { source, .. }) if source.is_refusal()) {
                note(format_args!("Logging in to the Sentinel at {address}"));
                outcome = Self::open(&address, &name, tls, login).await.map(Some);
            }
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn open(address: &Address, name: &str, tls: &Tls, login: Option<&Credentials>) -> Result<Self, HealError> {
        let connected = Client::connect(address, tls, login, TIMEOUT).await;
        let client = connected.map_err(|source| HealError::Sentinel { address: address.clone(), source })?;
        let mut found = Self { address: address.clone(), name: name.into(), client };
        found.master().await?;
        Ok(found)
    }

    async fn ask(&mut self, subcommand: &str, more: &[&str]) -> Result<Reply, HealError> {
        let reply = self.client.call(&[&["SENTINEL", subcommand, &self.name], more].concat()).await;
        reply.map_err(|source| self.error(source))
    }

    fn error(&self, source: ClientError) -> HealError {
        HealError::Sentinel { address: self.address.clone(), source }
    }

    /// The master's address. Sentinel names a new master as soon as that is promoted.
    pub async fn master(&mut self) -> Result<Address, HealError> {
        let address = match self.ask("GET-MASTER-ADDR-BY-NAME", &[]).await? {
            Reply::Array(pair) => {
                pair.first().and_then(Reply::text).zip(pair.get(1).and_then(|port| port.text()?.parse().ok()))
            }
            _ => None,
        };
        let (host, port) = address.ok_or_else(|| self.error(ClientError::Unexpected("it names no master".into())))?;
        Ok(Address { host, port })
    }

    /// The replicas that this Sentinel knows, including those that are down.
    pub async fn replica_addresses(&mut self) -> Result<Vec<Address>, HealError> {
        Ok(self.replica_fields().await?.into_iter().map(|(address, _)| address).collect())
    }

    async fn replica_fields(&mut self) -> Result<Vec<(Address, SentinelFields)>, HealError> {
        let Reply::Array(replicas) = self.ask("REPLICAS", &[]).await? else { return Ok(Vec::new()) };
        let with_address = |fields: SentinelFields| {
            Some((Address { host: fields.get("ip")?.clone(), port: fields.get("port")?.parse().ok()? }, fields))
        };
        Ok(replicas.iter().map(fields).filter_map(with_address).collect())
    }

    /// The replicas, each with the priority that Sentinel last read from it.
    pub async fn replicas(&mut self) -> Result<Vec<(Address, u64)>, HealError> {
        let listed = self.replica_fields().await?.into_iter();
        Ok(listed.map(|(address, fields)| (address, priority_in(&fields).unwrap_or(1))).collect())
    }

    /// Whether Sentinel reaches `replica` and has seen its `priority`. Until then it would pass over that replica, and
    /// might promote one that lacks the data.
    async fn is_connected_to(&mut self, replica: &Address, priority: u64) -> Result<bool, HealError> {
        let is_fit = |fields: &SentinelFields| {
            fields.get("flags").is_some_and(|flags| !flags.contains("disconnected") && !flags.contains("_down"))
                && priority_in(fields) == Some(priority)
        };
        Ok(self.replica_fields().await?.iter().any(|(address, fields)| address == replica && is_fit(fields)))
    }

    /// Sentinel passes over a replica whose link has been down for ten times `down-after-milliseconds`, which can
    /// happen to one that is held back. If `heir` is near that limit, this returns the setting's value and the value
    /// that it needs.
    pub async fn longer_timeout_for(&mut self, heir: &SurveyedReplica) -> Result<Option<(u64, u64)>, HealError> {
        // Time is added for the failover, which has yet to begin.
        const ALLOWANCE_MILLIS: u64 = 30_000;
        let found =
            fields(&self.ask("MASTER", &[]).await?).get(DOWN_AFTER).and_then(|millis| millis.parse::<u64>().ok());
        let down_for = heir.info.activity.link_down_for.map(|time| (time + heir.asked.elapsed()).as_millis() as u64);
        let needed = down_for.map(|millis| millis.saturating_add(ALLOWANCE_MILLIS) / 10);
        Ok(found.zip(needed).filter(|(found, needed)| needed > found))
    }

    /// Returns the new master. It begins once Sentinel can reach the `heir`, and has seen its `priority`.
    pub async fn fail_over(
        &mut self,
        heir: &SurveyedReplica,
        priority: u64,
        patience: Duration,
    ) -> Result<Address, HealError> {
        let deadline = Instant::now() + patience;
        while !self.is_connected_to(&heir.address, priority).await? {
            wait_before(deadline).await?;
        }
        let Some((found, needed)) = self.longer_timeout_for(heir).await? else { return self.order(deadline).await };
        self.ask("SET", &[DOWN_AFTER, &needed.to_string()]).await?;
        let promoted = self.order(deadline).await;
        self.ask("SET", &[DOWN_AFTER, &found.to_string()]).await.and(promoted)
    }

    async fn order(&mut self, deadline: Instant) -> Result<Address, HealError> {
        let old = self.master().await?;
        loop {
            match self.ask("FAILOVER", &[]).await {
                Ok(_) => break,
                Err(HealError::Sentinel { source: ClientError::Refused(reply), address }) => {
                    if reply.starts_with("INPROG") {
                        break;
                    }
                    // Sentinel's connections to the replicas may be about to return.
                    if !reply.starts_with("NOGOODSLAVE") || wait_before(deadline).await.is_err() {
                        return Err(HealError::SentinelRefused { address, reply });
                    }
                }
                Err(error) => return Err(error),
            }
        }
        loop {
            match self.master().await? {
                new if new != old => return Ok(new),
                _ => wait_before(deadline).await?,
            }
        }
    }
}

async fn wait_before(deadline: Instant) -> Result<(), HealError> {
    tokio::time::sleep(POLL).await;
    if Instant::now() < deadline { Ok(()) } else { Err(HealError::NotPromoted { log: "Sentinel's log" }) }
}

/// Reads `ip,port,run id,epoch,master name,...`.
fn parse_hello(hello: &str) -> Option<(Address, String)> {
    let [host, port, _, _, name, ..] = hello.split(',').collect::<Vec<_>>()[..] else { return None };
    Some((Address { host: host.into(), port: port.parse().ok()? }, name.into()))
}

fn priority_in(fields: &SentinelFields) -> Option<u64> {
    fields.get("slave-priority")?.parse().ok()
}

fn fields(reply: &Reply) -> SentinelFields {
    let Reply::Array(items) = reply else { return SentinelFields::new() };
    items.chunks_exact(2).filter_map(|pair| pair[0].text().zip(pair[1].text())).collect()
}
