//! A bounded list of stretches of the stream. The older they are, the more of them are merged.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::Offset;

/// Spans that begin within this time of one another are merged at once.
const RESOLUTION: Duration = Duration::from_secs(1);
/// Merging keeps an age right to within one part in this many.
const PRECISION: u32 = 32;
const MAX_SPANS: usize = 1024;

/// A stretch with commands of one kind. They all end after `from`, and the last of them ends at `to` or before. The
/// first arrived at `time`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span {
    pub from: Offset,
    pub to: Offset,
    pub time: Timestamp,
}

impl Span {
    fn absorb(&mut self, later: &Self) {
        self.to = self.to.max(later.to);
        self.time = self.time.min(later.time);
    }
}

/// Spans in the stream's order, with no overlaps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub struct Spans(Vec<Span>);

impl Spans {
    pub fn first_after(&self, offset: Offset) -> Option<&Span> {
        self.0.get(self.0.partition_point(|span| span.to <= offset))
    }

    /// Where the last span ends, or zero if there are none.
    pub fn end(&self) -> Offset {
        self.0.last().map_or(Offset::ZERO, |span| span.to)
    }

    pub fn push(&mut self, range: Range<Offset>, time: Timestamp) {
        let span = Span { from: range.start, to: range.end, time };
        match self.0.last_mut() {
            Some(last) if span.from < last.to => last.absorb(&span),
            Some(last) if last.time <= time && time.since(last.time) < RESOLUTION => last.absorb(&span),
            _ => self.0.push(span),
        }
        self.thin(time);
    }

    /// Adds the spans of `other`, which may lie anywhere among these.
    pub fn insert(&mut self, other: &Self) {
        self.0.extend(&other.0);
        self.0.sort_by_key(|span| span.from);
        self.merge(|earlier, later| later.from < earlier.to);
    }

    pub fn cut(&mut self, boundary: Offset) {
        self.0.truncate(self.0.partition_point(|span| span.from < boundary));
        if let Some(last) = self.0.last_mut() {
            last.to = last.to.min(boundary);
        }
    }

    pub fn drop_until(&mut self, offset: Offset) {
        self.0.retain(|span| span.to > offset);
    }

    fn thin(&mut self, now: Timestamp) {
        if self.0.len() < MAX_SPANS {
            return;
        }
        self.merge(|earlier, later| later.time.since(earlier.time) <= now.since(later.time) / PRECISION);
        // Too many spans are left only if the clock was set back. Then merge them in pairs.
        while self.0.len() > MAX_SPANS * 7 / 8 {
            let mut second = false;
            self.merge(|_, _| {
                second = !second;
                second
            });
        }
    }

    fn merge(&mut self, mut belong_together: impl FnMut(&Span, &Span) -> bool) {
        self.0.dedup_by(|later, earlier| {
            let together = belong_together(earlier, later);
            if together {
                earlier.absorb(later);
            }
            together
        });
    }
}

impl From<Span> for String {
    fn from(Span { from, to, time }: Span) -> Self {
        format!("{from} {to} {}", time.millis())
    }
}

impl TryFrom<String> for Span {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.split(' ').map(str::parse).collect::<Result<Vec<u64>, _>>().as_deref() {
            Ok(&[from, to, time]) => {
                Ok(Self { from: Offset::new(from), to: Offset::new(to), time: Timestamp::from_millis(time) })
            }
            _ => Err("not two offsets and a time"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECONDS: u64 = 500_000;

    fn one_a_second(clock: impl Fn(u64) -> u64) -> Spans {
        let mut spans = Spans::default();
        for second in 0..SECONDS {
            spans.push(
                Offset::new(second * 10)..Offset::new(second * 10 + 5),
                Timestamp::from_millis(clock(second) * 1000),
            );
            assert!(spans.0.len() < MAX_SPANS);
        }
        spans
    }

    #[test]
    fn ages_are_never_too_young_and_nearly_right() {
        let spans = one_a_second(|second| second);
        for age in [1, 300, 10_000, 400_000] {
            let found = SECONDS - spans.first_after(Offset::new((SECONDS - age) * 10)).unwrap().time.millis() / 1000;
            assert!((age..=age + age / 16).contains(&found), "{age} read as {found}");
        }
    }

    #[test]
    fn a_clock_that_runs_backwards_loses_no_span() {
        let spans = one_a_second(|second| SECONDS - second);
        for offset in (0..SECONDS).step_by(997).map(|second| Offset::new(second * 10)) {
            assert!(spans.first_after(offset).unwrap().from <= offset);
        }
    }
}
