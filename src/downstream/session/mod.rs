//! A connection from its first byte until it asks for the stream, or leaves.

pub(super) mod auth;
pub(super) mod commands;
pub(super) mod info;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tracing::{debug, warn};

use crate::downstream::Downstream;
use crate::downstream::replica;
use crate::downstream::session::commands::{Client, Outcome};
use crate::net::{Inbox, Pass, Stream};
use crate::protocol::{Psync, Reply, resp};

/// To finish TLS and log in.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Room for a replica's whole handshake. The buffer grows for longer requests.
pub const REQUEST_BUFFER: usize = 1024;
/// Sentinel reopens a subscription that stays silent.
const HELLO_INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(downstream: Arc<Downstream>, stream: TcpStream, peer: SocketAddr, mut pass: Pass) {
    let evicted = pass.evicted();
    let mut client = Client::new(&downstream, peer);
    let asked = tokio::select! {
        // Boxed, so that a replica does not carry the handshake's state for the rest of its life.
        asked = Box::pin(converse(&downstream, stream, &mut client, &mut pass)) => asked,
        () = evicted => return downstream.bridge.counters.connections_refused.inc(),
        () = downstream.draining.cancelled() => return,
    };
    match asked {
        Ok(Some((stream, inbox, psync))) if pass.settle() => {
            replica::serve(&downstream, stream, inbox, peer, client.hello, psync).await
        }
        Ok(_) => {}
        Err(error) if error.kind() == io::ErrorKind::InvalidData && downstream.failed_logins.is_due() => {
            warn!(%peer, %error, "a client's TLS handshake failed");
        }
        Err(error) => debug!(%peer, %error, "closed a client's connection"),
    }
}

async fn converse(
    downstream: &Downstream,
    stream: TcpStream,
    client: &mut Client<'_>,
    pass: &mut Pass,
) -> io::Result<Option<(Stream, Inbox, Psync)>> {
    let mut deadline = Instant::now() + HANDSHAKE_TIMEOUT;
    let mut stream = timeout_at(deadline, Stream::accept(stream, &downstream.bridge.settings().tls)).await??;
    let mut inbox = Inbox::default();
    loop {
        let outcome = match resp::parse_request(inbox.data()) {
            Ok(Some((request, len))) => {
                inbox.skip(len);
                if request.is_empty() {
                    continue;
                }
                client.execute(&request)
            }
            Ok(None) => {
                let wake = if client.is_subscribed() { Instant::now() + HELLO_INTERVAL } else { deadline };
                // Doubling keeps a request that trickles in from being copied over and over.
                let growth = inbox.data().len().max(REQUEST_BUFFER);
                match timeout_at(wake, inbox.fill(&mut stream, growth)).await {
                    Ok(read) => {
                        read?;
                        tokio::task::coop::consume_budget().await;
                        continue;
                    }
                    Err(_) if client.is_subscribed() => client.idle_message(),
                    Err(elapsed) => return Err(elapsed.into()),
                }
            }
            Err(error) => Outcome::Last(Reply::error(format!("ERR Protocol error: {error}"))),
        };
        if client.is_logged_in() {
            pass.recognise();
            deadline = Instant::now() + downstream.bridge.settings().config.downstream.timeout.max(HANDSHAKE_TIMEOUT);
        }

        let mut wire = Vec::new();
        match &outcome {
            Outcome::Sync(psync) => return Ok(Some((stream, inbox, *psync))),
            Outcome::HangUp => return Ok(None),
            Outcome::Silence => {}
            Outcome::Reply(reply) | Outcome::Last(reply) => reply.encode(&mut wire),
        }
        let sent = async {
            stream.write_all(&wire).await?;
            stream.flush().await
        };
        timeout_at(deadline, sent).await??;
        if matches!(outcome, Outcome::Last(_)) {
            return Ok(None);
        }
        if Instant::now() > deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        // A client that pipelines must not keep the thread from the replicas.
        tokio::task::yield_now().await;
    }
}
