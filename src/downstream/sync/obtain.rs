//! The stage that finds a replica its snapshot, has one fetched, or gives up.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};

use super::choose::{Choice, Settle, Supply, SyncWish, choose};
use super::decide::{Facts, Verdict};
use super::waiting::{LINGER, until};
use crate::downstream::feed::horizon::{Horizon, look_at_master};
use crate::downstream::replica::connection::Connection;
use crate::protocol::{Offset, Position, Psync, ReplId};
use crate::proxy::Proxy;
use crate::reasons::{FullReason, Refusal, Stale};
use crate::snapshots::freshness::ShortTail;
use crate::snapshots::{FetchState, Want, freshness};
use crate::store::{Epoch, LastMarks, Snapshot, View};
use crate::upstream::{MasterHead, Phase};

/// Replicas that ask within this time of a fetch's start share it, whatever was written meanwhile.
const TOGETHER: Duration = Duration::from_secs(2);
/// A link that is down for less than this, as after a start, is most likely about to come up.
const RECONNECT: Duration = Duration::from_secs(1);
/// How long to wait for a look at the master while a new history arrives. The horizon stays open if it takes longer.
const LOOK_DURING_SYNC: Duration = Duration::from_secs(1);
/// How often a waiting backup looks at the link again, since nothing announces that a link has gone silent.
const SILENCE_RECHECK: Duration = Duration::from_millis(500);

pub struct Grant {
    pub snapshot: Arc<Snapshot>,
    /// The id to announce.
    pub id: ReplId,
    pub reason: FullReason,
    pub horizon: Horizon,
}

pub enum Obtained {
    Snapshot(Grant),
    /// With no master and no donor, a late resume is better than a stale snapshot.
    Continue(Position, Epoch),
    Refuse(Refusal),
    /// The decision has changed. The replica may be able to resume after all, or may have to be refused.
    Undecided,
}

enum ObtainStep {
    Done(Obtained),
    Wait { deadline: Option<Instant>, for_head: bool },
}

/// The stream as it stood when the replica's turn came. The master's own snapshot would be no older.
#[derive(Clone, Copy)]
struct Turn {
    epoch: Epoch,
    marks: LastMarks,
    outside_changes: u64,
    /// How far the master was known to be.
    horizon: Horizon,
    /// The upstream's offset if our head had not reached it, and otherwise zero.
    unseen_until: Offset,
    shared_from: Option<Offset>,
}

/// A time in which nothing is under way that is likely to bring a snapshot.
#[derive(Clone, Copy)]
struct Idle {
    since: Instant,
    /// Whether the proxy was following the master. The idle time starts anew when that changes.
    following: bool,
}

struct Wait<'a> {
    connection: &'a Connection<'a>,
    first_round: u64,
    asked: Instant,
    turn: Turn,
    /// When a backup asked. It is cleared once a later INFO has told where the master stands.
    backup_asked: Option<Instant>,
    want: Option<Want>,
    idle: Option<Idle>,
}

/// `asked` is when the replica was found to need a snapshot. The master might have forked for it at any time since, so
/// those in a queue can share one look at the master.
pub async fn obtain(connection: &Connection<'_>, asked: Instant) -> Obtained {
    let proxy = &connection.downstream.proxy;
    let backup_asked = connection.hello.is_backup().then(Instant::now);
    let unseen_until = catch_up(proxy, backup_asked.unwrap_or(asked)).await;
    let mut store_changes = proxy.store.changes();
    let mut link_changes = proxy.link.changes();
    let mut fetch_changes = proxy.demand.fetcher_changes();
    let mut heads = proxy.store.heads();
    let fetcher = proxy.demand.fetcher();
    let turn = Turn { unseen_until, ..Turn::now(&Facts::of(proxy), &fetcher, asked) };
    let mut wait =
        Wait { connection, first_round: fetcher.finished, asked, turn, backup_asked, want: None, idle: None };
    loop {
        match wait.step() {
            ObtainStep::Done(obtained) => return obtained,
            ObtainStep::Wait { deadline, for_head } => tokio::select! {
                _ = store_changes.changed() => {}
                () = link_changes.changed() => {}
                () = fetch_changes.changed() => {}
                _ = heads.changed(), if for_head => {}
                () = until(deadline) => {}
            },
        }
    }
}

/// Gives the proxy a moment to catch up, since what it has yet to receive, scan or be told of may make its snapshot
/// stale. Returns the upstream's offset if the head is still short of it, and otherwise zero.
async fn catch_up(proxy: &Proxy, asked: Instant) -> Offset {
    let downtime = proxy.link.state().downtime();
    let back = proxy.link.wait_until(|link| !matches!(link.phase, Phase::Down(..) | Phase::Masterless(_)));
    let _ = timeout(RECONNECT.saturating_sub(downtime), back).await;

    let mut store_changes = proxy.store.changes();
    let mut heads = proxy.store.heads();
    while proxy.store.view().marks.is_scanning() {
        let _ = store_changes.changed().await;
    }
    let began = Instant::now();
    // A look from before the link came up may have been at another server, or at one that was loading.
    proxy.key_watch.look_since(proxy, asked.into_std().max(proxy.link.state().phase_since())).await;
    while Some(proxy.link.state()).is_some_and(|link| link.phase == Phase::Syncing && link.info().is_some())
        && MasterHead::latest(proxy).is_none_or(|head| head.as_of < began.into_std())
        && began.elapsed() < LOOK_DURING_SYNC
    {
        look_at_master(proxy).await;
    }
    let link = proxy.link.state();
    let epoch = proxy.store.view().epoch;
    let target = freshness::upstream_offset(&link, &proxy.store.view()).unwrap_or_default();
    let is_short = |view: &View| view.epoch == epoch && view.head < target;
    let is_worth_waiting = || {
        let view = proxy.store.view();
        is_short(&view) && view.usable_snapshot().is_some()
    };
    let reached = async {
        while is_worth_waiting() {
            let _ = heads.changed().await;
        }
    };
    let _ = timeout_at(began + LINGER, reached).await;
    if is_short(&proxy.store.view()) { target } else { Offset::ZERO }
}

impl Turn {
    fn now(Facts { view, settings, .. }: &Facts, fetcher: &FetchState, asked: Instant) -> Self {
        let together = fetcher.running.filter(|start| start.epoch == view.epoch && start.at.elapsed() < TOGETHER);
        let shared_from = together.map(|start| start.offset);
        let horizon = Horizon::open(view.resume, asked.into_std());
        let outside_changes = view.outside_changes.noticed;
        let marks = view.marks.last(&settings.config.snapshot.plain_commands);
        Self { epoch: view.epoch, marks, outside_changes, horizon, unseen_until: Offset::ZERO, shared_from }
    }
}

impl<'a> Wait<'a> {
    fn step(&mut self) -> ObtainStep {
        let connection = self.connection;
        let proxy = &connection.downstream.proxy;
        // Read the fetcher before the store, since a fetch that counts as finished has installed its snapshot already.
        let fetcher = proxy.demand.fetcher();
        let facts = Facts::of(proxy);
        let Verdict::Full(reason) = facts.verdict(connection.psync) else {
            return ObtainStep::Done(Obtained::Undecided);
        };
        let link = &facts.link;
        let following = link.is_following();
        let tried = fetcher.finished > self.first_round;
        let running = fetcher.running.is_some();

        if let Some(asked) = self.backup_asked.filter(|_| following) {
            if link.info_predates(asked.into_std()) {
                return ObtainStep::Wait { deadline: Some(Instant::now() + SILENCE_RECHECK), for_head: false };
            }
            let unseen_until = freshness::upstream_offset(link, &facts.view).filter(|&end| facts.view.head < end);
            self.turn =
                Turn { unseen_until: unseen_until.unwrap_or_default(), ..Turn::now(&facts, &fetcher, self.asked) };
            self.backup_asked = None;
        }
        let request = self.request(&facts, &fetcher, following);
        let settles = tried || fetcher.backing_off || !link.phase.is_up();
        let supply = Supply {
            view: &facts.view,
            phase: &link.phase,
            config: &facts.settings.config,
            donor_at_hand: proxy.donor_at_hand(&facts.view),
            settle_for: if settles { Settle::Safe } else { Settle::Fresh },
        };
        // Only the master can tell what the present data is.
        let backup_lacks_master = request.is_backup() && !following && link.phase != Phase::Syncing;
        let choice = (!backup_lacks_master).then(|| choose(&request, &supply));

        let timeout = supply.config.downstream.timeout;
        let patience = match &choice {
            Some(Choice::Refuse(refusal)) => return ObtainStep::Done(Obtained::Refuse(*refusal)),
            Some(Choice::Send(snapshot, stale)) if self.can_frame(snapshot) => {
                // Under heavy writes a snapshot may be past its limits as soon as it has arrived.
                let just_fetched = tried && fetcher.last_error.is_none();
                return ObtainStep::Done(self.grant(&facts, snapshot, reason, stale.filter(|_| !just_fetched)));
            }
            Some(Choice::Send(..) | Choice::AwaitHistory) => None,
            Some(Choice::AwaitHead) => Some(timeout),
            // Only the first fetch is waited for with no deadline, so that a series of failures comes to an end.
            Some(Choice::Fetch(_)) if running && !tried => None,
            Some(Choice::Fetch(_)) if following => Some(timeout),
            Some(Choice::Fetch(_)) if tried && !link.phase.is_up() && link.downtime() >= LINGER => Some(Duration::ZERO),
            Some(Choice::Fetch(_)) | None => Some(LINGER),
        };
        self.want = match choice {
            Some(Choice::Fetch(wanted)) => Some(proxy.demand.renew(self.want.take(), fetcher.finished, wanted)),
            _ => None,
        };
        let going_on = self.idle.filter(|idle| idle.following == following);
        self.idle = patience.map(|_| going_on.unwrap_or(Idle { since: Instant::now(), following }));

        let awaits_fetch = self.want.is_some() && running;
        let deadline = self.idle.zip(patience).map(|(idle, patience)| idle.since + patience).filter(|_| !awaits_fetch);
        if deadline.is_none_or(|deadline| Instant::now() < deadline) {
            let for_head = matches!(choice, Some(Choice::AwaitHead)) || facts.view.head < self.turn.unseen_until;
            return ObtainStep::Wait { deadline, for_head };
        }
        ObtainStep::Done(if backup_lacks_master {
            Obtained::Refuse(Refusal::MasterDown)
        } else if following {
            Obtained::Refuse(Refusal::NoSnapshot)
        } else {
            self.last_resort(&facts, &request, supply, reason)
        })
    }

    fn request(&mut self, facts: &Facts, fetcher: &FetchState, following: bool) -> SyncWish<'a> {
        let Facts { view, link, settings, .. } = facts;
        if self.turn.epoch != view.epoch {
            self.turn = Turn::now(facts, fetcher, self.asked);
        }
        if let Some(history) = &view.history {
            self.turn.horizon.update(&self.connection.downstream.proxy, history.id());
        }
        // The part of the stream that has yet to arrive may hold any kind of command.
        let unseen = LastMarks::all(self.turn.unseen_until);
        let marks = self.turn.marks.latest(unseen).earliest(view.marks.last(&settings.config.snapshot.plain_commands));
        let marks = if following && view.head < self.turn.unseen_until { marks.latest(unseen) } else { marks };
        SyncWish {
            psync: self.connection.psync,
            hello: &self.connection.hello,
            marks,
            outside_changes: self.turn.outside_changes,
            short_tail: ShortTail::at(
                self.turn.horizon.offset,
                self.connection.downstream.proxy.mode,
                &settings.config,
                link,
            ),
            shared_from: self.turn.shared_from,
        }
    }

    /// The answer when there is no master and no donor.
    fn last_resort(&self, facts: &Facts, request: &SyncWish<'_>, supply: Supply<'_>, reason: FullReason) -> Obtained {
        let late = match reason {
            FullReason::TimedCommand => Some(Stale::TimedCommand),
            FullReason::UnprovedCommand => Some(Stale::UnprovedCommand),
            FullReason::OutsideChange => Some(Stale::OutsideChange),
            _ => None,
        };
        if let (Some(stale), Psync::Resume(have), Some(history)) = (late, request.psync, &facts.view.history) {
            self.report(stale, "resuming late where the master would not, for want of a master or a donor");
            return Obtained::Continue(Position { id: history.id(), offset: have.offset }, facts.view.epoch);
        }
        match choose(request, &Supply { settle_for: Settle::Anything, ..supply }) {
            Choice::Send(snapshot, stale) if self.can_frame(&snapshot) => self.grant(facts, &snapshot, reason, stale),
            _ => Obtained::Refuse(Refusal::NoSnapshot),
        }
    }

    fn grant(&self, facts: &Facts, snapshot: &Arc<Snapshot>, reason: FullReason, stale: Option<Stale>) -> Obtained {
        if let Some(stale) = stale {
            self.report(stale, "serving a stale snapshot, since no other can be had");
        }
        let current = facts.view.history.as_ref().filter(|_| facts.link.phase != Phase::Syncing);
        let id = current.map_or(snapshot.position.id, |history| history.id());
        // The turn's horizon is of the old history, and does not apply to one that is on its way.
        let at_the_sync = Horizon::open(snapshot.position.offset, self.asked.into_std());
        let mut horizon = if current.is_some() { self.turn.horizon } else { at_the_sync };
        horizon.update(&self.connection.downstream.proxy, id);
        Obtained::Snapshot(Grant { snapshot: snapshot.clone(), id, reason, horizon })
    }

    fn report(&self, stale: Stale, message: &str) {
        self.connection.downstream.proxy.counters.stale_sync(stale).inc();
        let replica = &self.connection.replica.address;
        if stale.is_unsafe() || (stale == Stale::MaxTail && self.connection.downstream.proxy.mode.roles_are_managed) {
            warn!(%replica, reason = stale.label(), "{message}");
        } else {
            info!(%replica, reason = stale.label(), "{message}");
        }
    }

    /// A snapshot of unknown length needs an end mark. `redis-cli` loses a command after such a mark, so SYNC waits for
    /// the length.
    fn can_frame(&self, snapshot: &Snapshot) -> bool {
        snapshot.total_len().is_some() || self.connection.takes_mark()
    }
}
