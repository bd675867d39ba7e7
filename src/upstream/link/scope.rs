//! Everything that the proxy does with one upstream process beside the main link. Dropping the scope ends it all.
//!
//! A scope outlasts a broken link to the same process, since a fetch that was cut short would waste a fork.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::protocol::Info;
use crate::proxy::Proxy;
use crate::sync::Published;
use crate::upstream::connection::client::Client;
use crate::upstream::connection::peer::Peer;
use crate::upstream::stream::ack_links;

pub struct Scope {
    pub peer: Peer,
    run_id: Option<String>,
    ack_links: JoinSet<()>,
}

impl Scope {
    /// `current` is where the fetcher finds the peer.
    pub fn open(
        proxy: &Arc<Proxy>,
        current: &Published<Option<Peer>>,
        host: &str,
        master: &Client,
        info: Option<&Info>,
    ) -> Self {
        let peer = Peer { address: master.peer, host: host.into(), replaced: CancellationToken::new() };
        current.set(Some(peer.clone()));
        let config = &proxy.settings().config;
        let ranks = 2..=if config.node.enabled { 1 } else { config.ack.links };
        let ack_links = ranks.map(|rank| ack_links::run(proxy.clone(), peer.clone(), rank)).collect();
        Self { peer, run_id: info.map(|info| info.run_id.clone()), ack_links }
    }

    pub fn is_of(&self, master: &Client, info: Option<&Info>) -> bool {
        self.peer.address == master.peer && self.run_id.as_ref() == info.map(|info| &info.run_id)
    }

    /// Passes on a panic in one of its tasks, which is the only way in which they end.
    pub async fn supervise<T>(&mut self) -> T {
        if let Some(Err(error)) = self.ack_links.join_next().await
            && let Ok(panic) = error.try_into_panic()
        {
            std::panic::resume_unwind(panic);
        }
        std::future::pending().await
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.peer.replaced.cancel();
    }
}
