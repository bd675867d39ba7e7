//! The archive as a source. It needs nothing but its own settings, and keeps nothing on the local disk.

use std::ops::Range;

use crate::archive::{
    ArchiveError, ArchivedHistory, ArchivedSnapshot, Bucket, Catalog, ClippedLog, CountedKeys, HistoryId,
    HistoryReader, RestorableSpan, SoughtPoint, TIME_SLACK, TimeMark,
};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::protocol::{Offset, Position, ReplId, Scanned, Scanner, Server, TimedCommands};
use crate::recover::error::RecoverError;
use crate::recover::point::PointOptions;
use crate::recover::time;
use crate::store::{Batch, History, MasterProfile, StoredError};
use crate::terminal::{ProgressDisplay, note};

#[derive(Clone, Debug, Default, clap::Args)]
pub struct SourceOptions {
    /// Read the archive at archive.url, and not the data directory
    #[arg(long)]
    pub from_archive: bool,

    /// The archive's history to read, by the start of its id, which `psync-proxy archive list` shows
    #[arg(long, value_name = "ID")]
    pub history: Option<String>,
}

impl SourceOptions {
    pub fn names_archive(&self) -> bool {
        self.from_archive || self.history.is_some()
    }
}

pub struct ArchiveSource {
    pub bucket: Bucket,
    pub catalog: Catalog,
}

/// A snapshot in the archive, and the stream from there to a point.
#[derive(Clone)]
pub struct ArchivedTail {
    pub id: HistoryId,
    /// Its ids, as the data directory would have them.
    pub history: History,
    /// An id of it that names more than one stream.
    pub reused: Option<ReplId>,
    pub range: Range<Offset>,
    pub snapshot: ArchivedSnapshot,
    /// The span has all that the master had written by this time.
    pub until: Timestamp,
    pub server: Option<Server>,
    pub profile: Option<MasterProfile>,
    pub run_ids: Vec<String>,
    pub reader: HistoryReader,
    span: RestorableSpan,
    /// The other snapshots that reach the point, the best first. It is empty once `snapshot` is settled.
    spares: Vec<ArchivedSnapshot>,
}

/// The first timed command and the first unproved one, as messages show them.
#[derive(Default)]
pub struct LateCommands {
    pub timed: Option<String>,
    pub unproved: Option<String>,
}

impl ArchiveSource {
    pub fn open(config: &Config) -> Result<Self, ArchiveError> {
        let bucket = Bucket::open(&config.archive)?;
        Ok(Self { catalog: Catalog::open(&bucket)?, bucket })
    }

    /// Chooses one history for each shard, and prints the warnings about them.
    pub fn histories(&self, named: Option<&str>, point: SoughtPoint) -> Result<Vec<&ArchivedHistory>, ArchiveError> {
        let chosen = self.catalog.choose(named, point)?;
        let stranded = chosen.histories.iter().filter(|_| matches!(point, SoughtPoint::Newest));
        stranded.filter_map(|history| history.stranded()).for_each(|(text, _)| note(format_args!("warning: {text}")));
        let missing = Vec::from_iter(chosen.histories.iter().flat_map(|history| self.catalog.missing(history)));
        self.catalog
            .unreadable
            .iter()
            .chain(&missing)
            .chain(&chosen.warnings)
            .for_each(|text| note(format_args!("warning: {text}")));
        Ok(chosen.histories)
    }

    /// Finds the point in each shard.
    pub fn tails(&self, source: &SourceOptions, point: &PointOptions) -> Result<Vec<ArchivedTail>, RecoverError> {
        let sought = match (&point.at, point.offset) {
            (Some(typed), _) => {
                note(format_args!("'{}' is {}.", typed.text, time::describe(typed.instant)));
                SoughtPoint::Time(typed.instant)
            }
            (_, Some(offset)) => SoughtPoint::Offset(Offset::new(offset)),
            _ => SoughtPoint::Newest,
        };
        let histories = self.histories(source.history.as_deref(), sought)?;
        if histories.len() > 1 && point.offset.is_some() {
            return Err(several_shards(histories.len()));
        }
        let newest = histories.iter().filter_map(|history| history.spans.last()).map(|span| span.until).max();
        histories.iter().map(|history| self.tail(history, sought, newest.unwrap_or_default())).collect()
    }

    pub fn only_tail(&self, source: &SourceOptions, point: &PointOptions) -> Result<ArchivedTail, RecoverError> {
        let only = <[_; 1]>::try_from(self.tails(source, point)?);
        only.map(|[tail]| tail).map_err(|tails| several_shards(tails.len()))
    }

    /// `newest` is the last time that any shard speaks of.
    pub fn tail(
        &self,
        history: &ArchivedHistory,
        sought: SoughtPoint,
        newest: Timestamp,
    ) -> Result<ArchivedTail, RecoverError> {
        let (span, point) = match sought {
            SoughtPoint::Newest => (history.spans.last(), "the newest point".to_owned()),
            SoughtPoint::Offset(offset) => {
                (history.spans.iter().find(|span| span.holds(offset)), format!("offset {offset}"))
            }
            SoughtPoint::Time(time) => {
                let slack = TIME_SLACK + newest.since(history.spans.last().map_or(newest, |last| last.until));
                (history.span_at(time, slack), time::describe(time))
            }
        };
        let span = span.ok_or_else(|| RecoverError::OutOfReach { point, reach: reach(history) })?;
        let mut tail = self.whole(history, span)?;
        let (end, time) = match sought {
            SoughtPoint::Newest => (span.to, None),
            SoughtPoint::Offset(offset) => (tail.boundary_before(offset)?, None),
            SoughtPoint::Time(time) => (tail.offset_at(time)?, Some(time)),
        };
        let mut snapshots = span.snapshots_for(end, time).into_iter();
        tail.snapshot = snapshots.next().ok_or(ArchiveError::Empty)?;
        tail.spares = snapshots.collect();
        tail.range = tail.snapshot.name.offset..end;
        Ok(tail)
    }

    /// From the span's first snapshot to its end.
    pub fn whole(&self, history: &ArchivedHistory, span: &RestorableSpan) -> Result<ArchivedTail, ArchiveError> {
        let masters = self.catalog.masters_of(history);
        let profiles = masters.iter().filter_map(|(_, master)| master.profile.clone());
        let has_editions =
            |id: &ReplId| self.catalog.histories.iter().any(|other| other.id.id == *id && other.id.edition > 0);
        Ok(ArchivedTail {
            id: history.id,
            history: ids_of(history),
            reused: history.line().iter().map(|member| member.id.id).find(has_editions),
            range: span.from..span.to,
            snapshot: span.snapshots.first().ok_or(ArchiveError::Empty)?.clone(),
            until: span.until,
            server: masters.iter().rev().find_map(|(_, master)| master.server),
            // A sidecar knows only what it has seen itself.
            profile: profiles.reduce(|earlier, later| MasterProfile {
                databases: earlier.databases.max(later.databases),
                had_field_deadlines: earlier.had_field_deadlines || later.had_field_deadlines,
                ..later
            }),
            run_ids: masters.iter().map(|(_, master)| master.run_id.clone()).collect(),
            reader: HistoryReader::new(&self.bucket, &self.catalog, history),
            span: span.clone(),
            spares: Vec::new(),
        })
    }
}

fn several_shards(count: usize) -> RecoverError {
    let advice = "choose one with --history, which `psync-proxy archive list` shows, or use restore --keys '*'";
    ArchiveError::NoChoice(format!("the archive has a Cluster of {count} shards; {advice}")).into()
}

fn reach(history: &ArchivedHistory) -> String {
    const SHOWN: usize = 5;
    let describe = |span: &RestorableSpan| {
        let (from, until) = (time::describe(span.from_time()), time::describe(span.until));
        format!("{from} to {until}, or offsets {} to {}", span.from, span.to)
    };
    let spans = Vec::from_iter(history.spans.iter().skip(history.spans.len().saturating_sub(SHOWN)).map(describe));
    if history.lineage.forgotten {
        return format!("the history {} was forgotten", history.id);
    } else if spans.is_empty() {
        return format!("the history {} has no whole snapshot", history.id);
    }
    format!(
        "the history {} has {}. With no --at or --offset you get its newest point, and `psync-proxy archive list` \
         shows all that the archive has",
        history.id,
        spans.join("; and ")
    )
}

fn ids_of(history: &ArchivedHistory) -> History {
    let mut line = history.line();
    line.sort_by_key(|member| member.offset);
    let mut ids = History::new(line.first().map_or(history.id.id, |oldest| oldest.id.id));
    for (member, next) in line.iter().zip(line.iter().skip(1)) {
        ids.switch(next.id.id, Position { id: member.id.id, offset: member.offset });
    }
    ids
}

/// Why a read ended early.
enum ReadEnding<E> {
    Archive(ArchiveError),
    Taker(E),
}

impl<E> From<ArchiveError> for ReadEnding<E> {
    fn from(error: ArchiveError) -> Self {
        Self::Archive(error)
    }
}

impl<E: From<StoredError>> ReadEnding<E> {
    fn into_error(self) -> E {
        match self {
            Self::Archive(error) => StoredError::Elsewhere(error.into()).into(),
            Self::Taker(error) => error,
        }
    }
}

impl ArchivedTail {
    pub fn point(&self) -> Position {
        Position { id: self.id.id, offset: self.range.end }
    }

    /// Passes over damaged snapshots, which moves the start of `range` back. Call it before anything is written.
    ///
    /// It reads a snapshot in advance if there is another to turn to. [`Self::attempt`] spares that download.
    pub fn settle_snapshot(&mut self) -> Result<(), ArchiveError> {
        let mut display = ProgressDisplay::new();
        for spare in std::mem::take(&mut self.spares) {
            let len = self.snapshot.name.len;
            match self.reader.check_snapshot(&self.snapshot, |done| display.show("Checking the snapshot", done, len)) {
                Err(error) if error.is_of_one_object() => note(format_args!(
                    "warning: {error}; going by the snapshot of {}, which lacks any later change outside the stream",
                    time::describe(spare.name.taken)
                )),
                checked => return checked,
            }
            (self.range.start, self.snapshot) = (spare.name.offset, spare);
        }
        Ok(())
    }

    /// Runs `work` on the best snapshot, unchecked. If that fails and the snapshot is damaged, runs it on a sound one.
    ///
    /// `work` must read the whole snapshot, and leave nothing behind when it fails.
    pub async fn attempt<T, E: From<RecoverError>>(mut self, work: impl AsyncFn(Self) -> Result<T, E>) -> Result<T, E> {
        let best = self.snapshot.name;
        let failure = match work(Self { spares: Vec::new(), ..self.clone() }).await {
            Ok(done) => return Ok(done),
            Err(failure) => failure,
        };
        let settled = self.settle_snapshot();
        if self.snapshot.name == best {
            return Err(failure);
        }
        settled.map_err(RecoverError::from)?;
        work(self).await
    }

    /// When the data came to be as it is at the point.
    pub fn reached(&self) -> Result<Timestamp, ArchiveError> {
        let arrived = if self.range.is_empty() { None } else { self.reader.time_before(self.range.end)? };
        Ok(arrived.unwrap_or(self.snapshot.name.taken))
    }

    fn offset_at(&self, time: Timestamp) -> Result<Offset, RecoverError> {
        let span = &self.span;
        if time > span.until {
            let until = time::describe(span.until);
            note(format_args!("warning: the history {} ends at {until}; any write after that is missing", self.id));
            return Ok(span.to);
        }
        let is_well_after = |other: Timestamp| other.since(time) > TIME_SLACK;
        for (place, piece) in span.pieces.iter().enumerate().rev() {
            // After a step of the clock, a log can end before it began.
            if piece.log.name.first.min(piece.log.name.until) >= time {
                continue;
            }
            let marks = self.reader.marks(piece.range.clone())?;
            let Some(last) = marks.iter().rposition(|mark| mark.2 < time) else { continue };
            let second = marks[last].1.clamp(span.from, span.to);
            let in_earlier = span.pieces[..place].iter().find(|earlier| is_well_after(earlier.log.name.first));
            let in_this = marks[..last].iter().find(|mark| is_well_after(mark.2)).map(|mark| mark.1);
            return match in_earlier.map(|earlier| earlier.range.start).or(in_this) {
                Some(first) => Err(RecoverError::TwoPoints { time: time::describe(time), first, second }),
                None => Ok(second),
            };
        }
        Ok(span.from)
    }

    /// The last boundary at or before `offset` that the objects' names give.
    fn named_boundary(&self, offset: Offset) -> Offset {
        let of_snapshots = self.span.snapshots.iter().map(|snapshot| snapshot.name.offset);
        let known = self.span.pieces.iter().map(ClippedLog::boundary).chain(of_snapshots);
        known.filter(|&boundary| boundary <= offset).max().unwrap_or(self.span.from)
    }

    /// The last boundary at or before `offset`.
    fn last_boundary(&self, offset: Offset) -> Result<Offset, StoredError> {
        let mut boundary = self.named_boundary(offset);
        self.scan(boundary..offset, |from, scanned| {
            boundary = scanned.boundary.map_or(boundary, |len| from + len as u64);
            false
        })?;
        Ok(boundary)
    }

    fn boundary_before(&self, offset: Offset) -> Result<Offset, RecoverError> {
        let point = self.last_boundary(offset)?;
        if point != offset {
            note(format_args!("Offset {offset} is inside a command or a transaction, which begins at {point}."));
        }
        Ok(point)
    }

    /// Reads only those logs between the snapshot and `end` whose names say that they may have one.
    pub fn find_late(&self, end: Offset, plain: &[String]) -> Result<LateCommands, StoredError> {
        let pieces = Vec::from_iter(self.span.pieces_in(self.range.start..end));
        let mut found = LateCommands::default();
        for group in pieces.chunk_by(|one, next| one.log.name.flags.same_kinds(next.log.name.flags)) {
            let (first, last) = (group[0], group[group.len() - 1]);
            let flags = first.log.name.flags;
            let is_done = |found: &LateCommands| {
                found.timed.is_some() || (!flags.timed && (!flags.unproved || found.unproved.is_some()))
            };
            if is_done(&found) {
                continue;
            }
            let start = self.named_boundary(first.range.start.max(self.range.start));
            self.scan(start..last.range.end.min(end), |from, scanned| {
                for seen in scanned.not_plain {
                    if seen.is_timed {
                        found.timed.get_or_insert(format!("{} before offset {}", seen.name.0, from + seen.end as u64));
                    } else if !seen.name.is_among(plain) {
                        found.unproved.get_or_insert(seen.name.0);
                    }
                }
                is_done(&found)
            })?;
        }
        Ok(found)
    }

    /// Shows `look` what the bytes after each of some offsets hold, until it returns true. `range` begins at a boundary.
    pub fn scan(&self, range: Range<Offset>, mut look: impl FnMut(Offset, Scanned) -> bool) -> Result<(), StoredError> {
        let mut scanner = Scanner::new(TimedCommands::of(self.server));
        // An error of `None` is the early end.
        let outcome = self.read_stream::<Option<StoredError>>(range, |batch| {
            let unsound = |_| StoredError::Elsewhere(RecoverError::NotCommands(batch.start()).to_string().into());
            if look(batch.start(), scanner.scan(batch.bytes()).map_err(unsound)?) { Err(None) } else { Ok(()) }
        });
        outcome.err().flatten().map_or(Ok(()), Err)
    }

    /// The master's last count of its keys up to the point, if one was made since the snapshot.
    pub fn last_count(&self) -> Result<Option<CountedKeys>, ArchiveError> {
        self.reader.last_count(&self.span, |count| (self.span.from..=self.range.end).contains(&count.offset))
    }

    /// Leaves out what lies before the last snapshot that was taken by `time`, and what arrived after `until`.
    pub fn narrow(&mut self, since: Option<Timestamp>, until: Option<Timestamp>) {
        let taken_before = |snapshot: &&ArchivedSnapshot| since.is_some_and(|since| snapshot.name.taken < since);
        if let Some(snapshot) = self.span.snapshots.iter().rfind(taken_before) {
            (self.range.start, self.snapshot) = (snapshot.name.offset, snapshot.clone());
        }
        let last = self.span.pieces.iter().rfind(|piece| until.is_none_or(|until| piece.log.name.first <= until));
        self.range.end = last.map_or(self.range.start, |last| last.range.end.clamp(self.range.start, self.range.end));
    }

    pub fn read_snapshot<E: From<StoredError>>(
        &self,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut at = Offset::ZERO;
        let read = self.reader.read_snapshot(&self.snapshot, |bytes| {
            let mut batch = Batch::proven_elsewhere(at, bytes);
            at = at + batch.bytes().len() as u64;
            take(&mut batch).map_err(ReadEnding::Taker)
        });
        read.map_err(ReadEnding::into_error)
    }

    pub fn read_stream<E: From<StoredError>>(
        &self,
        range: Range<Offset>,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let take =
            |start, bytes, _: &[TimeMark]| take(&mut Batch::proven_elsewhere(start, bytes)).map_err(ReadEnding::Taker);
        self.reader.read_stream(range, take).map_err(ReadEnding::into_error)
    }

    /// Hands the tail to `take` in pieces, each with the time at which it arrived.
    pub fn read_timed(
        &self,
        mut take: impl FnMut(&[u8], Timestamp) -> Result<(), RecoverError>,
    ) -> Result<(), RecoverError> {
        self.reader.read_stream(self.range.clone(), |mut at, bytes, marks| {
            let mut rest = &bytes[..];
            for &TimeMark(end, _, time) in &marks[marks.partition_point(|mark| mark.0 <= at)..] {
                let Some(part) =
                    rest.split_off(..rest.len().min(end.since(at) as usize)).filter(|part| !part.is_empty())
                else {
                    break;
                };
                take(part, time)?;
                at = end;
            }
            Ok(())
        })
    }
}
