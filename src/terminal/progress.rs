//! Shows how a long job is going: a bar on a terminal, and a line for each step anywhere else.

use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::config::human_bytes;
use crate::terminal::note;

/// How often a step that is still going is repeated in a log.
const REMINDER: Duration = Duration::from_secs(5);
const REDRAW: Duration = Duration::from_millis(50);

pub struct ProgressDisplay {
    bar: ProgressBar,
    step: &'static str,
    noted: Instant,
    drawn: Instant,
}

impl ProgressDisplay {
    pub fn new() -> Self {
        Self { bar: ProgressBar::no_length(), step: "", noted: Instant::now(), drawn: Instant::now() }
    }

    /// `done` and `total` are bytes. A total of zero means that it is not known.
    pub fn show(&mut self, step: &'static str, done: u64, total: u64) {
        self.draw(step, done, total, human_bytes);
    }

    /// Like `show`, for a count of things in place of bytes.
    pub fn count(&mut self, step: &'static str, done: u64, total: u64) {
        self.draw(step, done, total, |number| HumanCount(number).to_string());
    }

    fn draw(&mut self, step: &'static str, done: u64, total: u64, amount: fn(u64) -> String) {
        let is_new = std::mem::replace(&mut self.step, step) != step;
        if !is_new && self.drawn.elapsed() < REDRAW {
            return;
        }
        self.drawn = Instant::now();
        let line = match (done, total) {
            (0, 0) => step.to_owned(),
            (_, 0) => format!("{step}: {}", amount(done)),
            _ => format!("{step}: {} of {}", amount(done), amount(total)),
        };
        if !self.bar.is_hidden() {
            let template = if total == 0 { "{spinner} {msg}" } else { "{bar:30} {msg}" };
            if let Ok(style) = ProgressStyle::with_template(template) {
                self.bar.set_style(style);
            }
            self.bar.set_length(total);
            self.bar.set_position(done);
            self.bar.set_message(line);
        } else if is_new || self.noted.elapsed() >= REMINDER {
            note(line);
            self.noted = Instant::now();
        }
    }
}

impl Drop for ProgressDisplay {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
