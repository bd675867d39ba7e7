//! The master as a restore sees it: its state, its settings and its role.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::config::{Address, Credentials, DownstreamConfig};
use crate::net::Tls;
use crate::protocol::{HELLO_CHANNEL, Info, RdbFormat, Reply, Role, SaveState, Server};
use crate::recover::restore::error::RestoreError;
use crate::recover::target::live::journal::{DELETE_SYNC_FILES, SettingChange};
use crate::terminal::{note, printable};
use crate::upstream::{Client, ClientError};

const TIMEOUT: Duration = Duration::from_secs(10);
const SAVE_POLL: Duration = Duration::from_millis(50);

/// What the master loads at its next start.
#[derive(PartialEq)]
enum Persistence {
    None,
    Rdb,
    Aof,
}

/// What INFO says.
#[derive(Debug, Default)]
pub struct MasterState {
    pub server: Option<Server>,
    pub keys: u64,
    /// Redis 6 replicates expiries as "from now", so a replay starts them again.
    pub relative_expiries: bool,
    pub is_cluster_node: bool,
    /// The server's own master, if it is a replica.
    pub follows: Option<Address>,
    pub id: String,
    /// How much of the stream it has applied.
    pub offset: u64,
    /// The id before this one, and the offset at which it ended.
    pub previous: Option<(String, u64)>,
    /// Bytes so far and in all, while a snapshot arrives.
    pub receiving: Option<(u64, u64)>,
    /// Bytes so far and in all, while a snapshot is being loaded.
    pub loading: Option<(u64, u64)>,
}

impl MasterState {
    pub fn of(info: &Info) -> Self {
        let master = info.background.master.clone().filter(|_| info.role != Role::Master);
        Self {
            server: info.server,
            keys: info.keys.unwrap_or(0),
            relative_expiries: info.server.is_some_and(Server::replicates_relative_expiries),
            is_cluster_node: info.in_cluster,
            follows: master.map(|master| Address { host: master.host, port: master.port }),
            id: info.position.id.to_string(),
            offset: info.position.offset.get(),
            previous: info.previous.map(|previous| (previous.id.to_string(), previous.offset.get())),
            receiving: info.activity.receiving,
            loading: info.activity.loading,
        }
    }

    /// A server drops its data before it finds that it cannot load a snapshot.
    pub fn check_loads(&self, format: RdbFormat) -> Result<(), RestoreError> {
        let loads = self.server.is_none_or(|server| server.may_load(format));
        if loads { Ok(()) } else { Err(RestoreError::Unloadable(format.to_string())) }
    }

    /// How far its data reaches on the history `id`, if it is on it at all.
    pub fn reach(&self, id: &str) -> Option<u64> {
        match &self.previous {
            _ if self.loading.is_some() || self.receiving.is_some() => None,
            _ if self.id == id => Some(self.offset),
            Some((previous, end)) if previous == id && self.follows.is_none() => Some(*end),
            _ => None,
        }
    }
}

pub struct LiveMaster<'a> {
    pub address: Address,
    pub tls: &'a Tls,
    pub credentials: Option<Credentials>,
    /// Dropped after a failure, since a late reply would answer the next command.
    client: Option<Client>,
}

impl<'a> LiveMaster<'a> {
    pub fn new(address: Address, tls: &'a Tls, credentials: Option<Credentials>) -> Self {
        Self { address, tls, credentials, client: None }
    }

    /// Another server of the deployment, with the same login.
    pub fn other(&self, address: Address) -> Self {
        Self::new(address, self.tls, self.credentials.clone())
    }

    /// A connection of the caller's own.
    pub async fn connect(&self) -> Result<Client, RestoreError> {
        let client = Client::connect(&self.address, self.tls, self.credentials.as_ref(), TIMEOUT).await;
        client.map_err(|source| RestoreError::Unreachable { address: self.address.clone(), source })
    }

    /// This host's address on its way to the master.
    pub async fn local_ip(&mut self) -> Result<Option<IpAddr>, RestoreError> {
        self.state().await?;
        Ok(self.client.as_mut().and_then(|client| client.local_addr().ok()).map(|address| address.ip()))
    }

    pub async fn info(&mut self) -> Result<Info, RestoreError> {
        let text = self.call(&["INFO"]).await?.text();
        text.and_then(|text| Info::parse(&text)).ok_or(RestoreError::Unintelligible("INFO".to_owned()))
    }

    pub async fn state(&mut self) -> Result<MasterState, RestoreError> {
        Ok(MasterState::of(&self.info().await?))
    }

    /// The master's own address, as it was reached.
    pub fn ip(&self) -> Option<IpAddr> {
        self.client.as_ref().map(|client| client.peer.ip())
    }

    /// Each Sentinel subscribes to the channel of its hellos. `None` if the master will not say.
    pub async fn is_watched_by_sentinel(&mut self) -> Result<Option<bool>, RestoreError> {
        match self.call(&["PUBSUB", "NUMSUB", HELLO_CHANNEL]).await {
            Ok(Reply::Array(pair)) => Ok(Some(matches!(pair[..], [_, Reply::Integer(1..)]))),
            Ok(_) | Err(RestoreError::Refused { .. } | RestoreError::NotPermitted { .. }) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub async fn follow(&mut self, proxy: &Address) -> Result<(), RestoreError> {
        self.call(&["REPLICAOF", &proxy.host, &proxy.port.to_string()]).await.map(drop)
    }

    pub async fn promote(&mut self) -> Result<(), RestoreError> {
        self.call(&["REPLICAOF", "NO", "ONE"]).await.map(drop)
    }

    /// `None` if the server has no such setting.
    pub async fn setting(&mut self, name: &str) -> Result<Option<String>, RestoreError> {
        let unintelligible = || RestoreError::Unintelligible(format!("CONFIG GET {name}"));
        let Reply::Array(pair) = self.call(&["CONFIG", "GET", name]).await? else {
            return Err(unintelligible());
        };
        match pair.into_iter().nth(1) {
            None => Ok(None),
            Some(Reply::Nil) => Ok(Some(String::new())),
            // What is not text could not be put back exactly.
            Some(Reply::Bulk(value)) => String::from_utf8(value).map(Some).map_err(|_| unintelligible()),
            Some(_) => Err(unintelligible()),
        }
    }

    pub async fn set(&mut self, name: &str, value: &str) -> Result<(), RestoreError> {
        self.call(&["CONFIG", "SET", name, value]).await.map(drop)
    }

    /// What must change for the master to copy from a proxy with these settings.
    pub async fn changes_for(&mut self, proxy: &DownstreamConfig) -> Result<Vec<SettingChange>, RestoreError> {
        let user = match self.setting("masteruser").await {
            // CONFIG is often renamed. The settings may be right as they are.
            Err(error @ RestoreError::Refused { .. }) => {
                note(format_args!("warning: {error}; its masterauth must already suit the proxy"));
                note(
                    "warning: a master that keeps nothing on disk will be left with the snapshot as its RDB file, and go \
                     back to it at its next start; delete that file after the restore",
                );
                return Ok(Vec::new());
            }
            user => user?.unwrap_or_default(),
        };
        let password = self.setting("masterauth").await?.unwrap_or_default();
        let logins = proxy.users.iter().map(|login| (login.username.as_deref().unwrap_or(""), login.password.expose()));
        let present = logins.clone().find(|login| *login == (&user, &password));
        let (needed_user, needed_password) = present.or(logins.clone().next()).unwrap_or_default();

        let mut changes = Vec::new();
        // A replica saves the snapshot as its own RDB file, and loads that at every later start. This setting deletes
        // the file, and has no effect on a server that saves or keeps an AOF.
        let deletes_file = (self.persistence().await? == Persistence::None).then_some((DELETE_SYNC_FILES, "yes"));
        for (name, needed) in [
            ("masteruser", needed_user),
            ("masterauth", needed_password),
            ("tls-replication", if proxy.tls.is_some() { "yes" } else { "no" }),
            // A client's write during the replay would be on the master and on no replica.
            ("replica-read-only", "yes"),
            // Otherwise the master refuses PING until it has synced, and the proxy cannot tell that the master is the
            // one who asks.
            ("replica-serve-stale-data", "yes"),
        ]
        .into_iter()
        .chain(deletes_file)
        {
            match self.setting(name).await? {
                Some(found) if found != needed => {
                    changes.push(SettingChange { name: name.to_owned(), found, needed: needed.to_owned() });
                }
                None if name == "tls-replication" && proxy.tls.is_some() => return Err(RestoreError::NoTls),
                _ => {}
            }
        }
        Ok(changes)
    }

    async fn persistence(&mut self) -> Result<Persistence, RestoreError> {
        if self.setting("appendonly").await?.is_some_and(|value| value == "yes") {
            return Ok(Persistence::Aof);
        }
        let saves = self.setting("save").await?.is_some_and(|points| !points.trim().is_empty());
        Ok(if saves { Persistence::Rdb } else { Persistence::None })
    }

    /// Returns once the master's next start would load all that it has now. A sync leaves the snapshot as the RDB
    /// file, without the writes after it, and the old AOF until a rewrite has ended.
    pub async fn renew_files(&mut self, patience: Duration) -> Result<(), RestoreError> {
        let deadline = Instant::now() + patience;
        let saved = match self.persistence().await? {
            Persistence::None => true,
            Persistence::Aof => self.wait_for(|info| info.activity.aof_rewrite, deadline).await?,
            Persistence::Rdb => {
                // A save that is running may have started during the replay.
                self.wait_for(|info| info.activity.rdb_save, deadline).await?;
                match self.call(&["BGSAVE"]).await {
                    Err(RestoreError::Refused { reply, .. }) if reply.contains("already in progress") => {}
                    outcome => drop(outcome?),
                }
                self.wait_for(|info| info.activity.rdb_save, deadline).await?
            }
        };
        if saved { Ok(()) } else { Err(RestoreError::SaveFailed) }
    }

    /// Returns once no such job is running, and whether the last one succeeded.
    async fn wait_for(&mut self, job: fn(&Info) -> SaveState, deadline: Instant) -> Result<bool, RestoreError> {
        loop {
            let state = job(&self.info().await?);
            if state != SaveState::Running {
                return Ok(state == SaveState::Succeeded);
            }
            if Instant::now() > deadline {
                return Err(RestoreError::StillSaving);
            }
            tokio::time::sleep(SAVE_POLL).await;
        }
    }

    pub async fn call(&mut self, command: &[&str]) -> Result<Reply, RestoreError> {
        let unreachable = |source| RestoreError::Unreachable { address: self.address.clone(), source };
        let mut client = match self.client.take() {
            Some(client) => client,
            None => self.connect().await?,
        };
        let outcome = match client.call(command).await {
            Ok(reply) => Ok(reply),
            Err(ClientError::Refused(reply)) => Err(refusal(command, &reply)),
            Err(source) => return Err(unreachable(source)),
        };
        self.client = Some(client);
        outcome
    }

    /// Makes the next call dial again, since the master may have closed a connection that stood idle.
    pub fn disconnect(&mut self) {
        self.client = None;
    }
}

fn refusal(command: &[&str], reply: &str) -> RestoreError {
    // A fourth word is a setting's value, which the reply may quote.
    let reply = match command.get(3) {
        Some(value) if !value.is_empty() => printable(&reply.replace(value, "<hidden>")),
        _ => printable(reply),
    };
    let command = command[..command.len().min(3)].join(" ");
    if reply.contains("NOPERM") && command != "BGSAVE" {
        RestoreError::NotPermitted { command, reply }
    } else {
        RestoreError::Refused { command, reply }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Position, ReplId};

    #[test]
    fn a_promoted_master_reaches_to_where_its_old_id_ended() {
        let mut info = Info::of(Position::of('b', 950), Some(Position::of('a', 900)));
        let reach = |info: &Info, id| MasterState::of(info).reach(&ReplId::of(id).to_string());
        assert_eq!(['b', 'a', 'c'].map(|id| reach(&info, id)), [Some(950), Some(900), None]);
        info.activity.loading = Some((0, 0));
        assert_eq!(reach(&info, 'b'), None);
    }

    #[test]
    fn a_refusal_does_not_repeat_the_value() {
        let error = refusal(&["CONFIG", "SET", "masterauth", "hunter2"], "ERR bad 'hunter2'");
        assert_eq!(error.to_string(), "the master refused CONFIG SET masterauth: ERR bad '<hidden>'");
    }
}
