//! What the operator is asked to agree to.

use std::ops::Range;

use crate::config::{Address, human_bytes};
use crate::protocol::{self, Offset, Scanner};
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;
use crate::recover::log::HOUSEKEEPING;
use crate::recover::point;
use crate::recover::target::feed::FeedPort;
use crate::recover::target::live::journal::JournalPoint;
use crate::recover::target::live::master::MasterState;
use crate::store::{Batch, StoredHistory, StoredSnapshot};
use crate::terminal::ProgressDisplay;
use crate::terminal::count;

const NAMED: usize = 5;

/// The writes after the point.
pub struct Discarded {
    writes: u64,
    first: Vec<String>,
    /// False if damage after the point kept some writes from being counted. Such damage does not prevent a restore.
    is_complete: bool,
}

impl Discarded {
    pub fn after(stored: &StoredHistory, point: Offset) -> Self {
        let mut found = Self { writes: 0, first: Vec::new(), is_complete: false };
        let mut progress = ProgressDisplay::new();
        let mut parser = CommandParser::new(point, 32);
        let counted = stored.read_stream::<RecoverError>(point..stored.end, |batch| {
            progress.show("Counting later writes", batch.start().since(point), stored.end.since(point));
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
        Self { is_complete: counted.is_ok() && !stored.end_is_lost, ..found }
    }

    pub fn is_nothing(&self) -> bool {
        self.is_complete && self.writes == 0
    }
}

/// Checks every byte. True if `tail` has an application's message.
pub fn read_through(
    stored: &StoredHistory,
    snapshot: &StoredSnapshot,
    tail: Range<Offset>,
) -> Result<bool, RecoverError> {
    let total = snapshot.len + tail.end.since(tail.start);
    let mut progress = ProgressDisplay::new();
    let mut done = 0;
    let mut advance = |batch: &Batch| {
        done += batch.bytes().len() as u64;
        progress.show("Checking the data", done, total);
    };
    snapshot.read::<RecoverError>(snapshot.len, |batch| {
        advance(batch);
        Ok(())
    })?;
    let mut scanner = Scanner::default();
    let mut has_messages = false;
    stored.read_stream::<RecoverError>(tail, |batch| {
        advance(batch);
        let scanned = scanner.scan(batch.bytes()).map_err(|_| RecoverError::NotCommands(batch.start()))?;
        has_messages |= scanned.last_message.is_some();
        Ok(())
    })?;
    Ok(has_messages)
}

pub struct NoticeFacts<'a> {
    pub master: &'a MasterState,
    pub tail: Range<Offset>,
    pub discarded: Discarded,
    pub has_messages: bool,
    pub interrupted: Option<JournalPoint>,
    pub typed: &'a str,
}

pub fn describe(
    stored: &StoredHistory,
    address: &Address,
    server: &FeedPort,
    facts: &NoticeFacts<'_>,
) -> Result<String, RecoverError> {
    let NoticeFacts { master, tail, discarded, .. } = facts;
    let mut lines = Vec::new();
    match &facts.interrupted {
        Some(point) if point.typed == facts.typed => lines.push("This finishes an interrupted restore.".to_owned()),
        Some(point) => lines.push(format!("This takes the place of the interrupted restore {}.", point.typed)),
        None => {}
    }
    let point = point::describe(stored, tail.end)?;
    lines.push(format!("The master at {address}, which now has {}, goes back to {point}.", count(master.keys, "key")));
    lines.push(format!(
        "This discards {}{} ({}){}, and all that is written until the restore begins.",
        if discarded.is_complete { "" } else { "at least " },
        count(discarded.writes, "later write"),
        human_bytes(stored.end.since(tail.end)),
        if discarded.first.is_empty() {
            String::new()
        } else {
            format!(", beginning with {}", discarded.first.join(", "))
        },
    ));
    if master.follows.is_none() && master.id != stored.history.id().to_string() {
        lines.push(
            "The master is not on the proxy's history, so its own data is discarded too, and is in no export."
                .to_owned(),
        );
    }
    // Without the flag, that export would replace the very snapshot that this restore needs.
    let newest = stored.snapshots.last().map_or(stored.end, |newest| newest.offset);
    let is_timed = stored.find_timed(newest..stored.end).is_ok_and(|found| found.is_some());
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
