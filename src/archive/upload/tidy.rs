//! Upkeep: compares the archive with what the session believes, merges small logs, and deletes what has expired.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use tracing::info;

use super::retention::{ArchiveRetention, Expiry};
use super::{UploadJob, UploadSession, Uploader};
use crate::archive::bucket::Bucket;
use crate::archive::catalog::{ArchivedHistory, Catalog};
use crate::archive::error::ArchiveError;
use crate::archive::format::names::{LogName, ObjectName, SnapshotName};
use crate::archive::read::fetch;
use crate::archive::write::merge;
use crate::clock::Timestamp;

/// In units of `archive.interval`: how often upkeep runs, and how much one merged log holds.
const ROUND: u32 = 300;
const WINDOW: u32 = 2 * ROUND;
/// The time between two rounds for an idle master.
const LONGEST_ROUND: Duration = Duration::from_secs(3600);
/// The time between two rounds while an operator is expected to act, or after a failure.
const URGENT_ROUND: Duration = Duration::from_secs(15);
/// A listing of this age is as good as a new one.
const JUST_NOW: Duration = Duration::from_secs(2);

pub struct Tidier {
    last_began: Instant,
    last_ended: Instant,
    last_listed: Option<Instant>,
    /// The last round failed for a reason that may have passed.
    has_failed: bool,
    /// The last round has left logs for the next to delete.
    has_work: bool,
    /// The logs that held others at the last round. A reader that was listing then has had time to find them.
    covering: HashSet<LogName>,
    damaged: HashSet<String>,
    retention: ArchiveRetention,
}

impl Tidier {
    pub fn new() -> Self {
        let (covering, damaged, retention) = Default::default();
        Self {
            last_began: Instant::now(),
            last_ended: Instant::now(),
            last_listed: None,
            has_failed: false,
            has_work: false,
            covering,
            damaged,
            retention,
        }
    }

    pub fn has_just_listed(&self) -> bool {
        self.last_listed.is_some_and(|listed| listed.elapsed() < JUST_NOW)
    }

    pub fn step(&mut self, uploader: &Uploader, bucket: &Bucket, session: &UploadSession) {
        let config = &uploader.proxy.settings().config.archive;
        let mut round = LONGEST_ROUND.min(config.keep_for / 4);
        // The last logs can be merged only once their window has passed.
        if self.has_work || self.last_began < session.last_upload + config.interval * WINDOW {
            round = round.min(config.interval * ROUND);
        }
        if self.has_failed || (session.doubt.is_some() && session.began.elapsed() < LONGEST_ROUND) {
            round = round.min(URGENT_ROUND);
        }
        if self.last_ended.elapsed() < round {
            return;
        }
        self.last_began = Instant::now();
        let outcome = self.tidy(uploader, bucket, session);
        self.has_failed = outcome.as_ref().is_err_and(|error| !error.is_of_one_object());
        self.last_ended = Instant::now();
        match outcome {
            Ok(()) => uploader.note_success(UploadJob::Upkeep),
            Err(error) => uploader.note_failure(UploadJob::Upkeep, &error),
        }
    }

    /// Brings the session up to date with the archive. `session` is older than the listing.
    pub fn list(
        &mut self,
        uploader: &Uploader,
        bucket: &Bucket,
        session: &UploadSession,
    ) -> Result<Catalog, ArchiveError> {
        let catalog = Catalog::load(bucket)?;
        self.last_listed = Some(Instant::now());
        let history =
            catalog.history(session.history).filter(|found| !found.records.is_empty() && !found.lineage.forgotten);
        let reached = session.restorable().map_or(session.confirmed, |(offset, _)| offset);
        let span = history.and_then(|history| history.spans.iter().find(|span| span.holds(reached)));
        let newest = span.and_then(|span| span.snapshots.last()).map(|snapshot| snapshot.name);
        let doubt = history.and_then(|history| catalog.why_passed_over(history));
        let is_displaced = doubt.is_some() && history.is_some_and(|history| catalog.doubt_of(history).is_none());
        let spans = UploadSession::times_of(history.map_or(&[], |history| &history.spans));
        uploader.update_session(session.began, |now| {
            now.is_outdated |= history.is_none() || (session.snapshot.is_some() && span.is_none());
            if let Some((known, _)) =
                session.snapshot.zip(newest).filter(|(known, listed)| listed.recency() < known.recency())
            {
                now.replace_snapshot(known);
            }
            now.snapshot = now.snapshot.into_iter().chain(newest).max_by_key(SnapshotName::recency);
            now.since = span.map(|span| span.from_time()).or(now.since);
            now.must_show_life = is_displaced;
            (now.doubt, now.spans) = (doubt, spans);
        });
        Ok(catalog)
    }

    fn tidy(&mut self, uploader: &Uploader, bucket: &Bucket, session: &UploadSession) -> Result<(), ArchiveError> {
        let config = uploader.proxy.settings().config.archive.clone();
        let catalog = self.list(uploader, bucket, session)?;
        let Some(own) = catalog.history(session.history) else { return Ok(()) };
        let line = Vec::from_iter(own.line().iter().filter_map(|member| catalog.history(member.id)));
        let Expiry { objects, failure: mut damage } = self.retention.expired(uploader, bucket, session, &catalog, own);
        if let Some(error) = damage.take_if(|error| !error.is_of_one_object()) {
            return Err(error);
        }
        let mut doomed = HashSet::<ObjectName>::from_iter(objects);
        let expired = doomed.len();
        self.has_work = false;
        let mut judge = |this: &mut Self, outcome: Result<(), ArchiveError>| match outcome {
            Ok(()) => Ok(true),
            // Another writer has merged it first.
            Err(ArchiveError::Missing(_)) => Ok(false),
            Err(ArchiveError::Damaged { name, cause }) => {
                this.damaged.insert(name.clone());
                damage = Some(ArchiveError::Damaged { name, cause });
                Ok(false)
            }
            Err(error) => Err(error),
        };

        for group in line.iter().flat_map(|history| history.mergeable(config.interval * WINDOW, Timestamp::now())) {
            let is_left_out = |name: ObjectName| doomed.contains(&name) || self.damaged.contains(&name.to_string());
            let parts = Vec::from_iter(group.split(|piece| is_left_out(piece.log.name.into())));
            for part in parts.into_iter().filter(|part| part.len() > 1 && !uploader.is_stopping()) {
                judge(self, merge(bucket, part))?;
                self.has_work = true;
            }
        }
        let covered = Vec::from_iter(line.iter().copied().flat_map(ArchivedHistory::covered));
        let seen_before = std::mem::replace(&mut self.covering, covered.iter().map(|&(_, wide)| wide).collect());
        for group in covered.chunk_by(|one, next| one.1 == next.1) {
            let wide = ObjectName::from(group[0].1);
            let may_stand_in = seen_before.contains(&group[0].1) && !self.damaged.contains(&wide.to_string());
            self.has_work |= !seen_before.contains(&group[0].1);
            // The wide log is read, because its name does not prove that it is sound.
            if may_stand_in && judge(self, fetch(bucket, wide).map(drop))? {
                doomed.extend(group.iter().map(|&(log, _)| ObjectName::from(log)));
            }
        }

        let is_in_tail = |name: &String| match ObjectName::parse(name) {
            Some(ObjectName::Log(log)) => session.snapshot.is_some_and(|newest| log.to > newest.offset),
            _ => false,
        };
        if damage.is_some() && self.damaged.iter().any(is_in_tail) {
            uploader.update_session(session.began, |now| now.wanted_from = Some(now.confirmed));
        }
        bucket.delete(&Vec::from_iter(doomed), drop)?;
        if expired > 0 {
            info!(objects = expired, "deleted what the archive no longer needs");
        }
        damage.map_or(Ok(()), Err)
    }
}
