//! The document of `status --all`: one row for each node of a survey.

use serde::Serialize;

use super::sidecars::NoSidecar;
use super::survey::{NoServer, Survey, SurveyGap, SurveyedNode};
use crate::admin::health::Severity::{Critical, Note, Pending, Warning};
use crate::admin::health::{Finding, Health, HealthState, Subject};
use crate::admin::status::{FAR_BEHIND_BYTES, FollowingReplica, ReplicaCondition, WaitingBytes};
use crate::config::human_bytes;
use crate::protocol::{Info, Role};
use crate::terminal::count;
use crate::upstream::ClientError;

#[derive(Debug, Serialize)]
pub struct Overview {
    /// The state is the worst of all nodes. The verdicts are only those that concern no single node.
    pub health: Health,
    /// Each master is followed by its replicas.
    pub nodes: Vec<NodeRow>,
}

#[derive(Debug, Serialize)]
pub struct NodeRow {
    pub address: String,
    /// `master`, `replica`, `proxy` or `unknown`. For one that does not answer, it is what others say.
    pub role: &'static str,
    pub reachable: bool,
    pub master: Option<String>,
    pub slots: Option<String>,
    pub server: Option<String>,
    pub keys: Option<u64>,
    pub offset: Option<u64>,
    /// `up`, `none`, or `unknown` if its admin port gives no answer.
    pub sidecar: &'static str,
    pub sidecar_version: Option<String>,
    /// How its master's sidecar serves it: `fed`, `spliced` or `direct`.
    pub route: Option<String>,
    pub lag_bytes: Option<u64>,
    /// For a node that lags, where its bytes wait, as its master's sidecar sees it.
    pub waiting: Option<WaitingBytes>,
    pub health: Health,
}

impl Overview {
    /// `expects_sidecars` is false for a plain proxy's deployment.
    pub fn of(survey: &Survey, expects_sidecars: bool) -> Self {
        let mut nodes = Vec::from_iter(survey.nodes.iter().map(|node| row(survey, node, expects_sidecars)));
        nodes.sort_by_cached_key(|row| {
            (row.master.clone().unwrap_or(row.address.clone()), row.master.is_some(), row.address.clone())
        });
        let verdicts = masters(survey).into_iter().chain(survey.gap.as_ref().map(gap)).collect();
        let all = count(nodes.len() as u64, "node");
        let unwell = nodes.iter().filter(|row| row.health.state != HealthState::Healthy).count();
        let mut health = Health::of(verdicts, || match unwell {
            0 => format!("No problem was found on {all}."),
            1 => format!("1 of {all} is not healthy."),
            _ => format!("{unwell} of {all} are not healthy."),
        });
        health.state = nodes.iter().map(|row| row.health.state).fold(health.state, HealthState::max);
        Self { health, nodes }
    }
}

fn masters(survey: &Survey) -> Option<Finding> {
    let answering = || survey.nodes.iter().filter_map(|node| Some((&node.mention.address, node.info()?)));
    let masters = answering().filter(|(_, info)| info.role == Role::Master);
    let masters = Vec::from_iter(masters.map(|(address, _)| address.to_string()));
    match masters.len() {
        0 => Some(
            Finding::new(Critical, Subject::Master, "no_master", "No node answers as a master.")
                .because("Each node that was found is a replica, or cannot be asked.")
                .next("Bring the master back, or see why Sentinel or the Cluster has promoted no replica."),
        ),
        2.. if !answering().any(|(_, info)| info.in_cluster) => Some(
            Finding::new(Critical, Subject::Master, "several_masters", "Several nodes answer as masters.")
                .because(format!("Each of these takes writes: {}.", masters.join(", ")))
                .next("After a failover, Sentinel demotes the old one within seconds. If it lasts, read the Sentinels' logs."),
        ),
        _ => None,
    }
}

fn gap(gap: &SurveyGap) -> Finding {
    let (severity, summary, step) = match gap {
        SurveyGap::SentinelSilent | SurveyGap::Sentinel(_) => {
            (Note, "A replica that is down would be missing here.", "Compare with `SENTINEL REPLICAS` on a Sentinel.")
        }
        SurveyGap::ClusterDenied => {
            (Warning, "Only this node's shard is shown.", "Run `ACL SETUSER` for the user with `+cluster|nodes`.")
        }
        SurveyGap::ClusterSilent | SurveyGap::TooMany => {
            (Warning, "Some nodes may be missing here.", "Run the command beside another node.")
        }
    };
    Finding::new(severity, Subject::Master, "list_incomplete", summary).because(gap).next(step)
}

fn row(survey: &Survey, node: &SurveyedNode, expects_sidecars: bool) -> NodeRow {
    let (info, status) = (node.info(), node.status());
    let master = survey.master_of(node);
    let feeder = master.and_then(SurveyedNode::status);
    let fed = feeder.and_then(|feeder| feeder.followers().find(|replica| node.is_called(replica.address)));
    let routes = feeder.and_then(|feeder| feeder.node.as_ref()).map_or(&[][..], |node| &node.replicas);
    let judged = status.filter(|status| status.health.state != HealthState::Unknown);
    let lag_bytes = lag(node, master.and_then(SurveyedNode::info), fed.as_ref());

    let mut verdicts = Vec::from_iter(node.server.as_ref().err().map(|error| unreachable(node, error)));
    match judged {
        Some(status) => verdicts.extend(status.health.verdicts.iter().cloned()),
        None => {
            verdicts.extend(info.and_then(|info| without_sidecar(info, lag_bytes, fed.as_ref())));
            verdicts.extend((expects_sidecars && !node.is_proxy() && info.is_some()).then(|| no_verdict(node)));
        }
    }
    let is_behind = |fed: &FollowingReplica<'_>| {
        let own_word = judged.and_then(|status| status.node.as_ref()?.master.as_ref()?.behind_bytes);
        matches!(fed.condition, ReplicaCondition::Lagging | ReplicaCondition::CatchingUp) || own_word > Some(0)
    };
    NodeRow {
        address: node.mention.address.to_string(),
        role: match (info.map(|info| info.role), node.mention.is_master) {
            (Some(Role::Master), _) | (None, Some(true)) => "master",
            (Some(Role::Replica { .. }), _) | (None, Some(false)) => "replica",
            (Some(Role::Proxy { .. }), _) => "proxy",
            (None, None) => "unknown",
        },
        reachable: info.is_some(),
        master: master.map(|master| master.mention.address.clone()).or(node.master()).map(|master| master.to_string()),
        slots: node.mention.slots.clone(),
        server: info.and_then(|info| info.server).map(|server| server.to_string()),
        keys: info.and_then(|info| info.keys),
        offset: info.map(|info| info.position.offset.get()),
        sidecar: match &node.sidecar {
            Ok(_) => "up",
            Err(NoSidecar::Silent(_) | NoSidecar::Failed(..)) => "unknown",
            Err(NoSidecar::Refused(_) | NoSidecar::OfAnother(_)) => "none",
        },
        sidecar_version: status.map(|status| status.version.clone()),
        route: routes.iter().find(|route| node.is_called(&route.address)).map(|route| route.route.clone()),
        lag_bytes,
        waiting: fed.filter(is_behind).and_then(|fed| fed.waiting),
        health: Health::of(verdicts, || match judged {
            Some(status) => status.health.summary.clone(),
            None => "It answers, and shows no problem.".to_owned(),
        }),
    }
}

/// A node's lag in bytes. Its own sidecar knows best, since the master's goes by ACKs, which are up to a second old.
fn lag(node: &SurveyedNode, master: Option<&Info>, fed: Option<&FollowingReplica<'_>>) -> Option<u64> {
    let own = node.status().and_then(|status| match &status.node {
        Some(node) => node.master.as_ref()?.behind_bytes,
        None => status.upstream.behind_bytes,
    });
    let pair =
        node.info().zip(master).filter(|(ours, master)| ours.is_linked() && ours.position.id == master.position.id);
    own.or(pair.map(|(ours, master)| master.position.offset.since(ours.position.offset)))
        .or(fed.filter(|fed| fed.condition == ReplicaCondition::Lagging).map(|fed| fed.lag_bytes))
}

pub(super) fn unreachable(node: &SurveyedNode, error: &NoServer) -> Finding {
    let severity = if node.mention.is_master == Some(false) { Warning } else { Critical };
    let (severity, code, problem, step) = match error {
        NoServer::InfoDenied => {
            (Warning, "missing_right", "may not be asked", "Run `ACL SETUSER` there for the user with `+info`.")
        }
        NoServer::Client(ClientError::Login(_) | ClientError::PasswordNeeded) => {
            (Warning, "login_refused", "refuses the login", "Give the proxy's user the same password on every node.")
        }
        _ => (
            severity,
            "node_unreachable",
            "cannot be reached",
            "Check that it runs, and the network to it. If it is gone for good, run `SENTINEL RESET` or `CLUSTER FORGET`.",
        ),
    };
    Finding::new(severity, Subject::Redis, code, format!("{} {problem}.", node.mention.address))
        .because(error)
        .next(step)
}

/// The finding for a node whose sidecar gives no verdict.
pub(super) fn no_verdict(node: &SurveyedNode) -> Finding {
    let address = &node.mention.address;
    let warning = |code, summary| Finding::new(Warning, Subject::Proxy, code, summary);
    match &node.sidecar {
        Ok(status) => warning("sidecar_outdated", format!("The sidecar of {address} gives no verdict."))
            .because(format!("It has version {}.", status.version))
            .next("Upgrade it."),
        Err(error @ (NoSidecar::Silent(_) | NoSidecar::Failed(..))) => {
            warning("sidecar_unreachable", format!("The sidecar of {address} cannot be asked."))
                .because(error)
                .next("Check that it is not frozen, and that each NetworkPolicy and Service passes the admin port.")
        }
        Err(error) => warning("no_sidecar", format!("{address} has no sidecar.")).because(error).next(
            "Start one. If one runs, have its `admin.listen` on more than loopback, or name its port with `--admin-port`.",
        ),
    }
}

/// Judges a node by the little that its `INFO` shows.
fn without_sidecar(info: &Info, lag: Option<u64>, fed: Option<&FollowingReplica<'_>>) -> Option<Finding> {
    let verdict = |severity, code, summary: &str| Finding::new(severity, Subject::Redis, code, summary);
    if info.loading || info.background.is_syncing {
        let verdict = verdict(Pending, "redis_syncing", "It is receiving or loading a snapshot.");
        return Some(verdict.because("It has just started, or could not resume.").next("Wait for it to end."));
    }
    if !info.is_linked() {
        let verdict = verdict(Critical, "redis_link_down", "It has no link to its master.");
        return Some(verdict.because("Its `INFO` says so, and not why.").next("Read its log."));
    }
    let is_lagging = fed.is_some_and(|fed| fed.condition == ReplicaCondition::Lagging);
    let lag = lag.filter(|&bytes| bytes >= FAR_BEHIND_BYTES || is_lagging)?;
    Some(
        verdict(Warning, "redis_lagging", &format!("It is {} behind its master.", human_bytes(lag)))
            .because(
                fed.and_then(|fed| fed.waiting).map_or("Its offset is lower".into(), |waiting| waiting.to_string()),
            )
            .next("Look at its `SLOWLOG`, its CPU and swap, and the network to it."),
    )
}
