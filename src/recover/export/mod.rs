//! `export`: writes the data at a point to a file that a server loads.

mod aof;
mod survey;
mod transactions;

use std::path::{Path, PathBuf};
use std::time::Duration;

use self::survey::AofSurvey;
use crate::clock::Timestamp;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::Server;
use crate::recover::error::RecoverError;
use crate::recover::point::PointOptions;
use crate::recover::source::{ArchiveSource, RecoverySource, Replay, SourceOptions};
use crate::recover::target::file::ExportFile;
use crate::recover::target::helper::{HelperOptions, HelperServer};
use crate::recover::target::writeback::PageCache;
use crate::recover::time;
use crate::store::StoredHistory;
use crate::terminal::{human_duration, note};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum ExportFormat {
    /// A snapshot and the writes after it, which a server loads as appendonly.aof
    Aof,
    /// A plain dump.rdb. It takes a server program, and memory for the data
    Rdb,
}

#[derive(Debug, clap::Args)]
pub struct ExportOptions {
    /// The file to write, or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    /// The kind of file [default: rdb for a name that ends in .rdb, and else aof]
    #[arg(long, value_name = "FORMAT")]
    format: Option<ExportFormat>,

    /// Fail if the data may be older than this, such as 5m. An idle master's data is not old
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, conflicts_with_all = ["at", "offset"])]
    max_age: Option<Duration>,

    #[command(flatten)]
    source: SourceOptions,

    #[command(flatten)]
    point: PointOptions,

    #[command(flatten)]
    helper: HelperOptions,
}

pub async fn run(config: &Config, tls: &Tls, options: &ExportOptions) -> Result<(), RecoverError> {
    let pages = if options.source.names_archive() { PageCache::Keep } else { PageCache::Drop };
    let create = || ExportFile::create(&options.output, &config.storage.dir, pages);
    let output = create()?;
    let by_name = if is_named_rdb(&options.output) { ExportFormat::Rdb } else { ExportFormat::Aof };
    let format = options.format.unwrap_or(by_name);
    if (format, by_name) == (ExportFormat::Aof, ExportFormat::Rdb) {
        note("warning: a server that loads this file as an RDB skips all later writes; see --format rdb");
    }
    if !options.source.names_archive() {
        let (replay, survey) = from_directory(config, tls, options, format).await?;
        return write(replay, survey, format, output, config, options).await;
    }
    let tail = ArchiveSource::open(config)?.only_tail(&options.source, &options.point)?;
    options.check_age(|| tail.until)?;
    let from_archive = async |tail, output| {
        let replay = Replay::from_archive(tail, options.point.allow_timed_commands, config)?;
        write(replay, None, format, output, config, options).await
    };
    // What has gone into a pipe cannot be taken back, so there is no second attempt.
    if output.is_stream() {
        return from_archive(tail, output).await;
    }
    drop(output);
    tail.attempt(async |tail| from_archive(tail, create()?).await).await
}

async fn write(
    replay: Replay,
    survey: Option<AofSurvey>,
    format: ExportFormat,
    mut output: ExportFile,
    config: &Config,
    options: &ExportOptions,
) -> Result<(), RecoverError> {
    let described = replay.described.clone();
    let len = match format {
        ExportFormat::Rdb => write_rdb(replay, config, options, &mut output).await?,
        ExportFormat::Aof => write_aof(&replay, survey, &mut output)?,
    };
    let target = output.name.clone();
    output.finish().map_err(|source| RecoverError::Write { target: target.clone(), source })?;
    note(format_args!("Exported {} to {target}: the data at {described}.", human_bytes(len)));
    Ok(())
}

/// Whether the output's name ends in `.rdb`, even if it is a file that the shell has opened as standard output.
fn is_named_rdb(output: &Path) -> bool {
    let redirected = (output == Path::new("-")).then(|| std::fs::read_link("/proc/self/fd/1").ok()).flatten();
    redirected.as_deref().unwrap_or(output).extension().is_some_and(|extension| extension.eq_ignore_ascii_case("rdb"))
}

impl ExportOptions {
    fn check_age(&self, current_at: impl FnOnce() -> Timestamp) -> Result<(), RecoverError> {
        match self.max_age.map(|limit| (limit, current_at())) {
            Some((limit, current_at)) if current_at.age() > limit => {
                Err(RecoverError::TooOld { limit: human_duration(limit), since: time::describe(current_at) })
            }
            _ => Ok(()),
        }
    }
}

/// For an AOF, this may ask for a snapshot whose tail loads better. It then returns its survey of that tail too.
async fn from_directory(
    config: &Config,
    tls: &Tls,
    options: &ExportOptions,
    format: ExportFormat,
) -> Result<(Replay, Option<AofSurvey>), RecoverError> {
    let mut source = match options.max_age {
        None => RecoverySource::open(config, tls).await?,
        Some(_) => RecoverySource::open_current(config, tls).await?,
    };
    options.check_age(|| source.current_at())?;
    let mut surveyed = None;
    let mut object = |stored: &StoredHistory, tail| match format {
        ExportFormat::Aof => Ok(surveyed.insert(AofSurvey::of(stored, tail)?).findings.difference.clone()),
        ExportFormat::Rdb => Ok(None),
    };
    let tail = source.tail_for(&options.point, Some(&mut object)).await?;
    Ok((Replay::new(source, tail.clone())?, surveyed.filter(|survey| survey.tail == tail)))
}

/// Writes an RDB through a helper server, and returns its length.
async fn write_rdb(
    replay: Replay,
    config: &Config,
    options: &ExportOptions,
    output: &mut ExportFile,
) -> Result<u64, RecoverError> {
    let beside_output = options.output.with_file_name(".");
    let master = replay.master();
    let helper = HelperServer::load(replay, &options.helper, master, &[&beside_output, &config.storage.dir]).await?;
    helper.write_rdb(output).await
}

/// Writes an AOF, and returns its length.
fn write_aof(replay: &Replay, survey: Option<AofSurvey>, output: &mut ExportFile) -> Result<u64, RecoverError> {
    if replay.unproved.is_some() {
        note("warning: only a server that has that command, by that name, loads this file; see --format rdb");
    }
    if let Some(master) = replay.master().filter(|master| !master.may_load(replay.format)) {
        note(format_args!("warning: the snapshot has the format {}, which {master} cannot load", replay.format));
    }
    if replay.master().is_some_and(Server::replicates_relative_expiries) && replay.tail_len() > 0 {
        note("warning: before Redis 7, expiries that were set since the snapshot start again when the file is loaded");
    }
    let (len, findings) = aof::write(replay, survey.map(|survey| survey.findings), output)?;
    if let Some(difference) = findings.difference {
        note(format_args!("warning: {difference}; --format rdb gives the master's data"));
    }
    Ok(len)
}
