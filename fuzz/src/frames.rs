//! Compressed frames: any bytes survive the round trip, and damage gives the same bytes or an error.

use crate::protocol::{FrameDecoder, FrameEncoder, MAX_FRAME};

pub fn check(input: &[u8]) {
    let Some((&[piece, place, flip], bytes)) = input.split_first_chunk() else { return };

    // As a payload under a right header, so that zstd sees it.
    let len = bytes.len() as u16;
    let frame = [&len.to_le_bytes()[..], &(!len).to_le_bytes(), &[0; 4], bytes].concat();
    for wire in [bytes, &frame] {
        let mut decoder = FrameDecoder::new().unwrap();
        let taken = decoder.decode(wire);
        assert!(taken.is_ok_and(|len| len <= Some(wire.len())) || decoder.plain().is_empty());
        assert!(decoder.plain().len() < MAX_FRAME);
    }

    let mut encoder = FrameEncoder::new().unwrap();
    let mut decoder = FrameDecoder::new().unwrap();
    let mut frame = Vec::new();
    let mut rest = bytes;
    while !rest.is_empty() {
        let offered = &rest[..rest.len().min(usize::from(piece) * 8 + 16)];
        let taken = encoder.encode([offered].into_iter(), &mut frame).unwrap();
        assert_eq!(taken, if offered.starts_with(b"\xff\xff\xff\xff\0") { 1 } else { offered.len() });
        let plain = rest.split_off(..taken).unwrap();
        let flip = if rest.is_empty() { flip } else { 0 };
        let place = usize::from(place) % frame.len();
        frame[place] ^= flip;
        match decoder.decode(&frame) {
            Ok(len) => assert_eq!((len, decoder.plain()), (Some(frame.len()), plain)),
            Err(_) => assert!(flip != 0),
        }
    }
}
