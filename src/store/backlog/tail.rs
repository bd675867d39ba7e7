//! The newest part of the stream, in memory. All replicas near the head share these buffers.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::clock::Timestamp;
use crate::protocol::Offset;

/// Chunks are slices of buffers of at most this size.
pub const RECEIVE_BUFFER: usize = 256 * 1024;
/// What a chunk costs beside its bytes: its slot in a queue that may be half empty.
const CHUNK_OVERHEAD: u64 = 2 * size_of::<Chunk>() as u64;

#[derive(Clone)]
pub struct Chunk {
    pub bytes: Bytes,
    pub end: Offset,
    /// The last boundary outside a transaction, at or before `end`.
    pub resume: Offset,
    /// When it arrived.
    pub time: Timestamp,
}

impl Chunk {
    fn start(&self) -> Offset {
        self.end.back(self.bytes.len() as u64)
    }

    fn cost(&self) -> u64 {
        self.bytes.len() as u64 + CHUNK_OVERHEAD
    }
}

#[derive(Default)]
pub struct Tail {
    chunks: VecDeque<Chunk>,
    head: Offset,
    resume: Offset,
    cost: u64,
    /// Bytes pushed since the last `release_buffer`.
    lent: usize,
}

impl Tail {
    pub fn empty_at(boundary: Offset) -> Self {
        Self { head: boundary, resume: boundary, ..Self::default() }
    }

    pub fn start(&self) -> Offset {
        self.chunks.front().map_or(self.head, Chunk::start)
    }

    pub fn head(&self) -> Offset {
        self.head
    }

    pub fn resume(&self) -> Offset {
        self.resume
    }

    pub fn cost(&self) -> u64 {
        self.cost
    }

    /// `boundary` is the length of `bytes` up to their last boundary.
    pub fn push(&mut self, bytes: Bytes, boundary: Option<usize>, time: Timestamp) {
        self.resume = boundary.map_or(self.resume, |len| self.head + len as u64);
        self.head = self.head + bytes.len() as u64;
        self.lent = self.lent.saturating_add(bytes.len());
        let chunk = Chunk { bytes, end: self.head, resume: self.resume, time };
        self.cost += chunk.cost();
        self.chunks.push_back(chunk);
    }

    /// Copies the newest chunks out of a buffer that will not be filled. Its unused rest is not in `cost`.
    pub fn release_buffer(&mut self) {
        let from = self.head.back(std::mem::take(&mut self.lent).min(RECEIVE_BUFFER) as u64);
        for chunk in self.chunks.iter_mut().rev().take_while(|chunk| chunk.end > from) {
            chunk.bytes = Bytes::copy_from_slice(&chunk.bytes);
        }
    }

    /// Drops the oldest chunks down to `limit`, but none that reaches past `keep_after`.
    pub fn evict(&mut self, limit: u64, keep_after: Offset) {
        while self.cost > limit && self.chunks.front().is_some_and(|chunk| chunk.end <= keep_after) {
            self.cost -= self.chunks.pop_front().map_or(0, |chunk| chunk.cost());
        }
    }

    /// Forgets everything after `boundary`.
    pub fn cut(&mut self, boundary: Offset) {
        while self.chunks.back().is_some_and(|chunk| chunk.start() >= boundary) {
            self.cost -= self.chunks.pop_back().map_or(0, |chunk| chunk.cost());
        }
        if let Some(last) = self.chunks.back_mut() {
            let excess = last.end.since(boundary);
            last.bytes.truncate(last.bytes.len() - excess as usize);
            last.end = boundary;
            last.resume = boundary;
            self.cost -= excess;
        }
        self.head = boundary;
        self.resume = boundary;
    }

    /// The stream from `from`, which must not lie before `start`.
    pub fn read(&self, from: Offset) -> impl Iterator<Item = Chunk> {
        let first = match self.chunks.back() {
            Some(last) if last.start() == from => self.chunks.len() - 1,
            _ => self.chunks.partition_point(|chunk| chunk.end <= from),
        };
        let chunks = self.chunks.range(first..);
        chunks.map(move |chunk| Chunk { bytes: chunk.bytes.slice(from.since(chunk.start()) as usize..), ..*chunk })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tail() -> Tail {
        let mut tail = Tail::empty_at(Offset::new(100));
        tail.push(Bytes::from_static(b"abcd"), Some(2), Timestamp::now());
        tail.push(Bytes::from_static(b"efgh"), None, Timestamp::now());
        tail
    }

    fn read(tail: &Tail, from: u64) -> Vec<u8> {
        tail.read(Offset::new(from)).flat_map(|chunk| chunk.bytes).collect()
    }

    #[test]
    fn reads_start_at_any_byte() {
        for skip in 0..=8 {
            assert_eq!(read(&tail(), 100 + skip), b"abcdefgh"[skip as usize..]);
        }
    }

    #[test]
    fn a_cut_forgets_the_unfinished_command() {
        let mut tail = tail();
        tail.cut(tail.resume());
        tail.push(Bytes::from_static(b"XY"), Some(2), Timestamp::now());
        assert_eq!(read(&tail, 100), b"abXY");
        assert_eq!(tail.cost(), 4 + 2 * CHUNK_OVERHEAD);

        tail.cut(Offset::new(50));
        assert_eq!((tail.start(), tail.head(), tail.cost()), (Offset::new(50), Offset::new(50), 0));
    }

    #[test]
    fn a_link_that_has_ended_pins_no_buffer() {
        let mut tail = tail();
        let buffer = Bytes::from(vec![b'x'; 1000]);
        tail.push(buffer.slice(..2), None, Timestamp::now());
        tail.push(buffer.slice(2..3), None, Timestamp::now());
        assert!(!buffer.is_unique());
        tail.release_buffer();
        assert!(buffer.is_unique());
        assert_eq!(read(&tail, 100), b"abcdefghxxx");
    }

    #[test]
    fn eviction_spares_what_is_not_on_disk() {
        let mut tail = tail();
        tail.evict(0, Offset::new(107));
        assert_eq!(tail.start(), Offset::new(104));
    }
}
