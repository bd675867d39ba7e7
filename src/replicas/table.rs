//! The replicas that are attached, and what is remembered of those that were.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ranking::{Rankings, Seat};
use super::record::{LinkStage, Replica, Way};
use super::remembered::{Remembered, ReplicaId};
use crate::sync::{Published, Subscription};

/// How long a replica waits for its link. A link opens within milliseconds if it can open at all.
const LINK_PATIENCE: Duration = Duration::from_secs(1);
/// How long the stream waits for a login to be judged again, which takes a few round trips to the local Redis.
const DOUBT_PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Replicas {
    pub(super) table: Mutex<Rows>,
    pub(super) acks_changed: Published<()>,
    changed: Published<()>,
    /// The replicas whose right to the stream is being judged again.
    doubted: Published<BTreeSet<u64>>,
}

#[derive(Default)]
pub(super) struct Rows {
    next_number: u64,
    pub rows: BTreeMap<u64, Row>,
    pub rankings: Rankings,
    pub remembered: HashMap<ReplicaId, Remembered>,
    pub returns_until: Option<Instant>,
}

pub(super) struct Row {
    pub replica: Arc<Replica>,
    /// Set once its ACKs count.
    pub seat: Option<Seat>,
}

/// A replica's row, removed on drop.
pub struct Attached {
    pub(super) replicas: Arc<Replicas>,
    replica: Arc<Replica>,
}

impl Replicas {
    pub fn attach(self: &Arc<Self>, mut replica: Replica) -> Attached {
        let mut table = self.table.lock();
        table.next_number += 1;
        replica.number = table.next_number;
        let last_full_sync = table.remembered.get(&replica.id()).and_then(|record| record.full_sync);
        let replica = Arc::new(replica);
        table.rows.insert(replica.number, Row { replica: replica.clone(), seat: None });
        drop(table);
        replica.update(|progress| progress.last_full_sync = last_full_sync);
        self.announce();
        Attached { replicas: self.clone(), replica }
    }

    /// All the replicas, spliced ones included, oldest connection first.
    pub fn all(&self) -> Vec<Arc<Replica>> {
        self.table.lock().rows.values().map(|row| row.replica.clone()).collect()
    }

    /// Those that the proxy itself feeds.
    pub fn fed(&self) -> Vec<Arc<Replica>> {
        let mut replicas = self.all();
        replicas.retain(|replica| replica.way == Way::Fed);
        replicas
    }

    /// Wakes when a replica comes, goes, or has news of its link.
    pub fn changes(&self) -> Subscription<()> {
        self.changed.subscribe()
    }

    pub fn announce(&self) {
        self.changed.set(());
    }

    /// Holds the stream back for a moment, so that no write reaches a replica that Redis has just dropped.
    pub fn doubt(&self, replica: &Replica) {
        if self.table.lock().rows.contains_key(&replica.number) {
            self.doubted.update(|doubted| doubted.insert(replica.number));
        }
    }

    pub fn end_doubt(&self, replica: &Replica) {
        self.doubted.update(|doubted| doubted.remove(&replica.number));
    }

    pub async fn until_no_doubts(&self) {
        if !self.doubted.get().is_empty()
            && tokio::time::timeout(DOUBT_PATIENCE, self.doubted.wait_until(BTreeSet::is_empty)).await.is_err()
        {
            self.doubted.set(BTreeSet::new());
        }
    }
}

impl Attached {
    pub fn shared(&self) -> Arc<Replica> {
        self.replica.clone()
    }

    /// Waits until Redis lists this replica, or is not going to for now.
    pub async fn until_listed(&self) {
        self.move_link(&[LinkStage::Closed], LinkStage::Asked);
        self.replicas.announce();
        let settled = self.link_reaches(|stage| !matches!(stage, LinkStage::Asked | LinkStage::Invited));
        let _ = tokio::time::timeout(LINK_PATIENCE, settled).await;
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
        let replicas = &self.replicas;
        if self.way == Way::Fed {
            replicas.renew_admission(self);
        }
        self.update(|progress| progress.fitness.has_left = true);
        let mut table = replicas.table.lock();
        table.give_up_seat(self.number);
        table.rows.remove(&self.number);
        drop(table);
        replicas.end_doubt(self);
        replicas.acks_changed.set(());
        replicas.announce();
    }
}
