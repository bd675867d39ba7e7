//! Works out what a data directory holds, without changing it.
//!
//! Only the end of the backlog is verified here, so that the link is back before the master's backlog has moved on. The
//! head is the end of the last sound block, and the backlog is what joins up with it. A hole in the last moments before
//! a crash is the exception: there the head moves back, so that everything before the hole is kept.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::path::Path;
use std::time::Duration;

use crate::protocol::Offset;
use crate::store::backlog::segments::{Backlog, SEGMENT_OVERHEAD, Segment};
use crate::store::disk::blocks::{Block, BlockReader, ReadError};
use crate::store::disk::directory::{self, OpenError};
use crate::store::disk::manifest::{Manifest, SnapshotEntry};
use crate::store::disk::names::FileName;

/// How far back to look for a hole after a crash. Writes reach the disk in any order until they are synced, which is a
/// second later on a disk that keeps up.
const UNSYNCED_TIME: Duration = Duration::from_secs(3);
/// The most bytes that are searched for such a hole, which bounds the time that a start takes.
const UNSYNCED_BYTES: u64 = 32 << 20;

pub struct Recovered {
    pub manifest: Option<Manifest>,
    /// The backlog, with every file that is not part of the history marked for removal.
    pub backlog: Backlog,
    pub last_block: Option<Block>,
    pub damage: Vec<String>,
    /// True if the backlog once went further than its last sound block.
    pub head_moved_back: bool,
}

pub fn recover(dir: &Path) -> Result<Recovered, OpenError> {
    let unusable = |source| OpenError::Unusable { dir: dir.into(), source };
    let mut damage = Vec::new();
    let mut manifest = Manifest::load(dir, &mut damage)?;
    let mut files: BTreeSet<_> = directory::list(dir).map_err(unusable)?.into_keys().collect();

    let mut backlog = Backlog::new(Vec::new(), Offset::ZERO);
    let mut last_block = None;
    let mut head_moved_back = false;
    if let Some(manifest) = &mut manifest {
        let earlier_damage = damage.len();
        let mut segments = listed_segments(dir, manifest, &files);
        let mut found = find_head(dir, &mut segments, &mut damage).map_err(unusable)?;
        let unsynced = found.filter(|_| !manifest.synced);
        if let Some(hole) = unsynced.and_then(|(last, _)| first_recent_hole(dir, &segments, manifest.start, last)) {
            damage.push(format!("the backlog is torn at offset {hole}"));
            segments.retain(|segment| segment.first < hole);
            segments.iter_mut().for_each(|segment| segment.valid.end = segment.valid.end.min(hole));
            found = find_head(dir, &mut segments, &mut damage).map_err(unusable)?;
        }
        last_block = found.map(|(block, _)| block);
        let head = found.map_or(manifest.resume, |(_, head)| head);
        head_moved_back = damage.len() > earlier_damage || head < manifest.resume;
        backlog = join_up(segments, manifest.start, head, &mut damage);

        let mut is_whole = |entry: &SnapshotEntry| {
            let name = FileName::Snapshot(entry.tag);
            let whole = size(&name.data(dir)) >= entry.len && size(&name.index(dir)) > 0;
            if !whole {
                damage.push(format!("{name}: missing or cut short"));
            }
            whole
        };
        manifest.older_snapshots.retain(&mut is_whole);
        manifest.snapshot = manifest.snapshot.filter(is_whole).or_else(|| manifest.older_snapshots.pop());
        let snapshots = manifest.snapshots().map(|entry| FileName::Snapshot(entry.tag));
        for kept in backlog.segments().iter().map(Segment::name).chain(snapshots) {
            files.remove(&kept);
        }
    }
    backlog.doomed = files.into_iter().collect();
    Ok(Recovered { manifest, backlog, last_block, damage, head_moved_back })
}

fn size(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |metadata| metadata.len())
}

/// The manifest's segments in order, each ending where its file or its run does.
fn listed_segments(dir: &Path, manifest: &Manifest, files: &BTreeSet<FileName>) -> Vec<Segment> {
    let mut segments = Vec::new();
    for run in &manifest.runs {
        let run_end = run.end.unwrap_or(Offset::UNBOUNDED);
        let name = |first| FileName::Segment { run: run.tag, first };
        for &file in files.range(name(Offset::ZERO)..name(run_end)) {
            let FileName::Segment { first, .. } = file else { continue };
            let len = size(&file.data(dir));
            let disk_bytes = len + size(&file.index(dir)) + SEGMENT_OVERHEAD;
            segments.push(Segment { run: run.tag, first, valid: first..run_end.min(first + len), disk_bytes });
        }
        // Only the index can say how far a run's last segment reaches. `find_head` reads it, or else a later reader
        // does.
        if let Some(last) = segments.last_mut().filter(|last| last.run == run.tag) {
            last.valid.end = run_end;
        }
    }
    // A crash may have cut a trim short between removing the oldest segment's two files.
    if segments.len() > 1 && !segments[0].name().data(dir).exists() {
        segments.remove(0);
    }
    segments
}

/// Finds the last block that matches its checksum, and the boundary to resume from. Drops the segments after it.
fn find_head(dir: &Path, segments: &mut Vec<Segment>, damage: &mut Vec<String>) -> io::Result<Option<(Block, Offset)>> {
    while let Some(segment) = segments.last_mut() {
        let (proven, torn) = match last_proven_block(dir, segment) {
            Ok(found) => found,
            Err(ReadError::Damaged { .. }) => {
                (None, size(&segment.name().data(dir)) + size(&segment.name().index(dir)) > 0)
            }
            Err(ReadError::Unavailable(error)) => return Err(error),
        };
        if torn {
            damage.push(format!("{}: its end is damaged or missing", segment.name()));
        }
        if let Some(block) = proven {
            // Only a cut ends a segment inside a block, and cuts are made at boundaries.
            let block_end = segment.first + block.end();
            let head = if block_end > segment.valid.end { segment.valid.end } else { block.resume.min(block_end) };
            segment.valid.end = segment.valid.end.min(block_end);
            return Ok(Some((block, head)));
        }
        segments.pop();
    }
    Ok(None)
}

/// The segment's last sound block, and whether the index has records after it that failed their check.
fn last_proven_block(dir: &Path, segment: &Segment) -> Result<(Option<Block>, bool), ReadError> {
    let reader = BlockReader::open(dir, segment.name())?;
    let mut scratch = Vec::new();
    let mut torn = false;
    for number in (0..reader.records()).rev() {
        match reader.record(number)? {
            Some(block) if segment.first + block.start >= segment.valid.end => {}
            Some(block) => match reader.check(&block, &mut scratch) {
                Ok(_) => return Ok((Some(block), torn)),
                Err(ReadError::Damaged { .. }) => torn = true,
                Err(unavailable) => return Err(unavailable),
            },
            None => torn = true,
        }
    }
    Ok((None, torn))
}

/// Looks for a hole among the blocks that were written just before `last`. Returns the end of the earliest sound block
/// that no sound block follows directly.
fn first_recent_hole(dir: &Path, segments: &[Segment], start: Offset, last: Block) -> Option<Offset> {
    let head = segments.last()?.valid.end;
    let mut joins = head;
    let mut hole = None;
    let mut scratch = Vec::new();
    for segment in segments.iter().rev() {
        let Ok(reader) = BlockReader::open(dir, segment.name()) else { continue };
        for block in (0..reader.records()).rev().filter_map(|number| reader.record(number).ok().flatten()) {
            let from = segment.first + block.start;
            let to = segment.valid.end.min(segment.first + block.end());
            if to <= start || head.since(to) > UNSYNCED_BYTES {
                return hole;
            }
            if from >= to || reader.check(&block, &mut scratch).is_err() {
                continue;
            }
            hole = if to < joins { Some(to) } else { hole };
            joins = from;
            if last.time.since(block.time) > UNSYNCED_TIME {
                return hole;
            }
        }
    }
    hole
}

/// The backlog from `start` to `head`, or from the last gap between them.
fn join_up(mut segments: Vec<Segment>, start: Offset, head: Offset, damage: &mut Vec<String>) -> Backlog {
    segments.retain(|segment| segment.first < head);
    let mut joined = Vec::new();
    let mut reach = head;
    while let Some(mut segment) = segments.pop().filter(|_| reach > start) {
        if segment.valid.end < reach {
            damage.push(format!("the backlog lacks offsets {} to {reach}", segment.valid.end));
            break;
        }
        segment.valid = segment.first.max(start)..reach;
        reach = segment.first;
        joined.push(segment);
    }
    joined.reverse();
    Backlog::new(joined, head)
}
