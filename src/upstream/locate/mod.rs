//! Keeps the master's address current: from the settings, or by asking the configured Sentinels.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tracing::{info, warn};

use super::connection::client::{Client, ClientError};
use crate::bridge::{Bridge, Phase, Settings};
use crate::config::{Address, Master, Sentinel};
use crate::protocol::Reply;

const INTERVAL: Duration = Duration::from_millis(500);
/// A dead Sentinel delays each round by this much.
const TIMEOUT: Duration = Duration::from_secs(1);
/// Cues come from clients, and must not turn into a flood of questions.
const MIN_INTERVAL: Duration = Duration::from_millis(20);

/// A Sentinel's answer. Each failover raises the epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Opinion {
    epoch: u64,
    master: Address,
}

#[derive(Default)]
struct Locator {
    /// The settings that `connections` were made under.
    asked: Option<Sentinel>,
    connections: Vec<Option<Client>>,
    believed: Option<Opinion>,
    complaint: Option<String>,
}

pub async fn run(bridge: Arc<Bridge>) {
    let mut locator = Locator::default();
    loop {
        let settings = bridge.settings();
        let found = match &settings.config.upstream.master {
            Master::At(address) => Some(address.clone()),
            Master::Sentinel(sentinel) => locator.ask_all(&bridge, &settings, sentinel).await,
        };
        if let Some(master) = found.filter(|found| bridge.link.point_at(found)) {
            info!(%master, "following");
        }
        tokio::time::sleep(MIN_INTERVAL).await;
        let polls = matches!(settings.config.upstream.master, Master::Sentinel(_));
        tokio::select! {
            () = bridge.link.cue.notified() => {}
            () = tokio::time::sleep(INTERVAL), if polls => {}
        }
    }
}

/// The newest opinion wins. An older epoch than before is a Sentinel that has been cut off, unless all agree.
fn choose(believed: Option<Opinion>, opinions: Vec<Opinion>, all_answered: bool) -> Option<Opinion> {
    let is_believed = |opinion: &Opinion| believed.as_ref().is_some_and(|believed| believed.master == opinion.master);
    let newest = opinions.into_iter().max_by_key(|opinion| (opinion.epoch, is_believed(opinion)));
    newest
        .filter(|newest| all_answered || believed.as_ref().is_none_or(|believed| newest.epoch > believed.epoch))
        .or(believed)
}

impl Locator {
    async fn ask_all(&mut self, bridge: &Bridge, settings: &Arc<Settings>, sentinel: &Sentinel) -> Option<Address> {
        if self.asked.as_ref() != Some(sentinel) {
            let connections = sentinel.addresses.iter().map(|_| None).collect();
            *self = Self { asked: Some(sentinel.clone()), connections, ..Self::default() };
        }
        let mut questions = JoinSet::new();
        for (index, connection) in self.connections.iter_mut().enumerate() {
            let connection = connection.take();
            let settings = settings.clone();
            let sentinel = sentinel.clone();
            questions.spawn(async move { (index, ask(connection, &settings, &sentinel, index).await) });
        }
        let mut answers = questions.join_all().await;
        answers.sort_by_key(|(index, _)| *index);
        let mut opinions = Vec::new();
        let mut complaint = None;
        for (index, answer) in answers {
            match answer {
                Ok((client, opinion)) => {
                    self.connections[index] = Some(client);
                    opinions.push(opinion);
                }
                Err(error) => complaint = Some(format!("Sentinel {}: {error}", sentinel.addresses[index])),
            }
        }
        let all_answered = complaint.is_none();
        let complaint = complaint.filter(|_| opinions.is_empty());
        if let Some(reason) = complaint.as_ref().filter(|_| complaint != self.complaint) {
            warn!(reason, "no Sentinel names the master; check upstream.sentinel");
            if bridge.link.state().address.is_none() {
                bridge.link.enter(Phase::Down(reason.clone()));
            }
        }
        self.complaint = complaint;
        self.believed = choose(self.believed.take(), opinions, all_answered);
        self.believed.as_ref().map(|opinion| opinion.master.clone())
    }
}

async fn ask(
    connection: Option<Client>,
    settings: &Settings,
    sentinel: &Sentinel,
    index: usize,
) -> Result<(Client, Opinion), ClientError> {
    let mut client = match connection {
        Some(client) => client,
        None => {
            Client::connect(&sentinel.addresses[index], &settings.tls, sentinel.credentials.as_ref(), TIMEOUT).await?
        }
    };
    // In this order, so that a new epoch is never paired with the old address.
    let state = words(client.call(&["SENTINEL", "MASTER", &sentinel.master_name]).await?);
    let address = words(client.call(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", &sentinel.master_name]).await?);
    let epoch =
        state.as_chunks().0.iter().find(|[name, _]| name == "config-epoch").and_then(|[_, epoch]| epoch.parse().ok());
    let master = match &address[..] {
        [host, port] if host.bytes().all(|byte| byte.is_ascii_graphic()) => {
            port.parse().ok().map(|port| Address { host: host.clone(), port })
        }
        _ => None,
    };
    let (epoch, master) = epoch.zip(master).ok_or_else(|| ClientError::Unexpected("it names no master".into()))?;
    Ok((client, Opinion { epoch, master }))
}

fn words(reply: Reply) -> Vec<String> {
    let Reply::Array(items) = reply else { return Vec::new() };
    items.iter().map(|item| item.text().unwrap_or_default()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn opinion(epoch: u64, port: u16) -> Opinion {
        Opinion { epoch, master: Address { host: "redis".into(), port } }
    }

    #[test]
    fn a_sentinel_that_missed_the_failover_is_not_believed() {
        let (old, new) = (opinion(3, 1), opinion(4, 2));
        assert_eq!(choose(Some(old.clone()), vec![old.clone(), new.clone()], false), Some(new.clone()));
        assert_eq!(choose(Some(new.clone()), vec![old.clone()], false), Some(new.clone()));
        assert_eq!(choose(Some(new), vec![old.clone()], true), Some(old));
    }
}
