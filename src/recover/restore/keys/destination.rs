//! The servers that take the keys: one master, or those of a Cluster, whose slots are learnt from its redirections.

use std::time::Duration;

use crc_fast::{CrcAlgorithm, checksum};

use super::error::KeysError;
use crate::config::{Address, Config, Credentials, Master};
use crate::net::Tls;
use crate::protocol::{Info, Reply, Role};
use crate::recover::source::{ArchivedTail, MAX_HOPS};
use crate::recover::target::pipeline::Pipeline;
use crate::store::{History, StoredHistory};
use crate::upstream::{Client, ClientError};

const SLOTS: usize = 16384;
/// The largest Cluster that its makers advise.
const MAX_NODES: usize = 1000;
/// A server's default for `proto-max-bulk-len`.
const USUAL_VALUE_LIMIT: u64 = 512 << 20;

#[derive(Clone, Copy)]
pub struct Dialler<'a> {
    pub tls: &'a Tls,
    pub login: Option<&'a Credentials>,
    pub patience: Duration,
}

impl Dialler<'_> {
    async fn connect(&self, address: &Address) -> Result<Client, KeysError> {
        Client::connect(address, self.tls, self.login, self.patience).await.map_err(KeysError::at(address))
    }

    /// `None` if this user may not ask.
    async fn info(&self, address: &Address) -> Result<Option<Info>, KeysError> {
        self.connect(address).await?.info().await.map_err(KeysError::at(address))
    }

    /// The server that was `named`, or else the master above the proxy's `upstream` or that of the settings.
    pub async fn find_master(
        &self,
        named: Option<&Address>,
        upstream: Option<Address>,
        config: &Config,
    ) -> Result<(Address, Option<Info>), KeysError> {
        let mut address = match named.cloned().or(upstream) {
            Some(address) => address,
            None => self.configured_master(config).await?,
        };
        for _ in 0..MAX_HOPS {
            let info = self.info(&address).await?;
            // A replica in a Cluster redirects each write by itself.
            let Some(follower) = info.as_ref().filter(|info| info.role != Role::Master && !info.in_cluster) else {
                return Ok((address, info));
            };
            match follower.background.master.clone() {
                Some(master) if named.is_none() => address = address.peer_named(&master.host, master.port),
                _ => break,
            }
        }
        Err(KeysError::NotMaster(address))
    }

    async fn configured_master(&self, config: &Config) -> Result<Address, KeysError> {
        let sentinel = match &config.upstream.master {
            Master::At(address) => return Ok(address.clone()),
            Master::Sentinel(sentinel) => sentinel,
        };
        for address in &sentinel.addresses {
            let ask = async {
                let mut client =
                    Dialler { login: sentinel.credentials.as_ref(), tls: self.tls, patience: self.patience }
                        .connect(address)
                        .await
                        .ok()?;
                let reply = client.call(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", &sentinel.master_name]).await.ok()?;
                let Reply::Array(pair) = reply else { return None };
                Some(Address { host: pair.first()?.text()?, port: pair.get(1)?.text()?.parse().ok()? })
            };
            if let Some(master) = ask.await {
                return Ok(master);
            }
        }
        Err(KeysError::NoMaster)
    }
}

/// What the master of the stored history is known by. An address proves nothing, since another server may have it.
pub struct OwnMaster {
    history: History,
    run_ids: Vec<String>,
    /// The upstream, while the proxy follows it.
    followed: Option<Address>,
}

impl OwnMaster {
    pub fn of(stored: &StoredHistory, followed: Option<Address>) -> Self {
        let record = &stored.record;
        let emptied = record.hold.iter().filter(|hold| hold.stranger.is_none()).map(|hold| &hold.run_id);
        let run_ids = emptied.chain(record.contact.iter().map(|contact| &contact.run_id));
        Self {
            history: stored.history.clone(),
            run_ids: run_ids.filter(|id| !id.is_empty()).cloned().collect(),
            followed,
        }
    }

    pub fn of_archive(tail: &ArchivedTail) -> Self {
        let run_ids = tail.run_ids.iter().filter(|id| !id.is_empty()).cloned().collect();
        Self { history: tail.history.clone(), run_ids, followed: None }
    }

    pub fn is(&self, address: &Address, info: Option<&Info>) -> bool {
        let Some(info) = info else { return self.followed.as_ref() == Some(address) };
        let mut positions = [info.position].into_iter().chain(info.previous);
        self.run_ids.contains(&info.run_id) || positions.any(|at| self.history.shared_until(at.id).is_some())
    }
}

pub struct DestinationNode {
    pub address: Address,
    pub connection: Pipeline,
    /// The node's `proto-max-bulk-len`. It hangs up on a longer value.
    pub value_limit: u64,
}

pub struct Destination<'a> {
    dialler: Dialler<'a>,
    pub nodes: Vec<DestinationNode>,
    /// The node for each slot. It is empty until a server has redirected a key.
    owners: Vec<usize>,
    database: u32,
}

impl<'a> Destination<'a> {
    pub async fn open(dialler: Dialler<'a>, address: &Address) -> Result<Self, KeysError> {
        let mut destination = Self { dialler, nodes: Vec::new(), owners: Vec::new(), database: 0 };
        destination.node_at(address).await?;
        Ok(destination)
    }

    /// No reply may be outstanding.
    pub async fn select(&mut self, database: u32) -> Result<(), KeysError> {
        self.database = database;
        for node in &mut self.nodes {
            node.select(database).await?;
        }
        Ok(())
    }

    /// The index in `nodes` of the node at `address`, which is dialled first if it is new.
    pub async fn node_at(&mut self, address: &Address) -> Result<usize, KeysError> {
        if let Some(known) = self.nodes.iter().position(|node| node.address == *address) {
            return Ok(known);
        }
        if self.nodes.len() == MAX_NODES {
            return Err(KeysError::at(address)(ClientError::Unexpected("too many nodes".into())));
        }
        let mut client = self.dialler.connect(address).await?;
        let value_limit = match client.call(&["CONFIG", "GET", "proto-max-bulk-len"]).await {
            Ok(Reply::Array(pair)) => pair.get(1).and_then(|limit| limit.text()?.parse().ok()),
            Ok(_) | Err(ClientError::Refused(_)) => None,
            Err(error) => return Err(KeysError::at(address)(error)),
        };
        let mut node = DestinationNode {
            address: address.clone(),
            connection: Pipeline::new(client.stream, self.dialler.patience),
            value_limit: value_limit.unwrap_or(USUAL_VALUE_LIMIT),
        };
        node.select(self.database).await?;
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    pub fn node_for(&self, key: &[u8]) -> usize {
        if self.owners.is_empty() { 0 } else { self.owners[slot(key)] }
    }

    pub fn note_owner(&mut self, key: &[u8], node: usize) {
        self.owners.resize(SLOTS, 0);
        self.owners[slot(key)] = node;
    }

    pub async fn flush(&mut self) -> Result<(), KeysError> {
        for node in &mut self.nodes {
            node.connection.flush().await.map_err(KeysError::at(&node.address))?;
        }
        Ok(())
    }
}

impl DestinationNode {
    async fn select(&mut self, database: u32) -> Result<(), KeysError> {
        match self.connection.select(database).await {
            Err(ClientError::Refused(reply)) => {
                Err(KeysError::NoDatabase { address: self.address.clone(), database, reply })
            }
            outcome => outcome.map_err(KeysError::at(&self.address)),
        }
    }
}

/// A key's Cluster slot. If the key has a `{` and later a `}` with something between them, only that part is hashed.
fn slot(key: &[u8]) -> usize {
    let after_brace = memchr::memchr(b'{', key).map(|open| &key[open + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?])).filter(|tag| !tag.is_empty());
    checksum(CrcAlgorithm::Crc16Xmodem, tag.unwrap_or(key)) as usize % SLOTS
}

/// Reads the end of `MOVED 3999 10.0.0.2:6379`. With no host, it means the one that has answered.
pub fn redirection(reply: &str, from: &Address) -> Option<Address> {
    let (host, port) = reply.split(' ').nth(2)?.rsplit_once(':')?;
    let host = if matches!(host, "" | "?") { &from.host } else { host.trim_matches(['[', ']']) };
    Some(Address { host: host.to_owned(), port: port.parse().ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_cluster_keyslot() {
        assert_eq!([&b"123456789"[..], b"foo", b"a{foo}{b}", b""].map(slot), [12739, 12182, 12182, 0]);
        assert_ne!(slot(b"{}foo"), slot(b""));
    }

    #[test]
    fn a_remote_servers_loopback_is_its_own_host() {
        let next = |hop: &str, host| hop.parse::<Address>().unwrap().peer_named(host, 1).host;
        assert_eq!(["127.0.0.1", "::1", "localhost"].map(|host| next("top:2", host)), ["top"; 3]);
        assert_eq!([next("top:2", "10.0.0.1"), next("127.0.0.1:2", "::1")], ["10.0.0.1", "::1"]);
    }

    #[test]
    fn a_redirection_may_name_any_kind_of_host_or_none() {
        let target = |reply| redirection(reply, &"here:1".parse().unwrap()).map(|address| (address.host, address.port));
        assert_eq!(target("MOVED 1 ::1:7000"), Some(("::1".into(), 7000)));
        assert_eq!(target("ASK 1 :7000"), Some(("here".into(), 7000)));
        assert_eq!(target("MOVED 1"), None);
    }
}
