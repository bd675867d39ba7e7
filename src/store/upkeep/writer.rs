//! The thread that copies the stream from memory to segments and removes the old ones.
//! It follows the head as a replica does, so nobody else waits for its writes.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::store::disk::blocks::{BlockWriter, MAX_BLOCK};
use crate::store::disk::health;
use crate::store::disk::names::FileName;
use crate::store::handle::Store;
use crate::store::state::StoreState;

/// How long a trickle may gather in memory: the most that a kill can lose. A flood wakes the writer sooner.
const LINGER: Duration = Duration::from_millis(20);
/// A block has one time for all its bytes, so this is how exact those times are, however late the disk takes them.
const BLOCK_SPAN: Duration = Duration::from_millis(100);
/// With nothing to write. New bytes wake the writer; files to remove can wait this long.
const DOZE: Duration = Duration::from_secs(1);
/// Between tries of a failed disk. The wait doubles while the disk fails again soon after each.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(8);

struct DiskWriter<'a> {
    store: &'a Store,
    open: Option<(FileName, BlockWriter)>,
    retry: Duration,
    recovered: Option<Instant>,
}

/// The oldest bytes that are not on disk yet.
struct NextBlock {
    pieces: Vec<Bytes>,
    end: Offset,
    resume: Offset,
    time: Timestamp,
}

impl NextBlock {
    fn of(state: &StoreState) -> Self {
        let from = state.backlog.written();
        let mut block =
            Self { pieces: Vec::new(), end: from, resume: state.backlog.written_resume(), time: Timestamp::default() };
        let mut first_time = None;
        for mut chunk in state.tail.read(from) {
            let room = MAX_BLOCK - block.end.since(from) as usize;
            let first_time = *first_time.get_or_insert(chunk.time);
            if chunk.time < block.time || chunk.time.since(first_time) > BLOCK_SPAN {
                break;
            } else if chunk.bytes.len() <= room {
                block.resume = chunk.resume;
            } else if block.pieces.is_empty() {
                chunk.bytes.truncate(room);
            } else {
                break;
            }
            block.end = block.end + chunk.bytes.len() as u64;
            block.time = chunk.time;
            block.pieces.push(chunk.bytes);
        }
        block
    }
}

pub fn run(store: &Store) {
    let mut writer = DiskWriter { store, open: None, retry: FIRST_RETRY, recovered: None };
    let mut state = store.state.lock();
    loop {
        writer.remove_doomed(&mut state);
        if state.disk.fault.is_some() {
            if state.closing {
                return;
            }
            writer.await_recovery(&mut state);
            continue;
        }
        let head = state.tail.head();
        let unwritten = head.since(state.backlog.written());
        if unwritten > 0 {
            writer.write_block(&mut state);
        } else if state.closing {
            return;
        }
        if state.backlog.written() >= head && !state.closing && !state.is_congested() {
            state.disk.writer_dozes = unwritten == 0;
            store.writer_wanted.wait_for(&mut state, if unwritten == 0 { DOZE } else { LINGER });
            state.disk.writer_dozes = false;
        }
    }
}

/// Runs `work` with the lock released and the stall clock running.
fn unlocked<T>(state: &mut MutexGuard<'_, StoreState>, work: impl FnOnce() -> T) -> T {
    state.disk.writer.busy_since = Some(Instant::now());
    let result = MutexGuard::unlocked(state, work);
    state.disk.writer.busy_since = None;
    result
}

impl DiskWriter<'_> {
    fn remove_doomed(&mut self, state: &mut MutexGuard<'_, StoreState>) {
        // One at a time under pressure, so that clearing a whole backlog does not hold up the new one.
        while let Some(file) = state.backlog.doomed.pop_front() {
            state.disk.unsynced.remove(&file);
            unlocked(state, || {
                self.open.take_if(|(open, _)| *open == file);
                self.store.remove(file);
            });
            if state.is_congested() {
                return;
            }
        }
    }

    fn write_block(&mut self, state: &mut MutexGuard<'_, StoreState>) {
        let file = state.backlog.next_file(state.limits.backlog);
        let block = NextBlock::of(state);
        let NextBlock { end, resume, .. } = block;
        let is_new = !state.backlog.lists(file);
        if is_new {
            state.disk.being_created.insert(file);
        }
        let result = unlocked(state, || self.append(file, block));
        state.disk.being_created.remove(&file);
        if result.is_ok() && state.backlog.commit(file, end, resume) {
            state.disk.unsynced.insert(file);
        } else if is_new {
            state.backlog.doomed.push_back(file);
        }
        if let Err(error) = result {
            state.backlog.close_run();
            state.disk.manifest_outdated = true;
            state.disk.fault = Some(error.to_string());
        }
        self.store.settle(state);
        MutexGuard::unlocked(state, || self.store.written.notify_waiters());
    }

    fn append(&mut self, file: FileName, block: NextBlock) -> io::Result<()> {
        let mut writer = match self.open.take() {
            Some((open, writer)) if open == file => writer,
            _ => BlockWriter::create(&self.store.dir, file)?,
        };
        writer.append(&block.pieces, block.resume, block.time)?;
        writer.proof().into_iter().for_each(|proof| self.store.proofs.add_written(file, proof));
        self.open = Some((file, writer));
        Ok(())
    }

    fn await_recovery(&mut self, state: &mut MutexGuard<'_, StoreState>) {
        if let Some(recovered) = self.recovered.take() {
            let relapsed = recovered.elapsed() < self.retry * 2;
            self.retry = if relapsed { LAST_RETRY.min(self.retry * 2) } else { FIRST_RETRY };
        }
        self.store.writer_wanted.wait_while_for(state, |state| !state.closing, self.retry);
        if state.disk.directory_fault.is_none() && unlocked(state, || health::probe(&self.store.dir)).is_ok() {
            state.disk.fault = None;
            self.recovered = Some(Instant::now());
        }
    }
}
