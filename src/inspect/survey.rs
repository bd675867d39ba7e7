//! Finds the nodes of a deployment, and asks each one's server and admin port.
//!
//! Every question is a task of its own, and each answer may name more nodes. So one that hangs delays no other, and all
//! share one deadline.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::cluster;
use super::sidecars::{self, NoSidecar, SidecarAnswer};
use crate::admin::status::Status;
use crate::config::{Address, Config, Master};
use crate::protocol::{Endpoint, HELLO_CHANNEL, Info, Reply, Role};
use crate::proxy::Settings;
use crate::recover::restore::{FoundSentinel, SentinelChoice};
use crate::upstream::{Client, ClientError};

/// A Sentinel says hello every 2.1 s at most, and the command has 3 s.
const DEADLINE: Duration = Duration::from_millis(2600);
/// Twice the largest Cluster. Peers name the nodes, so their number needs a bound.
const MAX_NODES: usize = 2000;
/// This is longer than `DEADLINE`, so that only the deadline ends a question.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Survey {
    /// The first is the local Redis, or a plain proxy's upstream.
    pub nodes: Vec<SurveyedNode>,
    /// Why there may be more nodes.
    pub gap: Option<SurveyGap>,
}

pub struct SurveyedNode {
    /// What others say of it, and the address by which they know it.
    pub mention: Mention,
    /// Every address that led to it.
    pub aliases: Vec<Address>,
    pub server: Result<Info, NoServer>,
    pub sidecar: SidecarAnswer,
}

#[derive(Clone, Debug)]
pub struct Mention {
    pub address: Address,
    pub is_master: Option<bool>,
    pub master: Option<Address>,
    pub slots: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum NoServer {
    #[error("it gave no answer in time")]
    Silent,
    #[error("the Cluster knows no address for it")]
    NoAddress,
    #[error("the user lacks the ACL right +info there")]
    InfoDenied,
    #[error(transparent)]
    Client(#[from] ClientError),
}

#[derive(Debug, thiserror::Error)]
pub enum SurveyGap {
    #[error("the user lacks the ACL right +cluster|nodes")]
    ClusterDenied,
    #[error("no node listed the Cluster's members in time")]
    ClusterSilent,
    #[error("no Sentinel was heard in time, which takes the ACL rights +subscribe and &{HELLO_CHANNEL}")]
    SentinelSilent,
    #[error("{0}")]
    Sentinel(String),
    #[error("only the first {MAX_NODES} nodes were asked")]
    TooMany,
}

enum SurveyAnswer {
    Server(Address, Box<Result<(Client, Info), NoServer>>),
    Sidecar(Address, SidecarAnswer),
    Members(Result<Vec<Mention>, SurveyGap>),
}

struct Surveyor {
    settings: Arc<Settings>,
    admin_ports: Vec<u16>,
    questions: JoinSet<SurveyAnswer>,
    /// In the order of their discovery. Whoever has not answered yet counts as silent.
    servers: Vec<(Mention, Result<Info, NoServer>)>,
    admins: HashMap<Address, SidecarAnswer>,
    has_asked_for_members: bool,
    gap: Option<SurveyGap>,
}

/// The server from which the search starts. A plain proxy under Sentinel has to say which that is.
pub fn first_server(config: &Config, own: Option<&Status>) -> Option<Address> {
    match &config.upstream.master {
        _ if config.node.enabled => Some(config.local_redis()),
        Master::At(address) => Some(address.clone()),
        Master::Sentinel(_) => own?.upstream.address.as_ref()?.parse().ok(),
    }
}

/// Other hosts are asked on the port of `own_admin`, and on `more_ports`.
pub async fn run(settings: &Arc<Settings>, own_admin: &Address, more_ports: &[u16]) -> Survey {
    let deadline = Instant::now() + DEADLINE;
    let mut surveyor = Surveyor {
        settings: settings.clone(),
        admin_ports: [&[own_admin.port], more_ports].concat(),
        questions: JoinSet::new(),
        servers: Vec::new(),
        admins: HashMap::new(),
        has_asked_for_members: false,
        gap: None,
    };
    surveyor.ask_admin(own_admin.clone());
    first_server(&settings.config, None).into_iter().for_each(|first| surveyor.note(Mention::of(first, None)));
    while let Ok(Some(answer)) = timeout_at(deadline, surveyor.questions.join_next()).await {
        answer.into_iter().for_each(|answer| surveyor.take(answer));
    }
    surveyor.finish(own_admin)
}

impl Mention {
    fn of(address: Address, master: Option<&Address>) -> Self {
        Self { address, is_master: master.map(|_| false), master: master.cloned(), slots: None }
    }

    fn master_at(address: Address) -> Self {
        Self { is_master: Some(true), ..Self::of(address, None) }
    }

    /// Merges in another mention of the same node. What `later` knows wins.
    fn update(&mut self, later: Self) {
        self.is_master = later.is_master.or(self.is_master);
        self.master = later.master.or(self.master.take()).filter(|_| self.is_master != Some(true));
        self.slots = later.slots.or(self.slots.take());
    }
}

impl SurveyedNode {
    pub fn info(&self) -> Option<&Info> {
        self.server.as_ref().ok()
    }

    pub fn status(&self) -> Option<&Status> {
        self.sidecar.as_deref().ok()
    }

    pub fn is_proxy(&self) -> bool {
        self.info().is_some_and(|info| matches!(info.role, Role::Proxy { .. }))
    }

    /// Whether a status or a list of replicas means this node by `address`.
    pub fn is_called(&self, address: &str) -> bool {
        self.aliases.iter().any(|alias| alias.to_string() == address)
    }

    /// The node's master, by its own word if it answers, and otherwise by what others say.
    pub fn master(&self) -> Option<Address> {
        let Some(info) = self.info() else { return self.mention.master.clone() };
        info.background.master.as_ref().map(|master| self.mention.address.peer_named(&master.host, master.port))
    }
}

impl Survey {
    /// The master of `node`. If neither the node nor a server's list names one, it is the node whose sidecar feeds it.
    pub fn master_of(&self, node: &SurveyedNode) -> Option<&SurveyedNode> {
        let feeds = |status: &Status| status.followers().any(|replica| node.is_called(replica.address));
        match node.master() {
            Some(master) => self.nodes.iter().find(|other| other.aliases.contains(&master)),
            None if node.info().is_some() => None,
            None => self.nodes.iter().find(|other| other.status().is_some_and(feeds)),
        }
    }
}

impl Surveyor {
    fn note(&mut self, mention: Mention) {
        let address = mention.address.clone();
        if let Some((known, _)) = self.servers.iter_mut().find(|(known, _)| known.address == address) {
            return known.update(mention);
        }
        if self.servers.len() >= MAX_NODES {
            self.gap = Some(SurveyGap::TooMany);
        } else if address.port == 0 {
            self.servers.push((mention, Err(NoServer::NoAddress)));
        } else {
            self.servers.push((mention, Err(NoServer::Silent)));
            for port in self.admin_ports.clone() {
                self.ask_admin(Address { host: address.host.clone(), port });
            }
            let settings = self.settings.clone();
            self.questions.spawn(async move {
                let answer = ask_server(&settings, &address).await;
                SurveyAnswer::Server(address, Box::new(answer))
            });
        }
    }

    fn ask_admin(&mut self, admin: Address) {
        if !self.admins.contains_key(&admin) {
            self.admins.insert(admin.clone(), Err(NoSidecar::Silent(admin.clone())));
            self.questions.spawn(async move {
                let answer = sidecars::ask(&admin).await;
                SurveyAnswer::Sidecar(admin, answer)
            });
        }
    }

    fn take(&mut self, answer: SurveyAnswer) {
        match answer {
            SurveyAnswer::Server(address, answer) => {
                let info = answer.map(|(client, info)| {
                    self.follow_server(&address, client, &info);
                    info
                });
                if let Some((_, server)) = self.servers.iter_mut().find(|(known, _)| known.address == address) {
                    *server = info;
                }
            }
            SurveyAnswer::Sidecar(admin, answer) => {
                answer.iter().for_each(|status| self.follow_sidecar(&admin, status));
                self.admins.insert(admin, answer);
            }
            SurveyAnswer::Members(Ok(members)) => {
                self.gap.take_if(|gap| !matches!(gap, SurveyGap::TooMany));
                members.into_iter().for_each(|member| self.note(member));
            }
            SurveyAnswer::Members(Err(gap)) => self.gap = Some(gap),
        }
    }

    fn follow_server(&mut self, address: &Address, client: Client, info: &Info) {
        let named = |endpoint: &Endpoint| address.peer_named(&endpoint.host, endpoint.port);
        info.background.master.iter().for_each(|master| self.note(Mention::of(named(master), None)));
        for line in info.list.lines.iter().filter(|line| line.endpoint.port != 0) {
            self.note(Mention::of(named(&line.endpoint), Some(address)));
        }
        // Only the Cluster and the Sentinels remember a node that is down.
        if (info.in_cluster || info.has_subscribers) && !std::mem::replace(&mut self.has_asked_for_members, true) {
            let (address, settings) = (address.clone(), self.settings.clone());
            if info.in_cluster {
                self.gap = Some(SurveyGap::ClusterSilent);
                self.questions.spawn(async move { SurveyAnswer::Members(ask_cluster(client, &address).await) });
            } else {
                self.gap = Some(SurveyGap::SentinelSilent);
                self.questions.spawn(async move { SurveyAnswer::Members(ask_sentinel(client, &settings).await) });
            }
        }
    }

    /// A sidecar knows the replicas that its Redis does not list, and answers when that hangs.
    fn follow_sidecar(&mut self, admin: &Address, status: &Status) {
        let master = match &status.node {
            Some(node) => node.master.as_ref().map(|master| master.address.as_str()),
            None => status.upstream.address.as_deref(),
        };
        let replicas = status.followers().map(|replica| (replica.address, Some(false)));
        for (address, is_master) in master.map(|master| (master, None)).into_iter().chain(replicas) {
            let Ok(Address { host, port }) = address.parse() else { continue };
            self.note(Mention { is_master, ..Mention::of(admin.peer_named(&host, port), None) });
        }
    }

    fn sidecar_of(&self, address: &Address, info: Option<&Info>) -> SidecarAnswer {
        let mut statuses = self.admins.values().flatten();
        if let Some(status) = statuses.find(|status| sidecars::is_of_process(status, info) == Some(true)) {
            return Ok(status.clone());
        }
        let answers = self.admin_ports.iter().map(|&port| {
            let admin = Address { host: address.host.clone(), port };
            let status = self.admins.get(&admin).cloned().unwrap_or(Err(NoSidecar::Refused(admin.clone())))?;
            let fits = sidecars::is_of_process(&status, info).is_none() && sidecars::is_of_port(&status, address.port);
            if fits { Ok(status) } else { Err(NoSidecar::OfAnother(admin)) }
        });
        let best = answers.min_by_key(|answer| answer.as_ref().err().cloned());
        best.unwrap_or(Err(NoSidecar::Refused(address.clone())))
    }

    /// Makes one node of all addresses that led to one process.
    fn finish(mut self, own_admin: &Address) -> Survey {
        let own = self.admins.get(own_admin).filter(|_| self.settings.config.node.enabled).cloned();
        let mut nodes: Vec<SurveyedNode> = Vec::new();
        for (mention, server) in std::mem::take(&mut self.servers) {
            let own = own.clone().filter(|_| nodes.is_empty());
            let sidecar = own.unwrap_or_else(|| self.sidecar_of(&mention.address, server.as_ref().ok()));
            let node = SurveyedNode { aliases: vec![mention.address.clone()], mention, server, sidecar };
            match nodes.iter_mut().find(|known| is_same(known, &node)) {
                Some(known) => merge(known, node),
                None => nodes.push(node),
            }
        }
        Survey { nodes, gap: self.gap }
    }
}

fn is_same(one: &SurveyedNode, other: &SurveyedNode) -> bool {
    let servers = one.info().zip(other.info()).map(|(one, other)| (&one.run_id, &other.run_id));
    let sidecars = one.status().zip(other.status()).map(|(one, other)| (&one.run_id, &other.run_id));
    servers.or(sidecars).is_some_and(|(one, other)| one == other && !one.is_empty())
}

fn merge(known: &mut SurveyedNode, alias: SurveyedNode) {
    // The first address of the local Redis is the one in the settings, which no other node uses.
    if known.aliases.len() == 1 {
        known.mention.address = alias.mention.address.clone();
    }
    known.mention.update(alias.mention);
    known.aliases.extend(alias.aliases);
    if known.server.is_err() && alias.server.is_ok() {
        known.server = alias.server;
    }
    if known.sidecar.is_err() && alias.sidecar.is_ok() {
        known.sidecar = alias.sidecar;
    }
}

/// Asks with the proxy's own login, which every node of a deployment accepts.
pub async fn ask_server(settings: &Settings, address: &Address) -> Result<(Client, Info), NoServer> {
    let mut client =
        Client::connect(address, &settings.tls, settings.config.upstream.credentials.as_ref(), PATIENCE).await?;
    let info = client.info().await?.ok_or(NoServer::InfoDenied)?;
    Ok((client, info))
}

async fn ask_cluster(mut client: Client, address: &Address) -> Result<Vec<Mention>, SurveyGap> {
    match client.call(&["CLUSTER", "NODES"]).await {
        Ok(reply) => Ok(cluster::members(&reply.text().unwrap_or_default(), address)),
        Err(error) if error.is_missing_permission() => Err(SurveyGap::ClusterDenied),
        Err(_) => Err(SurveyGap::ClusterSilent),
    }
}

async fn ask_sentinel(mut client: Client, settings: &Settings) -> Result<Vec<Mention>, SurveyGap> {
    // A sidecar takes any subscriber of the hello channel for a Sentinel, so subscribe only if there is one already.
    if let Ok(Reply::Array(pair)) = client.call(&["PUBSUB", "NUMSUB", HELLO_CHANNEL]).await
        && matches!(pair.get(1), Some(Reply::Integer(0)))
    {
        return Ok(Vec::new());
    }
    let upstream = &settings.config.upstream;
    let (login, choice) = match &upstream.master {
        Master::Sentinel(sentinel) => {
            let first = sentinel.addresses.first();
            (sentinel.credentials.as_ref(), first.map_or(SentinelChoice::Unconfirmed, SentinelChoice::Named))
        }
        Master::At(_) => (upstream.credentials.as_ref(), SentinelChoice::AnyHeard),
    };
    let failed = |error: &dyn ToString| SurveyGap::Sentinel(error.to_string());
    let found = FoundSentinel::listen(client, &settings.tls, login, choice).await.map_err(|error| failed(&error))?;
    let mut sentinel = found.ok_or(SurveyGap::SentinelSilent)?;
    let master = sentinel.master().await.map_err(|error| failed(&error))?;
    let replicas = sentinel.replica_addresses().await.map_err(|error| failed(&error))?;
    let named = |address: &Address| sentinel.address.peer_named(&address.host, address.port);
    let master = named(&master);
    let servers = replicas.iter().filter(|replica| replica.host != crate::protocol::SIDECAR_HOST);
    Ok(servers
        .map(|replica| Mention::of(named(replica), Some(&master)))
        .chain([Mention::master_at(master.clone())])
        .collect())
}
