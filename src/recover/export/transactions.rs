//! Leaves `MULTI` and `EXEC` out of a stream.
//!
//! A server that loads an AOF checks the commands of a transaction against the ACL of its default user, and silently
//! drops those that fail. It checks no others. An export is whole or absent, so it needs no transactions.

use std::ops::Range;

use super::survey::{NAME_LEN, SurveyFindings};
use crate::protocol::Offset;
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;

/// How many last bytes are held back, since they may be the start of a `MULTI` or an `EXEC`. Neither is this long.
const HELD_BACK: usize = 64;

pub struct TransactionFilter {
    parser: CommandParser,
    /// The last bytes so far, and the offset at which they begin.
    held: Vec<u8>,
    held_from: Offset,
}

impl TransactionFilter {
    pub fn new(boundary: Offset) -> Self {
        Self { parser: CommandParser::new(boundary, NAME_LEN), held: Vec::new(), held_from: boundary }
    }

    /// Returns what is now certain to be kept, and shows `findings` each command.
    pub fn pass(&mut self, bytes: &[u8], findings: &mut SurveyFindings) -> Result<Vec<u8>, RecoverError> {
        let Self { parser, held, held_from } = self;
        held.extend_from_slice(bytes);
        let mut dropped = Vec::new();
        parser.feed::<RecoverError>(bytes, |argument| {
            if argument.number == 0 {
                findings.take(argument.bytes, argument.command_start);
                let is = |name: &[u8]| argument.bytes.eq_ignore_ascii_case(name);
                if argument.is_last && (is(b"MULTI") || is(b"EXEC")) {
                    let place = |offset: Offset| offset.since(*held_from) as usize;
                    dropped.push(place(argument.command_start)..place(argument.end));
                }
            }
            Ok(())
        })?;
        let certain = held.len().saturating_sub(HELD_BACK).max(dropped.last().map_or(0, |last| last.end));
        let rest = held.split_off(certain);
        *held_from = *held_from + certain as u64;
        Ok(without(std::mem::replace(held, rest), &dropped))
    }

    pub fn finish(self) -> Vec<u8> {
        self.held
    }
}

/// `ranges` are in order, and do not overlap.
fn without(mut bytes: Vec<u8>, ranges: &[Range<usize>]) -> Vec<u8> {
    let mut len = ranges.first().map_or(bytes.len(), |first| first.start);
    for (place, range) in ranges.iter().enumerate() {
        let until = ranges.get(place + 1).map_or(bytes.len(), |next| next.start);
        bytes.copy_within(range.end..until, len);
        len += until - range.end;
    }
    bytes.truncate(len);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::resp::command;

    #[test]
    fn only_whole_commands_are_left_out_wherever_the_stream_is_split() {
        let decoy = command(&["SET", "MULTI", &"*1\r\n$4\r\nEXEC\r\n".repeat(9)]);
        let stream = [command(&["MULTI"]), decoy.clone(), command(&["exec"]), command(&["PING"])].concat().repeat(2);
        for piece in 1..=stream.len() {
            let mut filter = TransactionFilter::new(Offset::new(7));
            let pass = |piece| filter.pass(piece, &mut SurveyFindings::default()).unwrap();
            let mut kept = Vec::from_iter(stream.chunks(piece).flat_map(pass));
            kept.extend(filter.finish());
            assert_eq!(kept, [decoy.clone(), command(&["PING"])].concat().repeat(2), "{piece}");
        }
    }
}
