//! The two threads that make things durable. They are apart so that a long fsync never delays the manifest.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::Store;
use super::names::FileName;

/// How much of the stream a power loss can take, on a disk that keeps up.
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const CHORE_INTERVAL: Duration = Duration::from_millis(250);

/// Saves the manifest when it is outdated, then removes the snapshots that nobody reads any more.
pub fn keep_manifest(store: &Store) {
    let mut state = store.state.lock();
    let mut saved_memo = state.memo.clone();
    loop {
        let closing = state.closing;
        let outdated = std::mem::take(&mut state.disk.manifest_outdated)
            || state.disk.manifest.error.is_some()
            || state.memo.is_worth_saving(&saved_memo);
        let manifest = (outdated || closing).then(|| state.manifest()).flatten();
        let unread: Vec<_> = state.retired.extract_if(.., |snapshot| Arc::strong_count(snapshot) == 1).collect();
        let shortage = state.disk.shortage;

        state.disk.manifest.busy_since = Some(Instant::now());
        let (saved, shortage_over) = MutexGuard::unlocked(&mut state, || {
            let saved = manifest.as_ref().map_or(Ok(()), |manifest| manifest.save(&store.dir));
            unread.iter().for_each(|snapshot| snapshot.file().remove(&store.dir));
            (saved, shortage.is_some_and(|shortage| shortage.is_over(&store.dir)))
        });
        state.disk.manifest.busy_since = None;
        state.disk.manifest.error = saved.err().map(|error| error.to_string());
        state.disk.shortage.take_if(|_| shortage_over);
        saved_memo = manifest.map_or(saved_memo, |manifest| manifest.memo);

        if closing {
            return;
        }
        if !state.disk.manifest_outdated && !state.closing {
            store.manifest_wanted.wait_for(&mut state, CHORE_INTERVAL);
        }
    }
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

pub fn sync(store: &Store) {
    let files = {
        let disk = &mut store.state.lock().disk;
        disk.syncer.busy_since = Some(Instant::now());
        std::mem::take(&mut disk.unsynced)
    };
    let mut result = files.iter().try_for_each(|&file| sync_file(&store.dir, file));
    if !files.is_empty() {
        result = result.and_then(|()| File::open(&store.dir)?.sync_all());
    }
    let disk = &mut store.state.lock().disk;
    if result.is_err() {
        disk.unsynced.extend(files);
    }
    disk.syncer.busy_since = None;
    disk.syncer.error = result.err().map(|error| error.to_string());
}

fn sync_file(dir: &Path, file: FileName) -> io::Result<()> {
    match [file.data(dir), file.index(dir)].iter().try_for_each(|path| File::open(path)?.sync_data()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
