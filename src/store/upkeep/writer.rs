//! The thread that copies the stream from memory to segments and removes the old ones.
//! It follows the head as a replica does, so nobody else waits for its writes.

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::MutexGuard;

use crate::protocol::Offset;
use crate::store::Store;
use crate::store::disk::blocks::{BlockWriter, MAX_BLOCK};
use crate::store::disk::health;
use crate::store::disk::names::FileName;
use crate::store::state::State;

/// How long a trickle may gather in memory: the most that a kill can lose. A flood wakes the writer sooner.
const LINGER: Duration = Duration::from_millis(20);
/// With nothing to write. New bytes wake the writer; files to remove can wait this long.
const DOZE: Duration = Duration::from_secs(1);
/// Between tries of a failed disk. The wait doubles while the disk fails again soon after each.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LAST_RETRY: Duration = Duration::from_secs(8);

struct Writer<'a> {
    store: &'a Store,
    open: Option<(FileName, BlockWriter)>,
    retry: Duration,
    recovered: Option<Instant>,
}

pub fn run(store: &Store) {
    let mut writer = Writer { store, open: None, retry: FIRST_RETRY, recovered: None };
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
        let unwritten = state.tail.head().since(state.backlog.written());
        if unwritten > 0 {
            writer.write_block(&mut state);
        } else if state.closing {
            return;
        }
        if unwritten <= MAX_BLOCK as u64 && !state.closing && !state.is_congested() {
            state.disk.writer_dozes = unwritten == 0;
            store.writer_wanted.wait_for(&mut state, if unwritten == 0 { DOZE } else { LINGER });
            state.disk.writer_dozes = false;
        }
    }
}

/// Runs `work` with the lock released and the stall clock running.
fn unlocked<T>(state: &mut MutexGuard<'_, State>, work: impl FnOnce() -> T) -> T {
    state.disk.writer.busy_since = Some(Instant::now());
    let result = MutexGuard::unlocked(state, work);
    state.disk.writer.busy_since = None;
    result
}

impl Writer<'_> {
    fn remove_doomed(&mut self, state: &mut MutexGuard<'_, State>) {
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

    fn write_block(&mut self, state: &mut MutexGuard<'_, State>) {
        let file = state.backlog.next_file(state.limits.backlog);
        let from = state.backlog.written();
        let (mut pieces, mut end, mut resume) = (Vec::new(), from, state.backlog.written_resume());
        for mut chunk in state.tail.read(from) {
            let room = MAX_BLOCK - end.since(from) as usize;
            if chunk.bytes.len() <= room {
                resume = chunk.resume;
            } else if pieces.is_empty() {
                chunk.bytes.truncate(room);
            } else {
                break;
            }
            end = end + chunk.bytes.len() as u64;
            pieces.push(chunk.bytes);
        }

        let result = unlocked(state, || self.append(file, &pieces, resume));
        if result.is_ok() && state.backlog.commit(file, end, resume) {
            state.disk.unsynced.insert(file);
        } else if !state.backlog.lists(file) {
            state.backlog.doomed.push_back(file);
        }
        if let Err(error) = result {
            state.backlog.close_run();
            state.disk.manifest_outdated = true;
            state.disk.fault = Some(error.to_string());
        }
        self.store.settle(state);
        self.store.written.notify_waiters();
    }

    fn append(&mut self, file: FileName, pieces: &[Bytes], resume: Offset) -> io::Result<()> {
        let mut writer = match self.open.take() {
            Some((open, writer)) if open == file => writer,
            _ => BlockWriter::create(&self.store.dir, file)?,
        };
        writer.append(pieces, resume)?;
        writer.proof().into_iter().for_each(|proof| self.store.proofs.add_written(file, proof));
        self.open = Some((file, writer));
        Ok(())
    }

    fn await_recovery(&mut self, state: &mut MutexGuard<'_, State>) {
        if let Some(recovered) = self.recovered.take() {
            let relapsed = recovered.elapsed() < self.retry * 2;
            self.retry = if relapsed { LAST_RETRY.min(self.retry * 2) } else { FIRST_RETRY };
        }
        self.store.writer_wanted.wait_while_for(state, |state| !state.closing, self.retry);
        if unlocked(state, || health::probe(&self.store.dir)).is_ok() {
            state.disk.fault = None;
            self.recovered = Some(Instant::now());
        }
    }
}
