//! Leaves `MULTI` and `EXEC` out of a stream.
//!
//! A server that loads an AOF checks the commands of a transaction against the ACL of its default user, and silently
//! drops those that fail. It checks no others. An export is whole or absent, so it needs no transactions.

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
        Self { parser: CommandParser::new(boundary, 8), held: Vec::new(), held_from: boundary }
    }

    /// Returns what is now certain to be kept.
    pub fn pass(&mut self, bytes: &[u8]) -> Result<Vec<u8>, RecoverError> {
        let Self { parser, held, held_from } = self;
        held.extend_from_slice(bytes);
        let mut kept = Vec::with_capacity(held.len());
        let mut done = 0;
        parser.feed::<RecoverError>(bytes, |argument| {
            let is = |name: &[u8]| argument.bytes.eq_ignore_ascii_case(name);
            if argument.number == 0 && argument.is_last && (is(b"MULTI") || is(b"EXEC")) {
                kept.extend_from_slice(&held[done..argument.command_start.since(*held_from) as usize]);
                done = argument.end.since(*held_from) as usize;
            }
            Ok(())
        })?;
        let certain = held.len().saturating_sub(HELD_BACK).max(done);
        kept.extend_from_slice(&held[done..certain]);
        held.drain(..certain);
        *held_from = *held_from + certain as u64;
        Ok(kept)
    }

    pub fn finish(self) -> Vec<u8> {
        self.held
    }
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
            let mut kept = Vec::from_iter(stream.chunks(piece).flat_map(|piece| filter.pass(piece).unwrap()));
            kept.extend(filter.finish());
            assert_eq!(kept, [decoy.clone(), command(&["PING"])].concat().repeat(2), "{piece}");
        }
    }
}
