//! The store as a whole, against a model: whatever it serves after cuts, switches and restarts is the model's bytes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::clock::Timestamp;
use crate::config;
use crate::protocol::{Offset, Position, ReplId, Scanned, Scanner};

fn settings(dir: &tempfile::TempDir) -> config::StorageConfig {
    config::StorageConfig { dir: dir.path().into(), backlog_size: 1 << 20, memory: 256 << 10 }
}

fn piece(bytes: Vec<u8>, boundary: Option<usize>) -> Piece {
    Piece { bytes: bytes.into(), scanned: Scanned { boundary, ..Scanned::default() } }
}

async fn read_all(store: &Arc<Store>) -> Vec<u8> {
    let view = store.view();
    let mut cursor = Cursor::new(store.clone(), view.epoch, view.start);
    let mut reader = FileReader::new(store.clone());
    let mut bytes = Vec::new();
    loop {
        let before = bytes.len();
        let mut pieces = Vec::new();
        match cursor.next(&mut pieces).unwrap() {
            Next::AtHead => return bytes,
            Next::Memory => bytes.extend(pieces.concat()),
            Next::File(extent) => {
                let copy = |bytes: &mut Vec<u8>, file: &File, range: std::ops::Range<u64>| {
                    let mut part = vec![0; (range.end - range.start) as usize];
                    file.read_exact_at(&mut part, range.start)?;
                    bytes.extend(part);
                    Ok(range.end - range.start)
                };
                bytes = reader.read(extent, bytes, copy).await.unwrap().1;
            }
        }
        cursor.advance((bytes.len() - before) as u64);
    }
}

#[tokio::test]
async fn cuts_switches_and_restarts_never_change_a_byte() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let dir = tempfile::tempdir().unwrap();
        let (mut store, mut threads) = Store::open(&settings(&dir), None).unwrap();
        store.start_at(Position::of('a', 0));
        let mut stream = Vec::<u8>::new();
        let mut boundaries = vec![0];
        for _ in 0..120 {
            let action = random.u8(..12);
            if action >= 3 {
                let mut bytes = vec![0; random.usize(1..60_000)];
                random.fill(&mut bytes);
                let boundary = random.bool().then(|| random.usize(1..=bytes.len()));
                boundaries.extend(boundary.map(|len| stream.len() + len));
                stream.extend(&bytes);
                store.append([piece(bytes, boundary)]);
                if store.persist() {
                    store.room_in_memory().await;
                }
                continue;
            }
            if action == 0 {
                boundaries.truncate(boundaries.len().saturating_sub(random.usize(..3)).max(1));
                let fork = Offset::new(boundaries[boundaries.len() - 1] as u64);
                store.switch(fork, ReplId::random(), Position { id: store.view().history.unwrap().id(), offset: fork });
            } else if action == 1 {
                store.end_link();
            } else {
                threads.close();
                drop(store);
                (store, threads) = Store::open(&settings(&dir), None).unwrap();
                let start = store.view().start.get() as usize;
                assert!(read_all(&store).await == stream[start..boundaries[boundaries.len() - 1]], "seed {seed}");
            }
            stream.truncate(boundaries[boundaries.len() - 1]);
            assert_eq!(store.view().head.get(), stream.len() as u64, "seed {seed}");
            assert_eq!(store.corruptions(), 0, "seed {seed}");
        }
        threads.close();
        let start = store.view().start.get() as usize;
        assert!(stream.len() - start >= stream.len().min(400_000), "seed {seed} kept too little");
        assert!(read_all(&store).await == stream[start..], "seed {seed}");
    }
}

#[tokio::test]
async fn a_history_started_with_no_snapshot_replaces_the_old_one_and_survives_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    for (digit, offset, bytes) in [('a', 500, &b"first"[..]), ('b', 100, b""), ('c', 9000, b"third")] {
        let (store, threads) = Store::open(&settings(&dir), None).unwrap();
        let epoch = store.view().epoch;
        store.start_at(Position::of(digit, offset));
        assert_ne!(store.view().epoch, epoch);
        store.append((!bytes.is_empty()).then(|| piece(bytes.to_vec(), Some(bytes.len()))));
        threads.close();
        drop(store);

        let (store, threads) = Store::open(&settings(&dir), None).unwrap();
        assert_eq!(store.id(), Some(ReplId::of(digit)));
        assert_eq!(store.view().start, Offset::new(offset));
        assert_eq!(read_all(&store).await, bytes);
        assert_eq!(store.corruptions(), 0);
        threads.close();
    }
}

async fn append_and_write(store: &Store, len: usize) {
    store.append([piece(vec![b'x'; len], Some(len))]);
    store.persist();
    let head = store.view().head;
    let written = async {
        loop {
            let written = store.written.notified();
            if store.state.lock().backlog.written() == head {
                return;
            }
            written.await;
        }
    };
    tokio::time::timeout(Duration::from_secs(30), written).await.unwrap();
}

#[tokio::test]
async fn memory_keeps_what_a_disk_that_works_again_does_not_have() {
    let dir = tempfile::tempdir().unwrap();
    let (store, threads) = Store::open(&settings(&dir), None).unwrap();
    store.start_at(Position::of('a', 0));
    let start = store.change(|state| {
        state.disk.fault = Some("no space".into());
        for _ in 0..30 {
            state.tail.push(vec![b'x'; 10_000].into(), Some(10_000), Timestamp::now());
        }
        state.settle();
        state.disk.fault = None;
        state.start()
    });
    assert_eq!(start, Offset::new(50_000));
    append_and_write(&store, 14).await;
    assert_eq!(store.view().start, start);

    for _ in 0..30 {
        append_and_write(&store, 10_000).await;
    }
    assert!(store.state.lock().tail.cost() < 80_000, "with the disk whole again, a quarter is kept");
    threads.close();
}

#[tokio::test]
async fn a_read_while_the_directory_is_away_gives_up_nothing() {
    let parent = tempfile::tempdir().unwrap();
    let (dir, away) = (parent.path().join("data"), parent.path().join("away"));
    let (store, threads) = Store::open(&config::StorageConfig { dir: dir.clone(), ..settings(&parent) }, None).unwrap();
    store.start_at(Position::of('a', 0));
    for _ in 0..3 {
        append_and_write(&store, 100_000).await;
    }
    let cursor = Cursor::new(store.clone(), store.view().epoch, Offset::ZERO);
    let Ok(Next::File(extent)) = cursor.next(&mut Vec::new()) else { panic!("the start is still in memory") };

    std::fs::rename(&dir, &away).unwrap();
    let read = FileReader::new(store.clone()).read(extent, (), |(), _, _| Ok(0)).await;
    std::fs::rename(&away, &dir).unwrap();
    assert!(matches!(read, Err(FileError::Disk(_))), "{read:?}");
    assert_eq!((read_all(&store).await.len(), store.corruptions()), (300_000, 0));
    threads.close();
}

/// Appends a command in two pieces, and returns the offset after it.
fn append_command(store: &Store, words: &[&str]) -> Offset {
    let arguments: String = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len())).collect();
    let command = format!("*{}\r\n{arguments}", words.len()).into_bytes();
    let mut scanner = Scanner::default();
    for half in command.chunks(command.len().div_ceil(2)) {
        store.append([Piece { scanned: scanner.scan(half).unwrap(), bytes: half.to_vec().into() }]);
    }
    store.persist();
    store.view().head
}

#[test]
fn marks_are_the_same_after_a_stop_a_crash_and_a_release_that_keeps_none() {
    use super::disk::manifest::Manifest;
    let load = |dir: &tempfile::TempDir| Manifest::load(dir.path(), &mut Vec::new()).unwrap().unwrap();
    let dir = tempfile::tempdir().unwrap();
    let (store, threads) = Store::open(&settings(&dir), None).unwrap();
    store.start_at(Position::of('a', 0));
    let timed = append_command(&store, &["HPERSIST", "h", "FIELDS", "1", "f"]);
    threads.close();
    drop(store);
    let early = load(&dir).marks;

    let (store, threads) = Store::open(&settings(&dir), None).unwrap();
    let message = append_command(&store, &["PUBLISH", "news", "old"]);
    let unproved = append_command(&store, &["my.set", "k"]);
    let write = append_command(&store, &["SET", "k", &"HPERSIST".repeat(40_000)]);
    let fork = append_command(&store, &["PING"]);
    threads.close();
    drop(store);

    for marks in [load(&dir).marks, early, None] {
        Manifest { marks, ..load(&dir) }.save(dir.path()).unwrap();
        let (store, threads) = Store::open(&settings(&dir), None).unwrap();
        let marks = store.view().marks;
        assert!(marks.timed_after(timed.back(1)) && !marks.timed_after(timed));
        assert!(marks.messages_begin(message.back(1), false).is_some_and(|boundary| boundary <= timed));
        assert_eq!(marks.messages_begin(message, false), None);
        assert_eq!(marks.last(&[]).unproved, unproved);
        assert_eq!(marks.unproved_within(Offset::ZERO..fork, &[]).unwrap().0, "MY.SET");
        assert_eq!(marks.unproved_within(Offset::ZERO..fork, &["my.*".into()]), None);
        assert!(marks.first_write_after(message).is_some_and(|time| time.age() < Duration::from_secs(600)));
        assert_eq!(marks.first_write_after(write), None);

        append_command(&store, &["PUBLISH", "news", "taken back"]);
        assert!(store.view().marks.messages_begin(fork, false).is_some());
        store.switch(fork, ReplId::random(), Position { id: store.id().unwrap(), offset: fork });
        assert_eq!(store.view().marks.messages_begin(fork, false), None);
        threads.close();
    }
}
