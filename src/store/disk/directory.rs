//! The data directory as a whole: its lock, its listing, and whether it is still where it was.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::store::disk::names::FileName;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the data directory {dir} is locked by another psync-proxy; stop that one, or choose another with --data-dir"
    )]
    Locked { dir: PathBuf },
    #[error(
        "cannot use the data directory {dir}: {source}; make it a directory that is writable for this user, \
         or choose another with --data-dir"
    )]
    Unusable { dir: PathBuf, source: io::Error },
    #[error(
        "the data directory {dir} has format {format}, which is newer than this release reads ({readable}); \
         it is untouched: upgrade psync-proxy, or choose another with --data-dir"
    )]
    NewerFormat { dir: PathBuf, format: u32, readable: u32 },
}

/// Locks the directory, for as long as the returned file stays open.
pub fn lock(dir: &Path) -> Result<File, OpenError> {
    let unusable = |source| OpenError::Unusable { dir: dir.into(), source };
    let lock = File::open(dir).map_err(unusable)?;
    // Try several times, since `is_locked` in another process holds the lock for an instant.
    for _ in 0..10 {
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(20)),
            Err(TryLockError::Error(source)) => return Err(unusable(source)),
        }
    }
    Err(OpenError::Locked { dir: dir.into() })
}

pub fn is_locked(dir: &Path) -> bool {
    File::open(dir).is_ok_and(|dir| matches!(dir.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// The store's own files, each with whether both its data and its index are there.
pub fn list(dir: &Path) -> io::Result<BTreeMap<FileName, bool>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(dir)? {
        if let Some(name) = entry?.file_name().to_str().and_then(FileName::parse) {
            files.entry(name).and_modify(|both| *both = true).or_insert(false);
        }
    }
    Ok(files)
}

/// What has become of a directory that was locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    InPlace,
    Deleted,
    /// The directory exists elsewhere, as on a volume that was detached, and may come back.
    Away,
    /// Another directory now has its path.
    Replaced,
}

pub fn presence(dir: &Path, lock: &File) -> io::Result<Presence> {
    // If the volume has gone, even reading the metadata of the open directory may fail.
    let locked = lock.metadata().ok();
    match fs::metadata(dir) {
        Ok(found) if locked.as_ref().is_some_and(|locked| identity(locked) == identity(&found)) => {
            Ok(Presence::InPlace)
        }
        Ok(_) => Ok(Presence::Replaced),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        Err(_) if locked.is_some_and(|locked| locked.nlink() == 0) => Ok(Presence::Deleted),
        Err(_) => Ok(Presence::Away),
    }
}

fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}
