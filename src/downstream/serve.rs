//! Serves one PSYNC on one connection. Three things run side by side until one of them ends it: the sender,
//! the listener for ACKs, and a watchdog.

use std::net::SocketAddr;
use std::sync::Arc;

use tracing::{info, warn};

use super::feed;
use super::feed::horizon::HorizonKeeper;
use super::replica::connection::Connection;
use super::replica::ending::Ending;
use super::replica::writer::Writer;
use super::shared::Downstream;
use super::sync::obtain::Grant;
use super::sync::queue::Ticket;
use super::sync::send::send_snapshot;
use super::sync::stages::{self, Answer};
use crate::config::Credentials;
use crate::net::{Inbox, Stream, without_waiting};
use crate::protocol::{Hello, Position, Psync, PsyncReply, Reply};
use crate::reasons::{Disconnect, Refusal};
use crate::replicas::{ProvedLogin, Replica, ReplicaState};
use crate::store::{Coverage, Cursor, View};

/// A connection that has logged in and sent PSYNC or SYNC, which has not been answered. It is passed in a box, or
/// every future that it passes through would keep room for it.
pub struct SyncRequest {
    pub stream: Stream,
    /// What the replica has sent since the request.
    pub inbox: Inbox,
    pub peer: SocketAddr,
    pub hello: Hello,
    pub psync: Psync,
    /// The user and password that the replica has logged in with, if any.
    pub login: Option<Credentials>,
}

/// Returns when the connection has ended.
pub async fn serve_psync(downstream: &Downstream, request: Box<SyncRequest>) {
    serve_psync_with(downstream, request, |_| std::future::pending()).await
}

/// Like `serve_psync`, but also runs `beside`, which follows the replica and may end the connection.
pub async fn serve_psync_with<F: Future<Output = Ending>>(
    downstream: &Downstream,
    request: Box<SyncRequest>,
    beside: impl FnOnce(Arc<Replica>) -> F,
) {
    let SyncRequest { mut stream, inbox, peer, hello, psync, login } = *{ request };
    let Ok(sink) = stream.sink() else { return };
    let login = ProvedLogin { credentials: login, encrypted: stream.is_encrypted() };
    let (incoming, outgoing) = tokio::io::split(stream);
    let mut writer = Writer::new(outgoing, sink, downstream.proxy.clone());
    let connection = Connection::attach(downstream, peer, hello, psync, login);
    // The reason why we closed our side, kept while we wait for the replica to close its own.
    let mut closing_for = None;
    let ending = tokio::select! {
        biased;
        result = send(&connection, &mut writer, &mut closing_for) => match result {
            Ok(()) => return,
            Err(ending) => ending,
        },
        Err(ending) = connection.listen(incoming, inbox) => ending,
        Err(ending) = connection.watchdog() => ending,
        ending = beside(connection.replica.shared()) => ending,
    };
    // Redis 6.2 forgets its position if it gets no answer.
    if let Some(line) = ending.refusal.filter(|_| connection.replica.progress().state == ReplicaState::Waiting) {
        let _ = without_waiting(writer.send(&[line, b"\r\n"].concat())).await;
    }
    // Drop the writer before the replica leaves the table, since the stream may then go on without it.
    drop(writer);
    connection.report(closing_for.unwrap_or(ending));
}

/// Sends the answer, any snapshot, and then the stream. It returns `Ok` only if the replica was refused.
async fn send(
    connection: &Connection<'_>,
    writer: &mut Writer,
    closing_for: &mut Option<Ending>,
) -> Result<(), Ending> {
    let proxy = &connection.downstream.proxy;
    let (cursor, horizon) = match Box::pin(stages::answer(connection, writer)).await? {
        Answer::Refuse(refusal) => return refuse(connection, writer, refusal).await,
        Answer::Continue(Position { id, offset }, epoch) => {
            let horizon = HorizonKeeper::of_resume(connection, Position { id, offset });
            proxy.counters.partial_sync().inc();
            info!(replica = %connection.replica.address, %offset, "partial resync");
            connection.replica.note_load(true);
            connection.begin_stream(ReplicaState::Online, epoch, Position { id, offset }, offset).await;
            writer.grant(connection, PsyncReply::Continue(connection.hello.psync2.then_some(id))).await?;
            (Ok(Cursor::new(proxy.store.clone(), epoch, offset)), horizon)
        }
        Answer::Full(grant, ticket) => {
            let from = Position { id: grant.id, ..grant.snapshot.position };
            let horizon = HorizonKeeper::of_full_sync(connection, from, grant.horizon);
            (Box::pin(horizon.close_during(full_sync(connection, writer, grant, ticket))).await?, horizon)
        }
    };
    *closing_for = Some(match cursor {
        Ok(cursor) => feed::run(connection, writer, cursor, &horizon).await.map(|()| Ending::shutdown())?,
        Err(ending) => ending,
    });
    writer.close().await?;
    tokio::time::sleep(proxy.settings().config.downstream.timeout).await;
    Err(Ending::timeout())
}

async fn refuse(connection: &Connection<'_>, writer: &mut Writer, refusal: Refusal) -> Result<(), Ending> {
    // Any other error would make a replica drop its position and fall back to SYNC.
    let text = match refusal {
        Refusal::Ahead => "NOMASTERLINK The proxy has not caught up with this replica yet",
        Refusal::MasterDown => "NOMASTERLINK Can't SYNC while not connected with my master",
        Refusal::HeldBack => "NOMASTERLINK Held back: this replica is further than the master; see psync-proxy accept",
        Refusal::NoSnapshot => "NOMASTERLINK The proxy cannot get a snapshot at the moment",
        Refusal::RdbFormat => {
            "NOMASTERLINK The snapshot is in Valkey 9's format, which this replica cannot load; lower upstream.announce_version on the proxy"
        }
        Refusal::Failover => {
            "ERR PSYNC FAILOVER can't be sent to psync-proxy, which cannot become a master; use FAILOVER TO"
        }
    };
    connection.downstream.proxy.counters.refusal(refusal).inc();
    // Log a refusal only once, since a refused replica comes back every second.
    if connection.replica.note_refusal(refusal) {
        warn!(replica = %connection.replica.address, reason = refusal.label(), answer = text, "refused to sync");
    }
    let mut wire = Vec::new();
    Reply::error(text).encode(&mut wire);
    writer.send(&wire).await
}

/// Sends the snapshot. Gives the cursor to go on with, or the reason why nothing follows.
async fn full_sync(
    connection: &Connection<'_>,
    writer: &mut Writer,
    grant: Grant,
    ticket: Ticket<'_>,
) -> Result<Result<Cursor, Ending>, Ending> {
    let proxy = &connection.downstream.proxy;
    let offset = grant.snapshot.position.offset;
    proxy.counters.full_sync(grant.reason).inc();
    connection.replica.note_full_sync(grant.reason);
    info!(replica = %connection.replica.address, reason = grant.reason.label(), %offset, "full sync");
    let closing = send_snapshot(connection, writer, &grant).await?;

    // The view is taken first, so that a change after it shows as a change of epoch.
    let View { history, epoch, head, .. } = proxy.store.view();
    let joins = history.is_some_and(|history| history.id() == grant.id)
        && proxy.store.coverage(&grant.snapshot) == Coverage::Usable;
    let id = grant.id;
    if !connection.hello.rdb_only {
        connection.replica.note_given(grant.snapshot.outside_changes);
    }
    drop(grant);
    drop(ticket);
    if joins {
        connection.begin_stream(ReplicaState::Loading, epoch, Position { id, offset }, head).await;
    }
    writer.send(&closing.bytes).await?;
    if !connection.replica.kind.acknowledges() {
        connection.replica.update(|progress| progress.state = ReplicaState::Online);
        proxy.counters.full_sync_duration.observe(connection.replica.connected.elapsed().as_secs_f64());
    }
    if connection.hello.rdb_only {
        return Ok(Err(Ending::new(Disconnect::Done, "it has its snapshot")));
    }
    if !joins {
        // The replica keeps the snapshot, and learns the new id when it comes back to resume.
        return Ok(Err(Ending::history_changed()));
    }
    // A replica finds the end mark only at the very end of a read, so nothing may follow the mark until its first ACK.
    if closing.marked {
        connection.loaded.notified().await;
    }
    Ok(Ok(Cursor::new(proxy.store.clone(), epoch, offset)))
}
