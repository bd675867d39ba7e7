//! The command line: with no subcommand it runs the proxy.

mod actions;
mod archive;
mod check;
mod copy_binary;
mod doctor;
mod inject;
mod status;
mod status_all;
mod status_view;
mod verify;

use std::error::Error;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::admin::client::{Api, ApiError, FetchError};
use crate::admin::health::HealthState;
use crate::app;
use crate::archive::ArchiveError;
use crate::config::{ConfigError, Sources};
use crate::net::Tls;
use crate::proxy::Settings;
use crate::recover::{self, RecoverError, export, log, prepare, restore, top};
use crate::terminal;

/// `EX_USAGE`: starting again with the same settings will not help.
const BAD_SETTINGS: u8 = 64;
const FAILED: u8 = 1;
/// The exit codes of `doctor` and `status --all`. Clap takes 2 for a wrong option.
const NOT_HEALTHY: u8 = 3;
const FAILING: u8 = 4;
/// `archive compact` has restored the data, and must not make a snapshot of it.
const NOT_FOLDED: u8 = 3;

const EXAMPLES: &str = "\
Examples:
  Follow a master, and serve replicas on 127.0.0.1:6380:
    psync-proxy --upstream redis.internal:6379
    redis-cli -p REPLICA_PORT REPLICAOF 127.0.0.1 6380

  Serve other hosts, which must give the master's password:
    export PSYNC_PROXY_UPSTREAM_PASSWORD_FILE=/run/secrets/redis
    psync-proxy --upstream redis.internal:6379 --listen 0.0.0.0:6380

  Try a config file, run with it, and watch the replicas:
    psync-proxy check --config proxy.toml
    psync-proxy --config proxy.toml
    psync-proxy status --config proxy.toml --watch

Every key of the file has a variable, PSYNC_PROXY_<TABLE>_<KEY>.";

const RESTORE_EXAMPLES: &str = "\
Examples:
  psync-proxy restore --config proxy.toml
  psync-proxy restore --config proxy.toml --user admin --password-file admin.txt
  psync-proxy restore --config proxy.toml --at '10m ago'
  psync-proxy restore --config proxy.toml --at '10m ago' --keys 'user:*' --replace

Run it beside the proxy, as its user. If it is interrupted, run it again.";

const EXPORT_EXAMPLES: &str = "\
Examples:
  psync-proxy export --config proxy.toml --output dump.rdb
  psync-proxy export --config proxy.toml --max-age 5m --output appendonly.aof
  psync-proxy export --config proxy.toml --at '10m ago' --output - | gzip > before.aof.gz

It reads the data directory, so run it as the proxy's user. The proxy may be running or not.";

const PREPARE_EXAMPLES: &str = "\
Examples:
  psync-proxy prepare --config proxy.toml --dir /data && exec redis-server --dir /data
  psync-proxy prepare --config proxy.toml --dir /new --at '1h ago' --appendonly

It replaces only an RDB that it can prove to be older, and never touches an AOF.";

const LOG_EXAMPLES: &str = "\
Examples:
  psync-proxy log --config proxy.toml --command flushall
  psync-proxy log --config proxy.toml --key user:7 --since '1h ago' --values

It reads the data directory, so run it as the proxy's user. The proxy may be running or not.";

const TOP_EXAMPLES: &str = "\
Examples:
  psync-proxy top --config proxy.toml
  psync-proxy top --config proxy.toml --since '1h ago' --depth 2
  psync-proxy top --config proxy.toml --for 10s --whole-keys --sort count --json

With no time it counts the live stream until Ctrl-C. It reads the data directory, so run it as the proxy's user.";

/// A transparent replication proxy for Redis and Valkey
///
/// The master syncs once, to the proxy, and any number of replicas sync from the proxy.
/// With no subcommand, this runs the proxy.
#[derive(Parser)]
#[command(name = "psync-proxy", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Option<CliCommand>,
    #[command(flatten)]
    sources: Sources,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Validate the settings, and print those in effect with secrets hidden. It also tries the archive's bucket
    Check {
        /// Do not try the bucket
        #[arg(long)]
        offline: bool,
    },
    /// Show a running proxy's master, link, backlog, snapshot and replicas
    Status(status::StatusOptions),
    /// Check the login, the rights, the network, the sizes, the guard and the archive, and print the fix for each problem
    ///
    /// It changes nothing. The exit code is 0 if all is well, 4 if something is critical, and otherwise 3.
    Doctor(doctor::DoctorOptions),
    /// Have a running proxy fetch a new snapshot, and wait for it
    Refresh {
        /// Take it from the master, and trust no attached replica until it has synced again: for data that has
        /// changed outside the stream
        #[arg(long)]
        from_master: bool,
    },
    /// End the guard's hold: the replicas drop their data and take the master's
    Accept,
    /// Give a master that lost its data the running proxy's copy, or take it or some keys back to an earlier point
    #[command(after_help = RESTORE_EXAMPLES)]
    Restore(restore::RestoreOptions),
    /// Write the data, as it is or as it was, to a file that a server loads: an RDB or an AOF
    #[command(after_help = EXPORT_EXAMPLES)]
    Export(export::ExportOptions),
    /// Before a server starts, put the newest data into its directory
    #[command(after_help = PREPARE_EXAMPLES)]
    Prepare(prepare::PrepareOptions),
    /// List the commands in the backlog, each with the offset just before it
    #[command(after_help = LOG_EXAMPLES)]
    Log(log::LogOptions),
    /// Rank the commands and key prefixes that make up the replication stream, live or over a past time
    #[command(after_help = TOP_EXAMPLES)]
    Top(top::TopOptions),
    /// List, check, compact or forget what the archive in object storage holds
    #[command(subcommand, after_help = archive::EXAMPLES)]
    Archive(archive::ArchiveCommand),
    /// Check every byte of a data directory that no proxy is using
    Verify,
    /// Succeed if a running proxy answers, whatever the state of its master
    Health {
        /// In node mode: succeed only once the sidecar's Redis has caught up with its master
        #[arg(long)]
        caught_up: bool,
    },
    /// Copy this program to a file or into a directory, such as a volume that Redis's container shares
    CopyBinary {
        path: PathBuf,
        /// Put the system's root certificates beside it, as roots.pem
        #[arg(long)]
        with_roots: bool,
    },
    /// Add the node-mode sidecar to the Redis or Valkey in Kubernetes manifests, or take it out
    #[command(after_help = inject::EXAMPLES)]
    Inject(Box<inject::InjectCommand>),
    /// Print a completion script for a shell
    Completions { shell: Shell },
    #[command(name = recover::SUPERVISE, hide = true)]
    Supervise(recover::SupervisorOptions),
}

#[derive(Debug, thiserror::Error)]
enum CliFailure {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Tls(Box<dyn Error>),
    #[error(transparent)]
    Run(#[from] app::RunError),
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Restore(#[from] restore::RestoreError),
    #[error(transparent)]
    Recover(#[from] RecoverError),
    #[error(transparent)]
    Prepare(#[from] prepare::PrepareError),
    #[error(transparent)]
    Top(#[from] top::TopError),
    #[error(transparent)]
    Inject(#[from] inject::InjectFailure),
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    #[error("the data can be restored, but no snapshot was made of it")]
    NotFolded,
    #[error("cannot copy the program to {0}: {1}")]
    Copy(PathBuf, io::Error),
    #[error("{0}")]
    Verify(String),
    #[error("cannot start: {0}")]
    Runtime(io::Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    #[error("the state is {}", .0.label())]
    Unhealthy(HealthState),
}

impl CliFailure {
    /// The state decides the exit code, also if a reader such as `head` has closed the pipe.
    fn unless_healthy(state: HealthState, printed: io::Result<()>) -> Result<(), Self> {
        match printed {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ if state == HealthState::Healthy => Ok(()),
            _ => Err(Self::Unhealthy(state)),
        }
    }
}

/// Runs the program with this process's arguments.
pub fn main() -> ExitCode {
    let failure = match run(Cli::parse()) {
        Ok(()) => return ExitCode::SUCCESS,
        // A reader such as `head` has seen enough.
        Err(CliFailure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => return ExitCode::SUCCESS,
        Err(CliFailure::Unhealthy(HealthState::Failing)) => return ExitCode::from(FAILING),
        Err(CliFailure::Unhealthy(_)) => return ExitCode::from(NOT_HEALTHY),
        Err(failure) => failure,
    };
    terminal::note(format_args!("psync-proxy: {failure}"));
    ExitCode::from(match failure {
        CliFailure::Config(_)
        | CliFailure::Tls(_)
        | CliFailure::Archive(ArchiveError::NotSet)
        | CliFailure::Recover(RecoverError::Archive(ArchiveError::NotSet)) => BAD_SETTINGS,
        CliFailure::NotFolded => NOT_FOLDED,
        _ => FAILED,
    })
}

fn run(Cli { command, sources }: Cli) -> Result<(), CliFailure> {
    let api = || Ok::<_, CliFailure>(Api::new(sources.admin_listen()?)?);
    let likely_api = || Ok::<_, CliFailure>(Api::new(sources.likely_admin_listen()?)?);
    let settings = || {
        let config = sources.load()?;
        Ok::<_, CliFailure>(Settings { tls: Tls::new(&config).map_err(|error| CliFailure::Tls(error.into()))?, config })
    };
    match command {
        None => Ok(app::run(sources.clone(), settings()?)?),
        Some(CliCommand::Status(options)) if options.all => {
            block_on(status::run_for_all(&status::Vantage::new(settings()?, &api()?), &options))
        }
        Some(CliCommand::Doctor(options)) => {
            block_on(doctor::run(&status::Vantage::new(settings()?, &api()?), &options))
        }
        Some(CliCommand::Check { offline }) => check::run(&settings()?.config, offline),
        Some(CliCommand::Archive(command)) => archive::run(&sources.load()?, &command),
        Some(CliCommand::Status(options)) => block_on(status::run(&likely_api()?, &options)),
        Some(CliCommand::Refresh { from_master }) => block_on(actions::refresh(&api()?, from_master)),
        Some(CliCommand::Accept) => block_on(actions::accept(&api()?)),
        Some(CliCommand::Health { caught_up }) => block_on(actions::health(&likely_api()?, caught_up)),
        Some(CliCommand::Restore(options)) => {
            let Settings { config, tls } = settings()?;
            block_on(async { Ok(restore::run(&api()?, &config, &tls, &options).await?) })
        }
        Some(CliCommand::Export(options)) => {
            let Settings { config, tls } = settings()?;
            block_on(async { Ok(export::run(&config, &tls, &options).await?) })
        }
        Some(CliCommand::Prepare(options)) => {
            let Settings { config, tls } = settings()?;
            block_on(async { Ok(terminal::print(format!("{}\n", prepare::run(&config, &tls, &options).await?))?) })
        }
        Some(CliCommand::CopyBinary { path, with_roots }) => {
            let copy = copy_binary::run(&path, with_roots).map_err(|error| CliFailure::Copy(path, error))?;
            Ok(terminal::print(format_args!("Copied to {}.\n", copy.display()))?)
        }
        Some(CliCommand::Log(options)) => {
            let Settings { config, tls } = settings()?;
            block_on(async { Ok(log::run(&config, &tls, &options).await?) })
        }
        Some(CliCommand::Top(options)) => {
            let Settings { config, tls } = settings()?;
            block_on(async { Ok(top::run(&config, &tls, &options).await?) })
        }
        Some(CliCommand::Inject(command)) => Ok(terminal::print(inject::run(&command)?)?),
        Some(CliCommand::Supervise(options)) => recover::supervise(&options).map_err(CliFailure::Runtime),
        Some(CliCommand::Verify) => verify::run(&sources.load()?.storage.dir).map_err(CliFailure::Verify),
        Some(CliCommand::Completions { shell }) => Ok(terminal::print(completions(shell))?),
    }
}

fn completions(shell: Shell) -> String {
    // The generator panics if its writer fails, so it does not get the real one.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "psync-proxy", &mut script);
    // For bash, the generator spells the hyphen in our name in two ways, so no subcommand's options would be completed.
    String::from_utf8_lossy(&script).replace("psync__subcmd__proxy", "psync__proxy")
}

fn block_on(work: impl Future<Output = Result<(), CliFailure>>) -> Result<(), CliFailure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(CliFailure::Runtime)?;
    let outcome = runtime.block_on(work);
    // A name lookup that has timed out must not keep the command alive.
    runtime.shutdown_background();
    outcome
}
