//! The last minutes of throughput and lag. They are sampled all the time, so a page that opens has them at once.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::admin::report::Lags;

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 300;

/// Bytes since the start, at some time since the start.
#[derive(Clone, Copy, Default)]
pub struct TrafficTotals {
    pub uptime: Duration,
    pub received: u64,
    pub sent: u64,
}

/// Rates are bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct SeriesSample {
    uptime_ms: u64,
    received: u64,
    sent: u64,
    #[serde(flatten)]
    lags: Lags,
}

#[derive(Default)]
pub struct Series(Mutex<(TrafficTotals, VecDeque<SeriesSample>)>);

impl Series {
    pub fn record(&self, now: TrafficTotals, lags: Lags) {
        let (before, samples) = &mut *self.0.lock();
        let seconds = now.uptime.saturating_sub(before.uptime).max(SAMPLE_INTERVAL / 2).as_secs_f64();
        let rate = |now: u64, before| (now.saturating_sub(before) as f64 / seconds) as u64;
        if samples.len() == MAX_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(SeriesSample {
            uptime_ms: now.uptime.as_millis() as u64,
            received: rate(now.received, before.received),
            sent: rate(now.sent, before.sent),
            lags,
        });
        *before = now;
    }

    pub fn oldest_first(&self) -> Vec<SeriesSample> {
        self.0.lock().1.iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_go_by_the_real_time_between_samples_and_old_ones_are_dropped() {
        let lags = Lags { proxy_lag: None, replica_lag: Some(70), redis_lag: None };
        let series = Series::default();
        for step in 1..=1000 {
            let totals =
                TrafficTotals { uptime: Duration::from_secs(4 * step), received: 400 * step, sent: 800 * step };
            series.record(totals, lags);
        }
        let samples = series.oldest_first();
        let last = SeriesSample { uptime_ms: 4_000_000, received: 100, sent: 200, lags };
        assert_eq!((samples.len(), samples.last()), (MAX_SAMPLES, Some(&last)));
    }
}
