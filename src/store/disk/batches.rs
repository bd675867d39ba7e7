//! Reads a file from front to back, many blocks at a time, and checks each block against its checksum.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::store::disk::blocks::{Block, BlockReader, MAX_BLOCK, ReadError};

/// A batch should fit the processor's cache.
const MAX_BYTES: u64 = 2 * MAX_BLOCK as u64;
const MAX_RECORDS: u64 = 512;

/// Bytes that have been checked against their checksums. A batch can be refilled, which reuses its buffer.
#[derive(Default)]
pub struct Batch {
    /// The offset at the beginning of the file.
    origin: Offset,
    blocks: Vec<Block>,
    /// The blocks' bytes, from the start of the first block.
    buffer: Vec<u8>,
    /// The part of the blocks that was asked for, as places in the file.
    wanted: Range<u64>,
}

/// What a batch holds of one block.
pub struct Part<'a> {
    pub start: Offset,
    pub bytes: &'a [u8],
    /// A command boundary inside this part or at either end of it, if one is known.
    pub boundary: Option<Offset>,
    pub time: Timestamp,
}

impl Part<'_> {
    pub fn end(&self) -> Offset {
        self.start + self.bytes.len() as u64
    }
}

impl Batch {
    /// Wraps bytes that came from another source and were checked there. Such a batch has no `parts`.
    pub fn proven_elsewhere(start: Offset, bytes: Vec<u8>) -> Self {
        Self { origin: start, blocks: Vec::new(), wanted: 0..bytes.len() as u64, buffer: bytes }
    }

    pub fn start(&self) -> Offset {
        self.origin + self.wanted.start
    }

    pub fn bytes(&self) -> &[u8] {
        self.slice(self.wanted.clone())
    }

    pub fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        self.blocks.iter().map(|block| {
            let range = block.start.max(self.wanted.start)..block.end().min(self.wanted.end);
            let start = self.origin + range.start;
            let boundary = (start..=self.origin + range.end).contains(&block.resume).then_some(block.resume);
            Part { start, bytes: self.slice(range), boundary, time: block.time }
        })
    }

    fn slice(&self, range: Range<u64>) -> &[u8] {
        let base = self.blocks.first().map_or(0, |first| first.start);
        &self.buffer[(range.start - base) as usize..(range.end - base) as usize]
    }
}

pub struct Batches<'a> {
    reader: &'a BlockReader,
    origin: Offset,
    /// What is still to be read, as places in the file.
    left: Range<u64>,
    next_record: u64,
}

impl<'a> Batches<'a> {
    /// Prepares to read `range` from a file whose first byte has the offset `origin`.
    pub fn new(reader: &'a BlockReader, origin: Offset, range: Range<Offset>) -> Result<Self, ReadError> {
        let left = range.start.since(origin)..range.end.since(origin);
        Ok(Self { reader, origin, next_record: reader.seek(left.start)?, left })
    }

    /// Fills `batch` with the next blocks. Returns false once the whole range has been read.
    pub fn next(&mut self, batch: &mut Batch) -> Result<bool, ReadError> {
        if self.left.is_empty() {
            return Ok(false);
        }
        batch.blocks.clear();
        let mut reached = self.left.start;
        for block in self.reader.records_from(self.next_record, MAX_RECORDS)? {
            let joins = |block: &Block| (block.start..block.end()).contains(&reached);
            let Some(block) = block.filter(joins) else { break };
            if reached >= self.left.end || block.end() - self.left.start > MAX_BYTES {
                break;
            }
            if !batch.blocks.is_empty() && block.start != reached {
                break;
            }
            reached = block.end();
            batch.blocks.push(block);
        }
        let Some(first) = batch.blocks.first() else {
            return Err(ReadError::Damaged {
                until: None,
                cause: format!("the index has no record for byte {reached}"),
            });
        };
        let len = (reached - first.start) as usize;
        if batch.buffer.len() < len {
            batch.buffer.resize(len, 0);
        }
        self.reader.data.read_exact_at(&mut batch.buffer[..len], first.start)?;
        batch.blocks.iter().try_for_each(|block| block.check(batch.slice(block.start..block.end())))?;

        batch.origin = self.origin;
        batch.wanted = self.left.start..reached.min(self.left.end);
        self.left.start = reached;
        self.next_record += batch.blocks.len() as u64;
        Ok(true)
    }
}
