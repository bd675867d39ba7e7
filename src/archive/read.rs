//! Reads objects in order, several ahead of the caller. Nothing is handed on before its whole object is proven.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::bucket::{Bucket, PendingRequest};
use super::catalog::spans::{self, ArchivedSnapshot, ClippedLog, RestorableSpan};
use super::catalog::{ArchivedHistory, Catalog, InBucket};
use super::error::ArchiveError;
use super::format::names::ObjectName;
use super::format::object::{CountedKeys, MAX_OBJECT_LEN, ObjectDamage, OpenedObject, TimeMark};
use super::format::record::Ancestor;
use crate::clock::Timestamp;
use crate::protocol::Offset;

/// Enough to hide a store's latency behind small objects.
const OBJECTS_AHEAD: usize = 16;
const BYTES_AHEAD: u64 = 32 << 20;
/// How often a read goes round an object that is damaged, or that a merge has removed.
const MAX_DETOURS: usize = 64;
/// How many of the last logs are asked for a count of keys.
const COUNTS_TRIED: usize = 8;

pub fn fetch_all(
    bucket: &Bucket,
    objects: impl Iterator<Item = InBucket<ObjectName>>,
) -> impl Iterator<Item = Result<OpenedObject, ArchiveError>> {
    fetch_ahead(bucket, objects, BYTES_AHEAD)
}

pub(super) fn fetch_ahead(
    bucket: &Bucket,
    mut objects: impl Iterator<Item = InBucket<ObjectName>>,
    bytes_ahead: u64,
) -> impl Iterator<Item = Result<OpenedObject, ArchiveError>> {
    let mut under_way = VecDeque::<(InBucket<ObjectName>, PendingRequest<_>)>::new();
    std::iter::from_fn(move || {
        while under_way.len() < OBJECTS_AHEAD
            && under_way.iter().map(|(object, _)| object.size.min(MAX_OBJECT_LEN)).sum::<u64>() < bytes_ahead
            && let Some(object) = objects.next()
        {
            under_way.push_back((object, bucket.start_read(object.name.to_string())));
        }
        under_way.pop_front().map(|(object, request)| open(object.name, request.wait()?))
    })
}

pub(super) fn fetch(bucket: &Bucket, name: impl Into<ObjectName>) -> Result<OpenedObject, ArchiveError> {
    let name = name.into();
    open(name, bucket.start_read(name.to_string()).wait()?)
}

/// Reads a snapshot's parts one at a time, to learn whether they are sound. False if `is_wanted` ends that early.
pub(super) fn read_back(
    bucket: &Bucket,
    snapshot: &ArchivedSnapshot,
    is_wanted: impl Fn() -> bool,
) -> Result<bool, ArchiveError> {
    for part in &snapshot.parts {
        if !is_wanted() {
            return Ok(false);
        }
        fetch(bucket, part.name)?;
    }
    Ok(true)
}

fn open(name: ObjectName, bytes: Option<Bytes>) -> Result<OpenedObject, ArchiveError> {
    let bytes = bytes.ok_or_else(|| ArchiveError::Missing(name.to_string()))?;
    let is_too_large = bytes.len() as u64 > MAX_OBJECT_LEN;
    let opened = if is_too_large { Err(ObjectDamage::TooLarge) } else { OpenedObject::open(name, bytes) };
    opened.map_err(ArchiveError::damaged(name))
}

/// Hands `range` of a log, which holds all of it, to `take`: each piece with its offset.
pub(super) fn read_log<E: From<ArchiveError>>(
    object: &OpenedObject,
    range: Range<Offset>,
    mut take: impl FnMut(Offset, Vec<u8>) -> Result<(), E>,
) -> Result<(), E> {
    let ObjectName::Log(log) = object.name else { return Err(ArchiveError::Gap(range.start).into()) };
    let mut frames = object.contents(range.start.since(log.from));
    let mut at = range.start;
    while at < range.end {
        let frame = frames.next().unwrap_or(Err(ObjectDamage::Contents));
        let mut bytes = frame.map_err(ArchiveError::damaged(object.name))?;
        bytes.truncate(usize::try_from(range.end.since(at)).unwrap_or(usize::MAX));
        let start = at;
        at = at + bytes.len() as u64;
        take(start, bytes)?;
    }
    Ok(())
}

/// Reads one history, its ancestors' objects included.
#[derive(Clone)]
pub struct HistoryReader {
    bucket: Bucket,
    line: Vec<Ancestor>,
    logs: Vec<ClippedLog>,
}

impl HistoryReader {
    pub fn new(bucket: &Bucket, catalog: &Catalog, history: &ArchivedHistory) -> Self {
        let line = history.line();
        Self { bucket: bucket.clone(), logs: catalog.logs_of(&line), line }
    }

    pub fn read_snapshot<E: From<ArchiveError>>(
        &self,
        snapshot: &ArchivedSnapshot,
        mut take: impl FnMut(Vec<u8>) -> Result<(), E>,
    ) -> Result<(), E> {
        for object in fetch_all(&self.bucket, snapshot.parts.iter().map(|part| part.widen())) {
            let object = object?;
            object.contents(0).try_for_each(|frame| take(frame.map_err(ArchiveError::damaged(object.name))?))?;
        }
        Ok(())
    }

    /// Reads and checks every part, and shows `progress` how many of the snapshot's bytes that has covered.
    pub fn check_snapshot(
        &self,
        snapshot: &ArchivedSnapshot,
        mut progress: impl FnMut(u64),
    ) -> Result<(), ArchiveError> {
        let objects = fetch_all(&self.bucket, snapshot.parts.iter().map(|part| part.widen()));
        snapshot.parts.iter().zip(objects).try_for_each(|(part, object)| object.map(|_| progress(part.name.to)))
    }

    /// The first bytes of the RDB, and the count of keys that came with it.
    pub fn snapshot_start(&self, snapshot: &ArchivedSnapshot) -> Result<(Vec<u8>, Option<CountedKeys>), ArchiveError> {
        let first = snapshot.parts.first().ok_or(ArchiveError::Empty)?;
        let object = fetch(&self.bucket, first.name)?;
        let start = object.contents(0).next().transpose().map_err(ArchiveError::damaged(object.name))?;
        Ok((start.unwrap_or_default(), object.count))
    }

    /// Hands `range` to `take` in pieces, each with its offset and the marks of its object.
    pub fn read_stream<E: From<ArchiveError>>(
        &self,
        range: Range<Offset>,
        mut take: impl FnMut(Offset, Vec<u8>, &[TimeMark]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.visit(range, |object, _, part| read_log(object, part, |start, bytes| take(start, bytes, &object.marks)))
    }

    /// Shows `look` logs that cover `range`, each with its share. It takes any other cover where one fails.
    fn visit<E: From<ArchiveError>>(
        &self,
        mut range: Range<Offset>,
        mut look: impl FnMut(&OpenedObject, &ClippedLog, Range<Offset>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut logs = self.logs.clone();
        let (mut failed, mut failure) = (Vec::new(), None);
        while !range.is_empty() {
            logs.retain(|log| {
                log.range.end > range.start && log.range.start < range.end && !failed.contains(&log.log.name)
            });
            let run = spans::runs(logs.clone()).into_iter().find(|run| run.range.contains(&range.start));
            let Some(run) = run.filter(|_| failed.len() < MAX_DETOURS) else {
                return Err(failure.unwrap_or(ArchiveError::Gap(range.start)).into());
            };
            let objects = fetch_all(&self.bucket, run.pieces.iter().map(|piece| piece.log.widen()));
            for (piece, object) in run.pieces.iter().zip(objects) {
                match object {
                    Ok(object) => look(&object, piece, range.start..piece.range.end.min(range.end))?,
                    Err(error) if error.is_of_one_object() => {
                        if matches!(error, ArchiveError::Missing(_)) {
                            logs = Catalog::load(&self.bucket)?.logs_of(&self.line);
                        }
                        failed.push(piece.log.name);
                        failure = Some(error);
                        break;
                    }
                    Err(error) => return Err(error.into()),
                }
                range.start = piece.range.end;
            }
        }
        Ok(())
    }

    /// The time marks that concern `range`, in order.
    pub fn marks(&self, range: Range<Offset>) -> Result<Vec<TimeMark>, ArchiveError> {
        let mut marks = Vec::new();
        self.visit::<ArchiveError>(range, |object, piece, part| {
            let from = object.marks.partition_point(|mark| mark.0 <= part.start);
            let to = object.marks.partition_point(|mark| mark.0 < part.end);
            let clip = |&TimeMark(end, boundary, time): &TimeMark| TimeMark(end, boundary.min(piece.boundary()), time);
            marks.extend(object.marks.iter().take(to + 1).skip(from).map(clip));
            Ok(())
        })?;
        Ok(marks)
    }

    /// When the bytes just before `offset` arrived.
    pub fn time_before(&self, offset: Offset) -> Result<Option<Timestamp>, ArchiveError> {
        Ok(self.marks(offset.back(1)..offset)?.first().map(|mark| mark.2))
    }

    /// The last count of keys in `span` that `suits`, if the last few objects have one.
    pub fn last_count(
        &self,
        span: &RestorableSpan,
        suits: impl Fn(&CountedKeys) -> bool,
    ) -> Result<Option<CountedKeys>, ArchiveError> {
        let mut logs = Vec::from_iter(self.logs.iter().filter(|log| (span.from..=span.end()).contains(&log.range.end)));
        logs.sort_by_key(|log| (log.range.end, log.log.name.until));
        let logs = logs.iter().rev().take(COUNTS_TRIED).map(|log| ObjectName::from(log.log.name));
        let snapshot = span.snapshots.last().and_then(|snapshot| snapshot.parts.first());
        for name in logs.chain(snapshot.map(|part| part.name.into())) {
            match fetch(&self.bucket, name) {
                Ok(object) if object.count.as_ref().is_some_and(&suits) => return Ok(object.count),
                Err(error) if !error.is_of_one_object() => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }
}
