//! Opens the store and starts its threads; stops them again with everything on disk.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, watch};
use tracing::{error, warn};

use crate::config;
use crate::protocol::Offset;
use crate::store::backlog::segments::Backlog;
use crate::store::backlog::tail::Tail;
use crate::store::backlog::timeline::Timeline;
use crate::store::disk::blocks::BlockReader;
use crate::store::disk::directory::{self, OpenError};
use crate::store::disk::health::{self, Disk};
use crate::store::disk::pool::ReaderPool;
use crate::store::handle::Store;
use crate::store::history::epoch::{Epoch, Generation};
use crate::store::history::key_moves::KeyMoves;
use crate::store::history::marks::Marks;
use crate::store::snapshot::file::Snapshot;
use crate::store::snapshot::retention::Retention;
use crate::store::snapshot::set::Snapshots;
use crate::store::start::recovery::{Recovered, recover};
use crate::store::start::rescan;
use crate::store::state::{Limits, StoreState};
use crate::store::upkeep::{saver, syncer, writer};

/// The store's threads.
pub struct Threads {
    store: Arc<Store>,
    handles: Vec<JoinHandle<()>>,
}

impl Store {
    /// Blocks, but only briefly, whatever the size of the backlog.
    pub fn open(
        settings: &config::StorageConfig,
        keep_for: Option<Duration>,
    ) -> Result<(Arc<Self>, Threads), OpenError> {
        let dir = &settings.dir;
        let unusable = |source| OpenError::Unusable { dir: dir.clone(), source };
        DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(unusable)?;
        let lock = directory::lock(dir)?;
        let Recovered { mut manifest, backlog, last_block, damage, .. } = recover(dir)?;
        let fault = prepare(dir).map_err(unusable)?;
        for cause in &damage {
            error!(cause, "found damage in the data directory; keeping what can be proven");
        }

        let entries = manifest.iter().flat_map(|manifest| manifest.snapshots());
        let snapshots = Vec::from_iter(entries.map(|entry| Arc::new(Snapshot::recovered(entry))));
        let whole = snapshots.iter().rev().map(|snapshot| snapshot.extent(0..snapshot.progress().len));
        let inherited = whole.chain(backlog.extents()).collect();
        let marks = Marks::recovered(manifest.as_mut().and_then(|manifest| manifest.marks.take()), backlog.written());
        let (history, mut record) =
            manifest.map(|manifest| (Some(Arc::new(manifest.history)), manifest.record)).unwrap_or_default();
        record.last_contact = record.last_contact.max(last_block.map(|block| block.time).unwrap_or_default());
        let mut state = StoreState {
            history,
            epoch: Epoch::default(),
            generation: Generation::default(),
            switched_at: Offset::UNBOUNDED,
            tail: Tail::empty_at(backlog.written()),
            timeline: timeline(dir, &backlog),
            key_moves: KeyMoves::unknown_until(marks.last(&[]).write.max(backlog.start())),
            marks: Arc::new(marks),
            backlog,
            snapshots: Snapshots::new(snapshots),
            retention: Retention::new(keep_for),
            snapshot_lost: None,
            superseded: Vec::new(),
            record,
            limits: Limits::of(settings),
            disk: Disk { fault, manifest_outdated: true, ..Disk::default() },
            corruptions: damage.len() as u64,
            closing: false,
        };
        state.settle();

        let store = Arc::new(Self {
            dir: dir.clone(),
            state: Mutex::new(state),
            heads: watch::Sender::new(()),
            changes: watch::Sender::new(()),
            written: Notify::new(),
            writer_wanted: Condvar::new(),
            manifest_wanted: Condvar::new(),
            closing: Condvar::new(),
            readers: ReaderPool::new().map_err(unusable)?,
            proofs: Default::default(),
            inherited,
            dir_lock: ArcSwap::from_pointee(lock),
        });
        let mut jobs: Vec<(_, fn(&Store))> =
            vec![("writer", writer::run), ("manifest", saver::run), ("syncer", syncer::run)];
        if rescan::is_short(&store) {
            rescan::run(&store);
        } else {
            jobs.push(("rescan", rescan::run));
        }
        let handles = jobs.into_iter().map(|(name, job)| {
            let store = store.clone();
            thread::Builder::new().name(name.into()).spawn(move || job(&store))
        });
        let handles = handles.collect::<Result<_, _>>().map_err(unusable)?;
        Ok((store.clone(), Threads { store, handles }))
    }
}

impl Threads {
    /// Blocks until everything is written and synced.
    pub fn close(self) {
        let store = self.store;
        store.state.lock().closing = true;
        for waiting in [&store.writer_wanted, &store.manifest_wanted, &store.closing] {
            waiting.notify_all();
        }
        for handle in self.handles {
            let _ = handle.join();
        }
        syncer::sync(&store);
        saver::seal(&store);
    }
}

/// Makes the directory private and tries a write. The proxy can run degraded on a full or failing disk, so that is
/// returned as a fault, and not as an error.
fn prepare(dir: &Path) -> io::Result<Option<String>> {
    let fault = match health::probe(dir) {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied
                    | ErrorKind::ReadOnlyFilesystem
                    | ErrorKind::NotADirectory
                    | ErrorKind::NotFound
            ) =>
        {
            return Err(error);
        }
        probed => probed.err().map(|error| error.to_string()),
    };
    if let Err(error) = fs::set_permissions(dir, Permissions::from_mode(0o700)) {
        warn!(%error, dir = %dir.display(), "cannot make the data directory private; the files in it are");
    }
    Ok(fault)
}

/// Arrival times from the indexes: a fixed number of samples, spread over the backlog.
fn timeline(dir: &Path, backlog: &Backlog) -> Timeline {
    const SEGMENTS: usize = 32;
    const SAMPLES_EACH: u64 = 32;
    let mut timeline = Timeline::default();
    for segment in backlog.segments().iter().step_by(backlog.segments().len().div_ceil(SEGMENTS).max(1)) {
        let Ok(reader) = BlockReader::open(dir, segment.name()) else { continue };
        let numbers = (0..reader.records()).step_by(reader.records().div_ceil(SAMPLES_EACH).max(1) as usize);
        for block in numbers.filter_map(|number| reader.record(number).ok().flatten()) {
            if segment.first + block.start < segment.valid.end {
                timeline.record(segment.first + block.start, block.time);
            }
        }
    }
    timeline
}
