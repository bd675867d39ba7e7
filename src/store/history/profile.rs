//! What recovery needs to know of the master once it is gone: how it was set up, and how current our copy is.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{Info, Position, Role};

/// How the master was set up. A server that replays the stream has to match this.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct MasterProfile {
    pub in_cluster: bool,
    /// The master has at least this many databases. Reading the setting itself would need the right to run `CONFIG`.
    pub databases: u32,
    pub modules: Vec<String>,
    /// Whether the master has ever been seen with a hash field that has a deadline.
    pub had_field_deadlines: bool,
}

impl MasterProfile {
    /// `None` if `info` is a proxy's, which does not report these things.
    pub fn of(info: &Info, earlier: Option<&Self>) -> Option<Self> {
        let databases = &info.activity.databases;
        let in_use = databases.last().map_or(0, |highest| highest.number.saturating_add(1));
        (!matches!(info.role, Role::Proxy { .. })).then(|| Self {
            in_cluster: info.in_cluster,
            databases: in_use.max(earlier.map_or(0, |earlier| earlier.databases)),
            modules: info.activity.modules.clone(),
            had_field_deadlines: earlier.is_some_and(|earlier| earlier.had_field_deadlines)
                || databases.iter().any(|database| database.has_field_deadlines),
        })
    }
}

/// How up to date the files are. Hearing from the upstream does not make them so, since they may lag, or the upstream
/// may have lost its own master.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct Currency {
    /// The files have all that the master had written by this time.
    pub complete_at: Option<Timestamp>,
    /// True if `complete_at` is only when a replica or a proxy last heard from its master, which says nothing of how
    /// far it lags.
    #[serde(default)]
    pub is_second_hand: bool,
    /// Where the master was at a later time, which the files have yet to reach.
    #[serde(skip)]
    awaited: Option<(Position, Timestamp)>,
}

impl Currency {
    /// Notes that the master was at `position` at some time after `asked`. `is_written` says whether the files reach a
    /// position, or `None` if they never will.
    pub fn observe(&mut self, position: Position, asked: Timestamp, is_written: impl Fn(Position) -> Option<bool>) {
        let mut awaited = None;
        for (position, time) in self.awaited.into_iter().chain([(position, asked)]) {
            match is_written(position) {
                Some(true) => self.complete_at = Some(time),
                // The older position is kept, or files that always lag would never reach the one that is awaited.
                Some(false) => awaited = awaited.or(Some((position, time))),
                None => {}
            }
        }
        self.awaited = awaited;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_that_lag_are_as_old_as_the_last_offset_that_they_have_reached() {
        let mut currency = Currency::default();
        let mut observe = |master, second: u64, written| {
            let is_written = |position: Position| Some(position.offset.get() <= written);
            currency.observe(Position::of('a', master), Timestamp::from_millis(second * 1000), is_written);
            currency.complete_at.map(|time| time.millis() / 1000)
        };
        assert_eq!(observe(100, 1, 50), None);
        assert_eq!(observe(200, 2, 90), None);
        assert_eq!(observe(300, 3, 150), Some(1));
        assert_eq!(observe(300, 4, 300), Some(4));
        assert_eq!(observe(300, 5, 300), Some(5));
    }
}
