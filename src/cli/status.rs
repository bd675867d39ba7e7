//! `status`: prints a running proxy's state, once or each second.

use std::io::{self, IsTerminal};
use std::time::{Duration, SystemTime};

use super::CliFailure;
use super::status_view::render;
use crate::admin::client::Api;
use crate::admin::status::Status;
use crate::terminal::{note, print};

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
pub struct StatusOptions {
    /// Print the document of GET /status; with --watch, one line for each
    #[arg(long)]
    json: bool,

    /// Repeat each second until interrupted, also while the proxy restarts
    #[arg(long, short)]
    watch: bool,
}

pub async fn run(api: &Api, options: &StatusOptions) -> Result<(), CliFailure> {
    let mut status = Ok(api.status().await?);
    let redraw = options.watch && !options.json && io::stdout().is_terminal();
    loop {
        let clear = if redraw { CLEAR_SCREEN } else { "" };
        match status {
            Ok(status) => print(format_args!("{clear}{}\n", text(&status, options)?))?,
            Err(error) => {
                print(clear)?;
                note(format_args!("error: {error}"));
            }
        }
        if !options.watch {
            return Ok(());
        }
        tokio::time::sleep(INTERVAL).await;
        status = api.status().await;
    }
}

fn text(status: &Status, options: &StatusOptions) -> io::Result<String> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    Ok(match (options.json, options.watch) {
        (true, true) => serde_json::to_string(status)?,
        (true, false) => serde_json::to_string_pretty(status)?,
        (false, true) => render(status, now) + "\n",
        (false, false) => render(status, now),
    })
}
