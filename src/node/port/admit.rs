//! Gives a new connection its own connection to Redis, or turns it away with the reason.
//!
//! When clients have filled the port, a few places are left for replicas. Whoever gets one of those must ask for the
//! stream at once.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::{debug, warn};

use super::dial::{Caller, DialError};
use super::handshake::{Handshake, NextCommand};
use super::login::Login;
use super::splice::End;
use crate::downstream::PORT_FULL;
use crate::net::{Inbox, Pass, Stream, canonical, without_waiting};
use crate::node::shared::Node;
use crate::protocol::resp;
use crate::upstream::ClientError;

const TLS_TIMEOUT: Duration = Duration::from_secs(10);
/// A replica sends its `PING` as soon as it is connected.
const FIRST_COMMAND_TIMEOUT: Duration = Duration::from_millis(500);
const REPLICA_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// The start of an answer to `PING` that a client takes for an error, but after which a replica goes on.
const REPLICAS_ONLY: &str = "-ERR operation not permitted: ";

impl Node {
    pub(super) async fn admit(
        &self,
        stream: TcpStream,
        address: SocketAddr,
        pass: &mut Pass,
    ) -> Option<Box<Handshake>> {
        // Redis decides how long a connection may stay, so one that has a place is never evicted.
        let has_place = pass.settle_within(self.downstream.connection_limit());
        let dialled = canonical(stream.local_addr().ok()?);
        let settings = self.proxy.settings();
        let stream = match while_admitted(pass, TLS_TIMEOUT, Stream::accept(stream, &settings.tls)).await? {
            Ok(stream) => stream,
            Err(error) => {
                self.downstream.report_failed_connection(address, &error);
                return None;
            }
        };
        let caller = Caller { ip: address.ip(), dialled, certified: stream.has_peer_certificate() };
        let mut peer = End { stream, inbox: Inbox::default() };
        if !has_place && !greets_as_replica(&mut peer, pass).await {
            return self.turn_away(&mut peer).await;
        }
        let redis = match self.dialer.connect(caller, &settings).await {
            Ok(redis) => redis,
            Err(error) => {
                let is_down = matches!(error, DialError::Failed(ClientError::Connect(_)));
                let Some(orphans) = (is_down && has_place).then(|| self.orphans_at(address)).flatten() else {
                    return self.report_no_redis(&mut peer, address, error).await;
                };
                Box::pin(self.resume_orphan(peer, address, orphans)).await;
                return None;
            }
        };
        let mut handshake = Handshake::new(peer, address, redis, Login::new(self.dialer.clone(), caller));
        if !has_place {
            let next = while_admitted(pass, REPLICA_HANDSHAKE_TIMEOUT, handshake.next()).await;
            if !(matches!(next, Some(Ok(NextCommand::Sync { .. }))) && pass.settle()) {
                return self.turn_away(&mut handshake.peer).await;
            }
        }
        Some(Box::new(handshake))
    }

    async fn turn_away(&self, peer: &mut End) -> Option<Box<Handshake>> {
        self.downstream.report_port_full();
        say_last(peer, &format!("-ERR {PORT_FULL}")).await;
        None
    }

    async fn report_no_redis(&self, peer: &mut End, address: SocketAddr, error: DialError) -> Option<Box<Handshake>> {
        match error {
            DialError::Denied(denial) => {
                self.proxy.counters.connections_refused.inc();
                if self.denials.is_due() {
                    warn!(peer = %address, reason = %denial, "kept a client from Redis");
                }
                say_last(peer, &format!("-DENIED {denial}")).await;
            }
            // As when it dials a Redis that is down, the client gets no answer, only a closed connection.
            DialError::Failed(ClientError::Connect(error)) if error.kind() == io::ErrorKind::ConnectionRefused => {
                debug!(peer = %address, %error, "closed a connection, since Redis is down");
            }
            DialError::Failed(error) if self.denials.is_due() => {
                warn!(peer = %address, %error, "closed a connection, since Redis cannot be reached for it");
            }
            DialError::Failed(_) => {}
        }
        None
    }
}

/// `None` after `patience`, or when the connection has had to make room for another.
async fn while_admitted<T>(pass: &Pass, patience: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        done = timeout(patience, work) => done.ok(),
        () = pass.evicted() => None,
    }
}

/// Answers a first `PING`, and waits for the `AUTH` or `REPLCONF` with which a replica follows it.
async fn greets_as_replica(peer: &mut End, pass: &mut Pass) -> bool {
    let Some(Some(len)) = while_admitted(pass, FIRST_COMMAND_TIMEOUT, next_is(peer, &["ping"])).await else {
        return false;
    };
    peer.inbox.skip(len);
    pass.recognise();
    let goes_on = async {
        peer.say(format!("{REPLICAS_ONLY}{PORT_FULL}").as_bytes()).await.ok()?;
        next_is(peer, &["auth", "replconf"]).await
    };
    while_admitted(pass, REPLICA_HANDSHAKE_TIMEOUT, goes_on).await.flatten().is_some()
}

/// The length of the next command, if it has one of these names. It stays in the inbox.
async fn next_is(peer: &mut End, names: &[&str]) -> Option<usize> {
    loop {
        match resp::parse_request(peer.inbox.data()).ok()? {
            Some((request, len)) => {
                let name = request.first()?;
                return names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())).then_some(len);
            }
            None => peer.inbox.fill_sparingly(&mut peer.stream).await.ok()?,
        }
    }
}

/// Sends a last line and closes without waiting, since a new socket has room for a line.
async fn say_last(peer: &mut End, line: &str) {
    without_waiting(async {
        peer.say(line.as_bytes()).await?;
        peer.stream.shutdown().await?;
        // A request that is left unread would turn the close into a reset.
        peer.inbox.fill_sparingly(&mut peer.stream).await
    })
    .await;
}
