//! Finds command boundaries in the replication stream without keeping any of it.
//! It knows `MULTI`, `EXEC` and `REPLCONF GETACK`, by position and in any letter case, and nothing else.

/// Enough for `REPLCONF`, the longest word that matters.
const WORD_LEN: usize = 8;
/// Keeps a length inside 64 bits.
const MAX_DIGITS: u8 = 18;

#[derive(Debug, Default)]
pub struct Scanner {
    state: State,
    args_left: u64,
    command: Command,
    word: [u8; WORD_LEN],
    in_transaction: bool,
}

/// What one piece of the stream held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scanned {
    /// The length of the piece up to its last boundary outside a transaction.
    pub boundary: Option<usize>,
    pub getack: bool,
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

/// What the arguments so far say about a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Command {
    #[default]
    Unnamed,
    Multi,
    Exec,
    Replconf,
    Getack,
    Other,
}

impl Command {
    fn after(self, argument: &[u8]) -> Self {
        let is = |word: &[u8]| argument.eq_ignore_ascii_case(word);
        match self {
            Self::Unnamed if is(b"multi") => Self::Multi,
            Self::Unnamed if is(b"exec") => Self::Exec,
            Self::Unnamed if is(b"replconf") => Self::Replconf,
            Self::Replconf if is(b"getack") => Self::Getack,
            Self::Unnamed | Self::Replconf => Self::Other,
            known => known,
        }
    }
}

impl Scanner {
    /// Takes the next piece of the stream. After an error the scanner is of no further use.
    pub fn scan(&mut self, input: &[u8]) -> Result<Scanned, ScanError> {
        let mut scanned = Scanned::default();
        let mut rest = input;
        while !rest.is_empty() {
            let whole = matches!(self.state, State::Boundary).then(|| whole_command(rest)).flatten();
            let command = if let Some((command, after)) = whole {
                rest = after;
                command
            } else if let Some(command) = self.step(&mut rest)? {
                command
            } else {
                continue;
            };
            match command {
                Command::Multi => self.in_transaction = true,
                Command::Exec => self.in_transaction = false,
                Command::Getack => scanned.getack = true,
                _ => {}
            }
            if !self.in_transaction {
                scanned.boundary = Some(input.len() - rest.len());
            }
        }
        Ok(scanned)
    }

    /// Consumes one byte, or a run of a value, and returns the command that this completes.
    fn step(&mut self, rest: &mut &[u8]) -> Result<Option<Command>, ScanError> {
        if let State::Value { len, seen } = self.state {
            self.skip_value(rest, len, seen);
            return Ok(None);
        }
        let Some((&byte, after)) = rest.split_first() else { return Ok(None) };
        *rest = after;
        self.state = match (self.state, byte) {
            (State::Boundary, b'*') => State::Number { of: Counted::Arguments, value: 0, digits: 0 },
            // A replica takes an empty line for an empty command, and counts its bytes.
            (State::Boundary, b'\n') => return Ok(Some(Command::Other)),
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

    fn expect_arguments(&mut self, count: u64) -> Option<Command> {
        self.args_left = count;
        self.state = if count == 0 { State::Boundary } else { State::Dollar };
        (count == 0).then(|| std::mem::take(&mut self.command))
    }

    fn skip_value(&mut self, rest: &mut &[u8], len: u64, seen: u64) {
        let (run, after) = rest.split_at((len - seen).min(rest.len() as u64) as usize);
        *rest = after;
        let is_word = len <= WORD_LEN as u64;
        if is_word {
            self.word[seen as usize..][..run.len()].copy_from_slice(run);
        }
        let seen = seen + run.len() as u64;
        if seen < len {
            self.state = State::Value { len, seen };
        } else {
            self.command = self.command.after(if is_word { &self.word[..len as usize] } else { b"" });
            self.state = State::ValueCr;
        }
    }
}

/// The fast path: a well-formed command that lies whole in `input`. Anything else is left to `step`.
fn whole_command(input: &[u8]) -> Option<(Command, &[u8])> {
    let (count, mut rest) = length_line(b'*', input)?;
    let mut command = Command::Unnamed;
    for _ in 0..count {
        let (len, after) = length_line(b'$', rest)?;
        let (argument, after) = after.split_at_checked(len)?;
        command = command.after(argument);
        rest = after.strip_prefix(b"\r\n")?;
    }
    Some((command, rest))
}

fn length_line(prefix: u8, input: &[u8]) -> Option<(usize, &[u8])> {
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
