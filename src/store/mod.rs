//! The history, the backlog and the snapshots: in memory for those at the head, on disk for everyone else.
//!
//! One caller, the link to the master, moves the head. No method that a runtime thread calls touches the disk;
//! `upkeep` and the readers have threads for that. `docs/internals/storage.md` describes the files.
//!
//! Each layer uses only those before it: `history`, `disk`, `backlog` and `snapshot`, `state`, `view`, `handle`,
//! `access` and `upkeep`, `start`, `stored`.

mod access;
mod backlog;
mod disk;
mod handle;
mod history;
mod snapshot;
mod start;
mod state;
mod stored;
mod upkeep;
mod view;

pub use access::arrival::{Arrival, ArrivalError, Purpose, ReservedFile, on_disk};
pub use access::cursor::{Cursor, Lost, MAX_PIECES, Next};
pub use access::parts::UnreadParts;
pub use access::reader::{FileError, FileReader};
pub use backlog::tail::RECEIVE_BUFFER;
pub use disk::batches::{Batch, Part};
pub use disk::directory::OpenError;
pub use disk::health::free_bytes;
pub use disk::names::{Extent, create_private};
pub use handle::{Piece, Store};
pub use history::chain::History;
pub use history::contact::Contact;
pub use history::epoch::Epoch;
pub use history::marks::LastMarks;
pub use history::master_record::{Hold, MasterRecord, RdbWriter, Stranger};
pub use history::outside::KeyCount;
pub use history::profile::MasterProfile;
pub use history::saved_horizon::{SavedHorizon, SentUntil};
pub use snapshot::file::{Coverage, FileProgress, Snapshot, Stage};
pub use start::scrub::verify;
pub use state::Limits;
pub use stored::contents::{StoredError, StoredHistory, StoredSnapshot};
pub use view::View;

#[cfg(test)]
mod tests;
