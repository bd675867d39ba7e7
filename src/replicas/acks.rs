//! What the real replicas have acknowledged, ranked for the links to the master.
//!
//! Invariant: rank k never names an offset that fewer than k different replicas have acknowledged in that epoch.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::protocol::{Ack, Offset};
use crate::store::Epoch;

#[derive(Default)]
pub struct AckBoard {
    seats: Mutex<Seats>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct Seats {
    next_number: u64,
    entries: HashMap<u64, Entry>,
    by_identity: HashMap<String, Vec<u64>>,
    /// One for each epoch in which a report counts, so hardly ever more than two.
    rankings: Vec<Ranking>,
}

struct Entry {
    identity: String,
    epoch: Epoch,
    /// A newer connection has the same identity. This one may be its half-dead predecessor, which could never
    /// acknowledge more than this, and counts again once it has.
    doubted_until: Option<Offset>,
    report: Option<Ranked>,
}

/// The reports that count, in order, each with the number of its seat. No ACK costs more for there being many.
#[derive(Default)]
struct Ranking {
    epoch: Epoch,
    applied: BTreeSet<(Offset, u64)>,
    fsynced: BTreeSet<(Option<Offset>, u64)>,
    heard: BTreeSet<(Instant, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ranked {
    pub ack: Ack,
    /// At least k replicas have given a sign of life since.
    pub heard: Instant,
}

/// One connection's place on the board, given up on drop.
pub struct Seat {
    board: Arc<AckBoard>,
    number: u64,
}

impl Entry {
    fn counted(&self) -> Option<Ranked> {
        self.report.filter(|report| Some(report.ack.applied) > self.doubted_until)
    }
}

fn replace<T: Ord + Copy>(order: &mut BTreeSet<(T, u64)>, number: u64, before: Option<T>, after: Option<T>) {
    if before != after {
        before.map(|value| order.remove(&(value, number)));
        after.map(|value| order.insert((value, number)));
    }
}

fn highest<T: Copy>(order: &BTreeSet<(T, u64)>, k: usize) -> Option<T> {
    order.iter().nth_back(k.checked_sub(1)?).map(|&(value, _)| value)
}

impl Seats {
    /// Changes an entry, and its place in the ranking. True if the ACK that counts for it has changed.
    fn update(&mut self, number: u64, change: impl FnOnce(&mut Entry)) -> bool {
        let Some(entry) = self.entries.get_mut(&number) else { return false };
        let before = entry.counted();
        change(entry);
        let after = entry.counted();
        let epoch = entry.epoch;
        let index = self.rankings.iter().position(|ranking| ranking.epoch == epoch).unwrap_or_else(|| {
            self.rankings.push(Ranking { epoch, ..Ranking::default() });
            self.rankings.len() - 1
        });
        let Ranking { applied, fsynced, heard, .. } = &mut self.rankings[index];
        replace(applied, number, before.map(|was| was.ack.applied), after.map(|now| now.ack.applied));
        replace(fsynced, number, before.map(|was| was.ack.fsynced), after.map(|now| now.ack.fsynced));
        replace(heard, number, before.map(|was| was.heard), after.map(|now| now.heard));
        self.rankings.retain(|ranking| !ranking.applied.is_empty());
        before.map(|was| was.ack) != after.map(|now| now.ack)
    }

    fn remove(&mut self, number: u64) {
        self.update(number, |entry| entry.report = None);
        let Some(Entry { identity, .. }) = self.entries.remove(&number) else { return };
        let namesakes = self.by_identity.entry(identity.clone()).or_default();
        namesakes.retain(|&other| other != number);
        if namesakes.is_empty() {
            self.by_identity.remove(&identity);
        }
    }
}

impl AckBoard {
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// `holds` is the most that this replica can have acknowledged on an earlier connection.
    pub fn seat(self: &Arc<Self>, identity: String, epoch: Epoch, holds: Offset) -> Seat {
        let mut seats = self.seats.lock();
        let mut namesakes = seats.by_identity.remove(&identity).unwrap_or_default();
        let mut changed = false;
        for &namesake in &namesakes {
            changed |= seats.update(namesake, |entry| {
                // It may have come back from an older file.
                let reported = entry.report.map(|report| report.ack.applied);
                entry.doubted_until = entry.doubted_until.max(Some(holds)).max(reported);
            });
        }
        seats.next_number += 1;
        let number = seats.next_number;
        namesakes.push(number);
        seats.by_identity.insert(identity.clone(), namesakes);
        seats.entries.insert(number, Entry { identity, epoch, doubted_until: None, report: None });
        drop(seats);
        if changed {
            self.changed.send_replace(());
        }
        Seat { board: self.clone(), number }
    }

    /// How many replicas are being fed, of those that acknowledge.
    pub fn seats(&self) -> usize {
        self.seats.lock().entries.len()
    }

    /// The `k`-th highest acknowledgement, counting from 1, or `None` if fewer replicas acknowledge.
    pub fn rank(&self, epoch: Epoch, k: usize) -> Option<Ranked> {
        let seats = self.seats.lock();
        let ranking = seats.rankings.iter().find(|ranking| ranking.epoch == epoch)?;
        let ack =
            Ack { applied: highest(&ranking.applied, k)?, fsynced: highest(&ranking.fsynced, k)?, ..Ack::default() };
        Some(Ranked { ack, heard: highest(&ranking.heard, k)? })
    }
}

impl Seat {
    /// A proxy's ACK falls when a replica behind it leaves, and a quiet one of zero means that it has none.
    pub fn report(&self, Ack { applied, fsynced, quiet, .. }: Ack) {
        let changed = self.board.seats.lock().update(self.number, |entry| {
            let heard = if quiet {
                entry.report.map(|before| before.heard).filter(|_| applied > Offset::ZERO)
            } else {
                Some(Instant::now())
            };
            entry.report = heard.map(|heard| Ranked { ack: Ack { applied, fsynced, ..Ack::default() }, heard });
        });
        if changed {
            self.board.changed.send_replace(());
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.board.seats.lock().remove(self.number);
        self.board.changed.send_replace(());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ack(applied: u64) -> Ack {
        Ack { applied: Offset::new(applied), ..Ack::default() }
    }

    fn ranks(board: &AckBoard) -> Vec<(u64, Option<u64>)> {
        let acks = (1..).map_while(|k| board.rank(Epoch::default(), k)).map(|ranked| ranked.ack);
        acks.map(|ack| (ack.applied.get(), ack.fsynced.map(Offset::get))).collect()
    }

    #[test]
    fn applied_and_fsynced_offsets_are_ranked_apart() {
        let board = Arc::<AckBoard>::default();
        let [fast, durable, _silent] =
            ["a", "b", "c"].map(|name| board.seat(name.into(), Epoch::default(), Offset::ZERO));
        fast.report(ack(90));
        durable.report(Ack { fsynced: Some(Offset::new(40)), ..ack(50) });
        assert_eq!(ranks(&board), [(90, Some(40)), (50, None)]);
        drop(fast);
        assert_eq!(ranks(&board), [(50, Some(40))]);
    }

    #[test]
    fn a_proxy_counts_only_through_the_replicas_behind_it() {
        let board = Arc::<AckBoard>::default();
        let proxy = board.seat("a".into(), Epoch::default(), Offset::ZERO);
        proxy.report(Ack { quiet: true, ..ack(0) });
        assert_eq!(ranks(&board), []);
        proxy.report(ack(70));
        let alive = board.rank(Epoch::default(), 1);
        proxy.report(Ack { quiet: true, ..ack(70) });
        assert!(alive.is_some() && board.rank(Epoch::default(), 1) == alive);
        proxy.report(Ack { quiet: true, ..ack(0) });
        assert_eq!(ranks(&board), []);
    }

    #[test]
    fn a_replica_that_reconnects_counts_once_and_a_namesake_counts_again() {
        let board = Arc::<AckBoard>::default();
        let old = board.seat("a".into(), Epoch::default(), Offset::ZERO);
        old.report(ack(70));
        let new = board.seat("a".into(), Epoch::default(), Offset::new(70));
        new.report(ack(70));
        assert_eq!(ranks(&board), [(70, None)]);
        old.report(ack(71));
        assert_eq!(ranks(&board), [(71, None), (70, None)]);
    }

    #[test]
    fn a_replica_that_comes_back_with_less_counts_once() {
        let board = Arc::<AckBoard>::default();
        let old = board.seat("a".into(), Epoch::default(), Offset::ZERO);
        old.report(ack(100));
        let new = board.seat("a".into(), Epoch::default(), Offset::new(60));
        new.report(ack(100));
        assert_eq!(ranks(&board), [(100, None)]);
    }
}
