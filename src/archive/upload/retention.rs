//! Finds what has expired, and reads a snapshot back before anything is deleted on its strength.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::warn;

use super::{UploadSession, Uploader};
use crate::archive::bucket::Bucket;
use crate::archive::catalog::spans::ArchivedSnapshot;
use crate::archive::catalog::{ArchivedHistory, Catalog};
use crate::archive::error::ArchiveError;
use crate::archive::format::names::{ObjectName, SnapshotName};
use crate::archive::read::read_back;
use crate::clock::Timestamp;

/// A snapshot is read at most once in this time, even if it is damaged or the deletion keeps failing.
const VERDICT_LIFE: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub struct ArchiveRetention {
    /// Whether each snapshot was sound, and when it was read.
    verdicts: HashMap<SnapshotName, (bool, Instant)>,
}

#[derive(Default)]
pub struct Expiry {
    pub objects: Vec<ObjectName>,
    /// Why a snapshot could not be read. What it would stand in for is not among `objects`.
    pub failure: Option<ArchiveError>,
}

impl ArchiveRetention {
    /// `own` is the history of `session`.
    pub fn expired(
        &mut self,
        uploader: &Uploader,
        bucket: &Bucket,
        session: &UploadSession,
        catalog: &Catalog,
        own: &ArchivedHistory,
    ) -> Expiry {
        let (keep_for, now) = (uploader.proxy.settings().config.archive.keep_for, Timestamp::now());
        // A proxy whose master is not the deployment's own may have another deployment's `keep_for`.
        let speaks_for_all = catalog.why_passed_over(own).is_none() && !own.spans.is_empty();
        let may_delete = |name: &ObjectName| speaks_for_all || name.history() == own.id;
        if !catalog.expired(keep_for, now, |_| true).iter().any(may_delete) {
            return Expiry::default();
        }
        self.verdicts.retain(|_, (_, read)| read.elapsed() < VERDICT_LIFE);
        let mut failure = None;
        let is_sound = |snapshot: &ArchivedSnapshot| {
            let name = snapshot.name;
            if let Some(&(is_sound, _)) = self.verdicts.get(&name) {
                return is_sound;
            }
            let is_bucket_failing = failure.as_ref().is_some_and(|error: &ArchiveError| !error.is_of_one_object());
            let is_wanted =
                || !is_bucket_failing && !uploader.is_stopping() && (speaks_for_all || name.history == own.id);
            let is_sound = match read_back(bucket, snapshot, is_wanted) {
                Ok(true) => true,
                Err(error @ ArchiveError::Damaged { .. }) => {
                    warn!(%error, "a snapshot in the archive is damaged, so older ones stay");
                    uploader.update_session(session.began, |session| session.replace_snapshot(name));
                    failure = Some(error);
                    false
                }
                // A part that has vanished shows in the next listing.
                Ok(false) | Err(ArchiveError::Missing(_)) => return false,
                Err(error) => {
                    failure = Some(error);
                    return false;
                }
            };
            self.verdicts.insert(name, (is_sound, Instant::now()));
            is_sound
        };
        let objects = catalog.expired(keep_for, now, is_sound).into_iter().filter(may_delete).collect();
        Expiry { objects, failure }
    }
}
