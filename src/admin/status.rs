//! The document that `GET /status` returns and the subcommands read.
//! Offsets count stream bytes, as `master_repl_offset` does. Timestamps are Unix seconds.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::health::Health;
use crate::archive::ArchiveStatus;
use crate::config::human_bytes;
use crate::node::NodeStatus;
use crate::reload::SettingsStatus;
use crate::upstream::LinkFault;

/// A replica acknowledges once a second, so less than this is no sign of lag.
pub const LAGGING_SECONDS: f64 = 3.0;
/// Less than this is in flight on any busy link.
pub const FAR_BEHIND_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    /// An id that is new at each start.
    pub run_id: String,
    /// The verdicts on all that follows.
    pub health: Health,
    pub uptime_seconds: u64,
    /// Where replicas connect.
    pub listen: String,
    /// Whether the proxy holds a history, as `/readyz` reports.
    pub ready: bool,
    pub serve_stale: bool,
    pub settings: SettingsStatus,
    /// Absent unless `node.enabled` is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeStatus>,
    pub upstream: UpstreamStatus,
    pub history: Option<HistoryStatus>,
    pub backlog: BacklogStatus,
    pub snapshot: Option<SnapshotStatus>,
    /// Absent if the backlog on disk reaches back to no snapshot.
    pub reach: Option<ReachStatus>,
    /// Absent unless `archive.url` is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive: Option<ArchiveStatus>,
    pub fetch: FetchStatus,
    pub guard: GuardStatus,
    pub replicas: Vec<ReplicaStatus>,
}

/// A replica or a proxy that follows the stream, whether the proxy feeds it or a node's Redis does.
pub struct FollowingReplica<'a> {
    pub address: &'a str,
    pub condition: ReplicaCondition,
    pub lag_bytes: u64,
    pub lag_seconds: f64,
    pub waiting: Option<WaitingBytes>,
    pub fed: Option<&'a ReplicaStatus>,
}

impl Status {
    /// Whether the proxy was seen to have all that the master had a moment ago.
    pub fn is_level(&self) -> bool {
        let own_master = self.node.as_ref().and_then(|node| node.master.as_ref());
        self.upstream.behind_bytes == Some(0) && own_master.is_none_or(|master| master.behind_bytes == Some(0))
    }

    /// What `upstream.behind_bytes` is measured against. A proxy passes the master's offset on, and a replica cannot.
    pub fn upstream_name(&self) -> &'static str {
        match self.upstream.role.as_deref() {
            _ if self.node.is_some() => "Redis",
            Some("replica") => "the upstream replica",
            _ => "the master",
        }
    }

    pub fn followers(&self) -> impl Iterator<Item = FollowingReplica<'_>> {
        let fed = self.replicas.iter().filter(|replica| matches!(replica.kind.as_str(), "replica" | "proxy"));
        let fed = fed.map(|replica| FollowingReplica {
            address: &replica.address,
            condition: replica.condition,
            lag_bytes: replica.lag_bytes.unwrap_or(0),
            lag_seconds: replica.lag_seconds.unwrap_or(0.0),
            waiting: replica.waiting,
            fed: Some(replica),
        });
        fed.chain(self.node.iter().flat_map(|node| &node.replicas).filter_map(|replica| {
            Some(FollowingReplica {
                address: &replica.address,
                condition: replica.condition?,
                lag_bytes: replica.lag_bytes.unwrap_or(0),
                lag_seconds: replica.lag_seconds.unwrap_or(0.0),
                waiting: None,
                fed: None,
            })
        }))
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct UpstreamStatus {
    /// Absent until Sentinel has named a master.
    pub address: Option<String>,
    /// `down`, `waiting`, `holding`, `syncing` or `up`.
    pub link: String,
    /// Why the link is not up.
    pub reason: Option<String>,
    /// The kind of that reason, while the link is down.
    pub fault: Option<LinkFault>,
    /// For how long the link has been in this state.
    pub state_seconds: u64,
    /// Such as `Redis 8.2.3`. This, the offset and the keys come from the master's INFO.
    pub server: Option<String>,
    pub offset: Option<u64>,
    pub keys: Option<u64>,
    /// `master`, `replica` or `proxy`.
    pub role: Option<String>,
    /// The proxy's user may not run INFO.
    pub info_denied: bool,
    /// What the proxy lacks of all that the master had a moment ago. Absent unless that was seen.
    pub behind_bytes: Option<u64>,
    /// For how long no stream bytes have come.
    pub idle_seconds: Option<f64>,
    /// While the link is `syncing`.
    pub sync: Option<SyncProgress>,
    pub ack_offset: u64,
    /// Open links that carry ACKs, the main one included.
    pub ack_links: usize,
    pub last_io_timestamp: Option<f64>,
    /// The upstream answers, but its chain has no master at the top.
    pub masterless: bool,
    pub sentinels: Vec<SentinelStatus>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SyncProgress {
    pub received_bytes: u64,
    /// Absent if the source gives no length, as a diskless one does.
    pub total_bytes: Option<u64>,
}

/// What `UpstreamStatus::link` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReportedLink {
    Waiting,
    Holding,
    Syncing,
    Up,
    /// This also stands for any word that only a later release knows.
    #[serde(other)]
    Down,
}

impl UpstreamStatus {
    pub fn state(&self) -> ReportedLink {
        serde_json::from_value(self.link.as_str().into()).unwrap_or(ReportedLink::Down)
    }

    /// What each Sentinel says that does not name the master.
    pub fn dissenting_sentinels(&self) -> impl Iterator<Item = String> {
        let others = self.sentinels.iter().filter(|one| one.master.is_none() || one.master != self.address);
        others.map(|one| match one.master.as_ref().zip(one.epoch) {
            Some((master, epoch)) => format!("{} names {master} at epoch {epoch}", one.address),
            None => format!("{}: {}", one.address, one.error.as_deref().unwrap_or_default()),
        })
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SentinelStatus {
    pub address: String,
    /// The node that it names.
    pub master: Option<String>,
    pub epoch: Option<u64>,
    /// Why it names none.
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct HistoryStatus {
    pub id: String,
    /// The head: everything received so far.
    pub offset: u64,
    /// The last boundary outside a transaction.
    pub boundary_offset: u64,
    /// Earlier ids, newest first, each with the offset at which it ended.
    pub previous: Vec<EraStatus>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct EraStatus {
    pub id: String,
    pub end: u64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct BacklogStatus {
    /// The lowest offset from which a replica can resume.
    pub start_offset: u64,
    pub size_bytes: u64,
    pub limit_bytes: u64,
    /// How far the files reach. What follows is in memory only.
    pub written_offset: u64,
    pub oldest_timestamp: Option<f64>,
    /// What is wrong with the disk, while the proxy runs degraded.
    pub degraded: Option<String>,
    pub corruptions: u64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct SnapshotStatus {
    pub id: String,
    pub offset: u64,
    pub size_bytes: u64,
    /// The RDB header, such as `REDIS0012`.
    pub format: String,
    pub timestamp: f64,
    pub usable: bool,
    pub fresh: bool,
    /// Why a usable snapshot is not fresh: `rdb_format`, `timed_command`, `outside_change`, `unproved_command`,
    /// `max_tail`, `max_age` or `old_writes`. The first of these that applies.
    pub stale_reason: Option<String>,
    /// The timed or unproved command, where that is the reason.
    pub stale_command: Option<String>,
    /// The reason in words.
    pub stale_detail: Option<String>,
}

/// The points that `export` and `restore` can give.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ReachStatus {
    pub from_offset: u64,
    pub from_timestamp: f64,
    pub to_offset: u64,
    pub to_timestamp: f64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct FetchStatus {
    pub running: bool,
    /// Bytes so far of the snapshot that is arriving.
    pub received_bytes: Option<u64>,
    /// Fetches that have ended since the start, well or badly.
    pub finished: u64,
    /// Why the last fetch failed; absent if it succeeded.
    pub last_error: Option<String>,
    /// `master` or `donor`: who gave the last snapshot since the start.
    pub last_source: Option<String>,
    /// That server's address.
    pub last_address: Option<String>,
    /// How often the data has been noticed to change outside the stream, or `refresh --from-master` has said so.
    pub outside_changes: u64,
    /// `snapshot.donors`, as configured.
    pub donors: Vec<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct GuardStatus {
    /// `follow` or `hold`.
    pub mode: String,
    /// Why the guard holds the master off or replicas back; absent if it does neither.
    pub holding: Option<String>,
    /// The master's key count when it was last seen on this history.
    pub last_keys: Option<u64>,
    /// The master has gone back in time under the same id, so its offset says nothing about its data.
    pub master_gone_back: bool,
    /// The server that is held seems to be another deployment's.
    pub stranger: bool,
    /// The ids of replicas that are held back, because they seem to have more than the master.
    pub held_back: Vec<String>,
    /// The last time since the start that the guard would have held, had it been armed.
    pub followed_loss: Option<FollowedLoss>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct FollowedLoss {
    pub reason: String,
    pub age_seconds: f64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ReplicaStatus {
    /// The announced `host:port`.
    pub address: String,
    /// Where the connection comes from. It tells apart replicas that announce one address.
    pub peer: String,
    /// `replica`, `proxy`, `ack-link` (a proxy's extra link), `snapshot-only` or `legacy` (SYNC).
    pub kind: String,
    /// `waiting`, `snapshot`, `loading` or `online`.
    pub state: String,
    /// True until it has acknowledged what the proxy held when it came online.
    pub catching_up: bool,
    pub condition: ReplicaCondition,
    /// Absent until its snapshot or its stream begins.
    pub waiting: Option<WaitingBytes>,
    pub connected_seconds: u64,
    pub sent_offset: Option<u64>,
    pub ack_offset: Option<u64>,
    pub lag_bytes: Option<u64>,
    pub lag_seconds: Option<f64>,
    pub snapshot_sent_bytes: Option<u64>,
    /// Absent while the snapshot is still arriving from a source that gave no length.
    pub snapshot_size_bytes: Option<u64>,
    /// Why this address last needed a full sync, on this connection or an earlier one.
    pub last_full_sync_reason: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaCondition {
    /// It has acknowledged all that the master had a moment ago.
    Level,
    Lagging,
    CatchingUp,
    /// It is waiting for a snapshot, or receiving or loading one.
    Syncing,
    /// It keeps up with the proxy, as far as its acknowledgements can show.
    #[default]
    #[serde(other)]
    Following,
}

impl ReplicaCondition {
    pub fn of_lag(bytes: u64, seconds: f64) -> Self {
        match bytes {
            0 => Self::Level,
            _ if seconds >= LAGGING_SECONDS => Self::Lagging,
            _ => Self::Following,
        }
    }
}

/// Where the bytes are that the master has and a replica has not.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct WaitingBytes {
    pub unread_bytes: u64,
    pub unsent_bytes: u64,
    pub unapplied_bytes: u64,
    /// The place with the most bytes. Absent if no bytes are waiting.
    pub mostly: Option<WaitingPlace>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum WaitingPlace {
    Unread,
    Unsent,
    Unapplied,
}

impl WaitingPlace {
    pub fn words(self) -> &'static str {
        match self {
            Self::Unread => "not yet read from the master",
            Self::Unsent => "not yet sent",
            Self::Unapplied => "sent and not applied",
        }
    }
}

impl WaitingBytes {
    pub fn new(unread_bytes: u64, unsent_bytes: u64, unapplied_bytes: u64) -> Self {
        let waiting = Self { unread_bytes, unsent_bytes, unapplied_bytes, mostly: None };
        Self { mostly: waiting.places().max_by_key(|&(_, bytes)| bytes).map(|(place, _)| place), ..waiting }
    }

    fn places(self) -> impl Iterator<Item = (WaitingPlace, u64)> {
        let bytes = [self.unread_bytes, self.unsent_bytes, self.unapplied_bytes];
        let places = [WaitingPlace::Unread, WaitingPlace::Unsent, WaitingPlace::Unapplied];
        places.into_iter().zip(bytes).filter(|&(_, bytes)| bytes > 0)
    }
}

impl fmt::Display for WaitingBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let places = self.places().map(|(place, bytes)| format!("{} {}", human_bytes(bytes), place.words()));
        f.write_str(&Vec::from_iter(places).join(", "))
    }
}
