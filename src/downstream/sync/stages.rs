//! From PSYNC to its answer, in stages: decide, queue, obtain a snapshot. Each waits for its own events, and the
//! later ones go back to the first if its decision no longer holds.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::decide::{Facts, Verdict};
use super::obtain::{Grant, Obtained, obtain};
use super::queue::Ticket;
use super::waiting::{LINGER, until};
use crate::downstream::replica::connection::Connection;
use crate::downstream::replica::ending::Ending;
use crate::downstream::replica::writer::Writer;
use crate::protocol::{Position, Psync};
use crate::reasons::Refusal;
use crate::store::Epoch;

const KEEP_ALIVE: Duration = Duration::from_secs(1);

pub enum Answer<'a> {
    Continue(Position, Epoch),
    /// The ticket is held while the snapshot is sent.
    Full(Grant, Ticket<'a>),
    Refuse(Refusal),
}

/// Keeps the replica alive with newlines meanwhile.
pub async fn answer<'a>(connection: &Connection<'a>, writer: &mut Writer) -> Result<Answer<'a>, Ending> {
    tokio::select! {
        biased;
        answer = run(connection) => Ok(answer),
        () = connection.downstream.draining.cancelled() => Ok(Answer::Refuse(Refusal::MasterDown)),
        Err(ending) = keep_alive(writer) => Err(ending),
    }
}

async fn keep_alive(writer: &mut Writer) -> Result<Infallible, Ending> {
    loop {
        sleep(KEEP_ALIVE).await;
        writer.send(b"\n").await?;
    }
}

async fn run<'a>(connection: &Connection<'a>) -> Answer<'a> {
    let downstream = connection.downstream;
    let penalty_ends = Instant::now() + connection.replica.penalty();
    // A replica that goes back to the decision keeps its place in the queue.
    let mut place = None;
    loop {
        if let Some(answer) = decide(connection).await {
            return answer;
        }
        let decided = Instant::now();
        if Instant::now() < penalty_ends && !while_full(connection, sleep_until(penalty_ends)).await {
            continue;
        }
        let limit = downstream.proxy.settings().config.downstream.max_full_syncs;
        let ticket = place.take().unwrap_or_else(|| downstream.queue.join(limit));
        if while_full(connection, ticket.admitted()).await {
            match obtain(connection, decided).await {
                Obtained::Snapshot(grant) => return Answer::Full(grant, ticket),
                Obtained::Continue(position, epoch) => return Answer::Continue(position, epoch),
                Obtained::Refuse(refusal) => return Answer::Refuse(refusal),
                Obtained::Undecided => {}
            }
        }
        place = Some(ticket);
    }
}

/// `None` if the replica needs a snapshot.
async fn decide<'a>(connection: &Connection<'a>) -> Option<Answer<'a>> {
    let proxy = &connection.downstream.proxy;
    let mut store_changes = proxy.store.changes();
    let mut link_changes = proxy.link.changes();
    let mut heads = proxy.store.heads();
    let mut lingering_since = None;
    loop {
        let facts = Facts::of(proxy);
        let deadline = match facts.verdict(connection.psync) {
            Verdict::Continue(position) => return Some(Answer::Continue(position, facts.view.epoch)),
            // An ACK link discards what it gets, so it is worth no snapshot.
            Verdict::Full(_) if connection.hello.proxy_link > Some(1) => {
                return Some(Answer::Refuse(Refusal::NoSnapshot));
            }
            Verdict::Full(_) => return None,
            Verdict::Refuse(refusal) => {
                if let (Refusal::HeldBack, Psync::Resume(position)) = (refusal, connection.psync) {
                    proxy.hold_back(position);
                }
                return Some(Answer::Refuse(refusal));
            }
            Verdict::Linger(refusal) => {
                let deadline = *lingering_since.get_or_insert_with(Instant::now) + LINGER;
                if Instant::now() >= deadline {
                    return Some(Answer::Refuse(refusal));
                }
                Some(deadline)
            }
            Verdict::AwaitHistory => {
                lingering_since = None;
                None
            }
        };
        drop(facts);
        tokio::select! {
            _ = store_changes.changed() => {}
            () = link_changes.changed() => {}
            _ = heads.changed(), if deadline.is_some() => {}
            () = until(deadline) => {}
        }
    }
}

/// Waits for `event`. False if the replica's need of a snapshot ends first.
async fn while_full(connection: &Connection<'_>, event: impl Future<Output = ()>) -> bool {
    let proxy = &connection.downstream.proxy;
    let overturned = async {
        let mut store_changes = proxy.store.changes();
        let mut link_changes = proxy.link.changes();
        while matches!(Facts::of(proxy).verdict(connection.psync), Verdict::Full(_)) {
            tokio::select! {
                _ = store_changes.changed() => {}
                () = link_changes.changed() => {}
            }
        }
    };
    tokio::select! {
        biased;
        () = event => true,
        () = overturned => false,
    }
}
