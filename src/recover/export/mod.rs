//! `export`: writes the data at a point to a file that a server loads.

mod aof;
mod survey;
mod transactions;

use std::path::{Path, PathBuf};
use std::time::Duration;

use self::survey::AofSurvey;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::Server;
use crate::recover::error::RecoverError;
use crate::recover::point::PointOptions;
use crate::recover::source::{RecoverySource, Replay};
use crate::recover::target::file::ExportFile;
use crate::recover::target::helper::{HelperOptions, HelperServer};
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
    point: PointOptions,

    #[command(flatten)]
    helper: HelperOptions,
}

pub async fn run(config: &Config, tls: &Tls, options: &ExportOptions) -> Result<(), RecoverError> {
    let mut output = ExportFile::create(&options.output, &config.storage.dir)?;
    let by_name = if is_named_rdb(&options.output) { ExportFormat::Rdb } else { ExportFormat::Aof };
    let source = match options.max_age {
        None => RecoverySource::open(config, tls).await?,
        Some(limit) => {
            let source = RecoverySource::open_current(config, tls).await?;
            let current_at = source.current_at();
            if current_at.age() > limit {
                return Err(RecoverError::TooOld { limit: human_duration(limit), since: time::describe(current_at) });
            }
            source
        }
    };
    let (len, described) = match options.format.unwrap_or(by_name) {
        ExportFormat::Rdb => write_rdb(source, config, options, &mut output).await?,
        ExportFormat::Aof => {
            if by_name == ExportFormat::Rdb {
                note("warning: a server that loads this file as an RDB skips all later writes; see --format rdb");
            }
            write_aof(source, options, &mut output).await?
        }
    };
    let target = output.name.clone();
    output.finish().map_err(|source| RecoverError::Write { target: target.clone(), source })?;
    note(format_args!("Exported {} to {target}: the data at {described}.", human_bytes(len)));
    Ok(())
}

/// Also where the shell has opened the file.
fn is_named_rdb(output: &Path) -> bool {
    let redirected = (output == Path::new("-")).then(|| std::fs::read_link("/proc/self/fd/1").ok()).flatten();
    redirected.as_deref().unwrap_or(output).extension().is_some_and(|extension| extension.eq_ignore_ascii_case("rdb"))
}

/// Returns the length, and the point in words.
async fn write_rdb(
    mut source: RecoverySource<'_>,
    config: &Config,
    options: &ExportOptions,
    output: &mut ExportFile,
) -> Result<(u64, String), RecoverError> {
    let tail = source.tail_for(&options.point, None).await?;
    let replay = Replay::new(source, tail)?;
    let beside_output = options.output.with_file_name(".");
    let master = replay.master();
    let helper = HelperServer::load(replay, &options.helper, master, &[&beside_output, &config.storage.dir]).await?;
    Ok((helper.write_rdb(output).await?, helper.replay().described.clone()))
}

/// Likewise.
async fn write_aof(
    mut source: RecoverySource<'_>,
    options: &ExportOptions,
    output: &mut ExportFile,
) -> Result<(u64, String), RecoverError> {
    let mut surveyed = None;
    let mut object =
        |stored: &StoredHistory, tail| Ok(surveyed.insert(AofSurvey::of(stored, tail)?).difference.clone());
    let tail = source.tail_for(&options.point, Some(&mut object)).await?;
    let survey = match surveyed.filter(|survey| survey.tail == tail) {
        Some(survey) => survey,
        None => AofSurvey::of(&source.stored, tail.clone())?,
    };
    if let Some(difference) = &survey.difference {
        note(format_args!("warning: {difference}; --format rdb gives the master's data"));
    }
    let replay = Replay::new(source, tail)?;
    if replay.unproved.is_some() {
        note("warning: only a server that has that command, by that name, loads this file; see --format rdb");
    }
    if let Some(master) = replay.master().filter(|master| !master.may_load(replay.format)) {
        note(format_args!("warning: the snapshot has the format {}, which {master} cannot load", replay.format));
    }
    if replay.master().is_some_and(Server::replicates_relative_expiries) && replay.tail_len() > 0 {
        note("warning: before Redis 7, expiries that were set since the snapshot start again when the file is loaded");
    }
    Ok((aof::write(&replay, survey.has_transactions, output)?, replay.described))
}
