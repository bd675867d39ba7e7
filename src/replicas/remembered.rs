//! The little that is remembered of a replica between its connections.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::record::Replica;
use super::table::{Attached, Replicas};
use crate::config::Address;
use crate::protocol::Offset;
use crate::reasons::{FullReason, Refusal};

/// A bound is needed since pods come and go. Those heard from longest ago are forgotten first.
const MAX_REMEMBERED: usize = 4096;
const MIN_PENALTY: Duration = Duration::from_millis(500);
const MAX_PENALTY: Duration = Duration::from_secs(30);

/// Where a replica connects from, and what it announces. Either alone may be shared by many.
pub(super) type ReplicaId = (IpAddr, Address);

/// Stands for a login without keeping its password.
pub type LoginDigest = [u8; 32];

/// A login that the local Redis has let replicate, and has not dropped since.
#[derive(Clone, Copy)]
pub struct Admitted {
    pub login: LoginDigest,
    /// When that was last known to hold, and what the replica had by then.
    pub at: Instant,
    pub holds: Offset,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Remembered {
    /// How many changes from outside the stream its last snapshot held.
    served: Option<(u64, Instant)>,
    pub full_sync: Option<FullReason>,
    /// Why it is being refused, until it next syncs.
    refusal: Option<Refusal>,
    /// Full syncs in a row on which it hung up before its first ACK.
    unconfirmed_loads: u32,
    /// True if the replica has run a timed command late since it last loaded a snapshot.
    ran_late: bool,
    /// When it left with a timed command that it had been sent and had not acknowledged.
    left_with_timed: Option<Instant>,
    admitted: Option<Admitted>,
    updated: Option<Instant>,
}

impl Replicas {
    fn remember<T>(&self, id: ReplicaId, change: impl FnOnce(&mut Remembered) -> T) -> T {
        let records = &mut self.table.lock().remembered;
        if records.len() >= MAX_REMEMBERED
            && !records.contains_key(&id)
            && let Some(oldest) = records.iter().min_by_key(|(_, record)| record.updated).map(|(key, _)| key.clone())
        {
            records.remove(&oldest);
        }
        let record = records.entry(id).or_default();
        record.updated = Some(Instant::now());
        change(record)
    }

    /// Whether the replica that is dialled at `donor` has loaded a snapshot with at least that many changes from
    /// outside the stream.
    pub fn gave_changes_to(&self, donor: SocketAddr, outside_changes: u64) -> bool {
        let table = self.table.lock();
        let there =
            table.remembered.iter().filter(|((ip, announced), _)| (*ip, announced.port) == (donor.ip(), donor.port()));
        let last = there.filter_map(|(_, record)| record.served).max_by_key(|&(_, at)| at);
        last.is_some_and(|(given, _)| given >= outside_changes)
    }

    /// Remembers the login that Redis has accepted from `replica`. `None` withdraws its admission.
    pub fn admit(&self, replica: &Replica, login: Option<LoginDigest>) {
        let admitted = login.map(|login| Admitted { login, at: Instant::now(), holds: Offset::ZERO });
        self.remember(replica.id(), |record| record.admitted = admitted);
    }

    pub fn renew_admission(&self, replica: &Replica) {
        let holds = replica.progress().holds.unwrap_or_default();
        if let Some(Remembered { admitted: Some(admitted), .. }) = self.table.lock().remembered.get_mut(&replica.id()) {
            *admitted = Admitted { at: Instant::now(), holds, ..*admitted };
        }
    }

    /// The replicas at `ip` that have been admitted, by the address that each announces.
    pub fn admitted_at(&self, ip: IpAddr) -> Vec<(Address, Admitted)> {
        let table = self.table.lock();
        let at_ip = table.remembered.iter().filter(|((from, _), _)| *from == ip.to_canonical());
        at_ip.filter_map(|((_, address), record)| Some((address.clone(), record.admitted?))).collect()
    }
}

impl Attached {
    /// How long to keep this replica waiting for a snapshot, since one that fails to load asks again at once, without
    /// end.
    ///
    /// The first load without an ACK proves nothing, as a replica may have left in the second before one was due. The
    /// next snapshot is framed so that the ACK is due at once.
    pub fn penalty(&self) -> Duration {
        let record = self.remembered();
        let Some((doublings, updated)) = record.unconfirmed_loads.checked_sub(2).zip(record.updated) else {
            return Duration::ZERO;
        };
        MAX_PENALTY.min(MIN_PENALTY * 2u32.pow(doublings.min(8))).saturating_sub(updated.elapsed())
    }

    /// Whether it hung up on its last snapshot with no ACK.
    pub fn may_have_failed_to_load(&self) -> bool {
        self.remembered().unconfirmed_loads > 0
    }

    pub fn note_full_sync(&self, reason: FullReason) {
        self.update(|progress| progress.last_full_sync = Some(reason));
        self.remember(|record| {
            record.full_sync = Some(reason);
            record.refusal = None;
        });
    }

    /// Notes that the replica has been sent a snapshot with that many changes from outside the stream.
    pub fn note_given(&self, outside_changes: u64) {
        self.remember(|record| record.served = Some((outside_changes, Instant::now())));
    }

    /// Notes a refusal. Returns true unless the replica was refused for the same reason last time.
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

    /// Whether the replica ran a timed command late before this connection. One that was stalled for longer than `late`
    /// runs what its socket still holds just before it comes back.
    pub fn ran_late_before(&self, late: Duration) -> bool {
        let record = self.remembered();
        record.ran_late || record.left_with_timed.is_some_and(|left| left.elapsed() > late)
    }

    pub fn note_left_with_timed(&self) {
        self.remember(|record| record.left_with_timed = Some(Instant::now()));
    }

    pub fn note_ran_late(&self, ran_late: bool) {
        self.update(|progress| progress.fitness.ran_late = ran_late);
        self.remember(|record| {
            record.ran_late = ran_late;
            record.left_with_timed = None;
        });
    }

    fn is_identifiable(&self) -> bool {
        self.kind.acknowledges() && self.address.port != 0
    }

    fn remembered(&self) -> Remembered {
        let record = self.replicas.table.lock().remembered.get(&self.id()).copied();
        record.filter(|_| self.is_identifiable()).unwrap_or_default()
    }

    fn remember<T>(&self, change: impl FnOnce(&mut Remembered) -> T) -> T {
        self.replicas.remember(self.id(), change)
    }
}
