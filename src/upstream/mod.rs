//! The proxy as a replica: finding the master, the guard, the links, and the watcher of its INFO.

pub mod backoff;
pub mod connection;
pub mod error;
mod link;
pub mod links;
mod locate;
mod master_head;
mod state;
mod stream;
mod target;
mod watch;

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use backoff::Backoff;
pub use connection::client::{Client, ClientError, resolve};
pub use connection::own_sockets::OwnSockets;
pub use error::{LinkFault, UnfitDonor, UpstreamError};
pub use links::LinkRequests;
pub use master_head::MasterHead;
pub use state::{LinkReport, LinkState, Phase};
pub use target::{Target, Vote};
pub use watch::{LOOK_NOW, Reading, Watch};

use crate::proxy::Proxy;
use crate::snapshots::fetch;
use crate::sync::Published;

/// Starts the upstream's tasks. Dropping the set stops them all.
pub fn start(proxy: &Arc<Proxy>, workers: &Handle) -> JoinSet<()> {
    let _workers = workers.enter();
    let (hand_over, handed_over) = mpsc::channel(1);
    let mut tasks = JoinSet::new();
    tasks.spawn(locate::run(proxy.clone()));
    let peer = Arc::new(Published::default());
    tasks.spawn(link::follower::run(proxy.clone(), peer.clone(), hand_over));
    tasks.spawn(fetch::fetcher::run(proxy.clone(), peer, handed_over));
    if proxy.mode.watches_always {
        let proxy = proxy.clone();
        tasks.spawn(async move { match watch::run(&proxy, None, false).await {} });
    }
    tasks
}
