//! Remembers which bytes are known to be right, so that many replicas do not each verify the same ones.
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

use crate::store::disk::names::FileName;

const LIFETIME: Duration = Duration::from_secs(10 * 60);

/// A file's inode, length and time of change. The stamp differs after any change to the file.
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

    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

#[derive(Default)]
pub struct Proofs(Mutex<HashMap<FileName, KeptProof>>);

struct KeptProof {
    proof: Proof,
    /// Some of the file has left the page cache, so its writer can no longer vouch for the whole.
    evicted: bool,
}

impl Proofs {
    pub fn add_written(&self, name: FileName, new: Proof) {
        self.add(name, new, |entry| !entry.evicted);
    }

    pub fn add_verified(&self, name: FileName, new: Proof) {
        self.add(name, new, |_| true);
    }

    /// Keeps one range for each file: the two joined if they touch, otherwise the longer.
    fn add(&self, name: FileName, new: Proof, admits: fn(&KeptProof) -> bool) {
        let mut entries = self.0.lock();
        match entries.get_mut(&name) {
            Some(entry) if !admits(entry) => {}
            Some(KeptProof { proof: old, .. }) if !old.holds(new.stamp) || old.range.is_empty() => *old = new,
            Some(KeptProof { proof: old, .. })
                if new.range.start <= old.range.end && old.range.start <= new.range.end =>
            {
                old.range = old.range.start.min(new.range.start)..old.range.end.max(new.range.end);
                old.since = old.since.min(new.since);
            }
            Some(KeptProof { proof: old, .. }) if old.len() < new.len() => *old = new,
            Some(_) => {}
            None => {
                // Drop lapsed proofs here, since a reader can add a file just after `forget` removed it.
                entries.retain(|_, entry| entry.proof.since.elapsed() < LIFETIME);
                entries.insert(name, KeptProof { proof: new, evicted: false });
            }
        }
    }

    pub fn forget(&self, name: FileName) {
        self.0.lock().remove(&name);
    }

    pub fn cover(&self, name: FileName, file: &File, stamp: Stamp, range: &Range<u64>) -> bool {
        let covers = |KeptProof { proof, .. }: &KeptProof| {
            proof.holds(stamp) && proof.range.start <= range.start && range.end <= proof.range.end
        };
        if !self.0.lock().get(&name).is_some_and(covers) {
            return false;
        }
        // Pages that are read back from the disk are not the ones that were checked, and neither are those that the
        // kernel reads ahead. So a proof holds only while the range is still in the page cache.
        let is_cached = |at| preadv2(file, &mut [IoSliceMut::new(&mut [0])], at, ReadWriteFlags::NOWAIT) == Ok(1);
        let cached = is_cached(range.start) && is_cached(range.end - 1);
        if !cached {
            self.note_evicted(name);
        }
        cached
    }

    fn note_evicted(&self, name: FileName) {
        if let Some(entry) = self.0.lock().get_mut(&name) {
            entry.proof.range = 0..0;
            entry.evicted = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::store::disk::names::Tag;

    #[test]
    fn proofs_join_and_do_not_outlive_a_change_to_the_file() {
        let file = tempfile::tempfile().unwrap();
        let name = FileName::Snapshot(Tag::random());
        let proofs = Proofs::default();
        file.write_all_at(&[0; 100], 0).unwrap();
        let stamp = Stamp::of(&file).unwrap();
        for range in [0..10, 10..30, 50..60] {
            proofs.add_verified(name, Proof { stamp, range, since: Instant::now() });
        }
        assert_eq!(proofs.0.lock()[&name].proof.range, 0..30);
        assert!(!proofs.cover(name, &file, stamp, &(20..31)));

        file.write_all_at(&[1], 100).unwrap();
        assert!(!proofs.cover(name, &file, Stamp::of(&file).unwrap(), &(0..30)));
    }

    #[test]
    fn a_writer_cannot_vouch_again_for_a_file_that_left_the_cache() {
        let name = FileName::Snapshot(Tag::random());
        let proofs = Proofs::default();
        let stamp = Stamp::of(&tempfile::tempfile().unwrap()).unwrap();
        let proof = |range| Proof { stamp, range, since: Instant::now() };
        proofs.add_written(name, proof(0..100));
        proofs.note_evicted(name);
        proofs.add_verified(name, proof(10..20));
        proofs.add_written(name, proof(0..200));
        assert_eq!(proofs.0.lock()[&name].proof.range, 10..20);
    }
}
