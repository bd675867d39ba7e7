//! Writes records, snapshots and merged logs. Each holds one object in memory at a time.

use super::bucket::Bucket;
use super::catalog::spans::ClippedLog;
use super::error::ArchiveError;
use super::format::names::{HistoryId, LogName, ObjectName, PartName, RecordName, SnapshotName};
use super::format::object::{CountedKeys, ObjectBuilder};
use super::format::record::HistoryRecord;
use super::read::{fetch_ahead, read_log};
use crate::clock::Timestamp;
use crate::protocol::Offset;

/// Compressed bytes. Large enough that requests cost little, and small enough for a sidecar's memory.
const OBJECT_LEN: u64 = 8 << 20;
const MERGE_BYTES_AHEAD: u64 = 1 << 20;

fn write_object(bucket: &Bucket, builder: &mut ObjectBuilder, name: ObjectName) -> Result<(), ArchiveError> {
    Ok(bucket.write(name, builder.finish(name).map_err(ArchiveError::Compress)?)?)
}

/// `after` is the time of the last record, which this one follows whatever the clock says. Returns its own.
pub fn write_record(
    bucket: &Bucket,
    history: HistoryId,
    record: &HistoryRecord,
    after: Timestamp,
) -> Result<Timestamp, ArchiveError> {
    let written = Timestamp::now().max(Timestamp::from_millis(after.millis() + 1));
    let mut builder = ObjectBuilder::new().map_err(ArchiveError::Compress)?;
    let text = serde_json::to_string_pretty(record).map_err(|error| ArchiveError::Compress(error.into()))? + "\n";
    builder.push(text.as_bytes()).map_err(ArchiveError::Compress)?;
    write_object(bucket, &mut builder, RecordName { history, written, tag: fastrand::u32(..) }.into())?;
    Ok(written)
}

/// A snapshot on its way into the archive. It counts once its last part is there.
pub struct SnapshotUpload {
    pub name: SnapshotName,
    builder: ObjectBuilder,
    /// How many of its bytes are in parts that have been made.
    packed: u64,
    /// A part that the bucket has not taken yet.
    waiting: Option<(PartName, Vec<bytes::Bytes>)>,
}

impl SnapshotUpload {
    pub fn new(
        history: HistoryId,
        offset: Offset,
        taken: Timestamp,
        len: u64,
        count: Option<CountedKeys>,
    ) -> Result<Self, ArchiveError> {
        let mut builder = ObjectBuilder::new().map_err(ArchiveError::Compress)?;
        builder.count = count;
        let name = SnapshotName { history, offset, taken, tag: fastrand::u32(..), len };
        Ok(Self { name, builder, packed: 0, waiting: None })
    }

    /// How many of its bytes it has been given.
    pub fn given(&self) -> u64 {
        self.packed + self.builder.plain_len()
    }

    /// Takes the next bytes, up to a megabyte or so. Call `send` after each.
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), ArchiveError> {
        self.builder.push(bytes).map_err(ArchiveError::Compress)?;
        let to = self.given();
        if self.builder.is_full(OBJECT_LEN) || to == self.name.len {
            let part = PartName { snapshot: self.name, from: std::mem::replace(&mut self.packed, to), to };
            self.waiting = Some((part, self.builder.finish(part.into()).map_err(ArchiveError::Compress)?));
        }
        Ok(())
    }

    /// Writes any part that is full. It may be called again after a failure. True once the snapshot is whole.
    pub fn send(&mut self, bucket: &Bucket) -> Result<bool, ArchiveError> {
        if let Some((part, pieces)) = &self.waiting {
            bucket.write((*part).into(), pieces.clone())?;
            self.waiting = None;
        }
        Ok(self.packed == self.name.len)
    }
}

/// Writes the logs of `group`, which join, again as few. It deletes nothing.
pub fn merge(bucket: &Bucket, group: &[ClippedLog]) -> Result<(), ArchiveError> {
    let mut builder = ObjectBuilder::new().map_err(ArchiveError::Compress)?;
    let mut merged: Option<LogName> = None;
    let objects = fetch_ahead(bucket, group.iter().map(|piece| piece.log.widen()), MERGE_BYTES_AHEAD);
    for (piece, object) in group.iter().zip(objects) {
        let (object, log) = (object?, piece.log.name);
        // The first is taken whole, so that the result covers it.
        let from = merged.map_or(log.from, |merged| merged.to);
        read_log(&object, from..log.to, |_, bytes| builder.push(&bytes).map_err(ArchiveError::Compress))?;
        builder.marks.extend(object.marks.iter().filter(|mark| mark.0 > from));
        builder.count = object.count.or(builder.count);
        builder.snapshot = object.snapshot.or(builder.snapshot);
        let joined = merged.map(|merged| LogName {
            from: merged.from,
            boundary: merged.boundary.max(log.boundary),
            first: merged.first,
            until: merged.until.max(log.until),
            flags: merged.flags.then(log.flags),
            ..log
        });
        merged = joined.or(Some(log));
        if builder.is_full(OBJECT_LEN) || group.last().is_some_and(|last| last.log.name == log) {
            match joined {
                Some(joined) => write_object(bucket, &mut builder, joined.into())?,
                None => builder = ObjectBuilder::new().map_err(ArchiveError::Compress)?,
            }
            merged = None;
        }
    }
    Ok(())
}
