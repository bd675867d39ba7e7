//! Limits on full syncs: how many run at once, and how fast they go together. Both follow a reload.

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

#[derive(Default)]
pub struct Throttle {
    /// Tickets of those who run or wait, in order of arrival.
    queue: watch::Sender<BTreeSet<u64>>,
    /// When the bytes sent so far will have been paid for.
    paid_until: Mutex<Option<Instant>>,
}

/// A place in the queue, given up on drop.
pub struct Ticket<'a> {
    throttle: &'a Throttle,
    number: u64,
}

impl Throttle {
    pub fn ticket(&self) -> Ticket<'_> {
        let mut number = 0;
        self.queue.send_if_modified(|queue| {
            number = queue.last().map_or(0, |last| last + 1);
            queue.insert(number);
            false
        });
        Ticket { throttle: self, number }
    }

    pub fn departures(&self) -> watch::Receiver<BTreeSet<u64>> {
        self.queue.subscribe()
    }

    /// How much to send in one go: at a limited rate, a twentieth of a second's worth.
    pub fn portion(rate: Option<u64>) -> u64 {
        const UNLIMITED: u64 = 8 << 20;
        rate.map_or(UNLIMITED, |rate| (rate / 20).clamp(1, UNLIMITED))
    }

    /// Books `bytes` that were sent just now, and says when the sender may go on.
    pub fn charge(&self, bytes: u64, rate: u64, now: Instant) -> Instant {
        let mut paid_until = self.paid_until.lock();
        // The slack gives back what sending and waking late have cost, so that the rate is reached.
        let earliest = now.checked_sub(Duration::from_millis(20)).unwrap_or(now);
        let from = paid_until.map_or(now, |paid_until| paid_until.max(earliest));
        *paid_until.insert(from + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64))
    }
}

impl Ticket<'_> {
    pub fn may_run(&self, limit: Option<usize>) -> bool {
        limit.is_none_or(|limit| self.throttle.queue.borrow().iter().take(limit).any(|&number| number == self.number))
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.throttle.queue.send_if_modified(|queue| queue.remove(&self.number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_served_in_order() {
        let throttle = Throttle::default();
        let [first, second, third] = [(); 3].map(|()| throttle.ticket());
        assert!(first.may_run(Some(1)) && !second.may_run(Some(1)) && third.may_run(None));
        drop(first);
        assert!(second.may_run(Some(1)) && !third.may_run(Some(1)));
    }

    #[test]
    fn senders_share_one_rate_and_cannot_save_it_up() {
        let (throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!(throttle.charge(500, 1000, start), start + Duration::from_millis(500));
        assert_eq!(throttle.charge(500, 1000, start), start + Duration::from_secs(1));
        let later = start + Duration::from_secs(60);
        assert_eq!(throttle.charge(1000, 1000, later), later + Duration::from_millis(980));
    }
}
