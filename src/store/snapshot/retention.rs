//! Decides which replaced snapshots to keep, so that `export` and `restore` reach back `snapshot.keep_for`.

use std::time::{Duration, Instant};

use crate::clock::Timestamp;
use crate::protocol::Offset;

/// The most replaced snapshots that are kept. The oldest decides how far back a restore reaches, and the others take
/// over as time passes and the backlog moves on.
const MAX_KEPT: usize = 3;

pub struct Retention {
    pub keep_for: Option<Duration>,
    started: (Timestamp, Instant),
}

impl Retention {
    pub fn new(keep_for: Option<Duration>) -> Self {
        Self { keep_for, started: (Timestamp::now(), Instant::now()) }
    }

    /// The index of a snapshot that can be dropped. `snapshots` are oldest first, and end with the one in service.
    pub fn surplus(&self, snapshots: &[(Timestamp, Offset)]) -> Option<usize> {
        // A clock that steps forward must not make the snapshots look old.
        let (wall, instant) = self.started;
        let steady = Timestamp::from_millis(wall.millis() + instant.elapsed().as_millis() as u64);
        surplus(snapshots, self.keep_for, Timestamp::now().min(steady))
    }
}

fn surplus(snapshots: &[(Timestamp, Offset)], keep_for: Option<Duration>, now: Timestamp) -> Option<usize> {
    let (second_taken, _) = *snapshots.get(1)?;
    if keep_for.is_none_or(|keep_for| now.since(second_taken) >= keep_for) {
        return Some(0);
    }
    let gap_left = |&place: &usize| snapshots[place + 1].1.since(snapshots[place - 1].1);
    (1..snapshots.len() - 1).min_by_key(gap_left).filter(|_| snapshots.len() > MAX_KEPT + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// At second 100, of snapshots that were taken at these seconds of a steady stream.
    fn surplus_of(seconds: &[u64], keep_for: Option<u64>) -> Option<usize> {
        let time = |second| Timestamp::from_millis(second * 1000);
        let snapshots = Vec::from_iter(seconds.iter().map(|&second| (time(second), Offset::new(second))));
        surplus(&snapshots, keep_for.map(Duration::from_secs), time(100))
    }

    #[test]
    fn the_oldest_goes_once_the_next_reaches_far_enough() {
        assert_eq!(surplus_of(&[10, 41, 90], Some(60)), None);
        assert_eq!(surplus_of(&[10, 40, 90], Some(60)), Some(0));
        assert_eq!(surplus_of(&[10, 99], None), Some(0));
        assert_eq!(surplus_of(&[10], None), None);
    }

    #[test]
    fn of_too_many_the_one_goes_that_leaves_the_smallest_gap() {
        assert_eq!(surplus_of(&[10, 50, 80, 99], Some(60)), None);
        assert_eq!(surplus_of(&[10, 50, 80, 98, 99], Some(60)), Some(3));
        assert_eq!(surplus_of(&[41, 42, 43, 80, 99], Some(60)), Some(1));
    }
}
