//! Adds up bytes and counts by name, in bounded memory however many names there are.
//!
//! A full table drops its lightest names, and remembers the most that any of them can have had. A name that enters
//! later may have been among them. Invariant: a name's true figure lies between `seen` and `seen + missed`, and one
//! that is not in the table has at most `dropped`.

use std::collections::HashMap;
use std::ops::{Add, AddAssign};

use serde::Serialize;

/// The table takes about 4 MB with the longest names. A name with a 4,096th of the bytes or of the count is never
/// dropped.
const CAPACITY: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum RankBy {
    Bytes,
    Count,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Weight {
    pub bytes: u64,
    pub count: u64,
}

impl Weight {
    pub fn by(self, measure: RankBy) -> u64 {
        match measure {
            RankBy::Bytes => self.bytes,
            RankBy::Count => self.count,
        }
    }

    pub fn less(self, other: Self) -> Self {
        Self { bytes: self.bytes.saturating_sub(other.bytes), count: self.count.saturating_sub(other.count) }
    }

    fn max(self, other: Self) -> Self {
        Self { bytes: self.bytes.max(other.bytes), count: self.count.max(other.count) }
    }
}

impl Add for Weight {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, count: self.count + other.count }
    }
}

impl AddAssign for Weight {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tallied {
    pub seen: Weight,
    /// The most that the name can have had before it entered the table.
    pub missed: Weight,
}

impl Tallied {
    fn at_most(&self) -> Weight {
        self.seen + self.missed
    }
}

#[derive(Default)]
pub struct NameTally {
    names: HashMap<Box<[u8]>, Tallied>,
    /// A run of one name is added up here, which saves looking it up each time.
    run: (Vec<u8>, Weight),
    pub total: Weight,
    pub dropped: Weight,
}

impl NameTally {
    pub fn add(&mut self, name: &[u8], weight: Weight) {
        if self.run.0 != name {
            self.end_run();
            name.clone_into(&mut self.run.0);
        }
        self.run.1 += weight;
        self.total += weight;
    }

    /// The heaviest names first, and equal ones in the order of their bytes.
    pub fn ranked(&mut self, measure: RankBy, limit: usize) -> Vec<(&[u8], Tallied)> {
        self.end_run();
        let mut all = Vec::from_iter(self.names.iter().map(|(name, tallied)| (&**name, *tallied)));
        all.sort_unstable_by_key(|&(name, tallied)| (std::cmp::Reverse(tallied.seen.by(measure)), name));
        all.truncate(limit);
        all
    }

    fn end_run(&mut self) {
        let weight = std::mem::take(&mut self.run.1);
        if weight == Weight::default() {
            return;
        }
        if let Some(tallied) = self.names.get_mut(&self.run.0[..]) {
            tallied.seen += weight;
            return;
        }
        let missed = self.dropped;
        self.names.insert(self.run.0[..].into(), Tallied { seen: weight, missed });
        if self.names.len() >= CAPACITY {
            self.drop_lightest();
        }
    }

    /// Keeps at most a quarter of the table for each measure.
    fn drop_lightest(&mut self) {
        let bar = |measure| {
            let mut figures = Vec::from_iter(self.names.values().map(|tallied| tallied.at_most().by(measure)));
            *figures.select_nth_unstable_by(CAPACITY / 4, |a, b| b.cmp(a)).1
        };
        let bar = Weight { bytes: bar(RankBy::Bytes), count: bar(RankBy::Count) };
        self.names.retain(|_, tallied| {
            let most = tallied.at_most();
            let is_kept = most.bytes > bar.bytes || most.count > bar.count;
            if !is_kept {
                self.dropped = self.dropped.max(most);
            }
            is_kept
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_names_are_counted_exactly_and_ranked_by_either_measure() {
        let mut tally = NameTally::default();
        for (name, bytes) in [("often", 1), ("often", 2), ("large", 100), ("", 5), ("often", 3)] {
            tally.add(name.as_bytes(), Weight { bytes, count: 1 });
        }
        let mut ranked = |measure| {
            let rows = tally.ranked(measure, 2).into_iter();
            Vec::from_iter(
                rows.map(|(name, row)| format!("{} {} {}", name.escape_ascii(), row.seen.bytes, row.seen.count)),
            )
        };
        assert_eq!(ranked(RankBy::Bytes), ["large 100 1", "often 6 3"]);
        assert_eq!(ranked(RankBy::Count), ["often 6 3", " 5 1"]);
        assert_eq!((tally.total, tally.dropped), (Weight { bytes: 111, count: 5 }, Weight::default()));
    }

    #[test]
    fn with_too_many_names_every_true_figure_lies_within_the_stated_bounds() {
        let mut random = fastrand::Rng::with_seed(7);
        let mut tally = NameTally::default();
        let mut truth = HashMap::<[u8; 4], Weight>::new();
        for step in 0..200_000 {
            // Names 0 and 1 come late: one is large and rare, the other small and frequent.
            let (name, bytes) = match random.u32(..1000) {
                0 if step > 100_000 => (0, 100_000),
                1..20 if step > 100_000 => (1, 1),
                _ => (random.u32(2..60_000), random.u64(1..200)),
            };
            let weight = Weight { bytes, count: 1 };
            tally.add(&name.to_be_bytes(), weight);
            *truth.entry(name.to_be_bytes()).or_default() += weight;
            assert!(tally.names.len() < CAPACITY);
        }
        assert_eq!(tally.ranked(RankBy::Bytes, 1)[0].0, [0, 0, 0, 0]);
        assert_eq!(tally.ranked(RankBy::Count, 1)[0].0, [0, 0, 0, 1]);
        for measure in [RankBy::Bytes, RankBy::Count] {
            assert!((1..=tally.total.by(measure) / 4096).contains(&tally.dropped.by(measure)));
            for (name, real) in &truth {
                let row = tally.names.get(&name[..]).copied();
                let row = row.unwrap_or(Tallied { seen: Weight::default(), missed: tally.dropped });
                assert!((row.seen.by(measure)..=row.at_most().by(measure)).contains(&real.by(measure)), "{name:?}");
            }
        }
    }
}
