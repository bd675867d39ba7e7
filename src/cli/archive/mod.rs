//! `psync-proxy archive`: shows, checks and tidies the archive. It needs nothing but the archive's settings.

mod list;
mod verify;

use std::collections::HashSet;
use std::io;

use serde::Serialize;
use serde_json::json;

use super::{CliFailure, block_on};
use crate::archive::{ArchiveError, Bucket, Catalog, HistoryRecord, write_record};
use crate::config::{Config, human_bytes};
use crate::recover::compact::{self, CompactOptions, CompactOutcome, Compaction};
use crate::terminal::{ProgressDisplay, count, print};

pub const EXAMPLES: &str = "\
Examples:
  export PSYNC_PROXY_ARCHIVE_URL=s3://backups/redis
  psync-proxy archive list
  psync-proxy archive verify --json
  psync-proxy export --from-archive --at '2h ago' --output dump.rdb

The exit code is 0 if all is well, 1 if not, and 64 for bad settings. It is 3 if compact has restored the data, but
must not make a snapshot of it.";

#[derive(clap::Subcommand)]
pub enum ArchiveCommand {
    /// Show each history, and the times and offsets that can be restored from it
    List {
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Read every object, and name each that is damaged, missing or foreign
    Verify {
        /// Only this history and its ancestors, by the start of its id
        #[arg(long, value_name = "ID")]
        history: Option<String>,
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// Restore the newest point in a helper server, check its keys, and upload it as a snapshot
    Compact(CompactOptions),
    /// Delete histories, except for what others build on
    Forget {
        /// The start of each one's id
        #[arg(value_name = "ID", required = true)]
        histories: Vec<String>,
        /// Delete them. Without this it only says what would go
        #[arg(long, short)]
        yes: bool,
        /// Print one JSON document
        #[arg(long)]
        json: bool,
    },
    /// End the doubt about histories, so that they count as the deployment's data
    Accept {
        /// The start of each one's id
        #[arg(value_name = "ID", required = true)]
        histories: Vec<String>,
    },
}

pub fn run(config: &Config, command: &ArchiveCommand) -> Result<(), CliFailure> {
    let open = || {
        let bucket = Bucket::open(&config.archive)?;
        Ok::<_, ArchiveError>((Catalog::open(&bucket)?, bucket))
    };
    match command {
        ArchiveCommand::List { json } => {
            let (catalog, bucket) = open()?;
            let listing = list::ArchiveListing::of(&catalog, bucket.url());
            Ok(if *json { print_json(&listing) } else { print(listing) }?)
        }
        ArchiveCommand::Verify { history, json } => {
            let (catalog, bucket) = open()?;
            verify::run(&bucket, &catalog, history.as_deref(), *json)
        }
        ArchiveCommand::Compact(options) => {
            block_on(async { report_compactions(&compact::run(config, options).await?, options.json) })
        }
        ArchiveCommand::Forget { histories, yes, json } => {
            let (catalog, bucket) = open()?;
            forget(&bucket, &catalog, histories, *yes, *json)
        }
        ArchiveCommand::Accept { histories } => {
            let (catalog, bucket) = open()?;
            accept(&bucket, &catalog, histories)
        }
    }
}

fn print_json(document: &impl Serialize) -> io::Result<()> {
    print(serde_json::to_string_pretty(document)? + "\n")
}

fn report_compactions(all: &[Compaction], json: bool) -> Result<(), CliFailure> {
    let restored = |keys, offset, is_checked| {
        let check = if is_checked { "which agrees with the master's count" } else { "with no count to compare" };
        format!("restored {} at offset {offset}, {check}", count(keys, "key"))
    };
    let line = |Compaction { history, outcome }: &Compaction| match *outcome {
        CompactOutcome::Compacted { offset, keys, keys_checked, size_bytes } => {
            format!(
                "{history}: {}, and uploaded a snapshot of {}.\n",
                restored(keys, offset, keys_checked),
                human_bytes(size_bytes)
            )
        }
        CompactOutcome::Unchanged { offset, keys, keys_checked } => {
            format!("{history}: {}. Its snapshot has every write already.\n", restored(keys, offset, keys_checked))
        }
        CompactOutcome::NotFolded { offset, keys, keys_checked, ref reason } => {
            format!("{history}: {}, but made no snapshot: {reason}.\n", restored(keys, offset, keys_checked))
        }
        CompactOutcome::Failed { ref reason } => format!("{history}: failed: {reason}.\n"),
    };
    let printed =
        if json { print_json(&json!({ "histories": all })) } else { print(String::from_iter(all.iter().map(line))) };
    // The verdict comes first: a closed pipe must not hide it.
    if all.iter().any(|one| matches!(one.outcome, CompactOutcome::Failed { .. })) {
        Err(CliFailure::Verify("the archive could not be compacted".into()))
    } else if all.iter().any(|one| matches!(one.outcome, CompactOutcome::NotFolded { .. })) {
        Err(CliFailure::NotFolded)
    } else {
        Ok(printed?)
    }
}

fn forget(bucket: &Bucket, catalog: &Catalog, named: &[String], yes: bool, json: bool) -> Result<(), CliFailure> {
    let ids = named.iter().map(|start| Ok(catalog.named(start)?.id)).collect::<Result<Vec<_>, ArchiveError>>()?;
    let doomed = catalog.only_of(&ids);
    let size_bytes = doomed.iter().map(|object| object.size).sum();
    let names = HashSet::<_>::from_iter(doomed.iter().map(|object| object.name));
    let total = names.len() as u64;
    if yes {
        for history in ids.iter().filter_map(|&id| catalog.history(id)) {
            let after = history.records.last().map(|(at, _)| at.name.written).unwrap_or_default();
            write_record(bucket, history.id, &history.forgetting_record(), after)?;
        }
        let mut display = ProgressDisplay::new();
        bucket
            .delete(&Vec::from_iter(names.iter().copied()), |done| {
                display.count("Deleting objects", done as u64, total)
            })
            .map_err(ArchiveError::from)?;
    }
    let all = ids.iter().filter_map(|&id| catalog.history(id)).flat_map(|history| history.objects());
    let kept = all.filter(|object| !names.contains(&object.name)).count() as u64;
    let printed = if json {
        print_json(
            &json!({ "histories": ids, "deleted": yes, "objects": total, "size_bytes": size_bytes, "kept_objects": kept }),
        )
    } else {
        let verb = if yes { "Deleted" } else { "This would delete" };
        let shared = if kept > 0 {
            format!(" Other histories build on {}, which stay.", count(kept, "more object"))
        } else {
            String::new()
        };
        print(format_args!("{verb} {}, {}.{shared}\n", count(total, "object"), human_bytes(size_bytes)))
    };
    if yes { Ok(printed?) } else { Err(CliFailure::Verify("nothing was deleted; give --yes for that".into())) }
}

fn accept(bucket: &Bucket, catalog: &Catalog, named: &[String]) -> Result<(), CliFailure> {
    for history in named.iter().map(|start| catalog.named(start)).collect::<Result<Vec<_>, _>>()? {
        let Some((at, last)) = history.records.last().filter(|_| catalog.doubt_of(history).is_some()) else {
            print(format_args!("{} is not doubted.\n", history.id))?;
            continue;
        };
        let mut record = HistoryRecord { lineage: history.lineage.clone(), master: last.master.clone() };
        record.lineage.accepted = true;
        write_record(bucket, history.id, &record, at.name.written)?;
        print(format_args!("{} now counts as the deployment's data.\n", history.id))?;
    }
    Ok(())
}
