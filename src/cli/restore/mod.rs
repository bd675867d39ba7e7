//! `restore`: makes a master that lost its data a replica of the proxy, then promotes it.
//! Invariant: a master that holds only a part of our history is never promoted, since the proxy
//! could then rewind to it. Every other step can be repeated, so a second run finishes the first.

mod error;
mod journal;
mod master;
mod plan;
mod transfer;

use std::io::{self, BufRead, Read};
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use self::error::RestoreError;
use self::journal::Journal;
use self::master::{Master, MasterState};
use self::plan::Plan;
use super::actions::fetch_snapshot;
use super::api::Api;
use super::output::{count, note, print};
use crate::admin::status::Status;
use crate::config::{self, Address, Config, Credentials, Secret};
use crate::net::Tls;

const PASSWORD_VARIABLE: &str = "PSYNC_PROXY_RESTORE_PASSWORD";
const POLL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Do not ask before overwriting the master's data
    #[arg(long, short)]
    yes: bool,

    /// User on the master that may run INFO, CONFIG and REPLICAOF [default: the upstream's login]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,

    /// File with that user's password; or put the password in PSYNC_PROXY_RESTORE_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,

    /// The address at which the master can reach the proxy's replica port [default: the announced
    /// address, or else this host's address towards the master]
    #[arg(long, value_name = "ADDR")]
    proxy_address: Option<Address>,

    /// Give up after this many seconds without progress
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

/// What every step works with.
struct Restore<'a> {
    api: &'a Api,
    master: Master<'a>,
    journal: Journal,
    /// Where the master reaches the proxy.
    proxy: Address,
    patience: Duration,
}

pub async fn run(api: &Api, config: &Config, tls: &Tls, options: &Options) -> Result<(), RestoreError> {
    let status = api.status().await?;
    let address = status.upstream.address.as_ref().and_then(|address| address.parse().ok());
    let address = address.ok_or(RestoreError::NoMaster)?;
    let journal = Journal::open(&config.storage.dir, &address)?;
    let mut master = Master::new(address, tls, credentials(config, options)?);
    let proxy = match options.proxy_address.clone().or_else(|| journal.proxy()) {
        Some(proxy) => proxy,
        None => plan::proxy_address(&status, &config.upstream, master.local_ip().await?)?,
    };
    let patience = Duration::from_secs(options.timeout.into());
    let mut restore = Restore { api, master, journal, proxy, patience };

    let (mut plan, mut status, state) = restore.survey().await?;
    if plan == Plan::Start && !plan::has_snapshot(&status) {
        status = restore.snapshot_from_donor(status).await?;
    }
    if plan != Plan::Nothing {
        let changes = restore.master.changes_for(&config.downstream).await?;
        note(plan::describe(plan, &status, &state, &restore.proxy, &changes, config));
        if !options.yes {
            confirm().await?;
            restore.master.disconnect();
            // The question may have stood open while someone else dealt with the incident.
            (plan, status, _) = restore.survey().await?;
        }
    }
    if plan != Plan::Nothing {
        restore.transfer(&status, &config.downstream).await?;
    }
    restore.finish(plan).await
}

impl Restore<'_> {
    /// Looks at both sides. A master that has just started gets time to load, and the proxy time
    /// to notice it.
    async fn survey(&mut self) -> Result<(Plan, Status, MasterState), RestoreError> {
        let started = Instant::now();
        let mut told = false;
        loop {
            let state = self.master.state().await?;
            let status = self.api.status().await?;
            let ours = [Some(self.proxy.clone()), self.journal.proxy()];
            let copying = state.follows.is_some() && ours.contains(&state.follows);
            match plan::decide(&status, &state, copying) {
                Err(RestoreError::NotHolding { link }) if started.elapsed() < self.patience => {
                    if !std::mem::replace(&mut told, true) {
                        note(format_args!("Waiting for the guard to hold. The proxy's link is {link}"));
                    }
                    tokio::time::sleep(POLL).await;
                }
                plan => return Ok((plan?, status, state)),
            }
        }
    }

    async fn snapshot_from_donor(&self, mut status: Status) -> Result<Status, RestoreError> {
        if !status.fetch.donors.is_empty() {
            note("The proxy has no usable snapshot, so it is asking the donors for one.");
            if let Err(error) = fetch_snapshot(self.api).await {
                note(format_args!("warning: {error}"));
            }
            status = self.api.status().await?;
        }
        if plan::has_snapshot(&status) {
            return Ok(status);
        }
        Err(RestoreError::NoSnapshot { advice: plan::replica_advice(&status) })
    }

    /// Puts the settings back, and waits for the proxy to follow the master again.
    async fn finish(&mut self, plan: Plan) -> Result<(), RestoreError> {
        let interrupted = self.journal.proxy().is_some();
        // Before the journal goes, so that a second run repeats it.
        if (interrupted || plan != Plan::Nothing)
            && let Err(error) = self.master.replace_rdb_file(self.patience).await
        {
            note(format_args!(
                "warning: {error}. The master's RDB file may hold the snapshot without the later writes, which a \
                 restart would lose; have it save, or delete the file if it keeps nothing on disk"
            ));
        }
        self.put_settings_back().await?;
        let started = Instant::now();
        let keys = loop {
            let (Status { upstream, history, .. }, master) = self.observe().await?;
            // The link may already have been up before the promotion, which is about to end it.
            if upstream.link == "up" && history.is_some_and(|history| history.id == master.id) {
                break count(master.keys, "key");
            }
            if started.elapsed() > self.patience {
                return Err(RestoreError::NotFollowed { link: plan::link(&upstream) });
            }
            tokio::time::sleep(POLL).await;
        };
        let master = &self.master.address;
        let outcome = match plan {
            Plan::Nothing if interrupted => "Finished an interrupted restore",
            Plan::Nothing => "Nothing to restore",
            Plan::Start | Plan::Resume => "Restored",
        };
        // The restore has succeeded, whether or not anyone reads this.
        let _ = print(format_args!("{outcome}: {master} has {keys}, and the proxy follows it.\n"));
        Ok(())
    }

    async fn put_settings_back(&mut self) -> Result<(), RestoreError> {
        for change in self.journal.changes() {
            // Any other value was never changed, or was set by a restart or an operator since.
            if self.master.setting(&change.name).await?.as_ref() == Some(&change.needed) {
                self.master.set(&change.name, &change.found).await?;
            }
        }
        self.journal.remove()
    }
}

fn credentials(config: &Config, options: &Options) -> Result<Option<Credentials>, RestoreError> {
    let password = match &options.password_file {
        Some(path) => Some(
            config::read_password_file(path)
                .map_err(|source| RestoreError::PasswordFile { path: path.clone(), source })?,
        ),
        None => std::env::var(PASSWORD_VARIABLE).ok().filter(|text| !text.is_empty()).map(Secret::new),
    };
    match (options.user.clone(), password) {
        (username, Some(password)) => Ok(Some(Credentials { username, password })),
        (Some(_), None) => Err(RestoreError::NoPassword),
        (None, None) => Ok(config.upstream.credentials.clone()),
    }
}

async fn confirm() -> Result<(), RestoreError> {
    note("Go on? Type yes, or anything else to stop.");
    let answer = tokio::task::spawn_blocking(|| {
        let mut line = String::new();
        io::stdin().lock().take(256).read_line(&mut line).map(|_| line)
    });
    match answer.await {
        Ok(Ok(line)) if ["y", "yes"].contains(&line.trim().to_lowercase().as_str()) => Ok(()),
        _ => Err(RestoreError::Declined),
    }
}
