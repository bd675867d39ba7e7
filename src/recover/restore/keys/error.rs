//! Why a restore of keys stops.

use crate::config::Address;
use crate::recover::error::RecoverError;
use crate::upstream::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum KeysError {
    #[error(transparent)]
    Source(#[from] RecoverError),
    #[error("cannot talk to the helper server: {0}")]
    Helper(ClientError),

    #[error(
        "from the archive, restore writes keys into a running server; give --keys '*', or see `psync-proxy prepare`"
    )]
    ArchiveNeedsKeys,
    #[error("no Sentinel names a master; name it with --to")]
    NoMaster,
    #[error("{0} is no master; name one with --to")]
    NotMaster(Address),
    #[error("{0} is not known to be the master of this history, so nothing was changed; to write there, give --to {0}")]
    UnknownMaster(Address),
    #[error("no key matches \"{glob}\" among the {keys} at {point}, so nothing was changed")]
    NoMatch { glob: String, keys: String, point: String },
    #[error("{address} cannot select database {database}, which has keys that match ({reply}); narrow --keys")]
    NoDatabase { address: Address, database: u32, reply: String },
    #[error("cannot talk to {address}: {source}")]
    Unreachable { address: Address, source: ClientError },
    #[error("{address} takes no more keys: {reply}")]
    Refused { address: Address, reply: String },
    #[error("{address} does not permit RESTORE: {reply}; give --user and --password-file for a user that may run it")]
    NotPermitted { address: Address, reply: String },
    #[error("no key was taken within --timeout; the last answer was: {0}")]
    Stalled(String),
    #[error("{0}. Each key is either whole or untouched; run this again for the rest")]
    Unfinished(Box<KeysError>),
    #[error("{0} could not be restored")]
    SomeFailed(String),
}

impl KeysError {
    pub fn at(address: &Address) -> impl Fn(ClientError) -> Self + '_ {
        |source| Self::Unreachable { address: address.clone(), source }
    }
}
