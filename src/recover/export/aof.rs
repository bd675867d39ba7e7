//! A snapshot and the stream after it are an append-only file with an RDB preamble.

use std::io;
use std::sync::mpsc;

use crate::protocol::{Offset, Scanner, resp};
use crate::recover::error::RecoverError;
use crate::recover::export::transactions::TransactionFilter;
use crate::recover::source::Replay;
use crate::recover::target::file::ExportFile;
use crate::store::Batch;
use crate::terminal::ProgressDisplay;

/// How many batches are read and verified ahead of the one that is being written.
const BATCHES_AHEAD: usize = 4;

enum ExportPiece {
    Proven(Batch),
    Own(Vec<u8>),
}

/// Returns the length of what it wrote.
pub fn write(replay: &Replay, has_transactions: bool, output: &mut ExportFile) -> Result<u64, RecoverError> {
    let tail = replay.tail();
    let database = replay.fields.stream_database.filter(|_| !tail.is_empty());
    let select = database.map(|database| resp::command(&["SELECT", &database.to_string()])).unwrap_or_default();
    let total = replay.snapshot_len + select.len() as u64 + replay.tail_len();
    let target = output.name.clone();
    let failed = |source| RecoverError::Write { target: target.clone(), source };

    let mut sent = tail.start;
    let (read, written) = std::thread::scope(|scope| {
        let (full_sender, full) = mpsc::sync_channel(BATCHES_AHEAD);
        let (empty_sender, empty) = mpsc::channel();
        let writer = scope.spawn(|| write_pieces(full, empty_sender, output, total));
        // A send fails only if the writer has failed, and then the writer's error is the one that is reported.
        let send = move |piece| full_sender.send(piece).map_err(|_| failed(io::ErrorKind::BrokenPipe.into()));
        let swap =
            |batch: &mut Batch| ExportPiece::Proven(std::mem::replace(batch, empty.try_recv().unwrap_or_default()));
        let read = replay.read_snapshot(|batch| send(swap(batch))).and_then(|()| {
            send(ExportPiece::Own(select))?;
            let mut filter = has_transactions.then(|| TransactionFilter::new(tail.start));
            let read = replay.read_tail(|batch| {
                sent = batch.start() + batch.bytes().len() as u64;
                match &mut filter {
                    Some(filter) => send(ExportPiece::Own(filter.pass(batch.bytes())?)),
                    None => send(swap(batch)),
                }
            });
            read.and(filter.map_or(Ok(()), |filter| send(ExportPiece::Own(filter.finish()))))
        });
        drop(send);
        (read, writer.join().unwrap_or_else(|_| Err(io::Error::other("the writer has stopped"))))
    });
    let written = written.map_err(failed)?;
    if read.is_err() && output.is_stream() {
        let _ = spoil(replay, sent, output);
    }
    read.map(|()| written)
}

fn write_pieces(
    full: mpsc::Receiver<ExportPiece>,
    empty: mpsc::Sender<Batch>,
    output: &mut ExportFile,
    total: u64,
) -> io::Result<u64> {
    let mut progress = ProgressDisplay::new();
    let mut done = 0;
    for piece in full {
        let bytes = match &piece {
            ExportPiece::Proven(batch) => batch.bytes(),
            ExportPiece::Own(bytes) => bytes,
        };
        output.write(bytes)?;
        done += bytes.len() as u64;
        progress.show("Exporting", done, total);
        if let ExportPiece::Proven(batch) = piece {
            let _ = empty.send(batch);
        }
    }
    Ok(done)
}

/// Makes a failed export unloadable, since a server would load a file that merely stops short. The output, which has
/// reached `sent`, gets an ending that is not a command.
fn spoil(replay: &Replay, sent: Offset, output: &mut ExportFile) -> Option<()> {
    let mut scanner = Scanner::default();
    let rescan = |batch: &mut Batch| {
        scanner.scan(batch.bytes()).map(|_| ()).map_err(|_| RecoverError::NotCommands(batch.start()))
    };
    // If this fails too, the filler still ends any value that is not longer than it.
    let _ = replay.read_last_command(sent, rescan);
    let filler = b"!export failed!".repeat(4096);
    let mut next = &b"\r\n"[..];
    // A value that was cut has to be filled up first.
    while scanner.scan(next).is_ok() {
        output.write(next).ok()?;
        next = &filler;
    }
    output.write(&[next, &filler].concat()).ok()
}
