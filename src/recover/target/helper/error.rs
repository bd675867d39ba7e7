//! Why the helper server cannot give the data.

use std::io;
use std::path::PathBuf;

use crate::config::human_bytes;
use crate::protocol::{RdbError, RdbFormat, Server};
use crate::upstream::ClientError;

#[derive(Debug, thiserror::Error)]
pub enum HelperError {
    #[error(
        "this needs a server program to replay the data, and PATH has no redis-server or valkey-server; install \
         {wanted} here, or name it with --server"
    )]
    NoProgram { wanted: String },
    #[error("cannot run the server program {path}: {source}; name one with --server")]
    CannotRun { path: PathBuf, source: io::Error },
    #[error("{0} does not answer --version as Redis and Valkey do; name the server program with --server")]
    NoServer(PathBuf),
    #[error("{path} is {helper}, which cannot load the snapshot's format, {format}; name {wanted} with --server")]
    CannotLoad { path: PathBuf, helper: Server, format: RdbFormat, wanted: String },
    #[error("{path} is {helper}, and {reader} cannot load what that writes; name {reader} with --server")]
    TooNew { path: PathBuf, helper: Server, reader: Server },
    #[error("cannot make a directory for the helper server: {0}; point TMPDIR at one that is writable")]
    NoDirectory(io::Error),
    #[error("cannot start the helper server: {0}")]
    Start(io::Error),

    #[error(
        "too little memory: the helper server needs about {}, and {} is free; run this where there is more",
        human_bytes(*needed), human_bytes(*free)
    )]
    LacksMemory { needed: u64, free: u64 },
    #[error("too little memory: the helper server was stopped with only {} left; run this where there is more", human_bytes(*.0))]
    RanOutOfMemory(u64),
    #[error("the helper server has ended ({how}): {cause}")]
    Ended { how: String, cause: String },
    #[error("the helper server does not match the master, and its data would be wrong: {0}")]
    Mismatch(String),
    #[error("the helper server could not load the snapshot: {0}")]
    SyncFails(String),
    #[error("the helper server makes no progress: {0}")]
    Stalled(String),
    #[error("cannot talk to the helper server: {0}")]
    Connection(#[from] ClientError),
    #[error("the helper server's RDB is not sound: {0}")]
    Unsound(#[from] RdbError),
}
