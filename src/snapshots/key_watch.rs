//! Notices changes to the master's data that did not pass through the stream, such as `DEBUG POPULATE`.
//!
//! Each `INFO` gives a number of keys and the offset at which it held. The stream between two such offsets bounds how
//! far the number can have moved. Invariant: the bounds are never too tight, since a false alarm costs a fork.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use crate::protocol::{FirstDatabase, Info, KeyBounds, Position, ReplId, Role};
use crate::proxy::Proxy;
use crate::store::{KeyCount, View};
use crate::sync::Published;

/// The most readings that wait for the head to reach their offset. One comes each second, or a little more often.
const MAX_WAITING: usize = 64;
/// How many readings are kept for a rewind, which takes the newest ones off the history.
const MAX_EARLIER: usize = 16;
/// A Cluster node has finished moving slots when the stream has explained its keys for this long.
const SLOTS_SETTLE: Duration = Duration::from_secs(10);
/// How long to wait for a new reading, and for the stream up to it.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often to look again meanwhile, since nothing announces that a link has gone silent, or that a proxy upstream has
/// taken its own look.
const RECHECK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct KeyWatch {
    /// The earliest time at which the master can have given the last key count that has been judged.
    judged: Published<Option<Instant>>,
    /// The last snapshot that began a history. It stands in for a reading, since none is taken while it arrives.
    founding: Published<Option<(Position, FirstDatabase)>>,
}

#[derive(Clone, Copy)]
struct KeyReading {
    /// `None` if that `INFO` had no usable count.
    count: Option<KeyCount>,
    only_database: Option<usize>,
    in_cluster: bool,
    /// When the question went out. If the upstream is a proxy, this is when that proxy asked the master.
    asked: Instant,
}

#[derive(Default)]
struct Comparison {
    /// The counts before the last one, the oldest first.
    earlier: VecDeque<KeyCount>,
    /// When slots were last seen to move.
    slots_moved: Option<Instant>,
}

impl KeyWatch {
    /// The time up to which every change that shows in the number of keys has been noticed.
    pub fn judged_as_of(&self, proxy: &Proxy) -> Instant {
        if proxy.link.state().info().is_none() { Instant::now() } else { self.judged.get().unwrap_or(proxy.started) }
    }

    /// `start` is the first bytes of a snapshot that will begin a history at `position`.
    pub fn note_founding(&self, position: Position, start: &[u8]) {
        self.founding.set(FirstDatabase::parse(start).map(|first| (position, first)));
    }

    /// Returns once a count of the master's keys from `since` or later has been judged, or it has not told in time.
    pub async fn look_since(&self, proxy: &Proxy, since: Instant) {
        let began = Instant::now();
        let can_tell = || Some(proxy.link.state()).is_some_and(|link| link.is_following() && link.info().is_some());
        while self.judged.get() < Some(since) && can_tell() && began.elapsed() < PATIENCE {
            proxy.watch.hint();
            let _ = tokio::time::timeout(RECHECK, self.judged.wait_until(|&judged| judged >= Some(since))).await;
        }
    }

    pub async fn run(proxy: Arc<Proxy>) {
        proxy.store.update_master_record(|record| *record.outside_changes.id.get_or_insert_with(ReplId::random));
        let mut link_changes = proxy.link.changes();
        let mut heads = proxy.store.heads();
        let mut waiting = VecDeque::<KeyReading>::new();
        let mut last_asked = None;
        let mut comparison = Comparison::default();
        loop {
            let link = proxy.link.state();
            let asked = link.info_asked();
            if let Some(info) = link.info().filter(|_| last_asked.replace(asked) != Some(asked)) {
                waiting.truncate(MAX_WAITING - 1);
                waiting.push_back(KeyReading {
                    count: count_in(info),
                    only_database: info.background.only_database,
                    in_cluster: info.in_cluster,
                    asked: asked.checked_sub(info.background.outside_changes_age.unwrap_or_default()).unwrap_or(asked),
                });
            }
            heads.mark_unchanged();
            let view = proxy.store.view();
            let is_reached = |count: KeyCount| lies_on_stream(&view, count.position);
            let due = waiting.iter().rposition(|reading| reading.count.is_some_and(is_reached));
            // After a master has gone back in time, its offsets are of another stream until the store has followed it.
            let due = due.filter(|_| proxy.store.master_record().gone_back.is_none());
            for reading in waiting.drain(..due.map_or(0, |last| last + 1)) {
                if let Some(count) = reading.count.filter(|&count| is_reached(count)) {
                    comparison.take(&proxy, &view, count, reading);
                }
                proxy.key_watch.judged.set(Some(reading.asked));
            }
            drop(view);
            while let Some(useless) = waiting.front().filter(|reading| reading.count.is_none()) {
                proxy.key_watch.judged.set(Some(useless.asked));
                waiting.pop_front();
            }
            tokio::select! {
                () = link_changes.changed() => {}
                _ = heads.changed(), if !waiting.is_empty() => {}
            }
        }
    }
}

impl Comparison {
    fn take(&mut self, proxy: &Proxy, view: &View, count: KeyCount, reading: KeyReading) {
        // The store keeps the last count across a restart, and forgets it with the history.
        match proxy.store.update_master_record(|record| record.key_count.replace(count)) {
            Some(last) => self.earlier.push_back(last),
            None => self.earlier.clear(),
        }
        if self.earlier.len() > MAX_EARLIER {
            self.earlier.pop_front();
        }
        let offset = count.position.offset;
        let precedes = |before: &&KeyCount| before.position.offset <= offset && view.holds(before.position);
        let last = self.earlier.iter().rfind(precedes).copied();
        // A reading from before the history's first snapshot says nothing of what that snapshot holds.
        let is_later = |founding: &KeyCount| last.is_none_or(|last| last.position.offset < founding.position.offset);
        let founding = count_at_founding(proxy, count, reading).filter(|found| precedes(&found) && is_later(found));
        let Some(before) = founding.or(last) else { return };
        let bounds = proxy.store.key_bounds(before.position.offset..offset);
        if self.shows_change(before, count, bounds, reading) {
            proxy.store.note_outside_change(offset);
            warn!(
                keys_before = before.keys, keys = count.keys, %offset,
                "the master's data has changed outside the stream; attached replicas lack that change, \
                 and the next snapshot comes from the master"
            );
        }
    }

    fn shows_change(&mut self, before: KeyCount, after: KeyCount, bounds: KeyBounds, reading: KeyReading) -> bool {
        let is_same_count = before.counted_by == after.counted_by;
        if let Some((before, after)) = before.noticed_above.zip(after.noticed_above).filter(|_| is_same_count) {
            return before != after;
        }
        let is_explained = bounds.explains(before.keys, after.keys);
        let were_moving = self.slots_moved.is_some_and(|at| reading.asked.duration_since(at) < SLOTS_SETTLE);
        let are_moving = reading.in_cluster && (bounds.may_move_slots || (were_moving && !is_explained));
        if are_moving {
            self.slots_moved = Some(reading.asked);
        }
        !is_explained && !are_moving
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its upstream is another proxy; run this on the one that follows the master, and those below it will learn")]
pub struct BehindProxy;

/// An operator's word that the data has changed where no key count shows it. Returns how many fetches have ended.
pub fn order_from_master(proxy: &Proxy) -> Result<u64, BehindProxy> {
    let link = proxy.link.state();
    if link.info().is_some_and(|info| matches!(info.role, Role::Proxy { .. })) {
        return Err(BehindProxy);
    }
    proxy.store.note_outside_change(proxy.store.view().head);
    Ok(proxy.demand.order())
}

/// Whether a donor that gave this `INFO` cannot have the master's keys. `None` until the head has reached it.
pub fn rules_out_donor(proxy: &Proxy, donor: &Info) -> Option<bool> {
    let master = proxy.link.state().info().and_then(count_in);
    let Some(donor) = count_in(donor) else { return Some(false) };
    if let Some(master) = master.filter(|master| master.position == donor.position) {
        return Some(master.keys != donor.keys);
    }
    let view = proxy.store.view();
    let last = proxy.store.master_record().key_count.filter(|last| lies_on_stream(&view, last.position));
    let Some(master) = last.filter(|_| view.holds(donor.position)) else { return Some(false) };
    if donor.position.offset > view.resume {
        return None;
    }
    let [before, after] =
        if master.position.offset <= donor.position.offset { [master, donor] } else { [donor, master] };
    Some(!proxy.store.key_bounds(before.position.offset..after.position.offset).explains(before.keys, after.keys))
}

/// What the snapshot that began the history held, as far as that can be compared with `now`.
fn count_at_founding(proxy: &Proxy, now: KeyCount, reading: KeyReading) -> Option<KeyCount> {
    let (position, first) =
        proxy.key_watch.founding.get().filter(|_| now.noticed_above.is_none() && !reading.in_cluster)?;
    let keys = match first {
        FirstDatabase::None => 0,
        FirstDatabase::Holds { database, keys } if reading.only_database == Some(database) || now.keys == 0 => keys,
        FirstDatabase::Holds { .. } => return None,
    };
    // SWAPDB and a flush may have put another database in the place of the one that was counted.
    let may_be_another = keys > 0 && proxy.store.key_bounds(position.offset..now.position.offset).removed == u64::MAX;
    (!may_be_another).then_some(KeyCount { position, keys, noticed_above: None, counted_by: None })
}

fn count_in(info: &Info) -> Option<KeyCount> {
    // With no backlog, a master's offset stands still while it is written to.
    let keys = info.keys.filter(|_| !info.loading && info.backlog.is_some())?;
    let offset = match info.role {
        Role::Proxy { .. } => info.background.keys_offset?,
        _ => info.position.offset,
    };
    let position = Position { offset, ..info.position };
    let above = &info.background;
    Some(KeyCount { position, keys, noticed_above: above.outside_changes, counted_by: above.outside_changes_id })
}

fn lies_on_stream(view: &View, position: Position) -> bool {
    view.holds(position) && position.offset <= view.resume
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(keys: u64) -> KeyCount {
        KeyCount { position: Position::of('a', 1), keys, noticed_above: None, counted_by: None }
    }

    fn reading(in_cluster: bool, asked: Instant) -> KeyReading {
        KeyReading { count: None, only_database: None, in_cluster, asked }
    }

    #[test]
    fn a_count_may_move_exactly_as_far_as_the_stream_allows() {
        let bounds = KeyBounds { added: 5, removed: 2, ..KeyBounds::default() };
        let alarms =
            |keys| Comparison::default().shows_change(count(100), count(keys), bounds, reading(false, Instant::now()));
        assert_eq!([97, 98, 105, 106].map(alarms), [true, false, false, true]);
    }

    #[test]
    fn the_counts_of_two_proxies_are_not_compared_but_their_keys_are() {
        let told = |proxy, noticed, keys| KeyCount {
            noticed_above: Some(noticed),
            counted_by: Some(ReplId::of(proxy)),
            ..count(keys)
        };
        let alarms = |after| {
            Comparison::default().shows_change(
                told('a', 1, 5),
                after,
                KeyBounds::default(),
                reading(false, Instant::now()),
            )
        };
        assert_eq!([told('a', 2, 5), told('b', 0, 5), told('b', 1, 6)].map(alarms), [true, false, true]);
    }

    #[test]
    fn a_cluster_node_may_go_on_trimming_slots_until_it_has_been_quiet_for_a_while() {
        let start = Instant::now();
        for in_cluster in [true, false] {
            let mut comparison = Comparison::default();
            let mut falls = |bounds, seconds| {
                let reading = reading(in_cluster, start + Duration::from_secs(seconds));
                comparison.shows_change(count(100), count(50), bounds, reading)
            };
            assert!(!falls(KeyBounds { may_move_slots: true, ..KeyBounds::UNKNOWN }, 0));
            assert_eq!(
                [9, 18, 28].map(|seconds| falls(KeyBounds::default(), seconds)),
                [!in_cluster, !in_cluster, true]
            );
        }
    }
}
