//! The last minutes of throughput and lag. They are sampled all the time, so a page that opens has them at once.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::admin::status::Status;

pub const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const MAX_SAMPLES: usize = 300;

/// Bytes since the start, at some time since the start.
#[derive(Clone, Copy, Default)]
pub struct TrafficTotals {
    pub uptime: Duration,
    pub received: u64,
    pub sent: u64,
}

/// Rates are bytes a second. A lag is in bytes, and absent if the report has not seen it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct SeriesSample {
    uptime_ms: u64,
    received: u64,
    sent: u64,
    proxy_lag: Option<u64>,
    /// The lag of the replica that is furthest behind.
    replica_lag: Option<u64>,
    /// In node mode, the lag of the local Redis behind its master.
    redis_lag: Option<u64>,
}

#[derive(Default)]
pub struct Series(Mutex<(TrafficTotals, VecDeque<SeriesSample>)>);

impl Series {
    pub fn record(&self, now: TrafficTotals, status: &Status) {
        let fed = status.replicas.iter().map(|replica| replica.lag_bytes);
        let others = status.node.iter().flat_map(|node| &node.replicas).map(|replica| replica.lag_bytes);
        let replica_lag = fed.chain(others).flatten().max();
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
            proxy_lag: status.upstream.behind_bytes,
            replica_lag,
            redis_lag: status.node.as_ref().and_then(|node| node.master.as_ref()?.behind_bytes),
        });
        *before = now;
    }

    pub fn oldest_first(&self) -> Vec<SeriesSample> {
        self.0.lock().1.iter().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn rates_go_by_the_real_time_between_samples_and_old_ones_are_dropped() {
        let status = json!({ "replicas": [{ "lag_bytes": 5 }, { "lag_bytes": 70 }, {}] });
        let status = serde_json::from_value(status).unwrap();
        let series = Series::default();
        for step in 1..=1000 {
            let totals =
                TrafficTotals { uptime: Duration::from_secs(4 * step), received: 400 * step, sent: 800 * step };
            series.record(totals, &status);
        }
        let samples = series.oldest_first();
        let (proxy_lag, replica_lag, redis_lag) = (None, Some(70), None);
        let last = SeriesSample { uptime_ms: 4_000_000, received: 100, sent: 200, proxy_lag, replica_lag, redis_lag };
        assert_eq!((samples.len(), samples.last()), (MAX_SAMPLES, Some(&last)));
    }
}
