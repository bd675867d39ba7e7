//! `top`: ranks the commands and key prefixes that make the stream's bytes, live or over a part of the backlog.

mod census;
mod summary;
mod tally;

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::time::{Duration, Instant};

use self::census::{KeyGrouping, NAME_LEN, StreamCensus};
use self::summary::TopSummary;
use self::tally::RankBy;
use crate::clock::Timestamp;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::{Offset, Position};
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;
use crate::recover::source::RecoverySource;
use crate::recover::time::{self, TypedTime};
use crate::store::{StoredError, StoredHistory};
use crate::terminal::{self, note};

const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";
const END_OF_TIME: Timestamp = Timestamp::from_millis(u64::MAX);

#[derive(Debug, clap::Args)]
pub struct TopOptions {
    /// Rank the backlog from this time on, and exit: RFC 3339, '2026-12-24 09:30' or '10m ago'
    #[arg(long, value_name = "TIME")]
    since: Option<TypedTime>,

    /// Rank the backlog up to this time, and exit
    #[arg(long, value_name = "TIME")]
    until: Option<TypedTime>,

    /// Watch the live stream for this long, such as 10s, print one ranking, and exit
    #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration, conflicts_with_all = ["since", "until"])]
    duration: Option<Duration>,

    /// What to rank by
    #[arg(long, value_name = "MEASURE", default_value = "bytes")]
    sort: RankBy,

    /// How many rows each table has
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=4096))]
    limit: u16,

    #[command(flatten)]
    grouping: KeyGrouping,

    /// Print each ranking as one line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum TopError {
    #[error(transparent)]
    Recover(#[from] RecoverError),
    #[error(
        "no proxy is using {0}, so there is no live stream; rank its backlog with --since, such as --since '1h ago'"
    )]
    NotLive(String),
    #[error("--since lies after --until")]
    Backwards,
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

impl From<StoredError> for TopError {
    fn from(error: StoredError) -> Self {
        Self::Recover(error.into())
    }
}

pub async fn run(config: &Config, tls: &Tls, options: &TopOptions) -> Result<(), TopError> {
    for typed in options.since.iter().chain(&options.until) {
        note(format_args!("'{}' is {}.", typed.text, time::describe(typed.instant)));
    }
    let source = RecoverySource::open(config, tls).await?;
    let is_live = options.since.is_none() && options.until.is_none();
    match if is_live { watch(config, source, options).await } else { rank_backlog(&source, options) } {
        // A reader such as `head` has seen enough.
        Err(TopError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn rank_backlog(source: &RecoverySource<'_>, options: &TopOptions) -> Result<(), TopError> {
    let stored = &source.stored;
    let since = options.since.as_ref().map_or(Timestamp::default(), |since| since.instant);
    let until = options.until.as_ref().map_or(END_OF_TIME, |until| until.instant);
    if since > until {
        return Err(TopError::Backwards);
    }
    let search = stored.search_time(since)?;
    let earlier = search.passed_before.or(search.boundary).filter(|&boundary| boundary > stored.start);
    let start = earlier.map_or_else(|| stored.first_boundary(), Ok)?;
    let end = match &options.until {
        Some(_) => stored.search_time(Timestamp::from_millis(until.millis() + 1))?.boundary.unwrap_or(start),
        None => stored.end,
    };
    let mut census = StreamCensus::new(options.grouping.clone(), since..=until);
    read(stored, start..end.max(start), &mut census)?;

    // A quiet time counts for the rate, but only where the backlog shows that it was quiet.
    let (first, last) = census.arrivals.unzip();
    let to = until.min(source.complete_until).max(last.unwrap_or(since));
    let first_snapshot = stored.snapshots.first().filter(|snapshot| snapshot.offset == start);
    let known_from = first_snapshot.map(|snapshot| snapshot.taken).into_iter().chain(first).min().unwrap_or(to);
    let from = if search.boundary.is_some() { since } else { known_from.clamp(since, to) };
    let mut summary = TopSummary::of(&mut census, from..to, options.sort, options.limit.into());
    if options.since.is_some() && from > since {
        summary.warnings.push(format!("the backlog reaches back only to {}", time::rfc_3339(from)));
    }
    summary.warnings.extend(stored.damage.iter().map(|damage| terminal::printable(damage)));
    summary
        .warnings
        .extend(source.lag.iter().map(|cause| format!("the data directory lacks the latest writes ({cause})")));
    Ok(print(&summary, options, "")?)
}

/// Counts from now on. Between two looks at the directory it holds no file, so it keeps no space from the proxy.
async fn watch(config: &Config, mut source: RecoverySource<'_>, options: &TopOptions) -> Result<(), TopError> {
    let dir = &config.storage.dir;
    if !StoredHistory::is_in_use(dir) {
        return Err(TopError::NotLive(dir.display().to_string()));
    }
    if let Some(cause) = &source.lag {
        note(format_args!("warning: the data directory lacks the latest writes ({cause})"));
    }
    if let Some(duration) = options.duration {
        note(format_args!("Watching the stream for {}.", terminal::human_duration(duration)));
    }
    let (began, from) = (Instant::now(), Timestamp::now());
    let before_each = if io::stdout().is_terminal() && options.duration.is_none() { CLEAR_SCREEN } else { "\n" };
    let mut census = StreamCensus::new(options.grouping.clone(), Timestamp::default()..=END_OF_TIME);
    let mut gaps = StreamGaps::default();
    loop {
        // Use the monotonic clock, so that a step of the wall clock does not change the rate.
        let elapsed = began.elapsed();
        let left = options.duration.map(|duration| duration.saturating_sub(elapsed));
        source.stored.release();
        if left.is_none_or(|left| left.is_zero()) {
            let to = Timestamp::from_millis(from.millis() + elapsed.as_millis() as u64);
            let mut summary = TopSummary::of(&mut census, from..to, options.sort, options.limit.into());
            summary.warnings = gaps.warnings();
            summary.warnings.extend((!StoredHistory::is_in_use(dir)).then(|| "the proxy has stopped".to_owned()));
            print(&summary, options, if left.is_some() { "" } else { before_each })?;
            if left.is_some() {
                return Ok(());
            }
        }
        tokio::time::sleep(left.map_or(REFRESH, |left| left.min(REFRESH))).await;
        read_on(&mut source, &mut census, &mut gaps)?;
    }
}

/// What a live ranking could not read.
#[derive(Default)]
struct StreamGaps {
    trimmed_bytes: u64,
    history_changed: bool,
}

impl StreamGaps {
    fn warnings(&self) -> Vec<String> {
        let trimmed = (self.trimmed_bytes > 0)
            .then(|| format!("up to {} left the backlog before it could be counted", human_bytes(self.trimmed_bytes)));
        let changed = "the proxy has rewound or started a new history, and the writes around that are not counted";
        trimmed.into_iter().chain(self.history_changed.then(|| changed.to_owned())).collect()
    }
}

/// Counts what has been written since the directory was last opened.
fn read_on(source: &mut RecoverySource<'_>, census: &mut StreamCensus, gaps: &mut StreamGaps) -> Result<(), TopError> {
    let reached = source.stored.end;
    match source.reopen(Position { id: source.stored.history.id(), offset: reached }) {
        Ok(true) => {}
        // The directory is empty for a while when a full sync replaces the history.
        Ok(false) | Err(RecoverError::Stored(StoredError::Empty(_))) => {
            gaps.history_changed = true;
            return Ok(());
        }
        Err(error) => return Err(error.into()),
    }
    let stored = &source.stored;
    let start = if stored.start > reached { stored.first_boundary()? } else { reached };
    gaps.trimmed_bytes += start.since(reached);
    match read(stored, start..stored.end, census) {
        Err(RecoverError::Stored(StoredError::Trimmed { .. })) => gaps.trimmed_bytes += stored.end.since(start),
        outcome => outcome?,
    }
    Ok(())
}

/// `range` lies between two boundaries.
fn read(stored: &StoredHistory, range: Range<Offset>, census: &mut StreamCensus) -> Result<(), RecoverError> {
    let mut parser = CommandParser::new(range.start, NAME_LEN);
    stored.read_stream(range, |batch| {
        batch.parts().try_for_each(|part| {
            parser.feed(part.bytes, |argument| {
                census.take(&argument, part.time);
                Ok(())
            })
        })
    })
}

fn print(summary: &TopSummary, options: &TopOptions, before: &str) -> io::Result<()> {
    if options.json {
        terminal::print(serde_json::to_string(summary)? + "\n")
    } else {
        terminal::print(format!("{before}{summary}"))
    }
}
