//! Shares `downstream.full_sync_rate` among those who are being sent a snapshot.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const MAX_PORTION: u64 = 8 << 20;
/// However many share the rate, each is sent something this often, so that none runs into its `repl-timeout`.
const ROUNDS_PER_SECOND: u64 = 2;
/// Keeps the flow even when there are few senders.
const MIN_PORTIONS_PER_SECOND: u64 = 20;
/// Gives back what sending and waking late have cost, so that the rate is reached.
const SLACK: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct RateLimit {
    senders: AtomicU64,
    /// When the bytes sent so far will have been paid for.
    paid_until: Mutex<Option<Instant>>,
}

/// One sender's part in the rate, given up on drop.
pub struct Share<'a>(&'a RateLimit);

impl RateLimit {
    pub fn share(&self) -> Share<'_> {
        self.senders.fetch_add(1, Relaxed);
        Share(self)
    }
}

impl Share<'_> {
    /// How much to send in one go.
    pub fn portion(&self, rate: Option<u64>) -> u64 {
        let portions_per_second = (self.0.senders.load(Relaxed) * ROUNDS_PER_SECOND).max(MIN_PORTIONS_PER_SECOND);
        rate.map_or(MAX_PORTION, |rate| (rate / portions_per_second).clamp(1, MAX_PORTION))
    }

    /// Books `bytes` that were sent just now, and says when the sender may go on.
    pub fn charge(&self, bytes: u64, rate: u64, now: Instant) -> Instant {
        let mut paid_until = self.0.paid_until.lock();
        let earliest = now.checked_sub(SLACK).unwrap_or(now);
        let from = paid_until.map_or(now, |paid_until| paid_until.max(earliest));
        *paid_until.insert(from + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64))
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.0.senders.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn senders_share_one_rate_and_cannot_save_it_up() {
        let limit = RateLimit::default();
        let [one, other] = [(); 2].map(|()| limit.share());
        let start = Instant::now();
        assert_eq!(one.charge(500, 1000, start), start + Duration::from_millis(500));
        assert_eq!(other.charge(500, 1000, start), start + Duration::from_secs(1));
        let later = start + Duration::from_secs(60);
        assert_eq!(one.charge(1000, 1000, later), later + Duration::from_millis(980));
    }

    #[test]
    fn the_last_of_a_crowd_that_comes_at_once_waits_seconds_and_then_less() {
        const RATE: u64 = 1 << 20;
        let limit = RateLimit::default();
        let start = Instant::now();
        let send = |share: &Share<'_>| share.charge(share.portion(Some(RATE)), RATE, start);
        let mut crowd = Vec::new();
        let mut first_round_ends = start;
        for _ in 0..10_000 {
            let share = limit.share();
            first_round_ends = send(&share);
            crowd.push(share);
        }
        assert!(first_round_ends - start < Duration::from_secs(5));
        let second_round_ends = crowd.iter().map(send).max().unwrap();
        assert!(second_round_ends - first_round_ends <= Duration::from_millis(500));
    }
}
