//! What power loss and bit rot do to files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub fn file_size(path: &Path) -> u64 {
    fs::metadata(path).unwrap().len()
}

pub fn flip_byte(path: &Path, at: u64) {
    let (file, mut byte) = (open(path), [0]);
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 1], at).unwrap();
}

pub fn flip_middle_byte(path: &Path) {
    flip_byte(path, file_size(path) / 2);
}

pub fn resize(path: &Path, size: u64) {
    open(path).set_len(size).unwrap();
}

/// The length stays, as when a file's size reached the disk and its data did not.
pub fn zero_from(path: &Path, at: u64) {
    let size = file_size(path);
    resize(path, at);
    resize(path, size);
}

/// The checksums beside a segment or a snapshot.
pub fn index_of(path: &Path) -> PathBuf {
    path.with_extension("idx")
}

/// The stream offset at which a segment starts.
pub fn segment_start(path: &Path) -> u64 {
    let stem = path.file_stem().unwrap().to_str().unwrap();
    stem.rsplit_once('-').unwrap().1.parse().unwrap()
}

/// Every file in `dir`, to show later that nothing was touched.
pub fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}
