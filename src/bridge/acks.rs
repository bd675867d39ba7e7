//! What the real replicas have acknowledged, ranked for the links to the master.
//!
//! Invariant: rank k never names an offset that fewer than k different replicas have acknowledged in that epoch.

use std::collections::HashMap;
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
}

struct Entry {
    identity: String,
    epoch: Epoch,
    /// A newer connection has the same identity. This one may be its half-dead predecessor, which could never
    /// acknowledge more than this, and counts again once it has.
    doubted_until: Option<Offset>,
    report: Option<(Ack, Instant)>,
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

impl AckBoard {
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// `holds` is the most that this replica can have acknowledged on an earlier connection.
    pub fn seat(self: &Arc<Self>, identity: String, epoch: Epoch, holds: Offset) -> Seat {
        let mut seats = self.seats.lock();
        for entry in seats.entries.values_mut().filter(|entry| entry.identity == identity) {
            // It may have come back from an older file.
            let reported = entry.report.map(|(ack, _)| ack.applied);
            entry.doubted_until = entry.doubted_until.max(Some(holds)).max(reported);
        }
        seats.next_number += 1;
        let number = seats.next_number;
        seats.entries.insert(number, Entry { identity, epoch, doubted_until: None, report: None });
        self.changed.send_replace(());
        Seat { board: self.clone(), number }
    }

    /// The `k`-th highest acknowledgement, counting from 1, or `None` if fewer replicas acknowledge.
    pub fn rank(&self, epoch: Epoch, k: usize) -> Option<Ranked> {
        let mut reports: Vec<_> = {
            let seats = self.seats.lock();
            let entries = seats.entries.values().filter(|entry| entry.epoch == epoch);
            entries
                .filter_map(|entry| entry.report.filter(|(ack, _)| Some(ack.applied) > entry.doubted_until))
                .collect()
        };
        let index = reports.len().checked_sub(k)?;
        let applied = reports.select_nth_unstable_by_key(index, |(ack, _)| ack.applied).1.0.applied;
        let fsynced = reports.select_nth_unstable_by_key(index, |(ack, _)| ack.fsynced).1.0.fsynced;
        let heard = reports.select_nth_unstable_by_key(index, |(_, heard)| *heard).1.1;
        Some(Ranked { ack: Ack { applied, fsynced, ..Ack::default() }, heard })
    }
}

impl Seat {
    /// A proxy's ACK falls when a replica behind it leaves, and a quiet one of zero means that it has none.
    pub fn report(&self, Ack { applied, fsynced, quiet, .. }: Ack) {
        let mut seats = self.board.seats.lock();
        let Some(entry) = seats.entries.get_mut(&self.number) else { return };
        let before = entry.report;
        let heard = if quiet {
            before.map(|(_, heard)| heard).filter(|_| applied > Offset::ZERO)
        } else {
            Some(Instant::now())
        };
        entry.report = heard.map(|heard| (Ack { applied, fsynced, ..Ack::default() }, heard));
        let changed = before.map(|(ack, _)| ack) != entry.report.map(|(ack, _)| ack);
        drop(seats);
        if changed {
            self.board.changed.send_replace(());
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.board.seats.lock().entries.remove(&self.number);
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
