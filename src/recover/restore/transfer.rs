//! The part of a restore that changes the master: demote it, watch it catch up, promote it.

use crate::admin::status::Status;
use crate::config::{Address, DownstreamConfig};
use crate::recover::restore::error::RestoreError;
use crate::recover::target::live::session::{POLL, RestoreSession};
use crate::recover::target::watch::SyncWatch;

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
        Err(error) => Err(retreat(session, proxy, id, error).await),
    }
}

/// Returns once the master has applied everything that the proxy holds of the history `id`.
async fn catch_up(session: &mut RestoreSession<'_>, proxy: &Address, id: &str) -> Result<(), RestoreError> {
    let mut watch = SyncWatch::new("Waiting for the master to sync");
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
                watch.observe(&master, master.reach(id), start..head);
                if status.fetch.running && master.reach(id).is_none() {
                    watch.start_over();
                }
                RestoreError::Stalled
            }
        };
        if watch.is_stalled(session.patience) {
            return Err(trouble);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// After a failure, undoes as much as is safe, and returns the error to report.
async fn retreat(session: &mut RestoreSession<'_>, proxy: &Address, id: &str, error: RestoreError) -> RestoreError {
    let Ok(master) = session.master.state().await else {
        return RestoreError::Unfinished(error.into());
    };
    let untouched = master.id != id && master.receiving.is_none() && master.loading.is_none();
    let error = match (master.follows, error) {
        (None, error) => error,
        (Some(_), RestoreError::Stalled) if untouched => RestoreError::NeverSynced { proxy: proxy.clone() },
        (_, error) => return RestoreError::Unfinished(error.into()),
    };
    match session.undo(proxy).await {
        Ok(()) => error,
        Err(error) => RestoreError::Unfinished(error.into()),
    }
}
