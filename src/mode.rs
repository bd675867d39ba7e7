//! What differs between a plain proxy and a node's sidecar. It is chosen once, at the start.

use std::time::Duration;

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkPolicy {
    /// The master lists the proxy this many times, and link k speaks for the k-th furthest replica.
    Ranks(usize),
    /// Redis lists up to this many replicas under their own names, and the sidecar under none.
    Replicas(usize),
}

#[derive(Clone, Copy)]
pub struct Mode {
    pub links: LinkPolicy,
    /// Sentinel or the Cluster decides whose replica the upstream is, and moves replicas between masters.
    pub roles_are_managed: bool,
    /// A history begins with a snapshot. Otherwise it begins at the head, and the first replica in need causes one.
    pub begins_with_snapshot: bool,
    /// The upstream's INFO is also read while the link is down.
    pub watches_always: bool,
    pub watch_interval: Duration,
    /// How often to ask an upstream that denies INFO. Each refusal adds to its ACL log.
    pub watch_interval_when_denied: Duration,
    pub descriptors_per_connection: u64,
}

impl Mode {
    pub fn of(config: &Config) -> Self {
        if config.node.enabled {
            Self {
                links: LinkPolicy::Replicas(config.node.max_links),
                roles_are_managed: true,
                begins_with_snapshot: false,
                watches_always: true,
                // A shutdown, or a change of `min-replicas-to-write`, waits this long to be noticed.
                watch_interval: Duration::from_millis(250),
                watch_interval_when_denied: Duration::from_secs(5),
                descriptors_per_connection: 2,
            }
        } else {
            Self {
                links: LinkPolicy::Ranks(config.ack.links),
                roles_are_managed: false,
                begins_with_snapshot: true,
                watches_always: false,
                watch_interval: Duration::from_secs(1),
                watch_interval_when_denied: Duration::from_secs(60),
                descriptors_per_connection: 1,
            }
        }
    }

    pub fn lists_replicas(&self) -> bool {
        matches!(self.links, LinkPolicy::Replicas(_))
    }
}
