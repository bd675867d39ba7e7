//! Files with a checksum for each block. The data file holds the bytes alone, so that sendfile can serve it. Its index
//! holds one fixed-size record for each block, written after the block. Both only ever grow.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Instant;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};

use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::store::disk::names::{FileName, create_private};
use crate::store::disk::proofs::{Proof, Stamp};

/// A block is verified whole before any of it is served, and should fit the processor's cache meanwhile.
pub const MAX_BLOCK: usize = 256 * 1024;
pub const RECORD_LEN: u64 = 36;
/// How many damaged records in a row a search steps over.
const SEARCH_SLACK: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// Where the block begins in the data file.
    pub start: u64,
    len: u32,
    crc: u32,
    /// In a segment, the stream's last boundary at or before the block's end.
    pub resume: Offset,
    /// When its last byte arrived.
    pub time: Timestamp,
}

impl Block {
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.len.into())
    }

    pub fn check(&self, bytes: &[u8]) -> Result<(), ReadError> {
        if crc32_iscsi(bytes) == self.crc {
            return Ok(());
        }
        let cause = format!("bytes {} to {} do not match their checksum", self.start, self.end());
        Err(ReadError::Damaged { until: Some(self.end()), cause })
    }

    fn encode(&self) -> Vec<u8> {
        let mut record = [self.start, self.resume.get(), self.time.millis()].map(u64::to_le_bytes).concat();
        record.extend([self.len, self.crc].map(u32::to_le_bytes).concat());
        record.extend(crc32_iscsi(&record).to_le_bytes());
        record
    }

    fn decode(record: &[u8; RECORD_LEN as usize]) -> Option<Self> {
        let (fields, check) = record.split_last_chunk()?;
        let ([start, resume, time, _], _) = fields.as_chunks() else { return None };
        let ([.., len, crc], _) = fields.as_chunks() else { return None };
        let block = Self {
            start: u64::from_le_bytes(*start),
            len: u32::from_le_bytes(*len),
            crc: u32::from_le_bytes(*crc),
            resume: Offset::new(u64::from_le_bytes(*resume)),
            time: Timestamp::from_millis(u64::from_le_bytes(*time)),
        };
        let sound =
            crc32_iscsi(fields) == u32::from_le_bytes(*check) && (1..=MAX_BLOCK).contains(&(block.len as usize));
        sound.then_some(block)
    }
}

/// After an error the files' ends are unknown, and the writer must be dropped.
pub struct BlockWriter {
    data: File,
    index: File,
    len: u64,
    created: Instant,
    /// The data file as this writer left it. `None` once anyone else has touched it.
    stamp: Option<Stamp>,
}

impl BlockWriter {
    pub fn create(dir: &Path, name: FileName) -> io::Result<Self> {
        let data = create_private(&name.data(dir))?;
        let index = create_private(&name.index(dir))?;
        Ok(Self { stamp: Some(Stamp::of(&data)?), data, index, len: 0, created: Instant::now() })
    }

    /// Vouches for all that was written, since the page cache holds the very bytes that the checksums were made from.
    pub fn proof(&self) -> Option<Proof> {
        self.stamp.map(|stamp| Proof { stamp, range: 0..self.len, since: self.created })
    }

    /// Writes `pieces` in as few blocks as will hold them.
    pub fn append_all(&mut self, pieces: &[Bytes]) -> io::Result<()> {
        let mut block = Vec::new();
        let mut room = MAX_BLOCK;
        for mut piece in pieces.iter().cloned() {
            while !piece.is_empty() {
                let part = piece.split_to(piece.len().min(room));
                room -= part.len();
                block.push(part);
                if room == 0 {
                    self.append(&std::mem::take(&mut block), Offset::ZERO, Timestamp::now())?;
                    room = MAX_BLOCK;
                }
            }
        }
        if block.is_empty() { Ok(()) } else { self.append(&block, Offset::ZERO, Timestamp::now()) }
    }

    /// Writes `pieces`, at most `MAX_BLOCK` bytes together, as one block.
    pub fn append(&mut self, pieces: &[Bytes], resume: Offset, time: Timestamp) -> io::Result<()> {
        let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
        pieces.iter().for_each(|piece| digest.update(piece));
        let len = digest.get_amount() as u32;
        let crc = digest.finalize() as u32;
        let block = Block { start: self.len, len, crc, resume, time };

        let untouched = self.stamp.take() == Some(Stamp::of(&self.data)?);
        let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
        let mut unwritten = &mut slices[..];
        while !unwritten.is_empty() {
            match self.data.write_vectored(unwritten) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut unwritten, written),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.index.write_all(&block.encode())?;
        self.len = block.end();
        self.stamp = Some(Stamp::of(&self.data)?).filter(|_| untouched);
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The file is sound again from `until`, if that is known.
    #[error("{cause}")]
    Damaged { until: Option<u64>, cause: String },
    /// The read failed for a reason that says nothing about the bytes, such as a lack of file descriptors.
    #[error(transparent)]
    Unavailable(io::Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        let lost = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
            || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
        if lost { Self::Damaged { until: None, cause: error.to_string() } } else { Self::Unavailable(error) }
    }
}

pub struct BlockReader {
    pub data: File,
    index: File,
    records: u64,
}

impl BlockReader {
    pub fn open(dir: &Path, name: FileName) -> io::Result<Self> {
        let index = File::open(name.index(dir))?;
        Ok(Self { data: File::open(name.data(dir))?, records: index.metadata()?.len() / RECORD_LEN, index })
    }

    pub fn records(&self) -> u64 {
        self.records
    }

    /// `None` if the record is damaged.
    pub fn record(&self, number: u64) -> io::Result<Option<Block>> {
        let mut record = [0; RECORD_LEN as usize];
        self.index.read_exact_at(&mut record, number * RECORD_LEN)?;
        Ok(Block::decode(&record))
    }

    /// Up to `count` records in one read. Each is `None` if it is damaged.
    pub fn records_from(&self, number: u64, count: u64) -> io::Result<impl Iterator<Item = Option<Block>> + use<>> {
        let mut records = vec![[0; RECORD_LEN as usize]; count.min(self.records.saturating_sub(number)) as usize];
        self.index.read_exact_at(records.as_flattened_mut(), number * RECORD_LEN)?;
        Ok(records.into_iter().map(|record| Block::decode(&record)))
    }

    pub fn sound_record(&self, number: u64) -> Result<Block, ReadError> {
        let damaged = || ReadError::Damaged { until: None, cause: format!("record {number} of the index is damaged") };
        self.record(number)?.ok_or_else(damaged)
    }

    fn first_sound_record(&self, from: u64) -> io::Result<Option<(u64, Block)>> {
        for number in from..self.records.min(from + SEARCH_SLACK) {
            if let Some(block) = self.record(number)? {
                return Ok(Some((number, block)));
            }
        }
        Ok(None)
    }

    /// The number of the record from which to look for the byte at `position`.
    pub fn seek(&self, position: u64) -> io::Result<u64> {
        let mut low = 0;
        let mut high = self.records;
        while low < high {
            let middle = low.midpoint(high);
            match self.first_sound_record(middle)? {
                Some((number, block)) if block.end() <= position => low = number + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    /// Reads a block into `scratch`, and returns its bytes if they are right.
    pub fn check<'a>(&self, block: &Block, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], ReadError> {
        scratch.resize(MAX_BLOCK, 0);
        let bytes = &mut scratch[..block.len as usize];
        self.data.read_exact_at(bytes, block.start)?;
        block.check(bytes)?;
        Ok(bytes)
    }

    /// Checks every block that `range` touches, and returns the end of the last.
    pub fn verify(&self, range: Range<u64>, scratch: &mut Vec<u8>) -> Result<u64, ReadError> {
        let mut proven = range.start;
        let mut next = self.seek(range.start)?;
        while proven < range.end {
            match self.first_sound_record(next)? {
                Some((number, block)) if (block.start..block.end()).contains(&proven) => {
                    self.check(&block, scratch)?;
                    proven = block.end();
                    next = number + 1;
                }
                found => {
                    let until = found.map(|(_, block)| block.start).filter(|&start| start > proven);
                    return Err(ReadError::Damaged {
                        until,
                        cause: format!("the index has no record for byte {proven}"),
                    });
                }
            }
        }
        Ok(proven)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::disk::names::Tag;

    #[test]
    fn a_flipped_byte_in_either_file_condemns_its_own_block_alone() {
        let dir = tempfile::tempdir().unwrap();
        let name = FileName::Snapshot(Tag::random());
        let mut writer = BlockWriter::create(dir.path(), name).unwrap();
        for _ in 0..5 {
            writer
                .append(&[Bytes::from_static(b"01234"), Bytes::from_static(b"56789")], Offset::ZERO, Timestamp::now())
                .unwrap();
        }
        let verify = |range| BlockReader::open(dir.path(), name).unwrap().verify(range, &mut Vec::new());
        assert_eq!(verify(3..44).unwrap(), 50);

        for (path, unit) in [(name.data(dir.path()), 10), (name.index(dir.path()), RECORD_LEN)] {
            let sound = std::fs::read(&path).unwrap();
            for at in 0..sound.len() {
                let mut damaged = sound.clone();
                damaged[at] ^= 0x10;
                std::fs::write(&path, damaged).unwrap();
                let start = at as u64 / unit * 10;
                let Err(ReadError::Damaged { until, .. }) = verify(0..50) else {
                    panic!("missed byte {at} of {path:?}")
                };
                assert_eq!(until.unwrap_or(50), start + 10);
                assert!(verify(0..start).is_ok() && verify(start + 10..50).is_ok());
            }
            std::fs::write(&path, sound).unwrap();
        }
    }
}
