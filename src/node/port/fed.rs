//! Keeps a replica that the sidecar feeds known to Redis, and subject to it.
//!
//! The connection on which Redis judged its login becomes its link. While it has no link, that connection stays
//! open as an ordinary one, so that Redis can still drop it.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SemaphorePermit;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::handshake::Handshake;
use super::login::{KEEP_ALIVE, Login};
use crate::config::{Credentials, Secret};
use crate::downstream::serve::{SyncRequest, serve_psync_with};
use crate::downstream::{Ending, Replica, ReplicaState};
use crate::node::links::join::{self, TOO_BUSY};
use crate::node::links::link::{Link, Tie};
use crate::node::routes::{Listing, Route, Routed};
use crate::node::shared::Node;
use crate::protocol::{Position, Psync};
use crate::reasons::Disconnect;
use crate::upstream::{Backoff, Client, ClientError, UpstreamError};

pub const NO_REDIS: &[u8] = b"-NOMASTERLINK The sidecar has lost its connection to Redis";

/// Sentinel reads a master's list of replicas every ten seconds.
const PASS: Duration = Duration::from_secs(12);
/// For Sentinels that have been reset or replaced since.
const BETWEEN_PASSES: Duration = Duration::from_secs(300);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
/// The sidecar comes back to Redis well within this, if it can at all.
const ADOPTION: Duration = Duration::from_secs(3);
/// When its link has closed, a replica is sent what is left for as long as it keeps taking it, up to the limit.
const LEFTOVER_STEP: Duration = Duration::from_millis(20);
const LEFTOVER_STALL: Duration = Duration::from_millis(500);
const LEFTOVER_LIMIT: Duration = Duration::from_secs(5);

struct Fed<'a> {
    node: &'a Node,
    replica: Arc<Replica>,
    login: Login,
    routed: Routed<'a>,
}

enum Place<'a> {
    Lasting(#[expect(dead_code, reason = "given back on drop")] SemaphorePermit<'a>),
    Passing(#[expect(dead_code, reason = "given back on drop")] SemaphorePermit<'a>),
}

/// Has the link closed when the replica is done with it, however that comes about.
struct Listed<'a> {
    node: &'a Node,
    tie: Arc<Tie>,
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.node.arrivals.release(&self.tie);
    }
}

/// Not `async`, which would keep room for the handshake twice.
pub fn run(node: &Node, handshake: Handshake, psync: Psync) -> impl Future<Output = ()> {
    let routed = node.routes.add(handshake.address(), Route::Fed(Listing::Joining));
    let Handshake { peer, peer_address, redis, login, hello, auth, .. } = handshake;
    let credentials = auth.and_then(credentials);
    let request =
        SyncRequest { stream: peer.stream, inbox: peer.inbox, peer: peer_address, hello, psync, login: credentials };
    let keep_listed = move |replica| async move {
        let fed = Fed { node, replica, login, routed };
        let Err(reason) = Box::pin(fed.keep_listed(redis)).await;
        fed.send_what_is_left().await;
        Ending { refusal: Some(NO_REDIS), ..Ending::new(Disconnect::LinkClosed, reason) }
    };
    serve_psync_with(&node.downstream, request, keep_listed)
}

fn credentials(mut auth: Vec<Vec<u8>>) -> Option<Credentials> {
    let password = Secret::new(String::from_utf8(auth.pop()?).ok()?);
    Some(Credentials { username: auth.pop().map(String::from_utf8).transpose().ok()?, password })
}

impl<'a> Fed<'a> {
    async fn keep_listed(&self, mut redis: Client) -> Result<Infallible, UpstreamError> {
        let mut next_pass = Instant::now();
        let mut forks = Backoff::for_forks();
        let mut pause = Duration::ZERO;
        loop {
            let ready = async {
                sleep(pause).await;
                let place = self.find_place(next_pass).await;
                (place, self.find_head().await)
            };
            let (place, head) = self.stand_by(&mut redis, ready).await?;
            if join::join_at(self.node, &mut redis, head).await? {
                self.be_listed(redis, head, place).await?;
                next_pass = Instant::now() + BETWEEN_PASSES;
                pause = Duration::ZERO;
            } else {
                drop(redis);
                warn!(replica = %self.replica.address, "Redis's backlog moved on before a link could join; raise its repl-backlog-size");
                pause = forks.next();
            }
            redis = self.log_in_again().await?;
        }
    }

    /// Boxed, since it is large and rare, and every replica would carry room for it.
    async fn log_in_again(&self) -> Result<Client, ClientError> {
        Box::pin(self.login.connect(&self.node.proxy)).await
    }

    /// Waits for `event`, and fails if Redis stops accepting the replica's login meanwhile.
    async fn stand_by<T>(&self, redis: &mut Client, event: impl Future<Output = T>) -> Result<T, ClientError> {
        let mut event = pin!(event);
        loop {
            let checked = tokio::select! {
                biased;
                _ = redis.inbox.fill(&mut redis.stream, 1) => Err(ClientError::Closed),
                value = &mut event => return Ok(value),
                () = sleep(KEEP_ALIVE_INTERVAL) => redis.call(&KEEP_ALIVE).await,
            };
            match checked {
                Err(error) if error.is_missing_permission() => return Err(error),
                Ok(_) | Err(ClientError::Refused(_)) => {}
                // Sentinel closes all ordinary connections, and would not have closed this replica's.
                Err(_) => *redis = self.log_in_again().await?,
            }
        }
    }

    /// Redis counts a listed replica as online, so one that is still loading has to wait.
    async fn find_place(&self, next_pass: Instant) -> Place<'a> {
        while self.replica.progress().state != ReplicaState::Online {
            self.replica.reported.notified().await;
        }
        let Node { places, passes, .. } = self.node;
        if places.available_permits() == 0 {
            self.routed.set(Route::Fed(Listing::Unlisted));
        }
        let pass = async {
            sleep_until(next_pass).await;
            passes.acquire().await
        };
        tokio::select! {
            biased;
            Ok(permit) = places.acquire() => Place::Lasting(permit),
            Ok(permit) = pass => Place::Passing(permit),
        }
    }

    /// Waits until Redis is on the history that this replica is being fed, and can be joined without a fork.
    async fn find_head(&self) -> Position {
        let proxy = &self.node.proxy;
        let mut told = false;
        loop {
            if !proxy.holds_master() {
                match join::safe_head(self.node).await {
                    Ok(head) if proxy.store.id() == Some(head.id) => return head,
                    Err(UpstreamError::NotYet(TOO_BUSY)) if !std::mem::replace(&mut told, true) => {
                        warn!(replica = %self.replica.address, reason = TOO_BUSY, "cannot list a replica with Redis yet");
                    }
                    _ => {}
                }
            }
            sleep(KEEP_ALIVE_INTERVAL / 10).await;
        }
    }

    /// Returns when a pass is over.
    async fn be_listed(&self, redis: Client, head: Position, mut place: Place<'a>) -> Result<(), UpstreamError> {
        let node = self.node;
        let tie = Arc::new(Tie {
            replica: self.replica.clone(),
            adopted: CancellationToken::new(),
            closed: CancellationToken::new(),
            released: CancellationToken::new(),
        });
        let _listed = Listed { node, tie: tie.clone() };
        node.arrivals.add(Link::new(redis, head, Some(tie.clone())));
        node.asked.set(Some(std::time::Instant::now()));
        if !matches!(timeout(ADOPTION, tie.closed.run_until_cancelled(tie.adopted.cancelled())).await, Ok(Some(()))) {
            return Err(UpstreamError::Unfit("the sidecar is not following Redis"));
        }
        let mut pass_over = pin!(sleep(PASS));
        let mut lasting = pin!(node.places.acquire());
        loop {
            let passing = matches!(place, Place::Passing(_));
            self.routed.set(Route::Fed(if passing { Listing::Passing } else { Listing::Listed }));
            tokio::select! {
                biased;
                () = tie.closed.cancelled() => return Err(UpstreamError::Unfit("Redis has closed its link")),
                Ok(permit) = &mut lasting, if passing => place = Place::Lasting(permit),
                () = &mut pass_over, if passing => return Ok(()),
                never = self.pass_on_acks() => match never {},
            }
        }
    }

    async fn pass_on_acks(&self) -> Infallible {
        loop {
            self.node.arrivals.news.notify_one();
            self.replica.reported.notified().await;
        }
    }

    async fn send_what_is_left(&self) {
        // The link that fills the store may have a little more than the one that closed.
        sleep(LEFTOVER_STEP).await;
        let head = self.node.proxy.store.view().resume;
        let deadline = Instant::now() + LEFTOVER_LIMIT;
        let mut last_sent = None;
        let mut moved = Instant::now();
        while let Some(sent) = self.replica.progress().sent.filter(|&sent| sent < head) {
            if last_sent.replace(sent) != Some(sent) {
                moved = Instant::now();
            }
            if moved.elapsed() > LEFTOVER_STALL || Instant::now() > deadline {
                return;
            }
            sleep(LEFTOVER_STEP).await;
        }
    }
}
