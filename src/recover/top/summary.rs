//! What `top` prints, as JSON or as two tables. Everything in it is printable ASCII.

use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use indicatif::HumanCount;
use serde::Serialize;

use super::census::StreamCensus;
use super::tally::{NameTally, RankBy, Weight};
use crate::clock::Timestamp;
use crate::config::human_bytes;
use crate::recover::log::escaped_key;
use crate::recover::time;
use crate::terminal::{count, human_duration};

#[derive(Serialize)]
pub struct TopSummary {
    from: String,
    to: String,
    seconds: f64,
    #[serde(flatten)]
    total: Weight,
    sort: RankBy,
    commands: TopTable,
    prefixes: TopTable,
    /// Commands that name no key, such as `PING` and `PUBLISH`.
    no_key: Weight,
    /// What the figures leave out.
    pub warnings: Vec<String>,
    #[serde(skip)]
    whole_keys: bool,
}

#[derive(Serialize)]
struct TopTable {
    rows: Vec<TopRow>,
    /// All that is not in the rows.
    others: Weight,
    /// There were too many names to keep them all.
    estimated: bool,
    /// The most that a name which was not kept can have.
    dropped_at_most: Weight,
}

#[derive(Serialize)]
struct TopRow {
    name: String,
    /// True if the row stands for every key that begins with `name`.
    is_prefix: bool,
    #[serde(flatten)]
    seen: Weight,
    /// The true figures are higher by at most `missed_at_most`.
    estimated: bool,
    missed_at_most: Weight,
}

impl TopSummary {
    pub fn of(census: &mut StreamCensus, span: Range<Timestamp>, sort: RankBy, limit: usize) -> Self {
        Self {
            from: time::rfc_3339(span.start),
            to: time::rfc_3339(span.end),
            seconds: span.end.since(span.start).as_secs_f64(),
            total: census.commands.total,
            sort,
            commands: TopTable::of(&mut census.commands, sort, limit, |_| false),
            prefixes: TopTable::of(&mut census.prefixes, sort, limit, |name| census.grouping.is_prefix(name)),
            no_key: census.keyless,
            warnings: Vec::new(),
            whole_keys: census.grouping.whole_keys,
        }
    }

    fn write_table(&self, out: &mut fmt::Formatter<'_>, title: &str, table: &TopTable, no_key: Weight) -> fmt::Result {
        let whole = table.rows.iter().fold(table.others + no_key, |sum, row| sum + row.seen).by(self.sort);
        writeln!(out, "\n{:>11} {:>14} {:>7} {:>11}  {title}", "BYTES", "COUNT", "SHARE", "AVERAGE")?;
        let mut line = |mark: &str, weight: Weight, name: &str| match weight.bytes.checked_div(weight.count) {
            None => Ok(()),
            Some(average) => writeln!(
                out,
                "{:>11} {:>14} {:>6.1}% {:>11}  {name}",
                format!("{mark}{}", human_bytes(weight.bytes)),
                format!("{mark}{}", HumanCount(weight.count)),
                100.0 * weight.by(self.sort) as f64 / whole as f64,
                human_bytes(average),
            ),
        };
        for row in &table.rows {
            let name = match (title, row.is_prefix) {
                (COMMANDS, _) => row.name.clone(),
                (_, true) => format!("\"{}*\"", row.name),
                (_, false) => format!("\"{}\"", row.name),
            };
            line(if row.estimated { "~" } else { "" }, row.seen, &name)?;
        }
        line(if table.rows.iter().any(|row| row.estimated) { "~" } else { "" }, table.others, "(all others)")?;
        line("", no_key, "(no key)")?;
        if table.estimated {
            let Weight { bytes, count } = table.dropped_at_most;
            writeln!(
                out,
                "There are too many names to count each one, so figures with ~ are estimates.\n\
                 A name, listed or not, may have up to {} and a count of {} more than is shown.",
                human_bytes(bytes),
                HumanCount(count)
            )?;
        }
        Ok(())
    }
}

const COMMANDS: &str = "COMMAND";

impl TopTable {
    fn of(tally: &mut NameTally, sort: RankBy, limit: usize, is_prefix: impl Fn(&[u8]) -> bool) -> Self {
        let rows = Vec::from_iter(tally.ranked(sort, limit).into_iter().map(|(name, tallied)| TopRow {
            name: escaped_key(name),
            is_prefix: is_prefix(name),
            seen: tallied.seen,
            estimated: tallied.missed != Weight::default(),
            missed_at_most: tallied.missed,
        }));
        let others = rows.iter().fold(tally.total, |rest, row| rest.less(row.seen));
        Self { rows, others, estimated: tally.dropped != Weight::default(), dropped_at_most: tally.dropped }
    }
}

impl Display for TopSummary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "From {} to {} ({})", self.from, self.to, human_duration(Duration::from_secs_f64(self.seconds)))?;
        write!(out, "{} in {}", human_bytes(self.total.bytes), count(self.total.count, "command"))?;
        // Over a shorter time, a rate says little.
        if self.seconds >= 1.0 {
            let rate = |figure: u64| (figure as f64 / self.seconds).round() as u64;
            write!(
                out,
                ", or {} and {} a second",
                human_bytes(rate(self.total.bytes)),
                count(rate(self.total.count), "command")
            )?;
        }
        writeln!(out)?;
        if self.total.count > 0 {
            self.write_table(out, COMMANDS, &self.commands, Weight::default())?;
            self.write_table(out, if self.whole_keys { "KEY" } else { "KEY PREFIX" }, &self.prefixes, self.no_key)?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))
    }
}
