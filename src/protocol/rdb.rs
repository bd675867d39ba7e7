//! The two ends of an RDB file: its header and its CRC. The body is opaque.

use std::fmt;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

const HEADER_LEN: usize = 9;
/// The end-of-file opcode and the CRC.
const TRAILER_LEN: usize = 9;
const END_OF_FILE: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RdbFormat {
    Redis(u16),
    Valkey(u16),
}

impl RdbFormat {
    fn parse(header: &[u8]) -> Option<Self> {
        match header.strip_prefix(b"REDIS") {
            Some(digits) => super::number(digits).map(Self::Redis),
            None => super::number(header.strip_prefix(b"VALKEY")?).map(Self::Valkey),
        }
    }

    /// Whether every server that loads `other` also loads this format.
    pub fn no_newer_than(self, other: Self) -> bool {
        match (self, other) {
            (Self::Redis(this), Self::Redis(other)) | (Self::Valkey(this), Self::Valkey(other)) => this <= other,
            // Valkey was forked at format 11.
            (Self::Redis(this), Self::Valkey(_)) => this <= 11,
            (Self::Valkey(_), Self::Redis(_)) => false,
        }
    }
}

impl fmt::Display for RdbFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Redis(version) => write!(f, "REDIS{version:04}"),
            Self::Valkey(version) => write!(f, "VALKEY{version:03}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RdbError {
    #[error("it does not begin with an RDB header")]
    Header,
    #[error("it does not end as an RDB does")]
    Truncated,
    #[error("its CRC is {stated:016x}, but its bytes give {computed:016x}")]
    Checksum { stated: u64, computed: u64 },
}

/// Checks an RDB as it passes, without knowing its length beforehand.
pub struct RdbCheck {
    header: Vec<u8>,
    /// The last bytes so far, which `digest` has not seen: they may turn out to be the trailer.
    tail: Vec<u8>,
    digest: Digest,
}

impl Default for RdbCheck {
    fn default() -> Self {
        Self { header: Vec::new(), tail: Vec::new(), digest: Digest::new(CrcAlgorithm::Crc64Redis) }
    }
}

impl RdbCheck {
    pub fn update(&mut self, bytes: &[u8]) {
        self.header.extend(bytes.iter().take(HEADER_LEN - self.header.len()));
        let (body, last) = bytes.split_at(bytes.len().saturating_sub(TRAILER_LEN));
        let released = (self.tail.len() + last.len()).saturating_sub(TRAILER_LEN);
        self.digest.update(self.tail.drain(..released).as_slice());
        self.digest.update(body);
        self.tail.extend_from_slice(last);
    }

    /// The format, once the whole header has passed.
    pub fn format(&self) -> Result<Option<RdbFormat>, RdbError> {
        if self.header.len() < HEADER_LEN {
            return Ok(None);
        }
        RdbFormat::parse(&self.header).map(Some).ok_or(RdbError::Header)
    }

    pub fn finish(&self) -> Result<(), RdbError> {
        self.format()?.ok_or(RdbError::Truncated)?;
        let stated = self.tail.strip_prefix(&[END_OF_FILE]).and_then(|crc| crc.try_into().ok());
        let stated = u64::from_le_bytes(stated.ok_or(RdbError::Truncated)?);
        let mut digest = self.digest;
        digest.update(&[END_OF_FILE]);
        let computed = digest.finalize();
        // Zero is what `rdbchecksum no` writes.
        if stated == computed || stated == 0 { Ok(()) } else { Err(RdbError::Checksum { stated, computed }) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALLEST: &[u8] = b"REDIS0009\xFF\x9A\xAC\x7A\xBC\xFB\x0F\xAD\x74";

    fn check(rdb: &[u8], piece: usize) -> Result<(), RdbError> {
        let mut check = RdbCheck::default();
        rdb.chunks(piece).for_each(|piece| check.update(piece));
        check.finish()
    }

    #[test]
    fn a_whole_rdb_passes_in_pieces_of_any_size() {
        for piece in 1..=SMALLEST.len() {
            assert_eq!(check(SMALLEST, piece), Ok(()));
        }
        assert_eq!(check(b"VALKEY080\xFF\0\0\0\0\0\0\0\0", 4), Ok(()));
    }

    #[test]
    fn any_flipped_or_missing_byte_fails() {
        for at in 0..SMALLEST.len() {
            let mut damaged = SMALLEST.to_vec();
            damaged[at] ^= 1;
            assert!(check(&damaged, 5).is_err(), "flipped {at}");
            assert!(check(&SMALLEST[..at], 5).is_err(), "cut at {at}");
        }
    }

    #[test]
    fn valkey_loads_redis_formats_up_to_its_fork() {
        assert!(RdbFormat::Redis(11).no_newer_than(RdbFormat::Valkey(80)));
        assert!(!RdbFormat::Redis(12).no_newer_than(RdbFormat::Valkey(80)));
        assert!(!RdbFormat::Valkey(80).no_newer_than(RdbFormat::Redis(99)));
    }
}
