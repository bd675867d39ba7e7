//! Keeps a replica that the sidecar feeds known to Redis, and subject to it.
//!
//! The connection on which Redis judged its login becomes its link. While it has no link, that connection stays
//! open as an ordinary one and vouches for it, so that Redis can still drop it.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};
use tracing::warn;

use super::handshake::Handshake;
use super::login::{self, KEEP_ALIVE, Login, Ruling};
use super::orphan;
use crate::config::{Credentials, Secret};
use crate::downstream::Ending;
use crate::downstream::serve::{SyncRequest, serve_psync_with};
use crate::node::shared::Node;
use crate::protocol::{Position, Psync};
use crate::proxy::Proxy;
use crate::reasons::Disconnect;
use crate::replicas::{LinkStage, Replica};
use crate::upstream::error::{NotYet, Unfit};
use crate::upstream::links::{LinkRequest, Speaker, join};
use crate::upstream::{Backoff, Client, ClientError, Phase, Reading, UpstreamError};

pub const NO_REDIS: &[u8] = b"-NOMASTERLINK The sidecar has lost its connection to Redis";

const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(1);
const JOIN_RETRY: Duration = Duration::from_millis(50);
/// How long a listed replica may go unfed. The sidecar is following Redis again well within this time, if it can at
/// all.
const RETURN_TO_REDIS: Duration = Duration::from_secs(3);
/// How long a replica that Redis has dropped may take to be sent what its link had received. The stream waits
/// meanwhile.
const LEFTOVER_TIME: Duration = Duration::from_millis(50);
/// How long to try Redis after it has closed a link. One that has gone refuses a connection at once. This and
/// `LEFTOVER_TIME` together are within the time that the stream waits.
const GONE_TIME: Duration = Duration::from_millis(150);

/// Why Redis no longer stands behind a replica.
#[derive(Debug, thiserror::Error)]
enum Parting {
    #[error("Redis has closed its link")]
    Dropped,
    #[error("Redis has closed its link, and does not answer")]
    Unanswered,
    #[error("Redis no longer lets it replicate: {0}")]
    Refused(String),
    #[error("the sidecar is not following Redis")]
    NotFollowing,
    #[error("Redis has gone")]
    RedisGone,
}

struct Fed<'a> {
    proxy: &'a Proxy,
    replica: Arc<Replica>,
    login: Login,
}

/// Feeds the replica and keeps it listed. `asking` is the request that has kept the sidecar following Redis so far.
/// This is not an `async fn`, whose future would keep room for the handshake twice.
pub fn run(node: &Node, handshake: Handshake, psync: Psync, asking: Option<LinkRequest>) -> impl Future<Output = ()> {
    let Handshake { peer, peer_address, redis, login, hello, auth, .. } = handshake;
    let digest = orphan::digest(auth.as_deref(), peer.stream.has_peer_certificate());
    let credentials = auth.and_then(credentials);
    let request =
        SyncRequest { stream: peer.stream, inbox: peer.inbox, peer: peer_address, hello, psync, login: credentials };
    let keep_listed = move |replica: Arc<Replica>| async move {
        drop(asking);
        let proxy = &*node.proxy;
        proxy.replicas.admit(&replica, Some(digest));
        let fed = Fed { proxy, replica, login };
        let Err(parting) = Box::pin(fed.keep_listed(redis)).await;
        match parting {
            Parting::RedisGone => return orphan::feed_the_rest(proxy, &fed.replica).await,
            Parting::NotFollowing | Parting::Unanswered => {}
            Parting::Dropped | Parting::Refused(_) => proxy.replicas.admit(&fed.replica, None),
        }
        if matches!(parting, Parting::Dropped) {
            let _ = timeout(LEFTOVER_TIME, fed.until_all_is_sent()).await;
        }
        Ending { refusal: Some(NO_REDIS), ..Ending::new(Disconnect::LinkClosed, parting) }
    };
    serve_psync_with(&node.downstream, Box::new(request), keep_listed)
}

pub fn credentials(mut auth: Vec<Vec<u8>>) -> Option<Credentials> {
    let password = Secret::new(String::from_utf8(auth.pop()?).ok()?);
    Some(Credentials { username: auth.pop().map(String::from_utf8).transpose().ok()?, password })
}

impl Fed<'_> {
    async fn keep_listed(&self, mut redis: Client) -> Result<Infallible, Parting> {
        let (proxy, replica) = (self.proxy, &self.replica);
        let mut forks = Backoff::for_forks();
        let mut pause = Duration::ZERO;
        loop {
            let head = self.stand_by(&mut redis, self.find_head(pause)).await?;
            pause = Duration::ZERO;
            match join::join(proxy, redis, &head, Speaker::Replica(replica.clone())).await {
                Ok(link) => {
                    replica.move_link(&[LinkStage::Closed, LinkStage::Asked, LinkStage::Invited], LinkStage::Open);
                    proxy.link_requests.hand_in(link);
                    if self.be_listed().await? == LinkStage::Dropped {
                        let judged = timeout(GONE_TIME, self.judge_again()).await.map_err(|_| Parting::Unanswered)?;
                        return Err(judged.err().unwrap_or(Parting::Dropped));
                    }
                }
                Err(error @ UpstreamError::Unfit(Unfit::JoinForked)) => {
                    warn!(replica = %replica.address, reason = %error, "cannot list a replica with Redis yet");
                    pause = forks.next();
                }
                Err(_) => pause = JOIN_RETRY,
            }
            redis = self.judge_again().await?;
        }
    }

    /// Logs in anew, and has Redis judge the right to `PSYNC`. The future is boxed, or every replica's task would carry
    /// room for it.
    async fn judge_again(&self) -> Result<Client, Parting> {
        let judged = Box::pin(async {
            let mut redis = self.login.connect(self.proxy).await?;
            let head = self.proxy.watch.latest().map_or(Position::NOWHERE, |reading| reading.info.position);
            match login::ask_for_ruling(&mut redis, head).await? {
                // Redis checks the user's rights before its own state, so a refusal about its state means that the
                // rights are good.
                Ruling::Refused(line) if !is_about_redis(&line) => {
                    Err(ClientError::Refused(String::from_utf8_lossy(&line).into()))
                }
                Ruling::Started => self.login.connect(self.proxy).await,
                _ => Ok(redis),
            }
        });
        judged.await.map_err(|error| match error {
            ClientError::Connect(_) | ClientError::Closed | ClientError::Io(_) => Parting::RedisGone,
            error => Parting::Refused(error.to_string()),
        })
    }

    /// Waits for `event`, and fails if Redis stops accepting the replica's login meanwhile.
    async fn stand_by<T>(&self, redis: &mut Client, event: impl Future<Output = T>) -> Result<T, Parting> {
        let mut event = pin!(event);
        loop {
            redis.inbox.shrink();
            let checked = tokio::select! {
                biased;
                _ = redis.inbox.fill(&mut redis.stream, 1) => Err(ClientError::Closed),
                value = &mut event => return Ok(value),
                () = sleep(KEEP_ALIVE_INTERVAL) => redis.call(&KEEP_ALIVE).await,
            };
            match checked {
                Err(error) if error.is_missing_permission() => return Err(Parting::Refused(error.to_string())),
                Ok(_) | Err(ClientError::Refused(_)) => {}
                // The connection has closed, so judge the login again. Sentinel closes all ordinary connections, and
                // would not have closed a direct replica's.
                Err(_) => {
                    self.proxy.replicas.doubt(&self.replica);
                    *redis = self.judge_again().await?;
                    self.proxy.replicas.end_doubt(&self.replica);
                }
            }
        }
    }

    /// Waits until the replica is to have a link, and that can join without a fork.
    async fn find_head(&self, pause: Duration) -> Arc<Reading> {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let mut told = false;
        loop {
            self.replica.link_reaches(|stage| stage == LinkStage::Invited).await;
            match join::head_for_acks(self.proxy).await {
                Ok(head) => {
                    let progress = self.replica.progress();
                    if progress.link == LinkStage::Invited && progress.id.is_none_or(|id| id == head.info.position.id) {
                        return head;
                    }
                }
                Err(reason @ UpstreamError::NotYet(NotYet::TooBusy)) if !std::mem::replace(&mut told, true) => {
                    warn!(replica = %self.replica.address, %reason, "cannot list a replica with Redis yet");
                }
                Err(_) => {}
            }
            sleep(JOIN_RETRY).await;
        }
    }

    /// Returns when its link has closed. A link must not go on vouching for a replica that is sent nothing.
    async fn be_listed(&self) -> Result<LinkStage, Parting> {
        let mut closed = pin!(self.replica.link_reaches(|stage| stage != LinkStage::Open));
        loop {
            if let Ok(stage) = timeout(RETURN_TO_REDIS, &mut closed).await {
                return Ok(stage);
            }
            let link = self.proxy.link.state();
            let is_stalled = !link.phase.is_up() && link.phase != Phase::Syncing && link.downtime() > RETURN_TO_REDIS;
            if is_stalled && self.replica.progress().id.is_some() {
                return Err(Parting::NotFollowing);
            }
        }
    }

    async fn until_all_is_sent(&self) {
        let (head, began) = (self.proxy.store.view().resume, Instant::now());
        while self.replica.progress().sent.is_some_and(|sent| sent < head) {
            sleep(began.elapsed().max(Duration::from_millis(1))).await;
        }
    }
}

fn is_about_redis(refusal: &[u8]) -> bool {
    [&b"-NOMASTERLINK"[..], b"-LOADING", b"-BUSY", b"-MASTERDOWN"].iter().any(|opening| refusal.starts_with(opening))
}
