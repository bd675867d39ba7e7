//! A set of a Cluster's slots, written as `0-5460,6000`.

use std::fmt;

use serde::{Deserialize, Serialize};

const SLOTS: usize = 16384;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct SlotSet(Box<[u64; SLOTS / 64]>);

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; _]))
    }
}

impl SlotSet {
    pub fn all() -> Self {
        Self(Box::new([u64::MAX; _]))
    }

    /// Each is one slot, or the first and the last of a range.
    pub fn of_ranges<'a>(ranges: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut set = Self::default();
        let mut named = 0;
        for range in ranges.filter(|range| !range.is_empty()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            for slot in first.parse::<usize>().ok()?..=last.parse().ok()? {
                // No slot is named twice, which bounds the work.
                named += 1;
                *set.0.get_mut(slot / 64).filter(|_| named <= SLOTS)? |= 1 << (slot % 64);
            }
        }
        Some(set)
    }

    pub fn count(&self) -> u32 {
        self.shared_with(self)
    }

    pub fn shared_with(&self, other: &Self) -> u32 {
        self.0.iter().zip(other.0.iter()).map(|(ours, theirs)| (ours & theirs).count_ones()).sum()
    }

    pub fn with(mut self, other: &Self) -> Self {
        self.0.iter_mut().zip(other.0.iter()).for_each(|(ours, theirs)| *ours |= theirs);
        self
    }

    fn has(&self, slot: usize) -> bool {
        self.0.get(slot / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let firsts = (0..SLOTS).filter(|&slot| self.has(slot) && !self.has(slot.wrapping_sub(1)));
        let lasts = (0..SLOTS).filter(|&slot| self.has(slot) && !self.has(slot + 1));
        let range = |(first, last)| if first == last { format!("{first}") } else { format!("{first}-{last}") };
        f.write_str(&Vec::from_iter(firsts.zip(lasts).map(range)).join(","))
    }
}

impl TryFrom<String> for SlotSet {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::of_ranges(text.split(',')).ok_or("not a set of slots")
    }
}

impl From<SlotSet> for String {
    fn from(set: SlotSet) -> Self {
        set.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_written_as_they_are_read() {
        for text in ["", "0", "0-16383", "0-63,65,127-128,16383"] {
            assert_eq!(SlotSet::try_from(text.to_owned()).unwrap().to_string(), text);
        }
        for text in ["16384", "0-99999999999", "x", "0-16383,0"] {
            assert!(SlotSet::try_from(text.to_owned()).is_err(), "{text}");
        }
    }
}
