//! `restore` with no point: makes a master that lost its data a replica of the proxy, then promotes it.
//!
//! Invariant: a master that holds only a part of our history is never promoted, since the proxy could then rewind to
//! it. Every other step can be repeated, so a second run finishes the first.

use std::time::Instant;

use crate::admin::client::Api;
use crate::admin::client::fetch_snapshot;
use crate::admin::status::Status;
use crate::config::{Address, Config};
use crate::protocol::RdbFormat;
use crate::reasons::Stale;
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::options::{RestoreOptions, confirm};
use crate::recover::restore::plan::{self, RestorePlan};
use crate::recover::restore::transfer;
use crate::recover::source::{OUTSIDE_CHANGE, has_donor, warn_of_unproved};
use crate::recover::target::live::master::MasterState;
use crate::recover::target::live::session::{POLL, RestoreSession};
use crate::store::StoredHistory;
use crate::terminal::{count, note, print, printable};

pub async fn run(
    session: &mut RestoreSession<'_>,
    config: &Config,
    options: &RestoreOptions,
) -> Result<(), RestoreError> {
    let given_up = session.journal.point().cloned();
    let proxy = match options.proxy_address.clone().or(session.journal.proxy().filter(|_| given_up.is_none())) {
        Some(proxy) => proxy,
        None => plan::proxy_address(&session.api.status().await?, &config.upstream, session.master.local_ip().await?)?,
    };
    let (mut plan, mut status, state) = survey(session, &proxy).await?;
    let lacks_snapshot = plan == RestorePlan::Start && !plan::has_snapshot(&status);
    if lacks_snapshot || (plan != RestorePlan::Nothing && replays_timed_command(&status, &state, config)) {
        status = snapshot_from_donor(session.api, status).await?;
    }
    let format = status.snapshot.as_ref().and_then(|snapshot| RdbFormat::parse(snapshot.format.as_bytes()));
    if let Some(format) = format.filter(|_| plan == RestorePlan::Start) {
        state.check_loads(format)?;
    }
    if plan != RestorePlan::Nothing {
        if replays_timed_command(&status, &state, config) {
            if !options.point.allow_timed_commands {
                return Err(RestoreError::TimedCommand { advice: plan::replica_advice(&status) });
            }
            note("warning: a timed command will be run late");
        }
        match plan::stale_reason(&status, &state) {
            Some(Stale::OutsideChange) => note(format_args!("warning: {OUTSIDE_CHANGE}, and that change is lost")),
            Some(Stale::UnprovedCommand) => {
                let name = status.snapshot.as_ref().and_then(|snapshot| snapshot.stale_command.as_deref());
                warn_of_unproved(&printable(name.unwrap_or_default()));
            }
            _ => {}
        }
        if let Some(point) = given_up {
            note(format_args!(
                "This gives up the interrupted restore to offset {}: the master gets all later writes too.",
                point.offset
            ));
        }
        let changes = session.master.changes_for(&config.downstream).await?;
        note(plan::describe(plan, &status, &state, &proxy, &changes, config));
        if !options.yes {
            confirm().await?;
            session.master.disconnect();
            // The question may have stood open while someone else dealt with the incident.
            (plan, status, _) = survey(session, &proxy).await?;
        }
    }
    if plan != RestorePlan::Nothing {
        transfer::run(session, &proxy, &status, &config.downstream).await?;
    }
    finish(session, plan).await
}

fn replays_timed_command(status: &Status, master: &MasterState, config: &Config) -> bool {
    let is_in_files = |stored: StoredHistory| {
        let newest = stored.snapshots.last().map_or(stored.end, |newest| newest.offset);
        stored.find_timed(newest..stored.end).is_ok_and(|found| found.is_some())
    };
    match plan::stale_reason(status, master) {
        // The status names only the gravest reason.
        Some(Stale::OutsideChange) => StoredHistory::open(&config.storage.dir).is_ok_and(is_in_files),
        reason => reason == Some(Stale::TimedCommand),
    }
}

/// Looks at both sides. A master that has just started gets time to load, and the proxy time
/// to notice it.
async fn survey(
    session: &mut RestoreSession<'_>,
    proxy: &Address,
) -> Result<(RestorePlan, Status, MasterState), RestoreError> {
    let started = Instant::now();
    let mut told = false;
    loop {
        let state = session.master.state().await?;
        let status = session.api.status().await?;
        let ours = [Some(proxy.clone()), session.journal.proxy()];
        let copying = state.follows.is_some() && ours.contains(&state.follows);
        match plan::decide(&status, &state, copying) {
            Err(RestoreError::NotHolding { link }) if started.elapsed() < session.patience => {
                if !std::mem::replace(&mut told, true) {
                    note(format_args!("Waiting for the guard to hold. The proxy's link is {link}"));
                }
                tokio::time::sleep(POLL).await;
            }
            plan => return Ok((plan?, status, state)),
        }
    }
}

async fn snapshot_from_donor(api: &Api, mut status: Status) -> Result<Status, RestoreError> {
    if has_donor(&status) {
        note("The proxy has no snapshot that it can replay from safely, so it is asking for one.");
        if let Err(error) = fetch_snapshot(api).await {
            note(format_args!("warning: {error}"));
        }
        status = api.status().await?;
    }
    if plan::has_snapshot(&status) {
        return Ok(status);
    }
    Err(RestoreError::NoSnapshot { advice: plan::replica_advice(&status) })
}

async fn finish(session: &mut RestoreSession<'_>, plan: RestorePlan) -> Result<(), RestoreError> {
    let interrupted = session.journal.proxy().is_some();
    if interrupted || plan != RestorePlan::Nothing {
        session.renew_files().await;
    }
    session.put_settings_back().await?;
    session.journal.remove()?;
    let keys = count(session.await_proxy(|_| false).await?.keys, "key");
    let master = &session.master.address;
    let outcome = match plan {
        RestorePlan::Nothing if interrupted => "Finished an interrupted restore",
        RestorePlan::Nothing => "Nothing to restore",
        RestorePlan::Start | RestorePlan::Resume => "Restored",
    };
    // The restore has succeeded, whether or not anyone reads this.
    let _ = print(format_args!("{outcome}: {master} has {keys}, and the proxy follows it.\n"));
    Ok(())
}
