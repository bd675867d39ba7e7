//! An object's name says what it holds. Invariant: a name parses only if it is exactly what we would have written.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{Offset, ReplId};

/// The directory of this format. Another format gets another.
pub const FORMAT_DIRECTORY: &str = "v1";
/// More than any object holds, which is what bounds the work of reading one.
pub const MAX_PLAIN_LEN: u64 = 256 << 20;

/// Names one stream of bytes. A master that goes back in time under one id begins another edition of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct HistoryId {
    pub id: ReplId,
    pub edition: u32,
}

/// A stretch of the stream. An empty one says only that nothing more had been written by `until`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LogName {
    pub history: HistoryId,
    pub from: Offset,
    pub to: Offset,
    /// A boundary outside a transaction, at or before `to`.
    pub boundary: Offset,
    /// When its first bytes arrived.
    pub first: Timestamp,
    /// The master had written nothing more by then.
    pub until: Timestamp,
    pub flags: LogFlags,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct LogFlags {
    /// The bytes before it were in the archive when it was written.
    pub continues: bool,
    /// A timed command may end in it.
    pub timed: bool,
    /// A command that is not known to be plain may end in it.
    pub unproved: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
pub struct SnapshotName {
    pub history: HistoryId,
    pub offset: Offset,
    pub taken: Timestamp,
    /// Two snapshots of the same data differ in their bytes, so their parts must not be mixed.
    pub tag: u32,
    pub len: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PartName {
    pub snapshot: SnapshotName,
    pub from: u64,
    pub to: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RecordName {
    pub history: HistoryId,
    pub written: Timestamp,
    pub tag: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObjectName {
    Log(LogName),
    Part(PartName),
    Record(RecordName),
}

impl HistoryId {
    fn parse(text: &str) -> Option<Self> {
        let (id, edition) = text.split_once('-').unwrap_or((text, "0"));
        Some(Self { id: ReplId::parse(id.as_bytes())?, edition: edition.parse().ok()? })
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.edition == 0 { self.id.fmt(f) } else { write!(f, "{}-{}", self.id, self.edition) }
    }
}

impl TryFrom<String> for HistoryId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not the id of a history")
    }
}

impl From<HistoryId> for String {
    fn from(id: HistoryId) -> Self {
        id.to_string()
    }
}

impl SnapshotName {
    /// Orders snapshots from the oldest to the newest.
    pub fn recency(&self) -> (Offset, Timestamp) {
        (self.offset, self.taken)
    }
}

/// A pattern that matches the names of its parts.
impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { history, offset, taken, tag, .. } = self;
        write!(f, "{FORMAT_DIRECTORY}/{history}/snapshot-{offset:020}-{:013}-{tag:08x}-*", taken.millis())
    }
}

impl LogFlags {
    fn parse(text: &str) -> Self {
        Self { continues: text.contains('c'), timed: text.contains('t'), unproved: text.contains('u') }
    }

    pub fn same_kinds(self, other: Self) -> bool {
        (self.timed, self.unproved) == (other.timed, other.unproved)
    }

    /// The flags of this stretch and the `later` one, taken together.
    pub fn then(self, later: Self) -> Self {
        Self { timed: self.timed || later.timed, unproved: self.unproved || later.unproved, ..self }
    }
}

impl fmt::Display for LogFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letter = |is_set, letter| if is_set { letter } else { "" };
        write!(f, "{}{}{}", if self.continues { "c" } else { "n" }, letter(self.timed, "t"), letter(self.unproved, "u"))
    }
}

impl ObjectName {
    /// `text` is relative to the archive's URL.
    pub fn parse(text: &str) -> Option<Self> {
        let (history, file) = text.strip_prefix(FORMAT_DIRECTORY)?.strip_prefix('/')?.split_once('/')?;
        let history = HistoryId::parse(history)?;
        let number = |text: &str| Offset::parse(text.as_bytes()).map(Offset::get);
        let offset = |text| number(text).map(Offset::new);
        let time = |text: &str| number(text).filter(|_| text.len() == 13).map(Timestamp::from_millis);
        let hex = |text| u32::from_str_radix(text, 16).ok();
        let name = match Vec::from_iter(file.split_once('.')?.0.splitn(8, '-'))[..] {
            ["log", from, to, boundary, first, until, flags] => Self::Log(LogName {
                history,
                from: offset(from)?,
                to: offset(to)?,
                boundary: offset(boundary)?,
                first: time(first)?,
                until: time(until)?,
                flags: LogFlags::parse(flags),
            }),
            ["snapshot", at, taken, tag, from, to, len] => Self::Part(PartName {
                snapshot: SnapshotName {
                    history,
                    offset: offset(at)?,
                    taken: time(taken)?,
                    tag: hex(tag)?,
                    len: number(len)?,
                },
                from: number(from)?,
                to: number(to)?,
            }),
            ["history", written, tag] => Self::Record(RecordName { history, written: time(written)?, tag: hex(tag)? }),
            _ => return None,
        };
        let is_in_order = match name {
            Self::Log(log) => log.from <= log.to && log.boundary <= log.to,
            Self::Part(part) => part.from < part.to && part.to <= part.snapshot.len,
            Self::Record(_) => true,
        };
        (is_in_order && name.plain_len() <= Some(MAX_PLAIN_LEN) && name.to_string() == text).then_some(name)
    }

    pub fn history(self) -> HistoryId {
        match self {
            Self::Log(log) => log.history,
            Self::Part(part) => part.snapshot.history,
            Self::Record(record) => record.history,
        }
    }

    /// The length of its contents, if the name gives that.
    pub fn plain_len(self) -> Option<u64> {
        match self {
            Self::Log(log) => Some(log.to.since(log.from)),
            Self::Part(part) => Some(part.to.saturating_sub(part.from)),
            Self::Record(_) => None,
        }
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{FORMAT_DIRECTORY}/{}/", self.history())?;
        match *self {
            Self::Log(LogName { from, to, boundary, first, until, flags, .. }) => {
                let (first, until) = (first.millis(), until.millis());
                write!(f, "log-{from:020}-{to:020}-{boundary:020}-{first:013}-{until:013}-{flags}.zst")
            }
            Self::Part(PartName { snapshot: SnapshotName { offset, taken, tag, len, .. }, from, to }) => {
                write!(
                    f,
                    "snapshot-{offset:020}-{:013}-{tag:08x}-{from:020}-{to:020}-{len:020}.rdb.zst",
                    taken.millis()
                )
            }
            Self::Record(RecordName { written, tag, .. }) => {
                write!(f, "history-{:013}-{tag:08x}.json.zst", written.millis())
            }
        }
    }
}

impl From<LogName> for ObjectName {
    fn from(name: LogName) -> Self {
        Self::Log(name)
    }
}

impl From<PartName> for ObjectName {
    fn from(name: PartName) -> Self {
        Self::Part(name)
    }
}

impl From<RecordName> for ObjectName {
    fn from(name: RecordName) -> Self {
        Self::Record(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_we_would_write_is_understood() {
        let log = |from: u64, to: u64, rest: &str| {
            format!("v1/{}/log-{from:020}-{to:020}-{to:020}-1700000000000-1700000001000-{rest}", ReplId::of('a'))
        };
        let sound = log(10, 20, "ct.zst");
        assert_eq!(ObjectName::parse(&sound).and_then(ObjectName::plain_len), Some(10));
        assert!(ObjectName::parse(&sound.replace("/log", "-2/log")).is_some());
        let foreign = [
            log(20, 10, "c.zst"),
            log(0, MAX_PLAIN_LEN + 1, "c.zst"),
            log(10, 20, "cx.zst"),
            log(10, 20, "c.zst.bak"),
            sound.replace("v1", "v2"),
            sound.replace("/log", "-0/log"),
            sound.replace("-000", "-"),
        ];
        foreign.iter().for_each(|name| assert_eq!(ObjectName::parse(name), None, "{name}"));
    }
}
