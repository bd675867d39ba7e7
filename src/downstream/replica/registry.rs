//! The replicas that are attached.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::lateness::LATE;
use super::records::{Identity, Record, Records};
use crate::config::Address;
use crate::protocol::{Hello, Offset, Psync};
use crate::reasons::{FullReason, Refusal};
use crate::store::Epoch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplicaKind {
    Replica,
    Proxy,
    /// A proxy's extra link, which stands for one of the replicas behind it.
    AckLink,
    SnapshotOnly,
    Legacy,
}

impl ReplicaKind {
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
pub enum ReplicaState {
    Waiting,
    Snapshot,
    /// It has the whole snapshot, and has not acknowledged anything yet.
    Loading,
    Online,
}

impl ReplicaState {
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
    pub kind: ReplicaKind,
    pub connected: Instant,
    /// Signalled when its stream begins, and whenever it has been heard.
    pub reported: Notify,
    progress: Mutex<Progress>,
}

#[derive(Clone, Copy)]
pub struct Progress {
    pub state: ReplicaState,
    pub heard: Instant,
    pub sent: Option<Offset>,
    pub acked: Option<Offset>,
    pub fsynced: Option<Offset>,
    /// The one in which its stream began.
    pub epoch: Option<Epoch>,
    /// What it is known to have, or will have once its snapshot is loaded: what lag is measured from.
    pub holds: Option<Offset>,
    /// The head when it came online. It is catching up until it holds that.
    pub goal: Option<Offset>,
    /// Bytes sent, and in all.
    pub snapshot: Option<(u64, Option<u64>)>,
    /// Why it last needed a full sync, on this connection or an earlier one.
    pub last_full_sync: Option<FullReason>,
}

impl Progress {
    pub fn has_caught_up(&self) -> bool {
        self.goal.is_some() && self.holds >= self.goal
    }
}

impl Replica {
    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// `change` runs under the lock, and may touch nothing but the value.
    pub(in crate::downstream) fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        change(&mut self.progress.lock())
    }

    fn identity(&self) -> Identity {
        (self.peer.ip(), self.address.clone())
    }
}

#[derive(Default)]
pub struct Registry {
    entries: Mutex<Entries>,
    records: Records,
}

#[derive(Default)]
struct Entries {
    next_number: u64,
    attached: BTreeMap<u64, Arc<Replica>>,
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
            _ if hello.rdb_only => ReplicaKind::SnapshotOnly,
            _ if psync == Psync::Legacy => ReplicaKind::Legacy,
            Some(..=1) => ReplicaKind::Proxy,
            Some(_) => ReplicaKind::AckLink,
            None => ReplicaKind::Replica,
        };
        let address = Address { host, port: hello.port.unwrap_or(0) };
        let now = Instant::now();
        let progress = Progress {
            state: ReplicaState::Waiting,
            heard: now,
            sent: None,
            acked: None,
            fsynced: None,
            epoch: None,
            holds: None,
            goal: None,
            snapshot: None,
            last_full_sync: self.records.get(&(peer.ip(), address.clone())).and_then(|record| record.full_sync),
        };
        let mut entries = self.entries.lock();
        entries.next_number += 1;
        let number = entries.next_number;
        let replica = Arc::new(Replica {
            number,
            peer,
            address,
            kind,
            connected: now,
            reported: Notify::new(),
            progress: Mutex::new(progress),
        });
        entries.attached.insert(number, replica.clone());
        Attached { registry: self.clone(), replica }
    }

    /// Oldest connection first.
    pub fn list(&self) -> Vec<Arc<Replica>> {
        self.entries.lock().attached.values().cloned().collect()
    }
}

impl Attached {
    pub fn shared(&self) -> Arc<Replica> {
        self.replica.clone()
    }

    /// How long to keep it waiting for a snapshot.
    pub fn penalty(&self) -> Duration {
        self.record().map_or(Duration::ZERO, |record| record.penalty())
    }

    /// Whether it hung up on its last snapshot with no ACK.
    pub fn may_have_failed_to_load(&self) -> bool {
        self.record().is_some_and(|record| record.unconfirmed_loads > 0)
    }

    pub fn note_full_sync(&self, reason: FullReason) {
        self.update(|progress| progress.last_full_sync = Some(reason));
        self.remember(|record| {
            record.full_sync = Some(reason);
            record.refusal = None;
        });
    }

    /// True if it was not refused for that same reason last time.
    pub fn note_refusal(&self, refusal: Refusal) -> bool {
        self.remember(|record| record.refusal.replace(refusal) != Some(refusal))
    }

    pub fn note_load(&self, confirmed: bool) {
        if self.is_identifiable() {
            self.remember(|record| {
                record.refusal = None;
                record.unconfirmed_loads = if confirmed { 0 } else { record.unconfirmed_loads.saturating_add(1) };
            });
        }
    }

    /// One that was stalled runs what its socket still holds just before it comes back.
    pub fn ran_late(&self) -> bool {
        let was_stalled = |record: Record| record.left_with_timed.is_some_and(|left| left.elapsed() > LATE);
        self.record().is_some_and(|record| record.ran_late || was_stalled(record))
    }

    pub fn note_left_with_timed(&self) {
        self.remember(|record| record.left_with_timed = Some(Instant::now()));
    }

    pub fn note_ran_late(&self, ran_late: bool) {
        self.remember(|record| {
            record.ran_late = ran_late;
            record.left_with_timed = None;
        });
    }

    fn is_identifiable(&self) -> bool {
        self.kind.acknowledges() && self.address.port != 0
    }

    fn record(&self) -> Option<Record> {
        self.registry.records.get(&self.identity()).filter(|_| self.is_identifiable())
    }

    fn remember<T>(&self, change: impl FnOnce(&mut Record) -> T) -> T {
        self.registry.records.update(self.identity(), change)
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
        self.registry.entries.lock().attached.remove(&self.replica.number);
    }
}
