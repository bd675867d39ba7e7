//! The disk's health, and the work that the store's threads still owe it.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::config::human_bytes;
use crate::store::disk::names::{FileName, create_private};

/// A write that takes longer counts as stalled, since it normally only has to reach the page cache.
const WRITE_STALL: Duration = Duration::from_secs(3);
/// A sync that takes longer counts as stalled. Syncing a large snapshot to a slow volume can take many seconds.
const SYNC_STALL: Duration = Duration::from_secs(30);
/// How long a lack of space is remembered. The dataset may have shrunk by then, so another try is worth one fork.
const SHORTAGE_MEMORY: Duration = Duration::from_secs(15 * 60);
/// Large enough that a disk with a few free pages does not pass for healthy.
const PROBE_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub struct Disk {
    /// Why the backlog is not being written. While set, memory does not wait for the disk.
    pub fault: Option<String>,
    /// Why the data directory cannot be used at all. Nothing is written while this is set.
    pub directory_fault: Option<String>,
    pub writer: Activity,
    pub writer_dozes: bool,
    pub manifest: Activity,
    pub syncer: Activity,
    pub snapshot_failure: Option<SnapshotFailure>,
    pub manifest_outdated: bool,
    pub unsynced: HashSet<FileName>,
    /// Files that are being created. Nothing lists them yet, but they must not be removed as leftovers.
    pub being_created: HashSet<FileName>,
}

/// Since when one of the store's threads has been waiting for the disk, and the error of its last try.
#[derive(Default)]
pub struct Activity {
    pub busy_since: Option<Instant>,
    pub error: Option<String>,
}

/// A snapshot could not be stored. The backlog may be doing fine all the same.
#[derive(Clone)]
pub struct SnapshotFailure {
    cause: String,
    /// The free space that another try is known to need.
    needed: u64,
    since: Instant,
}

impl SnapshotFailure {
    pub fn new(error: &io::Error, len: u64) -> Self {
        let no_room = matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) && len > 0;
        let cause = if no_room { format!("no room for {} or more", human_bytes(len)) } else { error.to_string() };
        Self { cause, needed: if no_room { len } else { 0 }, since: Instant::now() }
    }

    pub fn is_over(&self, dir: &Path) -> bool {
        let has_room = self.since.elapsed() > SHORTAGE_MEMORY || free_bytes(dir).is_ok_and(|free| free >= self.needed);
        has_room && probe(dir).is_ok()
    }
}

impl Activity {
    fn trouble(&self, work: &str, stall: Duration) -> Option<String> {
        let stalled = self.busy_since.is_some_and(|since| since.elapsed() > stall);
        let cause = self.error.as_deref().or(stalled.then_some("the disk does not answer"))?;
        Some(format!("cannot {work}: {cause}"))
    }
}

impl Disk {
    /// Why the proxy is degraded, if it is.
    pub fn trouble(&self) -> Option<String> {
        self.directory_fault
            .clone()
            .or_else(|| self.fault.as_ref().map(|cause| format!("cannot write the backlog: {cause}")))
            .or_else(|| self.writer.trouble("write the backlog", WRITE_STALL))
            .or_else(|| self.manifest.trouble("save the manifest", SYNC_STALL))
            .or_else(|| self.syncer.trouble("sync files", SYNC_STALL))
            .or_else(|| Some(format!("cannot store a snapshot: {}", self.snapshot_failure.as_ref()?.cause)))
    }
}

pub fn free_bytes(dir: &Path) -> io::Result<u64> {
    let stats = rustix::fs::statvfs(dir)?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}

/// Whether the directory takes a new file of some size.
pub fn probe(dir: &Path) -> io::Result<()> {
    let path = dir.join("probe.tmp");
    let written = create_private(&path)?.write_all(&vec![0; PROBE_BYTES]);
    let _ = fs::remove_file(path);
    written
}
