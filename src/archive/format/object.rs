//! The bytes of an object: zstd frames, after a header in a frame that `zstd -d` skips.
//!
//! Invariant: an object that opens is whole, unaltered, and was written under the name that it has.

use std::io;

use bytes::Bytes;
use crc_fast::crc32_iscsi;
use serde::{Deserialize, Serialize};
use zstd::bulk;

use super::buffer;
use super::names::{MAX_PLAIN_LEN, ObjectName, SnapshotName};
use super::unpack::{self, PackedFrame};
use crate::clock::Timestamp;
use crate::protocol::Offset;

/// The number with which a skippable frame begins.
const MAGIC: u32 = 0x184D_2A50;
/// This level compresses faster than any master writes.
const LEVEL: i32 = 1;
const FRAME_LEN: usize = 256 << 10;
/// Several times what any writer makes.
pub const MAX_OBJECT_LEN: u64 = 32 << 20;
const MAX_HEADER_LEN: usize = 4 << 20;
/// Keeps a header well below its limit.
const FULL_OF_MARKS: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ObjectDamage {
    #[error("it does not begin as an object of the archive does")]
    NoHeader,
    #[error("it is larger than any object of the archive")]
    TooLarge,
    #[error("its header is cut or altered")]
    Header,
    #[error("it was written under another name")]
    OtherName,
    #[error("it has {found} bytes after its header, where it should have {stated}")]
    Length { found: u64, stated: u64 },
    #[error("its bytes do not match their checksum")]
    Checksum,
    #[error("its contents are not what its name and header say")]
    Contents,
}

/// The stream up to the first offset had arrived at the time. The second is a boundary at or before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct TimeMark(pub Offset, pub Offset, pub Timestamp);

/// The master's number of keys, when it was last counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct CountedKeys {
    pub offset: Offset,
    pub keys: u64,
    /// No write had followed.
    pub settled: bool,
}

#[derive(Default, Deserialize, Serialize)]
struct ObjectHeader {
    name: String,
    /// Of all that follows the header.
    crc32c: u32,
    /// The compressed and the plain length of each.
    frames: Vec<(u32, u32)>,
    marks: Vec<TimeMark>,
    count: Option<CountedKeys>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    snapshot: Option<SnapshotName>,
}

/// Makes one object after another.
pub struct ObjectBuilder {
    compressor: bulk::Compressor<'static>,
    /// What is not in a frame yet.
    open: Vec<u8>,
    scratch: Vec<u8>,
    /// The closed frames, and the compressed and the plain length of each.
    packed: Vec<u8>,
    frames: Vec<(u32, u32)>,
    pub marks: Vec<TimeMark>,
    pub count: Option<CountedKeys>,
    pub snapshot: Option<SnapshotName>,
    plain_len: u64,
}

impl ObjectBuilder {
    pub fn new() -> io::Result<Self> {
        let mut compressor = bulk::Compressor::new(LEVEL)?;
        // For a reader that has only `zstd -d`.
        compressor.include_checksum(true)?;
        Ok(Self {
            compressor,
            open: Vec::new(),
            scratch: Vec::with_capacity(zstd::zstd_safe::compress_bound(FRAME_LEN)),
            packed: Vec::new(),
            frames: Vec::new(),
            marks: Vec::new(),
            count: None,
            snapshot: None,
            plain_len: 0,
        })
    }

    pub fn plain_len(&self) -> u64 {
        self.plain_len
    }

    /// It has about `len` compressed bytes, or as much else as one object should.
    pub fn is_full(&self, len: u64) -> bool {
        self.packed.len() as u64 >= len || self.plain_len >= MAX_PLAIN_LEN / 4 || self.marks.len() >= FULL_OF_MARKS
    }

    pub fn push(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.plain_len += bytes.len() as u64;
        while !bytes.is_empty() {
            let (taken, rest) = bytes.split_at(bytes.len().min(FRAME_LEN - self.open.len()));
            self.open.extend_from_slice(taken);
            if self.open.len() == FRAME_LEN {
                self.close_frame()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    fn close_frame(&mut self) -> io::Result<()> {
        self.scratch.clear();
        self.compressor.compress_to_buffer(&self.open, &mut self.scratch)?;
        buffer::reserve(&mut self.packed, self.scratch.len());
        self.packed.extend_from_slice(&self.scratch);
        self.frames.push((self.scratch.len() as u32, self.open.len() as u32));
        self.open.clear();
        Ok(())
    }

    /// The object's bytes, in pieces. The builder is then empty.
    pub fn finish(&mut self, name: ObjectName) -> io::Result<Vec<Bytes>> {
        if !self.open.is_empty() {
            self.close_frame()?;
        }
        self.plain_len = 0;
        let packed = Bytes::from(std::mem::take(&mut self.packed));
        let header = ObjectHeader {
            name: name.to_string(),
            crc32c: crc32_iscsi(&packed),
            frames: std::mem::take(&mut self.frames),
            marks: std::mem::take(&mut self.marks),
            count: self.count,
            snapshot: self.snapshot,
        };
        let start = wrap_header(&self.compressor.compress(&serde_json::to_vec(&header)?)?);
        Ok([start.into(), packed].into_iter().filter(|piece| !piece.is_empty()).collect())
    }
}

/// Puts a compressed header into its frame.
pub fn wrap_header(packed: &[u8]) -> Vec<u8> {
    let words = [MAGIC, packed.len() as u32 + 4, crc32_iscsi(packed)];
    [words.map(u32::to_le_bytes).as_flattened(), packed].concat()
}

pub struct OpenedObject {
    pub name: ObjectName,
    /// For a log: in order, and the last at its end.
    pub marks: Vec<TimeMark>,
    pub count: Option<CountedKeys>,
    /// In a log, the newest snapshot that its writer knew to be whole in the archive.
    pub snapshot: Option<SnapshotName>,
    frames: Vec<(u32, u32)>,
    body: Bytes,
}

impl OpenedObject {
    pub fn open(name: ObjectName, bytes: Bytes) -> Result<Self, ObjectDamage> {
        let ([magic, len, crc, ..], _) = bytes.as_chunks() else { return Err(ObjectDamage::NoHeader) };
        let [magic, len, crc] = [magic, len, crc].map(|word| u32::from_le_bytes(*word));
        if magic != MAGIC {
            return Err(ObjectDamage::NoHeader);
        }
        let body_start = (len as usize).saturating_add(8);
        let packed = bytes.get(12..body_start).filter(|packed| crc32_iscsi(packed) == crc);
        let header = packed.and_then(read_header).ok_or(ObjectDamage::Header)?;
        if header.name != name.to_string() {
            return Err(ObjectDamage::OtherName);
        }
        let body = bytes.slice(body_start..);
        let stated = header.frames.iter().map(|&(packed, _)| u64::from(packed)).sum();
        if body.len() as u64 != stated {
            return Err(ObjectDamage::Length { found: body.len() as u64, stated });
        }
        if crc32_iscsi(&body) != header.crc32c {
            return Err(ObjectDamage::Checksum);
        }
        if !header.suits(name) {
            return Err(ObjectDamage::Contents);
        }
        Ok(Self {
            name,
            marks: header.marks,
            count: header.count,
            snapshot: header.snapshot,
            frames: header.frames,
            body,
        })
    }

    /// Its contents from the byte `skip` on, a frame at a time.
    pub fn contents(&self, mut skip: u64) -> impl Iterator<Item = Result<Vec<u8>, ObjectDamage>> {
        let mut rest = self.body.clone();
        let frames = self.frames.iter().filter_map(|&(packed, plain)| {
            // `open` has checked that the frames make up the body.
            let bytes = rest.split_to(packed as usize);
            let skipped = skip.min(plain.into());
            skip -= skipped;
            (skipped < plain.into()).then_some(PackedFrame {
                bytes,
                plain_len: plain as usize,
                skipped: skipped as usize,
            })
        });
        unpack::in_order(frames.collect())
    }
}

fn read_header(packed: &[u8]) -> Option<ObjectHeader> {
    let len = zstd::zstd_safe::get_frame_content_size(packed).ok()??;
    let text = bulk::decompress(packed, usize::try_from(len).ok().filter(|&len| len <= MAX_HEADER_LEN)?).ok()?;
    serde_json::from_slice(&text).ok()
}

impl ObjectHeader {
    fn suits(&self, name: ObjectName) -> bool {
        let plain_len: u64 = self.frames.iter().map(|&(_, plain)| u64::from(plain)).sum();
        let marks_suit = match name {
            ObjectName::Log(log) => {
                let follow = |at, &TimeMark(end, boundary, _): &TimeMark| (at < end && boundary <= end).then_some(end);
                self.marks.iter().try_fold(log.from, follow) == Some(log.to)
            }
            _ => self.marks.is_empty(),
        };
        marks_suit
            && self.frames.len() as u64 <= MAX_PLAIN_LEN / FRAME_LEN as u64
            && self.frames.iter().all(|&(_, plain)| plain as usize <= FRAME_LEN)
            && name.plain_len().map_or(plain_len <= MAX_HEADER_LEN as u64, |len| len == plain_len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::archive::format::names::{HistoryId, PartName, SnapshotName};
    use crate::protocol::ReplId;

    fn part(tag: u32, len: usize) -> ObjectName {
        let history = HistoryId { id: ReplId::of('a'), edition: 0 };
        let snapshot = SnapshotName { history, offset: Offset::ZERO, taken: Timestamp::now(), tag, len: len as u64 };
        PartName { snapshot, from: 0, to: len as u64 }.into()
    }

    fn built(name: ObjectName, plain: &[u8]) -> Vec<u8> {
        let mut builder = ObjectBuilder::new().unwrap();
        builder.push(plain).unwrap();
        builder.finish(name).unwrap().concat()
    }

    #[test]
    fn contents_come_back_from_any_place_and_through_plain_zstd() {
        let plain = Vec::from_iter((0..FRAME_LEN * 4 + 5).map(|_| fastrand::u8(..4)));
        let name = part(1, plain.len());
        let bytes = built(name, &plain);
        assert!(bytes.len() < plain.len() / 2 && zstd::decode_all(&bytes[..]).unwrap() == plain);
        let object = OpenedObject::open(name, bytes.into()).unwrap();
        for skip in [0, 1, FRAME_LEN, FRAME_LEN + 1, plain.len()] {
            assert!(object.contents(skip as u64).flat_map(Result::unwrap).eq(plain[skip..].iter().copied()));
        }
    }

    #[test]
    fn a_header_with_more_frames_than_any_object_needs_is_refused() {
        let opens = |count: usize| {
            let name = part(1, count);
            let frames = vec![(0, 1); count];
            let header =
                ObjectHeader { name: name.to_string(), crc32c: 0, frames, marks: vec![], count: None, snapshot: None };
            let packed = bulk::compress(&serde_json::to_vec(&header).unwrap(), LEVEL).unwrap();
            OpenedObject::open(name, wrap_header(&packed).into()).is_ok()
        };
        assert_eq!([1_024, 1_025].map(opens), [true, false]);
    }

    #[test]
    fn no_cut_altered_or_renamed_object_opens() {
        let name = part(1, 11);
        let bytes = built(name, b"hello world");
        for place in 0..bytes.len() {
            let mut altered = bytes.clone();
            altered[place] ^= 1 << fastrand::u8(..8);
            assert!(OpenedObject::open(name, altered.into()).is_err(), "altered at {place}");
            assert!(OpenedObject::open(name, bytes[..place].to_vec().into()).is_err(), "cut at {place}");
        }
        assert_eq!(OpenedObject::open(part(2, 11), bytes.into()).err(), Some(ObjectDamage::OtherName));
        assert_eq!(OpenedObject::open(name, built(name, b"hello").into()).err(), Some(ObjectDamage::Contents));
    }
}
