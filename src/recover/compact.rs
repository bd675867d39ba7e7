//! `archive compact`: replays the newest point in a helper server, checks it, and uploads it as a snapshot.
//!
//! Invariant: a snapshot stands for the master's own data. So nothing is folded into one that may replay otherwise.

use std::fs::File;
use std::io::{Read, Seek};

use serde::Serialize;

use crate::archive::{ArchiveError, ArchivedHistory, Bucket, CountedKeys, SnapshotUpload, SoughtPoint};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::protocol::{KeyBounds, Offset, Server};
use crate::recover::error::RecoverError;
use crate::recover::source::{ArchiveSource, ArchivedTail, Replay};
use crate::recover::target::file::ExportFile;
use crate::recover::target::helper::{HelperError, HelperOptions, HelperServer};
use crate::terminal::ProgressDisplay;

#[derive(Debug, clap::Args)]
pub struct CompactOptions {
    /// Only this history, by the start of its id [default: the current one of each shard]
    #[arg(long, value_name = "ID")]
    history: Option<String>,

    #[command(flatten)]
    helper: HelperOptions,

    /// Print one JSON document
    #[arg(long)]
    pub json: bool,
}

#[derive(Serialize)]
pub struct Compaction {
    pub history: String,
    #[serde(flatten)]
    pub outcome: CompactOutcome,
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum CompactOutcome {
    Compacted {
        offset: Offset,
        keys: u64,
        keys_checked: bool,
        size_bytes: u64,
    },
    /// The snapshot has all the writes already.
    Unchanged {
        offset: Offset,
        keys: u64,
        keys_checked: bool,
    },
    NotFolded {
        offset: Offset,
        keys: u64,
        keys_checked: bool,
        reason: String,
    },
    Failed {
        reason: String,
    },
}

/// A shard that fails does not keep the others from their turn.
pub async fn run(config: &Config, options: &CompactOptions) -> Result<Vec<Compaction>, RecoverError> {
    let source = ArchiveSource::open(config)?;
    let mut all = Vec::new();
    for history in source.histories(options.history.as_deref(), SoughtPoint::Newest)? {
        let outcome = compact(&source, history, config, options).await;
        let outcome = outcome.unwrap_or_else(|error| CompactOutcome::Failed { reason: error.to_string() });
        all.push(Compaction { history: history.id.to_string(), outcome });
    }
    Ok(all)
}

async fn compact(
    source: &ArchiveSource,
    history: &ArchivedHistory,
    config: &Config,
    options: &CompactOptions,
) -> Result<CompactOutcome, RecoverError> {
    let mut tail = source.tail(history, SoughtPoint::Newest, Timestamp::default())?;
    let (offset, server, newest) = (tail.range.end, tail.server, tail.snapshot.name);
    let reached = tail.reached()?.max(tail.snapshot.name.taken);
    let expected = expected_keys(&tail)?;
    tail.settle_snapshot()?;
    let is_newest_sound = tail.snapshot.name == newest;
    // A damaged snapshot may have held a change outside the stream, which only a later count of keys would show.
    let is_counted_since = expected.is_some_and(|(count, _)| count.offset > newest.offset);
    let unchecked = (!is_newest_sound && !is_counted_since).then(|| {
        format!("the snapshot {newest} is damaged, and no later count shows that the replay has all its keys")
    });
    let replay = Replay::from_archive(tail, true, config)?;
    let late = replay.timed.as_ref().map(|command| format!("a timed command, {command}, follows the snapshot"));
    let unproved =
        replay.unproved.as_ref().map(|name| format!("the command '{name}' is not among snapshot.plain_commands"));

    let helper = HelperServer::load(replay, &options.helper, server, &[&config.storage.dir]).await?;
    let ask = async { Ok::<_, RecoverError>(helper.connect().await?.info().await.map_err(HelperError::from)?) };
    let info = helper.guarded(ask).await?;
    let keys = info.keys.unwrap_or(0);
    if let Some((count, _)) = expected.filter(|(count, bounds)| !bounds.explains(count.keys, keys)) {
        let reason = format!(
            "the replay has {keys} keys at offset {offset}, but the master had {} at offset {}, and the writes between \
             cannot explain that; run `psync-proxy refresh --from-master` beside the master",
            count.keys, count.offset
        );
        return Ok(CompactOutcome::Failed { reason });
    }
    let keys_checked = expected.is_some();
    let has_late_deadlines =
        server.is_none_or(Server::replicates_relative_expiries) && info.activity.keys_with_deadlines > 0;
    let deadlines = has_late_deadlines.then(|| "before Redis 7, a replay lengthens the keys' deadlines".to_owned());
    if is_newest_sound && newest.offset == offset {
        return Ok(CompactOutcome::Unchanged { offset, keys, keys_checked });
    } else if let Some(reason) = unchecked.or(late).or(unproved).or(deadlines) {
        return Ok(CompactOutcome::NotFolded { offset, keys, keys_checked, reason });
    }

    // The names of its parts give its length, which is known only at the end.
    let unwritable = |source| RecoverError::Write { target: std::env::temp_dir().display().to_string(), source };
    let mut file = tempfile::tempfile().map_err(unwritable)?;
    let mut output = ExportFile::temporary(file.try_clone().map_err(unwritable)?);
    let size_bytes = helper.write_rdb(&mut output).await?;
    drop(helper);
    file.rewind().map_err(unwritable)?;
    let count = CountedKeys { offset, keys, settled: true };
    upload(&source.bucket, SnapshotUpload::new(history.id, offset, reached, size_bytes, Some(count))?, file)?;
    Ok(CompactOutcome::Compacted { offset, keys, keys_checked, size_bytes })
}

/// The master's last count, and how far the stream from there to the point can have moved it.
fn expected_keys(tail: &ArchivedTail) -> Result<Option<(CountedKeys, KeyBounds)>, RecoverError> {
    let Some(count) = tail.last_count()? else { return Ok(None) };
    // One from before the snapshot may lack a change outside the stream.
    if count.offset < tail.range.start || (count.offset == tail.range.start && !count.settled) {
        return Ok(None);
    }
    let mut bounds = KeyBounds::default();
    tail.scan(count.offset..tail.range.end, |_, scanned| {
        bounds = bounds.then(scanned.keys);
        false
    })?;
    Ok(Some((count, bounds)))
}

fn upload(bucket: &Bucket, mut upload: SnapshotUpload, mut file: File) -> Result<(), ArchiveError> {
    let mut display = ProgressDisplay::new();
    let mut buffer = vec![0; 1 << 20];
    while !upload.send(bucket)? {
        display.show("Uploading the snapshot", upload.given(), upload.name.len);
        let len = buffer.len().min((upload.name.len - upload.given()) as usize);
        file.read_exact(&mut buffer[..len]).map_err(|error| ArchiveError::Local(error.to_string()))?;
        upload.push(&buffer[..len])?;
    }
    Ok(())
}
