//! What is recorded of a history: where it comes from, and what its master was. A change makes a new record.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::names::HistoryId;
use super::object::{ObjectDamage, OpenedObject};
use super::slots::SlotSet;
use crate::clock::Timestamp;
use crate::protocol::{Offset, Server};
use crate::store::MasterProfile;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct HistoryRecord {
    pub lineage: Lineage,
    pub master: RecordedMaster,
}

/// What one record says here stays true, so a reader joins all records of the highest generation.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Lineage {
    /// Later than all that the archive held of its rivals when it was first recorded, whatever the hosts' clocks say.
    pub began: Timestamp,
    pub ancestors: Vec<Ancestor>,
    pub doubt: Option<HistoryDoubt>,
    /// An operator has ended the doubt.
    pub accepted: bool,
    /// Its master has become a replica.
    pub given_up: bool,
    /// An operator has named it to `archive forget`, so nothing under its id counts but what other histories build on.
    #[serde(default)]
    pub forgotten: bool,
    /// Rises when it is forgotten or resumed. A proxy that has not noticed yet writes records that change nothing.
    #[serde(default)]
    pub generation: u32,
}

/// Up to `offset`, the stream of `id` is that of the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Ancestor {
    pub id: HistoryId,
    pub offset: Offset,
}

/// Why a history may not be the deployment's real data, which is `against`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct HistoryDoubt {
    pub reason: String,
    pub against: HistoryId,
    /// The generation of `against` when the doubt began. The doubt does not return if that is forgotten and resumed.
    #[serde(default)]
    pub generation: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct RecordedMaster {
    pub server: Option<Server>,
    pub profile: Option<MasterProfile>,
    pub run_id: String,
    /// Absent outside a Cluster, and if the proxy may not ask.
    pub shard: Option<RecordedShard>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct RecordedShard {
    /// The master's id in the Cluster.
    pub node: String,
    pub slots: SlotSet,
    /// How many slots all shards had together.
    pub cluster_slots: u32,
    /// It was giving or taking a slot.
    pub moving: bool,
}

impl HistoryRecord {
    pub fn read(object: &OpenedObject) -> Result<Self, ObjectDamage> {
        let text = object.contents(0).collect::<Result<Vec<_>, _>>()?.concat();
        serde_json::from_slice(&text).map_err(|_| ObjectDamage::Contents)
    }
}

impl Lineage {
    pub fn joined(mut self, other: &Self) -> Self {
        match self.generation.cmp(&other.generation) {
            Ordering::Less => return other.clone(),
            Ordering::Greater => return self,
            Ordering::Equal => {}
        }
        other.ancestors.iter().for_each(|&ancestor| self.add_ancestor(ancestor));
        Self {
            began: self.began.min(other.began),
            doubt: self.doubt.or_else(|| other.doubt.clone()),
            accepted: self.accepted || other.accepted,
            given_up: self.given_up || other.given_up,
            forgotten: self.forgotten || other.forgotten,
            ..self
        }
    }

    pub fn add_ancestor(&mut self, ancestor: Ancestor) {
        match self.ancestors.iter_mut().find(|known| known.id == ancestor.id) {
            Some(known) => known.offset = known.offset.max(ancestor.offset),
            None => self.ancestors.push(ancestor),
        }
    }

    pub fn shared_until(&self, id: HistoryId) -> Option<Offset> {
        self.ancestors.iter().find(|ancestor| ancestor.id == id).map(|ancestor| ancestor.offset)
    }
}

impl RecordedMaster {
    pub fn in_cluster(&self) -> bool {
        self.shard.is_some() || self.profile.as_ref().is_some_and(|profile| profile.in_cluster)
    }

    /// A master outside a Cluster has every key. `None` if they are not known.
    pub fn slots(&self) -> Option<SlotSet> {
        if self.in_cluster() { self.shard.as_ref().map(|shard| shard.slots.clone()) } else { Some(SlotSet::all()) }
    }
}
