//! The record of the master's settings as they were found. It is on disk before the first one
//! changes, so that a second run can put them back. It holds passwords, so it is private.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::Address;
use crate::recover::restore::error::RestoreError;

/// The one setting that does no harm if it is never put back.
pub const DELETE_SYNC_FILES: &str = "rdb-del-sync-files";

const NAME: &str = "restore-journal";
/// Far more than a few settings take.
const MAX_BYTES: u64 = 1 << 20;
const RECENT: Duration = Duration::from_secs(10 * 60);

/// A setting of the master that must be different while it copies from the proxy.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub struct SettingChange {
    pub name: String,
    pub found: String,
    pub needed: String,
}

/// Where a restore to the past is going. A time such as "10m ago" would mean another point to a second run.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct JournalPoint {
    /// The option, as it was given.
    pub typed: String,
    pub id: String,
    pub offset: u64,
}

#[derive(Deserialize, Serialize)]
struct JournalRecord {
    master: String,
    proxy: String,
    changes: Vec<SettingChange>,
    #[serde(default)]
    point: Option<JournalPoint>,
}

pub struct Journal {
    path: PathBuf,
    master: String,
    record: Option<JournalRecord>,
    is_on_disk: bool,
}

impl Journal {
    /// Reads what an interrupted run left, if anything.
    pub fn open(dir: &Path, master: &Address) -> Result<Self, RestoreError> {
        let mut journal = Self { path: dir.join(NAME), master: master.to_string(), record: None, is_on_disk: false };
        match read(&journal.path) {
            Ok(record) if record.master == journal.master => {
                journal.record = Some(record);
                journal.is_on_disk = true;
            }
            Ok(record) if are_harmless(&record.changes) => {}
            Ok(JournalRecord { master, .. }) => {
                return Err(RestoreError::OtherJournal { path: journal.path, master });
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(journal.error(error)),
        }
        Ok(journal)
    }

    /// The address that the master was told to copy from.
    pub fn proxy(&self) -> Option<Address> {
        self.record.as_ref()?.proxy.parse().ok()
    }

    pub fn is_old(&self) -> bool {
        let written = fs::metadata(&self.path).and_then(|metadata| metadata.modified());
        written.is_ok_and(|written| written.elapsed().is_ok_and(|age| age > RECENT))
    }

    pub fn point(&self) -> Option<&JournalPoint> {
        self.record.as_ref()?.point.as_ref()
    }

    /// The changes, newest first, which is the order in which to undo them.
    pub fn changes(&self) -> Vec<SettingChange> {
        self.record.iter().flat_map(|record| record.changes.iter().rev().cloned()).collect()
    }

    /// Adds to what earlier runs recorded.
    pub fn record(
        &mut self,
        proxy: &Address,
        changes: &[SettingChange],
        point: Option<JournalPoint>,
    ) -> Result<(), RestoreError> {
        let earlier = self.record.as_ref().map_or(&[][..], |record| &record.changes);
        let record = JournalRecord {
            master: self.master.clone(),
            proxy: proxy.to_string(),
            changes: [earlier, changes].concat(),
            point,
        };
        match write(&self.path, &record) {
            Ok(()) => self.is_on_disk = true,
            // With nothing that must be put back, a full disk is no reason to leave a master empty.
            Err(_) if are_harmless(changes) && record.point.is_none() => {}
            Err(error) => return Err(self.error(error)),
        }
        self.record = Some(record);
        Ok(())
    }

    pub fn remove(&mut self) -> Result<(), RestoreError> {
        self.record = None;
        match std::mem::take(&mut self.is_on_disk).then(|| fs::remove_file(&self.path)) {
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(self.error(error)),
            _ => Ok(()),
        }
    }

    fn error(&self, source: io::Error) -> RestoreError {
        RestoreError::Journal { path: self.path.clone(), source }
    }
}

fn are_harmless(changes: &[SettingChange]) -> bool {
    changes.iter().all(|change| change.name == DELETE_SYNC_FILES)
}

fn read(path: &Path) -> io::Result<JournalRecord> {
    let file = io::BufReader::new(File::open(path)?.take(MAX_BYTES));
    // The parser's message could quote a password.
    serde_json::from_reader(file).map_err(|_| io::Error::other("it is damaged, and must be deleted"))
}

fn write(path: &Path, record: &JournalRecord) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(&serde_json::to_vec_pretty(record)?)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(found: &str, needed: &str) -> SettingChange {
        SettingChange { name: "masterauth".to_owned(), found: found.to_owned(), needed: needed.to_owned() }
    }

    #[test]
    fn changes_of_several_runs_are_undone_newest_first() {
        let dir = tempfile::tempdir().unwrap();
        let (master, proxy) = ("m:1".parse().unwrap(), "p:2".parse().unwrap());
        for step in [change("a", "b"), change("b", "c")] {
            Journal::open(dir.path(), &master).unwrap().record(&proxy, &[step], None).unwrap();
        }
        let mut journal = Journal::open(dir.path(), &master).unwrap();
        assert!(journal.changes() == [change("b", "c"), change("a", "b")]);
        assert!(matches!(Journal::open(dir.path(), &proxy), Err(RestoreError::OtherJournal { .. })));
        journal.remove().unwrap();
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn a_directory_is_needed_only_if_a_setting_must_be_put_back() {
        let dir = tempfile::tempdir().unwrap();
        let address = "m:1".parse().unwrap();
        let mut journal = Journal::open(&dir.path().join("absent"), &address).unwrap();
        let harmless = [SettingChange { name: DELETE_SYNC_FILES.to_owned(), ..change("no", "yes") }];
        assert!(journal.record(&address, &harmless, None).is_ok() && journal.changes() == harmless);
        assert!(journal.record(&address, &[change("a", "b")], None).is_err());
    }
}
