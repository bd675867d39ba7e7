//! What the scanner finds in a piece of the stream.

use super::commands::WORD_LEN;
use super::plain::{KeyEffect, Sweep};

/// The most command names that are told apart in one piece, and in one backlog. No module has that many writes.
pub const MAX_NAMES: usize = 64;

/// What one piece of the stream held. Each number is the length of the piece up to the end of a command,
/// which may have begun in an earlier piece.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scanned {
    /// The last boundary outside a transaction. The other commands here may lie beyond it.
    pub boundary: Option<usize>,
    pub getack: bool,
    /// A write is any command that may change data: plain, timed or unproved. A Pub/Sub message is not a write.
    pub last_write: Option<usize>,
    pub last_timed: Option<usize>,
    /// PUBLISH or SPUBLISH, other than a Sentinel's hello.
    pub last_message: Option<usize>,
    pub last_hello: Option<usize>,
    /// The last of each command that is timed or unproved.
    pub not_plain: Vec<Sighting>,
    pub keys: KeyBounds,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub name: CommandName,
    /// True for a timed command, and false for an unproved one.
    pub is_timed: bool,
    pub end: usize,
}

/// A command's name as it is shown: printable, and in upper case. The default stands for names beyond `MAX_NAMES`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CommandName(pub String);

/// How far a stretch of the stream can have moved the number of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyBounds {
    /// The most keys that can have been added. `u64::MAX` stands for any number.
    pub added: u64,
    pub removed: u64,
    /// After a FLUSHALL: how many keys there can be at most.
    pub left: Option<u64>,
    /// True if the stretch has a command after which a Cluster node may go on gaining or losing keys outside the
    /// stream.
    pub may_move_slots: bool,
}

impl Scanned {
    /// Adds what was found in the bytes that follow the first `len`, as if they were one piece.
    pub fn extend(&mut self, len: usize, later: Self) {
        let moved = |end: Option<usize>| end.map(|end| len + end);
        self.boundary = moved(later.boundary).or(self.boundary);
        self.getack |= later.getack;
        self.last_write = moved(later.last_write).or(self.last_write);
        self.last_timed = moved(later.last_timed).or(self.last_timed);
        self.last_message = moved(later.last_message).or(self.last_message);
        self.last_hello = moved(later.last_hello).or(self.last_hello);
        for Sighting { name, is_timed, end } in later.not_plain {
            self.sight(name.0.as_bytes(), is_timed, len + end);
        }
        self.keys = self.keys.then(later.keys);
    }

    pub(super) fn sight(&mut self, name: &[u8], is_timed: bool, end: usize) {
        let is_it = |seen: &&mut Sighting| seen.is_timed == is_timed && seen.name.is(name);
        if let Some(seen) = self.not_plain.iter_mut().find(is_it) {
            seen.end = seen.end.max(end);
        } else if self.not_plain.len() < MAX_NAMES || name.is_empty() {
            self.not_plain.push(Sighting { name: CommandName::new(name), is_timed, end });
        } else {
            self.sight(b"", is_timed, end);
        }
    }
}

impl CommandName {
    fn new(word: &[u8]) -> Self {
        Self(Self::shown(word).map(char::from).collect())
    }

    fn shown(word: &[u8]) -> impl Iterator<Item = u8> {
        word.iter().take(WORD_LEN).map(|byte| if byte.is_ascii_graphic() { byte.to_ascii_uppercase() } else { b'?' })
    }

    fn is(&self, word: &[u8]) -> bool {
        self.0.len() == word.len().min(WORD_LEN) && self.0.bytes().eq(Self::shown(word))
    }

    /// Whether any of `patterns` names it, in any case. A `*` at a pattern's end stands for any rest.
    pub fn is_among(&self, patterns: &[String]) -> bool {
        let name = self.0.as_bytes();
        patterns.iter().any(|pattern| match pattern.strip_suffix('*') {
            Some(start) => name.get(..start.len()).is_some_and(|found| found.eq_ignore_ascii_case(start.as_bytes())),
            // A name of the full length may have been cut.
            None => name.len() < WORD_LEN && name.eq_ignore_ascii_case(pattern.as_bytes()),
        })
    }
}

impl KeyBounds {
    pub const UNKNOWN: Self = Self { added: u64::MAX, removed: u64::MAX, left: None, may_move_slots: false };

    #[inline]
    pub(super) fn note(&mut self, effect: KeyEffect, arguments: u64) {
        // This avoids branches, since a real stream mixes the effects at random.
        let bits = effect as u64;
        let keys = if bits & 4 == 0 { 1 } else { arguments };
        self.added = self.added.saturating_add(keys * (bits & 1));
        self.removed = self.removed.saturating_add(keys * (bits >> 1 & 1));
    }

    pub(super) fn of_sweep(sweep: Sweep) -> Self {
        let left = (sweep == Sweep::Everything).then_some(0);
        Self { added: 0, removed: u64::MAX, left, may_move_slots: sweep == Sweep::Slots }
    }

    /// The bounds of this stretch and the one after it together.
    pub fn then(self, later: Self) -> Self {
        Self {
            added: self.added.saturating_add(later.added),
            removed: self.removed.saturating_add(later.removed),
            left: later.left.or(self.left.map(|left| left.saturating_add(later.added))),
            may_move_slots: self.may_move_slots || later.may_move_slots,
        }
    }

    pub fn explains(self, before: u64, after: u64) -> bool {
        let most = before.saturating_add(self.added).min(self.left.unwrap_or(u64::MAX));
        (before.saturating_sub(self.removed)..=most).contains(&after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_names_a_whole_command_or_the_start_of_one() {
        let is_among = |name: &str, pattern: &str| CommandName::new(name.as_bytes()).is_among(&[pattern.into()]);
        assert!(is_among("My.Set", "my.*") && is_among("my.set", "MY.SET") && is_among("", "*"));
        assert!(!is_among("my.set", "my.") && !is_among("my", "my.*") && !is_among("", "my.*"));
        let long = "x".repeat(WORD_LEN);
        assert!(is_among(&format!("{long}y"), "x*") && !is_among(&format!("{long}y"), &long));
    }

    #[test]
    fn names_beyond_the_bound_are_merged_and_not_lost() {
        let mut scanned = Scanned::default();
        (1..=1000).for_each(|end| scanned.sight(format!("my.{end}").as_bytes(), false, end));
        assert_eq!(scanned.not_plain.len(), MAX_NAMES + 1);
        assert_eq!(scanned.not_plain[MAX_NAMES], Sighting { name: CommandName::default(), is_timed: false, end: 1000 });
    }
}
