//! Why a link or a fetch ended.

use serde::{Deserialize, Serialize};
use thiserror::Error;

use super::connection::client::ClientError;
use crate::protocol::ScanError;
use crate::store::ArrivalError;

#[derive(Debug, Error)]
pub enum UpstreamError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Snapshot(#[from] ArrivalError),
    #[error("the stream is malformed: {0}")]
    Stream(#[from] ScanError),
    #[error("the master has moved")]
    Replaced,
    #[error(transparent)]
    Unfit(#[from] Unfit),
    #[error(transparent)]
    NotYet(#[from] NotYet),
    #[error(transparent)]
    Donor(#[from] UnfitDonor),
    #[error(transparent)]
    NoFetch(#[from] NoFetch),
    #[error("{0}")]
    Held(String),
    #[error("{0}")]
    Stranger(String),
    #[error("the upstream has no master above it: {0}")]
    Masterless(#[from] Masterless),
}

/// What kind of thing keeps the link down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkFault {
    Login,
    MayNotReplicate,
    MayNotAskInfo,
    NoSentinel,
    #[serde(other)]
    Other,
}

impl UpstreamError {
    pub fn fault(&self) -> LinkFault {
        match self {
            Self::Client(ClientError::Login(_) | ClientError::PasswordNeeded) => LinkFault::Login,
            Self::Client(ClientError::Forbidden(_)) => LinkFault::MayNotReplicate,
            Self::Unfit(Unfit::InfoDenied | Unfit::NodeNeedsInfo) => LinkFault::MayNotAskInfo,
            _ => LinkFault::Other,
        }
    }
}

/// Why a link cannot go on with this server.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Unfit {
    #[error("another process answers at the master's address")]
    OtherProcess,
    #[error("the upstream has become the replica of another server")]
    FollowsAnother,
    #[error("the master changed its id during the sync")]
    IdChanged,
    #[error("the master has changed")]
    MasterChanged,
    #[error("the master does not let this user run INFO")]
    InfoDenied,
    #[error("node mode needs INFO; grant the sidecar's user +info")]
    NodeNeedsInfo,
    #[error("the master's backlog moved on before the link could join; raise its repl-backlog-size")]
    JoinForked,
    #[error("a replica behind it has left")]
    BackingLeft,
}

/// Why it is too early to ask a server for its stream.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum NotYet {
    #[error("the master is loading its data")]
    Loading,
    #[error("the upstream is a replica that is not in sync with its own master")]
    Unlinked,
    #[error("the upstream proxy has no data yet")]
    ProxyIsEmpty,
    #[error("the upstream is a replica on our history that is still behind us")]
    ReplicaBehind,
    #[error("the upstream is on our history but still behind us")]
    Behind,
    #[error("the upstream proxy is on another branch, and has no master to vouch for that")]
    OtherBranch,
    #[error("it does not continue the proxy's history, and no majority of the Sentinels names it")]
    Unconfirmed,
    #[error("Redis is being restored, and has yet to be promoted")]
    BeingRestored,
    #[error("the upstream changed its history during the handshake")]
    HistoryChanged,
    #[error("another full sync is needed; pausing to spare the master")]
    SparingMaster,
    #[error(
        "another full sync is needed, most likely because the last overflowed the master's \
         client-output-buffer-limit for replicas; pausing to spare the master"
    )]
    SparingOverflowedMaster,
    #[error("another full sync is needed; pausing to spare the donors")]
    SparingDonors,
    #[error("the upstream does not answer INFO")]
    NoInfo,
    #[error("the master has no backlog yet")]
    NoBacklog,
    #[error("writes could outrun the master's backlog and make it fork; raise its repl-backlog-size")]
    TooBusy,
    #[error("the last listed replica has left")]
    LastReplicaLeft,
    #[error(transparent)]
    Absent(Absence),
}

/// Why the proxy keeps no link, although it could.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Absence {
    #[error("the master is shutting down")]
    ShuttingDown,
    #[error("with no replica to stand for, a link would satisfy min-replicas-to-write")]
    MinReplicas,
    #[error("no replica needs the stream, and node.own_link is \"never\"")]
    Never,
    #[error("the master seems to have lost data, and a link would make it look like one that has replicas")]
    Suspected,
    #[error("Redis has just restarted, and no replica needs it to fork yet")]
    JustRestarted,
    #[error(
        "this master has had no replica yet, and gets no link until one asks, or until it has keys and is five \
         minutes old; see node.own_link"
    )]
    NoReplicaYet,
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Masterless {
    #[error("it is this proxy's own replica; point the address at the master")]
    OwnReplica,
    #[error("it is a proxy that gets its stream from this one; point the address at the master")]
    OwnProxy,
    #[error("it is a replica of its own replica; make one of the two a master")]
    Mutual,
    #[error(
        "it is a replica whose stream stands still, with not even a master's PING; it may replicate in a loop, or \
         from this proxy"
    )]
    Silent,
    #[error("it is a replica that has lost its own master")]
    Unlinked,
}

/// Why a donor is passed over.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum UnfitDonor {
    #[error("it is a master")]
    IsMaster,
    #[error("it is a proxy")]
    IsProxy,
    #[error("it is writable")]
    Writable,
    #[error("it is not in sync with its master")]
    OutOfSync,
    #[error("it is on another history")]
    OffHistory,
    #[error("it is too far behind")]
    Behind,
    #[error("it is ahead of the proxy")]
    Ahead,
    #[error("its number of keys cannot be the master's")]
    OtherKeyCount,
    #[error("it has had no full sync since the data changed outside the stream")]
    LacksOutsideChanges,
    #[error("it is not online and level")]
    NotLevel,
    #[error("its version or the master's is unknown")]
    UnknownVersion,
    #[error("its RDB format is newer than the master's")]
    TooNew,
    #[error("its version may lack commands that the master has")]
    TooOld,
    #[error("it has evicted keys")]
    HasEvicted,
    #[error("it could evict keys; it needs replica-ignore-maxmemory yes, and this user needs +config|get to see that")]
    MayEvict,
    #[error("commands from its master have failed on it")]
    FailedCommands,
    #[error("it has run a timed command late, and may lack what the master has")]
    RanLate,
    #[error("it did not log in with the upstream's credentials")]
    OtherLogin,
    #[error("only one of its link and the upstream's uses TLS")]
    OtherTls,
    #[error("it does not let this user run INFO")]
    InfoDenied,
    #[error("it gave no answer in time")]
    Silent,
    #[error("it takes too long to begin a snapshot")]
    SlowStart,
    #[error("its save does not end")]
    EndlessSave,
}

/// Why no snapshot is fetched.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum NoFetch {
    #[error("a new history is on its way")]
    NewHistory,
    #[error("the proxy has not synced with a master yet")]
    NoHistory,
    #[error("a donor has just failed; pausing to spare the donors")]
    SparingDonors,
    #[error("no donor is fit, and no replica needs the master to fork")]
    ForkNotNeeded,
    #[error("no donor is fit, and the link to the master is not up")]
    LinkDown,
    #[error("the master has left the proxy's history")]
    MasterLeftHistory,
}

impl From<Absence> for UpstreamError {
    fn from(absence: Absence) -> Self {
        NotYet::Absent(absence).into()
    }
}

impl From<std::io::Error> for UpstreamError {
    fn from(error: std::io::Error) -> Self {
        Self::Client(error.into())
    }
}
