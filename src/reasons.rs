//! The kinds and reasons of events, with the labels that name them in logs, the status and metrics.

macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($variant:ident => $label:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),+ }

        impl $name {
            #[allow(dead_code, reason = "only the labels of metrics are listed")]
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label),+ }
            }
        }
    };
}
pub(crate) use labels;

labels!(
    /// How the link to the master came up.
    SyncKind { Full => "full", Partial => "partial", Rewind => "rewind", Donor => "donor", Head => "head" }
);
labels!(
    /// Where a snapshot came from.
    Source { Master => "master", Donor => "donor" }
);
labels!(
    /// Why a replica needs a full sync.
    FullReason {
        Requested => "requested", UnknownId => "unknown_id", Diverged => "diverged",
        BehindBacklog => "behind_backlog", Legacy => "legacy", TimedCommand => "timed_command",
        UnprovedCommand => "unproved_command", OutsideChange => "outside_change",
    }
);
labels!(
    /// Why a usable snapshot is not fresh, the gravest first.
    Stale {
        RdbFormat => "rdb_format", TimedCommand => "timed_command", OutsideChange => "outside_change",
        UnprovedCommand => "unproved_command", MaxTail => "max_tail", MaxAge => "max_age", OldWrites => "old_writes",
    }
);
labels!(
    /// Why a replica gets nothing for now.
    Refusal {
        Ahead => "ahead", MasterDown => "master_down", HeldBack => "held_back", RdbFormat => "rdb_format",
        Failover => "failover", NoSnapshot => "no_snapshot",
    }
);
labels!(
    /// Why a replica's connection ended.
    Disconnect {
        Closed => "closed", Timeout => "timeout", HistoryChanged => "history_changed",
        BehindBacklog => "behind_backlog", SnapshotFailed => "snapshot_failed", Corruption => "corruption",
        MasterDown => "master_down", Protocol => "protocol", Shutdown => "shutdown", Done => "done",
        LinkClosed => "link_closed",
    }
);
