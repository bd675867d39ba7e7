//! A connection from its first byte until it asks for the stream, or leaves.

pub(super) mod auth;
mod commands;
mod info;
mod redirect;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::serve::{SyncRequest, serve_psync};
use super::shared::Downstream;
use crate::net::{Inbox, Pass, Stream};
use crate::protocol::{Reply, resp};
use auth::Verified;
use commands::{Handled, Visitor};

/// The time that a client has to finish TLS and log in.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a subscribed Sentinel is sent a message, since it reopens a subscription that stays silent.
const HELLO_INTERVAL: Duration = Duration::from_secs(2);
/// Room for a replica's whole handshake. The buffer grows for longer requests.
const REQUEST_BUFFER: usize = 1024;

pub async fn run(downstream: Arc<Downstream>, stream: TcpStream, peer: SocketAddr, mut pass: Pass) {
    let evicted = pass.evicted();
    let asked = tokio::select! {
        // Boxed, so that a replica does not carry the handshake's state for the rest of its life.
        asked = Box::pin(converse(&downstream, stream, peer, &mut pass)) => asked,
        () = evicted => return downstream.proxy.counters.connections_refused.inc(),
        () = downstream.draining.cancelled() => return,
    };
    match asked {
        Ok(Some(request)) if pass.settle() => serve_psync(&downstream, request).await,
        Ok(_) => {}
        Err(error) => downstream.report_failed_connection(peer, &error),
    }
}

async fn converse(
    downstream: &Downstream,
    stream: TcpStream,
    peer: SocketAddr,
    pass: &mut Pass,
) -> io::Result<Option<Box<SyncRequest>>> {
    let mut deadline = Instant::now() + HANDSHAKE_TIMEOUT;
    let settings = downstream.proxy.settings();
    let dialled = stream.local_addr()?.ip().to_canonical();
    let mut stream = timeout_at(deadline, Stream::accept(stream, &settings.tls)).await??;
    let mut client = Visitor::new(downstream, peer, dialled, Verified::of_handshake(&settings.config.downstream));
    drop(settings);
    let mut inbox = Inbox::default();
    // Whether a command that arrived together with the next one has been answered.
    let mut pipelined = false;
    loop {
        let outcome = match resp::parse_request(inbox.data()) {
            Ok(Some((request, len))) => {
                inbox.skip(len);
                if request.is_empty() {
                    continue;
                }
                match client.execute(&request) {
                    Handled::Sync(_) if pipelined => {
                        Reply::error("ERR SYNC and PSYNC are invalid with pending output").into()
                    }
                    outcome => outcome,
                }
            }
            Ok(None) => {
                let wake = if client.is_subscribed() { Instant::now() + HELLO_INTERVAL } else { deadline };
                // Doubling keeps a request that trickles in from being copied over and over.
                let growth = inbox.data().len().max(REQUEST_BUFFER);
                match timeout_at(wake, inbox.fill(&mut stream, growth)).await {
                    Ok(read) => {
                        read?;
                        pipelined = false;
                        tokio::task::coop::consume_budget().await;
                        continue;
                    }
                    Err(_) if client.is_subscribed() => client.idle_message(),
                    Err(elapsed) => return Err(elapsed.into()),
                }
            }
            Err(error) => client.reject(error),
        };
        if client.is_logged_in() {
            pass.recognise();
            deadline = Instant::now() + downstream.proxy.settings().config.downstream.timeout.max(HANDSHAKE_TIMEOUT);
        }

        let mut wire = Vec::new();
        match &outcome {
            &Handled::Sync(psync) => {
                let login = client.login();
                return Ok(Some(Box::new(SyncRequest { stream, inbox, peer, hello: client.hello, psync, login })));
            }
            Handled::HangUp => return Ok(None),
            Handled::Silence => {}
            Handled::Reply(reply) | Handled::Last(reply) | Handled::CutShort(reply) => reply.encode(&mut wire),
        }
        pipelined |= !wire.is_empty();
        let sent = async {
            stream.write_all(&wire).await?;
            stream.flush().await
        };
        timeout_at(deadline, sent).await??;
        if matches!(outcome, Handled::CutShort(_)) {
            // The client reads the reply only once it has sent the rest.
            let rest = async {
                stream.shutdown().await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            };
            return timeout_at(deadline, rest).await?.map(|_| None);
        }
        if matches!(outcome, Handled::Last(_)) {
            return Ok(None);
        }
        if Instant::now() > deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        // A client that pipelines must not keep the thread from the replicas.
        tokio::task::yield_now().await;
    }
}
