//! The document that `GET /status` returns and the subcommands read.
//! Offsets count stream bytes, as `master_repl_offset` does. Timestamps are Unix seconds.

use serde::{Deserialize, Serialize};

use crate::node::NodeStatus;
use crate::reload::SettingsStatus;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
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
    pub fetch: FetchStatus,
    pub guard: GuardStatus,
    pub replicas: Vec<ReplicaStatus>,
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
    /// For how long the link has been in this state.
    pub state_seconds: u64,
    /// Such as `Redis 8.2.3`. This, the offset and the keys come from the master's INFO.
    pub server: Option<String>,
    pub offset: Option<u64>,
    pub keys: Option<u64>,
    pub ack_offset: u64,
    /// Open links that carry ACKs, the main one included.
    pub ack_links: usize,
    pub last_io_timestamp: Option<f64>,
    /// The upstream answers, but its chain has no master at the top.
    pub masterless: bool,
    pub sentinels: Vec<SentinelStatus>,
}

/// What `UpstreamStatus::link` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReportedLink {
    Waiting,
    Holding,
    Syncing,
    Up,
    /// Also any word that only a later release knows.
    #[serde(other)]
    Down,
}

impl UpstreamStatus {
    pub fn state(&self) -> ReportedLink {
        serde_json::from_value(self.link.as_str().into()).unwrap_or(ReportedLink::Down)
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
