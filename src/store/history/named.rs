//! Where in the stream each timed or unproved command lies, by its name. The names let `status` say what made a
//! snapshot stale, and let `snapshot.plain_commands` vouch for commands that have arrived already.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::protocol::{CommandName, MAX_NAMES, Offset};

/// A stretch with commands of this name. They all end after `from`, and the last of them ends at `to` or before.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct NamedMark {
    #[serde(with = "as_text")]
    pub name: CommandName,
    /// True for a timed command, and false for an unproved one.
    pub is_timed: bool,
    pub from: Offset,
    pub to: Offset,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct NamedMarks(Vec<NamedMark>);

impl NamedMarks {
    pub fn timed(&self) -> impl Iterator<Item = &NamedMark> {
        self.0.iter().filter(|mark| mark.is_timed)
    }

    /// The marks of the unproved commands that `plain` does not vouch for.
    pub fn unproved(&self, plain: &[String]) -> impl Iterator<Item = &NamedMark> {
        self.0.iter().filter(|mark| !mark.is_timed && !mark.name.is_among(plain))
    }

    pub fn push(&mut self, name: &CommandName, is_timed: bool, range: Range<Offset>) {
        if let Some(mark) = self.0.iter_mut().find(|mark| mark.is_timed == is_timed && mark.name == *name) {
            mark.from = mark.from.min(range.start);
            mark.to = mark.to.max(range.end);
            return;
        }
        self.0.push(NamedMark { name: name.clone(), is_timed, from: range.start, to: range.end });
        // If there are too many names, the mark that was seen longest ago is merged into one with no name.
        let named = || self.0.iter().enumerate().filter(|(_, mark)| !mark.name.0.is_empty());
        if let Some((oldest, _)) = named().min_by_key(|(_, mark)| mark.to).filter(|_| named().count() > MAX_NAMES) {
            let NamedMark { is_timed, from, to, .. } = self.0.remove(oldest);
            self.push(&CommandName::default(), is_timed, from..to);
        }
    }

    pub fn insert(&mut self, other: &Self) {
        other.0.iter().for_each(|mark| self.push(&mark.name, mark.is_timed, mark.from..mark.to));
    }

    pub fn cut(&mut self, boundary: Offset) {
        self.0.retain(|mark| mark.from < boundary);
        self.0.iter_mut().for_each(|mark| mark.to = mark.to.min(boundary));
    }

    pub fn drop_until(&mut self, offset: Offset) {
        self.0.retain(|mark| mark.to > offset);
    }
}

mod as_text {
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::protocol::CommandName;

    pub fn serialize<S: Serializer>(name: &CommandName, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&name.0)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<CommandName, D::Error> {
        String::deserialize(deserializer).map(CommandName)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_crowded_out_leaves_its_mark_and_cannot_be_vouched_for() {
        let mut marks = NamedMarks::default();
        for end in 1..=1000 {
            marks.push(&CommandName(format!("MY.{end}")), false, Offset::new(end - 1)..Offset::new(end));
        }
        assert_eq!(marks.0.len(), MAX_NAMES + 1);
        let left = Vec::from_iter(marks.unproved(&["my.*".into()]).map(|mark| (mark.from.get(), mark.to.get())));
        assert_eq!(left, [(0, 1000 - MAX_NAMES as u64)]);
    }
}
