//! `restore`: gives the master the proxy's data, all of it or as it was at some point, or only chosen keys.

pub(super) mod error;
mod heal;
mod keys;
mod latest;
mod options;
mod past;
pub(super) mod plan;
mod transfer;

use std::time::Duration;

pub use self::error::RestoreError;
pub use self::heal::{FoundSentinel, SentinelChoice};
use self::keys::KeysError;
pub use self::options::RestoreOptions;
use crate::admin::client::Api;
use crate::config::Config;
use crate::net::Tls;
use crate::recover::target::live::journal::Journal;
use crate::recover::target::live::master::LiveMaster;
use crate::recover::target::live::session::RestoreSession;

pub async fn run(api: &Api, config: &Config, tls: &Tls, options: &RestoreOptions) -> Result<(), RestoreError> {
    if let Some(glob) = &options.keys {
        return keys::run(config, tls, options, glob.as_encoded_bytes()).await;
    }
    if options.source.names_archive() {
        return Err(KeysError::ArchiveNeedsKeys.into());
    }
    let status = api.status().await?;
    let address = status.upstream.address.as_ref().and_then(|address| address.parse().ok());
    let address = address.ok_or(RestoreError::NoMaster)?;
    let journal = Journal::open(&config.storage.dir, &address)?;
    let master = LiveMaster::new(address, tls, options::credentials(config, options)?);
    let mut session = RestoreSession { api, master, journal, patience: Duration::from_secs(options.timeout.into()) };
    match options.point.typed() {
        Some(typed) => past::run(&mut session, config, tls, options, typed).await,
        // A journal means that an earlier run has begun to refill the master.
        None if status.node.is_some()
            && session.journal.proxy().is_none()
            && heal::run(&mut session, options).await? =>
        {
            Ok(())
        }
        None => latest::run(&mut session, config, options).await,
    }
}
