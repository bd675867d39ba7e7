//! The archive gives back what the master had, with nothing but its own settings. Most of these tests use a directory
//! as the bucket; those about the store itself use MinIO.

mod choice;
mod cluster;
mod compact;
mod damage;
mod forget;
mod points;
mod stores;
mod upkeep;

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::backup::{Moment, exported_digest, fails_with, succeeds, with_helper, write_at_random};
use crate::harness::*;

/// An archive in a directory, and a host that has nothing but its URL.
struct Shelf {
    dir: TempDir,
    reader: Proxy,
}

impl Shelf {
    fn new() -> Self {
        let dir = TempDir::with_prefix("psync-archive-").unwrap();
        let reader = Proxy::new(1, &format!("archive.url = 'file://{}'", dir.path().display()));
        Self { dir, reader }
    }

    fn settings(&self, more: &str) -> String {
        let interval = if more.contains("archive.interval") { "" } else { "archive.interval = '50ms'" };
        format!("archive.url = 'file://{}'\n{interval}\n{more}\n", self.dir.path().display())
    }

    /// A master with some data, and a proxy that has archived it.
    fn start(&self, more: &str) -> (Server, Proxy) {
        let master = Server::start(QUIET);
        master.populate(200, 100);
        let proxy = Proxy::synced(master.port(), &self.settings(more));
        wait_archived(&master, &proxy);
        (master, proxy)
    }

    /// The files whose names begin with `kind`, in the order of their names.
    fn objects(&self, kind: &str) -> Vec<PathBuf> {
        let entries = |dir: PathBuf| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let mut found = Vec::from_iter(entries(self.dir.path().join("v1")).flat_map(entries));
        found.retain(|path| name_of(path).starts_with(kind) && name_of(path).ends_with(".zst"));
        found.sort_by_key(|path| name_of(path).to_owned());
        found
    }

    /// Waits for a snapshot of the master as it is now, and returns its parts.
    #[track_caller]
    fn next_snapshot(&self, proxy: &mut Proxy) -> Vec<PathBuf> {
        let (before, archived) = (self.objects("snapshot"), proxy.status("/archive/snapshot_timestamp"));
        proxy.refresh().unwrap();
        proxy.configure(&self.settings("archive.snapshot_every = '1s'"));
        proxy.sighup();
        wait_until("another snapshot", || proxy.status("/archive/snapshot_timestamp") != archived);
        proxy.configure(&self.settings(""));
        proxy.restart();
        Vec::from_iter(self.objects("snapshot").into_iter().filter(|path| !before.contains(path)))
    }

    fn run(&self, arguments: &[&str]) -> Outcome {
        self.reader.run(arguments)
    }

    #[track_caller]
    fn list(&self) -> Value {
        serde_json::from_str(&succeeds(self.run(&["archive", "list", "--json"])).stdout).unwrap()
    }

    /// Null if the archive lacks it.
    #[track_caller]
    fn history(&self, id: &str) -> Value {
        let list = self.list();
        list["histories"].as_array().unwrap().iter().find(|history| history["id"] == id).cloned().unwrap_or_default()
    }

    #[track_caller]
    fn digest(&self, like: &Server, options: &[&str]) -> String {
        exported_digest(like, &self.reader, &[&["--from-archive"], options].concat())
    }

    #[track_caller]
    fn refuses(&self, options: &[&str], words: &str) -> Outcome {
        fails_with(self.run(&[&["export", "--from-archive", "--output", "refused.aof"], options].concat()), words)
    }

    /// A new server that `prepare` has run for.
    #[track_caller]
    fn prepared(&self, like: &Server) -> (Server, Outcome) {
        let mut server = Server::start(QUIET);
        server.kill();
        let outcome = succeeds(with_helper(&self.reader, like, &["prepare", "--dir", server.dir().to_str().unwrap()]));
        server.restart();
        (server, outcome)
    }
}

fn name_of(path: &std::path::Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

#[track_caller]
fn wait_archived(master: &Server, proxy: &Proxy) {
    proxy.wait_caught_up(master);
    wait_for("the archive to have every write", || {
        let status = proxy.status("/archive");
        let is_ours = status["history"].as_str().is_some_and(|history| history.starts_with(&master.id()));
        if is_ours && status["state"] == "current" && status["behind_bytes"] == 0 { Ok(()) } else { Err(status) }
    });
}

/// Writes, and returns once the archive has that.
#[track_caller]
fn written(master: &Server, proxy: &Proxy) -> Moment {
    write_at_random(master, 100);
    let moment = Moment::of(master, proxy);
    wait_archived(master, proxy);
    moment
}
