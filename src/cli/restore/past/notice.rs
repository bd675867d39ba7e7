//! What the operator is asked to agree to.

use std::ops::Range;

use crate::cli::backup::error::BackupError;
use crate::cli::backup::log::HOUSEKEEPING;
use crate::cli::backup::parser::Parser;
use crate::cli::backup::point;
use crate::cli::output::count;
use crate::cli::progress::Progress;
use crate::cli::restore::journal::Point;
use crate::cli::restore::master::MasterState;
use crate::cli::restore::past::server::Server;
use crate::config::{Address, human_bytes};
use crate::protocol::{self, Offset, Scanner};
use crate::store::{Archive, Batch, StoredSnapshot};

const NAMED: usize = 5;

/// The writes after the point.
pub struct Discarded {
    writes: u64,
    first: Vec<String>,
    /// Damage after the point does not stand in the way of a restore, only of counting.
    is_complete: bool,
}

impl Discarded {
    pub fn after(archive: &Archive, point: Offset) -> Self {
        let mut found = Self { writes: 0, first: Vec::new(), is_complete: false };
        let mut progress = Progress::new();
        let mut parser = Parser::new(point, 32);
        let counted = archive.read_stream::<BackupError>(point..archive.end, |batch| {
            progress.show("Counting later writes", batch.start().since(point), archive.end.since(point));
            parser.feed(batch.bytes(), |argument| {
                let is = |name: &&[u8]| argument.bytes.eq_ignore_ascii_case(name);
                if argument.number == 0 && !HOUSEKEEPING.iter().chain(&[&b"PUBLISH"[..], b"SPUBLISH"]).any(is) {
                    found.writes += 1;
                    if found.first.len() < NAMED {
                        found.first.push(protocol::printable(&argument.bytes.to_ascii_uppercase()));
                    }
                }
                Ok(())
            })
        });
        Self { is_complete: counted.is_ok() && !archive.end_is_lost, ..found }
    }

    pub fn is_nothing(&self) -> bool {
        self.is_complete && self.writes == 0
    }
}

/// Checks every byte. True if `tail` has an application's message.
pub fn read_through(archive: &Archive, snapshot: &StoredSnapshot, tail: Range<Offset>) -> Result<bool, BackupError> {
    let total = snapshot.len + tail.end.since(tail.start);
    let mut progress = Progress::new();
    let mut done = 0;
    let mut advance = |batch: &Batch| {
        done += batch.bytes().len() as u64;
        progress.show("Checking the data", done, total);
    };
    snapshot.read::<BackupError>(snapshot.len, |batch| {
        advance(batch);
        Ok(())
    })?;
    let mut scanner = Scanner::default();
    let mut has_messages = false;
    archive.read_stream::<BackupError>(tail, |batch| {
        advance(batch);
        let scanned = scanner.scan(batch.bytes()).map_err(|_| BackupError::NotCommands(batch.start()))?;
        has_messages |= scanned.last_message.is_some();
        Ok(())
    })?;
    Ok(has_messages)
}

pub struct Facts<'a> {
    pub master: &'a MasterState,
    pub tail: Range<Offset>,
    pub discarded: Discarded,
    pub has_messages: bool,
    pub interrupted: Option<Point>,
    pub typed: &'a str,
}

pub fn describe(
    archive: &Archive,
    address: &Address,
    server: &Server,
    facts: &Facts<'_>,
) -> Result<String, BackupError> {
    let Facts { master, tail, discarded, .. } = facts;
    let mut lines = Vec::new();
    match &facts.interrupted {
        Some(point) if point.typed == facts.typed => lines.push("This finishes an interrupted restore.".to_owned()),
        Some(point) => lines.push(format!("This takes the place of the interrupted restore {}.", point.typed)),
        None => {}
    }
    let point = point::describe(archive, tail.end)?;
    lines.push(format!("The master at {address}, which now has {}, goes back to {point}.", count(master.keys, "key")));
    lines.push(format!(
        "This discards {}{} ({}){}, and all that is written until the restore begins.",
        if discarded.is_complete { "" } else { "at least " },
        count(discarded.writes, "later write"),
        human_bytes(archive.end.since(tail.end)),
        if discarded.first.is_empty() {
            String::new()
        } else {
            format!(", beginning with {}", discarded.first.join(", "))
        },
    ));
    if master.follows.is_none() && master.id != archive.history.id().to_string() {
        lines.push(
            "The master is not on the proxy's history, so its own data is discarded too, and is in no export."
                .to_owned(),
        );
    }
    // Without the flag, that export would replace the very snapshot that this restore needs.
    let newest = archive.snapshots.last().map_or(archive.end, |newest| newest.offset);
    let is_timed = archive.find_timed(newest..archive.end).is_ok_and(|found| found.is_some());
    let flag = if is_timed { " --allow-timed-commands" } else { "" };
    lines.push(format!("To keep those writes, first run: psync-proxy export --output before-restore.aof{flag}"));
    lines.push(format!(
        "Meanwhile the master is a replica of this command at {}, and refuses writes. Replicas take a full sync after it.",
        server.address
    ));
    lines.push("If this command is interrupted, run it again.".to_owned());
    if facts.has_messages {
        lines.push(
            "warning: the master's subscribers will get the messages between the snapshot and the point again."
                .to_owned(),
        );
    }
    if master.relative_expiries && !tail.is_empty() {
        lines.push(
            "warning: before Redis 7 a replay lengthens expiries: those set since the snapshot start again from now."
                .to_owned(),
        );
    }
    Ok(lines.join("\n"))
}
