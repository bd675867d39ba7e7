//! Why no replica was promoted.

use crate::config::Address;
use crate::upstream::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum HealError {
    #[error(
        "cannot use the Sentinel at {address}: {source}; if it has a login of its own, give --sentinel-password-file \
         and --sentinel-user"
    )]
    Sentinel { address: Address, source: ClientError },
    #[error("the Sentinel at {address} refused to fail over: {reply}")]
    SentinelRefused { address: Address, reply: String },
    #[error(
        "Sentinel might promote {rival}, which lacks data that {heir} has; give it replica-priority 0 or stop it, and \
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
