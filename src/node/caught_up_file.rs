//! Keeps the run id of the last Redis process that has caught up, for the sidecar's next start.
//!
//! It is not in the manifest, because a sidecar that has not joined its Redis's stream has none. Losing the file only
//! means that Redis is judged anew.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::warn;

use crate::store::create_private;

const MAX_BYTES: u64 = 256;
/// A disk that hangs must not keep the pod from becoming ready.
const DISK_PATIENCE: Duration = Duration::from_secs(2);

pub struct CaughtUpFile(PathBuf);

impl CaughtUpFile {
    pub fn in_dir(dir: &Path) -> Self {
        Self(dir.join("caught-up"))
    }

    pub async fn read(&self) -> Option<String> {
        self.with_path(|path| io::read_to_string(File::open(path)?.take(MAX_BYTES))).await.ok()
    }

    pub async fn write(&self, run_id: &str) {
        let run_id = run_id.to_owned();
        if let Err(error) = self.with_path(move |path| create_private(path)?.write_all(run_id.as_bytes())).await {
            warn!(%error, file = %self.0.display(), "cannot note that Redis has caught up; a new sidecar will check again");
        }
    }

    async fn with_path<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let path = self.0.clone();
        timeout(DISK_PATIENCE, spawn_blocking(move || work(&path))).await??
    }
}
