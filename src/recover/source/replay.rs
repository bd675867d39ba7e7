//! What a source gives for a point, and every target takes: one snapshot, and the stream from there to the point.

use std::ops::Range;

use crate::protocol::{Offset, Position, RdbFields, RdbFormat, Server};
use crate::recover::error::RecoverError;
use crate::recover::point;
use crate::recover::source::RecoverySource;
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

pub struct Replay {
    /// It has nothing left but the snapshot and the tail.
    stored: StoredHistory,
    pub format: RdbFormat,
    pub snapshot_len: u64,
    pub fields: RdbFields,
    /// A command in the tail that is not known to be plain.
    pub unproved: Option<String>,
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
        Ok(Self { stored, format, snapshot_len, fields, unproved, described })
    }

    pub fn tail(&self) -> Range<Offset> {
        self.stored.start..self.stored.end
    }

    pub fn tail_len(&self) -> u64 {
        self.stored.end.since(self.stored.start)
    }

    pub fn point(&self) -> Position {
        Position { id: self.stored.history.id(), offset: self.stored.end }
    }

    /// The master, when it was last seen.
    pub fn master(&self) -> Option<Server> {
        self.stored.record.server
    }

    pub fn profile(&self) -> Option<&MasterProfile> {
        self.stored.record.profile.as_ref()
    }

    /// Hands over proven batches. `take` may keep one, by putting another in its place. It blocks.
    pub fn read_snapshot<E: From<StoredError>>(&self, take: impl FnMut(&mut Batch) -> Result<(), E>) -> Result<(), E> {
        self.stored.snapshots.first().map_or(Ok(()), |snapshot| snapshot.read(snapshot.len, take))
    }

    /// Likewise.
    pub fn read_tail<E: From<StoredError>>(&self, take: impl FnMut(&mut Batch) -> Result<(), E>) -> Result<(), E> {
        self.stored.read_stream(self.tail(), take)
    }

    /// Likewise, from the last boundary before `end` up to there.
    pub fn read_last_command<E: From<StoredError>>(
        &self,
        end: Offset,
        take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        self.stored.read_stream(self.stored.boundary_before(end, self.stored.start)?..end, take)
    }

    /// For when it has been read, and the command goes on.
    pub fn release(&self) {
        self.stored.release();
    }
}
