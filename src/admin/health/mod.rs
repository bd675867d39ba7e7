//! The verdicts: what is wrong, why, and what to do. `status`, its JSON, the page and `doctor` all show these.
//!
//! They are a pure function of the status document. Invariant: the state is healthy only if all that it rests on was
//! seen to be so. What could not be seen has a verdict too.

mod archive;
mod node;
mod proxy;
mod replicas;
mod upstream;
mod verdict;

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
pub use verdict::{Finding, Severity, Subject};

use super::status::Status;
use crate::terminal::count;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Health {
    pub state: HealthState,
    /// One sentence. Unless all is well, it is the first verdict's.
    pub summary: String,
    /// The gravest first.
    pub verdicts: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum HealthState {
    Healthy,
    Syncing,
    Degraded,
    Failing,
    /// The status is from a release that gives no verdicts, or a state that only a later one knows.
    #[default]
    #[serde(other)]
    Unknown,
}

impl HealthState {
    pub fn of<'a>(verdicts: impl IntoIterator<Item = &'a Finding>) -> Self {
        match verdicts.into_iter().map(|verdict| verdict.severity).min() {
            Some(Severity::Critical) => Self::Failing,
            Some(Severity::Warning) => Self::Degraded,
            Some(Severity::Pending) => Self::Syncing,
            Some(Severity::Note) | None => Self::Healthy,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Syncing => "syncing",
            Self::Degraded => "degraded",
            Self::Failing => "failing",
            Self::Unknown => "unknown",
        }
    }
}

impl Health {
    /// Among verdicts of one severity, the order of `verdicts` holds.
    pub fn of(mut verdicts: Vec<Finding>, all_is_well: impl FnOnce() -> String) -> Self {
        verdicts.sort_by_key(|verdict| verdict.severity);
        let state = HealthState::of(&verdicts);
        let gravest = verdicts.first().filter(|_| state != HealthState::Healthy);
        Self { state, summary: gravest.map_or_else(all_is_well, |verdict| verdict.summary.clone()), verdicts }
    }
}

/// Causes come before their effects, so that the summary names the cause.
pub fn judge(status: &Status) -> Health {
    let verdicts =
        [proxy::judge, node::judge, upstream::judge, replicas::judge, archive::judge].map(|judge| judge(status));
    Health::of(verdicts.concat(), || all_is_well(status))
}

fn all_is_well(status: &Status) -> String {
    let replicas = match status.followers().count() as u64 {
        0 => "no replica is attached".to_owned(),
        1 => "1 replica is online".to_owned(),
        several => format!("{} are online", count(several, "replica")),
    };
    match &status.node {
        Some(node) => match &node.master {
            Some(master) => format!("Redis is a replica, and is level with its master {}.", master.address),
            None => format!("Redis is a master, and {replicas}."),
        },
        None if status.is_level() => format!("The proxy is level with {}, and {replicas}.", status.upstream_name()),
        None => format!("The proxy follows {}, and {replicas}.", status.upstream_name()),
    }
}
