//! Takes the stream apart into commands and their arguments, and keeps only the beginning of each argument.

use crate::protocol::{Offset, length_line};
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
            if self.buffer.is_empty() && self.take_whole(&mut input, &mut take)? {
                continue;
            }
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
            take(self.argument(&self.buffer, len))?;
            self.buffer.clear();
            self.expect_next();
        }
        Ok(())
    }

    /// Takes a command's first line or an argument with no copy, if all of it is in `input`. Nearly all are.
    #[inline(always)]
    fn take_whole<E>(
        &mut self,
        input: &mut &[u8],
        take: &mut impl FnMut(ParsedArgument<'_>) -> Result<(), E>,
    ) -> Result<bool, E> {
        match self.expecting {
            Expecting::Command => {
                let Some((count, rest)) = length_line(b'*', input) else { return Ok(false) };
                self.begin_command(self.at, count as u64);
                self.advance(input, input.len() - rest.len());
            }
            Expecting::Length => {
                let Some((len, rest)) = length_line(b'$', input) else { return Ok(false) };
                let Some((bytes, rest)) = rest.split_at_checked(len + 2) else { return Ok(false) };
                self.advance(input, input.len() - rest.len());
                take(self.argument(&bytes[..len.min(self.kept_len)], len as u64))?;
                self.expect_next();
            }
            Expecting::Bytes { .. } => return Ok(false),
        }
        Ok(true)
    }

    fn begin_command(&mut self, start: Offset, count: u64) {
        (self.command_start, self.count, self.number) = (start, count, 0);
        self.expecting = if count == 0 { Expecting::Command } else { Expecting::Length };
    }

    fn argument<'a>(&self, bytes: &'a [u8], len: u64) -> ParsedArgument<'a> {
        let Self { number, count, command_start, at: end, .. } = *self;
        ParsedArgument { number, is_last: number + 1 == count, bytes, len, command_start, end }
    }

    fn expect_next(&mut self) {
        self.number += 1;
        self.expecting = if self.number == self.count { Expecting::Command } else { Expecting::Length };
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
                self.begin_command(line_start, number(digits).ok_or(malformed)?)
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
