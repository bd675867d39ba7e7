//! The files that a reader has open. A file that the proxy has deleted takes up space for as long as it stays open.

use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::protocol::Offset;
use crate::store::disk::batches::{Batch, Batches};
use crate::store::disk::blocks::BlockReader;
use crate::store::disk::names::FileName;
use crate::store::stored::contents::StoredError;

const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// How much the proxy can write between two checks of the free space.
const MARGIN: u64 = 32 << 20;

pub struct HeldFile {
    dir: PathBuf,
    pub name: FileName,
    /// `None` once the file has been released. It is then opened for each read, while it still exists.
    held: Mutex<Option<Arc<BlockReader>>>,
}

impl HeldFile {
    pub fn open(dir: &Path, name: FileName) -> io::Result<Arc<Self>> {
        let held = Mutex::new(Some(Arc::new(BlockReader::open(dir, name)?)));
        Ok(Arc::new(Self { dir: dir.into(), name, held }))
    }

    pub fn release(&self) {
        *self.held.lock() = None;
    }

    /// Do not keep the reader across a wait, or `release` cannot free the file's space.
    pub fn reader(&self) -> Result<Arc<BlockReader>, StoredError> {
        let held = self.held.lock().clone();
        let reopen = || BlockReader::open(&self.dir, self.name).map(Arc::new);
        held.map_or_else(reopen, Ok).map_err(|source| match source.kind() {
            io::ErrorKind::NotFound => StoredError::Trimmed { file: self.name.to_string() },
            _ => StoredError::Unavailable { file: self.name.to_string(), source },
        })
    }

    /// Hands `range` of this file, which begins at `origin`, to `take`. `take` may block for any length of time.
    pub fn read<E: From<StoredError>>(
        &self,
        origin: Offset,
        mut range: Range<Offset>,
        batch: &mut Batch,
        take: &mut impl FnMut(&mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        while !range.is_empty() {
            let reader = self.reader()?;
            let filled = Batches::new(&reader, origin, range.clone()).and_then(|mut batches| batches.next(batch));
            drop(reader);
            filled.map_err(|error| StoredError::reading(self.name, error))?;
            range.start = batch.start() + batch.bytes().len() as u64;
            take(batch)?;
        }
        Ok(())
    }

    /// The file's length, if it has been deleted and only this handle keeps its space from being freed.
    fn deleted_len(&self) -> Option<u64> {
        let held = self.held.lock().clone()?;
        held.data.metadata().ok().filter(|metadata| metadata.nlink() == 0).map(|metadata| metadata.len())
    }
}

/// Starts a thread that runs until all `files` are dropped, and closes the deleted ones before the proxy runs short of
/// space. The proxy needs `reserve` bytes for its next snapshot.
pub fn release_when_space_is_short(dir: PathBuf, files: Vec<Weak<HeldFile>>, reserve: u64) {
    let watch = move || {
        while files.iter().any(|file| file.strong_count() > 0) {
            std::thread::sleep(WATCH_INTERVAL);
            let Ok(volume) = rustix::fs::statvfs(&dir) else { continue };
            let deleted = files.iter().filter_map(Weak::upgrade).filter_map(|file| Some((file.deleted_len()?, file)));
            let deleted = Vec::from_iter(deleted);
            let pinned: u64 = deleted.iter().map(|(len, _)| len).sum();
            if volume.f_bavail.saturating_mul(volume.f_frsize) < pinned + reserve + MARGIN {
                deleted.iter().for_each(|(_, file)| file.release());
            }
        }
    };
    // Without the thread the files merely stay open.
    let _ = std::thread::Builder::new().name("space".into()).spawn(watch);
}
