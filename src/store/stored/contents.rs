//! What a data directory held at one moment. Its files are kept open, so a proxy that trims them takes nothing away.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::clock::Timestamp;
use crate::protocol::{Offset, RdbFormat, Server};
use crate::store::backlog::segments::Segment;
use crate::store::disk::batches::{Batch, Batches};
use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::disk::directory::{self, OpenError};
use crate::store::disk::manifest::SnapshotEntry;
use crate::store::disk::names::FileName;
use crate::store::disk::pool;
use crate::store::history::chain::History;
use crate::store::history::marks::SavedMarks;
use crate::store::start::recovery::{Recovered, recover};

/// A running proxy can remove a file between our reading of the manifest and of that file.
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
    #[error("cannot read {file} in the data directory: {source}")]
    Unavailable { file: String, source: io::Error },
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
    /// The master, when it was last seen.
    pub server: Option<Server>,
    /// Those that join the backlog, oldest first.
    pub snapshots: Vec<StoredSnapshot>,
    pub start: Offset,
    /// A boundary.
    pub end: Offset,
    /// When the proxy last heard from the master, as far as the files say.
    pub last_contact: Timestamp,
    /// What was found wrong on opening. None of it lies in what is offered.
    pub damage: Vec<String>,
    /// Damage has cost the backlog its newest part.
    pub end_is_lost: bool,
    pub(super) marks: Option<SavedMarks>,
    pub(super) segments: Vec<(Segment, BlockReader)>,
}

pub struct StoredSnapshot {
    pub offset: Offset,
    pub format: RdbFormat,
    pub taken: Timestamp,
    pub len: u64,
    file: FileName,
    reader: BlockReader,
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
        let manifest = manifest.ok_or_else(|| StoredError::Empty(dir.into()))?;
        let mut open = |file| match BlockReader::open(dir, file) {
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
        for SnapshotEntry { tag, position, format, taken, len } in manifest.snapshots() {
            let file = FileName::Snapshot(tag);
            let joins = manifest.history.holds(position) && (start..=end).contains(&position.offset);
            if joins && let Some(reader) = open(file)? {
                snapshots.push(StoredSnapshot { offset: position.offset, format, taken, len, file, reader });
            }
        }
        snapshots.sort_by_key(|snapshot| snapshot.offset);
        let times = snapshots.iter().map(|snapshot| snapshot.taken).chain(last_block.map(|block| block.time));
        Ok(Self {
            last_contact: times.fold(manifest.record.last_contact, Timestamp::max),
            history: manifest.history,
            server: manifest.record.server,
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

    /// Closes all files but the snapshot at the start of `range` and the segments in it, so that the proxy can free
    /// their space.
    pub fn narrow(&mut self, range: Range<Offset>) {
        self.snapshots.retain(|snapshot| snapshot.offset == range.start);
        self.segments.retain(|(segment, _)| segment.valid.start < range.end && range.start < segment.valid.end);
        self.start = range.start;
        self.end = range.end;
    }

    /// Hands `range`, which lies between `start` and `end`, to `take` in proven batches. It may keep a batch, by
    /// putting another in its place.
    pub fn read_stream<E: From<StoredError>>(
        &self,
        range: Range<Offset>,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut batch = Batch::default();
        for (segment, reader) in &self.segments {
            let part = segment.valid.start.max(range.start)..segment.valid.end.min(range.end);
            if !part.is_empty() {
                read(segment.name(), reader, segment.first, part, &mut batch, &mut take)?;
            }
        }
        Ok(())
    }
}

impl StoredSnapshot {
    /// As `StoredHistory::read_stream` does, for the first `len` bytes.
    pub fn read<E: From<StoredError>>(
        &self,
        len: u64,
        mut take: impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let range = Offset::ZERO..Offset::new(len.min(self.len));
        read(self.file, &self.reader, Offset::ZERO, range, &mut Batch::default(), &mut take)
    }
}

fn read<E: From<StoredError>>(
    file: FileName,
    reader: &BlockReader,
    origin: Offset,
    range: Range<Offset>,
    batch: &mut Batch,
    take: &mut impl FnMut(&mut Batch) -> Result<(), E>,
) -> Result<(), E> {
    let failed = |error| StoredError::reading(file, error);
    let mut batches = Batches::new(reader, origin, range).map_err(failed)?;
    while batches.next(batch).map_err(failed)? {
        take(batch)?;
    }
    Ok(())
}
