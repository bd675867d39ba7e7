//! Why the data of some point cannot be had.

use std::io;

use crate::admin::client::ApiError;
use crate::archive::ArchiveError;
use crate::protocol::Offset;
use crate::recover::target::helper::HelperError;
use crate::store::StoredError;

#[derive(Debug, thiserror::Error)]
pub enum RecoverError {
    #[error(transparent)]
    Stored(#[from] StoredError),
    #[error(transparent)]
    Archive(#[from] ArchiveError),
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Helper(#[from] HelperError),
    #[error("the backlog is no stream of commands at offset {0}")]
    NotCommands(Offset),

    #[error("{point} is out of reach; {reach}")]
    OutOfReach { point: String, reach: String },
    #[error(
        "the clock was set back, so {time} came twice: at offset {first} and at offset {second}; choose one with \
         --offset"
    )]
    TwoPoints { time: String, first: Offset, second: Offset },
    #[error("the directory has no snapshot that the backlog reaches back to{damage}, and {why_no_other}")]
    NoSnapshot { damage: String, why_no_other: String },
    #[error(
        "a timed command, {command}, lies between the snapshot and that point{why_no_other}. Run late, such a command \
         can lose hash fields or stream entries that the master kept; pass --allow-timed-commands to take that risk"
    )]
    Timed { command: String, why_no_other: String },
    #[error(
        "the newest part of the backlog is damaged or lost{damage}; --offset {end} gives the last data that is sound"
    )]
    EndLost { end: Offset, damage: String },
    #[error(
        "the data directory reaches to offset {end}, and lacks the proxy's latest writes ({cause}); --offset {end} \
         gives what it has"
    )]
    FilesBehind { end: Offset, cause: String },
    #[error(
        "the data may be older than {limit}: it is only known to have the master's writes up to {since}; see \
         `psync-proxy status`"
    )]
    TooOld { limit: String, since: String },

    #[error("an export is binary; redirect standard output, or give --output a file")]
    Terminal,
    #[error("{0} is a file of the data directory; choose another --output")]
    OwnFile(String),
    #[error("cannot write to {target}: {source}")]
    Write { target: String, source: io::Error },
}
