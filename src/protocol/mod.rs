//! The replication protocol as plain data and state machines. Nothing here does I/O or reads a clock.

mod activity;
mod background;
mod blank;
mod buffer_limit;
mod commands;
mod compression;
mod fields;
mod findings;
mod framing;
mod handshake;
mod info;
mod plain;
mod position;
mod rdb;
mod replica_list;
pub mod resp;
mod scanner;
mod text;
mod version;

pub use activity::{DatabaseCounts, SaveState};
pub use background::{Endpoint, MAX_LISTED};
pub use blank::{Blank, Blanked, PADDING};
pub use buffer_limit::BufferLimit;
pub use commands::{HELLO_CHANNEL, TimedCommands};
pub use compression::{FrameDecoder, FrameEncoder, FrameError, MAX_FRAME};
pub use fields::InfoFields;
pub use findings::{CommandName, KeyBounds, MAX_NAMES, Scanned};
pub use framing::Framing;
pub use handshake::{Ack, Hello, Psync, PsyncReply, UNLISTED_PORT, ZSTD};
pub use info::{Info, MasterBacklog, Role};
pub use position::{Offset, Position, ReplId};
pub use rdb::{FirstDatabase, RdbCheck, RdbError, RdbFields, RdbFormat};
pub use replica_list::{Failover, ListedReplica, SIDECAR_HOST};
pub use resp::Reply;
pub use scanner::{ScanError, Scanner, length_line};
pub use text::{is_word, printable};
pub use version::{Flavor, Server, Version};

#[cfg(test)]
mod properties;

// These tests need both real servers and what the crate keeps private.
#[cfg(test)]
#[path = "../../tests/protocol/mod.rs"]
mod against_real_servers;
