//! The proxy as a replica: the link to the master, ACK links, Sentinel and the guard.

pub mod backoff;
pub mod connection;
pub mod error;
mod link;
mod locate;
mod state;
mod stream;
mod target;

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use backoff::Backoff;
pub use connection::client::{Client, ClientError, resolve};
pub use connection::handshake::ConnectionKind;
pub use error::{SHUTTING_DOWN, UpstreamError};
pub use link::mode::{Mode, Plain};
pub use state::{Link, LinkState, Phase};
pub use stream::intake::{Intake, Start};
pub use target::{Target, Vote};

use crate::proxy::Proxy;
use crate::snapshots::fetch;
use crate::sync::Published;

/// Dropping the set stops all of it.
pub fn start(proxy: &Arc<Proxy>, mode: Arc<impl Mode>, workers: &Handle) -> JoinSet<()> {
    let _workers = workers.enter();
    let (hand_over, handed_over) = mpsc::channel(1);
    let mut tasks = JoinSet::new();
    tasks.spawn(locate::run(proxy.clone()));
    let peer = Arc::new(Published::default());
    tasks.spawn(link::follower::run(proxy.clone(), mode, peer.clone(), hand_over));
    tasks.spawn(fetch::fetcher::run(proxy.clone(), peer, handed_over));
    tasks
}
