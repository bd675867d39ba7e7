//! What each replica's last full sync gave it, for as long as this process runs.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use parking_lot::Mutex;

use crate::config::Address;
use crate::protocol::{Offset, Position};

/// Pods come and go; those that synced longest ago are forgotten first.
const MAX_REMEMBERED: usize = 4096;

#[derive(Clone, Copy)]
pub struct ServedSync {
    /// Where its snapshot stood.
    pub from: Offset,
    /// No message from before this is for it, even if it comes back to resume before it has passed them.
    pub horizon: Position,
    /// How many changes from outside the stream its snapshot held.
    pub outside_changes: u64,
}

/// By where a replica connects from and what it announces. Either alone may be shared by many.
#[derive(Default)]
pub struct ServedSyncs(Mutex<HashMap<(IpAddr, Address), (ServedSync, Instant)>>);

impl ServedSyncs {
    pub fn note(&self, peer: SocketAddr, announced: &Address, sync: ServedSync) {
        let mut all = self.0.lock();
        all.insert((peer.ip().to_canonical(), announced.clone()), (sync, Instant::now()));
        if all.len() > MAX_REMEMBERED
            && let Some(oldest) = all.iter().min_by_key(|(_, (_, at))| at).map(|(key, _)| key.clone())
        {
            all.remove(&oldest);
        }
    }

    pub fn last_of(&self, peer: SocketAddr, announced: &Address) -> Option<ServedSync> {
        self.0.lock().get(&(peer.ip().to_canonical(), announced.clone())).map(|&(sync, _)| sync)
    }

    /// Whether the replica that is dialled at `donor` has loaded a snapshot with that many changes.
    pub fn gave_changes_to(&self, donor: SocketAddr, outside_changes: u64) -> bool {
        let all = self.0.lock();
        let there = all.iter().filter(|((ip, announced), _)| (*ip, announced.port) == (donor.ip(), donor.port()));
        there
            .map(|(_, entry)| entry)
            .max_by_key(|(_, at)| at)
            .is_some_and(|(sync, _)| sync.outside_changes >= outside_changes)
    }
}
