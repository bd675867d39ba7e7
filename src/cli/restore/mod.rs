//! `restore`: gives the master the proxy's data, all of it or as it was at some point.

mod error;
mod journal;
mod latest;
mod master;
mod options;
mod past;
mod plan;
mod session;
mod transfer;

use std::time::Duration;

pub use self::error::RestoreError;
use self::journal::Journal;
use self::master::Master;
pub use self::options::Options;
use self::session::Session;
use crate::cli::api::Api;
use crate::config::Config;
use crate::net::Tls;

pub async fn run(api: &Api, config: &Config, tls: &Tls, options: &Options) -> Result<(), RestoreError> {
    let status = api.status().await?;
    let address = status.upstream.address.as_ref().and_then(|address| address.parse().ok());
    let address = address.ok_or(RestoreError::NoMaster)?;
    let journal = Journal::open(&config.storage.dir, &address)?;
    let master = Master::new(address, tls, options::credentials(config, options)?);
    let mut session = Session { api, master, journal, patience: Duration::from_secs(options.timeout.into()) };
    match options.point.typed() {
        Some(typed) => past::run(&mut session, config, tls, options, typed).await,
        None => latest::run(&mut session, config, options).await,
    }
}
