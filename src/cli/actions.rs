//! The subcommands that ask one thing of a running proxy: `refresh`, `accept` and `health`.

use std::time::Duration;

use hyper::Method;
use serde::Deserialize;

use super::Failure;
use super::api::{Api, ApiError};
use super::output::{print, printable};
use super::progress::Progress;
use crate::admin::status::{SnapshotStatus, Status};
use crate::config::human_bytes;

const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error("no snapshot was fetched: {0}")]
    Failed(String),
    #[error("the proxy restarted during the fetch; run the command again")]
    Restarted,
}

pub async fn refresh(api: &Api) -> Result<(), Failure> {
    let SnapshotStatus { size_bytes, format, offset, .. } = fetch_snapshot(api).await?;
    let size = human_bytes(size_bytes);
    let format = printable(&format);
    Ok(print(format_args!("Fetched a snapshot of {size} ({format}) at offset {offset}.\n"))?)
}

/// Has the proxy fetch a snapshot, and waits for the outcome. A save may take any time, so the
/// bound on this wait is the proxy's own: it ends a fetch whose source falls silent.
pub async fn fetch_snapshot(api: &Api) -> Result<SnapshotStatus, FetchError> {
    #[derive(Deserialize)]
    struct Accepted {
        finished: u64,
    }

    let mut uptime = api.status().await?.uptime_seconds;
    let Accepted { finished } = api.json(Method::POST, "/snapshot/refresh").await?;
    let mut progress = Progress::new();
    loop {
        let Status { uptime_seconds, fetch, snapshot, .. } = api.status().await?;
        if uptime_seconds < uptime || fetch.finished < finished {
            return Err(FetchError::Restarted);
        }
        if fetch.finished > finished {
            return snapshot.filter(|_| fetch.last_error.is_none()).ok_or_else(|| {
                let cause = fetch.last_error.as_deref().unwrap_or("it was discarded; see the proxy's log");
                FetchError::Failed(printable(cause))
            });
        }
        match fetch.received_bytes {
            Some(bytes) => progress.show("Fetching the snapshot", bytes, 0),
            None => progress.show("Waiting for a snapshot", 0, 0),
        }
        uptime = uptime_seconds;
        tokio::time::sleep(POLL).await;
    }
}

pub async fn accept(api: &Api) -> Result<(), Failure> {
    let held = api.status().await?.guard.holding;
    api.request(Method::POST, "/guard/accept").await?;
    if let Some(reason) = held {
        print(format_args!("The guard was holding: {}\n", printable(&reason)))?;
    }
    Ok(print("Accepted. The replicas will get the data that the master has now.\n")?)
}

pub async fn health(api: &Api) -> Result<(), Failure> {
    api.request(Method::GET, "/healthz").await?;
    Ok(print("ok\n")?)
}
