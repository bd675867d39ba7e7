//! The names of the store's files. Anything else in the directory is left alone.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::protocol::Offset;

/// Names a run or a snapshot. It is random, so that a file which the manifest does not list can never be taken for one
/// that it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize)]
pub struct Tag(u64);

impl Tag {
    pub fn random() -> Self {
        Self(fastrand::u64(..))
    }
}

/// A data file and its index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileName {
    /// A run is a series of segments written without a break. `first` is the offset at which this one begins.
    Segment {
        run: Tag,
        first: Offset,
    },
    Snapshot(Tag),
}

impl FileName {
    /// Parses the name of a data file or of its index.
    pub fn parse(file_name: &str) -> Option<Self> {
        let (stem, _) = file_name.rsplit_once('.')?;
        let tag = |hex| u64::from_str_radix(hex, 16).ok().map(Tag);
        let name = match stem.split_once('-') {
            Some((run, first)) => Self::Segment { run: tag(run)?, first: Offset::parse(first.as_bytes())? },
            None => Self::Snapshot(tag(stem)?),
        };
        let here = Path::new("");
        [name.data(here), name.index(here)].contains(&PathBuf::from(file_name)).then_some(name)
    }

    pub fn data(self, dir: &Path) -> PathBuf {
        dir.join(match self {
            Self::Segment { run, first } => format!("{:016x}-{:020}.log", run.0, first.get()),
            Self::Snapshot(tag) => format!("{:016x}.rdb", tag.0),
        })
    }

    pub fn index(self, dir: &Path) -> PathBuf {
        self.data(dir).with_extension("idx")
    }

    /// A file that has been removed meanwhile needs no sync.
    pub fn sync(self, dir: &Path) -> io::Result<()> {
        match [self.data(dir), self.index(dir)].iter().try_for_each(|path| File::open(path)?.sync_data()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// Errors are ignored, since the next listing of the directory finds a file that stayed and tries again.
    pub fn remove(self, dir: &Path) {
        let _ = fs::remove_file(self.data(dir));
        let _ = fs::remove_file(self.index(dir));
    }
}

impl std::fmt::Display for FileName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.data(Path::new("")).display().fmt(f)
    }
}

/// A range of bytes in one file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    pub file: FileName,
    pub range: Range<u64>,
}

/// Creates or empties a file that only this user can read.
pub fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_names_parse() {
        let segment = FileName::Segment { run: Tag(0xab), first: Offset::new(7) };
        assert_eq!(FileName::parse("00000000000000ab-00000000000000000007.idx"), Some(segment));
        assert_eq!(FileName::parse("00000000000000ab.rdb"), Some(FileName::Snapshot(Tag(0xab))));
        for foreign in ["dump.rdb", "ab.rdb", "db-1.log", "00000000000000ab.log", "manifest"] {
            assert_eq!(FileName::parse(foreign), None);
        }
    }
}
