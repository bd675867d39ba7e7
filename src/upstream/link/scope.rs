//! The upstream process that the proxy works with. Dropping the scope ends all of that work.
//!
//! A scope outlasts a broken link to the same process, since a fetch that was cut short would waste a fork.

use tokio_util::sync::CancellationToken;

use crate::protocol::Info;
use crate::sync::Published;
use crate::upstream::connection::client::Client;
use crate::upstream::connection::peer::Peer;

pub struct Scope {
    pub peer: Peer,
    run_id: Option<String>,
}

impl Scope {
    /// `current` is where the fetcher finds the peer.
    pub fn open(current: &Published<Option<Peer>>, host: &str, master: &Client, info: Option<&Info>) -> Self {
        let peer = Peer { address: master.peer, host: host.into(), replaced: CancellationToken::new() };
        current.set(Some(peer.clone()));
        Self { peer, run_id: info.map(|info| info.run_id.clone()) }
    }

    pub fn is_of(&self, master: &Client, info: Option<&Info>) -> bool {
        self.peer.address == master.peer && self.run_id.as_ref() == info.map(|info| &info.run_id)
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.peer.replaced.cancel();
    }
}
