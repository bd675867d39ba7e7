//! Asks the configured Sentinels where the master is, over connections that are kept.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::vote::Opinion;
use crate::config::{Address, Sentinel};
use crate::protocol::Reply;
use crate::proxy::Settings;
use crate::upstream::connection::client::{Client, ClientError};

/// A dead Sentinel delays each round by this much.
pub const TIMEOUT: Duration = Duration::from_secs(1);

pub struct Sentinels {
    pub settings: Sentinel,
    /// An address that is listed twice has one vote.
    connections: Vec<(Address, Option<Client>)>,
}

pub type SentinelAnswer = (Address, Result<Opinion, ClientError>);

impl Sentinels {
    pub fn new(settings: &Sentinel) -> Self {
        let mut connections: Vec<(Address, _)> = Vec::new();
        for address in &settings.addresses {
            if connections.iter().all(|(listed, _)| listed != address) {
                connections.push((address.clone(), None));
            }
        }
        Self { settings: settings.clone(), connections }
    }

    /// Returns one answer for each Sentinel, in the order of the settings.
    pub async fn ask_all(&mut self, settings: &Arc<Settings>) -> Vec<SentinelAnswer> {
        let mut questions = JoinSet::new();
        for (index, (address, connection)) in self.connections.iter_mut().enumerate() {
            let question = ask(connection.take(), address.clone(), settings.clone(), self.settings.clone());
            questions.spawn(async move { (index, question.await) });
        }
        let mut outcomes = questions.join_all().await;
        outcomes.sort_by_key(|(index, _)| *index);
        let answers = self.connections.iter_mut().zip(outcomes).map(|((address, connection), (_, outcome))| {
            let answer = outcome.map(|(client, opinion)| {
                *connection = Some(client);
                opinion
            });
            (address.clone(), answer)
        });
        answers.collect()
    }
}

async fn ask(
    connection: Option<Client>,
    address: Address,
    settings: Arc<Settings>,
    sentinel: Sentinel,
) -> Result<(Client, Opinion), ClientError> {
    let mut client = match connection {
        Some(client) => client,
        None => Client::connect(&address, &settings.tls, sentinel.credentials.as_ref(), TIMEOUT).await?,
    };
    // Ask in this order, so that a new epoch is never paired with the old address.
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
