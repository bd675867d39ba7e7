//! The present as a point. Unlike the past, it can be had from a new snapshot when the one at hand will not do.

use std::ops::Range;

use crate::admin::client::{Api, fetch_snapshot};
use crate::protocol::Offset;
use crate::recover::error::RecoverError;
use crate::recover::point::{self, PointOptions};
use crate::recover::source::{OUTSIDE_CHANGE, RecoverySource};
use crate::recover::time;
use crate::store::{StoredHistory, StoredSnapshot};
use crate::terminal::note;

/// A donor that lags can give a snapshot which is no better.
const MAX_FETCHES: usize = 3;

/// Says why a target would rather not have this tail. It gets it all the same if there is no better one.
pub type Objection<'a> = dyn FnMut(&StoredHistory, Range<Offset>) -> Result<Option<String>, RecoverError> + 'a;

enum NotPresent {
    NoSnapshot,
    Timed(String),
    Objection(String),
}

impl RecoverySource<'_> {
    /// The stream from a snapshot to the point that `options` name, or else to the present.
    pub async fn tail_for(
        &mut self,
        options: &PointOptions,
        mut objection: Option<&mut Objection<'_>>,
    ) -> Result<Range<Offset>, RecoverError> {
        if let Some(tail) = options.resolve(self)? {
            return Ok(tail);
        }
        let end = self.stored.end;
        if let Some(cause) = self.lag.take() {
            return Err(RecoverError::FilesBehind { end, cause });
        }
        if self.stored.end_is_lost {
            return Err(RecoverError::EndLost { end, damage: self.damage() });
        }
        if self.complete_until.age().as_secs() > 10 {
            note(format_args!("warning: the master was last heard at {}", time::describe(self.complete_until)));
        }
        let mut object = |stored: &StoredHistory, tail: Range<Offset>| match &mut objection {
            _ if stored.snapshot_for(tail.start).is_some_and(|snapshot| snapshot.lacks_outside_change) => {
                Ok(Some(OUTSIDE_CHANGE.to_owned()))
            }
            Some(object) => object(stored, tail),
            None => Ok(None),
        };
        self.tail_to_present(options, Some(&mut object)).await
    }

    /// The stream from a snapshot to where the files end now, after fetching a snapshot if need be.
    pub async fn tail_to_present(
        &mut self,
        options: &PointOptions,
        mut objection: Option<&mut Objection<'_>>,
    ) -> Result<Range<Offset>, RecoverError> {
        let mut end = self.stored.end;
        let proxy = self.proxy.take();
        let mut fetches = 0;
        loop {
            let stored = &self.stored;
            let master = stored.record.server;
            let loadable = |snapshot: &&StoredSnapshot| master.is_none_or(|master| master.may_load(snapshot.format));
            let obstacle = match stored.snapshots.last().filter(loadable) {
                None => NotPresent::NoSnapshot,
                Some(newest) => {
                    let tail = newest.offset..end.max(newest.offset);
                    match point::timed_command(stored, tail.clone())? {
                        // With the flag, the operator has asked for this very snapshot.
                        Some(_) if options.allow_timed_commands => return options.admit(stored, tail),
                        Some(command) => NotPresent::Timed(command),
                        None => match objection.as_mut().map(|object| object(stored, tail.clone())).transpose()? {
                            Some(Some(why)) => NotPresent::Objection(why),
                            _ => return options.admit(stored, tail),
                        },
                    }
                }
            };
            let id = stored.history.id();
            fetches += 1;
            let fetched = match &proxy {
                Some(_) if fetches > MAX_FETCHES => Err("the new snapshots were no better".to_owned()),
                Some(api) => self.newer_snapshot(api, &obstacle).await,
                None => Err("no running proxy can be asked for a new snapshot".to_owned()),
            };
            end = if self.stored.history.id() == id { end.min(self.stored.end) } else { self.stored.end };
            match (fetched, obstacle) {
                (Ok(()), _) => {}
                (Err(_), NotPresent::Objection(_)) => objection = None,
                (Err(why), NotPresent::Timed(command)) => {
                    return Err(RecoverError::Timed { command, why_no_other: format!(", and {why}") });
                }
                (Err(why_no_other), NotPresent::NoSnapshot) => {
                    return Err(RecoverError::NoSnapshot { damage: self.damage(), why_no_other });
                }
            }
        }
    }

    async fn newer_snapshot(&mut self, api: &Api, obstacle: &NotPresent) -> Result<(), String> {
        let on_disk = self.stored.snapshots.last().map(|newest| newest.offset.get());
        let status = api.status().await.map_err(|error| error.to_string())?;
        // The proxy may have one that is still being synced.
        let is_pending = |offset| Some(offset) > on_disk && offset >= self.stored.start.get();
        let snapshot = match status.snapshot.filter(|snapshot| snapshot.usable && is_pending(snapshot.offset)) {
            Some(snapshot) if self.stored.damage.is_empty() => snapshot,
            _ => {
                note(match obstacle {
                    NotPresent::NoSnapshot => "The proxy has no usable snapshot. Asking for one.".to_owned(),
                    NotPresent::Timed(command) => {
                        format!("A timed command, {command}, follows the snapshot. Asking for a new one.")
                    }
                    NotPresent::Objection(why) => format!("Asking for a new snapshot, since {why}."),
                });
                fetch_snapshot(api).await.map_err(|error| error.to_string())?
            }
        };
        let arrived =
            self.await_snapshot(api, Offset::new(snapshot.offset)).await.map_err(|error| error.to_string())?;
        if arrived { Ok(()) } else { Err("the new snapshot did not reach the data directory".to_owned()) }
    }
}
