//! Why no replica was promoted.

use crate::config::Address;
use crate::upstream::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum HealError {
    #[error(
        "cannot use the Sentinel at {address}: {source}; if it has a login of its own, give --sentinel, \
         --sentinel-password-file and --sentinel-user"
    )]
    Sentinel { address: Address, source: ClientError },
    #[error(
        "a hello message names a Sentinel at {0}, but any client can publish one; to send the login that you gave to \
         that Sentinel and its replicas, run this again with --sentinel {0}"
    )]
    UnconfirmedSentinel(Address),
    #[error(
        "{heir} and {other} are held back on unrelated histories; stop the one whose data you do not want, and run \
         this again"
    )]
    TwoHistories { heir: Address, other: Address },
    #[error(
        "{0} is the master now, but is not known to have the data that the guard kept; at once, run REPLICAOF NO ONE \
         on a replica that has it, and stop the Sentinels"
    )]
    WrongMaster(Address),
    #[error("the Sentinel at {address} refused to fail over: {reply}")]
    SentinelRefused { address: Address, reply: String },
    #[error(
        "Sentinel might promote {rival}, which may lack data that {heir} has; give it replica-priority 0 or stop it, and \
         run this again"
    )]
    Rival { heir: Address, rival: Address },
    #[error("no replica was promoted within --timeout; see {log}, and run this again")]
    NotPromoted { log: &'static str },
    #[error(
        "no replica that could be promoted has the data, and a Cluster node cannot be made a replica of its \
         sidecar; run `psync-proxy restore --keys '*' --replace`, and then `psync-proxy accept`"
    )]
    NoHeirInCluster,
    #[error("{0} is the master now, but this node has not synced from it within --timeout; see Redis's log")]
    NotRejoined(Address),
}
