//! The replicas that are attached, and the little that is remembered of each address between connections.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::bridge::{FullReason, Refusal, Seat};
use crate::config::Address;
use crate::protocol::{Hello, Offset, Psync};

/// Pods come and go; the addresses heard from longest ago are forgotten first.
const MAX_REMEMBERED: usize = 4096;
const MAX_PENALTY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Replica,
    Proxy,
    /// A proxy's extra link, which stands for one of the replicas behind it.
    AckLink,
    SnapshotOnly,
    Legacy,
}

impl Kind {
    pub fn label(self) -> &'static str {
        match self {
            Self::Replica => "replica",
            Self::Proxy => "proxy",
            Self::AckLink => "ack-link",
            Self::SnapshotOnly => "snapshot-only",
            Self::Legacy => "legacy",
        }
    }

    pub fn acknowledges(self) -> bool {
        !matches!(self, Self::SnapshotOnly | Self::Legacy)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Waiting,
    Snapshot,
    /// It has the whole snapshot, and has not acknowledged anything yet.
    Loading,
    Online,
}

impl State {
    pub const ALL: [Self; 4] = [Self::Waiting, Self::Snapshot, Self::Loading, Self::Online];

    pub fn label(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Snapshot => "snapshot",
            Self::Loading => "loading",
            Self::Online => "online",
        }
    }
}

pub struct Replica {
    pub number: u64,
    pub peer: SocketAddr,
    /// As announced.
    pub address: Address,
    pub kind: Kind,
    pub connected: Instant,
    progress: Mutex<Progress>,
}

pub struct Progress {
    pub state: State,
    pub heard: Instant,
    pub sent: Option<Offset>,
    pub acked: Option<Offset>,
    /// What it is known to have, or will have once its snapshot is loaded: what lag is measured from.
    pub holds: Option<Offset>,
    /// Bytes sent, and in all.
    pub snapshot: Option<(u64, Option<u64>)>,
    /// Set once its ACKs count.
    pub(in crate::downstream) seat: Option<Seat>,
}

impl Replica {
    pub fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }
}

#[derive(Default)]
pub struct Registry(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    next_number: u64,
    attached: BTreeMap<u64, Arc<Replica>>,
    records: HashMap<Address, Record>,
}

struct Record {
    full_sync: Option<FullReason>,
    /// Why it is being refused, until it next syncs.
    refusal: Option<Refusal>,
    /// Full syncs in a row on which it hung up before its first ACK.
    failed_loads: u32,
    at: Instant,
}

/// A replica's entry, removed on drop.
pub struct Attached {
    registry: Arc<Registry>,
    replica: Arc<Replica>,
}

impl Registry {
    pub(in crate::downstream) fn attach(self: &Arc<Self>, peer: SocketAddr, hello: &Hello, psync: Psync) -> Attached {
        let host = hello.host.clone().unwrap_or_else(|| peer.ip().to_canonical().to_string());
        let kind = match hello.proxy_link {
            _ if hello.rdb_only => Kind::SnapshotOnly,
            _ if psync == Psync::Legacy => Kind::Legacy,
            Some(..=1) => Kind::Proxy,
            Some(_) => Kind::AckLink,
            None => Kind::Replica,
        };
        let now = Instant::now();
        let progress = Progress {
            state: State::Waiting,
            heard: now,
            sent: None,
            acked: None,
            holds: None,
            snapshot: None,
            seat: None,
        };
        let mut entries = self.0.lock();
        entries.next_number += 1;
        let (number, address) = (entries.next_number, Address { host, port: hello.port.unwrap_or(0) });
        let replica = Arc::new(Replica { number, peer, address, kind, connected: now, progress: Mutex::new(progress) });
        entries.attached.insert(number, replica.clone());
        Attached { registry: self.clone(), replica }
    }

    /// Oldest connection first.
    pub fn list(&self) -> Vec<Arc<Replica>> {
        self.0.lock().attached.values().cloned().collect()
    }

    pub fn last_full_sync(&self, address: &Address) -> Option<FullReason> {
        self.0.lock().records.get(address).and_then(|record| record.full_sync)
    }
}

impl Attached {
    pub fn shared(&self) -> Arc<Replica> {
        self.replica.clone()
    }

    /// How long to keep this replica waiting for a snapshot. One that fails to load asks again at once, without end.
    pub fn penalty(&self) -> Duration {
        let entries = self.registry.0.lock();
        let record =
            entries.records.get(&self.address).filter(|record| record.failed_loads > 0 && self.is_identifiable());
        record.map_or(Duration::ZERO, |record| {
            MAX_PENALTY
                .min(Duration::from_millis(500) * 2u32.pow(record.failed_loads.min(8) - 1))
                .saturating_sub(record.at.elapsed())
        })
    }

    fn is_identifiable(&self) -> bool {
        self.kind.acknowledges() && self.address.port != 0
    }

    pub fn note_full_sync(&self, reason: FullReason) {
        self.update(|record| (record.full_sync, record.refusal) = (Some(reason), None));
    }

    /// True if it was not refused for that same reason last time.
    pub fn note_refusal(&self, refusal: Refusal) -> bool {
        self.update(|record| record.refusal.replace(refusal) != Some(refusal))
    }

    pub fn note_load(&self, succeeded: bool) {
        if self.is_identifiable() {
            self.update(|record| {
                (record.refusal, record.failed_loads) =
                    (None, if succeeded { 0 } else { record.failed_loads.saturating_add(1) })
            });
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Record) -> T) -> T {
        let records = &mut self.registry.0.lock().records;
        if records.len() >= MAX_REMEMBERED
            && !records.contains_key(&self.address)
            && let Some(oldest) = records.iter().min_by_key(|(_, record)| record.at).map(|(address, _)| address.clone())
        {
            records.remove(&oldest);
        }
        let at = Instant::now();
        let record = records.entry(self.address.clone()).or_insert(Record {
            full_sync: None,
            refusal: None,
            failed_loads: 0,
            at,
        });
        record.at = at;
        change(record)
    }
}

impl Deref for Attached {
    type Target = Replica;

    fn deref(&self) -> &Replica {
        &self.replica
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.replica.progress().seat = None;
        self.registry.0.lock().attached.remove(&self.replica.number);
    }
}
