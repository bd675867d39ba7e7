//! The parts of a running proxy that its tasks share.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use bytes::BytesMut;
use parking_lot::Mutex;
use tracing::{error, warn};

use crate::config::{Config, GuardMode};
use crate::metrics::Counters;
use crate::mode::Mode;
use crate::net::{Buffers, Tls};
use crate::protocol::{Position, ReplId};
use crate::replicas::Replicas;
use crate::snapshots::{Demand, KeyWatch, freshness};
use crate::store::{Limits, RECEIVE_BUFFER, Store, View};
use crate::upstream::{LinkReport, LinkRequests, OwnSockets, Watch};

const MAX_HELD_BACK: usize = 64;
/// What the link can hold beyond `storage.memory` before it waits for the disk.
const STREAM_IN_FLIGHT: u64 = 2 << 20;

/// What a reload replaces, in one piece.
pub struct Settings {
    pub config: Config,
    pub tls: Tls,
}

pub struct Proxy {
    pub settings: ArcSwap<Settings>,
    pub mode: Mode,
    pub store: Arc<Store>,
    pub link: LinkReport,
    pub link_requests: LinkRequests,
    pub watch: Watch,
    pub own_sockets: OwnSockets,
    pub replicas: Arc<Replicas>,
    pub demand: Arc<Demand>,
    pub key_watch: KeyWatch,
    pub counters: Counters,
    /// Where replicas connect.
    pub listen: SocketAddr,
    pub run_id: ReplId,
    pub started: Instant,
    /// The buffers that the stream is read into. They outlast the links, as the bytes in them do.
    stream_buffers: Mutex<Buffers>,
}

impl Proxy {
    pub fn new(settings: Settings, store: Arc<Store>, listen: SocketAddr) -> prometheus::Result<Self> {
        let replicas = Arc::new(Replicas::default());
        if store.id().is_some() {
            replicas.expect_returns();
        }
        Ok(Self {
            mode: Mode::of(&settings.config),
            settings: ArcSwap::from_pointee(settings),
            store,
            link: LinkReport::default(),
            link_requests: LinkRequests::default(),
            watch: Watch::default(),
            own_sockets: OwnSockets::default(),
            replicas,
            demand: Arc::default(),
            key_watch: KeyWatch::default(),
            counters: Counters::new()?,
            listen,
            run_id: ReplId::random(),
            started: Instant::now(),
            stream_buffers: Mutex::new(Buffers::of_size(RECEIVE_BUFFER)),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// An empty buffer for the next part of the stream.
    pub fn stream_buffer(&self) -> BytesMut {
        let keep = Limits::of(&self.settings().config.storage).memory + STREAM_IN_FLIGHT;
        self.stream_buffers.lock().lend(keep)
    }

    /// Whether a snapshot can likely be had without the master. This matters only if the cached snapshot's tail has old
    /// writes, so otherwise the answer is false.
    pub fn donor_at_hand(&self, view: &View) -> bool {
        let config = &self.settings().config;
        view.usable_snapshot().is_some_and(|cached| freshness::has_old_writes(view, cached))
            && (!config.snapshot.donors.is_empty() || self.replicas.has_donor(config))
    }

    pub fn holds_master(&self) -> bool {
        self.settings().config.guard.mode == GuardMode::Hold && self.store.master_record().hold.is_some()
    }

    /// Why the guard holds the master off or replicas back, if it does.
    pub fn holding(&self) -> Option<String> {
        if self.settings().config.guard.mode != GuardMode::Hold {
            return None;
        }
        self.store.master_record().hold.map(|hold| hold.reason).or_else(|| {
            let id = *self.held_back().first()?;
            Some(format!("replicas on the unknown id {id} are further than the master, which may have lost its data"))
        })
    }

    /// The ids of the replicas that the guard keeps from the master's data.
    pub fn held_back(&self) -> Vec<ReplId> {
        let holds = self.settings().config.guard.mode == GuardMode::Hold;
        let history = self.store.view().history;
        let mut ids = self.store.master_record().held_back;
        ids.retain(|&id| holds && history.as_ref().is_none_or(|ours| !ours.has_seen(id)));
        ids
    }

    /// Remembers a replica that is further than the master, so that it stays held once the master has passed it.
    pub fn hold_back(&self, Position { id, offset }: Position) {
        let view = self.store.view();
        let is_new = self.store.update_master_record(|record| {
            record.held_back.retain(|&held| view.history.as_ref().is_none_or(|history| !history.has_seen(held)));
            let is_new = !record.held_back.contains(&id) && record.held_back.len() < MAX_HELD_BACK;
            record.held_back.extend(is_new.then_some(id));
            is_new
        });
        if is_new {
            self.counters.guard_trips.inc();
            error!(
                %id, %offset, head = %view.head,
                "the guard is holding back replicas that are further than the master, which may have lost its data; \
                 restore the master from one of them, or run `psync-proxy accept` to overwrite them"
            );
        }
    }

    /// Ends the guard's hold at an operator's word. Returns why it held, or `None` if it did not.
    pub fn accept(&self) -> Option<String> {
        let reason = self.holding()?;
        let held_back = self.store.update_master_record(|record| {
            record.accepted = record.hold.take().map(|hold| hold.run_id).or(record.accepted.take());
            record.released = std::mem::take(&mut record.held_back);
            record.released.clone()
        });
        held_back.into_iter().for_each(|id| self.store.note_unrelated(id));
        warn!(reason, "an operator accepted the master; replicas will take its data");
        Some(reason)
    }
}
