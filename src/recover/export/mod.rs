//! `export`: a snapshot and the stream after it are an append-only file with an RDB preamble.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::admin::client::Api;
use crate::admin::client::fetch_snapshot;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::{Offset, Scanner, Server, resp};
use crate::recover::error::RecoverError;
use crate::recover::point::{self, PointOptions};
use crate::recover::source::RecoverySource;
use crate::recover::target::file::ExportFile;
use crate::recover::time;
use crate::store::{Batch, StoredHistory, StoredSnapshot};
use crate::terminal::ProgressDisplay;
use crate::terminal::note;

/// A donor that lags can give a snapshot which still has a timed command after it.
const MAX_FETCHES: usize = 3;
/// Read and proven while others are being written.
const BATCHES_AHEAD: usize = 4;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct ExportOptions {
    /// The file to write, which a server loads as appendonly.aof; or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    point: PointOptions,
}

pub async fn run(config: &Config, tls: &Tls, options: &ExportOptions) -> Result<(), RecoverError> {
    let mut output = ExportFile::create(&options.output, &config.storage.dir)?;
    let mut source = RecoverySource::open(config, tls).await?;
    let tail = match options.point.resolve(&source)? {
        Some(tail) => tail,
        None => present(&mut source, &options.point).await?,
    };
    let described = point::describe(&source.stored, tail.end)?;
    let no_snapshot = RecoverError::NoSnapshot { damage: source.damage(), why_no_other: "no other was fetched".into() };
    source.stored.narrow(tail.clone());
    let stored = &source.stored;
    let snapshot = stored.snapshot_for(tail.start).ok_or(no_snapshot)?;
    if let Some(server) = stored.server.filter(|server| !server.may_load(snapshot.format)) {
        note(format_args!("warning: the snapshot has the format {}, which {server} cannot load", snapshot.format));
    }
    if stored.server.is_some_and(Server::replicates_relative_expiries) && !tail.is_empty() {
        note("warning: before Redis 7, expiries that were set since the snapshot start again when the file is loaded");
    }

    let target = output.name.clone();
    let len = write(stored, snapshot, &mut output)?;
    output.finish().map_err(|source| RecoverError::Write { target: target.clone(), source })?;
    note(format_args!("Exported {} to {target}: the data at {described}.", human_bytes(len)));
    Ok(())
}

/// The stream from a snapshot to the present, after fetching a snapshot if need be.
async fn present(source: &mut RecoverySource<'_>, options: &PointOptions) -> Result<Range<Offset>, RecoverError> {
    let mut end = source.stored.end;
    if let Some(cause) = source.lag.take() {
        return Err(RecoverError::FilesBehind { end, cause });
    }
    if source.stored.end_is_lost {
        return Err(RecoverError::EndLost { end, damage: source.damage() });
    }
    if source.complete_until.age().as_secs() > 10 {
        note(format_args!("warning: the master was last heard at {}", time::describe(source.complete_until)));
    }
    let proxy = source.proxy.take();
    let mut fetches = 0;
    loop {
        let stored = &source.stored;
        let loadable = |snapshot: &&StoredSnapshot| stored.server.is_none_or(|server| server.may_load(snapshot.format));
        let tail = stored.snapshots.last().filter(loadable).map(|newest| newest.offset..end.max(newest.offset));
        let timed = match tail {
            Some(tail) if options.allow_timed_commands => return options.admit(stored, tail),
            Some(tail) => match point::timed_command(stored, tail.clone())? {
                None => return Ok(tail),
                found => found,
            },
            None => None,
        };
        let id = stored.history.id();
        fetches += 1;
        let fetched = match &proxy {
            Some(_) if fetches > MAX_FETCHES => Err("the new snapshots were no better".to_owned()),
            Some(api) => newer_snapshot(source, api, timed.as_deref()).await,
            None => Err("no running proxy can be asked for a new snapshot".to_owned()),
        };
        match (fetched, timed) {
            (Ok(()), _) if source.stored.history.id() == id => end = end.min(source.stored.end),
            (Ok(()), _) => end = source.stored.end,
            (Err(why), Some(command)) => {
                return Err(RecoverError::Timed { command, why_no_other: format!(", and {why}") });
            }
            (Err(why_no_other), None) => {
                return Err(RecoverError::NoSnapshot { damage: source.damage(), why_no_other });
            }
        }
    }
}

async fn newer_snapshot(source: &mut RecoverySource<'_>, api: &Api, timed: Option<&str>) -> Result<(), String> {
    let on_disk = source.stored.snapshots.last().map(|newest| newest.offset.get());
    let status = api.status().await.map_err(|error| error.to_string())?;
    // The proxy may have one that is still being synced.
    let is_pending = |offset| Some(offset) > on_disk && offset >= source.stored.start.get();
    let snapshot = match status.snapshot.filter(|snapshot| snapshot.usable && is_pending(snapshot.offset)) {
        Some(snapshot) if source.stored.damage.is_empty() => snapshot,
        _ => {
            match timed {
                Some(command) => {
                    note(format_args!("A timed command, {command}, follows the snapshot. Asking for a new one."))
                }
                None => note("The proxy has no usable snapshot. Asking for one."),
            }
            fetch_snapshot(api).await.map_err(|error| error.to_string())?
        }
    };
    let arrived = source.await_snapshot(api, Offset::new(snapshot.offset)).await.map_err(|error| error.to_string())?;
    if arrived { Ok(()) } else { Err("the new snapshot did not reach the data directory".to_owned()) }
}

enum ExportPiece {
    Proven(Batch),
    Own(Vec<u8>),
}

/// Returns the length of what it wrote.
fn write(stored: &StoredHistory, snapshot: &StoredSnapshot, output: &mut ExportFile) -> Result<u64, RecoverError> {
    let tail = stored.start..stored.end;
    let database = point::stream_database(snapshot)?.filter(|_| !tail.is_empty());
    let select = database.map(|database| resp::command(&["SELECT", &database.to_string()])).unwrap_or_default();
    let total = snapshot.len + select.len() as u64 + tail.end.since(tail.start);
    let target = output.name.clone();
    let failed = |source| RecoverError::Write { target: target.clone(), source };

    let mut sent = tail.start;
    let (read, written) = std::thread::scope(|scope| {
        let (full_sender, full) = mpsc::sync_channel(BATCHES_AHEAD);
        let (empty_sender, empty) = mpsc::channel();
        let writer = scope.spawn(|| write_pieces(full, empty_sender, output, total));
        // The writer has gone only if it has failed, and its error comes first.
        let send = move |piece| full_sender.send(piece).map_err(|_| failed(io::ErrorKind::BrokenPipe.into()));
        let swap =
            |batch: &mut Batch| ExportPiece::Proven(std::mem::replace(batch, empty.try_recv().unwrap_or_default()));
        let read = snapshot.read(snapshot.len, |batch| send(swap(batch))).and_then(|()| {
            send(ExportPiece::Own(select))?;
            stored.read_stream(tail.clone(), |batch| {
                sent = batch.start() + batch.bytes().len() as u64;
                send(swap(batch))
            })
        });
        drop(send);
        (read, writer.join().unwrap_or_else(|_| Err(io::Error::other("the writer has stopped"))))
    });
    written.map_err(failed)?;
    if read.is_err() && output.is_stream() {
        let _ = spoil(stored, sent, output);
    }
    read.map(|()| total)
}

fn write_pieces(
    full: mpsc::Receiver<ExportPiece>,
    empty: mpsc::Sender<Batch>,
    output: &mut ExportFile,
    total: u64,
) -> io::Result<()> {
    let mut progress = ProgressDisplay::new();
    let mut done = 0;
    let mut shown: Option<Instant> = None;
    for piece in full {
        let bytes = match &piece {
            ExportPiece::Proven(batch) => batch.bytes(),
            ExportPiece::Own(bytes) => bytes,
        };
        output.write(bytes)?;
        done += bytes.len() as u64;
        if shown.is_none_or(|shown| shown.elapsed() >= PROGRESS_INTERVAL) {
            progress.show("Exporting", done, total);
            shown = Some(Instant::now());
        }
        if let ExportPiece::Proven(batch) = piece {
            let _ = empty.send(batch);
        }
    }
    Ok(())
}

/// A server loads a file that merely stops short. So a stream that fails after `sent` gets an end that is no command.
fn spoil(stored: &StoredHistory, sent: Offset, output: &mut ExportFile) -> Option<()> {
    let mut scanner = Scanner::default();
    let rescan = |batch: &mut Batch| {
        scanner.scan(batch.bytes()).map(|_| ()).map_err(|_| RecoverError::NotCommands(batch.start()))
    };
    // If this fails too, the filler still ends any value that is not longer than it.
    if let Ok(boundary) = stored.boundary_before(sent, stored.start) {
        let _ = stored.read_stream(boundary..sent, rescan);
    }
    let filler = b"!export failed!".repeat(4096);
    let mut next = &b"\r\n"[..];
    // A value that was cut has to be filled up first.
    while scanner.scan(next).is_ok() {
        output.write(next).ok()?;
        next = &filler;
    }
    output.write(&[next, &filler].concat()).ok()
}
