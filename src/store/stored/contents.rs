//! What a data directory held at one moment. Its files are kept open, so a proxy that trims them takes nothing away,
//! unless it needs their space.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::protocol::{Offset, RdbFormat};
use crate::store::backlog::segments::Segment;
use crate::store::disk::batches::Batch;
use crate::store::disk::blocks::ReadError;
use crate::store::disk::directory::{self, OpenError};
use crate::store::disk::manifest::SnapshotEntry;
use crate::store::disk::names::FileName;
use crate::store::disk::pool;
use crate::store::history::chain::History;
use crate::store::history::marks::SavedMarks;
use crate::store::history::master_record::MasterRecord;
use crate::store::start::recovery::{Recovered, recover};
use crate::store::stored::files::{self, HeldFile};

/// Opening is tried several times, since a running proxy can remove a file after we have read the manifest that lists
/// it.
const ATTEMPTS: usize = 3;

#[derive(Debug, thiserror::Error)]
pub enum StoredError {
    #[error(
        "cannot read the data directory {dir}: {source}; run this as the proxy's user, with its --config or --data-dir"
    )]
    Unreadable { dir: PathBuf, source: io::Error },
    #[error(transparent)]
    Open(OpenError),
    #[error("{0} holds no history; check --data-dir, and that the proxy has synced")]
    Empty(PathBuf),
    #[error("{file} in the data directory is damaged: {cause}")]
    Damaged { file: String, cause: String },
    #[error(
        "the proxy has trimmed {file} before this command read it, and needs its space; run this again, into \
         something that reads faster"
    )]
    Trimmed { file: String },
    #[error("cannot read {file} in the data directory: {source}")]
    Unavailable { file: String, source: io::Error },
    /// An error from a source other than the data directory.
    #[error(transparent)]
    Elsewhere(Box<dyn std::error::Error + Send + Sync>),
}

impl StoredError {
    pub(super) fn reading(file: FileName, error: ReadError) -> Self {
        match error {
            ReadError::Damaged { cause, .. } => Self::Damaged { file: file.to_string(), cause },
            ReadError::Unavailable(source) => Self::Unavailable { file: file.to_string(), source },
        }
    }
}

pub struct StoredHistory {
    pub history: History,
    pub record: MasterRecord,
    /// The snapshots whose offsets the backlog reaches, oldest first.
    pub snapshots: Vec<StoredSnapshot>,
    pub start: Offset,
    /// The end of the backlog, which is a command boundary.
    pub end: Offset,
    /// When the proxy last heard from the master, as far as the files say.
    pub last_contact: Timestamp,
    /// What was found wrong on opening. None of it lies in what is offered.
    pub damage: Vec<String>,
    /// Damage has cost the backlog its newest part.
    pub end_is_lost: bool,
    pub(super) marks: Option<SavedMarks>,
    pub(super) segments: Vec<(Segment, Arc<HeldFile>)>,
}

pub struct StoredSnapshot {
    pub offset: Offset,
    pub format: RdbFormat,
    pub taken: Timestamp,
    pub len: u64,
    /// True if the master's data has changed outside the stream since this snapshot was taken.
    pub lacks_outside_change: bool,
    file: Arc<HeldFile>,
}

impl StoredHistory {
    pub fn is_in_use(dir: &Path) -> bool {
        directory::is_locked(dir)
    }

    /// Also lowers this thread's priority, so that its reading yields to a proxy and a master on the same host.
    pub fn open(dir: &Path) -> Result<Self, StoredError> {
        pool::lower_priority();
        for _ in 1..ATTEMPTS {
            match Self::open_once(dir) {
                Ok(stored) if stored.damage.is_empty() && !stored.end_is_lost => return Ok(stored),
                _ => {}
            }
        }
        Self::open_once(dir)
    }

    fn open_once(dir: &Path) -> Result<Self, StoredError> {
        let Recovered { manifest, backlog, last_block, mut damage, head_moved_back } =
            recover(dir).map_err(|error| match error {
                OpenError::Unusable { dir, source } => StoredError::Unreadable { dir, source },
                other => StoredError::Open(other),
            })?;
        let manifest = manifest.ok_or_else(|| match damage.join("; ") {
            cause if cause.is_empty() => StoredError::Empty(dir.into()),
            cause => StoredError::Damaged { file: "the manifest".into(), cause },
        })?;
        let mut open = |file| match HeldFile::open(dir, file) {
            Ok(reader) => Ok(Some(reader)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                damage.push(format!("{file}: missing"));
                Ok(None)
            }
            Err(source) => Err(StoredError::Unreadable { dir: dir.into(), source }),
        };

        let mut segments = Vec::new();
        for segment in backlog.segments() {
            match open(segment.name())? {
                Some(reader) => segments.push((segment.clone(), reader)),
                None => segments.clear(),
            }
        }
        let end = backlog.written();
        let start = segments.first().map_or(end, |(first, _)| first.valid.start);
        let mut snapshots = Vec::new();
        for SnapshotEntry { tag, position, format, taken, len, outside_changes } in manifest.snapshots() {
            let file = FileName::Snapshot(tag);
            let joins = manifest.history.holds(position) && (start..=end).contains(&position.offset);
            if joins && let Some(file) = open(file)? {
                let lacks_outside_change = outside_changes < manifest.record.outside_changes.noticed;
                snapshots.push(StoredSnapshot {
                    offset: position.offset,
                    format,
                    taken,
                    len,
                    lacks_outside_change,
                    file,
                });
            }
        }
        snapshots.sort_by_key(|snapshot| snapshot.offset);
        let times = snapshots.iter().map(|snapshot| snapshot.taken).chain(last_block.map(|block| block.time));
        let files = segments.iter().map(|(_, file)| file).chain(snapshots.iter().map(|snapshot| &snapshot.file));
        let reserve = snapshots.last().map_or(0, |newest| newest.len);
        files::release_when_space_is_short(dir.into(), files.map(Arc::downgrade).collect(), reserve);
        Ok(Self {
            last_contact: times.fold(manifest.record.last_contact, Timestamp::max),
            history: manifest.history,
            record: manifest.record,
            snapshots,
            start,
            end,
            damage,
            end_is_lost: head_moved_back,
            marks: manifest.marks,
            segments,
        })
    }

    /// The newest snapshot from which `offset` can be reached.
    pub fn snapshot_for(&self, offset: Offset) -> Option<&StoredSnapshot> {
        self.snapshots.iter().rfind(|snapshot| snapshot.offset <= offset)
    }

    /// The files have all that the master had written by this time.
    pub fn current_at(&self) -> Timestamp {
        // Without INFO there is nothing better to go by.
        self.record.currency.complete_at.unwrap_or(self.last_contact)
    }

    /// From now on, a file is open only while a batch is read from it. One that has been trimmed by then is an error.
    pub fn release(&self) {
        self.segments.iter().for_each(|(_, file)| file.release());
        self.snapshots.iter().for_each(|snapshot| snapshot.file.release());
    }

    /// Closes all files but the snapshot at the start of `range` and the segments in it, so that the proxy can free
    /// their space.
    pub fn narrow(&mut self, range: Range<Offset>) {
        self.snapshots.retain(|snapshot| snapshot.offset == range.start);
        self.segments.retain(|(segment, _)| segment.valid.start < range.end && range.start < segment.valid.end);
        self.start = range.start;
        self.end = range.end;
    }

    /// Hands `range`, which lies between `start` and `end`, to `take` in verified batches. `take` may keep a batch, by
    /// putting another in its place.
    pub fn read_stream<E: From<StoredError>>(
        &self,
        range: Range<Offset>,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut batch = Batch::default();
        for (segment, file) in &self.segments {
            let part = segment.valid.start.max(range.start)..segment.valid.end.min(range.end);
            file.read(segment.first, part, &mut batch, &mut take)?;
        }
        Ok(())
    }
}

impl StoredSnapshot {
    /// Hands the snapshot's first `len` bytes to `take`, in the same way as `StoredHistory::read_stream`.
    pub fn read<E: From<StoredError>>(
        &self,
        len: u64,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let range = Offset::ZERO..Offset::new(len.min(self.len));
        self.file.read(Offset::ZERO, range, &mut Batch::default(), &mut take)
    }
}
