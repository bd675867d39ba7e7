//! Compares the directory with the state, since a removal can fail and others can delete files.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::sync::Arc;

use tracing::error;

use crate::store::disk::directory::{self, Presence};
use crate::store::disk::manifest::Manifest;
use crate::store::handle::Store;

/// Makes sure that the path leads to a directory which this process has locked. False if it cannot.
pub fn secure_directory(store: &Store) -> bool {
    let secured = match directory::presence(&store.dir, &store.dir_lock.load_full()) {
        Ok(Presence::InPlace) => Ok(()),
        Ok(Presence::Deleted) => match DirBuilder::new().mode(0o700).create(&store.dir) {
            Ok(()) => adopt(store),
            Err(error) => Err(format!("the data directory was deleted, and cannot be made again: {error}")),
        },
        Ok(Presence::Replaced) => adopt(store),
        Ok(Presence::Away) => Err("the data directory has been moved, or its volume detached".to_owned()),
        Err(error) => Err(format!("cannot reach the data directory: {error}")),
    };
    let mut state = store.state.lock();
    if let Err(cause) = &secured {
        state.disk.fault.get_or_insert_with(|| cause.clone());
    }
    state.disk.directory_fault = secured.err();
    state.disk.directory_fault.is_none()
}

/// Takes over the directory that stands in the place of ours, unless it is somebody else's.
fn adopt(store: &Store) -> Result<(), String> {
    let lock = directory::lock(&store.dir).map_err(|error| error.to_string())?;
    let manifest = Manifest::load(&store.dir, &mut Vec::new()).map_err(|error| error.to_string())?;
    let ours = store.view().history;
    if manifest.is_some_and(|found| !ours.is_some_and(|ours| ours.has_seen(found.history.id()))) {
        return Err("the data directory has been replaced by one with another history; restart to use it".to_owned());
    }
    let _ = fs::set_permissions(&store.dir, Permissions::from_mode(0o700));
    store.dir_lock.store(Arc::new(lock));
    error!(dir = %store.dir.display(), "the data directory was deleted or replaced; going on with what is left");
    let mut state = store.state.lock();
    // The writer's open file is in the old one.
    state.backlog.close_run();
    state.disk.manifest_outdated = true;
    drop(state);
    compare_files(store);
    Ok(())
}

/// Gives up what is missing, and has leftovers removed.
pub fn compare_files(store: &Store) {
    // A file is needed only once it exists, and known before it does. So one is read before the listing, one after.
    let needed: Vec<_> = store.state.lock().needed_files().collect();
    let Ok(found) = directory::list(&store.dir) else { return };
    let has_manifest = Manifest::is_present(&store.dir);
    for file in needed.into_iter().filter(|file| found.get(file) != Some(&true)) {
        let _ = store.condemn(file, None, "it has been deleted");
    }

    let mut state = store.state.lock();
    state.disk.manifest_outdated |= !has_manifest;
    let known: HashSet<_> = state.known_files().collect();
    state.backlog.doomed.extend(found.into_keys().filter(|file| !known.contains(file)));
}
