//! `restore --at` and `--offset`: takes the master back to a point on its own history.
//!
//! This command is the master's master for a moment, and serves it a snapshot and the stream up to the point. The
//! promotion that follows is, to the proxy and to every replica, a failover to a replica that was lagging.
//!
//! Invariant: the master is promoted only at exactly the point, or untouched. Until then the proxy waits for it and
//! discards nothing, so a second run can finish the first, or a plain `restore` take it back.

mod notice;
mod server;
mod transfer;

use std::ops::Range;

use crate::admin::status::Status;
use crate::cli::backup::point;
use crate::cli::backup::source::Source;
use crate::cli::output::{count, note, print};
use crate::cli::restore::error::RestoreError;
use crate::cli::restore::journal::Point;
use crate::cli::restore::master::MasterState;
use crate::cli::restore::options::{Options, confirm};
use crate::cli::restore::plan;
use crate::cli::restore::session::Session;
use crate::config::{self, Config};
use crate::net::Tls;
use crate::protocol::Offset;

pub async fn run(
    session: &mut Session<'_>,
    config: &Config,
    tls: &Tls,
    options: &Options,
    typed: String,
) -> Result<(), RestoreError> {
    let (status, master) = session.observe().await?;
    // A run that ended before it demoted the master binds nobody, who might come days later with the same words.
    let interrupted =
        session.journal.point().filter(|point| master.follows.is_some() || master.id != point.id).cloned();
    let resumed = interrupted.clone().filter(|point| point.typed == typed);
    if let Some(point) = resumed.as_ref().filter(|point| was_promoted_at(&master, point)) {
        // Somebody who types the same words much later may be dealing with another accident.
        if session.journal.is_old() && status.upstream.link == "up" {
            session.put_settings_back().await?;
            session.journal.remove()?;
            return Err(RestoreError::OldJournal(point.offset));
        }
        return finish(session, point, "Finished an interrupted restore").await;
    }
    check(session, config, &status, &master).await?;

    let mut source = Source::open(config, tls).await?;
    let id = source.archive.history.id().to_string();
    if status.history.as_ref().is_none_or(|history| history.id != id) {
        return Err(RestoreError::OtherDirectory);
    }
    let resumed = resumed.filter(|point| point.id == id);
    let tail = match &resumed {
        Some(point) => options.point.admit(&source.archive, point::by_offset(&source, Offset::new(point.offset))?)?,
        None => options.point.resolve(&source)?.ok_or(RestoreError::NoHistory)?,
    };
    let discarded = notice::Discarded::after(&source.archive, tail.end);
    let is_level = master.follows.is_none() && master.id == id && master.offset <= source.archive.end.get();
    if is_level && session.journal.proxy().is_none() && discarded.is_nothing() {
        let _ = print(format_args!("Nothing to restore: there has been no write since offset {}.\n", tail.end));
        return Ok(());
    }

    let has_messages = prove(&source, &master, tail.clone())?;
    let server = transfer::prepare(session, config, options).await?;
    let facts =
        notice::Facts { master: &master, tail: tail.clone(), discarded, has_messages, interrupted, typed: &typed };
    note(notice::describe(&source.archive, &session.master.address, &server, &facts)?);
    source.archive.narrow(tail.clone());
    if !options.yes {
        confirm().await?;
        session.master.disconnect();
    }
    // Both the checks and the question can take long.
    let (later, later_master) = session.observe().await?;
    let same_history = later.history.as_ref().is_some_and(|history| history.id == id);
    let same_master = later.upstream.address == status.upstream.address
        && later_master.follows == master.follows
        && (later_master.id == master.id || master.follows.is_some());
    if !same_history || !same_master {
        return Err(RestoreError::ChangedMeanwhile);
    }
    check(session, config, &later, &later_master).await?;

    let point = Point { typed, id, offset: tail.end.get() };
    transfer::run(session, server, tls, source.archive, &point).await?;
    finish(session, &point, "Restored").await
}

fn was_promoted_at(master: &MasterState, point: &Point) -> bool {
    master.follows.is_none()
        && master.previous.as_ref().is_some_and(|(id, end)| *id == point.id && *end == point.offset)
}

/// Refuses where the master cannot be taken back, or would not stay there.
async fn check(
    session: &mut Session<'_>,
    config: &Config,
    status: &Status,
    master: &MasterState,
) -> Result<(), RestoreError> {
    if master.is_cluster_node {
        return Err(RestoreError::Cluster);
    }
    let is_interrupted = master.follows.is_some() && master.follows == session.journal.proxy();
    match &master.follows {
        Some(other) if !is_interrupted => return Err(RestoreError::NotMaster(other.clone())),
        _ if status.guard.master_gone_back => return Err(RestoreError::GoneBack),
        _ if plan::is_stranger(status, master) => return Err(RestoreError::Stranger),
        None if status.upstream.link == "up" && status.guard.holding.is_some() => {
            return Err(RestoreError::ReplicasHaveMore);
        }
        None if !["up", "holding"].contains(&status.upstream.link.as_str()) => {
            return Err(RestoreError::NotFollowing { link: plan::link(&status.upstream) });
        }
        _ => {}
    }
    match session.master.is_watched_by_sentinel().await? {
        Some(true) => Err(RestoreError::Sentinel),
        None if matches!(config.upstream.master, config::Master::Sentinel(_)) => Err(RestoreError::Sentinel),
        _ => Ok(()),
    }
}

/// Makes sure that the master can be given all of it, before it drops what it has. True if `tail` has a message.
fn prove(source: &Source<'_>, master: &MasterState, tail: Range<Offset>) -> Result<bool, RestoreError> {
    let snapshot = source.archive.snapshot_for(tail.start).ok_or(RestoreError::NoHistory)?;
    master.check_loads(snapshot.format)?;
    Ok(notice::read_through(&source.archive, snapshot, tail)?)
}

async fn finish(session: &mut Session<'_>, point: &Point, outcome: &str) -> Result<(), RestoreError> {
    session.put_settings_back().await?;
    let keys = session.await_proxy(|master| was_promoted_at(master, point)).await?.keys;
    session.renew_files().await;
    session.journal.remove()?;
    // The restore has succeeded, whether or not anyone reads this.
    let _ = print(format_args!(
        "{outcome}: {} went back to offset {}, has {}, and the proxy follows it.\n",
        session.master.address,
        point.offset,
        count(keys, "key")
    ));
    Ok(())
}
