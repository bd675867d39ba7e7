//! Decides whether a server that lacks some of our stream may replace it. No I/O.

use super::outage::Outage;
use crate::config::{self, GuardMode, human_bytes};
use crate::protocol::{Endpoint, Info, Offset};
use crate::store::{Contact, Hold, MasterRecord, Stranger};

/// Turns bytes of the stream into a count of keys. No command that adds a key is much shorter, and few updates are much
/// longer.
const BYTES_PER_KEY: u64 = 64;

/// All that is known of a server and of the master before it.
pub struct Case<'a> {
    pub settings: &'a config::GuardConfig,
    pub record: &'a MasterRecord,
    pub info: &'a Info,
    /// The names under which we reached the server.
    pub reached_at: &'a [Endpoint],
    /// The settings that led to the server.
    pub named_by: &'a [String],
    /// How many of our bytes the server lacks, or `None` if it is on another history.
    pub lost: Option<u64>,
    pub head: Offset,
    pub outage: Outage,
    /// True if the server is a proxy that has been on our present id.
    pub knows_our_id: bool,
    /// The stream has writes that the last key count does not reflect.
    pub has_uncounted_writes: bool,
}

impl Case<'_> {
    /// What the guard would hold now: the earlier hold if that still stands, or else a new one.
    pub fn verdict(&self) -> Option<Hold> {
        let seen = Stranger { id: self.info.position.id, keys: self.info.keys };
        let hold = |reason, is_stranger: bool| Hold {
            reason,
            run_id: self.info.run_id.clone(),
            stranger: is_stranger.then_some(seen),
            seen: Some(seen),
        };
        if let Some(earlier) = self.record.hold.as_ref().filter(|hold| self.is_still_held(hold)) {
            return Some(hold(earlier.reason.clone(), earlier.stranger.is_some()));
        }
        if self.is_operators_choice() {
            // Even a server that an operator chose is held off if it is empty. A restore starts from an empty server,
            // and nobody moves replicas to one to keep them empty.
            let before =
                self.record.keys.filter(|&keys| keys > 0 && self.info.keys == Some(0) && self.counts_keys())?;
            return Some(hold(format!("the master has 0 keys, where it had {before}"), false));
        }
        if self.is_stranger() {
            let reason = "another server answers at the master's address: it is on an unrelated history, and was \
                          already running while the proxy still followed its own master";
            return Some(hold(reason.into(), true));
        }
        self.loss().map(|reason| hold(reason, false))
    }

    fn contact(&self) -> Option<&Contact> {
        self.record.contact.as_ref()
    }

    fn counts_keys(&self) -> bool {
        self.settings.min_keys_ratio > 0.0
    }

    fn is_same_process(&self) -> bool {
        self.contact().is_some_and(|contact| !contact.run_id.is_empty() && contact.run_id == self.info.run_id)
    }

    fn is_operators_choice(&self) -> bool {
        self.contact().is_some_and(|contact| contact.was_named_otherwise(self.named_by))
    }

    /// New keys do not bring lost ones back, and neither does a restart with them. Only the old data ends a hold.
    fn is_still_held(&self, hold: &Hold) -> bool {
        if hold.run_id == self.info.run_id {
            return true;
        }
        match (self.lost, hold.stranger) {
            _ if self.is_operators_choice() => false,
            (Some(lost), None) => lost > self.settings.max_rewind,
            (None, None) => !hold.seen.is_some_and(|held| self.has_our_files(held)),
            (Some(_), Some(_)) => false,
            (None, Some(stranger)) => self.resembles(stranger),
        }
    }

    /// Whether the server seems to have started from our master's files. An AOF names no history, so the server must
    /// have about our master's number of keys, and be unlike the server that was `held`.
    fn has_our_files(&self, held: Stranger) -> bool {
        let is_near = |(now, before): (u64, u64)| now.abs_diff(before) <= before / 10 + self.uncounted_keys();
        !self.info.background.started_empty
            && !self.resembles(held)
            && self.keys_not_lost().zip(self.record.keys).is_some_and(is_near)
    }

    /// The server's keys, plus those that have expired since it restarted, since its files held them. Expiries from an
    /// old file do not count, as those keys were gone before the last count. Nor can more keys have expired than had a
    /// deadline then.
    fn keys_not_lost(&self) -> Option<u64> {
        let activity = &self.info.activity;
        let has_restarted = !self.is_same_process() && self.outage.covers_start_of(self.info);
        let has_recent_files =
            activity.started_from_aof || self.lost.is_some_and(|lost| lost <= self.settings.max_rewind);
        let could_expire = self.contact().map_or(0, |contact| contact.keys_with_deadlines);
        let expired = if has_restarted && has_recent_files { activity.expired_keys.min(could_expire) } else { 0 };
        self.info.keys.map(|keys| keys.saturating_add(expired))
    }

    /// At most this many keys were added after the last count.
    fn uncounted_keys(&self) -> u64 {
        let bytes = self.contact().map_or(0, |contact| self.head.since(contact.offset));
        if self.has_uncounted_writes { bytes / BYTES_PER_KEY } else { 0 }
    }

    /// After a restart from an AOF, only the key count tells the stranger from our own master.
    fn resembles(&self, stranger: Stranger) -> bool {
        let Info { position, previous, .. } = self.info;
        if position.id == stranger.id || previous.is_some_and(|previous| previous.id == stranger.id) {
            return true;
        }
        let distance = |other: Option<u64>| Some(self.keys_not_lost()?.abs_diff(other?));
        distance(stranger.keys).zip(distance(self.record.keys)).is_none_or(|(theirs, ours)| theirs <= ours)
    }

    fn is_stranger(&self) -> bool {
        self.lost.is_none()
            // After a rollback the id is ours, and the other rules judge what is left under it.
            && self.record.gone_back.is_none()
            && !self.is_same_process()
            && !self.knows_our_id
            && self.outage.began_after_start_of(self.info)
            && !self.belongs_to_our_deployment()
    }

    /// Whether the server was part of our master's deployment. After two failovers it no longer remembers our id,
    /// though it has our data.
    fn belongs_to_our_deployment(&self) -> bool {
        let Some(contact) = self.contact() else { return false };
        let background = &self.info.background;
        let was_a_replica = self.reached_at.iter().any(|name| contact.replicas.contains(name));
        let is_a_sibling = contact.master.is_some() && contact.master == background.master;
        let follows_a_replica = background.master.as_ref().is_some_and(|master| contact.replicas.contains(master));
        // Behind a Service the server's address is hidden. But a promoted replica keeps an offset near ours, and a
        // stranger does not.
        let slack = self.settings.max_rewind;
        let near_our_head =
            |end: Offset| self.head.since(end) <= slack && end.since(self.head) <= slack + self.head.get() / 4;
        let looks_promoted = background.has_replicated != Some(false)
            && self.info.previous.is_some_and(|previous| near_our_head(previous.offset))
            && contact.replicas.iter().any(|replica| Some(replica.port) == background.port);
        was_a_replica || is_a_sibling || follows_a_replica || looks_promoted
    }

    /// Why the master seems to have lost data.
    fn loss(&self) -> Option<String> {
        let restarted = !self.is_same_process() && self.outage.covers_start_of(self.info);
        // After a failover that loses little of the stream, a low count of keys is the application's doing, as when a
        // queue has drained.
        if !restarted && self.info.uptime.is_some() && self.lost.is_some_and(|lost| lost <= self.settings.max_rewind) {
            return None;
        }
        // This is the same master process, so its own clients have deleted whatever it lacks. A master takes a new id
        // when it has had no replica for a long time.
        if self.is_same_process()
            && self.info.background.has_replicated == Some(false)
            && self.record.gone_back.is_none()
        {
            return None;
        }
        let counts = self.keys_not_lost().zip(self.record.keys);
        if let Some((now, before)) = counts {
            if (now as f64) < before as f64 * self.settings.min_keys_ratio {
                return Some(format!("the master has {now} keys, where it had {before}"));
            }
            let started_empty = self.info.background.started_empty && !self.is_same_process();
            if self.is_outdated(before) && (now == 0 || started_empty) {
                return Some(format!(
                    "the master has come back empty, and has {now} keys, where it had just been written to"
                ));
            }
        } else if self.settings.mode == GuardMode::Hold && self.lost.is_none() {
            return Some("the master is on another history, and there are no key counts to judge it by".into());
        }
        let lost = self.lost.filter(|&lost| restarted && lost > self.settings.max_rewind)?;
        Some(format!("the master has restarted without the last {} of its stream", human_bytes(lost)))
    }

    /// Whether uncounted writes may outweigh `count`. Keys are counted once a second, which says little of a master
    /// that is just being filled.
    fn is_outdated(&self, count: u64) -> bool {
        self.counts_keys() && self.has_uncounted_writes && self.uncounted_keys() >= count
    }
}

#[cfg(test)]
mod tests;
