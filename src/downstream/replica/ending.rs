//! Why a replica's connection ended, with what an operator should know.

use std::fmt::Display;
use std::io;

use crate::reasons::Disconnect;
use crate::store::{FileError, Lost};

pub struct Ending {
    pub reason: Disconnect,
    pub detail: String,
    /// An error line for a replica whose PSYNC has no answer yet.
    pub refusal: Option<&'static [u8]>,
}

impl Ending {
    pub fn new(reason: Disconnect, detail: impl Display) -> Self {
        Self { reason, detail: detail.to_string(), refusal: None }
    }

    pub fn shutdown() -> Self {
        Self::new(Disconnect::Shutdown, "the proxy is stopping")
    }

    pub fn timeout() -> Self {
        Self::new(Disconnect::Timeout, "it gave no sign of life within downstream.timeout")
    }

    pub fn history_changed() -> Self {
        Self::new(Disconnect::HistoryChanged, "the stream goes on under another id or from an earlier offset")
    }

    pub fn behind_backlog() -> Self {
        Self::new(Disconnect::BehindBacklog, "it fell off the backlog; raise storage.backlog_size")
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::new(Disconnect::Closed, "it hung up")
        } else {
            Self::new(Disconnect::Closed, error)
        }
    }
}

impl From<Lost> for Ending {
    fn from(lost: Lost) -> Self {
        match lost {
            Lost::HistoryChanged => Self::history_changed(),
            Lost::BehindBacklog => Self::behind_backlog(),
        }
    }
}

impl From<FileError> for Ending {
    fn from(error: FileError) -> Self {
        match error {
            FileError::Sink(error) => error.into(),
            FileError::Disk(_) => Self::new(Disconnect::Corruption, error),
            FileError::Gone { .. } => Self::new(Disconnect::Corruption, "its next bytes are damaged on disk"),
        }
    }
}
