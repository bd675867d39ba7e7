//! From PSYNC to its answer: decides, and decides again while it keeps the replica alive with newlines.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::error;

use crate::bridge::{Bridge, FullReason, Phase, Refusal};
use crate::config::GuardMode;
use crate::downstream::feed::outlet::Outlet;
use crate::downstream::replica::{Connection, Ending};
use crate::downstream::sync::decide::{Choice, Situation, Supply, Verdict, choose, decide};
use crate::downstream::sync::throttle::Ticket;
use crate::protocol::{Position, Psync, ReplId, Role};
use crate::store::{Epoch, Snapshot, View};

/// How long a replica waits for the proxy to catch up, or to find its master, before it is told to come back.
const LINGER: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// The head moves too often to be watched by everyone who waits.
const RECHECK: Duration = Duration::from_millis(50);
const MAX_HELD_BACK: usize = 64;

pub enum Answer<'a> {
    Continue(Position, Epoch),
    Full(Grant<'a>),
    Refuse(Refusal),
}

pub struct Grant<'a> {
    pub snapshot: Arc<Snapshot>,
    /// The id to announce.
    pub id: ReplId,
    pub reason: FullReason,
    pub _ticket: Ticket<'a>,
}

pub async fn negotiate<'a>(connection: &Connection<'a>, outlet: &mut Outlet) -> Result<Answer<'a>, Ending> {
    let Connection { downstream, hello, psync, replica } = connection;
    let bridge = &downstream.bridge;
    let (mut changes, mut phases) = (bridge.store.changes(), bridge.link.changes());
    let (mut fetches, mut departures) = (bridge.demand.fetcher(), downstream.throttle.departures());
    let not_before = Instant::now() + replica.penalty();
    let (mut ticket, mut want, mut first_round) = (None, None, None);
    // When something was last under way that could change the answer.
    let (mut last_progress, mut kept_alive) = (Instant::now(), Instant::now());
    loop {
        // In this order: a fetch that counts as finished has installed its snapshot, and a link that is up its id.
        let fetcher = fetches.borrow_and_update().clone();
        let link = bridge.link.state();
        let phase = link.phase.clone();
        let following = link.is_following();
        let (view, settings, now) = (bridge.store.view(), bridge.settings(), Instant::now());
        let config = &settings.config;
        let mut wanted = None;
        let patience = match judge(bridge, *psync, &view, &phase, following) {
            Verdict::Continue(position) => return Ok(Answer::Continue(position, view.epoch)),
            Verdict::Refuse(refusal) => return Ok(Answer::Refuse(refusal)),
            Verdict::Linger(refusal) => Some((LINGER, refusal)),
            Verdict::AwaitHistory => None,
            // An ACK link discards what it gets, so it is worth no snapshot.
            Verdict::Full(_) if hello.proxy_link > Some(1) => return Ok(Answer::Refuse(Refusal::NoSnapshot)),
            Verdict::Full(_) if now < not_before => None,
            Verdict::Full(reason) => match ticket.take().unwrap_or_else(|| downstream.throttle.ticket()) {
                turn if turn.may_run(config.downstream.max_full_syncs) => {
                    let tried = fetcher.finished > *first_round.get_or_insert(fetcher.finished);
                    let settle_for_stale = tried || fetcher.backing_off;
                    let patience =
                        match choose(*psync, hello, &Supply { view: &view, phase: &phase, config, settle_for_stale }) {
                            Choice::Refuse(refusal) => return Ok(Answer::Refuse(refusal)),
                            Choice::Send(snapshot) if can_frame(connection, &snapshot) => {
                                let current = view.history.as_ref().filter(|_| phase != Phase::Syncing);
                                let id = current.map_or(snapshot.position.id, |history| history.id());
                                return Ok(Answer::Full(Grant { snapshot, id, reason, _ticket: turn }));
                            }
                            Choice::Send(_) => None,
                            Choice::Wait => {
                                (phase != Phase::Syncing).then_some((config.downstream.timeout, Refusal::NoSnapshot))
                            }
                            Choice::Fetch(floor) => {
                                wanted = Some((fetcher.finished, floor));
                                let patience = if phase.is_up() { config.downstream.timeout } else { LINGER };
                                // Only the first fetch stops the clock, so that failures in a row end in a refusal.
                                (!fetcher.running || tried).then_some((patience, Refusal::NoSnapshot))
                            }
                        };
                    ticket = Some(turn);
                    patience
                }
                turn => {
                    ticket = Some(turn);
                    None
                }
            },
        };
        if wanted != want.as_ref().map(|(wanted, _)| *wanted) {
            want = wanted.map(|(round, floor)| ((round, floor), bridge.demand.want(round, floor)));
        }
        match patience {
            Some((patience, refusal)) if now > last_progress + patience && !(wanted.is_some() && fetcher.running) => {
                return Ok(Answer::Refuse(refusal));
            }
            Some(_) => {}
            None => last_progress = now,
        }
        if now >= kept_alive + KEEP_ALIVE {
            outlet.send(b"\n").await?;
            kept_alive = now;
        }
        tokio::select! {
            _ = changes.changed() => {}
            _ = phases.changed() => {}
            _ = fetches.changed() => {}
            _ = departures.changed() => {}
            () = tokio::time::sleep(RECHECK) => {}
            () = downstream.draining.cancelled() => return Ok(Answer::Refuse(Refusal::MasterDown)),
        }
    }
}

/// A snapshot of unknown length needs the mark. `redis-cli` loses a command after one, so SYNC waits for the length.
fn can_frame(connection: &Connection<'_>, snapshot: &Snapshot) -> bool {
    snapshot.total_len().is_some() || (connection.hello.eof && connection.psync != Psync::Legacy)
}

/// `decide`, with what the guard knows going in and what it learns coming out.
fn judge(bridge: &Bridge, psync: Psync, view: &View, phase: &Phase, following: bool) -> Verdict {
    let (settings, record) = (bridge.settings(), bridge.store.master_record());
    let held_master = record.hold.as_ref().and_then(|_| bridge.link.state().info().cloned());
    let situation = Situation {
        view,
        phase,
        following,
        serve_stale: settings.config.downstream.serve_stale,
        held_back: (settings.config.guard.mode == GuardMode::Hold).then_some(&record.held_back),
        restoring: held_master.filter(|info| matches!(info.role, Role::Replica { .. })).map(|info| info.position.id),
    };
    let verdict = decide(psync, &situation);
    if let (Verdict::Refuse(Refusal::HeldBack), Psync::Resume(Position { id, offset })) = (verdict, psync) {
        let news = bridge.store.update_master_record(|record| {
            record.held_back.retain(|&held| view.history.as_ref().is_none_or(|history| !history.has_seen(held)));
            let news = !record.held_back.contains(&id) && record.held_back.len() < MAX_HELD_BACK;
            record.held_back.extend(news.then_some(id));
            news
        });
        if news {
            bridge.counters.guard_trips.inc();
            error!(
                %id, %offset, head = %view.head,
                "the guard is holding back replicas that are further than the master, which may have lost its data; \
                 restore the master from one of them, or run `psync-proxy accept` to overwrite them"
            );
        }
    }
    verdict
}
