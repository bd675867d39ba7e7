//! The thread that syncs what has been written.

use std::fs::File;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use crate::store::handle::Store;
use crate::store::upkeep::shortening;

/// How much of the stream a power loss can take, on a disk that keeps up.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub fn run(store: &Store) {
    loop {
        let mut state = store.state.lock();
        store.closing.wait_while_for(&mut state, |state| !state.closing, SYNC_INTERVAL);
        if state.closing {
            return;
        }
        drop(state);
        sync(store);
        shortening::shorten_oldest_segment(store);
    }
}

pub fn sync(store: &Store) {
    let mut state = store.state.lock();
    if state.disk.directory_fault.is_some() {
        return;
    }
    let files = std::mem::take(&mut state.disk.unsynced);
    let reached = state.snapshots.current().filter(|snapshot| snapshot.position.offset <= state.backlog.written());
    let reached = reached.map(|snapshot| snapshot.file());
    state.disk.syncer.busy_since = Some(Instant::now());
    let result = MutexGuard::unlocked(&mut state, || {
        files.iter().try_for_each(|file| file.sync(&store.dir))?;
        if files.is_empty() { Ok(()) } else { File::open(&store.dir)?.sync_all() }
    });
    if result.is_err() {
        state.disk.unsynced.extend(files);
    } else if reached == state.snapshots.current().map(|snapshot| snapshot.file()) && state.snapshots.note_synced() {
        state.thin_snapshots();
        state.disk.manifest_outdated = true;
        store.manifest_wanted.notify_one();
    }
    state.disk.syncer.busy_since = None;
    state.disk.syncer.error = result.err().map(|error| error.to_string());
}
