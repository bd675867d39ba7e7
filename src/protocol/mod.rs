//! The replication protocol as plain data and state machines. Nothing here does I/O or reads a clock.

mod background;
mod buffer_limit;
mod commands;
mod compression;
mod fields;
mod framing;
mod handshake;
mod info;
mod position;
mod rdb;
pub mod resp;
mod scanner;
mod version;

pub use background::{Endpoint, MAX_LISTED};
pub use buffer_limit::BufferLimit;
pub use commands::TimedCommands;
pub use compression::{FrameDecoder, FrameEncoder, FrameError, MAX_FRAME};
pub use fields::InfoFields;
pub use framing::Framing;
pub use handshake::{Ack, Hello, Psync, PsyncReply, UNLISTED_PORT, ZSTD};
pub use info::{Info, MasterBacklog, Role};
pub use position::{Offset, Position, ReplId};
pub use rdb::{RdbCheck, RdbError, RdbFormat, stream_database};
pub use resp::Reply;
pub use scanner::{ScanError, Scanned, Scanner};
pub use version::{Flavor, Server, Version};

/// Makes text from a peer safe for a log line or an error reply: short, printable and on one line.
pub fn printable(text: &[u8]) -> String {
    let shown = text.iter().take(200);
    shown.map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' }).collect()
}

fn number<T: std::str::FromStr>(text: &[u8]) -> Option<T> {
    std::str::from_utf8(text).ok()?.parse().ok()
}

#[cfg(test)]
mod properties;

// These need both real servers and what the crate keeps private.
#[cfg(test)]
#[path = "../../tests/protocol/mod.rs"]
mod against_real_servers;
