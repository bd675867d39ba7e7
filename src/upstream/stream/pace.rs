//! Decides how long the stream is gathered after each batch. A pause delays every replica, and saves one write to
//! each for every further packet that arrives in it. So there is one only for many replicas and a dense stream.

use std::time::{Duration, Instant};

/// From this many on, the pause is the whole of `downstream.batch_delay`.
const MANY_REPLICAS: usize = 32;
/// The timer for a shorter pause costs as much as the writes that it saves.
const SHORTEST_PAUSE: Duration = Duration::from_micros(150);

/// A master that catches up after a stall sends a few packets in a row. Pauses begin beyond that.
const PAUSE_FROM: u32 = 4;
/// At this density there are 256 pauses between two looks at the stream, each of which costs two small batches.
const MAX_DENSITY: u32 = PAUSE_FROM + 8;

#[derive(Default)]
pub struct Pace {
    /// Rises with each packet that a pause would have joined to the one before, and falls with each other.
    density: u32,
    pauses_left: u32,
    /// Batches since the last pause. The first of them begins anywhere between two packets, so it tells nothing.
    unpaused: u32,
    last: Option<Forwarded>,
}

/// When a batch was taken from the link, and when the link was next free to be read.
#[derive(Clone, Copy)]
pub struct Forwarded {
    pub taken: Instant,
    pub done: Instant,
}

/// In proportion to the writes that a batch takes. With no replica, a pause delays nobody.
pub fn longest_pause(batch_delay: Duration, replicas: usize) -> Duration {
    if !(1..MANY_REPLICAS).contains(&replicas) {
        return batch_delay;
    }
    let share = batch_delay * replicas as u32 / MANY_REPLICAS as u32;
    if share < SHORTEST_PAUSE { Duration::ZERO } else { share }
}

impl Pace {
    /// `longest`, or none.
    pub fn pause_after(&mut self, batch: Forwarded, longest: Duration) -> Duration {
        let Some(last) = self.last.replace(batch) else { return Duration::ZERO };
        if self.pauses_left == 0 && self.unpaused >= 2 {
            // The second holds where the writes themselves take longer than a pause.
            let dense = batch.taken - last.taken < longest * 3 / 4 || batch.taken - last.done < longest / 8;
            self.density = if dense { MAX_DENSITY.min(self.density + 1) } else { self.density.saturating_sub(2) };
            self.pauses_left = self.density.checked_sub(PAUSE_FROM).map_or(0, |doublings| 1 << doublings);
        }
        if self.pauses_left == 0 {
            self.unpaused = self.unpaused.saturating_add(1);
            return Duration::ZERO;
        }
        self.pauses_left -= 1;
        self.unpaused = 0;
        longest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    /// The share of 5,000 batches that are followed by a pause, if a packet comes every `gap` microseconds and a
    /// batch takes `cost` to forward.
    fn paused_share(pace: &mut Pace, gap: u64, cost: u64) -> f64 {
        let start = pace.last.map_or_else(Instant::now, |last| last.done);
        let at = |micros| start + Duration::from_micros(micros);
        let mut taken = 0;
        let mut paused = 0;
        for _ in 0..5_000 {
            let pause = pace.pause_after(Forwarded { taken: at(taken), done: at(taken + cost) }, MILLISECOND);
            paused += u32::from(!pause.is_zero());
            taken = (taken + cost + pause.as_micros() as u64).max((taken / gap + 1) * gap);
        }
        f64::from(paused) / 5_000.0
    }

    #[test]
    fn the_pause_grows_with_the_replicas_up_to_the_setting() {
        let micros = [0, 1, 4, 8, 32, 5_000].map(|replicas| longest_pause(MILLISECOND, replicas).as_micros());
        assert_eq!(micros, [1_000, 0, 0, 250, 1_000, 1_000]);
    }

    #[test]
    fn a_stream_is_gathered_only_while_that_joins_packets() {
        for cost in [20, 450] {
            let mut pace = Pace::default();
            assert_eq!(paused_share(&mut pace, 1_000, cost), 0.0);
            assert!(paused_share(&mut pace, 50, cost) > 0.98);
            assert!(paused_share(&mut pace, 1_000, cost) < 0.15);
            assert_eq!(paused_share(&mut pace, 1_000, cost), 0.0);
        }
    }

    #[test]
    fn writes_that_take_longer_than_a_pause_do_not_hide_a_dense_stream() {
        assert!(paused_share(&mut Pace::default(), 50, 10_000) > 0.98);
    }
}
