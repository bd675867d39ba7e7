//! `export`: a snapshot and the stream after it are an append-only file with an RDB preamble.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::cli::actions::fetch_snapshot;
use crate::cli::api::Api;
use crate::cli::backup::error::BackupError;
use crate::cli::backup::export_file::ExportFile;
use crate::cli::backup::point::{self, PointOptions};
use crate::cli::backup::source::Source;
use crate::cli::backup::time;
use crate::cli::output::note;
use crate::cli::progress::Progress;
use crate::config::{Config, human_bytes};
use crate::net::Tls;
use crate::protocol::{Offset, Scanner, Server, resp};
use crate::store::{Archive, Batch, StoredSnapshot};

/// A donor that lags can give a snapshot which still has a timed command after it.
const MAX_FETCHES: usize = 3;
/// Read and proven while others are being written.
const BATCHES_AHEAD: usize = 4;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// The file to write, which a server loads as appendonly.aof; or - for standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    point: PointOptions,
}

pub async fn run(config: &Config, tls: &Tls, options: &Options) -> Result<(), BackupError> {
    let mut output = ExportFile::create(&options.output, &config.storage.dir)?;
    let mut source = Source::open(config, tls).await?;
    let tail = match options.point.resolve(&source)? {
        Some(tail) => tail,
        None => present(&mut source, &options.point).await?,
    };
    let described = point::describe(&source.archive, tail.end)?;
    let no_snapshot = BackupError::NoSnapshot { damage: source.damage(), why_no_other: "no other was fetched".into() };
    source.archive.narrow(tail.clone());
    let archive = &source.archive;
    let snapshot = archive.snapshot_for(tail.start).ok_or(no_snapshot)?;
    if let Some(server) = archive.server.filter(|server| !server.may_load(snapshot.format)) {
        note(format_args!("warning: the snapshot has the format {}, which {server} cannot load", snapshot.format));
    }
    if archive.server.is_some_and(Server::replicates_relative_expiries) && !tail.is_empty() {
        note("warning: before Redis 7, expiries that were set since the snapshot start again when the file is loaded");
    }

    let target = output.name.clone();
    let len = write(archive, snapshot, &mut output)?;
    output.finish().map_err(|source| BackupError::Write { target: target.clone(), source })?;
    note(format_args!("Exported {} to {target}: the data at {described}.", human_bytes(len)));
    Ok(())
}

/// The stream from a snapshot to the present, after fetching a snapshot if need be.
async fn present(source: &mut Source<'_>, options: &PointOptions) -> Result<Range<Offset>, BackupError> {
    let mut end = source.archive.end;
    if let Some(cause) = source.lag.take() {
        return Err(BackupError::FilesBehind { end, cause });
    }
    if source.archive.end_is_lost {
        return Err(BackupError::EndLost { end, damage: source.damage() });
    }
    if source.complete_until.age().as_secs() > 10 {
        note(format_args!("warning: the master was last heard at {}", time::describe(source.complete_until)));
    }
    let proxy = source.proxy.take();
    let mut fetches = 0;
    loop {
        let archive = &source.archive;
        let loadable =
            |snapshot: &&StoredSnapshot| archive.server.is_none_or(|server| server.may_load(snapshot.format));
        let tail = archive.snapshots.last().filter(loadable).map(|newest| newest.offset..end.max(newest.offset));
        let timed = match tail {
            Some(tail) if options.allow_timed_commands => return options.admit(archive, tail),
            Some(tail) => match point::timed_command(archive, tail.clone())? {
                None => return Ok(tail),
                found => found,
            },
            None => None,
        };
        let id = archive.history.id();
        fetches += 1;
        let fetched = match &proxy {
            Some(_) if fetches > MAX_FETCHES => Err("the new snapshots were no better".to_owned()),
            Some(api) => newer_snapshot(source, api, timed.as_deref()).await,
            None => Err("no running proxy can be asked for a new snapshot".to_owned()),
        };
        match (fetched, timed) {
            (Ok(()), _) if source.archive.history.id() == id => end = end.min(source.archive.end),
            (Ok(()), _) => end = source.archive.end,
            (Err(why), Some(command)) => {
                return Err(BackupError::Timed { command, why_no_other: format!(", and {why}") });
            }
            (Err(why_no_other), None) => return Err(BackupError::NoSnapshot { damage: source.damage(), why_no_other }),
        }
    }
}

async fn newer_snapshot(source: &mut Source<'_>, api: &Api, timed: Option<&str>) -> Result<(), String> {
    let on_disk = source.archive.snapshots.last().map(|newest| newest.offset.get());
    let status = api.status().await.map_err(|error| error.to_string())?;
    // The proxy may have one that is still being synced.
    let is_pending = |offset| Some(offset) > on_disk && offset >= source.archive.start.get();
    let snapshot = match status.snapshot.filter(|snapshot| snapshot.usable && is_pending(snapshot.offset)) {
        Some(snapshot) if source.archive.damage.is_empty() => snapshot,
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

enum Piece {
    Proven(Batch),
    Own(Vec<u8>),
}

/// Returns the length of what it wrote.
fn write(archive: &Archive, snapshot: &StoredSnapshot, output: &mut ExportFile) -> Result<u64, BackupError> {
    let tail = archive.start..archive.end;
    let database = point::stream_database(snapshot)?.filter(|_| !tail.is_empty());
    let select = database.map(|database| resp::command(&["SELECT", &database.to_string()])).unwrap_or_default();
    let total = snapshot.len + select.len() as u64 + tail.end.since(tail.start);
    let target = output.name.clone();
    let failed = |source| BackupError::Write { target: target.clone(), source };

    let mut sent = tail.start;
    let (read, written) = std::thread::scope(|scope| {
        let (full_sender, full) = mpsc::sync_channel(BATCHES_AHEAD);
        let (empty_sender, empty) = mpsc::channel();
        let writer = scope.spawn(|| write_pieces(full, empty_sender, output, total));
        // The writer has gone only if it has failed, and its error comes first.
        let send = move |piece| full_sender.send(piece).map_err(|_| failed(io::ErrorKind::BrokenPipe.into()));
        let swap = |batch: &mut Batch| Piece::Proven(std::mem::replace(batch, empty.try_recv().unwrap_or_default()));
        let read = snapshot.read(snapshot.len, |batch| send(swap(batch))).and_then(|()| {
            send(Piece::Own(select))?;
            archive.read_stream(tail.clone(), |batch| {
                sent = batch.start() + batch.bytes().len() as u64;
                send(swap(batch))
            })
        });
        drop(send);
        (read, writer.join().unwrap_or_else(|_| Err(io::Error::other("the writer has stopped"))))
    });
    written.map_err(failed)?;
    if read.is_err() && output.is_stream() {
        let _ = spoil(archive, sent, output);
    }
    read.map(|()| total)
}

fn write_pieces(
    full: mpsc::Receiver<Piece>,
    empty: mpsc::Sender<Batch>,
    output: &mut ExportFile,
    total: u64,
) -> io::Result<()> {
    let mut progress = Progress::new();
    let mut done = 0;
    let mut shown: Option<Instant> = None;
    for piece in full {
        let bytes = match &piece {
            Piece::Proven(batch) => batch.bytes(),
            Piece::Own(bytes) => bytes,
        };
        output.write(bytes)?;
        done += bytes.len() as u64;
        if shown.is_none_or(|shown| shown.elapsed() >= PROGRESS_INTERVAL) {
            progress.show("Exporting", done, total);
            shown = Some(Instant::now());
        }
        if let Piece::Proven(batch) = piece {
            let _ = empty.send(batch);
        }
    }
    Ok(())
}

/// A server loads a file that merely stops short. So a stream that fails after `sent` gets an end that is no command.
fn spoil(archive: &Archive, sent: Offset, output: &mut ExportFile) -> Option<()> {
    let mut scanner = Scanner::default();
    let rescan = |batch: &mut Batch| {
        scanner.scan(batch.bytes()).map(|_| ()).map_err(|_| BackupError::NotCommands(batch.start()))
    };
    // If this fails too, the filler still ends any value that is not longer than it.
    if let Ok(boundary) = archive.boundary_before(sent, archive.start) {
        let _ = archive.read_stream(boundary..sent, rescan);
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
