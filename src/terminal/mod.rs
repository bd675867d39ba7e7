//! Writing to the terminal, for every subcommand.

mod progress;

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

pub use progress::ProgressDisplay;

/// Writes to standard output. Unlike `print!`, it does not panic once `head` has closed the pipe.
pub fn print(text: impl Display) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    write!(stdout, "{text}")?;
    stdout.flush()
}

/// Writes a line to standard error. Work such as a restore goes on even if nobody is reading.
pub fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Text that came from a peer, made harmless to a terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

/// The two largest units, such as `3m 20s`.
pub fn human_duration(duration: Duration) -> String {
    match duration.as_secs() {
        0 if !duration.is_zero() => format!("{}ms", duration.as_millis()),
        s @ 0..60 => format!("{s}s"),
        s @ 60..3_600 => format!("{}m {}s", s / 60, s % 60),
        s @ 3_600..86_400 => format!("{}h {}m", s / 3_600, s % 3_600 / 60),
        s => format!("{}d {}h", s / 86_400, s % 86_400 / 3_600),
    }
}

/// Like `human_duration`, for seconds. A negative time, as from a clock that runs ahead of ours, counts as zero.
pub fn human_seconds(seconds: f64) -> String {
    human_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
}

/// Such as `1 key` or `12,000 keys`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(number), if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_keep_their_two_largest_units() {
        let texts = [0, 250, 59_900, 200_000, 3_661_000, 90_000_000]
            .map(|millis| human_duration(Duration::from_millis(millis)));
        assert_eq!(texts, ["0s", "250ms", "59s", "3m 20s", "1h 1m", "1d 1h"]);
    }
}
