//! Shares the stream's bytes out among commands and key prefixes. Each byte counts once in each table.

use std::ops::RangeInclusive;

use super::tally::{NameTally, Weight};
use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::recover::commands::key_positions::KeyPositions;
use crate::recover::commands::parser::ParsedArgument;

/// Keys whose first this many bytes are the same share a row.
pub const NAME_LEN: usize = 128;

/// Which keys share a row.
#[derive(Clone, Debug, clap::Args)]
pub struct KeyGrouping {
    /// How many parts of a key make its prefix: with 2, app:user:7 counts for app:user:*
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    depth: u8,

    /// The characters at which a part of a key ends
    #[arg(long, value_name = "CHARACTERS", default_value = ":", allow_hyphen_values = true, value_parser = ascii)]
    separators: String,

    /// Rank single keys, and not their prefixes
    #[arg(long, conflicts_with_all = ["depth", "separators"])]
    pub whole_keys: bool,
}

fn ascii(text: &str) -> Result<String, &'static str> {
    Some(text.to_owned()).filter(|text| !text.is_empty() && text.is_ascii()).ok_or("give ASCII characters, such as :/")
}

impl KeyGrouping {
    /// A key with fewer parts ends at its last separator, and one with none stands for itself.
    fn prefix<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let ends = key.iter().enumerate().filter(|(_, byte)| self.is_separator(**byte));
        ends.take(self.depth.into()).last().map_or(key, |(place, _)| &key[..=place])
    }

    /// Whether the row of that name can stand for more than one key.
    pub fn is_prefix(&self, name: &[u8]) -> bool {
        name.len() == NAME_LEN || name.last().is_some_and(|&byte| self.is_separator(byte))
    }

    fn is_separator(&self, byte: u8) -> bool {
        !self.whole_keys && self.separators.bytes().any(|separator| separator == byte)
    }
}

pub struct StreamCensus {
    pub grouping: KeyGrouping,
    pub commands: NameTally,
    pub prefixes: NameTally,
    pub keyless: Weight,
    /// When the first and the last of the counted commands arrived.
    pub arrivals: Option<(Timestamp, Timestamp)>,
    wanted: RangeInclusive<Timestamp>,
    command: CountedCommand,
}

/// The command that is being read.
#[derive(Default)]
struct CountedCommand {
    is_wanted: bool,
    name: Vec<u8>,
    keys: KeyPositions,
    /// The prefix of the command's latest key, if it has had one.
    prefix: Vec<u8>,
    has_key: bool,
    /// Where the bytes that count for that key begin: at the key itself, or for the first key at the start of the
    /// command.
    share_start: Offset,
    /// Where the last argument ended.
    reached: Offset,
}

impl StreamCensus {
    pub fn new(grouping: KeyGrouping, wanted: RangeInclusive<Timestamp>) -> Self {
        let (commands, prefixes, keyless, command) = Default::default();
        Self { grouping, commands, prefixes, keyless, arrivals: None, wanted, command }
    }

    /// Takes each argument in turn, cut to `NAME_LEN`, with the time at which it arrived.
    pub fn take(&mut self, argument: &ParsedArgument<'_>, time: Timestamp) {
        let command = &mut self.command;
        if argument.number == 0 {
            command.is_wanted = self.wanted.contains(&time);
            argument.bytes.clone_into(&mut command.name);
            command.name.make_ascii_uppercase();
            command.keys = KeyPositions::of(&command.name);
            (command.has_key, command.share_start) = (false, argument.command_start);
        }
        if !command.is_wanted {
            return;
        }
        let once = |start, end: Offset| Weight { bytes: end.since(start), count: 1 };
        if argument.number > 0 && command.keys.is_key(argument.number, argument.bytes) {
            if std::mem::replace(&mut command.has_key, true) {
                self.prefixes.add(&command.prefix, once(command.share_start, command.reached));
                command.share_start = command.reached;
            }
            self.grouping.prefix(argument.bytes).clone_into(&mut command.prefix);
        }
        command.reached = argument.end;
        if !argument.is_last {
            return;
        }
        self.commands.add(&command.name, once(argument.command_start, argument.end));
        if command.has_key {
            self.prefixes.add(&command.prefix, once(command.share_start, argument.end));
        } else {
            self.keyless += once(command.share_start, argument.end);
        }
        self.arrivals = Some((self.arrivals.map_or(time, |(first, _)| first), time));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_at_a_separator() {
        for (depth, separators, key, prefix) in [
            (1, ":", "app:user:7", "app:"),
            (2, ":", "app:user:7", "app:user:"),
            (2, ":", "user:7", "user:"),
            (1, ":", "counter", "counter"),
            (2, ":/", "img/small:7", "img/small:"),
            (1, ":", "", ""),
        ] {
            let grouping = KeyGrouping { depth, separators: separators.into(), whole_keys: false };
            assert_eq!(grouping.prefix(key.as_bytes()), prefix.as_bytes(), "{key}");
            assert_eq!(grouping.is_prefix(prefix.as_bytes()), prefix != key, "{key}");
        }
    }
}
