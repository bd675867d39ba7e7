//! A snapshot and the stream after it are an append-only file with an RDB preamble.

use std::io;
use std::sync::mpsc;

use crate::protocol::{Scanner, resp};
use crate::recover::error::RecoverError;
use crate::recover::export::survey::SurveyFindings;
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

/// Returns the length of what it wrote, and what it found in the tail unless that was `known`.
pub fn write(
    replay: &Replay,
    known: Option<SurveyFindings>,
    output: &mut ExportFile,
) -> Result<(u64, SurveyFindings), RecoverError> {
    let needs_parsing = known.as_ref().is_none_or(|known| known.has_transactions);
    let mut findings = SurveyFindings::new(replay.profile(), replay.master());
    let tail = replay.tail();
    let database = replay.fields.stream_database.filter(|_| !tail.is_empty());
    let select = database.map(|database| resp::command(&["SELECT", &database.to_string()])).unwrap_or_default();
    let total = replay.snapshot_len + select.len() as u64 + replay.tail_len();
    let target = output.name.clone();
    let failed = |source| RecoverError::Write { target: target.clone(), source };

    // What has gone into a pipe cannot be taken back, so it has to be known where in a command that ends.
    let mut sent = output.is_stream().then(Scanner::default);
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
            let mut filter = needs_parsing.then(|| TransactionFilter::new(tail.start));
            let read = replay.read_tail(|batch| {
                if let Some(scanner) = &mut sent {
                    *scanner = after(scanner, batch.bytes()).ok_or(RecoverError::NotCommands(batch.start()))?;
                }
                match &mut filter {
                    Some(filter) => send(ExportPiece::Own(filter.pass(batch.bytes(), &mut findings)?)),
                    None => send(swap(batch)),
                }
            });
            read.and(filter.map_or(Ok(()), |filter| send(ExportPiece::Own(filter.finish()))))
        });
        drop(send);
        (read, writer.join().unwrap_or_else(|_| Err(io::Error::other("the writer has stopped"))))
    });
    let written = written.map_err(failed)?;
    if let Some(sent) = sent.filter(|_| read.is_err()) {
        let _ = spoil(sent, |bytes| output.write(bytes));
    }
    read.map(|()| (written, known.unwrap_or(findings)))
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

/// Makes a failed export unloadable, since a server would load a file that merely stops short. The output, which
/// `scanner` has followed, gets an ending that is not a command.
fn spoil(mut scanner: Scanner, mut write: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
    let filler = b"!export failed!".repeat(4096);
    let mut next = if after(&scanner, b"\r\n").is_some() { &b"\r\n"[..] } else { b"\n" };
    // A value that was cut has to be filled up first.
    while scanner.scan(next).is_ok() {
        write(next)?;
        next = &filler;
    }
    write(&[next, &filler].concat())
}

/// `None` if the bytes cannot follow.
fn after(scanner: &Scanner, bytes: &[u8]) -> Option<Scanner> {
    let mut scanner = scanner.clone();
    scanner.scan(bytes).is_ok().then_some(scanner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_that_is_cut_anywhere_after_a_length_is_filled_beyond_that_value() {
        const LEN: usize = 1_000_000;
        let start = format!("*2\r\n$4\r\nECHO\r\n${LEN}");
        for rest in ["", "\r", "\r\n", "\r\nvalue"] {
            let mut output = format!("{start}{rest}").into_bytes();
            let scanner = after(&Scanner::default(), &output).unwrap();
            spoil(scanner, |bytes| io::Write::write_all(&mut output, bytes)).unwrap();
            assert!(output[start.len()..].starts_with(b"\r\n") && output.len() > LEN + 1_000, "{rest:?}");
        }
    }
}
