//! Reads files for replicas. Every block is proven, which means known to match its checksum, before it is handed on.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::disk::names::{Extent, FileName};
use crate::store::disk::proofs::{Proof, Stamp};
use crate::store::handle::Store;

/// How much is verified before it is handed on. A step is small enough that the replica is still busy with the previous
/// one meanwhile.
const STEP: u64 = 1024 * 1024;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// The bytes are damaged or have been trimmed. The store knows, and no longer offers them.
    #[error("the bytes are gone")]
    Gone { damaged: bool },
    #[error("cannot read the data directory: {0}")]
    Disk(io::Error),
    #[error(transparent)]
    Sink(io::Error),
}

/// Holds no file open between calls, so a frozen replica holds no disk space.
pub struct FileReader {
    store: Arc<Store>,
    /// What has been verified but not yet taken by a slow replica.
    proven: Option<Extent>,
}

impl FileReader {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, proven: None }
    }

    /// Offers `extent` to `take` in verified ranges, until `take` accepts less than it was offered. Returns the number
    /// of bytes accepted, and gives `state` back.
    pub async fn read<S: Send + 'static>(
        &mut self,
        extent: Extent,
        mut state: S,
        take: fn(&mut S, &File, Range<u64>) -> io::Result<u64>,
    ) -> Result<(u64, S), FileError> {
        let Extent { file, range } = extent;
        let known = self.proven.take().filter(|proven| proven.file == file && proven.range.contains(&range.start));
        let mut proven = known.map_or(range.start, |proven| proven.range.end);
        let store = self.store.clone();
        let work = move || {
            let failed = |error| match error {
                ReadError::Damaged { until, cause } => store
                    .condemn(file, until, &cause)
                    .map_or_else(FileError::Disk, |damaged| FileError::Gone { damaged }),
                ReadError::Unavailable(error) => FileError::Disk(error),
            };
            let reader = BlockReader::open(&store.dir, file).map_err(|error| failed(error.into()))?;
            let mut at = range.start;
            while at < range.end {
                if proven == at {
                    let step = at..range.end.min(at + STEP);
                    match prove(&store, file, &reader, step).map_err(failed) {
                        Ok(end) => proven = end,
                        // The caller goes on after this error, so it has to learn what was taken before it.
                        Err(FileError::Gone { damaged: false }) if at > range.start => break,
                        Err(error) => return Err(error),
                    }
                }
                let offered = proven.min(range.end);
                at += take(&mut state, &reader.data, at..offered).map_err(FileError::Sink)?;
                if at < offered {
                    break;
                }
            }
            Ok((at - range.start, state, Extent { file, range: at..proven }))
        };
        let (taken, state, proven) = self.store.readers.run(work).await.map_err(FileError::Disk)??;
        self.proven = Some(proven);
        Ok((taken, state))
    }
}

/// Returns how far the file is now proven: to the end of `range`, or a little further.
fn prove(store: &Store, name: FileName, reader: &BlockReader, range: Range<u64>) -> Result<u64, ReadError> {
    let stamp = Stamp::of(&reader.data)?;
    let since = Instant::now();
    if store.proofs.cover(name, &reader.data, stamp, &range) {
        return Ok(range.end);
    }
    let end = SCRATCH.with_borrow_mut(|scratch| reader.verify(range.clone(), scratch))?;
    store.proofs.add_verified(name, Proof { stamp, range: range.start..end, since });
    Ok(end)
}
