//! When Redis has gone, the sidecar may hold writes that its replicas lack. It feeds them the rest, and then lets them
//! see that their master is down.
//!
//! Nobody is left to judge a login. So a replica that dials again is answered only if Redis had admitted that very
//! login from that very address, and had not dropped it. A sidecar that has restarted since knows of no login but its
//! own, and accepts that, as a plain proxy would.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ring::digest::{SHA256, digest as hash};
use subtle::ConstantTimeEq;
use tokio::time::{sleep, timeout};

use super::fed::{NO_REDIS, credentials};
use super::splice::End;
use crate::config::Address;
use crate::downstream::Ending;
use crate::downstream::serve::{SyncRequest, serve_psync_with};
use crate::downstream::sync::decide::{Facts, Verdict};
use crate::node::shared::Node;
use crate::protocol::{Hello, Psync, resp};
use crate::proxy::Proxy;
use crate::reasons::Disconnect;
use crate::replicas::{Admitted, LinkStage, LoginDigest, Replica, ReplicaState};

/// A replica dials again at once. One that has been away for longer while Redis lived may have been refused by it.
const RETURN_TIME: Duration = Duration::from_secs(1);
/// How long after its start a sidecar accepts its own login. Beyond that, nobody is waiting for what an earlier sidecar
/// held.
const OWN_LOGIN_TIME: Duration = Duration::from_secs(60);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);
/// A replica goes on after this answer to its `PING`. To Sentinel and to clients it is a server that does not work.
const NOT_ALIVE: &[u8] = b"-NOAUTH Redis is down";

/// `auth` are the arguments of `AUTH`.
pub fn digest(auth: Option<&[Vec<u8>]>, certified: bool) -> LoginDigest {
    let mut text = vec![u8::from(certified)];
    for word in auth.into_iter().flatten() {
        text.extend(word.len().to_le_bytes().iter().chain(word));
    }
    hash(&SHA256, &text).as_ref().try_into().unwrap_or_default()
}

/// Returns when the replica has all that there is, or when a Redis is back to judge it.
pub async fn feed_the_rest(proxy: &Proxy, replica: &Replica) -> Ending {
    let gone_at = Instant::now();
    replica.move_link(&[LinkStage::Closed, LinkStage::Asked, LinkStage::Invited], LinkStage::Dropped);
    proxy.replicas.renew_admission(replica);
    proxy.replicas.end_doubt(replica);
    loop {
        let is_back = proxy.watch.latest().is_some_and(|reading| reading.asked > gone_at && !reading.info.loading);
        // Until the last link has ended, it may bring more of the stream.
        let is_final = !proxy.link.state().phase.is_up();
        let progress = replica.progress();
        let has_all = progress.state == ReplicaState::Online && progress.holds >= Some(proxy.store.view().resume);
        if is_back || (is_final && has_all) {
            return Ending { refusal: Some(NO_REDIS), ..Ending::new(Disconnect::LinkClosed, "Redis has gone") };
        }
        sleep(POLL).await;
    }
}

/// Who may resume.
pub enum Orphans {
    Admitted(Vec<(Address, Admitted)>),
    WithOwnLogin,
}

impl Node {
    /// The replicas that Redis had admitted from the peer's IP address and that lack part of the stream, if there may
    /// be any.
    pub(super) fn orphans_at(&self, peer: SocketAddr) -> Option<Orphans> {
        let proxy = &self.proxy;
        let Some(last_answer) = proxy.watch.last_answer() else {
            let is_recent = proxy.store.id().is_some() && proxy.started.elapsed() < OWN_LOGIN_TIME;
            // With no password, only Redis's `bind` and protected mode would have kept a peer out.
            let config = &proxy.settings().config;
            let can_tell = config.upstream.credentials.is_some()
                || config.node.expose_redis
                || peer.ip().to_canonical().is_loopback();
            return (is_recent && can_tell).then_some(Orphans::WithOwnLogin);
        };
        let head = proxy.store.view().resume;
        let mut orphans = proxy.replicas.admitted_at(peer.ip());
        orphans.retain(|(_, admitted)| admitted.at + RETURN_TIME >= last_answer && admitted.holds < head);
        (!orphans.is_empty()).then_some(Orphans::Admitted(orphans))
    }

    /// Serves a peer that has dialled while Redis is down, if it proves to be one of `orphans` and can resume.
    pub(super) async fn resume_orphan(&self, mut peer: End, address: SocketAddr, orphans: Orphans) {
        let Ok(Some((hello, auth, psync))) = timeout(HANDSHAKE_TIMEOUT, shake_hands(&mut peer)).await else { return };
        let certified = peer.stream.has_peer_certificate();
        let (announced, shown) = (Replica::address_of(address, &hello), digest(auth.as_deref(), certified));
        let login = auth.and_then(credentials);
        let is_known = match orphans {
            Orphans::Admitted(all) => {
                all.iter().any(|(known, admitted)| *known == announced && bool::from(admitted.login.ct_eq(&shown)))
            }
            Orphans::WithOwnLogin => {
                let upstream = &self.proxy.settings().config.upstream;
                login == upstream.credentials && (certified || upstream.tls.is_none())
            }
        };
        let facts = Facts::of(&self.proxy);
        let lacks_some = matches!(facts.verdict(psync), Verdict::Continue(from) if from.offset < facts.view.resume);
        drop(facts);
        if !is_known || !lacks_some {
            let _ = timeout(HANDSHAKE_TIMEOUT, peer.say(NO_REDIS)).await;
            return;
        }
        let request =
            Box::new(SyncRequest { stream: peer.stream, inbox: peer.inbox, peer: address, hello, psync, login });
        serve_psync_with(&self.downstream, request, async |replica| feed_the_rest(&self.proxy, &replica).await).await;
    }
}

/// Takes note of a replica's handshake up to its `PSYNC`, and judges nothing. `None` for anyone else.
async fn shake_hands(peer: &mut End) -> Option<(Hello, Option<resp::Request>, Psync)> {
    let (mut hello, mut auth) = (Hello::default(), None);
    loop {
        let Some((request, len)) = resp::parse_request(peer.inbox.data()).ok()? else {
            peer.inbox.fill_sparingly(&mut peer.stream).await.ok()?;
            continue;
        };
        peer.inbox.skip(len);
        let (name, arguments) = request.split_first()?;
        let answer = match &name.to_ascii_lowercase()[..] {
            b"ping" => NOT_ALIVE,
            b"auth" => {
                auth = Some(arguments.to_vec());
                b"+OK"
            }
            b"replconf" if hello.update(arguments).is_ok() => b"+OK",
            b"replconf" => b"-ERR Unrecognized REPLCONF option",
            b"psync" if !hello.rdb_only => return Some((hello, auth, Psync::parse(arguments).ok()?)),
            _ => return None,
        };
        peer.say(answer).await.ok()?;
    }
}
