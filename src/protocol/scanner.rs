//! Finds command boundaries in the replication stream, and the commands that matter, without keeping any of it.

use super::commands::{Argument, Command, Kind, TimedCommands, WORD_LEN};

/// Keeps a length inside 64 bits.
const MAX_DIGITS: u8 = 18;

/// Starts at a boundary outside a transaction. The default is for an unknown server.
#[derive(Debug, Default)]
pub struct Scanner {
    timed: TimedCommands,
    state: State,
    args_left: u64,
    command: Command,
    word: [u8; WORD_LEN],
    in_transaction: bool,
}

/// What one piece of the stream held. Each number is the length of the piece up to the end of a command,
/// which may have begun in an earlier piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scanned {
    /// The last boundary outside a transaction. The other commands here may lie beyond it.
    pub boundary: Option<usize>,
    pub getack: bool,
    /// A write is any command that may change data, timed or not. A message is none.
    pub first_write: Option<usize>,
    pub last_write: Option<usize>,
    pub last_timed: Option<usize>,
    /// PUBLISH or SPUBLISH, other than a Sentinel's hello.
    pub last_message: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("byte {found:#04x} stands where {expected} belongs")]
pub struct ScanError {
    found: u8,
    expected: &'static str,
}

#[derive(Clone, Copy, Debug, Default)]
enum State {
    #[default]
    Boundary,
    Dollar,
    Number {
        of: Counted,
        value: u64,
        digits: u8,
    },
    NumberLf {
        of: Counted,
        value: u64,
    },
    Value {
        len: u64,
        seen: u64,
    },
    ValueCr,
    ValueLf,
}

#[derive(Clone, Copy, Debug)]
enum Counted {
    Arguments,
    Bytes,
}

impl Scanned {
    fn note_write(&mut self, end: usize) {
        self.first_write.get_or_insert(end);
        self.last_write = Some(end);
    }
}

impl Scanner {
    pub fn new(timed: TimedCommands) -> Self {
        Self { timed, ..Self::default() }
    }

    /// Takes the next piece of the stream. After an error the scanner is of no further use.
    pub fn scan(&mut self, input: &[u8]) -> Result<Scanned, ScanError> {
        let mut scanned = Scanned::default();
        let mut rest = input;
        while !rest.is_empty() {
            let whole = matches!(self.state, State::Boundary).then(|| whole_command(rest, self.timed)).flatten();
            let kind = if let Some((kind, after)) = whole {
                rest = after;
                kind
            } else if let Some(kind) = self.step(&mut rest)? {
                kind
            } else {
                continue;
            };
            let end = input.len() - rest.len();
            match kind {
                Kind::Write => scanned.note_write(end),
                Kind::TimedWrite => {
                    scanned.note_write(end);
                    scanned.last_timed = Some(end);
                }
                Kind::Message => scanned.last_message = Some(end),
                Kind::Multi => self.in_transaction = true,
                Kind::Exec => self.in_transaction = false,
                Kind::Getack => scanned.getack = true,
                Kind::Housekeeping => {}
            }
            if !self.in_transaction {
                scanned.boundary = Some(end);
            }
        }
        Ok(scanned)
    }

    /// Consumes one byte, or a run of a value, and returns the command that this completes.
    fn step(&mut self, rest: &mut &[u8]) -> Result<Option<Kind>, ScanError> {
        if let State::Value { len, seen } = self.state {
            self.skip_value(rest, len, seen);
            return Ok(None);
        }
        let Some((&byte, after)) = rest.split_first() else { return Ok(None) };
        *rest = after;
        self.state = match (self.state, byte) {
            (State::Boundary, b'*') => State::Number { of: Counted::Arguments, value: 0, digits: 0 },
            // A replica takes an empty line for an empty command, and counts its bytes.
            (State::Boundary, b'\n') => return Ok(Some(Kind::Housekeeping)),
            (State::Boundary, b'\r') => State::NumberLf { of: Counted::Arguments, value: 0 },
            (State::Dollar, b'$') => State::Number { of: Counted::Bytes, value: 0, digits: 0 },
            (State::Number { of, value, digits }, b'0'..=b'9') if digits < MAX_DIGITS => {
                State::Number { of, value: value * 10 + u64::from(byte - b'0'), digits: digits + 1 }
            }
            (State::Number { of, value, digits: 1.. }, b'\r') => State::NumberLf { of, value },
            (State::NumberLf { of: Counted::Arguments, value }, b'\n') => return Ok(self.expect_arguments(value)),
            (State::NumberLf { of: Counted::Bytes, value }, b'\n') => State::Value { len: value, seen: 0 },
            (State::ValueCr, b'\r') => State::ValueLf,
            (State::ValueLf, b'\n') => return Ok(self.expect_arguments(self.args_left - 1)),
            (state, found) => {
                let expected = match state {
                    State::Boundary => "a command",
                    State::Dollar => "an argument",
                    State::Number { .. } => "a length",
                    _ => "a line end",
                };
                return Err(ScanError { found, expected });
            }
        };
        Ok(None)
    }

    fn expect_arguments(&mut self, count: u64) -> Option<Kind> {
        self.args_left = count;
        self.state = if count == 0 { State::Boundary } else { State::Dollar };
        (count == 0).then(|| std::mem::take(&mut self.command).kind())
    }

    fn skip_value(&mut self, rest: &mut &[u8], len: u64, seen: u64) {
        let (run, after) = rest.split_at((len - seen).min(rest.len() as u64) as usize);
        *rest = after;
        let room = &mut self.word[seen.min(WORD_LEN as u64) as usize..];
        let kept = room.len().min(run.len());
        room[..kept].copy_from_slice(&run[..kept]);
        let seen = seen + run.len() as u64;
        if seen < len {
            self.state = State::Value { len, seen };
            return;
        }
        if let Command::Expects(argument) = self.command {
            self.command = argument.judge(&self.word[..len.min(WORD_LEN as u64) as usize], self.timed);
        }
        self.state = State::ValueCr;
    }
}

/// The fast path: a well-formed command that lies whole in `input`. Anything else is left to `step`.
fn whole_command(input: &[u8], timed: TimedCommands) -> Option<(Kind, &[u8])> {
    let (count, rest) = length_line(b'*', input)?;
    let mut left = count.checked_sub(1)?;
    let (name, mut rest) = whole_argument(rest)?;
    let mut command = Argument::Name.judge(name, timed);
    while let (Command::Expects(argument), 1..) = (command, left) {
        let (word, after) = whole_argument(rest)?;
        command = argument.judge(word, timed);
        rest = after;
        left -= 1;
    }
    for _ in 0..left {
        (_, rest) = whole_argument(rest)?;
    }
    Some((command.kind(), rest))
}

#[inline]
fn whole_argument(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = length_line(b'$', input)?;
    let (argument, rest) = rest.split_at_checked(len)?;
    Some((argument, rest.strip_prefix(b"\r\n")?))
}

#[inline]
fn length_line(prefix: u8, input: &[u8]) -> Option<(usize, &[u8])> {
    // Most lengths have one digit.
    if let [first, digit @ b'0'..=b'9', b'\r', b'\n', rest @ ..] = input
        && *first == prefix
    {
        return Some((usize::from(digit - b'0'), rest));
    }
    let mut rest = input.strip_prefix(&[prefix])?;
    let mut value = 0;
    for _ in 0..9 {
        let [digit @ b'0'..=b'9', after @ ..] = rest else { return None };
        value = value * 10 + usize::from(digit - b'0');
        rest = after;
        if let Some(after) = rest.strip_prefix(b"\r\n") {
            return Some((value, after));
        }
    }
    None
}
