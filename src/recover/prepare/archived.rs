//! `prepare` from the archive: when it is asked for, and when the data directory has nothing better.

use super::found::RdbStanding;
use super::{LeftAlone, PrepareError, PrepareOptions, Prepared, kept_for, position_of, write};
use crate::archive::{ArchiveError, HistoryState};
use crate::config::Config;
use crate::recover::error::RecoverError;
use crate::recover::source::{ArchiveSource, ArchivedTail, Replay};
use crate::store::StoredHistory;

pub enum ArchiveOffer {
    Tail(Box<ArchivedTail>, ArchiveSource),
    Nothing(LeftAlone),
}

pub fn offer(config: &Config, options: &PrepareOptions) -> Result<ArchiveOffer, RecoverError> {
    let source = ArchiveSource::open(config)?;
    // Nothing says which shard a node that has no data is going to serve.
    let current = source.catalog.in_state(&[HistoryState::Current, HistoryState::Contested]);
    let is_cluster = current.iter().filter_map(|history| history.master()).any(|master| master.in_cluster());
    if is_cluster && options.source.history.is_none() {
        return Ok(ArchiveOffer::Nothing(LeftAlone::ArchiveOfCluster));
    }
    let kept = source.catalog.histories.iter().filter(|history| !history.lineage.forgotten);
    let has_data = kept.flat_map(|history| &history.logs).any(|log| log.name.to > log.name.from);
    match source.only_tail(&options.source, &options.point) {
        Err(RecoverError::Archive(ArchiveError::Empty)) if has_data => {
            Err(ArchiveError::NoChoice(NO_SNAPSHOT.into()).into())
        }
        Err(RecoverError::Archive(ArchiveError::Empty)) if options.point.typed().is_none() => {
            Ok(ArchiveOffer::Nothing(LeftAlone::EmptyArchive))
        }
        tail => Ok(ArchiveOffer::Tail(Box::new(tail?), source)),
    }
}

const NO_SNAPSHOT: &str = "the archive has writes, but no whole snapshot to replay them on; to start without them, \
                           name their history to `psync-proxy archive forget`";

/// Whether the deployment's data is the archive's `tail`, and not what the data directory has.
pub fn is_better(
    tail: &ArchivedTail,
    source: &ArchiveSource,
    stored: &StoredHistory,
    config: &Config,
) -> Result<bool, ArchiveError> {
    let (own, is_later) = (stored.history.id(), stored.last_contact < tail.until);
    if tail.reused == Some(own) && own == tail.id.id {
        return Ok(is_later);
    } else if stored.history.holds(tail.point()) {
        return Ok(stored.end < tail.range.end);
    }
    let catalog = &source.catalog;
    let is_doubted = catalog.histories.iter().any(|known| known.id.id == own && catalog.doubt_of(known).is_some());
    let has_ended = catalog.in_state(&[HistoryState::Continued, HistoryState::Replaced]);
    if is_doubted || tail.history.shared_until(own).is_some() || has_ended.iter().any(|known| known.id.id == own) {
        return Ok(true);
    }
    // The archive has no verdict on the directory's history, so the times and the numbers of keys decide.
    let counts = stored.record.keys.zip(tail.last_count()?);
    Ok(is_later || counts.is_some_and(|(keys, had)| (keys as f64) < had.keys as f64 * config.guard.min_keys_ratio))
}

pub async fn prepare(tail: ArchivedTail, config: &Config, options: &PrepareOptions) -> Result<Prepared, PrepareError> {
    let rdb = options.dir.join(&options.dbfilename);
    let standing = position_of(&rdb)?.map(|file| RdbStanding::of(file, &tail.history, tail.range.end, tail.reused));
    if let Some(why) = kept_for(standing, options) {
        return options.leave(why);
    }
    tail.attempt(async |tail| {
        if let Some(standing) = standing.filter(|_| !options.point.allow_timed_commands) {
            let saved_at = if let RdbStanding::Older(offset) = standing { offset } else { tail.range.end };
            let late = tail.find_late(saved_at, &config.snapshot.plain_commands).map_err(RecoverError::from)?;
            if let Some(why) = super::why_late(late.timed, late.unproved) {
                return Err(PrepareError::MayHaveMore { path: rdb.clone(), why });
            }
        }
        write(Replay::from_archive(tail, true, config)?, config, options).await
    })
    .await
}
