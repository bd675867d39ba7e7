//! One connection to the port, from its first byte until it is fed or spliced.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::{debug, info, warn};

use super::fed::{self, NO_REDIS};
use super::handshake::{Handshake, NextCommand};
use super::locked_out::LOCKED_OUT;
use super::login::{self, Ruling};
use super::route::{self, Decision, GuardState, PortSituation};
use super::splice::{self, End};
use crate::config::GuardMode;
use crate::downstream::sync::decide::Facts;
use crate::net::Pass;
use crate::node::shared::Node;
use crate::protocol::{Info, Position, Psync, RdbFormat, Role, Version};
use crate::replicas::{ProvedLogin, Replica, SpliceReason, Way};
use crate::upstream::links::LinkRequest;
use crate::upstream::{ClientError, Phase, Reading};

/// How long a replica waits for the sidecar to reach Redis's present id.
const PATIENCE: Duration = Duration::from_secs(3);
const RECHECK: Duration = Duration::from_millis(50);

// Any other error, or none, would make a replica forget its position.
const STOPPING: &[u8] = b"-NOMASTERLINK The sidecar is stopping";
const GUARDED: &[u8] = b"-NOMASTERLINK The sidecar's guard has not cleared this master; see psync-proxy status";

enum Outcome {
    /// Feed the replica. The request, if there is one, keeps the sidecar following Redis.
    Feed(Psync, Option<LinkRequest>),
    /// Splice the connection. There is a reason only if the peer is a replica.
    Splice(Option<SpliceReason>),
    /// Answer with this error line. The peer may send further commands.
    Refuse(Vec<u8>),
}

impl Node {
    pub async fn serve_connection(self: Arc<Self>, stream: TcpStream, peer: SocketAddr, mut pass: Pass) {
        // Each stage is boxed, so that a connection has memory only for the one that it is in.
        let rest: Pin<Box<dyn Future<Output = ()> + Send + '_>> = match Box::pin(self.converse(stream, peer, &mut pass))
            .await
        {
            Ok(Some((handshake, Outcome::Feed(psync, asking)))) => Box::pin(fed::run(&self, *handshake, psync, asking)),
            Ok(Some((handshake, Outcome::Splice(None)))) => Box::pin(self.splice_client(*handshake)),
            Ok(Some((handshake, Outcome::Splice(reason)))) => Box::pin(self.splice(*handshake, reason)),
            Ok(_) => return,
            Err(error) => return debug!(%peer, %error, "closed a connection"),
        };
        rest.await;
    }

    async fn converse(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        pass: &mut Pass,
    ) -> Result<Option<(Box<Handshake>, Outcome)>, ClientError> {
        let draining = &self.downstream.draining;
        let Some(Some(mut handshake)) = draining.run_until_cancelled(Box::pin(self.admit(stream, peer, pass))).await
        else {
            return Ok(None);
        };
        loop {
            let Some(next) = draining.run_until_cancelled(handshake.next()).await else { return Ok(None) };
            let (outcome, len) = match next? {
                NextCommand::Sync { psync, len } => {
                    let outcome = draining.run_until_cancelled(Box::pin(self.answer_sync(&mut handshake, psync))).await;
                    let refuse = |line: &[u8]| Outcome::Refuse(line.into());
                    (outcome.map_or(refuse(STOPPING), |outcome| outcome.unwrap_or(refuse(NO_REDIS))), len)
                }
                NextCommand::Other if handshake.hello.port.is_none() || handshake.peer.inbox.data().is_empty() => {
                    return Ok(Some((handshake, Outcome::Splice(None))));
                }
                // This is a replica that sends other commands too, such as a plain proxy. Its PSYNC will pass unseen.
                NextCommand::Other => {
                    Box::pin(handshake.name_the_peer()).await?;
                    let outcome =
                        Box::pin(self.splice_if_cleared(&mut handshake, Psync::Fresh, SpliceReason::UnknownHandshake))
                            .await;
                    return Ok(matches!(outcome, Outcome::Splice(_)).then_some((handshake, outcome)));
                }
            };
            if !matches!(outcome, Outcome::Splice(_)) {
                handshake.peer.inbox.skip(len);
            }
            match outcome {
                Outcome::Refuse(line) => Box::pin(handshake.answer(&line)).await?,
                outcome => return Ok(Some((handshake, outcome))),
            }
        }
    }

    async fn answer_sync(&self, handshake: &mut Handshake, psync: Option<Psync>) -> Result<Outcome, ClientError> {
        if let Some(refusal) = handshake.name_the_peer().await? {
            return Ok(Outcome::Refuse(refusal));
        }
        let psync = match psync {
            // These two need no guard, since neither replaces anyone's data with that of a master which the guard
            // doubts.
            Some(Psync::Failover) => return Ok(Outcome::Splice(Some(SpliceReason::Failover))),
            _ if handshake.hello.rdb_only => return Ok(Outcome::Splice(Some(SpliceReason::SnapshotOnly))),
            Some(psync @ (Psync::Fresh | Psync::Resume(_))) if !handshake.unknown_option => psync,
            other => {
                let psync = other.unwrap_or(Psync::Fresh);
                return Ok(self.splice_if_cleared(handshake, psync, SpliceReason::UnknownHandshake).await);
            }
        };
        let deadline = Instant::now() + PATIENCE;
        let mut sample = self.sample().await;
        match login::ask_for_ruling(
            &mut handshake.redis,
            sample.as_ref().map_or(Position::NOWHERE, |now| now.info.position),
        )
        .await?
        {
            Ruling::Allowed => {}
            Ruling::Started => handshake.redis = handshake.login.connect(&self.proxy).await?,
            // The local Redis is being restored from the sidecar, and is itself the replica that asks.
            Ruling::Refused(line) if line.starts_with(b"-NOMASTERLINK") && self.proxy.holds_master() => {
                return Ok(Outcome::Feed(psync, None));
            }
            Ruling::Refused(line) => return Ok(Outcome::Refuse(line)),
        }
        // Refuse before asking for a link, since a link would make an emptied master look like one that has replicas.
        if self.is_held_back(psync, sample.as_deref()) {
            return Ok(self.refuse_for_guard(handshake, psync, sample.as_deref()));
        }
        let asking = self.proxy.link_requests.stream();
        let mut link_changes = self.proxy.link.changes();
        loop {
            let reason = match self.judge(handshake, psync, sample.as_deref(), route::decide) {
                Decision::Feed => return Ok(Outcome::Feed(psync, Some(asking))),
                Decision::Splice(reason) => reason,
                Decision::Wait if Instant::now() >= deadline => SpliceReason::NotReady,
                Decision::Wait => {
                    let _ = timeout(RECHECK, link_changes.changed()).await;
                    sample = self.sample().await;
                    continue;
                }
            };
            return Ok(self.splice_if_cleared(handshake, psync, reason).await);
        }
    }

    async fn sample(&self) -> Option<Arc<Reading>> {
        timeout(PATIENCE, self.proxy.watch.ask()).await.ok().flatten()
    }

    async fn splice_if_cleared(&self, handshake: &mut Handshake, psync: Psync, reason: SpliceReason) -> Outcome {
        let guarded = self.proxy.settings().config.guard.mode == GuardMode::Hold;
        let sample = if guarded { self.sample().await } else { None };
        if guarded && sample.is_none() {
            match self.judge_with_peers_login(handshake, psync).await {
                Some(true) => return Outcome::Splice(Some(reason)),
                Some(false) => return Outcome::Refuse(format!("-NOMASTERLINK Held back: {LOCKED_OUT}").into()),
                None => {}
            }
        }
        if !guarded || self.judge(handshake, psync, sample.as_deref(), route::may_splice) {
            // Sentinel closes ordinary connections, and Redis may have died while the replica waited.
            let is_closed = handshake.redis.stream.socket().is_closed();
            return if is_closed { Outcome::Refuse(NO_REDIS.into()) } else { Outcome::Splice(Some(reason)) };
        }
        self.refuse_for_guard(handshake, psync, sample.as_deref())
    }

    /// Whether the guard keeps a replica from a master that the sidecar does not follow yet.
    fn is_held_back(&self, psync: Psync, sample: Option<&Reading>) -> bool {
        let facts = Facts::of(&self.proxy);
        let Some(redis) = sample.map(|sample| &sample.info).filter(|redis| redis.role == Role::Master) else {
            return false;
        };
        let was_held =
            matches!(psync, Psync::Resume(have) if self.proxy.store.master_record().held_back.contains(&have.id));
        facts.settings.config.guard.mode == GuardMode::Hold
            && !facts.link.phase.is_up()
            && !self.proxy.holds_master()
            && !matches!(psync, Psync::Resume(have) if redis.would_resume(have))
            && (was_held || shows_loss(&facts, psync, redis).is_some())
    }

    fn refuse_for_guard(&self, handshake: &Handshake, psync: Psync, sample: Option<&Reading>) -> Outcome {
        if let Some(have) = sample.and_then(|sample| shows_loss(&Facts::of(&self.proxy), psync, &sample.info)) {
            self.proxy.hold_back(have);
        }
        if self.downstream.failed_logins.is_due() {
            warn!(replica = %handshake.address(), "keeping a replica from a master that the guard has not cleared");
        }
        Outcome::Refuse(GUARDED.into())
    }

    fn judge<T>(
        &self,
        handshake: &Handshake,
        psync: Psync,
        sample: Option<&Reading>,
        rule: fn(&PortSituation<'_>) -> T,
    ) -> T {
        let facts = Facts::of(&self.proxy);
        let guard = match facts.settings.config.guard.mode {
            GuardMode::Follow => GuardState::Follows,
            GuardMode::Hold if self.proxy.holding().is_some() => GuardState::Holds,
            GuardMode::Hold => GuardState::Watches(self.proxy.link.trusted.get()),
        };
        let format = sample.and_then(|sample| sample.info.server).map(|server| server.rdb_format());
        rule(&PortSituation {
            psync,
            redis: sample.map(|sample| &sample.info),
            phase: &facts.link.phase,
            is_syncing: facts.link.phase == Phase::Syncing
                && (sample.is_some_and(|sample| sample.info.list.has_own_lines)
                    || facts.link.phase_since().elapsed() > PATIENCE / 2),
            id: facts.view.history.as_ref().map(|history| history.id()),
            verdict: facts.verdict(psync),
            guard,
            stands_aside: !facts.link.phase.is_up() && sample.is_some_and(Reading::own_link_would_allow_writes),
            shows_loss: sample.is_some_and(|sample| shows_loss(&facts, psync, &sample.info).is_some()),
            storage_degraded: self.proxy.store.trouble().is_some(),
            loads_our_snapshots: !matches!(format, Some(RdbFormat::Valkey(_)))
                || handshake.hello.version.is_some_and(Version::loads_valkey_format),
        })
    }

    async fn splice(&self, mut handshake: Handshake, reason: Option<SpliceReason>) {
        let routed = reason.map(|reason| {
            info!(replica = %handshake.address(), reason = reason.label(), "passing a replica through to Redis");
            let (peer, way) = (handshake.peer_address, Way::Spliced(reason));
            let replica = Replica::new(peer, &handshake.hello, Psync::Fresh, way, ProvedLogin::default());
            let socket = handshake.redis.local_addr().map(|address| self.proxy.own_sockets.add(address));
            (self.proxy.replicas.attach(replica), socket)
        });
        let taken_back = async {
            match &routed {
                Some((replica, _)) => replica.taken_back.notified().await,
                None => std::future::pending().await,
            }
        };
        let Handshake { peer, redis, login, auth, .. } = handshake;
        drop((login, auth));
        tokio::select! {
            () = splice::run(peer, End { stream: redis.stream, inbox: redis.inbox }, &self.spliced_connections) => {}
            () = taken_back => {}
            () = self.downstream.draining.cancelled() => {}
        }
    }
}

/// The replica's position, if it suggests that Redis has lost data.
fn shows_loss(facts: &Facts, psync: Psync, redis: &Info) -> Option<Position> {
    let Psync::Resume(have) = psync else { return None };
    let is_further = redis.role == Role::Master && have.offset > redis.position.offset;
    (is_further && facts.is_evidence_of_loss(have.id, Some(redis))).then_some(have)
}
