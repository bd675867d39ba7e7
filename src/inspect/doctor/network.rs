//! In node mode: whether replicas take the way through the sidecars, and whether that way is open.
//!
//! A sidecar may not read the firewall's rules, so they are judged by their effect.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{CheckOutcome, PATIENCE};
use crate::admin::health::Severity::{Critical, Note, Warning};
use crate::admin::health::{Finding, Subject};
use crate::admin::status::Status;
use crate::config::{Address, Config};
use crate::inspect::overview;
use crate::inspect::sidecars::{NoSidecar, port_of};
use crate::inspect::survey::{NoServer, Survey, SurveyedNode, ask_server};
use crate::proxy::Settings;
use crate::replicas::{DirectReason, Route};
use crate::terminal::count;

pub fn rules(survey: &Survey, config: &Config) -> CheckOutcome {
    let Some((own, peers)) = survey.nodes.split_first().filter(|(own, _)| own.info().is_some()) else {
        return CheckOutcome::skipped("It needs Redis's INFO.");
    };
    let port = config.downstream.listen.port();
    // Without a name, the node's only address is the one in the settings, and no other node has said what it calls it.
    let has_name = own.aliases.len() > 1 || own.mention.is_master.is_some();
    let announces = own.aliases.iter().any(|alias| alias.port == port);
    if let Some(peer) = peers.iter().find(|peer| announces_sidecar(peer)).filter(|_| has_name && !announces) {
        let setting = if own.info().is_some_and(|info| info.in_cluster) { "cluster" } else { "replica" };
        return Finding::new(
            Warning,
            Subject::Redis,
            "port_not_announced",
            "This node does not announce its sidecar's port.",
        )
        .because(format!(
            "{} does, and this node is known as {}. So its replicas dial Redis itself whenever it is a master.",
            peer.mention.address, own.mention.address
        ))
        .next(format!("Set `{setting}-announce-port {port}` on this node."))
        .into();
    }
    let Some(master) = survey.master_of(own) else {
        return CheckOutcome::skipped(
            "Rules act on what Redis dials, and a master dials nobody. Run doctor beside a replica too.",
        );
    };
    let address = &master.mention.address;
    let Some(feeder) = master.status().and_then(|status| status.node.as_ref()) else {
        return CheckOutcome::Skipped(format!(
            "Only the sidecar of {address} can tell, and its admin port gives no answer."
        ));
    };
    let Some(route) = feeder.replicas.iter().find(|route| own.is_called(&route.address)) else {
        return CheckOutcome::Skipped(format!("Redis is not connected to its master {address} at the moment."));
    };
    let bypass = Route::Direct(DirectReason::BypassesSidecar);
    if route.route != bypass.label() {
        return CheckOutcome::Passed(format!("Redis reaches {address} through that node's sidecar."));
    }
    if route.reason != bypass.reason() {
        return CheckOutcome::Skipped(format!(
            "Redis connected while {address} had no sidecar, and has not dialled since."
        ));
    }
    let dialled = own.master().unwrap_or(address.clone());
    let host = &dialled.host;
    let set = if host.contains(':') { "peers6" } else { "peers" };
    Finding::new(Warning, Subject::Redis, "rules_missing", "No rule sends this node's Redis to its master's sidecar.")
        .because(format!("Redis dialled {dialled} while that node's sidecar was listening, and did not arrive there."))
        .next(format!(
            "Load `node-mode.nft` on this node, with Redis's group id as `group`, and with {host} in `{set}`. If \
             `psync-proxy inject` added the sidecar, run that again with {host} in `--peers`. With no rules, replicate \
             from port {}.",
            sidecar_port(master, port)
        ))
        .into()
}

fn announces_sidecar(node: &SurveyedNode) -> bool {
    node.status().filter(|status| status.node.is_some()).and_then(|status| port_of(&status.listen))
        == Some(node.mention.address.port)
}

/// The port of a node's sidecar: what that sidecar says, or else the port that the node announces in place of its own,
/// or else `own_port`.
fn sidecar_port(node: &SurveyedNode, own_port: u16) -> u16 {
    let known_by = node.mention.address.port;
    let announced =
        node.info().and_then(|info| info.background.port).filter(|&port| port != known_by).map(|_| known_by);
    node.status().and_then(|status| port_of(&status.listen)).or(announced).unwrap_or(own_port)
}

/// Whether replicas bypass the sidecar. Those that do are named by the running sidecar's own verdicts.
pub fn bypass(status: Option<&Status>) -> CheckOutcome {
    match status.and_then(|status| status.node.as_ref()).filter(|node| node.role != "unknown") {
        None => CheckOutcome::skipped("It needs the running sidecar, and Redis's INFO."),
        Some(node) if node.replicas.is_empty() => CheckOutcome::Passed("This node has no replica.".into()),
        Some(_) => CheckOutcome::Passed("No replica bypasses the sidecar.".into()),
    }
}

pub async fn peers(survey: &Survey, settings: &Arc<Settings>) -> CheckOutcome {
    let peers = Vec::from_iter(survey.nodes.iter().skip(1).filter(|node| !node.is_proxy()));
    if peers.is_empty() {
        return CheckOutcome::skipped("No other node was found.");
    }
    let mut verdicts = Vec::new();
    let mut attempts = JoinSet::new();
    for (index, peer) in peers.iter().enumerate() {
        let run_id = match &peer.server {
            Ok(info) => info.run_id.clone(),
            Err(error) => {
                verdicts.push(overview::unreachable(peer, error));
                continue;
            }
        };
        let port = sidecar_port(peer, settings.config.downstream.listen.port());
        let (sidecar, settings) = (Address { host: peer.mention.address.host.clone(), port }, settings.clone());
        attempts.spawn(async move { (index, leads_to(&settings, &sidecar, &run_id).await, sidecar) });
    }
    // The peers' settings are most likely the same as these.
    let shows_admin_port = !settings.config.admin.listen.ip().is_loopback();
    let mut attempts = attempts.join_all().await;
    attempts.sort_by_key(|(index, ..)| *index);
    for (index, outcome, sidecar) in attempts {
        let peer = peers[index];
        let name = &peer.mention.address;
        match outcome {
            Err(cause) => verdicts.push(
                Finding::new(
                    Critical,
                    Subject::Proxy,
                    "peer_port_closed",
                    format!("The sidecar of {name} cannot be reached."),
                )
                .because(format!("Its Redis answers, but not through {sidecar}: {cause}"))
                .next(format!(
                    "Check that it runs, with `downstream.listen` on more than loopback, and add port {} to each \
                         Service and NetworkPolicy that has Redis's. Until then, that node can have no replica that \
                         is sent to its sidecar.",
                    sidecar.port
                )),
            ),
            // The rules hand the port to Redis while no sidecar listens, so its answer proves only that the way is open.
            Ok(()) if shows_admin_port && matches!(peer.sidecar, Err(NoSidecar::Refused(_))) => {
                verdicts.push(overview::no_verdict(peer));
            }
            Ok(()) if peer.sidecar.is_err() => {
                let summary = format!("{sidecar} is open, but whether a sidecar or Redis answers there is not known.");
                verdicts.push(Finding { severity: Note, summary, ..overview::no_verdict(peer) });
            }
            Ok(()) => {}
        }
    }
    CheckOutcome::unless(
        verdicts,
        format!("The sidecar's port is open on {}.", count(peers.len() as u64, "other node")),
    )
}

async fn leads_to(settings: &Settings, sidecar: &Address, run_id: &str) -> Result<(), String> {
    let answer = timeout(PATIENCE, ask_server(settings, sidecar)).await.unwrap_or(Err(NoServer::Silent));
    match answer.map_err(|error| error.to_string())? {
        (_, info) if info.run_id == run_id => Ok(()),
        _ => Err("another server answers there".into()),
    }
}
