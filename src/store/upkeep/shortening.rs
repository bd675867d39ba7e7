//! After `storage.backlog_size` has been lowered, one old segment can be larger than the whole budget.
//! Files are never changed, so the part of it that is still needed is copied to a new one.

use std::fs::File;
use std::path::Path;

use bytes::Bytes;

use crate::protocol::Offset;
use crate::store::backlog::segments::{SEGMENT_OVERHEAD, Segment};
use crate::store::disk::blocks::{BlockReader, BlockWriter, RECORD_LEN, ReadError};
use crate::store::disk::names::Tag;
use crate::store::handle::Store;

pub fn shorten_oldest_segment(store: &Store) {
    let state = store.state.lock();
    let oversized = state.backlog.oversized(state.limits.backlog).filter(|_| state.disk.directory_fault.is_none());
    drop(state);
    let Some((original, from)) = oversized else { return };
    let (reader, first_record, copy) = match prepare(&store.dir, &original, from) {
        Ok(prepared) => prepared,
        Err(error) => return give_up(store, &original, error),
    };
    let name = copy.name();
    store.state.lock().disk.being_created.insert(name);
    let copied = fill(&store.dir, &reader, first_record, copy);

    let mut state = store.state.lock();
    state.disk.being_created.remove(&name);
    if copied.as_ref().is_ok_and(|copy| state.backlog.replace_oldest(&original, copy.clone())) {
        state.superseded.push(original.name());
        state.disk.manifest_outdated = true;
    } else {
        state.backlog.doomed.push_back(name);
    }
    store.settle(&mut state);
    drop(state);
    if let Err(error) = copied {
        give_up(store, &original, error);
    }
}

/// The number of the block that holds `from`, and a segment that begins with it. That has a run of its own, which
/// no manifest lists until the copy is whole.
fn prepare(dir: &Path, original: &Segment, from: Offset) -> Result<(BlockReader, u64, Segment), ReadError> {
    let reader = BlockReader::open(dir, original.name())?;
    // Leaving out the first block at least makes sure that this is not repeated for ever.
    let has_second_block = original.first + reader.sound_record(0).map_or(0, |block| block.end()) < original.valid.end;
    let number = reader.seek(from.since(original.first))?.max(has_second_block.into());
    let first = original.first + reader.sound_record(number)?.start;
    let valid = first.max(original.valid.start)..original.valid.end;
    Ok((reader, number, Segment { run: Tag::random(), first, valid, disk_bytes: SEGMENT_OVERHEAD }))
}

fn fill(dir: &Path, reader: &BlockReader, mut number: u64, mut copy: Segment) -> Result<Segment, ReadError> {
    let mut writer = BlockWriter::create(dir, copy.name()).map_err(ReadError::Unavailable)?;
    let mut scratch = Vec::new();
    let mut reached = copy.first;
    while reached < copy.valid.end {
        let block = reader.sound_record(number)?;
        let bytes = Bytes::copy_from_slice(reader.check(&block, &mut scratch)?);
        reached = reached + bytes.len() as u64;
        copy.disk_bytes += bytes.len() as u64 + RECORD_LEN;
        writer.append(&[bytes], block.resume, block.time).map_err(ReadError::Unavailable)?;
        number += 1;
    }
    copy.name().sync(dir).and_then(|()| File::open(dir)?.sync_all()).map_err(ReadError::Unavailable)?;
    Ok(copy)
}

fn give_up(store: &Store, original: &Segment, error: ReadError) {
    match error {
        ReadError::Damaged { until, cause } => drop(store.condemn(original.name(), until, &cause)),
        // The budget may have been lowered for that very reason.
        ReadError::Unavailable(error) if error.kind() == std::io::ErrorKind::StorageFull => store.change(|state| {
            if state.backlog.lists(original.name()) {
                state.backlog.drop_until(original.valid.end);
                state.disk.manifest_outdated = true;
                state.settle();
            }
        }),
        ReadError::Unavailable(_) => {}
    }
}
