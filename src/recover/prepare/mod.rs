//! `prepare`: runs before a server starts, and gives it the newest data that can be had.
//!
//! Invariant: it never replaces data that it cannot prove to be older, and never touches an AOF.

mod archived;
mod found;

use std::fmt;
use std::fs;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use self::archived::ArchiveOffer;
use self::found::RdbStanding;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::{Offset, Position, RdbError};
use crate::recover::error::RecoverError;
use crate::recover::point::{PointOptions, timed_command};
use crate::recover::source::{OUTSIDE_CHANGE, RecoverySource, Replay, SourceOptions};
use crate::recover::target::file::ExportFile;
use crate::recover::target::helper::{HelperOptions, HelperServer};
use crate::recover::target::writeback::PageCache;
use crate::store::StoredError;
use crate::terminal::note;

/// Added to the name of the file that is replaced.
const KEPT_ASIDE: &str = ".before-prepare";

#[derive(Debug, clap::Args)]
pub struct PrepareOptions {
    /// The server's `dir`, where it looks for its files
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,

    /// The server's `dbfilename`
    #[arg(long, value_name = "NAME", default_value = "dump.rdb")]
    dbfilename: PathBuf,

    /// Write the first AOF and no RDB, for a server that starts with `appendonly yes`
    #[arg(long)]
    appendonly: bool,

    /// The server's `appendfilename`
    #[arg(long, value_name = "NAME", default_value = "appendonly.aof")]
    appendfilename: PathBuf,

    #[command(flatten)]
    source: SourceOptions,

    #[command(flatten)]
    point: PointOptions,

    #[command(flatten)]
    helper: HelperOptions,
}

#[derive(Debug, thiserror::Error)]
pub enum PrepareError {
    #[error(transparent)]
    Source(#[from] RecoverError),
    #[error("cannot use {path}: {source}; give --dir the server's directory, and run this as its user")]
    Directory { path: PathBuf, source: io::Error },
    #[error("{path} is damaged: {source}. It is untouched; move it away, and run this again")]
    Damaged { path: PathBuf, source: RdbError },
    #[error("{0}, so the point was not written; move that away, or choose an empty --dir")]
    InTheWay(LeftAlone),
    #[error("the point was not written: {0}")]
    NoPoint(LeftAlone),
    #[error(
        "nothing was written: {why}. The data is in {rdb}, and a server with appendonly yes would start without it; \
         start that once with appendonly no, or move the file away"
    )]
    WouldBeHidden { why: LeftAlone, rdb: PathBuf },
    #[error(
        "{path} lacks later writes, but may have data that a replay would lack, since {why}. It is untouched; start \
         the server from it, or give --allow-timed-commands to replace it"
    )]
    MayHaveMore { path: PathBuf, why: String },
}

/// Why nothing was written.
#[derive(Debug, thiserror::Error)]
pub enum LeftAlone {
    #[error("the data directory has no history yet")]
    NoHistory,
    #[error("the data directory has no snapshot that the backlog reaches back to")]
    NoSnapshot,
    #[error("the archive is empty")]
    EmptyArchive,
    #[error("the archive is a Cluster's, which `restore --keys '*' --from-archive` fills; --history names one shard")]
    ArchiveOfCluster,
    #[error("the server has an AOF, {0}")]
    Aof(PathBuf),
    #[error("{0} already has that data")]
    Level(PathBuf),
    #[error("{path} has later writes, up to offset {offset}")]
    Newer { path: PathBuf, offset: Offset },
    #[error("{0} is not known to be of this history")]
    Foreign(PathBuf),
}

pub enum Prepared {
    Wrote { path: PathBuf, len: u64, point: String, kept_aside: Option<PathBuf> },
    Nothing(LeftAlone),
}

impl fmt::Display for Prepared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing(why) => write!(f, "Nothing was written: {why}."),
            Self::Wrote { path, len, point, kept_aside } => {
                write!(f, "Wrote {} to {}: the data at {point}.", human_bytes(*len), path.display())?;
                kept_aside.iter().try_for_each(|aside| write!(f, " The older file is now {}.", aside.display()))
            }
        }
    }
}

pub async fn run(config: &Config, tls: &Tls, options: &PrepareOptions) -> Result<Prepared, PrepareError> {
    let rdb = options.dir.join(&options.dbfilename);
    match prepare(config, tls, options).await? {
        Prepared::Nothing(why) if options.appendonly && !matches!(why, LeftAlone::Aof(_)) && rdb.exists() => {
            Err(PrepareError::WouldBeHidden { why, rdb })
        }
        prepared => Ok(prepared),
    }
}

impl PrepareOptions {
    /// A point that was asked for and not written is a failure.
    fn leave(&self, why: LeftAlone) -> Result<Prepared, PrepareError> {
        let is_missed = self.point.typed().is_some() && !matches!(why, LeftAlone::Level(_));
        if is_missed { Err(PrepareError::InTheWay(why)) } else { Ok(Prepared::Nothing(why)) }
    }
}

async fn prepare(config: &Config, tls: &Tls, options: &PrepareOptions) -> Result<Prepared, PrepareError> {
    let first_aof = options.dir.join(&options.appendfilename);
    let aof = found::find_aof(&options.dir).map_err(unusable(&options.dir))?;
    if let Some(aof) = aof.or(first_aof.exists().then_some(first_aof)) {
        return options.leave(LeftAlone::Aof(aof));
    }
    let (has_point, has_archive) = (options.point.typed().is_some(), config.archive.url.is_some());
    let local = match options.source.names_archive() {
        true => None,
        false => match RecoverySource::open_without_master(config, tls).await {
            Err(RecoverError::Stored(error)) if is_nothing_yet(&error) && has_archive => None,
            Err(RecoverError::Stored(error)) if is_nothing_yet(&error) && !has_point => {
                return Ok(Prepared::Nothing(LeftAlone::NoHistory));
            }
            local => Some(local),
        },
    };
    let usable = match local {
        Some(local) if !has_archive => return from_directory(local?, config, options).await,
        Some(Ok(local)) if has_point => match from_directory(local, config, options).await {
            Err(PrepareError::Source(error @ RecoverError::OutOfReach { .. })) => {
                note(format_args!("In the data directory, {error}. Trying the archive."));
                None
            }
            outcome => return outcome,
        },
        local => local,
    };

    let whole = usable.iter().flatten().find(|local| !local.stored.snapshots.is_empty());
    let offer = archived::offer(config, options).and_then(|offer| match (offer, whole) {
        (ArchiveOffer::Tail(tail, source), Some(local)) => {
            Ok(archived::is_better(&tail, &source, &local.stored, config)?.then_some(ArchiveOffer::Tail(tail, source)))
        }
        (offer, _) => Ok(Some(offer)),
    });
    let offer = match offer {
        Err(error) if whole.is_some() => {
            note(format_args!("warning: going by the data directory alone: {error}"));
            None
        }
        offer => offer?,
    };
    match (offer, usable) {
        (Some(ArchiveOffer::Tail(tail, _)), local) => {
            local.and_then(Result::err).inspect(|error| note(format_args!("warning: {error}")));
            archived::prepare(*tail, config, options).await
        }
        (_, Some(local)) => from_directory(local?, config, options).await,
        (Some(ArchiveOffer::Nothing(why)), None) if has_point => Err(PrepareError::NoPoint(why)),
        (Some(ArchiveOffer::Nothing(why)), None) => Ok(Prepared::Nothing(why)),
        (None, None) => Ok(Prepared::Nothing(LeftAlone::NoHistory)),
    }
}

async fn from_directory(
    mut source: RecoverySource<'_>,
    config: &Config,
    options: &PrepareOptions,
) -> Result<Prepared, PrepareError> {
    source.stored.damage.iter().for_each(|damage| note(format_args!("warning: {damage}")));
    // A late replay is better than nothing. Whether it is better than a file is settled below.
    let point = PointOptions { allow_timed_commands: true, ..options.point.clone() };
    let chosen = point.resolve(&source)?;

    let rdb = options.dir.join(&options.dbfilename);
    let end = chosen.as_ref().map_or(source.stored.end, |tail| tail.end);
    let standing = position_of(&rdb)?
        .map(|file| RdbStanding::of(file, &source.stored.history, end, source.stored.record.gone_back));
    if let Some(why) = kept_for(standing, options) {
        return options.leave(why);
    }
    let history = source.stored.history.id();
    let tail = match chosen {
        Some(tail) => tail,
        None => match newest_tail(&mut source, &point).await? {
            Some(tail) => tail,
            None => return Ok(Prepared::Nothing(LeftAlone::NoSnapshot)),
        },
    };
    // Waiting for a snapshot takes time, in which the proxy may have taken up another history.
    if standing.is_some() && (source.stored.history.id() != history || tail.end < end) {
        return options.leave(LeftAlone::Foreign(rdb));
    }
    if let Some(standing) = standing.filter(|_| !options.point.allow_timed_commands) {
        let saved_at = if let RdbStanding::Older(offset) = standing { offset } else { end };
        if let Some(why) = why_replay_may_differ(&source, tail.start..saved_at.max(tail.start), config)? {
            return Err(PrepareError::MayHaveMore { path: rdb, why });
        }
    }
    write(Replay::new(source, tail)?, config, options).await
}

/// Why the server's RDB stays, if it does.
fn kept_for(standing: Option<RdbStanding>, options: &PrepareOptions) -> Option<LeftAlone> {
    let path = options.dir.join(&options.dbfilename);
    match standing? {
        RdbStanding::Older(_) => None,
        RdbStanding::Level => (!options.appendonly).then_some(LeftAlone::Level(path)),
        RdbStanding::Newer(offset) => Some(LeftAlone::Newer { path, offset }),
        RdbStanding::Foreign => Some(LeftAlone::Foreign(path)),
    }
}

/// Why replaying this `stretch`, which begins at a snapshot, may not give what the server had at its end.
fn why_replay_may_differ(
    source: &RecoverySource<'_>,
    stretch: Range<Offset>,
    config: &Config,
) -> Result<Option<String>, RecoverError> {
    let stored = &source.stored;
    if stored.snapshot_for(stretch.start).is_some_and(|snapshot| snapshot.lacks_outside_change) {
        return Ok(Some(OUTSIDE_CHANGE.into()));
    }
    let timed = timed_command(stored, stretch.clone())?;
    Ok(why_late(timed, stored.find_unproved(stretch, &config.snapshot.plain_commands)?.map(|name| name.0)))
}

fn why_late(timed: Option<String>, unproved: Option<String>) -> Option<String> {
    let timed = timed.map(|command| format!("a timed command, {command}, would be run late"));
    timed.or(unproved.map(|name| format!("the command '{name}' is not among snapshot.plain_commands")))
}

fn unusable(path: &Path) -> impl Fn(io::Error) -> PrepareError + '_ {
    |source| PrepareError::Directory { path: path.into(), source }
}

/// As at a first install. A directory that cannot be read is not an empty one.
fn is_nothing_yet(error: &StoredError) -> bool {
    match error {
        StoredError::Empty(_) => true,
        StoredError::Unreadable { source, .. } => source.kind() == io::ErrorKind::NotFound,
        _ => false,
    }
}

/// Where a sound file says that it was taken, if it says. `None` if there is no such file.
fn position_of(rdb: &Path) -> Result<Option<Option<Position>>, PrepareError> {
    let Some(fields) = found::read_fields(rdb).map_err(unusable(rdb))? else { return Ok(None) };
    found::check_rdb(rdb)
        .map_err(unusable(rdb))?
        .map_err(|source| PrepareError::Damaged { path: rdb.into(), source })?;
    Ok(Some(fields.position))
}

/// `None` if the directory is sound, but has no snapshot.
async fn newest_tail(
    source: &mut RecoverySource<'_>,
    point: &PointOptions,
) -> Result<Option<Range<Offset>>, RecoverError> {
    if let Some(cause) = &source.lag {
        note(format_args!("warning: the data directory lacks the proxy's latest writes ({cause})"));
    }
    if source.stored.end_is_lost {
        note("warning: the newest part of the backlog is damaged or lost");
    }
    source.give_up_fetching_without_donor().await;
    match source.tail_to_present(point, None).await {
        Err(error @ RecoverError::NoSnapshot { .. }) if source.stored.damage.is_empty() => {
            note(format_args!("warning: {error}"));
            Ok(None)
        }
        tail => tail.map(Some),
    }
}

async fn write(replay: Replay, config: &Config, options: &PrepareOptions) -> Result<Prepared, PrepareError> {
    let path = options.dir.join(if options.appendonly { &options.appendfilename } else { &options.dbfilename });
    let mut output = ExportFile::create(&path, &config.storage.dir, PageCache::Keep)?;
    if rustix::process::geteuid().is_root() {
        // The file is private, and the server seldom runs as root. Some file systems have no owners.
        let _ = fs::metadata(&options.dir).and_then(|owner| output.give_to(&owner));
    }
    // The server that starts may be newer than the master was, so nothing limits the helper's format.
    let helper = HelperServer::load(replay, &options.helper, None, &[&options.dir]).await?;
    let len = helper.write_rdb(&mut output).await?;
    let kept_aside = path.exists().then(|| PathBuf::from([path.as_os_str(), KEPT_ASIDE.as_ref()].join("".as_ref())));
    if let Some(aside) = &kept_aside {
        // With a second name, the server has a file at every moment. Not every file system has those.
        let _ = fs::remove_file(aside);
        fs::hard_link(&path, aside).or_else(|_| fs::rename(&path, aside)).map_err(unusable(aside))?;
    }
    output.finish().map_err(unusable(&path))?;
    Ok(Prepared::Wrote { path, len, point: helper.replay().described.clone(), kept_aside })
}
