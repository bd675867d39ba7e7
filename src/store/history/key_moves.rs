//! How far the recent stream can have moved the master's number of keys.
//!
//! Invariant: the bounds for a range are never too tight. Where places are merged or not known, they are wider.

use std::ops::Range;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::protocol::{KeyBounds, Offset};

/// Writes that arrive within this time are merged into one stretch.
const RESOLUTION: Duration = Duration::from_millis(10);
/// The newer half of the stretches is never merged, and covers five seconds under any load.
const MAX_STRETCHES: usize = 1024;

/// A part of the stream with writes. They all end after `from`, and the last of them ends at `to` or before.
#[derive(Clone, Copy)]
struct Stretch {
    from: Offset,
    to: Offset,
    time: Timestamp,
    bounds: KeyBounds,
}

#[derive(Default)]
pub struct KeyMoves(Vec<Stretch>);

impl Stretch {
    fn then(self, later: Self) -> Self {
        Self { to: later.to, bounds: self.bounds.then(later.bounds), ..self }
    }
}

impl KeyMoves {
    /// Starts a record in which nothing is known of the writes up to `offset`.
    pub fn unknown_until(offset: Offset) -> Self {
        Self(vec![Stretch { from: Offset::ZERO, to: offset, time: Timestamp::default(), bounds: KeyBounds::UNKNOWN }])
    }

    pub fn push(&mut self, range: Range<Offset>, bounds: KeyBounds, time: Timestamp) {
        let stretch = Stretch { from: range.start, to: range.end, time, bounds };
        match self.0.last_mut() {
            Some(last) if last.time <= time && time.since(last.time) < RESOLUTION => *last = last.then(stretch),
            _ => self.0.push(stretch),
        }
        if self.0.len() >= MAX_STRETCHES {
            let newer = self.0.split_off(MAX_STRETCHES / 2);
            let merged = self.0.as_chunks().0.iter().map(|&[one, next]| one.then(next));
            self.0 = merged.chain(newer).collect();
        }
    }

    pub fn cut(&mut self, boundary: Offset) {
        self.0.retain(|stretch| stretch.from < boundary);
        if let Some(last) = self.0.last_mut().filter(|last| last.to > boundary) {
            last.to = boundary;
            last.bounds.left = None;
        }
    }

    /// The bounds for the writes that end in `range`, with its end included and its start left out.
    pub fn within(&self, range: Range<Offset>) -> KeyBounds {
        let touched = self.0.iter().filter(|stretch| stretch.to > range.start && stretch.from < range.end);
        touched.filter(|_| !range.is_empty()).fold(KeyBounds::default(), |bounds, stretch| {
            // If the stretch lies partly outside the range, so may its FLUSHALL, and then `left` does not apply.
            let is_inside = range.start <= stretch.from && stretch.to <= range.end;
            bounds.then(KeyBounds { left: stretch.bounds.left.filter(|_| is_inside), ..stretch.bounds })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(from: u64, to: u64) -> Range<Offset> {
        Offset::new(from)..Offset::new(to)
    }

    #[test]
    fn bounds_are_exact_for_recent_writes_and_never_too_tight_for_old_ones() {
        let mut moves = KeyMoves::unknown_until(Offset::new(10));
        for write in 1..100_000 {
            let one_key = KeyBounds { added: 1, ..KeyBounds::default() };
            moves.push(range(write * 10, write * 10 + 10), one_key, Timestamp::from_millis(write * 10));
            assert!(moves.0.len() < MAX_STRETCHES);
        }
        assert_eq!(moves.within(range(999_000, 1_000_000)), KeyBounds { added: 100, ..KeyBounds::default() });
        assert!((10..1_000_000).step_by(9970).all(|from| moves.within(range(from, from + 100)).added >= 10));
        assert_eq!(moves.within(range(0, 20)).removed, u64::MAX);
        assert_eq!(moves.within(range(500_005, 500_005)), KeyBounds::default());
    }

    #[test]
    fn a_flushall_counts_only_where_it_is_certain_to_lie_in_the_range() {
        let mut moves = KeyMoves::default();
        let flush = KeyBounds { added: 2, removed: u64::MAX, left: Some(2), may_move_slots: false };
        moves.push(range(100, 200), flush, Timestamp::from_millis(1));
        assert!(!moves.within(range(100, 200)).explains(50, 50));
        assert!(moves.within(range(100, 150)).explains(50, 50));
        moves.cut(Offset::new(150));
        assert!(moves.within(range(100, 200)).explains(50, 50));
    }
}
