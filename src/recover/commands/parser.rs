//! Takes the stream apart into commands and their arguments, and keeps only the beginning of each argument.

use crate::protocol::Offset;
use crate::recover::error::RecoverError;

/// The longest header line, which has room for a length of 18 digits and its line end.
const MAX_LINE: usize = 24;

pub struct ParsedArgument<'a> {
    /// The command's name has number 0.
    pub number: u64,
    pub is_last: bool,
    /// The argument's first bytes.
    pub bytes: &'a [u8],
    pub len: u64,
    /// Where the argument's command begins.
    pub command_start: Offset,
    /// Where the argument ends.
    pub end: Offset,
}

enum Expecting {
    Command,
    Length,
    /// `left` counts the line end too.
    Bytes {
        len: u64,
        left: u64,
    },
}

pub struct CommandParser {
    at: Offset,
    kept_len: usize,
    expecting: Expecting,
    /// The line or the argument so far.
    buffer: Vec<u8>,
    command_start: Offset,
    count: u64,
    number: u64,
}

impl CommandParser {
    pub fn new(boundary: Offset, kept_len: usize) -> Self {
        let expecting = Expecting::Command;
        Self { at: boundary, kept_len, expecting, buffer: Vec::new(), command_start: boundary, count: 0, number: 0 }
    }

    pub fn feed<E: From<RecoverError>>(
        &mut self,
        mut input: &[u8],
        mut take: impl FnMut(ParsedArgument<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while !input.is_empty() {
            let Expecting::Bytes { len, left } = self.expecting else {
                self.take_line(&mut input)?;
                continue;
            };
            let bytes = self.advance(&mut input, usize::try_from(left).unwrap_or(usize::MAX));
            let room = len.min(self.kept_len as u64) as usize - self.buffer.len();
            self.buffer.extend_from_slice(&bytes[..bytes.len().min(room)]);
            if left > bytes.len() as u64 {
                self.expecting = Expecting::Bytes { len, left: left - bytes.len() as u64 };
                continue;
            }
            let Self { number, command_start, .. } = *self;
            let is_last = number + 1 == self.count;
            take(ParsedArgument { number, is_last, bytes: &self.buffer, len, command_start, end: self.at })?;
            self.buffer.clear();
            self.number += 1;
            self.expecting = if is_last { Expecting::Command } else { Expecting::Length };
        }
        Ok(())
    }

    fn take_line(&mut self, input: &mut &[u8]) -> Result<(), RecoverError> {
        let room = MAX_LINE - self.buffer.len();
        let len = input.iter().take(room).position(|&byte| byte == b'\n').map_or(room, |end| end + 1);
        let bytes = self.advance(input, len);
        self.buffer.extend_from_slice(bytes);
        let line_start = self.at.back(self.buffer.len() as u64);
        let malformed = RecoverError::NotCommands(line_start);
        if !self.buffer.ends_with(b"\n") {
            return if self.buffer.len() < MAX_LINE { Ok(()) } else { Err(malformed) };
        }
        let number = |digits| std::str::from_utf8(digits).ok()?.parse::<i64>().ok().and_then(|n| u64::try_from(n).ok());
        match (&self.expecting, self.buffer.trim_ascii_end()) {
            (Expecting::Command, []) => {}
            (Expecting::Command, [b'*', digits @ ..]) => {
                self.count = number(digits).ok_or(malformed)?;
                self.number = 0;
                self.command_start = line_start;
                self.expecting = if self.count == 0 { Expecting::Command } else { Expecting::Length };
            }
            (Expecting::Length, [b'$', digits @ ..]) => {
                let len = number(digits).ok_or(malformed)?;
                self.expecting = Expecting::Bytes { len, left: len + 2 };
            }
            _ => return Err(malformed),
        }
        self.buffer.clear();
        Ok(())
    }

    fn advance<'a>(&mut self, input: &mut &'a [u8], most: usize) -> &'a [u8] {
        let (taken, rest) = input.split_at(most.min(input.len()));
        *input = rest;
        self.at = self.at + taken.len() as u64;
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(stream: &[u8], piece: usize) -> Result<Vec<String>, RecoverError> {
        let mut parser = CommandParser::new(Offset::new(100), 4);
        let mut found = Vec::new();
        for piece in stream.chunks(piece) {
            parser.feed::<RecoverError>(
                piece,
                |ParsedArgument { number, is_last, bytes, len, command_start, .. }| {
                    found.push(format!("{command_start} {number} {} {len} {is_last}", bytes.escape_ascii()));
                    Ok(())
                },
            )?;
        }
        Ok(found)
    }

    #[test]
    fn pieces_of_any_size_give_the_same_arguments() {
        let stream = b"*3\r\n$3\r\nSET\r\n$0\r\n\r\n$6\r\n*1\r\nab\r\n\n*0\r\n*1\r\n$4\r\nPING\r\n";
        let expected = ["100 0 SET 3 false", "100 1  0 false", r"100 2 *1\r\n 6 true", "136 0 PING 4 true"];
        for piece in 1..=stream.len() {
            assert_eq!(parse(stream, piece).unwrap(), expected, "{piece}");
        }
    }

    #[test]
    fn a_line_is_too_long_however_it_is_split() {
        let line = [&[b' '; MAX_LINE][..], b"\n"].concat();
        assert!((1..=line.len()).all(|piece| parse(&line, piece).is_err()));
    }

    #[test]
    fn anything_else_is_an_error() {
        for stream in [&b"SET k\r\n"[..], b"*1\r\n$-1\r\n", b"*1\r\n*1\r\n", &[b'*'; 100]] {
            assert!(parse(stream, 7).is_err());
        }
    }
}
