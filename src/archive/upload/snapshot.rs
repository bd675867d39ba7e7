//! Sees to it that the archive has a snapshot that its stream joins: the cached one if that will do, else a new one.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::info;

use super::tidy::Tidier;
use super::{TICK, UploadJob, UploadSession, Uploader, counted_keys, has_writes_after};
use crate::archive::bucket::Bucket;
use crate::archive::error::ArchiveError;
use crate::archive::write::SnapshotUpload;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::protocol::Offset;
use crate::snapshots::{Want, Wanted};
use crate::store::{Batch, Snapshot, UnreadParts, View};
use crate::upstream::Backoff;

/// A log of this many times its snapshot's size takes longer to replay than a new snapshot is worth.
const TAIL_FACTOR: u64 = 4;
/// A log that is shorter than this is replayed in seconds.
const SHORT_TAIL: u64 = 256 << 20;
/// After this long with no fetch, the next need not wait.
const CALM: Duration = Duration::from_secs(600);

pub struct SnapshotKeeper {
    upload: Option<RunningUpload>,
    retry: Backoff,
    next_try: Instant,
    /// The open request for a fetch, and its round.
    want: Option<(Want, u64)>,
    /// Where the stream was at the last request of that session.
    asked: Option<(Instant, Offset)>,
    /// A bucket that is too slow for the stream must not make the master fork again and again.
    fetch_pause: Backoff,
    next_fetch: Instant,
    /// How many changes outside the stream the last upload of that session held.
    outside_changes: Option<(Instant, u64)>,
}

struct RunningUpload {
    upload: SnapshotUpload,
    /// The reference is weak, so that a failing bucket keeps no old snapshot on the disk.
    source: Weak<Snapshot>,
    session: Instant,
    outside_changes: u64,
    is_routine: bool,
}

struct SnapshotNeed {
    /// The lowest offset at which a snapshot will do.
    floor: Offset,
    reason: &'static str,
    /// The archive can restore without it.
    is_routine: bool,
}

impl SnapshotKeeper {
    pub fn new() -> Self {
        Self {
            upload: None,
            retry: Backoff::new(TICK * 2, Duration::from_secs(2)),
            next_try: Instant::now(),
            want: None,
            asked: None,
            fetch_pause: Backoff::new(Duration::from_secs(2), Duration::from_secs(3600)),
            next_fetch: Instant::now(),
            outside_changes: None,
        }
    }

    pub fn step(&mut self, uploader: &Uploader, bucket: &Bucket, tidier: &mut Tidier) {
        if Instant::now() < self.next_try && !uploader.is_stopping() {
            return;
        }
        match self.prepare(uploader, bucket, tidier).and_then(|()| self.send(uploader, bucket, tidier)) {
            Ok(()) => {
                self.retry.reset();
                uploader.note_success(UploadJob::Snapshot);
            }
            Err(error) => {
                self.next_try = Instant::now() + self.retry.next();
                uploader.note_failure(UploadJob::Snapshot, &error);
            }
        }
    }

    /// Begins an upload, or asks for a snapshot, if one is needed.
    fn prepare(&mut self, uploader: &Uploader, bucket: &Bucket, tidier: &mut Tidier) -> Result<(), ArchiveError> {
        let proxy = &uploader.proxy;
        let (record, view) = (proxy.store.master_record(), proxy.store.view());
        let session =
            uploader.progress.get().session.filter(|session| session.epoch == view.epoch && self.upload.is_none());
        let need = session.as_ref().and_then(|session| self.need(session, &view, &proxy.settings().config));
        if let Some(session) = session.as_ref().filter(|session| session.snapshot.is_some()) {
            let is_unsound = need.as_ref().is_some_and(|need| !need.is_routine);
            let since = is_unsound.then(|| session.unsound_since.unwrap_or_else(Timestamp::now));
            uploader.update_session(session.began, |now| now.unsound_since = since);
        }
        let Some((session, need)) = session.zip(need).filter(|(_, need)| !(need.is_routine && uploader.is_stopping()))
        else {
            self.want = None;
            return Ok(());
        };
        let asked = self.asked.filter(|&(began, _)| began == session.began && need.is_routine);
        let floor = asked.map_or(need.floor, |(_, asked)| asked.min(need.floor));
        match view.usable_snapshot().filter(|cached| cached.outside_changes >= view.outside_changes.noticed) {
            Some(cached) if cached.position.offset >= floor => {
                let (offset, len) = (cached.position.offset, cached.progress().len);
                let upload =
                    SnapshotUpload::new(session.history, offset, cached.taken, len, counted_keys(&record, &view))?;
                info!(reason = need.reason, %offset, bytes = len, "uploading a snapshot to the archive");
                let (source, outside_changes) = (Arc::downgrade(cached), cached.outside_changes);
                self.upload = Some(RunningUpload {
                    upload,
                    source,
                    session: session.began,
                    outside_changes,
                    is_routine: need.is_routine,
                });
                (self.want, self.asked) = (None, None);
            }
            // It came from a donor that lags. The backlog has the stream from there, which costs less than a fork.
            Some(_) if session.snapshot.is_none() => {
                uploader.update_session(session.began, |now| now.is_outdated = true)
            }
            _ => {
                let is_coming = view.refreshing.is_some()
                    || view.snapshot.as_ref().is_some_and(|(cached, _)| cached.position.offset > view.head);
                let resume = view.resume;
                drop(view);
                let fetcher = proxy.demand.fetcher();
                self.want.take_if(|(_, round)| *round < fetcher.finished);
                let is_busy = is_coming || self.want.is_some() || fetcher.running.is_some();
                if is_busy || Instant::now() < self.next_fetch || uploader.is_stopping() {
                    return Ok(());
                }
                // `archive compact` may have made one, and nobody should fork for a bucket that is away.
                if !tidier.has_just_listed() {
                    return tidier.list(uploader, bucket, &session).map(drop);
                }
                if self.next_fetch.elapsed() > CALM {
                    self.fetch_pause.reset();
                }
                self.next_fetch = Instant::now() + self.fetch_pause.next();
                info!(reason = need.reason, "the archive needs a new snapshot");
                let wanted = Wanted { may_fork_master: true, floor: need.floor.min(resume) };
                self.want = Some((proxy.demand.renew(None, fetcher.finished, wanted), fetcher.finished));
                self.asked = Some((session.began, wanted.floor));
            }
        }
        Ok(())
    }

    fn need(&self, session: &UploadSession, view: &View, config: &Config) -> Option<SnapshotNeed> {
        let urgent =
            |floor: Offset, reason| Some(SnapshotNeed { floor: floor.max(session.from), reason, is_routine: false });
        let Some(archived) = session.snapshot else { return urgent(session.from, "its stream joins no snapshot") };
        if let Some(floor) = session.wanted_from {
            return urgent(floor, "what it has cannot be built on");
        }
        let changes = view.outside_changes;
        let is_archived =
            |cached: &Arc<Snapshot>| cached.outside_changes >= changes.noticed && cached.taken <= archived.taken;
        let has_changes = self.outside_changes == Some((session.began, changes.noticed))
            || view.usable_snapshot().is_some_and(is_archived);
        if changes.latest.is_some_and(|latest| latest >= archived.offset) && !has_changes {
            return urgent(archived.offset, "the master's data has changed outside the stream");
        }

        let (age, tail) = (archived.taken.age(), view.resume.since(archived.offset));
        let reason = match () {
            () if tail == 0 || !has_writes_after(view, archived.offset) => return None,
            () if age >= config.archive.snapshot_every => "the last is older than archive.snapshot_every",
            () if age >= config.snapshot.min_interval
                && tail > SHORT_TAIL.max(archived.len.saturating_mul(TAIL_FACTOR)) =>
            {
                "the stream since the last is several times its size"
            }
            () => return None,
        };
        let is_recent =
            |cached: &Arc<Snapshot>| cached.taken.age() < age / 2 && cached.position.offset > archived.offset;
        let floor = view
            .usable_snapshot()
            .filter(|cached| is_recent(cached))
            .map_or(view.resume, |cached| cached.position.offset);
        Some(SnapshotNeed { floor, reason, is_routine: true })
    }

    fn send(&mut self, uploader: &Uploader, bucket: &Bucket, tidier: &mut Tidier) -> Result<(), ArchiveError> {
        let Some(RunningUpload { upload, source, session, outside_changes, is_routine }) = &mut self.upload else {
            return Ok(());
        };
        let (source, mut batch) = (source.upgrade(), Batch::default());
        while !upload.send(bucket)? {
            let read =
                source.as_ref().map(|source| uploader.proxy.store.read_snapshot(source, upload.given(), &mut batch));
            match read {
                Some(Ok(())) => upload.push(batch.bytes())?,
                Some(Err(UnreadParts::Disk(error))) => return Err(ArchiveError::Local(error.to_string())),
                _ => {
                    self.upload = None;
                    return Ok(());
                }
            }
        }
        if *is_routine {
            self.fetch_pause.reset();
        }
        let name = upload.name;
        info!(offset = %name.offset, bytes = name.len, "the archive has a new snapshot");
        uploader.update_session(*session, |session| {
            session.snapshot = Some(name);
            session.unsound_since = None;
            session.since.get_or_insert(name.taken);
            session.wanted_from.take_if(|floor| *floor <= name.offset);
            session.last_upload = Instant::now();
        });
        self.outside_changes = Some((*session, *outside_changes));
        let later = uploader.progress.get().session.filter(|now| now.began != *session);
        self.upload = None;
        // A failover during the upload need not cost another.
        later.map_or(Ok(()), |later| tidier.list(uploader, bucket, &later).map(drop))
    }
}
