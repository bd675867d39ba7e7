//! Decompresses an object's frames in order. That is most of a restore's work, so two threads share it.

use std::sync::mpsc;

use bytes::Bytes;
use zstd::bulk::Decompressor;

use super::object::ObjectDamage;

/// Fewer frames than this are done before a thread has started.
const FRAMES_FOR_TWO_THREADS: usize = 4;
const FRAMES_AHEAD: usize = 2;

#[derive(Clone)]
pub struct PackedFrame {
    pub bytes: Bytes,
    pub plain_len: usize,
    /// How many of its first bytes are not wanted.
    pub skipped: usize,
}

impl PackedFrame {
    fn unpack(&self, decompressor: &mut Decompressor) -> Result<Vec<u8>, ObjectDamage> {
        let mut plain = Vec::with_capacity(self.plain_len);
        if decompressor.decompress_to_buffer(&self.bytes, &mut plain).ok() != Some(self.plain_len) {
            return Err(ObjectDamage::Contents);
        }
        plain.drain(..self.skipped);
        Ok(plain)
    }
}

pub fn in_order(frames: Vec<PackedFrame>) -> impl Iterator<Item = Result<Vec<u8>, ObjectDamage>> {
    let (sender, odd_ones) = mpsc::sync_channel(FRAMES_AHEAD);
    if frames.len() >= FRAMES_FOR_TWO_THREADS {
        let odd = Vec::from_iter(frames.iter().skip(1).step_by(2).cloned());
        let _ = std::thread::Builder::new().name("unpack".into()).spawn(move || {
            let mut decompressor = Decompressor::default();
            odd.iter().try_for_each(|frame| sender.send(frame.unpack(&mut decompressor)))
        });
    }
    let mut decompressor = Decompressor::default();
    // If there is no other thread, its frames are done here.
    frames.into_iter().enumerate().map(move |(place, frame)| {
        let unpacked = if place % 2 == 1 { odd_ones.recv().ok() } else { None };
        unpacked.unwrap_or_else(|| frame.unpack(&mut decompressor))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_frame_comes_in_its_place_and_so_does_a_damaged_one() {
        for count in 0..10 {
            for damaged in 0..=count {
                let frame = |place: u8| PackedFrame {
                    bytes: zstd::bulk::compress(&[0, place], 1).unwrap().into(),
                    plain_len: if place == damaged { 3 } else { 2 },
                    skipped: 1,
                };
                let expected = |place| if place == damaged { Err(ObjectDamage::Contents) } else { Ok(vec![place]) };
                assert!(in_order((0..count).map(frame).collect()).eq((0..count).map(expected)), "{damaged} of {count}");
            }
        }
    }
}
