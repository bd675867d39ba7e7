//! The offset before which the master would not have sent a replica any message.
//!
//! For a full sync, that is the top master's head at the first look after the replica asked. Until there has
//! been such a look the horizon is *open*, and the replica is sent no message that may lie on either side of it.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::timeout;

use crate::downstream::replica::connection::Connection;
use crate::protocol::{Offset, Position, ReplId};
use crate::proxy::Proxy;
use crate::replicas::{Replica, ReplicaKind};
use crate::snapshots::freshness;
use crate::store::{SavedHorizon, SentUntil};
use crate::upstream::{MasterHead, Phase};

/// How long the stream may be held up for a look at the master.
const PATIENCE: Duration = Duration::from_secs(5);
/// A proxy upstream has to be asked again for the look that it was told to take.
const RECHECK: Duration = Duration::from_millis(100);
/// The oldest are forgotten first.
const MAX_SAVED: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    /// Messages that begin before this are blanked. The head may have yet to reach it. Once the horizon is closed, it
    /// need not be a boundary.
    pub offset: Offset,
    /// The master may have been further at this time than anyone knows yet.
    open_since: Option<Instant>,
}

/// The horizon of one connection. The store has a copy, in case the replica resumes before it has passed it.
pub struct HorizonKeeper<'a> {
    connection: &'a Connection<'a>,
    /// Where the connection's stream begins.
    from: Position,
    horizon: Mutex<Horizon>,
}

impl Horizon {
    fn at(offset: Offset) -> Self {
        Self { offset, open_since: None }
    }

    /// `boundary` is as far as the master is known to have been at `since`.
    pub fn open(boundary: Offset, since: Instant) -> Self {
        Self { offset: boundary, open_since: Some(since) }
    }

    pub fn is_open(self) -> bool {
        self.open_since.is_some()
    }

    /// Closes it if the master has been seen on the history `id` since it was opened.
    pub fn update(&mut self, proxy: &Proxy, id: ReplId) {
        if let Some((since, head)) = self.open_since.zip(MasterHead::latest(proxy))
            && head.as_of >= since
            && head.position.id == id
        {
            *self = Self::at(self.offset.max(head.position.offset));
        }
    }
}

/// Has the master looked at, and waits a moment for the outcome.
pub async fn look_at_master(proxy: &Proxy) {
    let mut looks = proxy.watch.master_head.subscribe();
    let link = proxy.link.state();
    if link.is_following() || link.phase == Phase::Syncing {
        proxy.watch.hint();
    }
    let _ = timeout(RECHECK, looks.changed()).await;
}

impl<'a> HorizonKeeper<'a> {
    pub fn of_full_sync(connection: &'a Connection<'a>, from: Position, horizon: Horizon) -> Self {
        let keeper = Self { connection, from, horizon: Mutex::new(horizon) };
        keeper.save();
        keeper
    }

    /// The master would resume a replica only inside its own backlog, and would never have sent it what came before
    /// its last full sync.
    pub fn of_resume(connection: &'a Connection<'a>, from: Position) -> Self {
        let proxy = &connection.downstream.proxy;
        let view = proxy.store.view();
        let backlog_start = freshness::master_backlog(&proxy.link.state(), &view).start;
        let name = name_of(&connection.replica);
        let mut saved = proxy.store.master_record().horizons;
        saved.retain(|saved| saved.replica == name && may_have_led_to(proxy, saved, from.offset));
        let on_history = |saved: &SavedHorizon| {
            let offset = view.history.as_ref()?.shared_until(saved.horizon.id)?.min(saved.horizon.offset);
            Some(if saved.is_open { Horizon::open(view.resume, Instant::now()) } else { Horizon::at(offset) })
        };
        let inherited = saved.iter().filter_map(on_history).max_by_key(|horizon| (horizon.is_open(), horizon.offset));
        let horizon = match inherited {
            Some(open) if open.is_open() => open,
            _ => Horizon::at(backlog_start.max(inherited.map(|horizon| horizon.offset).unwrap_or_default())),
        };
        let keeper = Self { connection, from, horizon: Mutex::new(horizon) };
        if inherited.is_some() {
            // Its last connection may not have been found dead yet, or may be another replica's.
            let is_taken_over = |old: &SavedHorizon| !matches!(old.sent, SentUntil::Live(_)) && saved.contains(old);
            proxy.store.update_master_record(|record| record.horizons.retain(|old| !is_taken_over(old)));
            keeper.save();
        }
        keeper
    }

    pub fn get(&self) -> Horizon {
        *self.horizon.lock()
    }

    /// Runs `work`, and meanwhile closes the horizon as soon as that can be done.
    pub async fn close_during<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::select! {
            biased;
            never = self.close() => match never {},
            outcome = work => outcome,
        }
    }

    async fn close(&self) -> Infallible {
        let proxy = &self.connection.downstream.proxy;
        let mut held_up_since = None;
        while self.get().is_open() {
            let mut horizon = self.get();
            horizon.update(proxy, self.from.id);
            let link = proxy.link.state();
            let reached = Some(proxy.store.view())
                .filter(|view| view.holds(self.from) && link.phase != Phase::Syncing)
                .map(|view| view.resume);
            if let Some(reached) = reached.filter(|&reached| horizon.is_open() && reached > horizon.offset) {
                proxy.watch.hint();
                if held_up_since.get_or_insert_with(Instant::now).elapsed() >= PATIENCE {
                    // What has come is older than any look that may follow. If the stream flows, none is likely to.
                    held_up_since = None;
                    horizon.offset = reached;
                    horizon.open_since.take_if(|_| link.phase.is_up() && !link.is_masterless());
                }
            }
            let before = std::mem::replace(&mut *self.horizon.lock(), horizon);
            if before.offset != horizon.offset || !horizon.is_open() {
                self.save();
                proxy.store.wake_readers();
            }
            if horizon.is_open() {
                look_at_master(proxy).await;
            }
        }
        std::future::pending().await
    }

    fn save(&self) {
        let replica = &self.connection.replica;
        let store = &self.connection.downstream.proxy.store;
        let (horizon, view) = (self.get(), store.view());
        let position = Position { offset: horizon.offset, ..self.from };
        let first_unknown = if view.holds(self.from) { view.resume } else { Offset::ZERO };
        let first_message = view.marks.messages_begin(self.from.offset, false).unwrap_or(Offset::UNBOUNDED);
        let matters = horizon.is_open() || first_message.min(first_unknown).max(self.from.offset) < horizon.offset;
        let sent = SentUntil::Live(replica.number);
        let saved = SavedHorizon {
            replica: name_of(replica),
            from: self.from.offset,
            horizon: position,
            is_open: horizon.is_open(),
            sent,
        };
        store.update_master_record(|record| {
            record.horizons.retain(|old| old.sent != sent);
            record.horizons.extend((matters && replica.kind == ReplicaKind::Replica).then_some(saved));
            record.horizons.drain(..record.horizons.len().saturating_sub(MAX_SAVED));
        });
    }
}

impl Drop for HorizonKeeper<'_> {
    fn drop(&mut self) {
        let replica = &self.connection.replica;
        let progress = replica.progress();
        self.connection.downstream.proxy.store.update_master_record(|record| {
            record.horizons.retain_mut(|saved| {
                let is_ours = saved.sent == SentUntil::Live(replica.number);
                if is_ours {
                    saved.sent = SentUntil::Ended(progress.sent.unwrap_or(saved.from));
                }
                !(is_ours && saved.is_passed_at(progress.acked))
            });
        });
    }
}

/// Replicas behind one NAT share it.
fn name_of(replica: &Replica) -> u32 {
    crc_fast::crc32_iscsi(format!("{} {}", replica.peer.ip().to_canonical(), replica.address).as_bytes())
}

/// Whether the connection that had this horizon can have left a replica at `offset`, short of it.
fn may_have_led_to(proxy: &Proxy, saved: &SavedHorizon, offset: Offset) -> bool {
    let live = |number| Some(proxy.replicas.fed().iter().find(|replica| replica.number == number)?.progress());
    let sent = match saved.sent {
        SentUntil::Ended(sent) => sent,
        SentUntil::Live(number) => match live(number) {
            Some(progress) if saved.is_passed_at(progress.acked) => return false,
            Some(progress) => progress.sent.unwrap_or(saved.from),
            None => Offset::UNBOUNDED,
        },
        SentUntil::Unknown => Offset::UNBOUNDED,
    };
    (saved.from..=sent).contains(&offset) && !saved.is_passed_at(Some(offset))
}
