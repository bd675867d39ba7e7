//! Follows the store, cuts the stream into objects, and uploads them in order.
//!
//! Invariant: an offset is reported only once every object up to it has been taken.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::attach::{Attachment, recorded_master};
use super::shard::{self, ShardView};
use super::{TICK, UploadJob, UploadSession, Uploader, counted_keys};
use crate::archive::bucket::{Bucket, PendingRequest};
use crate::archive::error::ArchiveError;
use crate::archive::format::names::{LogFlags, LogName, ObjectName};
use crate::archive::format::object::{ObjectBuilder, TimeMark};
use crate::archive::format::record::{HistoryRecord, RecordedMaster};
use crate::archive::write::write_record;
use crate::clock::Timestamp;
use crate::store::{Batch, Part, UnreadParts};
use crate::upstream::Backoff;

/// Compressed bytes. With `UNDER_WAY`, this bounds the memory and lets 50 MB/s pass a store that takes 200 ms.
const OBJECT_LEN: u64 = 4 << 20;
const UNDER_WAY: usize = 3;
/// How many bytes are read between two looks at the store.
const STEP: u64 = 4 << 20;
/// What arrives within this time has one mark, as in the data directory.
const MARK_SPAN: Duration = Duration::from_millis(100);
const SHARD_INTERVAL: Duration = Duration::from_secs(5);
/// Each refusal adds to the master's ACL log.
const SHARD_INTERVAL_WHEN_DENIED: Duration = Duration::from_secs(300);
/// Tries of one request while the proxy stops.
const LAST_TRIES: usize = 3;

pub struct StreamWriter<'a> {
    uploader: &'a Uploader,
    bucket: &'a Bucket,
    session: UploadSession,
    open: OpenLog,
    under_way: VecDeque<SentLog>,
    batch: Batch,
    /// Since when `open` has had a write.
    write_seen: Option<Instant>,
    /// The time up to which the store had everything, when `open` last reached the head.
    complete_at: Option<Timestamp>,
    /// The same for the store, however far `open` is. Bytes that arrive now may have been written long ago.
    level_at: Timestamp,
    was_linked: bool,
    record: HistoryRecord,
    recorded: Timestamp,
    shard_asked: Option<PendingRequest<ShardView>>,
    next_shard_look: Instant,
}

/// The object that is being filled. Its `name` grows with it.
struct OpenLog {
    name: LogName,
    builder: ObjectBuilder,
    /// When the last mark's first bytes arrived.
    mark_began: Timestamp,
}

struct SentLog {
    name: LogName,
    pieces: Vec<Bytes>,
    request: PendingRequest<Option<()>>,
}

enum Followed {
    More,
    AtHead,
    /// The history has changed, or the backlog has left us behind.
    Ended,
}

impl OpenLog {
    fn add(&mut self, part: &Part<'_>) -> std::io::Result<()> {
        self.builder.push(part.bytes)?;
        self.name.to = part.end();
        self.name.boundary = self.name.boundary.max(part.boundary.unwrap_or_default());
        let mark = TimeMark(self.name.to, self.name.boundary, part.time);
        match self.builder.marks.last_mut() {
            Some(last) if last.2 <= part.time && part.time.since(self.mark_began) <= MARK_SPAN => *last = mark,
            _ => {
                self.builder.marks.push(mark);
                self.mark_began = part.time;
            }
        }
        Ok(())
    }
}

impl<'a> StreamWriter<'a> {
    pub fn new(uploader: &'a Uploader, bucket: &'a Bucket, attachment: Attachment) -> Result<Self, ArchiveError> {
        let Attachment { session, at, continues, record, recorded } = attachment;
        let name = LogName {
            history: session.history,
            from: at,
            to: at,
            boundary: session.confirmed,
            first: Timestamp::default(),
            until: Timestamp::default(),
            flags: LogFlags { continues, ..LogFlags::default() },
        };
        let builder = ObjectBuilder::new().map_err(ArchiveError::Compress)?;
        Ok(Self {
            uploader,
            bucket,
            session,
            open: OpenLog { name, builder, mark_began: Timestamp::default() },
            under_way: VecDeque::new(),
            batch: Batch::default(),
            write_seen: None,
            complete_at: None,
            level_at: Timestamp::default(),
            was_linked: false,
            record,
            recorded,
            shard_asked: None,
            next_shard_look: Instant::now(),
        })
    }

    /// True if it ends because the proxy stops, with everything uploaded.
    pub fn run(mut self) -> Result<bool, ArchiveError> {
        let (uploader, id) = (self.uploader, self.session.history.id);
        let is_complete = loop {
            // These come first, so that the read after them has all that there will be.
            let is_stopping = uploader.is_stopping();
            let is_linked = uploader.proxy.link.state().phase.is_up();
            let is_on_duty = uploader.is_on_duty(Some(id));
            let Some(session) = uploader.progress.get().session.filter(|session| !session.is_outdated) else {
                break false;
            };
            let followed = self.follow()?;
            self.confirm(UNDER_WAY)?;
            match followed {
                Followed::More => continue,
                Followed::Ended => break false,
                Followed::AtHead if is_stopping || !is_on_duty => break is_on_duty,
                Followed::AtHead => {}
            }
            let config = &uploader.proxy.settings().config;
            let tick = TICK.min(config.archive.interval / 4);
            let is_due = self.write_seen.is_some_and(|seen| seen.elapsed() + tick * 2 >= config.archive.interval);
            // Whoever goes on from here needs the pings too, and has them only in a backlog.
            let is_long = self.open.builder.plain_len() > config.storage.backlog_size / 4;
            let has_lost_link = std::mem::replace(&mut self.was_linked, is_linked) && !is_linked;
            if is_due || is_long || has_lost_link || (session.must_show_life && is_linked) {
                uploader.update_session(session.began, |session| session.must_show_life = false);
                self.seal()?;
            }
            self.note_quiet();
            std::thread::sleep(tick);
        };
        let has_bytes = self.open.builder.plain_len() > 0;
        if has_bytes {
            self.seal()?;
        }
        self.confirm(0)?;
        // The last log is an empty one, so that the loss of any log with writes in it leaves a gap.
        if has_bytes || self.was_linked {
            self.seal()?;
            self.confirm(0)?;
        }
        if !uploader.is_on_duty(None) {
            self.record.lineage.given_up = true;
            self.write_record()?;
        }
        Ok(is_complete)
    }

    /// Reads on, up to the last boundary, so that nothing is uploaded which the store may take back.
    fn follow(&mut self) -> Result<Followed, ArchiveError> {
        let (proxy, from) = (&self.uploader.proxy, self.open.name.to);
        let record = proxy.store.master_record();
        let view = proxy.store.view();
        if view.epoch != self.session.epoch {
            return Ok(Followed::Ended);
        }
        let (head, end) = (view.resume, view.resume.min(from + STEP));
        let (marks, plain) = (&view.marks, &proxy.settings().config.snapshot.plain_commands);
        let flags = LogFlags {
            continues: false,
            timed: marks.timed_within(from..end),
            unproved: from < end && (marks.is_scanning() || marks.unproved_within(from..end, plain).is_some()),
        };
        let has_write = from < end && marks.first_write_after(from).is_some();
        self.open.builder.count = counted_keys(&record, &view);
        drop(view);
        self.level_at = record.currency.complete_at.unwrap_or(record.last_contact);
        // A helper that replays these bytes must know of the database or the module that they use.
        self.keep_record(recorded_master(&record, self.record.master.shard.clone()))?;

        while self.open.name.to < end {
            self.write_seen = self.write_seen.or(has_write.then(Instant::now));
            self.open.name.flags = self.open.name.flags.then(flags);
            let (open, mut added) = (&mut self.open, Ok(()));
            let read = proxy.store.read_parts(self.session.epoch, open.name.to..end, &mut self.batch, |part| {
                if added.is_ok() {
                    added =
                        open.add(&Part { boundary: (part.end() == head).then_some(head).or(part.boundary), ..part });
                }
            });
            added.map_err(ArchiveError::Compress)?;
            self.complete_at = None;
            match read {
                Ok(()) if self.open.builder.is_full(OBJECT_LEN) => self.seal()?,
                Ok(()) => {}
                Err(UnreadParts::Gone) => return Ok(Followed::Ended),
                Err(UnreadParts::Disk(error)) => return Err(ArchiveError::Local(error.to_string())),
            }
        }
        if end < head {
            return Ok(Followed::More);
        }
        self.complete_at = Some(self.level_at);
        Ok(Followed::AtHead)
    }

    /// Sends the open object, even an empty one.
    fn seal(&mut self) -> Result<(), ArchiveError> {
        let marks = &self.open.builder.marks;
        let Some(until) = marks.last().map(|last| last.2).max(self.complete_at) else { return Ok(()) };
        let name = LogName { first: marks.first().map_or(until, |first| first.2), until, ..self.open.name };
        self.confirm(UNDER_WAY - 1)?;
        // A crash can lose an object that is under way and keep the next, which is no damage.
        let continues = name.flags.continues && self.under_way.is_empty();
        let name = LogName { flags: LogFlags { continues, ..name.flags }, ..name };
        self.open.builder.snapshot = self.uploader.progress.get().session.and_then(|session| session.snapshot);
        let pieces = self.open.builder.finish(name.into()).map_err(ArchiveError::Compress)?;
        let request = self.bucket.start_write(ObjectName::from(name).to_string(), pieces.clone());
        self.under_way.push_back(SentLog { name, pieces, request });
        self.open.name = LogName { from: name.to, flags: LogFlags { continues: true, ..LogFlags::default() }, ..name };
        self.write_seen = None;
        Ok(())
    }

    /// Takes the answers that have come, and waits until at most `allowed` are outstanding.
    fn confirm(&mut self, allowed: usize) -> Result<(), ArchiveError> {
        while let Some(sent) = self.under_way.front() {
            let patience = if self.under_way.len() > allowed { Duration::MAX } else { Duration::ZERO };
            let Some(answer) = sent.request.wait_for(patience) else { break };
            let mut answer = Some(answer.map(drop));
            self.persist(|| {
                Ok(answer.take().unwrap_or_else(|| self.bucket.write(sent.name.into(), sent.pieces.clone()))?)
            })?;
            let LogName { boundary, until, .. } = sent.name;
            self.uploader.update_session(self.session.began, |session| {
                session.confirmed = boundary;
                session.advance(until.min(self.level_at));
                session.last_upload = Instant::now();
            });
            self.under_way.pop_front();
        }
        Ok(())
    }

    /// With no write waiting, the archive is as current as the store.
    fn note_quiet(&self) {
        if let Some(time) = self.complete_at.filter(|_| self.write_seen.is_none() && self.under_way.is_empty()) {
            self.uploader.update_session(self.session.began, |session| session.advance(time));
        }
    }

    /// Tries until it works, or the proxy stops.
    fn persist<T>(&self, mut attempt: impl FnMut() -> Result<T, ArchiveError>) -> Result<T, ArchiveError> {
        let mut retry = Backoff::new(TICK * 2, Duration::from_secs(2));
        let mut last_tries = 0..LAST_TRIES;
        loop {
            match attempt() {
                Ok(done) => {
                    self.uploader.note_success(UploadJob::Stream);
                    return Ok(done);
                }
                Err(error) if self.uploader.is_stopping() && last_tries.next().is_none() => return Err(error),
                Err(error) => self.uploader.note_failure(UploadJob::Stream, &error),
            }
            self.uploader.pause(retry.next(), || false);
        }
    }

    fn keep_record(&mut self, mut master: RecordedMaster) -> Result<(), ArchiveError> {
        if let Some(answer) = self.shard_asked.as_ref().and_then(|asked| asked.wait_for(Duration::ZERO)) {
            self.shard_asked = None;
            match answer {
                Ok(ShardView::Seen { shard, .. }) => master.shard = Some(shard),
                Ok(ShardView::Denied) => self.next_shard_look = Instant::now() + SHARD_INTERVAL_WHEN_DENIED,
                _ => {}
            }
        }
        if master.in_cluster() && self.shard_asked.is_none() && Instant::now() >= self.next_shard_look {
            self.shard_asked = Some(shard::ask(&self.uploader.proxy, self.bucket));
            self.next_shard_look = Instant::now() + SHARD_INTERVAL;
        }
        // With the link down, the store may have heard of a server that is not this history's.
        let is_ours = self.uploader.proxy.link.state().phase.is_up() && master.server.is_some();
        if is_ours && master != self.record.master && self.uploader.is_on_duty(Some(self.session.history.id)) {
            self.record.master = master;
            self.write_record()?;
        }
        Ok(())
    }

    fn write_record(&mut self) -> Result<(), ArchiveError> {
        self.recorded =
            self.persist(|| write_record(self.bucket, self.session.history, &self.record, self.recorded))?;
        Ok(())
    }
}
