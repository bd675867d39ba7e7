//! The archive: snapshots and the stream in object storage, so that they outlive the host.
//!
//! Objects are immutable, and their names say what they hold. So writers need no lock, and one listing tells a reader
//! all that can be restored. `docs/reference/archive-format.md` describes them.
//!
//! Each layer uses only those before it: `format`, `bucket`, `catalog`, `read` and `write`, `upload`.
//! Everything here blocks, except where it says `async`. The bucket has a thread of its own for the network.

mod bucket;
mod catalog;
mod error;
mod format;
mod read;
mod upload;
mod write;

pub use bucket::Bucket;
pub use catalog::choice::{HistoryState, SoughtPoint, TIME_SLACK};
pub use catalog::spans::{ArchivedSnapshot, ClippedLog, RestorableSpan};
pub use catalog::{ArchivedHistory, Catalog};
pub use error::ArchiveError;
pub use format::names::{HistoryId, ObjectName, SnapshotName};
pub use format::object::{CountedKeys, TimeMark};
pub use format::record::HistoryRecord;
pub use read::{HistoryReader, fetch_all};
pub use upload::{ArchiveStatus, UploadState, Uploader};
pub use write::{SnapshotUpload, write_record};
