//! Tells whether a server started before or after our master last answered, in a way that no step of a clock can hide.

use std::time::Duration;

use crate::clock::Moment;
use crate::protocol::Info;
use crate::store::{Contact, MasterRecord};

/// How far a server's uptime can be off.
const TICK: Duration = Duration::from_secs(1);

/// The time since the last contact. Within one boot it is exact. After a reboot, the proxy's clock and the servers'
/// clocks each give a figure, and the least and the most are both kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    least: Duration,
    most: Duration,
    is_exact: bool,
}

impl Outage {
    /// `now` is read after `info` arrived. `own_uptime` is this process's.
    pub fn measure(record: &MasterRecord, info: &Info, now: &Moment, own_uptime: Duration) -> Self {
        let contact = record.contact.as_ref();
        if let Some(exact) = contact.and_then(|contact| now.boot.since(&contact.at.boot)) {
            return Self::exactly(exact);
        }
        let by_us = now.wall.since(contact.map_or(record.last_contact, |contact| contact.at.wall));
        let server_times = info.background.time.zip(contact.and_then(|contact| contact.server_time));
        let by_servers = server_times.map_or(by_us, |(now, then)| now.saturating_sub(then));
        // The contact was made by an earlier process, so the outage has lasted at least as long as this one.
        let least = by_us.min(by_servers).max(own_uptime);
        Self { least, most: by_us.max(by_servers).max(least), is_exact: false }
    }

    pub fn exactly(time: Duration) -> Self {
        Self { least: time, most: time, is_exact: true }
    }

    /// Whether the server may have started before the outage, and so have been running beside our master.
    pub fn began_after_start_of(&self, info: &Info) -> bool {
        info.background.running_for.is_some_and(|running_for| running_for > self.least)
    }

    /// Whether the server may have started during the outage, and so has only what its files held. A promoted replica
    /// did not.
    pub fn covers_start_of(&self, info: &Info) -> bool {
        let Some(uptime) = info.uptime else { return false };
        let by_clocks = uptime < self.most.saturating_add(TICK);
        // After a reboot, all clocks may be wrong alike.
        by_clocks || !info.background.has_replicated.unwrap_or(self.is_exact)
    }
}

/// Moves the contact up to the backlog's last write, since after a crash the manifest's contact is some seconds old.
pub fn bring_up_to_date(record: &mut MasterRecord) {
    let Some(contact) = &mut record.contact else { return };
    let later = record.last_contact.since(contact.at.wall);
    // A larger gap means that the clock was stepped, or that a reading failed.
    if later <= Contact::SAVE_INTERVAL + 2 * TICK {
        contact.at = contact.at.later_by(later);
        contact.server_time = contact.server_time.map(|time| time.saturating_add(later));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::{BootTime, Timestamp};
    use crate::protocol::Position;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// The contact was at 1000 s by every wall clock, and truly 20 s ago. The proxy has run for 2 s.
    fn outage(same_boot: bool, our_clock: u64, their_clock: u64) -> Outage {
        let then = Moment { boot: BootTime::now(), wall: Timestamp::from_millis(1_000_000) };
        let boot = if same_boot { then.boot.later_by(seconds(20)) } else { BootTime::default() };
        let contact = Contact { at: then, server_time: Some(seconds(1000)), ..Contact::default() };
        let record = MasterRecord { contact: Some(contact), ..MasterRecord::default() };
        let mut info = server(0, None);
        info.background.time = Some(seconds(their_clock));
        Outage::measure(&record, &info, &Moment { boot, wall: Timestamp::from_millis(our_clock * 1000) }, seconds(2))
    }

    fn server(uptime: u64, has_replicated: Option<bool>) -> Info {
        let mut info = Info { uptime: Some(seconds(uptime)), ..Info::of(Position::of('a', 0), None) };
        info.background.running_for = Some(seconds(uptime.saturating_sub(1)));
        info.background.has_replicated = has_replicated;
        info
    }

    #[test]
    fn within_one_boot_no_wall_clock_matters() {
        for clock in [0, 1020, 9999] {
            assert_eq!(outage(true, clock, clock), Outage::exactly(seconds(20)));
        }
    }

    #[test]
    fn after_a_reboot_one_right_clock_is_enough() {
        for (ours, theirs) in [(990, 1020), (1020, 990), (9999, 1020), (1020, 9999)] {
            let outage = outage(false, ours, theirs);
            assert!(outage.covers_start_of(&server(15, Some(true))));
            assert!(outage.began_after_start_of(&server(25, Some(true))));
        }
    }

    #[test]
    fn a_restart_shows_even_if_every_clock_went_back() {
        let outage = outage(false, 990, 990);
        assert!(outage.covers_start_of(&server(15, Some(false))));
        assert!(outage.covers_start_of(&server(15, None)));
        assert!(!outage.covers_start_of(&server(500, Some(true))));
    }

    #[test]
    fn with_right_clocks_a_reboot_raises_no_suspicion() {
        let outage = outage(false, 1020, 1020);
        assert!(!outage.began_after_start_of(&server(20, Some(false))));
        assert!(!outage.covers_start_of(&server(21, Some(true))));
    }

    #[test]
    fn the_backlog_moves_the_contact_only_as_far_as_a_save_can_lag() {
        for (stream_until, moved) in [(990, 0), (1007, 7), (1100, 0)] {
            let at = Moment { boot: BootTime::now(), wall: Timestamp::from_millis(1_000_000) };
            let mut record = MasterRecord {
                contact: Some(Contact { at: at.clone(), ..Contact::default() }),
                last_contact: Timestamp::from_millis(stream_until * 1000),
                ..MasterRecord::default()
            };
            bring_up_to_date(&mut record);
            assert_eq!(record.contact.unwrap().at, at.later_by(seconds(moved)));
        }
    }
}
