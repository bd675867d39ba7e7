//! What the real replicas have acknowledged, ranked for the links to the master.
//!
//! Invariant: rank k never names an offset that fewer than k different replicas have acknowledged in that epoch.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use super::table::{Attached, Replicas, Rows};
use crate::config::Address;
use crate::protocol::{Ack, Offset};
use crate::store::Epoch;
use crate::sync::Subscription;

/// A replica's place in the ranking.
pub(super) struct Seat {
    epoch: Epoch,
    /// Set if a newer connection has the same address. This one may be its half-dead predecessor, which could never
    /// acknowledge more than this offset. So it counts again only once it has.
    doubted_until: Option<Offset>,
    report: Option<Ranked>,
}

/// Indexes over the table's seats, so that the cost of an ACK hardly grows with the number of replicas.
#[derive(Default)]
pub(super) struct Rankings {
    seats: usize,
    /// The numbers of the seated replicas, grouped by address and by the number of a proxy's link.
    namesakes: HashMap<(Address, u8), Vec<u64>>,
    /// One for each epoch in which a report counts, so hardly ever more than two.
    by_epoch: Vec<Ranking>,
}

/// The reports that count, in order, each with the number of its replica.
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
    /// For rank k, at least k replicas have given a sign of life since this moment.
    pub heard: Instant,
}

impl Seat {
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

impl Rows {
    /// Changes a seat, and its place in the ranking. True if the ACK that counts for it has changed.
    fn update_seat(&mut self, number: u64, change: impl FnOnce(&mut Seat)) -> bool {
        let Some(seat) = self.rows.get_mut(&number).and_then(|row| row.seat.as_mut()) else { return false };
        let before = seat.counted();
        change(seat);
        let after = seat.counted();
        let (epoch, rankings) = (seat.epoch, &mut self.rankings.by_epoch);
        let index = rankings.iter().position(|ranking| ranking.epoch == epoch).unwrap_or_else(|| {
            rankings.push(Ranking { epoch, ..Ranking::default() });
            rankings.len() - 1
        });
        let Ranking { applied, fsynced, heard, .. } = &mut rankings[index];
        replace(applied, number, before.map(|was| was.ack.applied), after.map(|now| now.ack.applied));
        replace(fsynced, number, before.map(|was| was.ack.fsynced), after.map(|now| now.ack.fsynced));
        replace(heard, number, before.map(|was| was.heard), after.map(|now| now.heard));
        rankings.retain(|ranking| !ranking.applied.is_empty());
        before.map(|was| was.ack) != after.map(|now| now.ack)
    }

    pub(super) fn give_up_seat(&mut self, number: u64) {
        self.update_seat(number, |seat| seat.report = None);
        let Some(row) = self.rows.get(&number).filter(|row| row.seat.is_some()) else { return };
        self.rankings.seats -= 1;
        let name = (row.replica.address.clone(), row.replica.proxy_link);
        let mut namesakes = self.rankings.namesakes.remove(&name).unwrap_or_default();
        namesakes.retain(|&other| other != number);
        if !namesakes.is_empty() {
            self.rankings.namesakes.insert(name, namesakes);
        }
    }
}

impl Replicas {
    pub fn ack_changes(&self) -> Subscription<()> {
        self.acks_changed.subscribe()
    }

    /// How many replicas are being fed, of those that acknowledge.
    pub fn seats(&self) -> usize {
        self.table.lock().rankings.seats
    }

    /// The `k`-th highest acknowledgement, counting from 1, or `None` if fewer replicas acknowledge.
    pub fn rank(&self, epoch: Epoch, k: usize) -> Option<Ranked> {
        let table = self.table.lock();
        let ranking = table.rankings.by_epoch.iter().find(|ranking| ranking.epoch == epoch)?;
        let ack =
            Ack { applied: highest(&ranking.applied, k)?, fsynced: highest(&ranking.fsynced, k)?, ..Ack::default() };
        Some(Ranked { ack, heard: highest(&ranking.heard, k)? })
    }
}

impl Attached {
    /// Makes this replica's ACKs count from here on. `holds` is the most that it can have acknowledged on an earlier
    /// connection.
    pub fn take_seat(&self, epoch: Epoch, holds: Offset) {
        let name = (self.address.clone(), self.proxy_link);
        let mut table = self.replicas.table.lock();
        let mut namesakes = table.rankings.namesakes.remove(&name).unwrap_or_default();
        let mut changed = false;
        for &namesake in &namesakes {
            changed |= table.update_seat(namesake, |seat| {
                // The replica may have restarted from an older file, and so hold less than it had acknowledged.
                let reported = seat.report.map(|report| report.ack.applied);
                seat.doubted_until = seat.doubted_until.max(Some(holds)).max(reported);
            });
        }
        namesakes.push(self.number);
        table.rankings.namesakes.insert(name, namesakes);
        table.rankings.seats += 1;
        let seat = Some(Seat { epoch, doubted_until: None, report: None });
        table.rows.entry(self.number).and_modify(|row| row.seat = seat);
        drop(table);
        self.replicas.acks_changed.update(|()| changed);
    }

    /// Records an ACK. A proxy's ACK falls when a replica behind it leaves, and a quiet ACK of zero means that it has
    /// no replica.
    pub fn report_ack(&self, Ack { applied, fsynced, quiet, .. }: Ack) {
        let changed = self.replicas.table.lock().update_seat(self.number, |seat| {
            let heard = if quiet {
                seat.report.map(|before| before.heard).filter(|_| applied > Offset::ZERO)
            } else {
                Some(Instant::now())
            };
            seat.report = heard.map(|heard| Ranked { ack: Ack { applied, fsynced, ..Ack::default() }, heard });
        });
        self.replicas.acks_changed.update(|()| changed);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::protocol::{Hello, Psync};
    use crate::replicas::{ProvedLogin, Replica, Way};

    fn seat(board: &Arc<Replicas>, name: &str, holds: Offset) -> Attached {
        let hello = Hello { host: Some(name.into()), ..Hello::default() };
        let peer = ([127, 0, 0, 1], 1).into();
        let replica = board.attach(Replica::new(peer, &hello, Psync::Fresh, Way::Fed, ProvedLogin::default()));
        replica.take_seat(Epoch::default(), holds);
        replica
    }

    fn ack(applied: u64) -> Ack {
        Ack { applied: Offset::new(applied), ..Ack::default() }
    }

    fn ranks(board: &Replicas) -> Vec<(u64, Option<u64>)> {
        let acks = (1..).map_while(|k| board.rank(Epoch::default(), k)).map(|ranked| ranked.ack);
        acks.map(|ack| (ack.applied.get(), ack.fsynced.map(Offset::get))).collect()
    }

    #[test]
    fn applied_and_fsynced_offsets_are_ranked_apart() {
        let board = Arc::<Replicas>::default();
        let [fast, durable, _silent] = ["a", "b", "c"].map(|name| seat(&board, name, Offset::ZERO));
        fast.report_ack(ack(90));
        durable.report_ack(Ack { fsynced: Some(Offset::new(40)), ..ack(50) });
        assert_eq!(ranks(&board), [(90, Some(40)), (50, None)]);
        drop(fast);
        assert_eq!(ranks(&board), [(50, Some(40))]);
    }

    #[test]
    fn a_proxy_counts_only_through_the_replicas_behind_it() {
        let board = Arc::<Replicas>::default();
        let proxy = seat(&board, "a", Offset::ZERO);
        proxy.report_ack(Ack { quiet: true, ..ack(0) });
        assert_eq!(ranks(&board), []);
        proxy.report_ack(ack(70));
        let alive = board.rank(Epoch::default(), 1);
        proxy.report_ack(Ack { quiet: true, ..ack(70) });
        assert!(alive.is_some() && board.rank(Epoch::default(), 1) == alive);
        proxy.report_ack(Ack { quiet: true, ..ack(0) });
        assert_eq!(ranks(&board), []);
    }

    #[test]
    fn a_replica_that_reconnects_counts_once_and_a_namesake_counts_again() {
        let board = Arc::<Replicas>::default();
        let old = seat(&board, "a", Offset::ZERO);
        old.report_ack(ack(70));
        let new = seat(&board, "a", Offset::new(70));
        new.report_ack(ack(70));
        assert_eq!(ranks(&board), [(70, None)]);
        old.report_ack(ack(71));
        assert_eq!(ranks(&board), [(71, None), (70, None)]);
    }

    #[test]
    fn a_replica_that_comes_back_with_less_counts_once() {
        let board = Arc::<Replicas>::default();
        let old = seat(&board, "a", Offset::ZERO);
        old.report_ack(ack(100));
        let new = seat(&board, "a", Offset::new(60));
        new.report_ack(ack(100));
        assert_eq!(ranks(&board), [(100, None)]);
    }
}
