//! What a replica is sent in place of a message that is too old for it: a `PING` of the same length.
//!
//! Invariant: a blank is one command. A replica that is cut off inside it therefore resumes from before it, where the
//! real stream has a boundary too. For a length that no `PING` has, an empty line comes first, which a replica counts
//! only together with the command that follows.

use super::commands::Kind;
use super::scanner::{ScanError, Scanner};

pub const PADDING: u8 = b'.';

const BARE: &[u8] = b"*1\r\n$4\r\nPING\r\n";
const BEFORE_LENGTH: &str = "*2\r\n$4\r\nPING\r\n$";
/// The length of a padded `PING` without its padding and the digits of the padding's length.
const OVERHEAD: u64 = BEFORE_LENGTH.len() as u64 + 4;

/// A blank is `opening`, then `padding` times [`PADDING`], then `closing`.
pub struct Blank {
    pub opening: Vec<u8>,
    pub padding: u64,
    pub closing: &'static [u8],
}

/// Which commands are blanked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blanked {
    Hellos,
    HellosAndMessages,
}

impl Blank {
    /// `len` is that of a message, and so more than a bare `PING` takes.
    pub fn of(len: u64) -> Self {
        let padded = |newlines: u64| {
            let room = len.checked_sub(OVERHEAD + newlines)?;
            let digits = |number: u64| u64::from(number.checked_ilog10().unwrap_or(0)) + 1;
            let padding = (room.saturating_sub(20)..room).find(|&padding| padding + digits(padding) == room)?;
            let opening = format!("{}{BEFORE_LENGTH}{padding}\r\n", "\n".repeat(newlines as usize));
            Some(Self { opening: opening.into_bytes(), padding, closing: b"\r\n" })
        };
        let bare =
            || Self { opening: vec![b'\n'; (len as usize).saturating_sub(BARE.len())], padding: 0, closing: BARE };
        padded(0).or_else(|| padded(1)).unwrap_or_else(bare)
    }

    fn write_over(message: &mut [u8]) {
        let Self { opening, closing, .. } = Self::of(message.len() as u64);
        let closing_at = message.len() - closing.len();
        message.fill(PADDING);
        message[..opening.len()].copy_from_slice(&opening);
        message[closing_at..].copy_from_slice(closing);
    }
}

impl Blanked {
    /// Reads `rest` to the end of the next command, and says whether that is blanked. `None` once `rest` is used up.
    pub fn covers_next(self, scanner: &mut Scanner, rest: &mut &[u8]) -> Result<Option<bool>, ScanError> {
        let covers = |kind| kind == Kind::Hello || (kind == Kind::Message && self == Self::HellosAndMessages);
        Ok(scanner.next_command(rest)?.map(covers))
    }

    /// Blanks the covered commands that begin in the first `limit` bytes of `window`, which must begin with a command.
    /// Returns the length of the whole commands in `window`.
    pub fn apply(self, window: &mut [u8], limit: u64) -> Result<usize, ScanError> {
        let mut scanner = Scanner::default();
        let mut start = 0;
        loop {
            let mut rest = &window[start..];
            let Some(covered) = self.covers_next(&mut scanner, &mut rest)? else { return Ok(start) };
            let end = window.len() - rest.len();
            if covered && (start as u64) < limit {
                Blank::write_over(&mut window[start..end]);
            }
            start = end;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::resp;

    #[test]
    fn a_blank_of_any_length_is_one_ping_with_no_boundary_inside() {
        for len in (BARE.len()..=12_000).chain(100_000..100_050) {
            let mut blank = vec![0; len];
            Blank::write_over(&mut blank);
            let mut rest = &blank[..];
            assert_eq!(Scanner::default().next_command(&mut rest), Ok(Some(Kind::Housekeeping)), "{len}");
            assert!(rest.is_empty(), "{len}");
        }
        for len in (6..13).flat_map(|power| 10u64.pow(power)..10u64.pow(power) + 50) {
            let Blank { opening, padding, closing } = Blank::of(len);
            assert_eq!(opening.len() as u64 + padding + closing.len() as u64, len);
            assert!(opening.ends_with(format!("${padding}\r\n").as_bytes()));
        }
    }

    #[test]
    fn only_whole_messages_before_the_limit_are_blanked() {
        let message = resp::command(&["PUBLISH", "news", "old"]);
        let hello = resp::command(&["PUBLISH", "__sentinel__:hello", "old"]);
        let write = resp::command(&["SET", "k", &String::from_utf8_lossy(&message)]);
        let stream = [&message[..], &write, &hello, &message, &message[..9]].concat();
        let blank = |command: &[u8]| {
            let mut blank = command.to_vec();
            Blank::write_over(&mut blank);
            blank
        };
        let limit = (message.len() + write.len() + hello.len()) as u64;
        for (blanked, first) in [(Blanked::HellosAndMessages, blank(&message)), (Blanked::Hellos, message.clone())] {
            let mut window = stream.clone();
            assert_eq!(blanked.apply(&mut window, limit), Ok(stream.len() - 9));
            assert_eq!(window, [&first[..], &write, &blank(&hello), &message, &message[..9]].concat());
        }
    }
}
