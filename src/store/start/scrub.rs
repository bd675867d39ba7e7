//! Reads whole files through: once after a start, and offline for `psync-proxy verify`.

use std::path::Path;

use crate::protocol::{Offset, Position};
use crate::store::disk::blocks::{BlockReader, ReadError};
use crate::store::disk::directory::{self, OpenError};
use crate::store::disk::names::{Extent, FileName};
use crate::store::disk::pool::lower_priority;
use crate::store::handle::Store;
use crate::store::start::recovery::recover;

/// How many bytes are verified between two reports of progress.
const STEP: u64 = 8 << 20;

/// Verifies `extent`, going on after damage where it can.
fn scrub(dir: &Path, extent: &Extent, mut progress: impl FnMut(u64), mut failed: impl FnMut(ReadError)) {
    let reader = match BlockReader::open(dir, extent.file) {
        Ok(reader) => reader,
        Err(error) => return failed(error.into()),
    };
    let mut at = extent.range.start;
    let end = extent.range.end;
    let mut scratch = Vec::new();
    while at < end {
        let reached = reader.verify(at..end.min(at + STEP), &mut scratch).unwrap_or_else(|error| {
            let sound_from = if let ReadError::Damaged { until: Some(until), .. } = error { until } else { end };
            failed(error);
            sound_from
        });
        progress(reached.min(end) - at);
        at = reached;
    }
}

impl Store {
    /// Verifies what an earlier process wrote, so that damage is known before a replica runs into it. Blocks.
    pub fn scrub_inherited(&self) {
        lower_priority();
        for extent in &self.inherited {
            scrub(&self.dir, extent, drop, |error| {
                if let ReadError::Damaged { until, cause } = error {
                    let _ = self.condemn(extent.file, until, &cause);
                }
            });
        }
    }
}

#[derive(Debug, Default)]
pub struct Report {
    /// The head and the backlog's start, if the directory holds a history.
    pub backlog: Option<(Position, Offset)>,
    pub snapshot: Option<(Position, u64)>,
    pub damage: Vec<String>,
}

/// Checks a directory that no proxy is using, and changes nothing. `progress` gets bytes done and in all.
pub fn verify(dir: &Path, mut progress: impl FnMut(u64, u64)) -> Result<Report, OpenError> {
    let _lock = directory::lock(dir)?;
    let recovered = recover(dir)?;
    let mut report = Report { damage: recovered.damage, ..Report::default() };
    let Some(manifest) = recovered.manifest else { return Ok(report) };
    let backlog = recovered.backlog;
    report.backlog = Some((Position { id: manifest.history.id(), offset: backlog.written() }, backlog.start()));
    report.snapshot = manifest.snapshot.map(|entry| (entry.position, entry.len));

    let snapshots =
        manifest.snapshots().map(|entry| Extent { file: FileName::Snapshot(entry.tag), range: 0..entry.len });
    let extents: Vec<_> = snapshots.chain(backlog.extents()).collect();
    let total = extents.iter().map(|extent| extent.range.end - extent.range.start).sum();
    let mut done = 0;
    for extent in &extents {
        let advance = |bytes| {
            done += bytes;
            progress(done, total);
        };
        scrub(dir, extent, advance, |error| report.damage.push(format!("{}: {error}", extent.file)));
    }
    Ok(report)
}
