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

pub use connection::client::{Client, ClientError};

use crate::bridge::Bridge;

/// Dropping the set stops all of it.
pub fn start(bridge: &Arc<Bridge>, workers: &Handle) -> JoinSet<()> {
    let _workers = workers.enter();
    let (hand_over, handed_over) = mpsc::channel(1);
    let mut tasks = JoinSet::new();
    tasks.spawn(locate::run(bridge.clone()));
    tasks.spawn(link::follower::run(bridge.clone(), hand_over));
    tasks.spawn(fetch::fetcher::run(bridge.clone(), handed_over));
    for rank in 2..=bridge.settings().config.ack.links {
        tasks.spawn(stream::ack_links::run(bridge.clone(), rank));
    }
    tasks
}
