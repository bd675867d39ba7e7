//! In node mode: how each replica gets its stream, and why.

use std::time::Instant;

use super::record::{LinkStage, Replica, Way};
use crate::reasons::labels;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The sidecar feeds the replica.
    Fed(Listing),
    /// Redis feeds the replica, through the sidecar's port.
    Spliced(SpliceReason),
    /// Redis feeds the replica, on a connection that the sidecar has no part in.
    Direct(DirectReason),
}

labels!(
    /// Whether Redis knows of a replica that the sidecar feeds. See [`Place`].
    Listing { Joining => "joining", Listed => "listed", Passing => "passing", Unlisted => "over_max_links" }
);
labels!(
    /// Why Redis feeds a replica through the port. `docs/guides/node-mode.md` explains each reason.
    SpliceReason {
        Failover => "failover", SnapshotOnly => "snapshot_only", UnknownHandshake => "unknown_handshake",
        RdbFormat => "rdb_format", NotReady => "not_ready", OnlyRedisCanResume => "only_redis_can_resume",
        MinReplicas => "min_replicas", StorageDegraded => "storage_degraded",
    }
);
labels!(DirectReason { BeforeSidecar => "before_sidecar", BypassesSidecar => "bypasses_sidecar" });

/// A fed replica's standing on Redis's list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// The replica cannot have a link at the moment.
    #[default]
    NotYet,
    /// The replica has one of the `node.max_links` links.
    Lasting,
    /// The replica is over that limit, but has been listed since this moment so that a Sentinel sees it.
    Passing(Instant),
    /// The replica is over that limit, but is listed for the first moment of its stream.
    Newcomer,
    /// The replica has lost its place, and keeps its link until that can be closed safely.
    Leaving,
    Unlisted,
}

impl Route {
    pub fn all() -> impl Iterator<Item = Self> {
        let fed = Listing::ALL.iter().copied().map(Self::Fed);
        let spliced = SpliceReason::ALL.iter().copied().map(Self::Spliced);
        fed.chain(spliced).chain(DirectReason::ALL.iter().copied().map(Self::Direct))
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Fed(_) => "fed",
            Self::Spliced(_) => "spliced",
            Self::Direct(_) => "direct",
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::Fed(listing) => listing.label(),
            Self::Spliced(reason) => reason.label(),
            Self::Direct(reason) => reason.label(),
        }
    }
}

impl Replica {
    pub fn route(&self) -> Route {
        let progress = self.progress();
        match (self.way, progress.link, progress.place) {
            (Way::Spliced(reason), ..) => Route::Spliced(reason),
            (_, LinkStage::Open, Place::Lasting) => Route::Fed(Listing::Listed),
            (_, LinkStage::Open, _) => Route::Fed(Listing::Passing),
            (_, _, Place::Unlisted | Place::Passing(_)) => Route::Fed(Listing::Unlisted),
            _ => Route::Fed(Listing::Joining),
        }
    }
}

impl SpliceReason {
    /// Whether the replica would be fed if it asked again to resume.
    pub fn is_passing(self) -> bool {
        !matches!(self, Self::SnapshotOnly | Self::UnknownHandshake)
    }
}
