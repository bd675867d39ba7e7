//! The running proxy's part: one thread uploads the stream, and another sees to snapshots and upkeep.
//!
//! Invariant: neither is ever waited for. They read the store as a replica does, hold a few objects in memory, and
//! find their bytes gone if they fall too far behind.

mod attach;
mod retention;
mod shard;
mod snapshot;
mod status;
mod stream;
mod tidy;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use prometheus::{IntCounter, IntCounterVec, Opts};
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use self::snapshot::SnapshotKeeper;
use self::status::ArchiveFailure;
pub use self::status::{ArchiveStatus, UploadState};
use self::stream::StreamWriter;
use self::tidy::Tidier;
use super::bucket::{Bucket, BucketMeter, BucketOperation, FailureCause};
use super::catalog::spans::RestorableSpan;
use super::error::ArchiveError;
use super::format::names::{HistoryId, SnapshotName};
use super::format::object::CountedKeys;
use crate::clock::Timestamp;
use crate::protocol::{Offset, ReplId, Role};
use crate::proxy::Proxy;
use crate::store::{Epoch, MasterRecord, View};
use crate::sync::Published;
use crate::upstream::Backoff;

/// How soon either thread notices a change.
const TICK: Duration = Duration::from_millis(50);
/// They yield to the threads that forward the stream, but must not starve beside a busy master.
const NICENESS: i32 = 5;

pub struct Uploader {
    proxy: Arc<Proxy>,
    bucket: OnceLock<Bucket>,
    progress: Published<UploadProgress>,
    is_stopping: AtomicBool,
    threads: TaskTracker,
    meter: BucketMeter,
    errors: IntCounterVec,
    holes: IntCounter,
}

#[derive(Clone)]
struct UploadProgress {
    session: Option<UploadSession>,
    /// What an earlier session left restorable.
    earlier: Option<(Offset, Timestamp)>,
    on_duty_since: Instant,
    /// One for each `UploadJob`.
    failures: [Option<ArchiveFailure>; 3],
}

#[derive(Clone, Copy)]
enum UploadJob {
    Stream,
    Snapshot,
    Upkeep,
}

/// The upload of one history's stream, for as long as it has no gap.
#[derive(Clone)]
struct UploadSession {
    /// Identifies the session.
    began: Instant,
    history: HistoryId,
    epoch: Epoch,
    /// The archive has the stream from here to the boundary `confirmed`, which is all that was written by `until`.
    from: Offset,
    confirmed: Offset,
    until: Timestamp,
    /// When that last moved. A clock that was set back must not hide a lag.
    advanced: Instant,
    last_upload: Instant,
    /// The newest snapshot in the archive that this stream joins.
    snapshot: Option<SnapshotName>,
    /// Another snapshot is needed all the same, at this offset or later.
    wanted_from: Option<Offset>,
    /// Since when its stream, replayed on that snapshot, may not give the master's data.
    unsound_since: Option<Timestamp>,
    /// When the oldest snapshot that it joins was taken.
    since: Option<Timestamp>,
    /// The times of the history's spans when it was last listed.
    spans: Arc<[(Timestamp, Timestamp)]>,
    doubt: Option<String>,
    /// Readers should learn that its master lives, although nothing is written.
    must_show_life: bool,
    /// The archive is not as this session believes, so it must be read again.
    is_outdated: bool,
}

impl UploadSession {
    fn restorable(&self) -> Option<(Offset, Timestamp)> {
        let until = |taken| self.until.max(taken).min(self.unsound_since.unwrap_or_else(Timestamp::now));
        self.snapshot.map(|snapshot| (self.confirmed.max(snapshot.offset), until(snapshot.taken)))
    }

    /// Asks for another snapshot, if the one that is damaged or gone is the newest.
    fn replace_snapshot(&mut self, lost: SnapshotName) {
        if self.snapshot == Some(lost) {
            self.wanted_from = self.wanted_from.max(Some(lost.offset));
        }
    }

    fn advance(&mut self, time: Timestamp) {
        let until = self.until.min(Timestamp::now()).max(time);
        if std::mem::replace(&mut self.until, until) != until {
            self.advanced = Instant::now();
        }
    }

    fn times_of(spans: &[RestorableSpan]) -> Arc<[(Timestamp, Timestamp)]> {
        spans.iter().map(|span| (span.from_time(), span.until)).collect()
    }
}

impl Uploader {
    /// `None` without `archive.url`.
    pub fn start(proxy: &Arc<Proxy>) -> io::Result<Option<Arc<Self>>> {
        if proxy.settings().config.archive.url.is_none() {
            return Ok(None);
        }
        let uploader = Arc::new(Self::new(proxy.clone()).map_err(io::Error::other)?);
        for (name, job) in [("archive", Self::upload_streams as fn(&Self)), ("archive-upkeep", Self::do_chores)] {
            let (uploader, running) = (uploader.clone(), uploader.threads.token());
            std::thread::Builder::new().name(name.into()).spawn(move || {
                let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
                job(&uploader);
                drop(running);
            })?;
        }
        Ok(Some(uploader))
    }

    fn new(proxy: Arc<Proxy>) -> prometheus::Result<Self> {
        let registry = &proxy.counters.registry;
        let opts = |name, help| Opts::new(name, help).namespace("psync_proxy").subsystem("archive");
        let counter = |name, help| {
            let counter = IntCounter::with_opts(opts(name, help))?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        let family = |name, help, label, values: Vec<&str>| {
            let family = IntCounterVec::new(opts(name, help), &[label])?;
            values.iter().for_each(|value| drop(family.with_label_values(&[value])));
            registry.register(Box::new(family.clone())).map(|()| family)
        };
        let operations = BucketOperation::ALL.iter().map(|operation| operation.label()).collect();
        let causes = FailureCause::ALL.iter().map(|cause| cause.label()).collect();
        let progress = UploadProgress {
            session: None,
            earlier: None,
            on_duty_since: Instant::now(),
            failures: Default::default(),
        };
        Ok(Self {
            meter: BucketMeter {
                requests: family("requests_total", "Requests to the archive's store.", "operation", operations)?,
                uploaded: counter("uploaded_bytes_total", "Compressed bytes that the archive's store took.")?,
            },
            errors: family("errors_total", "Work on the archive that failed.", "cause", causes)?,
            holes: counter("holes_total", "Times that the backlog had lost bytes before the archive had them.")?,
            bucket: OnceLock::new(),
            progress: Published::new(progress),
            is_stopping: AtomicBool::new(false),
            threads: TaskTracker::new(),
            proxy,
        })
    }

    /// Returns once all that the store has is uploaded, or cannot be. Call it when the stream has ended.
    pub async fn finish(&self) {
        self.is_stopping.store(true, Relaxed);
        self.threads.close();
        self.threads.wait().await;
    }

    fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// In node mode, only the sidecar of the master that has this id uploads.
    fn is_on_duty(&self, id: Option<ReplId>) -> bool {
        let proxy = &self.proxy;
        !proxy.mode.roles_are_managed
            || match proxy.watch.latest() {
                Some(redis) => redis.info.role == Role::Master && id.is_none_or(|id| id == redis.info.position.id),
                None => proxy.store.master_record().contact.is_none_or(|contact| contact.master.is_none()),
            }
    }

    fn upload_streams(&self) {
        let mut retry = Backoff::new(TICK * 2, Duration::from_secs(10));
        loop {
            let is_last = self.is_stopping();
            let situation = || {
                let view = self.proxy.store.view();
                let id = view.history.map(|history| history.id());
                (view.epoch, id.is_some() && self.is_on_duty(id), self.proxy.link.state().phase.is_up())
            };
            let began_in @ (_, may_upload, _) = situation();
            if !self.is_on_duty(None) {
                self.update(|progress| {
                    (progress.on_duty_since, progress.earlier) = (Instant::now(), None);
                    progress.failures = Default::default();
                });
            }
            let pause = match may_upload.then(|| self.upload_stream()) {
                None => TICK,
                Some(Ok(true)) if self.is_stopping() && self.progress.get().session.is_some() => return,
                Some(Ok(true)) => {
                    retry.reset();
                    TICK
                }
                Some(Ok(false)) => retry.next(),
                Some(Err(error)) => {
                    self.note_failure(UploadJob::Stream, &error);
                    retry.next()
                }
            };
            if is_last {
                return;
            }
            self.pause(pause, || situation() != began_in);
        }
    }

    /// One session, which stays in `progress` only if the proxy's stop has ended it. False if it is too early for one.
    fn upload_stream(&self) -> Result<bool, ArchiveError> {
        let bucket = match self.bucket.get() {
            Some(bucket) => bucket,
            None => {
                let bucket = Bucket::create(&self.proxy.settings().config.archive, Some(self.meter.clone()))?;
                self.bucket.get_or_init(|| bucket)
            }
        };
        let Some(attachment) = attach::attach(self, bucket)? else { return Ok(false) };
        self.note_success(UploadJob::Stream);
        let session = attachment.session.clone();
        self.update(|progress| progress.session = Some(session));
        let is_complete = StreamWriter::new(self, bucket, attachment).and_then(StreamWriter::run);
        if !matches!(is_complete, Ok(true)) {
            self.update(|progress| {
                progress.earlier =
                    progress.session.take().and_then(|session| session.restorable()).or(progress.earlier);
            });
        }
        is_complete.map(|_| true)
    }

    fn do_chores(&self) {
        let (mut keeper, mut tidier) = (SnapshotKeeper::new(), Tidier::new());
        loop {
            // The stream's thread may yet begin a session, which may need a snapshot.
            let is_last = self.is_stopping() && (self.threads.len() == 1 || self.progress.get().session.is_some());
            if let Some(bucket) = self.bucket.get() {
                keeper.step(self, bucket, &mut tidier);
                if let Some(session) = self.progress.get().session.filter(|_| !self.is_stopping()) {
                    tidier.step(self, bucket, &session);
                }
            }
            if is_last {
                return;
            }
            std::thread::sleep(TICK);
        }
    }

    /// Ends early at a stop, or once `is_over`.
    fn pause(&self, time: Duration, is_over: impl Fn() -> bool) {
        let began = Instant::now();
        while began.elapsed() < time && !self.is_stopping() && !is_over() {
            std::thread::sleep(TICK.min(time));
        }
    }

    fn update(&self, change: impl FnOnce(&mut UploadProgress)) {
        self.progress.update(|progress| {
            change(progress);
            false
        });
    }

    /// Does nothing once the session that `began` then has ended.
    fn update_session(&self, began: Instant, change: impl FnOnce(&mut UploadSession)) {
        self.update(|progress| {
            if let Some(session) = progress.session.as_mut().filter(|session| session.began == began) {
                change(session);
            }
        });
    }

    fn note_failure(&self, job: UploadJob, error: &ArchiveError) {
        let cause = error.cause().label();
        self.errors.with_label_values(&[cause]).inc();
        let failure =
            ArchiveFailure { cause: cause.into(), message: error.to_string(), timestamp: Timestamp::now().seconds() };
        let mut before = None;
        self.update(|progress| before = progress.failures[job as usize].replace(failure));
        if before.is_none_or(|before| before.cause != cause) {
            warn!(cause, %error, "the archive is failing; trying again");
        }
    }

    fn note_success(&self, job: UploadJob) {
        let mut has_recovered = false;
        self.update(|progress| {
            let failures = &mut progress.failures;
            has_recovered = failures[job as usize].take().is_some() && failures.iter().all(Option::is_none);
        });
        if has_recovered {
            info!("the archive works again");
        }
    }
}

/// `record` was read before `view`.
fn counted_keys(record: &MasterRecord, view: &View) -> Option<CountedKeys> {
    let (keys, offset) = record.keys.zip(record.contact.as_ref().map(|contact| contact.offset))?;
    Some(CountedKeys { offset, keys, settled: !has_writes_after(view, offset) })
}

/// What lies before the backlog is not known.
fn has_writes_after(view: &View, offset: Offset) -> bool {
    offset < view.start || view.marks.first_write_after(offset).is_some()
}
