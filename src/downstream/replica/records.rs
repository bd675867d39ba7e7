//! The little that is remembered of a replica between its connections.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Address;
use crate::reasons::{FullReason, Refusal};

/// Pods come and go; those heard from longest ago are forgotten first.
const MAX_REMEMBERED: usize = 4096;
const MIN_PENALTY: Duration = Duration::from_millis(500);
const MAX_PENALTY: Duration = Duration::from_secs(30);

/// Where a replica connects from, and what it announces. Either alone may be shared by many.
pub type Identity = (IpAddr, Address);

#[derive(Default)]
pub struct Records(Mutex<HashMap<Identity, Record>>);

#[derive(Clone, Copy)]
pub struct Record {
    pub full_sync: Option<FullReason>,
    /// Why it is being refused, until it next syncs.
    pub refusal: Option<Refusal>,
    /// Full syncs in a row on which it hung up before its first ACK.
    pub unconfirmed_loads: u32,
    /// It has run a timed command late since it last loaded a snapshot.
    pub ran_late: bool,
    /// When it left with a timed command that it had been sent and had not acknowledged.
    pub left_with_timed: Option<Instant>,
    updated: Instant,
}

impl Record {
    /// How long to keep it waiting for a snapshot, since one that fails to load asks again at once, without end.
    ///
    /// The first load without an ACK proves nothing: a replica may have left in the second before one was due.
    /// The next is framed so that the ACK is due at once.
    pub fn penalty(&self) -> Duration {
        let Some(doublings) = self.unconfirmed_loads.checked_sub(2) else { return Duration::ZERO };
        MAX_PENALTY.min(MIN_PENALTY * 2u32.pow(doublings.min(8))).saturating_sub(self.updated.elapsed())
    }
}

impl Records {
    pub fn get(&self, identity: &Identity) -> Option<Record> {
        self.0.lock().get(identity).copied()
    }

    pub fn update<T>(&self, identity: Identity, change: impl FnOnce(&mut Record) -> T) -> T {
        let mut records = self.0.lock();
        if records.len() >= MAX_REMEMBERED
            && !records.contains_key(&identity)
            && let Some(oldest) = records.iter().min_by_key(|(_, record)| record.updated).map(|(key, _)| key.clone())
        {
            records.remove(&oldest);
        }
        let updated = Instant::now();
        let blank = Record {
            full_sync: None,
            refusal: None,
            unconfirmed_loads: 0,
            ran_late: false,
            left_with_timed: None,
            updated,
        };
        let record = records.entry(identity).or_insert(blank);
        record.updated = updated;
        change(record)
    }
}
