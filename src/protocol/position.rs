//! Offsets and replication ids. The protocol's off-by-ones are converted here and nowhere else.

use std::fmt;
use std::ops::Add;

use serde::{Deserialize, Serialize};

/// Stream bytes so far, as in `master_repl_offset`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub struct Offset(u64);

impl Offset {
    pub const ZERO: Self = Self(0);
    /// Beyond every real offset: Redis counts in signed 64 bits.
    pub const UNBOUNDED: Self = Self(u64::MAX);

    pub const fn new(bytes: u64) -> Self {
        Self(bytes)
    }

    pub const fn get(self) -> u64 {
        self.0
    }

    /// Reads an offset as ACK, INFO and `+FULLRESYNC` give it.
    pub fn parse(text: &[u8]) -> Option<Self> {
        u64::try_from(super::text::number::<i64>(text)?).ok().map(Self)
    }

    /// Reads the number of a next or first byte: `PSYNC <id> 901` comes from a replica holding 900.
    pub fn parse_next_byte(text: &[u8]) -> Option<Self> {
        Self::parse(text)?.0.checked_sub(1).map(Self)
    }

    pub fn next_byte(self) -> u64 {
        self.0.saturating_add(1)
    }

    /// The bytes from `earlier` up to here, or 0 if it is not earlier.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    pub fn back(self, bytes: u64) -> Self {
        Self(self.0.saturating_sub(bytes))
    }
}

impl Add<u64> for Offset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Forty hexadecimal digits, kept in lower case.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct ReplId([u8; 40]);

impl ReplId {
    /// What INFO shows in place of an id.
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digits = <[u8; 40]>::try_from(text).ok()?;
        digits.make_ascii_lowercase();
        digits.iter().all(u8::is_ascii_hexdigit).then_some(Self(digits))
    }

    pub fn random() -> Self {
        Self(std::array::from_fn(|_| fastrand::digit(16) as u8))
    }

    #[cfg(test)]
    pub fn of(digit: char) -> Self {
        Self([digit as u8; 40])
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl TryFrom<String> for ReplId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.as_bytes()).ok_or("not a replication id")
    }
}

impl From<ReplId> for String {
    fn from(id: ReplId) -> Self {
        id.to_string()
    }
}

/// Names one exact state of the dataset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Position {
    pub id: ReplId,
    pub offset: Offset,
}

impl Position {
    /// A position that lies on no history.
    pub const NOWHERE: Self = Self { id: ReplId::NONE, offset: Offset::ZERO };
}

#[cfg(test)]
impl Position {
    pub fn of(digit: char, offset: u64) -> Self {
        Self { id: ReplId::of(digit), offset: Offset(offset) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn psync_names_the_byte_after_the_offset() {
        assert_eq!(Offset::parse_next_byte(b"1015"), Some(Offset(1014)));
        assert_eq!(Offset(1014).next_byte(), 1015);
        assert_eq!(Offset::parse_next_byte(b"0"), None);
        assert_eq!(Offset::parse_next_byte(b"-1"), None);
    }

    #[test]
    fn ids_compare_without_case() {
        assert_eq!(ReplId::parse(&[b'A'; 40]), Some(ReplId::of('a')));
        assert_eq!(ReplId::parse(&[b'g'; 40]), None);
        assert_eq!(ReplId::parse(b"?"), None);
    }
}
