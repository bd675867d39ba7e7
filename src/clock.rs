//! Time as it is stored and reported: by the wall clock, which may step, and since the boot, which does not.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// The next multiple of `period` on a scale that all callers share. An idle proxy's time goes into waking up, and
/// timers that end together wake it only once.
pub fn next_tick(period: Duration) -> tokio::time::Instant {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let periods = ORIGIN.elapsed().as_nanos() / period.as_nanos().max(1) + 1;
    (*ORIGIN + Duration::from_nanos((periods * period.as_nanos()) as u64)).into()
}

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub struct Timestamp(u64);

impl Timestamp {
    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64)
    }

    pub const fn from_millis(millis: u64) -> Self {
        Self(millis)
    }

    pub const fn millis(self) -> u64 {
        self.0
    }

    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1000.0
    }

    /// Zero if the clock has been set back.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn age(self) -> Duration {
        Self::now().since(self)
    }
}

/// A moment by the time since the machine booted, which nobody can set. It outlasts a restart of the proxy.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct BootTime {
    boot: String,
    millis: u64,
}

impl BootTime {
    pub fn now() -> Self {
        // Without the kernel's id, moments compare within this process alone.
        static BOOT: LazyLock<String> = LazyLock::new(|| {
            let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
            id.map_or_else(|_| fastrand::u128(..).to_string(), |id| id.trim().to_owned())
        });
        let elapsed = Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default();
        Self { boot: BOOT.clone(), millis: elapsed.as_millis() as u64 }
    }

    /// `None` if `earlier` is of another boot or machine.
    pub fn since(&self, earlier: &Self) -> Option<Duration> {
        self.millis.checked_sub(earlier.millis).filter(|_| self.boot == earlier.boot).map(Duration::from_millis)
    }

    pub fn later_by(&self, time: Duration) -> Self {
        Self { boot: self.boot.clone(), millis: self.millis.saturating_add(time.as_millis() as u64) }
    }
}

/// One moment, by both clocks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Moment {
    pub boot: BootTime,
    pub wall: Timestamp,
}

impl Moment {
    pub fn now() -> Self {
        Self { boot: BootTime::now(), wall: Timestamp::now() }
    }

    pub fn later_by(&self, time: Duration) -> Self {
        Self { boot: self.boot.later_by(time), wall: Timestamp(self.wall.0.saturating_add(time.as_millis() as u64)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_is_at_most_a_period_away_and_falls_on_those_of_shorter_periods() {
        let (short, long) = (Duration::from_millis(250), Duration::from_secs(1));
        let before = tokio::time::Instant::now();
        let (first, second) = (next_tick(short), next_tick(long));
        assert!(before < first && first <= tokio::time::Instant::now() + short);
        assert_eq!((second - first).as_nanos() % short.as_nanos(), 0);
    }
}
