//! The two ends of an RDB file: its header with the fields that follow it, and its CRC. The body is opaque.

use std::fmt;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use super::position::{Offset, Position, ReplId};

const HEADER_LEN: usize = 9;
/// The end-of-file opcode and the CRC.
const TRAILER_LEN: usize = 9;
const AUXILIARY_FIELD: u8 = 0xFA;
const END_OF_FILE: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RdbFormat {
    Redis(u16),
    Valkey(u16),
}

impl RdbFormat {
    pub fn parse(header: &[u8]) -> Option<Self> {
        match header.strip_prefix(b"REDIS") {
            Some(digits) => super::text::number(digits).map(Self::Redis),
            None => super::text::number(header.strip_prefix(b"VALKEY")?).map(Self::Valkey),
        }
    }

    /// Whether a hash field in it can have a deadline.
    pub fn has_field_deadlines(self) -> bool {
        !self.no_newer_than(Self::Redis(11))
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

/// What the fields at the start of an RDB say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RdbFields {
    /// The database that the stream had selected.
    pub stream_database: Option<u32>,
    /// Where on the stream the snapshot was taken. A master that has no backlog does not say.
    pub position: Option<Position>,
    /// How much memory the server that wrote it had allocated.
    pub used_memory: Option<u64>,
}

impl RdbFields {
    /// How much of the file to read for `parse`. The fields take only a few hundred bytes.
    pub const START_LEN: u64 = 64 << 10;

    /// `start` is the file's first bytes.
    pub fn parse(start: &[u8]) -> Self {
        let field = |wanted: &[u8]| {
            let mut rest = start.get(HEADER_LEN..)?;
            loop {
                rest = rest.strip_prefix(&[AUXILIARY_FIELD])?;
                let (name, value) = (take_string(&mut rest)?, take_string(&mut rest)?);
                if name == wanted {
                    return Some(value);
                }
            }
        };
        let id = field(b"repl-id").and_then(|id| ReplId::parse(&id));
        let offset = field(b"repl-offset").and_then(|offset| Offset::parse(&offset));
        Self {
            stream_database: field(b"repl-stream-db").and_then(|database| super::text::number(&database)),
            position: id.zip(offset).map(|(id, offset)| Position { id, offset }),
            used_memory: field(b"used-mem").and_then(|bytes| super::text::number(&bytes)),
        }
    }
}

/// What the beginning of an RDB says of its keys. Only a parser for every type could reach the other databases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstDatabase {
    None,
    Holds { database: usize, keys: u64 },
}

impl FirstDatabase {
    /// `start` is the file's first bytes. `None` if they do not tell.
    pub fn parse(start: &[u8]) -> Option<Self> {
        const FUNCTION: u8 = 0xF5;
        const SIZES: u8 = 0xFB;
        const DATABASE: u8 = 0xFE;
        let mut rest = start.get(HEADER_LEN..)?;
        loop {
            match *rest.split_off_first()? {
                AUXILIARY_FIELD => drop((take_string(&mut rest)?, take_string(&mut rest)?)),
                FUNCTION => drop(take_string(&mut rest)?),
                END_OF_FILE => return Some(Self::None),
                DATABASE => break,
                _ => return None,
            }
        }
        let database = take_length(&mut rest)?;
        rest = rest.strip_prefix(&[SIZES])?;
        Some(Self::Holds { database, keys: take_length(&mut rest)? as u64 })
    }
}

/// Decompresses LZF into `plain`, and stops at the first damage.
fn expand(mut compressed: &[u8], plain: &mut Vec<u8>) -> Option<()> {
    while let Some(&control) = compressed.split_off_first() {
        let (mut len, high) = (usize::from(control >> 5), usize::from(control & 31));
        if len == 0 {
            plain.extend_from_slice(compressed.split_off(..=high)?);
            continue;
        }
        if len == 7 {
            len += usize::from(*compressed.split_off_first()?);
        }
        let from = plain.len().checked_sub((high << 8) + usize::from(*compressed.split_off_first()?) + 1)?;
        // The copy may overlap what it writes.
        (from..from + len + 2).for_each(|index| plain.push(plain[index]));
    }
    Some(())
}

/// Reads an RDB string. One that is encoded as an integer comes back in digits.
fn take_string(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let number = |value: i32| value.to_string().into_bytes();
    Some(match *rest.first()? {
        0xC0 => number(i8::from_le_bytes(take_tagged(rest)?).into()),
        0xC1 => number(i16::from_le_bytes(take_tagged(rest)?).into()),
        0xC2 => number(i32::from_le_bytes(take_tagged(rest)?)),
        0xC3 => {
            rest.split_off_first();
            let compressed = take_length(rest)?;
            take_length(rest)?;
            let mut plain = Vec::new();
            expand(rest.split_off(..compressed)?, &mut plain);
            plain
        }
        _ => {
            let len = take_length(rest)?;
            rest.split_off(..len)?.to_vec()
        }
    })
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    match *rest.first()? {
        ..0x40 => rest.split_off_first().map(|&len| len.into()),
        high @ 0x40..0x80 => take_tagged(rest).map(|[low]| u16::from_be_bytes([high - 0x40, low]).into()),
        0x80 => u32::from_be_bytes(take_tagged(rest)?).try_into().ok(),
        _ => None,
    }
}

/// Skips the byte that gives the encoding, and takes the `N` bytes after it.
fn take_tagged<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..=N)?[1..].try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream_database(start: &[u8]) -> Option<u32> {
        RdbFields::parse(start).stream_database
    }

    #[test]
    fn a_compressed_id_is_read() {
        let id = b"REDIS0011\xFA\x07repl-id\xC3\x09\x28\x01aa\xE0\x1B\x00\x01aa\xFA\x0Brepl-offset\x0A4294967296";
        assert_eq!(RdbFields::parse(id).position, Some(Position::of('a', 1 << 32)));
    }

    #[test]
    fn the_streams_database_is_found_behind_fields_of_any_encoding() {
        let fields = b"REDIS0011\xFA\x01a\x037.2\xFA\x01b\xC2\x01\x02\x03\x04\xFA\x01c\xC3\x02\x20xy\xFA\x01d\x40\x01z";
        let with = |value: &[u8]| [fields, &b"\xFA\x0Erepl-stream-db"[..], value].concat();
        assert_eq!(stream_database(&with(b"\xC0\x05")), Some(5));
        let large = with(b"\xC1\x2C\x01");
        assert_eq!(stream_database(&large), Some(300));
        assert!((0..large.len()).all(|len| stream_database(&large[..len]).is_none()));
    }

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
