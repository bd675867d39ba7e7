//! How each replica that came to the port gets its stream, and why.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::config::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// By the sidecar.
    Fed(Listing),
    /// By Redis, through the port.
    Spliced(SpliceReason),
    /// By Redis, on a connection that the sidecar has no part in.
    Direct(DirectReason),
}

/// Whether Redis knows of a replica that the sidecar feeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    /// It has no data yet, or its link is being opened.
    Joining,
    Listed,
    /// Beyond `node.max_links`, and listed for long enough that Sentinel sees it.
    Passing,
    /// Beyond `node.max_links`.
    Unlisted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpliceReason {
    Failover,
    SnapshotOnly,
    /// It said something that the sidecar does not know.
    UnknownHandshake,
    RdbFormat,
    /// The sidecar was not on Redis's present id in time.
    NotReady,
    OnlyRedisCanResume,
    MinReplicas,
    StorageDegraded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectReason {
    BeforeSidecar,
    BypassesSidecar,
}

impl Route {
    pub const ALL: [Self; 14] = [
        Self::Fed(Listing::Joining),
        Self::Fed(Listing::Listed),
        Self::Fed(Listing::Passing),
        Self::Fed(Listing::Unlisted),
        Self::Spliced(SpliceReason::Failover),
        Self::Spliced(SpliceReason::SnapshotOnly),
        Self::Spliced(SpliceReason::UnknownHandshake),
        Self::Spliced(SpliceReason::RdbFormat),
        Self::Spliced(SpliceReason::NotReady),
        Self::Spliced(SpliceReason::OnlyRedisCanResume),
        Self::Spliced(SpliceReason::MinReplicas),
        Self::Spliced(SpliceReason::StorageDegraded),
        Self::Direct(DirectReason::BeforeSidecar),
        Self::Direct(DirectReason::BypassesSidecar),
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Fed(_) => "fed",
            Self::Spliced(_) => "spliced",
            Self::Direct(_) => "direct",
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Fed(Listing::Joining) => "joining",
            Self::Fed(Listing::Listed) => "listed",
            Self::Fed(Listing::Passing) => "passing",
            Self::Fed(Listing::Unlisted) => "over_max_links",
            Self::Spliced(SpliceReason::Failover) => "failover",
            Self::Spliced(SpliceReason::SnapshotOnly) => "snapshot_only",
            Self::Spliced(SpliceReason::UnknownHandshake) => "unknown_handshake",
            Self::Spliced(SpliceReason::RdbFormat) => "rdb_format",
            Self::Spliced(SpliceReason::NotReady) => "not_ready",
            Self::Spliced(SpliceReason::OnlyRedisCanResume) => "only_redis_can_resume",
            Self::Spliced(SpliceReason::MinReplicas) => "min_replicas",
            Self::Spliced(SpliceReason::StorageDegraded) => "storage_degraded",
            Self::Direct(DirectReason::BeforeSidecar) => "before_sidecar",
            Self::Direct(DirectReason::BypassesSidecar) => "bypasses_sidecar",
        }
    }
}

impl SpliceReason {
    /// Whether the replica would be fed if it asked again to resume.
    pub fn is_passing(self) -> bool {
        !matches!(self, Self::SnapshotOnly | Self::UnknownHandshake)
    }
}

#[derive(Clone)]
pub struct Entry {
    /// As Redis lists it.
    pub address: Address,
    pub route: Route,
    pub since: Instant,
    /// Ends a splice.
    pub take_back: CancellationToken,
}

#[derive(Default)]
pub struct Routes(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    next_number: u64,
    open: BTreeMap<u64, Entry>,
}

/// An entry, removed on drop.
pub struct Routed<'a> {
    routes: &'a Routes,
    number: u64,
    pub take_back: CancellationToken,
}

impl Routes {
    pub fn add(&self, address: Address, route: Route) -> Routed<'_> {
        let take_back = CancellationToken::new();
        let entry = Entry { address, route, since: Instant::now(), take_back: take_back.clone() };
        let mut entries = self.0.lock();
        entries.next_number += 1;
        let number = entries.next_number;
        entries.open.insert(number, entry);
        Routed { routes: self, number, take_back }
    }

    /// Oldest first.
    pub fn list(&self, wanted: impl Fn(Route) -> bool) -> Vec<Entry> {
        self.0.lock().open.values().filter(|entry| wanted(entry.route)).cloned().collect()
    }
}

impl Routed<'_> {
    pub fn set(&self, route: Route) {
        if let Some(entry) = self.routes.0.lock().open.get_mut(&self.number) {
            entry.route = route;
        }
    }
}

impl Drop for Routed<'_> {
    fn drop(&mut self) {
        let _removed = self.routes.0.lock().open.remove(&self.number);
    }
}
