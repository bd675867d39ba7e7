//! `restore --at` and `--offset`: takes the master back to a point on its own history.
//!
//! This command is the master's master for a moment, and serves it a snapshot and the stream up to the point. The
//! promotion that follows is, to the proxy and to every replica, a failover to a replica that was lagging.
//!
//! Invariant: the master is promoted only at exactly the point, or untouched. Until then the proxy waits for it and
//! discards nothing, so a second run can finish the first, or a plain `restore` take it back.

mod notice;
mod transfer;

use std::ops::Range;

use crate::admin::status::{ReportedLink, Status};
use crate::config::{self, Config};
use crate::net::Tls;
use crate::protocol::Offset;
use crate::recover::point;
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::options::{RestoreOptions, confirm};
use crate::recover::restore::plan;
use crate::recover::source::{RecoverySource, Replay};
use crate::recover::target::live::journal::JournalPoint;
use crate::recover::target::live::master::MasterState;
use crate::recover::target::live::session::RestoreSession;
use crate::terminal::{count, note, print};

pub async fn run(
    session: &mut RestoreSession<'_>,
    config: &Config,
    tls: &Tls,
    options: &RestoreOptions,
    typed: String,
) -> Result<(), RestoreError> {
    let (status, master) = session.observe().await?;
    // Ignore the journal of a run that ended before it demoted the master, since somebody may type the same words days
    // later.
    let interrupted =
        session.journal.point().filter(|point| master.follows.is_some() || master.id != point.id).cloned();
    let resumed = interrupted.clone().filter(|point| point.typed == typed);
    if let Some(point) = resumed.as_ref().filter(|point| was_promoted_at(&master, point)) {
        // Somebody who types the same words much later may be dealing with another accident.
        if session.journal.is_old() && status.upstream.state() == ReportedLink::Up {
            session.put_settings_back().await?;
            session.journal.remove()?;
            return Err(RestoreError::OldJournal(point.offset));
        }
        return finish(session, point, "Finished an interrupted restore").await;
    }
    check(session, config, &status, &master).await?;

    let source = RecoverySource::open(config, tls).await?;
    let id = source.stored.history.id().to_string();
    if status.history.as_ref().is_none_or(|history| history.id != id) {
        return Err(RestoreError::OtherDirectory);
    }
    let resumed = resumed.filter(|point| point.id == id);
    let tail = match &resumed {
        Some(point) => options.point.admit(&source.stored, point::by_offset(&source, Offset::new(point.offset))?)?,
        None => options.point.resolve(&source)?.ok_or(RestoreError::NoHistory)?,
    };
    let discarded = notice::Discarded::after(&source.stored, tail.end);
    let is_level = master.follows.is_none() && master.id == id && master.offset <= source.stored.end.get();
    if is_level && session.journal.proxy().is_none() && discarded.is_nothing() {
        let _ = print(format_args!("Nothing to restore: there has been no write since offset {}.\n", tail.end));
        return Ok(());
    }

    let has_messages = prove(&source, &master, tail.clone())?;
    let server = transfer::prepare(session, config, options).await?;
    let facts = notice::NoticeFacts {
        master: &master,
        tail: tail.clone(),
        discarded,
        has_messages,
        interrupted,
        typed: &typed,
    };
    note(notice::describe(&source.stored, &session.master.address, &server, &facts)?);
    let replay = Replay::new(source, tail.clone())?;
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

    let point = JournalPoint { typed, id, offset: tail.end.get() };
    transfer::run(session, server, tls, replay, &point).await?;
    finish(session, &point, "Restored").await
}

fn was_promoted_at(master: &MasterState, point: &JournalPoint) -> bool {
    master.follows.is_none()
        && master.previous.as_ref().is_some_and(|(id, end)| *id == point.id && *end == point.offset)
}

/// Refuses where the master cannot be taken back, or would not stay there.
async fn check(
    session: &mut RestoreSession<'_>,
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
        None if status.upstream.state() == ReportedLink::Up && status.guard.holding.is_some() => {
            return Err(RestoreError::ReplicasHaveMore);
        }
        None if !matches!(status.upstream.state(), ReportedLink::Up | ReportedLink::Holding) => {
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

/// Verifies the snapshot and `tail` before the master drops what it has. Returns true if `tail` has a Pub/Sub message.
fn prove(source: &RecoverySource<'_>, master: &MasterState, tail: Range<Offset>) -> Result<bool, RestoreError> {
    let snapshot = source.stored.snapshot_for(tail.start).ok_or(RestoreError::NoHistory)?;
    master.check_loads(snapshot.format)?;
    Ok(notice::read_through(&source.stored, snapshot, tail)?)
}

async fn finish(session: &mut RestoreSession<'_>, point: &JournalPoint, outcome: &str) -> Result<(), RestoreError> {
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
