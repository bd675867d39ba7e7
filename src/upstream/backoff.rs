//! A wait that doubles with each failure.

use std::time::Duration;

pub struct Backoff {
    first: Duration,
    last: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, last: Duration) -> Self {
        Self { first, last, next: first }
    }

    /// For attempts that may each cost a server a fork.
    pub const fn for_forks() -> Self {
        Self::new(Duration::from_secs(2), Duration::from_secs(120))
    }

    pub fn next(&mut self) -> Duration {
        let doubled = self.last.min(self.next * 2);
        std::mem::replace(&mut self.next, doubled)
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}
