//! The manifest: which history the directory holds, and which files belong to it.
//!
//! Any manifest ever written stays true, since a run's bytes always lie on the history that first listed it, and
//! files that it does not list are ignored. So it can be saved in the background, and an older copy is safe to use.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use crc_fast::crc32_iscsi;
use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{Offset, Position, RdbFormat};
use crate::store::disk::directory::OpenError;
use crate::store::disk::names::{Tag, create_private};
use crate::store::history::chain::History;
use crate::store::history::marks::SavedMarks;
use crate::store::history::master_record::MasterRecord;

const FORMAT: u32 = 1;
const MAIN: &str = "manifest";
const COPY: &str = "manifest.copy";
const TEMPORARY: &str = "manifest.tmp";
/// The size limit of a manifest, which leaves room for some 300,000 runs.
const MAX_BYTES: u64 = 16 << 20;

/// The manifest's first line. It keeps this shape in every format, so that any release can recognise a newer format.
#[derive(Deserialize, Serialize)]
struct Header {
    format: u32,
    #[serde(default)]
    crc32c: u32,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Manifest {
    pub history: History,
    /// The start of the backlog. Bytes before this offset are ignored, even if a file still has them.
    pub start: Offset,
    /// Where to resume if no block of any segment passes its check.
    pub resume: Offset,
    pub runs: Vec<Run>,
    /// True only after a clean stop, when this manifest was written after everything else had been synced.
    #[serde(default)]
    pub synced: bool,
    pub snapshot: Option<SnapshotEntry>,
    /// The replaced snapshots that are kept for `snapshot.keep_for`, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub older_snapshots: Vec<SnapshotEntry>,
    #[serde(rename = "memo")]
    pub record: MasterRecord,
    #[serde(default)]
    pub marks: Option<SavedMarks>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Run {
    pub tag: Tag,
    /// `None` for the run that was being written.
    pub end: Option<Offset>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SnapshotEntry {
    pub tag: Tag,
    pub position: Position,
    pub format: RdbFormat,
    pub taken: Timestamp,
    pub len: u64,
    #[serde(default)]
    pub outside_changes: u64,
}

enum Found {
    Sound(Box<Manifest>),
    Missing,
    Damaged,
}

impl Manifest {
    /// Loads the newest sound copy, if there is one. Each copy that is not sound is reported in `damage`.
    pub fn load(dir: &Path, damage: &mut Vec<String>) -> Result<Option<Self>, OpenError> {
        let copies = [(MAIN, read(dir, MAIN)?), (COPY, read(dir, COPY)?)];
        if copies.iter().all(|(_, found)| matches!(found, Found::Missing)) {
            return Ok(None);
        }
        let mut manifest = None;
        for (name, found) in copies {
            match found {
                Found::Sound(sound) => manifest = manifest.or(Some(*sound)),
                // The first save may have been cut short between writing the two copies.
                Found::Missing if name == COPY => {}
                Found::Missing => damage.push(format!("{name}: missing")),
                Found::Damaged => damage.push(format!("{name}: does not match its checksum")),
            }
        }
        Ok(manifest)
    }

    /// All the listed snapshots, oldest first.
    pub fn snapshots(&self) -> impl DoubleEndedIterator<Item = SnapshotEntry> {
        self.older_snapshots.iter().copied().chain(self.snapshot)
    }

    pub fn is_present(dir: &Path) -> bool {
        [MAIN, COPY].iter().all(|name| dir.join(name).exists())
    }

    pub fn save(&self, dir: &Path) -> io::Result<()> {
        let body = serde_json::to_vec_pretty(self)?;
        let header = serde_json::to_vec(&Header { format: FORMAT, crc32c: crc32_iscsi(&body) })?;
        let contents = [&header[..], b"\n", &body].concat();
        for name in [MAIN, COPY] {
            // The file is renamed before it is synced, so that a kill loses nothing to a slow disk. If the power fails
            // in between, the other copy is whole.
            let mut file = create_private(&dir.join(TEMPORARY))?;
            file.write_all(&contents)?;
            fs::rename(dir.join(TEMPORARY), dir.join(name))?;
            file.sync_all()?;
        }
        File::open(dir)?.sync_all()
    }
}

fn read(dir: &Path, name: &str) -> Result<Found, OpenError> {
    let mut contents = Vec::new();
    match File::open(dir.join(name)).map(|file| file.take(MAX_BYTES).read_to_end(&mut contents)) {
        Ok(Ok(_)) => {}
        Ok(Err(_)) => return Ok(Found::Damaged),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Found::Missing),
        Err(source) => return Err(OpenError::Unusable { dir: dir.into(), source }),
    }
    let mut parts = contents.splitn(2, |&byte| byte == b'\n');
    let header = parts.next().unwrap_or_default();
    let body = parts.next().unwrap_or_default();
    Ok(match serde_json::from_slice(header) {
        Ok(Header { format, .. }) if format > FORMAT => {
            return Err(OpenError::NewerFormat { dir: dir.into(), format, readable: FORMAT });
        }
        Ok(Header { format: FORMAT, crc32c }) if crc32c == crc32_iscsi(body) => {
            serde_json::from_slice(body).map_or(Found::Damaged, Found::Sound)
        }
        _ => Found::Damaged,
    })
}
