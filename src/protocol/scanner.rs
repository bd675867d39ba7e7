//! Finds command boundaries in the replication stream, and the commands that matter, without keeping any of it.

use super::commands::{Command, CommandTable, Kind, TimedCommands, WORD_LEN};
use super::findings::{KeyBounds, Scanned};

/// Keeps a length inside 64 bits.
const MAX_DIGITS: u8 = 18;

/// Starts at a boundary outside a transaction. The default is for an unknown server.
#[derive(Clone, Debug)]
pub struct Scanner {
    table: &'static CommandTable,
    state: State,
    arguments: u64,
    args_left: u64,
    /// What the current command is, or `None` until its name has been read whole.
    command: Option<Command>,
    name: Vec<u8>,
    word: [u8; WORD_LEN],
    in_transaction: bool,
}

/// A command that has been read to its end.
struct Ended<'a> {
    kind: Kind,
    name: &'a [u8],
    arguments: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("byte {found:#04x} stands where {expected} belongs")]
pub struct ScanError {
    found: u8,
    expected: &'static str,
}

#[derive(Clone, Copy, Debug)]
enum State {
    Boundary,
    Dollar,
    Number { of: CountOf, value: u64, digits: u8 },
    NumberLf { of: CountOf, value: u64 },
    Value { len: u64, seen: u64 },
    ValueCr,
    ValueLf,
}

#[derive(Clone, Copy, Debug)]
enum CountOf {
    Arguments,
    Bytes,
}

/// What a run of commands adds to a `Scanned`, kept apart so that it can stay in registers. A position of zero means
/// that there is none.
struct Tally<'a> {
    in_transaction: bool,
    boundary: usize,
    last_write: usize,
    keys: KeyBounds,
    /// The name and end of the last unproved command. A module's commands tend to come many times in a row.
    unproved: (&'a [u8], usize),
}

impl<'a> Tally<'a> {
    #[inline(always)]
    fn new(in_transaction: bool) -> Self {
        Self { in_transaction, boundary: 0, last_write: 0, keys: KeyBounds::default(), unproved: (&[], 0) }
    }

    #[inline(always)]
    fn note(&mut self, Ended { kind, name, arguments }: Ended<'a>, end: usize, scanned: &mut Scanned) {
        match kind {
            Kind::Plain(effect) => {
                self.keys.note(effect, arguments);
                self.last_write = end;
            }
            Kind::Unproved => {
                if !is_same(name, self.unproved.0) {
                    self.pass_on_unproved(scanned);
                }
                self.unproved = (name, end);
                self.last_write = end;
            }
            Kind::Timed => {
                self.pass_on_unproved(scanned);
                self.keys = self.keys.then(KeyBounds::UNKNOWN);
                scanned.sight(name, true, end);
                scanned.last_timed = Some(end);
                self.last_write = end;
            }
            Kind::Sweep(sweep) => {
                self.pass_on_unproved(scanned);
                scanned.keys = scanned.keys.then(std::mem::take(&mut self.keys)).then(KeyBounds::of_sweep(sweep));
                self.last_write = end;
            }
            Kind::Message => scanned.last_message = Some(end),
            Kind::Hello => scanned.last_hello = Some(end),
            Kind::Multi => self.in_transaction = true,
            Kind::Exec => self.in_transaction = false,
            Kind::Getack => scanned.getack = true,
            Kind::Housekeeping => {}
        }
        if !self.in_transaction {
            self.boundary = end;
        }
    }

    #[inline(always)]
    fn pass_on_unproved(&mut self, scanned: &mut Scanned) {
        if let (name, end @ 1..) = std::mem::take(&mut self.unproved) {
            scanned.sight(name, false, end);
            self.keys = KeyBounds { may_move_slots: true, ..KeyBounds::UNKNOWN };
        }
    }

    /// Returns whether a transaction is open.
    #[inline(always)]
    fn finish(mut self, scanned: &mut Scanned) -> bool {
        self.pass_on_unproved(scanned);
        if self.boundary > 0 {
            scanned.boundary = Some(self.boundary);
        }
        if self.last_write > 0 {
            scanned.last_write = Some(self.last_write);
            scanned.keys = scanned.keys.then(self.keys);
        }
        self.in_transaction
    }
}

/// Compares two command names inline, since they are too short to be worth a call to `memcmp`.
#[inline(always)]
fn is_same(one: &[u8], other: &[u8]) -> bool {
    match one.len() {
        len if len != other.len() => false,
        4..=8 => one.first_chunk::<4>() == other.first_chunk() && one.last_chunk::<4>() == other.last_chunk(),
        9..=16 => one.first_chunk::<8>() == other.first_chunk() && one.last_chunk::<8>() == other.last_chunk(),
        _ => one == other,
    }
}

impl Default for Scanner {
    fn default() -> Self {
        Self::new(TimedCommands::default())
    }
}

impl Scanner {
    pub fn new(timed: TimedCommands) -> Self {
        Self {
            table: CommandTable::of(timed),
            state: State::Boundary,
            arguments: 0,
            args_left: 0,
            command: None,
            name: Vec::new(),
            word: [0; WORD_LEN],
            in_transaction: false,
        }
    }

    /// Takes the next piece of the stream. After an error the scanner is of no further use.
    pub fn scan(&mut self, input: &[u8]) -> Result<Scanned, ScanError> {
        let mut scanned = Scanned::default();
        let mut rest = input;
        while !rest.is_empty() {
            if matches!(self.state, State::Boundary) {
                rest = self.scan_whole_commands(input.len(), rest, &mut scanned);
            }
            if let Some(kind) = self.step_to_end(&mut rest)? {
                let ended = Ended { kind, name: &self.name, arguments: self.arguments };
                let mut tally = Tally::new(self.in_transaction);
                tally.note(ended, input.len() - rest.len(), &mut scanned);
                self.in_transaction = tally.finish(&mut scanned);
            }
        }
        Ok(scanned)
    }

    /// Reads `rest` to the end of the next command, and says what that was. `None` once `rest` is used up.
    pub fn next_command(&mut self, rest: &mut &[u8]) -> Result<Option<Kind>, ScanError> {
        if matches!(self.state, State::Boundary)
            && let Some((ended, after)) = whole_command(rest, self.table)
        {
            *rest = after;
            return Ok(Some(ended.kind));
        }
        self.step_to_end(rest)
    }

    /// The loop that nearly all of a stream goes through. `rest` is the end of a piece of `len` bytes.
    #[inline]
    fn scan_whole_commands<'a>(&mut self, len: usize, mut rest: &'a [u8], scanned: &mut Scanned) -> &'a [u8] {
        let table = self.table;
        let mut tally = Tally::new(self.in_transaction);
        while let Some((ended, after)) = whole_command(rest, table) {
            rest = after;
            tally.note(ended, len - rest.len(), scanned);
        }
        self.in_transaction = tally.finish(scanned);
        rest
    }

    /// The slow path, for a command that does not lie whole in one piece. It takes a line at a time where it can.
    fn step_to_end(&mut self, rest: &mut &[u8]) -> Result<Option<Kind>, ScanError> {
        while !rest.is_empty() {
            let ended = if matches!(self.state, State::Boundary)
                && let Some((count, after)) = length_line(b'*', rest)
            {
                *rest = after;
                self.arguments = count as u64;
                self.expect_arguments(count as u64)
            } else if matches!(self.state, State::Dollar)
                && let Some((len, after)) = length_line(b'$', rest)
            {
                *rest = after;
                self.skip_value(rest, len as u64, 0);
                None
            } else if matches!(self.state, State::ValueCr)
                && let Some(after) = rest.strip_prefix(b"\r\n")
            {
                *rest = after;
                self.expect_arguments(self.args_left - 1)
            } else {
                self.step(rest)?
            };
            if ended.is_some() {
                return Ok(ended);
            }
        }
        Ok(None)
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
            (State::Boundary, b'*') => State::Number { of: CountOf::Arguments, value: 0, digits: 0 },
            // A replica skips an empty line, and counts its bytes with the next command. So no boundary follows it.
            (State::Boundary, b'\n') => State::Boundary,
            (State::Boundary, b'\r') => State::NumberLf { of: CountOf::Arguments, value: 0 },
            (State::Dollar, b'$') => State::Number { of: CountOf::Bytes, value: 0, digits: 0 },
            (State::Number { of, value, digits }, b'0'..=b'9') if digits < MAX_DIGITS => {
                State::Number { of, value: value * 10 + u64::from(byte - b'0'), digits: digits + 1 }
            }
            (State::Number { of, value, digits: 1.. }, b'\r') => State::NumberLf { of, value },
            (State::NumberLf { of: CountOf::Arguments, value }, b'\n') => {
                self.arguments = value;
                return Ok(self.expect_arguments(value));
            }
            (State::NumberLf { of: CountOf::Bytes, value }, b'\n') => State::Value { len: value, seen: 0 },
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
        self.command.take_if(|_| count == 0).map(Command::kind)
    }

    fn skip_value(&mut self, rest: &mut &[u8], len: u64, seen: u64) {
        let (run, after) = rest.split_at((len - seen).min(rest.len() as u64) as usize);
        *rest = after;
        let is_judged = matches!(self.command, Some(Command::Known(_)));
        // A word that is all here needs no copy.
        let is_whole = run.len() as u64 == len;
        if !is_judged && !is_whole {
            let room = &mut self.word[seen.min(WORD_LEN as u64) as usize..];
            let kept = room.len().min(run.len());
            room[..kept].copy_from_slice(&run[..kept]);
        }
        let seen = seen + run.len() as u64;
        if seen < len {
            self.state = State::Value { len, seen };
            return;
        }
        let word = &(if is_whole { run } else { &self.word })[..len.min(WORD_LEN as u64) as usize];
        self.command = Some(match self.command {
            None => {
                word.clone_into(&mut self.name);
                self.table.judge_name(word)
            }
            Some(Command::Expects(argument)) => self.table.judge(argument, word),
            Some(known) => known,
        });
        self.state = State::ValueCr;
    }
}

/// The fast path: a well-formed command that lies whole in `input`. Anything else is left to `step`.
#[inline(always)]
fn whole_command<'a>(input: &'a [u8], table: &CommandTable) -> Option<(Ended<'a>, &'a [u8])> {
    let (count, rest) = length_line(b'*', input)?;
    let mut left = count.checked_sub(1)?;
    let (name, mut rest) = whole_argument(rest)?;
    let mut command = table.judge_name(name);
    while let (Command::Expects(argument), 1..) = (command, left) {
        let (word, after) = whole_argument(rest)?;
        command = table.judge(argument, word);
        rest = after;
        left -= 1;
    }
    for _ in 0..left {
        (_, rest) = whole_argument(rest)?;
    }
    Some((Ended { kind: command.kind(), name, arguments: count as u64 }, rest))
}

#[inline]
fn whole_argument(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = length_line(b'$', input)?;
    let (argument, rest) = rest.split_at_checked(len)?;
    Some((argument, rest.strip_prefix(b"\r\n")?))
}

/// The number in a whole line of the usual form, such as `$12\r\n`, and what follows that line.
#[inline(always)]
pub fn length_line(prefix: u8, input: &[u8]) -> Option<(usize, &[u8])> {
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
