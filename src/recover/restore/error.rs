//! Why a restore stops. Each message says in what state that leaves the master, or what to do.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::admin::client::ApiError;
use crate::config::Address;
use crate::recover::error::RecoverError;
use crate::recover::restore::heal::HealError;
use crate::recover::restore::keys::KeysError;
use crate::upstream::ClientError;

pub const PASSWORD_VARIABLE: &str = "PSYNC_PROXY_RESTORE_PASSWORD";

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Point(#[from] RecoverError),
    #[error(transparent)]
    Keys(#[from] KeysError),
    #[error(transparent)]
    Heal(#[from] HealError),

    #[error("cannot use the password file {path:?}: {source}; name a readable file that holds the password")]
    PasswordFile { path: PathBuf, source: io::Error },
    #[error("--user needs a password; give --password-file, or set {PASSWORD_VARIABLE}")]
    NoPassword,
    #[error("not confirmed, so nothing was changed; answer yes, or pass --yes")]
    Declined,

    #[error("the proxy knows no master; see `psync-proxy status` for why Sentinel names none")]
    NoMaster,
    #[error("the proxy does not say where it listens; give --proxy-address")]
    NoProxyAddress,
    #[error("the proxy has never synced, so it has no data to restore; use a backup or a replica")]
    NoHistory,
    #[error(
        "the proxy is not holding the master off (its link is {link}); a restore needs \
         guard.mode = \"hold\" and a master that the proxy can reach"
    )]
    NotHolding { link: String },
    #[error(
        "this proxy has the same data as the master, and is holding back replicas that have more; \
         restore from the proxy that served them, or from one of them with REPLICAOF"
    )]
    ReplicasHaveMore,
    #[error(
        "the master has gone back in time under the same replication id, and would resume where it \
         must start over; restart it without its data, and run this again"
    )]
    GoneBack,
    #[error(
        "the server at the master's address seems to be another deployment's, and has keys that a restore would \
         overwrite; correct the address, or empty that server first"
    )]
    Stranger,
    #[error(
        "the proxy serves nobody while it holds, not even the master; set \
         downstream.serve_stale = true, which needs no restart, and run this again"
    )]
    ServesNothing,
    #[error(
        "the master is a replica of {0}; if that is this proxy, pass it as --proxy-address, and \
         otherwise let that sync finish"
    )]
    FollowsAnother(Address),
    #[error("the proxy has no usable snapshot, so nothing was changed; {advice}")]
    NoSnapshot { advice: String },
    #[error(
        "a timed command follows the proxy's snapshot, so nothing was changed. Run late, such a command can lose hash \
         fields or stream entries that the master had; pass --allow-timed-commands to take that risk. Otherwise, {advice}"
    )]
    TimedCommand { advice: String },

    #[error("the master is a Cluster node, which cannot be made a replica; use --keys '*' instead")]
    Cluster,
    #[error(
        "Sentinels watch the master, and would fail over to a replica that still has the later writes; use --keys, or \
         stop them for the restore"
    )]
    Sentinel,
    #[error("the proxy's upstream is a replica of {0}; run this beside a proxy that follows the master itself")]
    NotMaster(Address),
    #[error("the proxy does not follow the master (its link is {link}), so it cannot tell what would be discarded")]
    NotFollowing { link: String },
    #[error("the data directory holds another history than the proxy does; give this command the proxy's own settings")]
    OtherDirectory,
    #[error("the snapshot has the format {0}, which the master cannot load")]
    Unloadable(String),
    #[error("an old restore to offset {0} had not been tidied up, and now is; to go back anew, run this again")]
    OldJournal(u64),
    #[error("the master or its history changed while the question stood open, so nothing was done; run this again")]
    ChangedMeanwhile,
    #[error("cannot listen for the master on {address}: {source}; choose another with --serve-on")]
    Listen { address: SocketAddr, source: io::Error },
    #[error(
        "the master did not sync from this command at {address}, and has its data, role and settings back; its log \
         says why: check --serve-on, --proxy-address, the firewall and the certificates"
    )]
    NeverFetched { address: Address },
    #[error("the master keeps breaking off its sync; see its log")]
    SyncsFail,

    #[error("cannot talk to the server at {address}: {source}; check that it runs, and the login")]
    Unreachable { address: Address, source: ClientError },
    #[error(
        "the master does not permit {command}: {reply}; give --user and --password-file for a \
         user that may run INFO, CONFIG and REPLICAOF"
    )]
    NotPermitted { command: String, reply: String },
    #[error("the master refused {command}: {reply}")]
    Refused { command: String, reply: String },
    #[error("the master's answer to {0} is not understood; check that it is Redis or Valkey")]
    Unintelligible(String),
    #[error(
        "the proxy serves replicas over TLS, which the master was built without; remove [downstream.tls] for the restore"
    )]
    NoTls,

    #[error(
        "cannot use {path:?}, which records the master's settings during a restore: {source}; run \
         this as the proxy's user, with its --config or --data-dir"
    )]
    Journal { path: PathBuf, source: io::Error },
    #[error(
        "an interrupted restore left settings changed on another master, {master}; put back the \
         values listed in {path:?}, then delete that file"
    )]
    OtherJournal { path: PathBuf, master: String },

    #[error(
        "the master got no snapshot from {proxy}, and has its role and settings back; its log says \
         why: check --proxy-address, the replicas' password and the certificates"
    )]
    NeverSynced { proxy: Address },
    #[error("the master made no progress within --timeout; see its log")]
    Stalled,
    #[error("the proxy took up another history meanwhile; see `psync-proxy status`")]
    HistoryChanged,
    #[error("the master restarted or was promoted meanwhile")]
    LeftProxy,
    #[error("{0}. The restore is unfinished: do not promote the master, and run this again")]
    Unfinished(Box<RestoreError>),
    #[error("the master's save failed; see its log")]
    SaveFailed,
    #[error("the master's save did not end within --timeout")]
    StillSaving,
    #[error("the master has all the data, but the proxy's link is {link}; see the proxy's log")]
    NotFollowed { link: String },
}
