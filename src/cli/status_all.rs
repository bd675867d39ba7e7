//! `status --all`: one table for a whole deployment.

use std::collections::HashSet;

use super::status_view::{table, verdict};
use crate::admin::health::{Finding, HealthState, Severity};
use crate::config::human_bytes;
use crate::inspect::overview::{NodeRow, Overview};
use crate::terminal::printable;

/// The most slot ranges that are shown, since a shard may have hundreds.
const MAX_SLOT_RANGES: usize = 2;

pub fn render(Overview { health, nodes }: &Overview) -> String {
    let header = ["NODE", "ROLE", "SIDECAR", "ROUTE", "KEYS", "LAG", "BYTES WAIT", "STATE", "PROBLEM"];
    let rows = [header.map(str::to_owned)].into_iter().chain(nodes.iter().map(row));
    // The table names each node's problem, so each kind is explained once.
    let mut explained = HashSet::new();
    let of_nodes = nodes.iter().flat_map(|node| node.health.verdicts.iter().map(move |found| (node, found)));
    let mut of_nodes = Vec::from_iter(of_nodes.filter(|(_, found)| found.severity != Severity::Note));
    of_nodes.sort_by_key(|(_, found)| found.severity);
    let of_nodes = of_nodes.into_iter().filter(|(_, found)| explained.insert(&found.code)).map(|(node, found)| {
        match found.summary.contains(&node.address) {
            true => verdict(found),
            false => verdict(&Finding { summary: format!("On {}: {}", node.address, found.summary), ..found.clone() }),
        }
    });
    let parts = [table(rows.collect())].into_iter().chain(health.verdicts.iter().map(verdict)).chain(of_nodes);
    let last = format!("{}: {}", health.state.label(), printable(&health.summary));
    Vec::from_iter(parts.chain([last])).join("\n\n")
}

fn row(node: &NodeRow) -> [String; 9] {
    let role = match (&node.master, &node.slots) {
        (Some(master), _) => format!("{} of {master}", node.role),
        (None, Some(slots)) if slots.split(',').count() > MAX_SLOT_RANGES => {
            format!("{}, {} slot ranges", node.role, slots.split(',').count())
        }
        (None, Some(slots)) => format!("{}, slots {slots}", node.role),
        (None, None) => node.role.to_owned(),
    };
    let health = &node.health;
    [
        Some(node.address.clone()),
        Some(role),
        Some(node.sidecar_version.clone().unwrap_or(node.sidecar.to_owned())),
        node.route.clone(),
        node.keys.map(|keys| indicatif::HumanCount(keys).to_string()),
        node.lag_bytes.map(human_bytes),
        node.waiting.and_then(|waiting| waiting.mostly).map(|place| place.words().to_owned()),
        Some(health.state.label().to_owned()),
        (health.state != HealthState::Healthy).then(|| health.summary.clone()),
    ]
    .map(|cell| cell.unwrap_or("-".to_owned()))
}
