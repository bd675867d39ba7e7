//! `status`: prints a running proxy's state or a whole deployment's, once or each second.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::{CliFailure, status_all, status_view};
use crate::admin::client::Api;
use crate::clock::Timestamp;
use crate::config::Address;
use crate::inspect::overview::Overview;
use crate::inspect::survey;
use crate::proxy::Settings;
use crate::terminal::{note, print};

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, clap::Args)]
#[command(mut_arg("admin_port", |arg| arg.requires("all")))]
pub struct StatusOptions {
    /// Print JSON, as GET /status does; with --watch, one line for each
    #[arg(long)]
    json: bool,

    /// Repeat each second until interrupted, also while the proxy restarts
    #[arg(long, short)]
    watch: bool,

    /// Show every node of the deployment. The exit code is 0 if all are healthy, 4 if one is failing, and otherwise 3
    #[arg(long, short)]
    pub all: bool,

    #[command(flatten)]
    peers: PeerOptions,
}

#[derive(Debug, clap::Args)]
pub struct PeerOptions {
    /// More ports on which other nodes' sidecars are asked, besides this proxy's own admin port
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub admin_port: Vec<u16>,
}

/// From where a deployment is looked at.
pub struct Vantage {
    pub settings: Arc<Settings>,
    pub own_admin: Address,
}

impl Vantage {
    pub fn new(settings: Settings, api: &Api) -> Self {
        // Each node takes two connections.
        crate::net::raise_descriptor_limit();
        let own_admin = Address { host: api.address().ip().to_string(), port: api.address().port() };
        Self { settings: Arc::new(settings), own_admin }
    }
}

pub async fn run(api: &Api, options: &StatusOptions) -> Result<(), CliFailure> {
    let mut status = Ok(api.status().await?);
    loop {
        match status {
            Ok(status) => options.show(&status, || status_view::render(&status, Timestamp::now().seconds()))?,
            Err(error) => {
                print(options.clear())?;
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

pub async fn run_for_all(vantage: &Vantage, options: &StatusOptions) -> Result<(), CliFailure> {
    loop {
        let survey = survey::run(&vantage.settings, &vantage.own_admin, &options.peers.admin_port).await;
        let overview = Overview::of(&survey, vantage.settings.config.node.enabled);
        let shown = options.show(&overview, || status_all::render(&overview));
        if !options.watch {
            return CliFailure::unless_healthy(overview.health.state, shown);
        }
        shown?;
        tokio::time::sleep(INTERVAL).await;
    }
}

impl StatusOptions {
    fn clear(&self) -> &'static str {
        if self.watch && !self.json && io::stdout().is_terminal() { CLEAR_SCREEN } else { "" }
    }

    fn show(&self, document: &impl Serialize, render: impl FnOnce() -> String) -> io::Result<()> {
        let text = match (self.json, self.watch) {
            (true, true) => serde_json::to_string(document)?,
            (true, false) => serde_json::to_string_pretty(document)?,
            (false, true) => render() + "\n",
            (false, false) => render(),
        };
        print(format_args!("{}{text}\n", self.clear()))
    }
}
