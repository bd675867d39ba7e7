//! The proxy as a replica: the link to the master, snapshot fetching, ACK links, Sentinel and the guard.

mod backoff;
mod connection;
mod error;
mod fetch;
mod link;
mod locate;
mod stream;

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

pub use backoff::Backoff;
pub use connection::client::{Client, ClientError, try_records};
pub use connection::handshake::ConnectionKind;
pub use error::{SHUTTING_DOWN, UpstreamError};
pub use link::mode::{Mode, Plain};
pub use stream::intake::{Intake, Start};

use crate::bridge::Bridge;
use crate::sync::Published;

/// Dropping the set stops all of it.
pub fn start(bridge: &Arc<Bridge>, mode: Arc<impl Mode>, workers: &Handle) -> JoinSet<()> {
    let _workers = workers.enter();
    let (hand_over, handed_over) = mpsc::channel(1);
    let mut tasks = JoinSet::new();
    tasks.spawn(locate::run(bridge.clone()));
    let peer = Arc::new(Published::default());
    tasks.spawn(link::follower::run(bridge.clone(), mode, peer.clone(), hand_over));
    tasks.spawn(fetch::fetcher::run(bridge.clone(), peer, handed_over));
    tasks
}
