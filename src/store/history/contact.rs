//! The last time that the upstream answered on our history, and who it was. The guard compares newcomers with it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Moment;
use crate::protocol::{Endpoint, Offset};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Contact {
    /// When the upstream was asked, since it was certainly alive after that. The stream proves less, as it may wait
    /// long in buffers.
    pub at: Moment,
    /// The upstream's own clock at that contact, as time since the Unix epoch.
    pub server_time: Option<Duration>,
    /// The upstream's offset when its keys were counted.
    pub offset: Offset,
    /// How many of those keys had a deadline.
    pub keys_with_deadlines: u64,
    pub run_id: String,
    /// The settings that led to this upstream: its address, or each Sentinel with the master's name.
    pub named_by: Vec<String>,
    /// The upstream's own master, if it was a replica.
    pub master: Option<Endpoint>,
    pub replicas: Vec<Endpoint>,
}

impl Contact {
    /// The contact in the manifest may be this much older than the one in memory.
    pub const SAVE_INTERVAL: Duration = Duration::from_secs(10);

    /// Whether an operator has pointed the proxy elsewhere since. Adding or removing a Sentinel does not count.
    pub fn was_named_otherwise(&self, named_by: &[String]) -> bool {
        !self.named_by.iter().any(|name| named_by.contains(name))
    }

    pub(super) fn is_worth_saving(&self, saved: &Self) -> bool {
        self.at.boot.since(&saved.at.boot).is_none_or(|age| age >= Self::SAVE_INTERVAL)
            || self.run_id != saved.run_id
            || self.named_by != saved.named_by
            || self.master != saved.master
            || self.replicas != saved.replicas
    }
}
