//! Reads files for replicas. Every block is proven before it is handed on, on a few threads of low priority,
//! so that neither a cold disk nor a full sync delays the replicas at the head.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::store::Store;
use crate::store::backlog::segments::Extent;
use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::disk::names::FileName;
use crate::store::disk::proofs::{Proof, Stamp};

const THREADS: usize = 8;
/// Verified, then handed on: small enough that the replica is still busy with the last step meanwhile.
const STEP: u64 = 1024 * 1024;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Lets the calling thread yield to the master and to the threads that forward the stream.
pub fn lower_priority() {
    let _ = rustix::process::nice(10);
}

pub struct Pool {
    /// Only its blocking threads are used.
    runtime: Option<Runtime>,
    /// Keeps requests that were given up from piling up behind a stalled disk.
    turns: Arc<Semaphore>,
}

impl Pool {
    pub fn new() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder.max_blocking_threads(THREADS).thread_name("reader").on_thread_start(lower_priority);
        Ok(Self { runtime: Some(builder.build()?), turns: Arc::new(Semaphore::new(THREADS)) })
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let turn = self.turns.clone().acquire_owned().await.map_err(io::Error::other)?;
        let runtime = self.runtime.as_ref().ok_or(io::ErrorKind::Interrupted)?;
        Ok(runtime.spawn_blocking(move || (work(), drop(turn)).0).await?)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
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

    /// Offers `extent` to `take` in verified ranges, until it takes less than it was offered.
    /// Returns how much it took, and its own `state`.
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
                ReadError::Damaged { until, cause } => FileError::Gone { damaged: store.condemn(file, until, &cause) },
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
        let (taken, state, proven) = self.store.pool.run(work).await.map_err(FileError::Disk)??;
        self.proven = Some(proven);
        Ok((taken, state))
    }
}

/// Returns how far the file is now proven: to the end of `range`, or a little further.
fn prove(store: &Store, name: FileName, reader: &BlockReader, range: Range<u64>) -> Result<u64, ReadError> {
    let (stamp, since) = (Stamp::of(&reader.data)?, Instant::now());
    if store.proofs.cover(name, &reader.data, stamp, &range) {
        return Ok(range.end);
    }
    let end = SCRATCH.with_borrow_mut(|scratch| reader.verify(range.clone(), scratch))?;
    store.proofs.add_verified(name, Proof { stamp, range: range.start..end, since });
    Ok(end)
}
