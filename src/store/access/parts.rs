//! Reads the stream with its times and boundaries, and snapshots, for a thread that may wait for the disk.
//! Like a cursor, it pins nothing.

use std::io;
use std::ops::Range;

use crate::protocol::Offset;
use crate::store::disk::batches::{Batch, Batches, Part};
use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::disk::names::Extent;
use crate::store::handle::Store;
use crate::store::history::epoch::Epoch;
use crate::store::snapshot::file::Snapshot;

/// The most that one call takes of the stream in memory, since the store's lock is held meanwhile.
const MAX_BYTES: u64 = 512 << 10;
const MAX_CHUNKS: usize = 256;

#[derive(Debug)]
pub enum UnreadParts {
    /// The bytes were trimmed or damaged, or belong to a history that has ended.
    Gone,
    Disk(io::Error),
}

impl Store {
    /// Hands the beginning of `range`, which is not empty, to `take`.
    pub fn read_parts(
        &self,
        epoch: Epoch,
        range: Range<Offset>,
        batch: &mut Batch,
        mut take: impl FnMut(Part<'_>),
    ) -> Result<(), UnreadParts> {
        let state = self.state.lock();
        if state.epoch != epoch || range.end > state.tail.head() {
            return Err(UnreadParts::Gone);
        }
        if range.start < state.tail.start() {
            let mut extent = state.backlog.extent(range.start).ok_or(UnreadParts::Gone)?;
            drop(state);
            extent.range.end = extent.range.end.min(extent.range.start + range.end.since(range.start));
            self.fill(range.start.back(extent.range.start), extent, batch)?;
            batch.parts().for_each(take);
            return Ok(());
        }
        let (mut start, limit) = (range.start, range.end.min(range.start + MAX_BYTES));
        let chunks = state.tail.read(start).take(MAX_CHUNKS);
        let chunks = Vec::from_iter(chunks.take_while(|chunk| chunk.end.back(chunk.bytes.len() as u64) < limit));
        drop(state);
        for chunk in chunks {
            let end = chunk.end.min(range.end);
            let boundary = (start..=end).contains(&chunk.resume).then_some(chunk.resume);
            take(Part { start, bytes: &chunk.bytes[..end.since(start) as usize], boundary, time: chunk.time });
            start = end;
        }
        Ok(())
    }

    /// Fills `batch` with verified bytes of a complete snapshot, starting at byte `from`, which must lie inside it.
    pub fn read_snapshot(&self, snapshot: &Snapshot, from: u64, batch: &mut Batch) -> Result<(), UnreadParts> {
        self.fill(Offset::ZERO, snapshot.extent(from..snapshot.progress().len), batch)
    }

    /// Fills `batch` from the start of the extent. `origin` is the offset of the file's first byte.
    fn fill(&self, origin: Offset, Extent { file, range }: Extent, batch: &mut Batch) -> Result<(), UnreadParts> {
        let mut read = || {
            let reader = BlockReader::open(&self.dir, file)?;
            Batches::new(&reader, origin, origin + range.start..origin + range.end)?.next(batch)
        };
        match read() {
            Ok(true) => Ok(()),
            Ok(false) => Err(UnreadParts::Gone),
            Err(ReadError::Unavailable(error)) => Err(UnreadParts::Disk(error)),
            Err(ReadError::Damaged { until, cause }) => {
                Err(self.condemn(file, until, &cause).map_or_else(UnreadParts::Disk, |_| UnreadParts::Gone))
            }
        }
    }
}
