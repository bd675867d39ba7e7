//! Remembers which bytes are known to be right, so that a crowd of replicas does not verify the same ones each.
//!
//! A proof comes from writing or verifying the bytes. It lapses when anyone else touches the file, when its pages
//! are found to have left the page cache, and with time.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::{ReadWriteFlags, preadv2};

use super::names::FileName;

const LIFETIME: Duration = Duration::from_secs(10 * 60);

/// Changes whenever a file does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    len: u64,
    changed: (i64, i64),
}

impl Stamp {
    pub fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        Ok(Self { inode: metadata.ino(), len: metadata.len(), changed: (metadata.ctime(), metadata.ctime_nsec()) })
    }
}

#[derive(Clone)]
pub struct Proof {
    pub stamp: Stamp,
    pub range: Range<u64>,
    /// When its oldest part was proven.
    pub since: Instant,
}

impl Proof {
    fn holds(&self, stamp: Stamp) -> bool {
        self.stamp == stamp && self.since.elapsed() < LIFETIME
    }
}

#[derive(Default)]
pub struct Proofs(Mutex<HashMap<FileName, Proof>>);

impl Proofs {
    /// Keeps one range for each file: the two joined if they touch, otherwise the longer.
    pub fn add(&self, name: FileName, new: Proof) {
        let mut proofs = self.0.lock();
        match proofs.get_mut(&name).filter(|old| old.holds(new.stamp)) {
            Some(old) if new.range.start <= old.range.end && old.range.start <= new.range.end => {
                old.range = old.range.start.min(new.range.start)..old.range.end.max(new.range.end);
                old.since = old.since.min(new.since);
            }
            Some(old) if old.range.end - old.range.start >= new.range.end - new.range.start => {}
            _ => {
                if proofs.insert(name, new).is_none() {
                    proofs.retain(|_, proof| proof.since.elapsed() < LIFETIME);
                }
            }
        }
    }

    pub fn cover(&self, name: FileName, file: &File, stamp: Stamp, range: &Range<u64>) -> bool {
        let covers =
            |proof: &Proof| proof.holds(stamp) && proof.range.start <= range.start && range.end <= proof.range.end;
        if !self.0.lock().get(&name).is_some_and(covers) {
            return false;
        }
        // What comes back from the disk is not what was proven, and neither is what the kernel reads ahead with it.
        let is_cached = |at| preadv2(file, &mut [IoSliceMut::new(&mut [0])], at, ReadWriteFlags::NOWAIT) == Ok(1);
        let cached = is_cached(range.start) && is_cached(range.end - 1);
        if !cached {
            self.0.lock().remove(&name);
        }
        cached
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::super::names::Tag;
    use super::*;

    #[test]
    fn proofs_join_and_do_not_outlive_a_change_to_the_file() {
        let (file, name, proofs) =
            (tempfile::tempfile().unwrap(), FileName::Snapshot(Tag::random()), Proofs::default());
        file.write_all_at(&[0; 100], 0).unwrap();
        let stamp = Stamp::of(&file).unwrap();
        for range in [0..10, 10..30, 50..60] {
            proofs.add(name, Proof { stamp, range, since: Instant::now() });
        }
        assert_eq!(proofs.0.lock()[&name].range, 0..30);
        assert!(!proofs.cover(name, &file, stamp, &(20..31)));

        file.write_all_at(&[1], 100).unwrap();
        assert!(!proofs.cover(name, &file, Stamp::of(&file).unwrap(), &(0..30)));
    }
}
