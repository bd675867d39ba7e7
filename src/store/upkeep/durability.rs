//! The two threads that make things durable. They are apart so that a long fsync never delays the manifest.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use crate::store::Store;
use crate::store::disk::manifest::Manifest;
use crate::store::disk::names::FileName;
use crate::store::state::State;

/// How much of the stream a power loss can take, on a disk that keeps up.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const CHORE_INTERVAL: Duration = Duration::from_secs(1);

pub fn keep_manifest(store: &Store) {
    let mut state = store.state.lock();
    let mut saved_record = state.record.clone();
    while !state.closing {
        let outdated = state.disk.manifest_outdated
            || state.disk.manifest.error.is_some()
            || state.record.is_worth_saving(&saved_record);
        let manifest = outdated.then(|| state.manifest()).flatten();
        save_and_tidy(store, &mut state, manifest.as_ref());
        saved_record = manifest.map_or(saved_record, |manifest| manifest.record);
        if !state.disk.manifest_outdated && !state.closing {
            store.manifest_wanted.wait_for(&mut state, CHORE_INTERVAL);
        }
    }
}

/// Saves `manifest`, and only then removes what the one before it may have named.
fn save_and_tidy(store: &Store, state: &mut MutexGuard<'_, State>, manifest: Option<&Manifest>) {
    let unread: Vec<_> = state.retired.extract_if(.., |snapshot| Arc::strong_count(snapshot) == 1).collect();
    let (superseded, snapshot_failure) = (std::mem::take(&mut state.superseded), state.disk.snapshot_failure.clone());
    state.disk.manifest_outdated = false;
    state.disk.manifest.busy_since = Some(Instant::now());
    let (saved, failure_over) = MutexGuard::unlocked(state, || {
        let saved = manifest.map_or(Ok(()), |manifest| manifest.save(&store.dir));
        // Also after a failed save: the disk may be full of them.
        unread.iter().for_each(|snapshot| store.remove(snapshot.file()));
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

/// The last work on the directory, once the other threads have ended.
pub fn seal(store: &Store) {
    sync(store);
    let mut state = store.state.lock();
    let synced = state.disk.syncer.error.is_none();
    let manifest = state.manifest().map(|manifest| Manifest { synced, ..manifest });
    save_and_tidy(store, &mut state, manifest.as_ref());
}

pub fn keep_synced(store: &Store) {
    loop {
        let mut state = store.state.lock();
        store.closing.wait_while_for(&mut state, |state| !state.closing, SYNC_INTERVAL);
        if state.closing {
            return;
        }
        drop(state);
        sync(store);
    }
}

fn sync(store: &Store) {
    let mut state = store.state.lock();
    let files = std::mem::take(&mut state.disk.unsynced);
    let reached = state.snapshot.as_ref().filter(|snapshot| snapshot.position.offset <= state.backlog.written());
    let reached = reached.map(|snapshot| snapshot.file());
    state.disk.syncer.busy_since = Some(Instant::now());
    let result = MutexGuard::unlocked(&mut state, || {
        files.iter().try_for_each(|&file| sync_file(&store.dir, file))?;
        if files.is_empty() { Ok(()) } else { File::open(&store.dir)?.sync_all() }
    });
    if result.is_err() {
        state.disk.unsynced.extend(files);
    } else if reached == state.snapshot.as_ref().map(|snapshot| snapshot.file()) {
        state.drop_predecessor();
    }
    state.disk.syncer.busy_since = None;
    state.disk.syncer.error = result.err().map(|error| error.to_string());
}

fn sync_file(dir: &Path, file: FileName) -> io::Result<()> {
    match [file.data(dir), file.index(dir)].iter().try_for_each(|path| File::open(path)?.sync_data()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
