//! The compressed form of a link between proxies: one endless zstd stream, cut into frames that are checked whole
//! before any of their bytes count. zstd's own checksum would come only at the stream's end.
//!
//! A frame is its payload's length (2 bytes), that length inverted (2), the CRC-32C of its plain bytes (4), and the
//! payload. Numbers are little-endian. Later frames refer to earlier ones, so even a single command shrinks.

use std::io;

use crc_fast::crc32_iscsi;
use zstd::stream::raw::{self, CParameter, DParameter, InBuffer, Operation, OutBuffer};

const HEADER: usize = 8;
/// The most plain bytes in a frame. Even if they do not compress, their length fits the header.
pub const MAX_PLAIN: usize = 60 * 1024;
pub const MAX_FRAME: usize = HEADER + u16::MAX as usize;

/// The first four bytes cancel the CRC's initial value, so it would not show how many zeros follow. A frame does not
/// state its plain length either, so no frame begins like this.
const UNCHECKED_START: [u8; 5] = [0xff, 0xff, 0xff, 0xff, 0];

const LEVEL: i32 = 3;
/// The window is 128 KiB. With the tables below, a link costs the sender about 1 MB and the receiver 0.5 MB.
const WINDOW_LOG: u32 = 17;
const HASH_LOG: u32 = 15;
const CHAIN_LOG: u32 = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("a compressed frame is damaged")]
    Damaged,
    #[error("a compressed frame holds more than {MAX_PLAIN} bytes")]
    Oversized,
}

pub struct FrameEncoder(raw::Encoder<'static>);

impl FrameEncoder {
    pub fn new() -> io::Result<Self> {
        let mut zstd = raw::Encoder::new(LEVEL)?;
        zstd.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
        zstd.set_parameter(CParameter::HashLog(HASH_LOG))?;
        zstd.set_parameter(CParameter::ChainLog(CHAIN_LOG))?;
        Ok(Self(zstd))
    }

    /// Replaces `frame` by one that holds the beginning of `pieces`, and returns how many bytes that is.
    /// For no bytes there is no frame.
    pub fn encode<'a>(
        &mut self,
        pieces: impl Iterator<Item = &'a [u8]> + Clone,
        frame: &mut Vec<u8>,
    ) -> io::Result<usize> {
        frame.clear();
        frame.reserve(MAX_FRAME);
        frame.resize(HEADER, 0);
        let mut output = OutBuffer::around_pos(frame, HEADER);
        let mut crc = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
        let is_unchecked = pieces.clone().flatten().take(UNCHECKED_START.len()).eq(&UNCHECKED_START);
        let most = if is_unchecked { 1 } else { MAX_PLAIN };
        let mut taken = 0;
        for piece in pieces {
            let mut input = InBuffer::around(&piece[..piece.len().min(most - taken)]);
            while input.pos() < input.src.len() && output.pos() < MAX_FRAME {
                self.0.run(&mut input, &mut output)?;
            }
            crc.update(&input.src[..input.pos()]);
            taken += input.pos();
        }
        if taken == 0 {
            frame.clear();
            return Ok(0);
        }
        let unflushed = self.0.flush(&mut output)?;
        let len = u16::try_from(frame.len() - HEADER).ok().filter(|_| unflushed == 0);
        let len = len.ok_or_else(|| io::Error::other("zstd made a frame longer than its bound"))?;
        frame[..2].copy_from_slice(&len.to_le_bytes());
        frame[2..4].copy_from_slice(&(!len).to_le_bytes());
        frame[4..HEADER].copy_from_slice(&(crc.finalize() as u32).to_le_bytes());
        Ok(taken)
    }
}

pub struct FrameDecoder {
    zstd: raw::Decoder<'static>,
    /// The last frame's bytes. It never grows.
    plain: Vec<u8>,
}

impl FrameDecoder {
    pub fn new() -> io::Result<Self> {
        let mut zstd = raw::Decoder::new()?;
        zstd.set_parameter(DParameter::WindowLogMax(WINDOW_LOG))?;
        Ok(Self { zstd, plain: Vec::with_capacity(MAX_PLAIN + 1) })
    }

    /// The bytes of the frame that was last decoded, and none after an error.
    pub fn plain(&self) -> &[u8] {
        &self.plain
    }

    /// Decodes the first frame of `wire` and returns its length, or `None` if it has not all arrived.
    /// Nothing can be decoded after an error.
    pub fn decode(&mut self, wire: &[u8]) -> Result<Option<usize>, FrameError> {
        self.plain.clear();
        let Some((&[l0, l1, n0, n1, crc @ ..], rest)) = wire.split_first_chunk::<HEADER>() else { return Ok(None) };
        let len = u16::from_le_bytes([l0, l1]);
        // The length has a check of its own, since on a quiet stream we would keep waiting for a frame whose length was
        // too large.
        if len != !u16::from_le_bytes([n0, n1]) {
            return Err(FrameError::Damaged);
        }
        let Some(payload) = rest.get(..usize::from(len)) else { return Ok(None) };
        self.expand(payload, u32::from_le_bytes(crc)).inspect_err(|_| self.plain.clear())?;
        Ok(Some(HEADER + payload.len()))
    }

    fn expand(&mut self, payload: &[u8], crc: u32) -> Result<(), FrameError> {
        let mut input = InBuffer::around(payload);
        let mut output = OutBuffer::around(&mut self.plain);
        while input.pos() < payload.len() {
            self.zstd.run(&mut input, &mut output).map_err(|_| FrameError::Damaged)?;
            if output.pos() > MAX_PLAIN {
                return Err(FrameError::Oversized);
            }
        }
        // Empty frames could keep the reader busy without end.
        if self.plain.is_empty() || crc32_iscsi(&self.plain) != crc { Err(FrameError::Damaged) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn encode(encoder: &mut FrameEncoder, pieces: &[&[u8]]) -> (usize, Vec<u8>) {
        let mut frame = Vec::new();
        let taken = encoder.encode(pieces.iter().copied(), &mut frame).unwrap();
        (taken, frame)
    }

    /// A frame with a right header, from an encoder that keeps no limits.
    fn foreign_frame(plain: &[u8], window_log: u32) -> Vec<u8> {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(window_log).unwrap();
        encoder.write_all(plain).unwrap();
        encoder.flush().unwrap();
        let payload = encoder.get_ref();
        let len = u16::try_from(payload.len()).unwrap();
        [&len.to_le_bytes()[..], &(!len).to_le_bytes(), &crc32_iscsi(plain).to_le_bytes(), payload].concat()
    }

    #[test]
    fn each_frame_gives_its_bytes_at_once_even_if_they_do_not_compress() {
        let mut noise = vec![0; 10 * MAX_PLAIN];
        fastrand::fill(&mut noise);
        let mut encoder = FrameEncoder::new().unwrap();
        let mut decoder = FrameDecoder::new().unwrap();
        for bytes in [&b"x"[..], &noise, &[0; 200_000], b"PING"] {
            let mut rest = bytes;
            while !rest.is_empty() {
                let (first, second) = rest.split_at(rest.len() / 3);
                let (taken, frame) = encode(&mut encoder, &[first, &[], second]);
                assert_eq!(taken, rest.len().min(MAX_PLAIN));
                assert_eq!(decoder.decode(&frame[..frame.len() - 1]), Ok(None));
                assert_eq!(decoder.decode(&frame), Ok(Some(frame.len())));
                assert!(decoder.plain() == &rest[..taken]);
                rest = &rest[taken..];
            }
        }
        assert_eq!(encode(&mut encoder, &[&[]]), (0, Vec::new()));
    }

    #[test]
    fn no_flipped_bit_gives_other_bytes_or_a_wait() {
        let command = b"*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$24\r\nvalue value value value!\r\n";
        let (_, frame) = encode(&mut FrameEncoder::new().unwrap(), &[command]);
        for bit in 0..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let mut decoder = FrameDecoder::new().unwrap();
            match decoder.decode(&damaged) {
                Ok(len) => assert_eq!((len, decoder.plain()), (Some(frame.len()), &command[..]), "bit {bit}"),
                Err(_) => assert!(decoder.plain().is_empty()),
            }
        }
    }

    #[test]
    fn no_damaged_byte_changes_the_number_of_zeros_after_four_bytes_of_ones() {
        for ending in [&b""[..], b"\r\n"] {
            let bytes = [&[0xff; 4][..], &[0; 100], ending].concat();
            let mut encoder = FrameEncoder::new().unwrap();
            let (taken, first) = encode(&mut encoder, &[&bytes[..2], &bytes[2..]]);
            let (rest, second) = encode(&mut encoder, &[&bytes[taken..]]);
            assert_eq!(taken + rest, bytes.len());
            let wire = [first, second].concat();
            for (place, flip) in (0..wire.len()).flat_map(|place| (0..=255).map(move |flip| (place, flip))) {
                let mut damaged = wire.clone();
                damaged[place] ^= flip;
                let (mut decoder, mut unread, mut plain) = (FrameDecoder::new().unwrap(), &damaged[..], Vec::new());
                while let Ok(Some(len)) = decoder.decode(unread) {
                    plain.extend_from_slice(decoder.plain());
                    unread = &unread[len..];
                }
                assert!(if unread.is_empty() { plain == bytes } else { flip != 0 }, "{flip} at {place}");
            }
        }
    }

    #[test]
    fn a_frame_can_ask_for_no_more_memory_than_its_bound() {
        let decode = |frame: Vec<u8>| FrameDecoder::new().unwrap().decode(&frame).map(|len| len.is_some());
        assert_eq!(decode(foreign_frame(&[0; MAX_PLAIN], WINDOW_LOG)), Ok(true));
        assert_eq!(decode(foreign_frame(&[0; MAX_PLAIN + 1], WINDOW_LOG)), Err(FrameError::Oversized));
        assert_eq!(decode(foreign_frame(&vec![0; 20 << 20], WINDOW_LOG)), Err(FrameError::Oversized));
        assert_eq!(decode(foreign_frame(b"small", WINDOW_LOG + 1)), Err(FrameError::Damaged));
        assert_eq!(decode(foreign_frame(b"", WINDOW_LOG)), Err(FrameError::Damaged));
    }
}
