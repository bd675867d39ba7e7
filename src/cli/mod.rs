//! The command line: with no subcommand it runs the proxy.

mod verify;

use std::fmt::Display;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::app;
use crate::bridge::Settings;
use crate::config::Sources;
use crate::net::Tls;

/// `EX_USAGE`: starting again with the same settings will not help.
const BAD_SETTINGS: u8 = 64;
const FAILED: u8 = 1;

/// A transparent replication proxy for Redis and Valkey
#[derive(Parser)]
#[command(name = "psync-proxy", version)]
struct Cli {
    #[command(flatten)]
    sources: Sources,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check every byte of a data directory that no proxy is using
    Verify,
}

/// Runs the program with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let config = match cli.sources.load() {
        Ok(config) => config,
        Err(error) => return fail(BAD_SETTINGS, error),
    };
    let result = match cli.command {
        Some(Command::Verify) => verify::run(&config.storage.dir),
        None => match Tls::new(&config) {
            Ok(tls) => app::run(cli.sources, Settings { config, tls }).map_err(|error| error.to_string()),
            Err(error) => return fail(BAD_SETTINGS, error),
        },
    };
    result.map_or_else(|error| fail(FAILED, error), |()| ExitCode::SUCCESS)
}

fn fail(code: u8, error: impl Display) -> ExitCode {
    eprintln!("psync-proxy: {error}");
    ExitCode::from(code)
}
