//! Notices a master that has come back with data lost, and holds it off if the settings say so.

use std::time::Duration;

use tracing::warn;

use crate::bridge::Bridge;
use crate::config::{self, GuardMode, human_bytes};
use crate::protocol::Info;
use crate::store::Hold;
use crate::upstream::error::UpstreamError;

#[derive(Default)]
pub struct Guard {
    /// The run id of the master that was last reported, so that retries do not count again.
    reported: Option<String>,
}

/// Why the master seems to have lost data. `lost` is how many of our bytes it lacks, `None` on another history.
fn suspicion(
    settings: &config::Guard,
    info: &Info,
    lost: Option<u64>,
    last_keys: Option<u64>,
    outage: Duration,
) -> Option<String> {
    if let Some((now, before)) = info.keys.zip(last_keys)
        && (now as f64) < before as f64 * settings.min_keys_ratio
    {
        return Some(format!("the master has {now} keys, where it had {before}"));
    }
    if settings.mode == GuardMode::Hold && lost.is_none() && info.keys.zip(last_keys).is_none() {
        return Some("the master is on another history, and there are no key counts to judge it by".into());
    }
    // Uptime is counted in clock ticks of a second, so it can read one too high.
    let restarted = info.uptime.is_some_and(|uptime| uptime < outage + Duration::from_secs(1));
    let lost = lost.filter(|&lost| restarted && lost > settings.max_rewind)?;
    Some(format!("the master has restarted without the last {} of its stream", human_bytes(lost)))
}

impl Guard {
    /// Passes or holds a master before anything is asked of it.
    pub fn judge(&mut self, bridge: &Bridge, info: &Info, lost: Option<u64>) -> Result<(), UpstreamError> {
        if lost == Some(0) {
            bridge.store.update_master_record(|record| record.hold = None);
            return Ok(());
        }
        let record = bridge.store.master_record();
        let found = suspicion(&bridge.settings().config.guard, info, lost, record.keys, record.last_contact.age());
        self.rule(bridge, &info.run_id, found)
    }

    /// Without INFO, a master can only be judged once it has offered another history.
    pub fn judge_blind(&mut self, bridge: &Bridge, offers_other_history: bool) -> Result<(), UpstreamError> {
        let holds = offers_other_history && bridge.settings().config.guard.mode == GuardMode::Hold;
        self.rule(
            bridge,
            "",
            holds.then(|| "the master is on another history, and without +info its data cannot be judged".into()),
        )
    }

    /// A hold, once made, stays whatever the master looks like later.
    fn rule(&mut self, bridge: &Bridge, run_id: &str, found: Option<String>) -> Result<(), UpstreamError> {
        let mode = bridge.settings().config.guard.mode;
        let (news, hold) = bridge.store.update_master_record(|record| {
            let held = record.hold.take().map(|hold| hold.reason);
            if record.accepted.as_deref() == Some(run_id) {
                return (None, None);
            }
            let news = found.clone().filter(|_| held.is_none());
            let reason = held.or(found).filter(|_| mode == GuardMode::Hold);
            record.hold = reason.clone().map(|reason| Hold { reason, run_id: run_id.into() });
            (news, reason)
        });
        if let Some(reason) = news.filter(|_| self.reported.as_deref() != Some(run_id)) {
            self.reported = Some(run_id.into());
            bridge.counters.guard_trips.inc();
            if hold.is_none() {
                warn!(
                    reason,
                    "the master seems to have lost data, and replicas will follow it; guard.mode = \"hold\" prevents that"
                );
            }
        }
        hold.map_or(Ok(()), |reason| Err(UpstreamError::Held(reason)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Position;

    const SETTINGS: config::Guard = config::Guard { mode: GuardMode::Hold, min_keys_ratio: 0.5, max_rewind: 100 };

    fn suspects(keys: u64, uptime: u64, lost: Option<u64>) -> bool {
        let info = Info {
            keys: Some(keys),
            uptime: Some(Duration::from_secs(uptime)),
            ..Info::of(Position::of('b', 0), None)
        };
        suspicion(&SETTINGS, &info, lost, Some(1000), Duration::from_secs(10)).is_some()
    }

    #[test]
    fn too_few_keys_are_suspect() {
        assert!(suspects(499, 9999, None));
        assert!(!suspects(500, 1, None));
    }

    #[test]
    fn another_history_with_no_key_count_is_suspect() {
        let info = Info { keys: None, ..Info::of(Position::of('b', 0), None) };
        assert!(suspicion(&SETTINGS, &info, None, Some(1000), Duration::ZERO).is_some());
    }

    #[test]
    fn a_long_rewind_is_suspect_after_a_restart_but_not_after_a_failover() {
        assert!(suspects(1000, 10, Some(101)));
        assert!(!suspects(1000, 10, Some(100)));
        assert!(!suspects(1000, 11, Some(101)));
    }
}
