//! When each part of the stream arrived. Older times are kept more coarsely, so the size stays bounded.

use std::collections::VecDeque;

use crate::clock::Timestamp;
use crate::protocol::Offset;

/// Thinning keeps an age right to within one part in this many.
const PRECISION: u32 = 128;
/// Thinning leaves at most some 5,000 samples, whatever their span.
const MAX_SAMPLES: usize = 8192;

/// Each sample says: the bytes after this offset began to arrive at this time.
#[derive(Default)]
pub struct Timeline(VecDeque<(Offset, Timestamp)>);

impl Timeline {
    pub fn record(&mut self, offset: Offset, now: Timestamp) {
        if self.0.back().is_some_and(|&(_, last)| last == now) {
            return;
        }
        if self.0.len() >= MAX_SAMPLES {
            let mut kept: Option<Timestamp> = None;
            self.0.retain(|&(_, time)| {
                let keep = kept.is_none_or(|kept| time.since(kept) > now.since(time) / PRECISION);
                kept = if keep { Some(time) } else { kept };
                keep
            });
            // Only a clock that was set back can defeat the thinning.
            self.0.truncate(MAX_SAMPLES * 3 / 4);
        }
        self.0.push_back((offset, now));
    }

    /// When the byte after `offset` arrived; for one older than the timeline, when its oldest did.
    pub fn arrival_after(&self, offset: Offset) -> Option<Timestamp> {
        let later = self.0.partition_point(|&(start, _)| start <= offset);
        self.0.get(later.saturating_sub(1)).map(|&(_, time)| time)
    }

    pub fn cut(&mut self, offset: Offset) {
        self.0.truncate(self.0.partition_point(|&(start, _)| start < offset));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_stay_accurate_in_bounded_space() {
        const MILLIS: u64 = 1_000_000;
        let mut timeline = Timeline::default();
        (0..MILLIS).for_each(|now| timeline.record(Offset::new(now * 10), Timestamp::from_millis(now)));
        assert!(timeline.0.len() <= MAX_SAMPLES);
        for age in [1, 100, 10_000, 900_000] {
            let found = MILLIS - timeline.arrival_after(Offset::new((MILLIS - age) * 10 + 5)).unwrap().millis();
            assert!((age..=age + age / 40).contains(&found), "{age} read as {found}");
        }
    }
}
