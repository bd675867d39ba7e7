//! Polls the master's INFO on an ordinary connection for as long as the link is up.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tracing::debug;

use super::guard;
use super::masterless::ChainCheck;
use crate::clock::Moment;
use crate::config::Address;
use crate::protocol::{Info, Role};
use crate::proxy::Proxy;
use crate::sync::Published;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::UpstreamError;
use crate::upstream::stream::disk_wait::Gap;

const INTERVAL: Duration = Duration::from_secs(1);
/// However often it is cued.
const MIN_INTERVAL: Duration = Duration::from_millis(100);
/// Each refusal adds to the master's ACL log.
const INTERVAL_WHEN_DENIED: Duration = Duration::from_secs(60);

struct Probe<'a> {
    proxy: &'a Proxy,
    peer: &'a Peer,
    gap: &'a Published<Gap>,
    connection: Option<Client>,
    asked_for_limit: bool,
}

/// `at_sync` is what the master said when the link came up. Ends only if that master is gone for certain, or
/// its chain has no master.
pub async fn run(
    proxy: &Proxy,
    address: &Address,
    peer: &Peer,
    chain: &mut ChainCheck,
    at_sync: Option<&Info>,
    gap: &Published<Gap>,
    cue: &Notify,
) -> Result<Infallible, UpstreamError> {
    let mut probe = Probe { proxy, peer, gap, connection: None, asked_for_limit: false };
    let mut wait = if at_sync.is_some() { Duration::ZERO } else { INTERVAL_WHEN_DENIED };
    loop {
        let due = tokio::time::Instant::now() + wait;
        let cued = async {
            tokio::time::sleep(if wait == INTERVAL { MIN_INTERVAL } else { wait }).await;
            cue.notified().await;
        };
        let _ = tokio::time::timeout_at(due, cued).await;
        wait = INTERVAL;
        let asked = Moment::now();
        let began = Instant::now();
        match probe.ask().await {
            Ok(Some(info)) => {
                let both_masters = |before: &&Info| before.role == Role::Master && info.role == Role::Master;
                if at_sync.filter(both_masters).is_some_and(|before| before.run_id != info.run_id) {
                    return Err(UpstreamError::Unfit("another process answers at the master's address"));
                }
                let link = proxy.link.state();
                let target = link.target.as_ref().filter(|target| target.address == *address);
                if let Some(target) = target.filter(|_| !info.loading && proxy.store.view().holds(info.position)) {
                    guard::note_contact(proxy, target, &info, asked);
                }
                let verdict = at_sync.map_or(Ok(()), |at_sync| chain.observe(proxy, at_sync, &info));
                proxy.link.saw(Some(info), began);
                verdict?;
            }
            Ok(None) => {
                proxy.link.saw(None, began);
                wait = INTERVAL_WHEN_DENIED;
            }
            Err(error) => debug!(%error, "the INFO probe failed"),
        }
    }
}

impl Probe<'_> {
    /// Keeps the connection only if it has proved useful.
    async fn ask(&mut self) -> Result<Option<Info>, ClientError> {
        let mut client = match self.connection.take() {
            Some(client) => client,
            None => self.peer.connect(self.proxy).await?,
        };
        let Some(info) = client.info().await? else { return Ok(None) };
        self.measure_gap(&mut client, &info).await?;
        self.connection = Some(client);
        Ok(Some(info))
    }

    async fn measure_gap(&mut self, client: &mut Client, info: &Info) -> Result<(), ClientError> {
        let bytes = info.position.offset.since(self.proxy.store.view().head);
        let at = Instant::now();
        // The limit matters only beyond the backlog, and a user who may not ask is refused only then.
        let ask = bytes > info.backlog_limit && !std::mem::replace(&mut self.asked_for_limit, true);
        let limit = if ask { client.output_buffer_limit().await? } else { None };
        self.gap.update(|gap| {
            gap.record(at, bytes, info.backlog_limit);
            gap.limit = limit.unwrap_or(gap.limit);
            false
        });
        Ok(())
    }
}
