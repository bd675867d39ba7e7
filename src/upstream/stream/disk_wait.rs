//! Decides how long the link waits for a disk that is behind, before the store goes on without the disk.
//!
//! Going on costs the backlog, and waiting makes the master buffer. So a link that is gaining on the master waits
//! for as long as that takes, and one that is falling behind only briefly.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::protocol::BufferLimit;
use crate::store::Store;
use crate::sync::Published;

/// How long a link that is not gaining may wait in all.
const BUDGET: Duration = Duration::from_secs(2);
/// How long it waits for a disk that takes nothing.
const STALL: Duration = Duration::from_secs(1);
/// The gap is judged over this long, so that one burst of writes or one slow sync does not decide.
const WINDOW: Duration = Duration::from_secs(3);
/// While it waits, the link looks at the gap this often.
const RECHECK: Duration = Duration::from_millis(100);

/// How far the master has lately been ahead of us.
#[derive(Clone, Default)]
pub struct Gap {
    samples: VecDeque<(Instant, u64)>,
    backlog_size: u64,
    pub limit: BufferLimit,
}

impl Gap {
    pub fn record(&mut self, at: Instant, bytes: u64, backlog_size: u64) {
        self.samples.retain(|&(then, _)| at - then <= WINDOW + WINDOW / 6);
        self.samples.push_back((at, bytes));
        self.backlog_size = backlog_size;
    }

    /// Whether the gap shrinks, and the master will keep the rest of it for us.
    fn is_closing(&self, now: Instant) -> bool {
        let Some((&(first_at, first), &(last_at, last))) = self.samples.front().zip(self.samples.back()) else {
            return false;
        };
        if now - last_at > WINDOW || last >= first {
            return false;
        }
        let rate = (first - last) as f64 / (last_at - first_at).as_secs_f64();
        let over_soft_for = last.saturating_sub(self.limit.soft) as f64 / rate;
        // Within its backlog, being dropped would cost only a partial resync.
        last <= self.backlog_size
            || (last < self.limit.hard && over_soft_for <= self.limit.soft_for.as_secs_f64() / 2.0)
    }
}

pub struct DiskWait<'a> {
    gap: &'a Published<Gap>,
    /// Another proxy buffers nothing for us.
    behind_proxy: bool,
    /// How long the link has lately waited without gaining, and as of when.
    debt: Duration,
    as_of: Instant,
}

impl<'a> DiskWait<'a> {
    pub fn new(gap: &'a Published<Gap>, behind_proxy: bool) -> Self {
        Self { gap, behind_proxy, debt: Duration::ZERO, as_of: Instant::now() }
    }

    /// Returns when memory has room again, one way or the other.
    pub async fn wait(&mut self, store: &Store) {
        // Repaid slowly, so that a disk which keeps the link waiting most of the time runs out of credit.
        self.debt = self.debt.saturating_sub(self.as_of.elapsed() / 2);
        let mut written = store.view().written;
        let mut written_at = Instant::now();
        loop {
            let began = Instant::now();
            let has_room = tokio::time::timeout(RECHECK, store.room_in_memory()).await.is_ok();
            self.as_of = Instant::now();
            let gaining = self.gap.get().is_closing(self.as_of);
            let waited = self.as_of - began;
            self.debt =
                if gaining || self.behind_proxy { self.debt.saturating_sub(waited) } else { self.debt + waited };
            if has_room {
                break;
            }
            let written_now = store.view().written;
            if std::mem::replace(&mut written, written_now) != written_now {
                written_at = self.as_of;
            }
            if self.debt > BUDGET || written_at.elapsed() > if gaining { WINDOW } else { STALL } {
                return store.go_on_without_disk();
            }
        }
        if self.debt > BUDGET {
            store.go_on_without_disk();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;

    /// One sample a second, of a master with stock limits.
    fn closes(megabytes: &[u64], backlog_megabytes: u64, seconds_later: u64) -> bool {
        let mut gap = Gap::default();
        let mut at = Instant::now();
        for size in megabytes {
            at += Duration::from_secs(1);
            gap.record(at, size * MB, backlog_megabytes * MB);
        }
        gap.is_closing(at + Duration::from_secs(seconds_later))
    }

    #[test]
    fn a_gap_closes_while_it_shrinks_over_the_window() {
        assert!(closes(&[60, 50, 40, 45], 1, 0));
        assert!(!closes(&[60, 40, 40, 40, 40], 1, 0));
        assert!(!closes(&[10, 20], 1, 0));
        assert!(!closes(&[60, 50], 1, 4), "the samples are too old");
    }

    #[test]
    fn a_gap_that_the_master_would_not_keep_does_not_close() {
        assert!(closes(&[210, 200], 1, 0));
        assert!(!closes(&[201, 200], 1, 0), "it would stay over the soft limit for too long");
        assert!(!closes(&[400, 300], 1, 0));
        assert!(closes(&[301, 300], 512, 0));
    }
}
