//! RESP requests and replies outside the replication stream. These are small, so they are parsed whole.
//! A parser returns the value and the bytes it took, or `None` while more bytes are needed.

use std::io::Write;

use super::text::{number, printable};

/// Handshake commands are under 1 KiB; the rest is room for long passwords.
pub const MAX_REQUEST_BYTES: usize = 16 * 1024;
/// `HELLO` with everything has seven arguments, and `REPLCONF capa` about as many.
const MAX_ARGUMENTS: usize = 128;
/// `INFO` is about 6 KiB, plus a line for each replica and database.
const MAX_REPLY_BYTES: usize = 4 * 1024 * 1024;
const MAX_REPLY_DEPTH: u8 = 4;

pub type Request = Vec<Vec<u8>>;
pub type Parsed<T> = Result<Option<(T, usize)>, RespError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RespError {
    #[error("more than {0} bytes")]
    TooLong(usize),
    #[error("more than {MAX_ARGUMENTS} arguments")]
    TooManyArguments,
    #[error("malformed RESP")]
    Malformed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Nil,
    Array(Vec<Reply>),
    /// RESP3: keys and values in turn. Only ever sent.
    Map(Vec<Reply>),
}

impl Reply {
    pub fn ok() -> Self {
        Self::Simple("OK".into())
    }

    pub fn error(text: impl Into<String>) -> Self {
        Self::Error(text.into())
    }

    pub fn bulk(text: impl ToString) -> Self {
        Self::Bulk(text.to_string().into_bytes())
    }

    pub fn text(&self) -> Option<String> {
        match self {
            Self::Simple(text) => Some(text.clone()),
            Self::Bulk(bytes) => Some(String::from_utf8_lossy(bytes).into_owned()),
            _ => None,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut line = |prefix: char, text: &dyn std::fmt::Display| {
            out.extend_from_slice(format!("{prefix}{text}\r\n").as_bytes());
        };
        match self {
            Self::Simple(text) => line('+', &printable(text.as_bytes())),
            Self::Error(text) => line('-', &printable(text.as_bytes())),
            Self::Integer(value) => line(':', value),
            Self::Nil => line('$', &-1),
            Self::Bulk(bytes) => {
                line('$', &bytes.len());
                out.extend_from_slice(bytes);
                out.extend_from_slice(b"\r\n");
            }
            Self::Array(items) => {
                line('*', &items.len());
                items.iter().for_each(|item| item.encode(out));
            }
            Self::Map(items) => {
                line('%', &(items.len() / 2));
                items.iter().for_each(|item| item.encode(out));
            }
        }
    }
}

pub fn command(arguments: &[&str]) -> Vec<u8> {
    let mut out = Vec::with_capacity(128);
    let _ = write!(out, "*{}\r\n", arguments.len());
    for argument in arguments {
        let _ = write!(out, "${}\r\n{argument}\r\n", argument.len());
    }
    out
}

/// One line, without its `\n` or `\r\n`.
pub fn parse_line(input: &[u8]) -> Parsed<Vec<u8>> {
    parse(input, MAX_REQUEST_BYTES, |reader| reader.line().map(<[u8]>::to_vec))
}

/// An array of bulk strings, or an inline command. A keep-alive newline is an empty request.
pub fn parse_request(input: &[u8]) -> Parsed<Request> {
    parse(input, MAX_REQUEST_BYTES, |reader| {
        if !input.starts_with(b"*") {
            return Ok(split_inline(reader.line()?)?);
        }
        let count = reader.header(b'*')?.unwrap_or(0);
        if count > MAX_ARGUMENTS {
            return Err(RespError::TooManyArguments.into());
        }
        (0..count)
            .map(|_| {
                let len = reader.header(b'$')?.ok_or(RespError::Malformed)?;
                reader.bulk(len)
            })
            .collect()
    })
}

pub fn parse_reply(input: &[u8]) -> Parsed<Reply> {
    parse(input, MAX_REPLY_BYTES, |reader| reader.reply(MAX_REPLY_DEPTH))
}

enum Stop {
    Incomplete,
    Invalid(RespError),
}

impl From<RespError> for Stop {
    fn from(error: RespError) -> Self {
        Self::Invalid(error)
    }
}

struct Reader<'a> {
    rest: &'a [u8],
    limit: usize,
}

fn parse<T>(input: &[u8], limit: usize, read: impl FnOnce(&mut Reader<'_>) -> Result<T, Stop>) -> Parsed<T> {
    let window = &input[..input.len().min(limit)];
    let mut reader = Reader { rest: window, limit };
    match read(&mut reader) {
        Ok(value) => Ok(Some((value, window.len() - reader.rest.len()))),
        Err(Stop::Incomplete) if window.len() == limit => Err(RespError::TooLong(limit)),
        Err(Stop::Incomplete) => Ok(None),
        Err(Stop::Invalid(error)) => Err(error),
    }
}

impl<'a> Reader<'a> {
    fn line(&mut self) -> Result<&'a [u8], Stop> {
        let end = memchr::memchr(b'\n', self.rest).ok_or(Stop::Incomplete)?;
        let line = &self.rest[..end];
        self.rest = &self.rest[end + 1..];
        Ok(line.strip_suffix(b"\r").unwrap_or(line))
    }

    /// A line such as `$4`, which has to end in `\r\n`.
    fn header(&mut self, kind: u8) -> Result<Option<usize>, Stop> {
        let start = self.rest;
        let line = self.line()?;
        let digits = line.strip_prefix(&[kind]).filter(|_| start[line.len()] == b'\r');
        Ok(length(digits.ok_or(RespError::Malformed)?)?)
    }

    fn bulk(&mut self, len: usize) -> Result<Vec<u8>, Stop> {
        if len > self.limit {
            return Err(RespError::TooLong(self.limit).into());
        }
        let (framed, rest) = self.rest.split_at_checked(len + 2).ok_or(Stop::Incomplete)?;
        self.rest = rest;
        Ok(framed.strip_suffix(b"\r\n").ok_or(RespError::Malformed)?.to_vec())
    }

    fn reply(&mut self, depth: u8) -> Result<Reply, Stop> {
        let (kind, text) = self.line()?.split_first().ok_or(RespError::Malformed)?;
        Ok(match kind {
            b'+' => Reply::Simple(printable(text)),
            b'-' => Reply::Error(printable(text)),
            b':' => Reply::Integer(number(text).ok_or(RespError::Malformed)?),
            b'$' | b'*' if depth > 0 => match length(text)? {
                None => Reply::Nil,
                Some(len) if *kind == b'$' => Reply::Bulk(self.bulk(len)?),
                Some(count) if count > 1024 => return Err(RespError::Malformed.into()),
                Some(count) => Reply::Array((0..count).map(|_| self.reply(depth - 1)).collect::<Result<_, _>>()?),
            },
            _ => return Err(RespError::Malformed.into()),
        })
    }
}

/// An integer as Redis reads one: with no plus sign and no leading zero.
pub(super) fn integer(text: &[u8]) -> Option<i64> {
    number(text).filter(|_| matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]))
}

/// A negative length stands for nil.
fn length(text: &[u8]) -> Result<Option<usize>, RespError> {
    Ok(usize::try_from(integer(text).ok_or(RespError::Malformed)?).ok())
}

/// Words divided by blanks. Quotes keep blanks, and inside double quotes a backslash keeps the next byte.
fn split_inline(line: &[u8]) -> Result<Request, RespError> {
    let mut words = Request::new();
    let mut bytes = line.iter().copied();
    while let Some(first) = bytes.find(|byte| !byte.is_ascii_whitespace()) {
        let mut word = Vec::new();
        if matches!(first, b'"' | b'\'') {
            loop {
                match bytes.next().ok_or(RespError::Malformed)? {
                    byte if byte == first => break,
                    b'\\' if first == b'"' => word.extend(bytes.next()),
                    byte => word.push(byte),
                }
            }
        } else {
            word.push(first);
            word.extend(bytes.by_ref().take_while(|byte| !byte.is_ascii_whitespace()));
        }
        if words.len() == MAX_ARGUMENTS {
            return Err(RespError::TooManyArguments);
        }
        words.push(word);
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(words: &[&str]) -> Request {
        words.iter().map(|word| word.as_bytes().to_vec()).collect()
    }

    #[test]
    fn a_request_is_incomplete_until_its_last_byte() {
        let wire = command(&["AUTH", "a\r\nb", ""]);
        for cut in 0..wire.len() {
            assert_eq!(parse_request(&wire[..cut]), Ok(None));
        }
        assert_eq!(parse_request(&wire), Ok(Some((words(&["AUTH", "a\r\nb", ""]), wire.len()))));
    }

    #[test]
    fn inline_commands_and_keep_alives_are_requests() {
        assert_eq!(parse_request(b"\nPING"), Ok(Some((vec![], 1))));
        assert_eq!(parse_request(b" auth  \"a \\\"b\" ''\r\n"), Ok(Some((words(&["auth", "a \"b", ""]), 19))));
        assert_eq!(parse_request(b"auth \"a\r\n"), Err(RespError::Malformed));
    }

    #[test]
    fn an_oversized_request_is_refused_at_its_header() {
        assert_eq!(parse_request(b"*129\r\n"), Err(RespError::TooManyArguments));
        assert_eq!(parse_request(b"*1\r\n$99999999\r\n"), Err(RespError::TooLong(MAX_REQUEST_BYTES)));
        assert_eq!(parse_request(&[b'a'; MAX_REQUEST_BYTES]), Err(RespError::TooLong(MAX_REQUEST_BYTES)));
    }

    #[test]
    fn replies_survive_a_round_trip_and_cannot_forge_a_line() {
        let reply = Reply::Array(vec![Reply::ok(), Reply::Integer(-3), Reply::Nil, Reply::bulk("x\r\n")]);
        let mut wire = Vec::new();
        reply.encode(&mut wire);
        assert_eq!(parse_reply(&wire), Ok(Some((reply, wire.len()))));

        wire.clear();
        Reply::error("ERR a\r\n+OK").encode(&mut wire);
        assert_eq!(wire, b"-ERR a??+OK\r\n");
    }

    #[test]
    fn deep_nesting_is_refused() {
        assert_eq!(parse_reply(&b"*1\r\n".repeat(100)), Err(RespError::Malformed));
    }
}
