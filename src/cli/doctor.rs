//! `doctor`: prints each check's result, and the fix for each problem.

use std::io;

use super::CliFailure;
use super::status::{PeerOptions, Vantage};
use super::status_view::{table, verdict};
use crate::inspect::doctor::{self, Diagnosis};
use crate::terminal::print;

#[derive(Debug, clap::Args)]
pub struct DoctorOptions {
    /// Print the checks and their verdicts as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    peers: PeerOptions,
}

pub async fn run(vantage: &Vantage, options: &DoctorOptions) -> Result<(), CliFailure> {
    let diagnosis = doctor::run(&vantage.settings, &vantage.own_admin, &options.peers.admin_port).await;
    let text = if options.json {
        serde_json::to_string_pretty(&diagnosis).map_err(io::Error::from)?
    } else {
        render(&diagnosis)
    };
    CliFailure::unless_healthy(diagnosis.state, print(format_args!("{text}\n")))
}

fn render(Diagnosis { checks, .. }: &Diagnosis) -> String {
    let rows = checks.iter().map(|check| {
        let is_problem = matches!(check.result, "warning" | "critical");
        let result = if is_problem { check.result.to_uppercase() } else { check.result.to_owned() };
        [check.name.to_owned(), result, check.summary.clone()]
    });
    let verdicts = checks.iter().flat_map(|check| &check.verdicts).map(verdict);
    Vec::from_iter([table(rows.collect())].into_iter().chain(verdicts)).join("\n\n")
}
