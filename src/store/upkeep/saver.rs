//! The thread that saves the manifest, removes what that lets go of, and looks the directory over.

use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tracing::info;

use crate::store::disk::manifest::Manifest;
use crate::store::handle::Store;
use crate::store::state::StoreState;
use crate::store::upkeep::inspection;

const CHORE_INTERVAL: Duration = Duration::from_secs(1);
/// How much of the stream may lie beyond the saved marks, for a start after a crash to scan.
const UNSAVED_MARKS: u64 = 8 << 20;
/// Listing a large directory or a slow volume may take one part in this many of the thread's time.
const LISTING_SHARE: u32 = 100;

pub fn run(store: &Store) {
    let mut saved_record = store.master_record();
    let mut next_listing = Instant::now() + CHORE_INTERVAL;
    let mut saved_at = store.view().written;
    loop {
        log_lost_snapshot(store);
        let usable = inspection::secure_directory(store);
        let started = Instant::now();
        if usable && started >= next_listing {
            inspection::compare_files(store);
            next_listing = started + CHORE_INTERVAL.max(started.elapsed() * LISTING_SHARE);
        }

        let mut state = store.state.lock();
        state.thin_snapshots();
        if usable && !state.closing {
            let outdated = state.disk.manifest_outdated
                || state.disk.manifest.error.is_some()
                || state.backlog.written().since(saved_at) > UNSAVED_MARKS
                || state.record.is_worth_saving(&saved_record);
            let manifest = outdated.then(|| state.manifest()).flatten();
            save_and_tidy(store, &mut state, manifest.as_ref());
            saved_at = manifest.as_ref().map_or(saved_at, |manifest| manifest.resume);
            saved_record = manifest.map_or(saved_record, |manifest| manifest.record);
        }
        if !(state.closing || usable && state.disk.manifest_outdated) {
            store.manifest_wanted.wait_for(&mut state, CHORE_INTERVAL);
        }
        if state.closing {
            return;
        }
    }
}

/// The last work on the directory, once the threads have ended and the files are synced.
pub fn seal(store: &Store) {
    if inspection::secure_directory(store) {
        let mut state = store.state.lock();
        let synced = state.disk.syncer.error.is_none();
        let manifest = state.manifest().map(|manifest| Manifest { synced, ..manifest });
        save_and_tidy(store, &mut state, manifest.as_ref());
    }
}

fn log_lost_snapshot(store: &Store) {
    let lost = store.state.lock().snapshot_lost.take();
    if let Some(reason) = lost {
        info!(?reason, "the snapshot no longer joins the backlog and is dropped");
    }
}

/// Saves `manifest`, and only then removes what the one before it may have named.
fn save_and_tidy(store: &Store, state: &mut MutexGuard<'_, StoreState>, manifest: Option<&Manifest>) {
    let unread = state.snapshots.take_unread();
    let superseded = std::mem::take(&mut state.superseded);
    let snapshot_failure = state.disk.snapshot_failure.clone();
    state.disk.manifest_outdated = false;
    state.disk.manifest.busy_since = Some(Instant::now());
    let (saved, failure_over) = MutexGuard::unlocked(state, || {
        let saved = manifest.map_or(Ok(()), |manifest| manifest.save(&store.dir));
        // Also after a failed save: the disk may be full of them.
        unread.into_iter().for_each(|snapshot| store.remove(snapshot.file()));
        (saved, snapshot_failure.is_some_and(|snapshot_failure| snapshot_failure.is_over(&store.dir)))
    });
    if !superseded.is_empty() {
        state.backlog.doomed.extend(superseded);
        store.writer_wanted.notify_one();
    }
    state.disk.manifest.busy_since = None;
    state.disk.manifest.error = saved.err().map(|error| error.to_string());
    state.disk.snapshot_failure.take_if(|_| failure_over);
}
