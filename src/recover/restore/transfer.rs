//! The part of a restore that changes the master: demote it, watch it catch up, promote it.

use std::time::Instant;

use crate::admin::status::Status;
use crate::config::{Address, DownstreamConfig};
use crate::recover::restore::error::RestoreError;
use crate::recover::target::live::session::{POLL, RestoreSession};
use crate::terminal::ProgressDisplay;

/// In the order in which the master goes through them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SyncStage {
    Waiting,
    Receiving,
    Loading,
    Replaying,
}

impl SyncStage {
    fn label(self) -> &'static str {
        match self {
            Self::Waiting => "Waiting for the master to sync",
            Self::Receiving => "Sending the snapshot",
            Self::Loading => "Loading the snapshot",
            Self::Replaying => "Replaying later writes",
        }
    }
}

pub async fn run(
    session: &mut RestoreSession<'_>,
    proxy: &Address,
    status: &Status,
    downstream: &DownstreamConfig,
) -> Result<(), RestoreError> {
    let id = &status.history.as_ref().ok_or(RestoreError::NoHistory)?.id;
    let outcome = async {
        let changes = session.master.changes_for(downstream).await?;
        session.demote(proxy, &changes, None).await?;
        catch_up(session, proxy, id).await?;
        session.master.promote().await
    };
    match outcome.await {
        Ok(()) => Ok(()),
        Err(error) => Err(retreat(session, id, error).await),
    }
}

/// Returns once the master has applied everything that the proxy holds of the history `id`.
async fn catch_up(session: &mut RestoreSession<'_>, proxy: &Address, id: &str) -> Result<(), RestoreError> {
    let mut progress = ProgressDisplay::new();
    // Only a new furthest point is progress, so a sync that keeps starting over times out.
    let mut furthest = (SyncStage::Waiting, 0);
    let mut advanced = Instant::now();
    loop {
        // Either side may be busy or restarting for a while.
        let trouble = match session.observe().await {
            Err(error) => error,
            Ok((status, master)) => {
                let history = status.history.as_ref().filter(|history| history.id == id);
                let head = history.ok_or(RestoreError::HistoryChanged)?.offset;
                if master.follows.as_ref() != Some(proxy) {
                    return Err(RestoreError::LeftProxy);
                }
                if master.reach(id).is_some_and(|reach| reach >= head) {
                    return Ok(());
                }
                let start = status.snapshot.map_or(0, |snapshot| snapshot.offset);
                let (stage, (done, total)) = match (master.reach(id), master.loading, master.receiving) {
                    (Some(reach), ..) => {
                        (SyncStage::Replaying, (reach.saturating_sub(start), head.saturating_sub(start)))
                    }
                    (_, Some(bytes), _) => (SyncStage::Loading, bytes),
                    (.., Some(bytes)) => (SyncStage::Receiving, bytes),
                    _ => (SyncStage::Waiting, (status.fetch.received_bytes.unwrap_or(0), 0)),
                };
                progress.show(stage.label(), done, total);
                // A newer snapshot moves the start of the replay, but not the master's offset.
                let point = (stage, master.reach(id).unwrap_or(done));
                if point > furthest || (stage == SyncStage::Waiting && status.fetch.running) {
                    furthest = point.max(furthest);
                    advanced = Instant::now();
                }
                RestoreError::Stalled
            }
        };
        if advanced.elapsed() > session.patience {
            return Err(trouble);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// After a failure, undoes as much as is safe, and returns the error to report.
async fn retreat(session: &mut RestoreSession<'_>, id: &str, error: RestoreError) -> RestoreError {
    let Ok(master) = session.master.state().await else {
        return RestoreError::Unfinished(error.into());
    };
    let untouched = master.id != id && master.receiving.is_none() && master.loading.is_none();
    let (undone, error) = match (master.follows, error) {
        (None, error) => (true, error),
        (Some(proxy), RestoreError::Stalled) if untouched => match session.master.promote().await {
            Ok(()) => (true, RestoreError::NeverSynced { proxy }),
            Err(error) => (false, error),
        },
        (_, error) => (false, error),
    };
    if !undone {
        return RestoreError::Unfinished(error.into());
    }
    match session.put_settings_back().await.and_then(|()| session.journal.remove()) {
        Ok(()) => error,
        Err(error) => RestoreError::Unfinished(error.into()),
    }
}
