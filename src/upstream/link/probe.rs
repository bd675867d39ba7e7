//! Polls the master's INFO on an ordinary connection for as long as the link is up.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use tracing::debug;

use crate::bridge::Bridge;
use crate::clock::Timestamp;
use crate::protocol::{Info, Role};
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::UpstreamError;

const INTERVAL: Duration = Duration::from_secs(1);
/// Each refusal adds to the master's ACL log.
const INTERVAL_WHEN_DENIED: Duration = Duration::from_secs(60);

/// `at_sync` is what the master said when the link came up. Ends only if that master is gone for certain.
pub async fn run(bridge: &Bridge, peer: SocketAddr, at_sync: Option<&Info>) -> Result<Infallible, UpstreamError> {
    let mut connection = None;
    let mut wait = if at_sync.is_some() { Duration::ZERO } else { INTERVAL_WHEN_DENIED };
    loop {
        tokio::time::sleep(std::mem::replace(&mut wait, INTERVAL)).await;
        match ask(bridge, peer, &mut connection).await {
            Ok(Some(info)) => {
                let both_masters = |before: &&Info| before.role == Role::Master && info.role == Role::Master;
                if at_sync.filter(both_masters).is_some_and(|before| before.run_id != info.run_id) {
                    return Err(UpstreamError::Unfit("another process answers at the master's address"));
                }
                if !info.loading && bridge.store.view().holds(info.position) {
                    bridge.store.update_master_record(|record| {
                        (record.server, record.keys, record.last_contact) = (info.server, info.keys, Timestamp::now());
                    });
                }
                bridge.link.saw(Some(info));
            }
            Ok(None) => {
                bridge.link.saw(None);
                wait = INTERVAL_WHEN_DENIED;
            }
            Err(error) => debug!(%error, "the INFO probe failed"),
        }
    }
}

/// Keeps the connection only if it has proved useful.
async fn ask(bridge: &Bridge, peer: SocketAddr, connection: &mut Option<Client>) -> Result<Option<Info>, ClientError> {
    let mut client = match connection.take() {
        Some(client) => client,
        None => Client::beside_link(bridge, peer).await?,
    };
    let info = client.info().await?;
    *connection = info.is_some().then_some(client);
    Ok(info)
}
