//! The subcommands that ask one thing of a running proxy: `refresh`, `accept` and `health`.

use hyper::Method;

use super::CliFailure;
use crate::admin::client::{Api, fetch_snapshot, fetch_snapshot_from_master};
use crate::admin::status::SnapshotStatus;
use crate::config::human_bytes;
use crate::terminal::{print, printable};

pub async fn refresh(api: &Api, from_master: bool) -> Result<(), CliFailure> {
    let fetched = if from_master { fetch_snapshot_from_master(api).await } else { fetch_snapshot(api).await };
    let SnapshotStatus { size_bytes, format, offset, .. } = fetched?;
    let size = human_bytes(size_bytes);
    let format = printable(&format);
    Ok(print(format_args!("Fetched a snapshot of {size} ({format}) at offset {offset}.\n"))?)
}

pub async fn accept(api: &Api) -> Result<(), CliFailure> {
    let held = api.status().await?.guard.holding;
    api.request(Method::POST, "/guard/accept").await?;
    if let Some(reason) = held {
        print(format_args!("The guard was holding: {}\n", printable(&reason)))?;
    }
    Ok(print("Accepted. The replicas will get the data that the master has now.\n")?)
}

pub async fn health(api: &Api, caught_up: bool) -> Result<(), CliFailure> {
    api.request(Method::GET, if caught_up { "/caughtup" } else { "/healthz" }).await?;
    Ok(print("ok\n")?)
}
