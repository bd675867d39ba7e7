//! What the operator says: the options, and the answer to the question.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::config::{self, Address, Config, Credentials, Secret};
use crate::recover::point::PointOptions;
use crate::recover::restore::error::{PASSWORD_VARIABLE, RestoreError};
use crate::recover::source::SourceOptions;
use crate::recover::target::helper::HelperOptions;
use crate::terminal::note;

#[derive(Debug, clap::Args)]
pub struct RestoreOptions {
    #[command(flatten)]
    pub point: PointOptions,

    #[command(flatten)]
    pub source: SourceOptions,

    /// Write back only the keys that match this pattern, as ordinary writes. That works under Sentinel and in a Cluster
    #[arg(long, value_name = "GLOB", allow_hyphen_values = true, conflicts_with_all = ["proxy_address", "serve_on"])]
    pub keys: Option<OsString>,

    /// With --keys, overwrite those that exist
    #[arg(long, requires = "keys")]
    pub replace: bool,

    /// With --keys, list them and change nothing
    #[arg(long, requires = "keys")]
    pub dry_run: bool,

    /// With --keys, the master or Cluster node to write to [default: the proxy's master]
    #[arg(long, value_name = "ADDR", requires = "keys")]
    pub to: Option<Address>,

    #[command(flatten)]
    pub helper: HelperOptions,

    /// Do not ask before overwriting the master's data
    #[arg(long, short)]
    pub yes: bool,

    /// User on the master that may run INFO, CONFIG and REPLICAOF, or RESTORE for --keys [default: the upstream's login]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,

    /// File with that user's password; or put the password in PSYNC_PROXY_RESTORE_PASSWORD
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,

    /// In node mode, a Sentinel to fail over through. It is needed with a password file [default: the first to say hello]
    #[arg(long, value_name = "ADDR")]
    pub sentinel: Option<Address>,

    /// In node mode, the user on the Sentinels
    #[arg(long, value_name = "NAME", requires = "sentinel_password_file")]
    sentinel_user: Option<String>,

    /// In node mode, a file with the Sentinels' password [default: the master's login, or none]
    #[arg(long, value_name = "FILE")]
    sentinel_password_file: Option<PathBuf>,

    /// The address at which the master can reach the proxy's replica port [default: the announced
    /// address, or else this host's address towards the master]
    #[arg(long, value_name = "ADDR")]
    pub proxy_address: Option<Address>,

    /// With --at or --offset, where this command listens for the master [default: this host's
    /// address towards the master, and any free port]
    #[arg(long, value_name = "IP:PORT")]
    pub serve_on: Option<SocketAddr>,

    /// Give up after this many seconds without progress
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,
}

pub fn credentials(config: &Config, options: &RestoreOptions) -> Result<Option<Credentials>, RestoreError> {
    let password = match &options.password_file {
        Some(path) => Some(read_password(path)?),
        None => std::env::var(PASSWORD_VARIABLE).ok().filter(|text| !text.is_empty()).map(Secret::new),
    };
    match (options.user.clone(), password) {
        (username, Some(password)) => Ok(Some(Credentials { username, password })),
        (Some(_), None) => Err(RestoreError::NoPassword),
        (None, None) => Ok(config.upstream.credentials.clone()),
    }
}

/// Whether the operator has given any login but the proxy's own.
pub fn has_own_login(options: &RestoreOptions) -> bool {
    options.password_file.is_some()
        || options.sentinel_password_file.is_some()
        || std::env::var(PASSWORD_VARIABLE).is_ok_and(|text| !text.is_empty())
}

/// `None` unless the Sentinels have a login of their own.
pub fn sentinel_credentials(options: &RestoreOptions) -> Result<Option<Credentials>, RestoreError> {
    let password = options.sentinel_password_file.as_deref().map(read_password).transpose()?;
    Ok(password.map(|password| Credentials { username: options.sentinel_user.clone(), password }))
}

fn read_password(path: &Path) -> Result<Secret, RestoreError> {
    config::read_password_file(path).map_err(|source| RestoreError::PasswordFile { path: path.into(), source })
}

pub async fn confirm() -> Result<(), RestoreError> {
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
