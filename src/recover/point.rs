//! A point in the past: from a time or an offset to a boundary, and the snapshot from which it can be reached.

use std::ops::Range;
use std::time::Duration;

use crate::clock::Timestamp;
use crate::protocol::{self, Offset, RdbFields};
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;
use crate::recover::source::RecoverySource;
use crate::recover::time::{self, TypedTime};
use crate::store::{StoredHistory, StoredSnapshot};
use crate::terminal::note;

/// The proxy notes its last contact with the master once a second.
const CONTACT_SLACK: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
pub struct PointOptions {
    /// The data as it was just before this time: RFC 3339, '2026-12-24 09:30' or '10m ago'
    #[arg(long, value_name = "TIME", conflicts_with = "offset")]
    pub at: Option<TypedTime>,

    /// The data as it was at this offset, which `psync-proxy log` finds
    #[arg(long, value_name = "N")]
    pub offset: Option<u64>,

    /// Go on although a timed command would be run late, which can lose hash fields or stream entries
    #[arg(long)]
    pub allow_timed_commands: bool,
}

impl PointOptions {
    /// The option that names the point, if one does.
    pub fn typed(&self) -> Option<String> {
        let at = self.at.as_ref().map(|time| format!("--at '{}'", time.text));
        at.or(self.offset.map(|offset| format!("--offset {offset}")))
    }

    /// The stream from a snapshot to the point, or `None` if these options name none.
    pub fn resolve(&self, source: &RecoverySource<'_>) -> Result<Option<Range<Offset>>, RecoverError> {
        let tail = match (&self.at, self.offset) {
            (Some(time), _) => by_time(source, time)?,
            (_, Some(offset)) => by_offset(source, Offset::new(offset))?,
            _ => return Ok(None),
        };
        self.admit(&source.stored, tail).map(Some)
    }

    /// Refuses a tail with a timed command, unless `--allow-timed-commands` is given.
    pub fn admit(&self, stored: &StoredHistory, tail: Range<Offset>) -> Result<Range<Offset>, RecoverError> {
        timed_command(stored, tail.clone())?
            .map_or(Ok(()), |command| admit_timed(command, self.allow_timed_commands))?;
        Ok(tail)
    }
}

pub fn admit_timed(command: String, is_allowed: bool) -> Result<(), RecoverError> {
    if !is_allowed {
        return Err(RecoverError::Timed { command, why_no_other: String::new() });
    }
    note(format_args!("warning: {command} will be run late"));
    Ok(())
}

fn by_time(source: &RecoverySource<'_>, time: &TypedTime) -> Result<Range<Offset>, RecoverError> {
    let stored = &source.stored;
    let described = time::describe(time.instant);
    note(format_args!("'{}' is {described}.", time.text));
    if time.instant.since(Timestamp::now()) > CONTACT_SLACK {
        return Err(RecoverError::OutOfReach {
            point: format!("{described} lies in the future, and"),
            reach: reach(source),
        });
    }
    let out_of_reach = || RecoverError::OutOfReach { point: described.clone(), reach: reach(source) };
    let complete_until = if stored.end_is_lost || source.lag.is_some() {
        stored.time_before(stored.end)?.unwrap_or_default()
    } else {
        source.complete_until
    };
    if time.instant.since(complete_until) > CONTACT_SLACK {
        return Err(out_of_reach());
    }
    let search = stored.search_time(time.instant)?;
    if let Some((first, second)) = search.passed_before.zip(search.boundary) {
        return Err(RecoverError::TwoPoints { time: described, first, second });
    }
    // The stream up to a snapshot can arrive after it was taken, or have been trimmed.
    let oldest = stored.snapshots.first().filter(|oldest| oldest.taken <= time.instant).map(|oldest| oldest.offset);
    let point = search.boundary.max(oldest).ok_or_else(out_of_reach)?;
    Ok(stored.snapshot_for(point).ok_or_else(out_of_reach)?.offset..point)
}

pub fn by_offset(source: &RecoverySource<'_>, offset: Offset) -> Result<Range<Offset>, RecoverError> {
    let stored = &source.stored;
    let Some(snapshot) = stored.snapshot_for(offset).filter(|_| offset <= stored.end) else {
        return Err(RecoverError::OutOfReach { point: format!("offset {offset}"), reach: reach(source) });
    };
    let point = stored.boundary_before(offset, snapshot.offset)?;
    if point != offset {
        note(format_args!("Offset {offset} is inside a command or a transaction, which begins at {point}."));
    }
    Ok(snapshot.offset..point)
}

fn reach(source: &RecoverySource<'_>) -> String {
    let damage = source.damage();
    let Some(oldest) = source.stored.snapshots.first() else {
        return format!("nothing is, since the backlog reaches back to no snapshot{damage}");
    };
    let from = time::describe(oldest.taken);
    let until = time::describe(source.complete_until);
    format!("within reach are {from} to {until}, or offsets {} to {}{damage}", oldest.offset, source.stored.end)
}

/// Such as `offset 120, reached at ...`.
pub fn describe(stored: &StoredHistory, point: Offset) -> Result<String, RecoverError> {
    let taken = stored.snapshots.iter().find(|snapshot| snapshot.offset == point).map(|snapshot| snapshot.taken);
    Ok(match stored.time_before(point)?.or(taken) {
        Some(time) => format!("offset {point}, reached at {}", time::describe(time)),
        None => format!("offset {point}"),
    })
}

/// The name and the offset of a timed command in `tail`, if it has any.
pub fn timed_command(stored: &StoredHistory, tail: Range<Offset>) -> Result<Option<String>, RecoverError> {
    let Some(stretch) = stored.find_timed(tail)? else { return Ok(None) };
    let mut parser = CommandParser::new(stretch.start, 32);
    let mut last = (Vec::new(), stretch.start);
    stored.read_stream::<RecoverError>(stretch, |batch| {
        parser.feed(batch.bytes(), |argument| {
            if argument.number == 0 {
                last = (argument.bytes.to_ascii_uppercase(), argument.command_start);
            }
            Ok(())
        })
    })?;
    Ok(Some(format!("{} at offset {}", protocol::printable(&last.0), last.1)))
}

pub fn snapshot_fields(snapshot: &StoredSnapshot) -> Result<RdbFields, RecoverError> {
    let mut start = Vec::new();
    snapshot.read::<RecoverError>(RdbFields::START_LEN, |batch| {
        start.extend_from_slice(batch.bytes());
        Ok(())
    })?;
    Ok(RdbFields::parse(&start))
}
