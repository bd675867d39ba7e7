//! What is known of one replica's connection.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::donor::{Fitness, ProvedLogin};
use super::remembered::ReplicaId;
use super::route::{Place, SpliceReason};
use crate::config::Address;
use crate::protocol::{Hello, Offset, Psync, ReplId, Version};
use crate::reasons::{FullReason, labels};

labels!(
    /// An `AckLink` is a proxy's extra link, which stands for one of the replicas behind it.
    ReplicaKind {
        Replica => "replica", Proxy => "proxy", AckLink => "ack-link", SnapshotOnly => "snapshot-only",
        Legacy => "legacy",
    }
);
labels!(
    /// One that is `Loading` has the whole snapshot, and has not acknowledged anything yet.
    ReplicaState { Waiting => "waiting", Snapshot => "snapshot", Loading => "loading", Online => "online" }
);

impl ReplicaKind {
    pub fn acknowledges(self) -> bool {
        !matches!(self, Self::SnapshotOnly | Self::Legacy)
    }
}

/// Who sends a replica its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Fed,
    /// Redis does, through the sidecar's port.
    Spliced(SpliceReason),
}

/// In node mode, the state of the link on which Redis lists a fed replica.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkStage {
    #[default]
    Closed,
    /// The replica's stream is about to begin, and waits to hear whether it gets a link.
    Asked,
    /// The replica gets a link, which its own task is to open.
    Invited,
    Open,
    /// Redis has closed the link, which ends the replica's right to the stream unless Redis itself has gone.
    Dropped,
}

pub struct Replica {
    pub number: u64,
    pub peer: SocketAddr,
    /// The address that the replica announced.
    pub address: Address,
    pub kind: ReplicaKind,
    pub way: Way,
    pub version: Option<Version>,
    pub connected: Instant,
    /// Ends the splice, so that the replica dials again and can be fed.
    pub taken_back: Notify,
    pub(super) login: ProvedLogin,
    /// Which of a proxy's links this is.
    pub(super) proxy_link: u8,
    progress: Mutex<Progress>,
    link_changed: Notify,
}

#[derive(Clone, Copy)]
pub struct Progress {
    pub state: ReplicaState,
    pub heard: Instant,
    pub sent: Option<Offset>,
    pub acked: Option<Offset>,
    /// When the replica last acknowledged. A request to resume counts as its first ACK.
    pub acked_at: Option<Instant>,
    pub fsynced: Option<Offset>,
    /// The id of its stream, once that has begun.
    pub id: Option<ReplId>,
    pub began: Option<Instant>,
    /// The offset that the replica is known to have, or will have once its snapshot is loaded. Lag is measured from
    /// here.
    pub holds: Option<Offset>,
    /// The head when it came online. It is catching up until it holds that.
    pub goal: Option<Offset>,
    /// The bytes of the snapshot that have been sent, and its whole length if that is known.
    pub snapshot: Option<(u64, Option<u64>)>,
    /// Why it last needed a full sync, on this connection or an earlier one.
    pub last_full_sync: Option<FullReason>,
    pub fitness: Fitness,
    pub link: LinkStage,
    pub place: Place,
    /// When it was last shown to a Sentinel.
    pub passed: Option<Instant>,
}

impl Progress {
    pub fn has_caught_up(&self) -> bool {
        self.goal.is_some() && self.holds >= self.goal
    }
}

impl Replica {
    /// The record's `number` is zero until the table assigns one.
    pub fn new(peer: SocketAddr, hello: &Hello, psync: Psync, way: Way, login: ProvedLogin) -> Self {
        let kind = match hello.proxy_link {
            _ if hello.rdb_only => ReplicaKind::SnapshotOnly,
            _ if psync == Psync::Legacy => ReplicaKind::Legacy,
            Some(..=1) => ReplicaKind::Proxy,
            Some(_) => ReplicaKind::AckLink,
            None => ReplicaKind::Replica,
        };
        let now = Instant::now();
        let progress = Progress {
            state: ReplicaState::Waiting,
            heard: now,
            sent: None,
            acked: None,
            acked_at: None,
            fsynced: None,
            id: None,
            began: None,
            holds: None,
            goal: None,
            snapshot: None,
            last_full_sync: None,
            fitness: Fitness::default(),
            link: LinkStage::default(),
            place: Place::default(),
            passed: None,
        };
        Self {
            number: 0,
            peer,
            address: Self::address_of(peer, hello),
            kind,
            way,
            version: hello.version,
            connected: now,
            taken_back: Notify::new(),
            login,
            proxy_link: hello.proxy_link.unwrap_or(1),
            progress: Mutex::new(progress),
            link_changed: Notify::new(),
        }
    }

    /// The address under which a master lists this peer.
    pub fn address_of(peer: SocketAddr, hello: &Hello) -> Address {
        let host = hello.host.clone().unwrap_or_else(|| peer.ip().to_canonical().to_string());
        Address { host, port: hello.port.unwrap_or(0) }
    }

    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// `change` runs under the lock, and may touch nothing but the value.
    pub fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        change(&mut self.progress.lock())
    }

    /// Moves the replica's link to the stage `to`, if it is at one of the stages `from`. Returns true if it moved.
    pub fn move_link(&self, from: &[LinkStage], to: LinkStage) -> bool {
        let moved = self.update(|progress| from.contains(&progress.link).then(|| progress.link = to).is_some());
        if moved {
            self.link_changed.notify_waiters();
        }
        moved
    }

    /// Waits for the first stage, from the present one on, that `accept` takes.
    pub async fn link_reaches(&self, accept: impl Fn(LinkStage) -> bool) -> LinkStage {
        loop {
            let changed = pin!(self.link_changed.notified());
            let stage = self.progress().link;
            if accept(stage) {
                return stage;
            }
            changed.await;
        }
    }

    pub(super) fn id(&self) -> ReplicaId {
        (self.peer.ip().to_canonical(), self.address.clone())
    }
}
