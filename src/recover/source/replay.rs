//! What a source gives for a point, and every target takes: one snapshot, and the stream from there to the point.

use std::ops::Range;
use std::panic::resume_unwind;

use crate::config::Config;
use crate::protocol::{Offset, Position, RdbCheck, RdbFields, RdbFormat, Server};
use crate::recover::error::RecoverError;
use crate::recover::point;
use crate::recover::source::{ArchivedTail, RecoverySource};
use crate::recover::time;
use crate::store::{Batch, MasterProfile, StoredError, StoredHistory};
use crate::terminal::note;

pub const OUTSIDE_CHANGE: &str = "the master's data has changed outside the stream since the snapshot";

pub fn warn_of_unproved(name: &str) {
    note(format_args!(
        "warning: {} follows the snapshot, and is not known to give the same data when it is run late; \
         snapshot.plain_commands vouches for it",
        if name.is_empty() { "a command" } else { name }
    ));
}

enum ReplayOrigin {
    /// It has nothing left but the snapshot and the tail.
    Directory(Box<StoredHistory>),
    Archive(Box<ArchivedTail>),
}

pub struct Replay {
    origin: ReplayOrigin,
    pub format: RdbFormat,
    pub snapshot_len: u64,
    pub fields: RdbFields,
    /// A command in the tail that is not known to be plain.
    pub unproved: Option<String>,
    /// A timed command in an archived tail, which the caller has allowed.
    pub timed: Option<String>,
    /// The point, for messages.
    pub described: String,
}

impl Replay {
    /// `tail` begins at a snapshot. This warns of what may make its replay differ from the master's data.
    pub fn new(source: RecoverySource<'_>, tail: Range<Offset>) -> Result<Self, RecoverError> {
        let described = point::describe(&source.stored, tail.end)?;
        let missing = RecoverError::NoSnapshot { damage: source.damage(), why_no_other: "no other was fetched".into() };
        let mut stored = source.stored;
        stored.narrow(tail.clone());
        let snapshot = stored.snapshots.first().ok_or(missing)?;
        let (format, snapshot_len, fields) = (snapshot.format, snapshot.len, point::snapshot_fields(snapshot)?);
        if snapshot.lacks_outside_change && stored.record.outside_changes.latest.is_some_and(|at| at <= tail.end) {
            note(format_args!("warning: {OUTSIDE_CHANGE}, and that change is missing here"));
        }
        let unproved = stored.find_unproved(tail, &source.config.snapshot.plain_commands)?.map(|name| name.0);
        unproved.iter().for_each(|name| warn_of_unproved(name));
        let origin = ReplayOrigin::Directory(stored.into());
        Ok(Self { origin, format, snapshot_len, fields, unproved, timed: None, described })
    }

    /// Warns as `new` does, and refuses a tail with a timed command unless `allow_timed` is set.
    pub fn from_archive(mut tail: ArchivedTail, allow_timed: bool, config: &Config) -> Result<Self, RecoverError> {
        tail.settle_snapshot()?;
        let late = tail.find_late(tail.range.end, &config.snapshot.plain_commands)?;
        late.timed.iter().try_for_each(|command| point::admit_timed(command.clone(), allow_timed))?;
        late.unproved.iter().for_each(|name| warn_of_unproved(name));
        // Each of these downloads an object.
        let (start, reached) = std::thread::scope(|scope| {
            let reached = scope.spawn(|| tail.reached());
            (tail.reader.snapshot_start(&tail.snapshot), reached.join().unwrap_or_else(|panic| resume_unwind(panic)))
        });
        let (start, _) = start?;
        let mut check = RdbCheck::default();
        check.update(&start);
        let no_rdb = || StoredError::Elsewhere(format!("the snapshot of {} in the archive is no RDB", tail.id).into());
        Ok(Self {
            format: check.format().ok().flatten().ok_or_else(no_rdb)?,
            snapshot_len: tail.snapshot.name.len,
            fields: RdbFields::parse(&start),
            unproved: late.unproved,
            timed: late.timed,
            described: format!(
                "offset {} of the archive's history {}, reached at {}",
                tail.range.end,
                tail.id,
                time::describe(reached?)
            ),
            origin: ReplayOrigin::Archive(tail.into()),
        })
    }

    pub fn tail(&self) -> Range<Offset> {
        match &self.origin {
            ReplayOrigin::Directory(stored) => stored.start..stored.end,
            ReplayOrigin::Archive(tail) => tail.range.clone(),
        }
    }

    pub fn tail_len(&self) -> u64 {
        self.tail().end.since(self.tail().start)
    }

    pub fn point(&self) -> Position {
        match &self.origin {
            ReplayOrigin::Directory(stored) => Position { id: stored.history.id(), offset: stored.end },
            ReplayOrigin::Archive(tail) => tail.point(),
        }
    }

    /// The master, when it was last seen.
    pub fn master(&self) -> Option<Server> {
        match &self.origin {
            ReplayOrigin::Directory(stored) => stored.record.server,
            ReplayOrigin::Archive(tail) => tail.server,
        }
    }

    pub fn profile(&self) -> Option<&MasterProfile> {
        match &self.origin {
            ReplayOrigin::Directory(stored) => stored.record.profile.as_ref(),
            ReplayOrigin::Archive(tail) => tail.profile.as_ref(),
        }
    }

    /// Hands over proven batches. `take` may keep one, by putting another in its place. It blocks.
    pub fn read_snapshot<E: From<StoredError>>(&self, take: impl FnMut(&mut Batch) -> Result<(), E>) -> Result<(), E> {
        match &self.origin {
            ReplayOrigin::Directory(stored) => {
                stored.snapshots.first().map_or(Ok(()), |only| only.read(only.len, take))
            }
            ReplayOrigin::Archive(tail) => tail.read_snapshot(take),
        }
    }

    /// Hands over the tail, as `read_snapshot` does the snapshot.
    pub fn read_tail<E: From<StoredError>>(&self, take: impl FnMut(&mut Batch) -> Result<(), E>) -> Result<(), E> {
        match &self.origin {
            ReplayOrigin::Directory(stored) => stored.read_stream(self.tail(), take),
            ReplayOrigin::Archive(tail) => tail.read_stream(self.tail(), take),
        }
    }

    /// Lets go of the files once they have been read, since the command may go on for long.
    pub fn release(&self) {
        if let ReplayOrigin::Directory(stored) = &self.origin {
            stored.release();
        }
    }
}
