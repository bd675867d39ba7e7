//! Why a link or a fetch ended.

use super::connection::client::ClientError;
use crate::protocol::ScanError;
use crate::store::ArrivalError;

pub const SHUTTING_DOWN: &str = "the master is shutting down";

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error(transparent)]
    Snapshot(#[from] ArrivalError),
    #[error("the stream is malformed: {0}")]
    Stream(#[from] ScanError),
    #[error("the master has moved")]
    Replaced,
    /// The server is not the one to use, or not now.
    #[error("{0}")]
    Unfit(&'static str),
    #[error("{0}")]
    NotYet(&'static str),
    #[error("{0}")]
    Held(String),
    #[error("{0}")]
    Stranger(String),
    #[error("the upstream has no master above it: {0}")]
    Masterless(&'static str),
}

impl From<std::io::Error> for UpstreamError {
    fn from(error: std::io::Error) -> Self {
        Self::Client(error.into())
    }
}
