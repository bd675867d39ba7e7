//! A data directory whose manifest and index records say anything, under right checksums.
//!
//! The input is a manifest's body, a zero, and edits to the other files of the tests' fixture. An edit is three bytes:
//! the file, the place and the new value.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use crc_fast::crc32_iscsi;

use crate::clock::Timestamp;
use crate::config::Config;
use crate::store::{Cursor, Store, StoredError, StoredHistory, verify};

const RECORD_LEN: usize = 36;

static FILES: LazyLock<Vec<(String, Vec<u8>)>> = LazyLock::new(|| {
    let entries = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1")).unwrap().flatten();
    let files = entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap()));
    let mut files: Vec<_> = files.filter(|(name, _)| !name.starts_with("manifest")).collect();
    files.sort();
    files
});

pub fn check(input: &[u8]) {
    let dir = tempfile::tempdir().unwrap();
    write_files(dir.path(), input);
    let _ = verify(dir.path(), |_, _| {});
    let _ = StoredHistory::open(dir.path()).and_then(read_stored);

    let mut settings = Config::default().storage;
    settings.dir = dir.path().into();
    if let Ok((store, threads)) = Store::open(&settings, Some(std::time::Duration::from_secs(3600))) {
        store.scrub_inherited();
        store.reach();
        let view = store.view();
        let _ = Cursor::new(store, view.epoch, view.start).next(&mut Vec::new());
        threads.close();
    }
}

fn write_files(dir: &Path, input: &[u8]) {
    let (body, edits) = input.split_at(memchr::memchr(0, input).unwrap_or(input.len()));
    let header = format!("{{\"format\":1,\"crc32c\":{}}}\n", crc32_iscsi(body));
    fs::write(dir.join("manifest"), [header.as_bytes(), body].concat()).unwrap();

    let mut files = FILES.clone();
    for &[file, place, value] in edits.get(1..).unwrap_or_default().as_chunks().0 {
        let (_, contents) = &mut files[usize::from(file) % FILES.len()];
        contents.resize(contents.len().max(usize::from(place) + 1), 0);
        contents[usize::from(place)] = value;
    }
    for (name, mut contents) in files {
        if name.ends_with(".idx") {
            for record in contents.as_chunks_mut::<RECORD_LEN>().0 {
                let (fields, check) = record.split_last_chunk_mut().unwrap();
                *check = crc32_iscsi(fields).to_le_bytes();
            }
        }
        fs::write(dir.join(name), contents).unwrap();
    }
}

fn read_stored(stored: StoredHistory) -> Result<(), StoredError> {
    let _ = stored.search_time(stored.last_contact);
    let _ = stored.search_time(Timestamp::default());
    let _ = stored.time_before(stored.end);
    let first = stored.first_boundary()?;
    stored.boundary_before(stored.end, first)?;
    stored.find_timed(first..stored.end).map(drop)
}
