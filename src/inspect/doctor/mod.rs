//! `doctor`: the running proxy's verdicts, and checks for what has not gone wrong yet, but would.
//!
//! Invariant: no check changes data, a setting or a role, and none closes a connection or causes a fork.

mod archive;
mod network;
mod rights;
mod sizing;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::survey::{self, Survey};
use crate::admin::health::Severity::{Critical, Note, Warning};
use crate::admin::health::{Finding, HealthState, Subject};
use crate::admin::status::Status;
use crate::config::{Address, Config, GuardMode};
use crate::protocol::{Info, InfoFields};
use crate::proxy::Settings;
use crate::reasons::labels;
use crate::upstream::{Client, ClientError};

/// How long to wait for each answer of a server.
const PATIENCE: Duration = Duration::from_secs(3);

labels!(
    CheckName {
        Replication => "replication", Login => "login", Rights => "rights", Rules => "rules", Bypass => "bypass",
        Peers => "peers", Volume => "volume", Backlog => "backlog", Guard => "guard", Archive => "archive",
    }
);

#[derive(Debug, Serialize)]
pub struct Diagnosis {
    pub state: HealthState,
    pub checks: Vec<CheckReport>,
}

#[derive(Debug, Serialize)]
pub struct CheckReport {
    pub name: &'static str,
    /// `ok`, `skipped`, or the severity of its gravest verdict.
    pub result: &'static str,
    /// What was found, or why nothing could be.
    pub summary: String,
    pub verdicts: Vec<Finding>,
}

enum CheckOutcome {
    Passed(String),
    Skipped(String),
    Found(Vec<Finding>),
}

/// The upstream, with a connection that has logged in.
struct Examined {
    address: Address,
    client: Client,
    /// Empty if this user may not ask.
    info_text: String,
    info: Option<Info>,
}

impl CheckOutcome {
    fn unless(verdicts: Vec<Finding>, passed: impl Into<String>) -> Self {
        if verdicts.is_empty() { Self::Passed(passed.into()) } else { Self::Found(verdicts) }
    }

    fn skipped(reason: &str) -> Self {
        Self::Skipped(reason.into())
    }
}

impl From<Finding> for CheckOutcome {
    fn from(verdict: Finding) -> Self {
        Self::Found(vec![verdict])
    }
}

impl Examined {
    fn number(&self, field: &str) -> Option<u64> {
        InfoFields::parse(&self.info_text).get(field)?.parse().ok()
    }
}

pub async fn run(settings: &Arc<Settings>, own_admin: &Address, more_ports: &[u16]) -> Diagnosis {
    let config = &settings.config;
    let asked = tokio::time::timeout(PATIENCE, super::sidecars::ask(own_admin)).await;
    let own = asked.unwrap_or_else(|_| Err(super::sidecars::NoSidecar::Silent(own_admin.clone())));
    let status = own.as_deref().ok();
    let replication = match &own {
        Ok(status) if status.health.state == HealthState::Unknown => {
            CheckOutcome::Skipped(format!("The running proxy has version {}, which gives no verdict.", status.version))
        }
        Ok(status) if status.health.state == HealthState::Healthy => {
            CheckOutcome::Passed(status.health.summary.clone())
        }
        Ok(_) => CheckOutcome::Passed("The proxy reports no problem but those below.".into()),
        Err(error) => Finding::new(Critical, Subject::Proxy, "proxy_unreachable", "The proxy does not answer.")
            .because(error)
            .next("Check that it runs, and give this command the same `--config` or `--admin-listen`.")
            .into(),
    };
    let mut outcomes = vec![(CheckName::Replication, replication)];
    let of_deployment = async {
        if !config.node.enabled {
            return Vec::new();
        }
        let survey: Survey = survey::run(settings, own_admin, more_ports).await;
        vec![
            (CheckName::Rules, network::rules(&survey, config)),
            (CheckName::Bypass, network::bypass(status)),
            (CheckName::Peers, network::peers(&survey, settings).await),
        ]
    };
    let (of_upstream, of_deployment, archive) =
        tokio::join!(check_upstream(settings, status), of_deployment, archive::check(config));
    outcomes.extend(of_upstream.into_iter().chain(of_deployment).chain([(CheckName::Archive, archive)]));
    outcomes.sort_by_key(|(name, _)| *name as usize);
    let checks = Vec::from_iter(outcomes.into_iter().map(|(name, outcome)| report(name, outcome, status)));
    Diagnosis { state: HealthState::of(checks.iter().flat_map(|check| &check.verdicts)), checks }
}

async fn check_upstream(settings: &Settings, status: Option<&Status>) -> Vec<(CheckName, CheckOutcome)> {
    let config = &settings.config;
    let (login, mut upstream) = match survey::first_server(config, status) {
        None => (CheckOutcome::skipped("Only the running proxy can say which master the Sentinels name."), None),
        Some(address) => match log_in(settings, &address).await {
            Ok(found) => (CheckOutcome::Passed(format!("{address} accepts the user {}.", user(config))), Some(found)),
            Err(error) => (no_login(&address, &error).into(), None),
        },
    };
    let needs_login = || CheckOutcome::skipped("It needs the login.");
    let (rights, backlog) = match &mut upstream {
        Some(upstream) => (rights::check(upstream, config, status).await, sizing::backlog(upstream, status).await),
        None => (needs_login(), needs_login()),
    };
    vec![
        (CheckName::Login, login),
        (CheckName::Rights, rights),
        (CheckName::Volume, sizing::volume(config, status, upstream.as_ref())),
        (CheckName::Backlog, backlog),
        (CheckName::Guard, guard(config, upstream.as_mut()).await),
    ]
}

fn user(config: &Config) -> &str {
    config.upstream.credentials.as_ref().and_then(|login| login.username.as_deref()).unwrap_or("default")
}

async fn log_in(settings: &Settings, address: &Address) -> Result<Examined, ClientError> {
    let login = settings.config.upstream.credentials.as_ref();
    let mut client = Client::connect(address, &settings.tls, login, PATIENCE).await?;
    let info_text = match client.call(&["INFO"]).await {
        Err(error) if error.is_missing_permission() => String::new(),
        reply => reply?.text().unwrap_or_default(),
    };
    Ok(Examined { address: address.clone(), client, info: Info::parse(&info_text), info_text })
}

fn no_login(address: &Address, error: &ClientError) -> Finding {
    let (code, summary, step) = match error {
        ClientError::Login(_) | ClientError::PasswordNeeded => (
            "login_refused",
            format!("{address} refuses the proxy's login."),
            "Set `upstream.username` and `upstream.password` to a login that the server accepts. No restart is needed.",
        ),
        _ => (
            "node_unreachable",
            format!("{address} cannot be reached."),
            "Check that the server runs, and check `upstream.address` and `upstream.tls`.",
        ),
    };
    Finding::new(Critical, Subject::Master, code, summary).because(error).next(step)
}

async fn guard(config: &Config, upstream: Option<&mut Examined>) -> CheckOutcome {
    if config.guard.mode == GuardMode::Hold {
        return CheckOutcome::Passed("It is armed, and holds if the master loses data.".into());
    }
    let saves_nothing = match upstream {
        Some(upstream) if upstream.number("aof_enabled") == Some(0) => {
            upstream.client.setting("save").await.is_ok_and(|save| save.as_deref() == Some(""))
        }
        _ => false,
    };
    let (severity, cause) = match saves_nothing {
        true => (
            Warning,
            "The server has no AOF and no `save`, so it restarts empty, and its replicas then drop their data.",
        ),
        false => (Note, "If the master comes back empty, its replicas drop their data, as they would with no proxy."),
    };
    let verdict = Finding::new(severity, Subject::Guard, "guard_off", "The guard is off.").because(cause);
    verdict.next("Set `guard.mode = \"hold\"`, unless the data is a cache that may be lost.").into()
}

/// The check under which a verdict of the running proxy is shown.
fn check_for(verdict: &Finding) -> CheckName {
    match (verdict.code.as_str(), verdict.subject) {
        ("login_refused", _) => CheckName::Login,
        ("replica_bypasses_sidecar" | "replica_not_fed", _) | ("missing_right", Subject::Replicas) => CheckName::Bypass,
        (_, Subject::Archive) => CheckName::Archive,
        ("missing_right", _) => CheckName::Rights,
        (_, Subject::Storage) => CheckName::Volume,
        (_, Subject::Guard) => CheckName::Guard,
        _ => CheckName::Replication,
    }
}

fn report(name: CheckName, outcome: CheckOutcome, status: Option<&Status>) -> CheckReport {
    let (result, summary, mut verdicts) = match outcome {
        CheckOutcome::Passed(summary) => ("ok", summary, Vec::new()),
        CheckOutcome::Skipped(reason) => ("skipped", reason, Vec::new()),
        CheckOutcome::Found(verdicts) => ("ok", String::new(), verdicts),
    };
    // Where a check and the running proxy have found the same, keep the check's verdict, since it has looked more
    // closely.
    let reported =
        status.iter().flat_map(|status| &status.health.verdicts).filter(|verdict| check_for(verdict) == name);
    let reported =
        Vec::from_iter(reported.filter(|verdict| verdicts.iter().all(|own| own.code != verdict.code)).cloned());
    verdicts.extend(reported);
    verdicts.sort_by_key(|verdict| verdict.severity);
    let (result, summary) =
        verdicts.first().map_or((result, summary), |worst| (worst.severity.label(), worst.summary.clone()));
    CheckReport { name: name.label(), result, summary, verdicts }
}
