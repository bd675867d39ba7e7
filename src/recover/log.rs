//! `log`: lists the backlog's commands, to find the point to go back to.

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::{self, BufWriter, Write};
use std::ops::Range;

use serde::Serialize;

use crate::archive::SoughtPoint;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::net::Tls;
use crate::protocol::{Offset, Position, RdbFields};
use crate::recover::commands::key_positions::KeyPositions;
use crate::recover::commands::parser::{CommandParser, ParsedArgument};
use crate::recover::error::RecoverError;
use crate::recover::point;
use crate::recover::source::{ArchiveSource, RecoverySource, SourceOptions};
use crate::recover::time::{self, TypedTime};
use crate::store::{StoredError, StoredHistory};
use crate::terminal::note;

/// How much of one argument is shown, and how many of them.
const SHOWN_LEN: usize = 1024;
const SHOWN_ARGUMENTS: u64 = 1000;
/// These commands are listed only if they are asked for by name.
pub const HOUSEKEEPING: [&[u8]; 5] = [b"PING", b"REPLCONF", b"SELECT", b"MULTI", b"EXEC"];

#[derive(Debug, clap::Args)]
pub struct LogOptions {
    /// Only commands of this name, in any letter case; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    command: Vec<String>,

    /// Only commands that name this key; may be repeated
    #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
    key: Vec<OsString>,

    /// From this time on: RFC 3339, '2026-12-24 09:30' or '10m ago'
    #[arg(long, value_name = "TIME")]
    since: Option<TypedTime>,

    /// Up to this time
    #[arg(long, value_name = "TIME")]
    until: Option<TypedTime>,

    /// Show all arguments, values included, and not only the first
    #[arg(long)]
    values: bool,

    /// Print one JSON object for each command
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    source: SourceOptions,
}

/// One command as it is listed. All its text is printable ASCII.
#[derive(Serialize)]
struct LogLine<'a> {
    time: &'a str,
    /// The point just before the command, or before its transaction.
    offset: Offset,
    db: Option<u32>,
    command: String,
    arguments: Vec<String>,
    arguments_omitted: u64,
}

/// The command that is being read.
#[derive(Default)]
struct ListedCommand {
    name: Vec<u8>,
    is_wanted: bool,
    keys: KeyPositions,
    has_wanted_key: bool,
    /// The first bytes of each argument that is shown, and its whole length.
    shown: Vec<(Vec<u8>, u64)>,
}

struct Lister<'a, W> {
    options: &'a LogOptions,
    output: W,
    /// The offset of each snapshot that is still ahead, the nearest last, and the database there.
    databases: Vec<(Offset, Option<u32>)>,
    database: Option<u32>,
    transaction_start: Option<Offset>,
    command: ListedCommand,
    /// The last time that was printed, and its text.
    time: (Timestamp, String),
    listed: u64,
}

pub async fn run(config: &Config, tls: &Tls, options: &LogOptions) -> Result<(), RecoverError> {
    for typed in options.since.iter().chain(&options.until) {
        note(format_args!("'{}' is {}.", typed.text, time::describe(typed.instant)));
    }
    let mut lister = Lister {
        options,
        output: BufWriter::new(io::stdout().lock()),
        databases: Vec::new(),
        database: None,
        transaction_start: None,
        command: ListedCommand::default(),
        time: (Timestamp::default(), time::rfc_3339(Timestamp::default())),
        listed: 0,
    };
    let searched = if options.source.names_archive() {
        lister.list_archive(config)
    } else {
        lister.list_directory(config, tls).await
    };
    match lister.output.flush().map_err(not_written).and(searched) {
        // A reader such as `head` has seen enough.
        Err(RecoverError::Write { source, .. }) if source.kind() == io::ErrorKind::BrokenPipe => {}
        Err(error) => return Err(error),
        Ok(searched) if lister.listed == 0 => note(format_args!("No command matches, in {searched}.")),
        Ok(_) => {}
    }
    Ok(())
}

/// Begins at a snapshot where it can, since only that or a SELECT tells the database.
fn range(stored: &StoredHistory, options: &LogOptions) -> Result<Range<Offset>, RecoverError> {
    let since = options.since.as_ref().map(|since| stored.search_time(since.instant)).transpose()?;
    let since = since.and_then(|search| search.passed_before.or(search.boundary));
    match since.and_then(|since| stored.snapshot_for(since)) {
        Some(snapshot) => Ok(snapshot.offset..stored.end),
        None => Ok(stored.first_boundary()?..stored.end),
    }
}

impl<W: Write> Lister<'_, W> {
    /// Lists the data directory's commands, and returns what it has searched, in words.
    async fn list_directory(&mut self, config: &Config, tls: &Tls) -> Result<String, RecoverError> {
        let mut source = RecoverySource::open(config, tls).await?;
        let stored = &source.stored;
        stored.damage.iter().for_each(|damage| note(format_args!("warning: {damage}")));
        if let Some(cause) = &source.lag {
            note(format_args!("warning: the data directory lacks the proxy's latest writes ({cause})"));
        }
        // A damaged snapshot is no reason to hide the commands.
        let database = |snapshot| point::snapshot_fields(snapshot).ok().and_then(|fields| fields.stream_database);
        self.databases = stored.snapshots.iter().rev().map(|snapshot| (snapshot.offset, database(snapshot))).collect();
        let searched = format!("a backlog from offset {} to {}", stored.start, stored.end);
        let range = range(stored, self.options)?;
        self.list(&mut source, range).map(|()| searched)
    }

    /// Like `list_directory`, for the archive. It lists one shard after another.
    fn list_archive(&mut self, config: &Config) -> Result<String, RecoverError> {
        let source = ArchiveSource::open(config)?;
        let [since, until] = [&self.options.since, &self.options.until].map(|typed| Some(typed.as_ref()?.instant));
        let sought = until.map_or(SoughtPoint::Newest, SoughtPoint::Time);
        let histories = source.histories(self.options.source.history.as_deref(), sought)?;
        for history in &histories {
            self.output.flush().map_err(not_written)?;
            note(format_args!("This is the history {}.", history.id));
            for (place, span) in history.spans.iter().enumerate() {
                if since.is_some_and(|since| span.until < since) {
                    continue;
                } else if let Some(before) = place.checked_sub(1).map(|before| &history.spans[before]) {
                    self.output.flush().map_err(not_written)?;
                    note(format_args!("warning: the archive lacks offsets {} to {}", before.to, span.from));
                }
                let mut tail = source.whole(history, span)?;
                tail.narrow(since, until);
                let fields = tail.reader.snapshot_start(&tail.snapshot).map(|(start, _)| RdbFields::parse(&start));
                (self.database, self.transaction_start) = (fields.ok().and_then(|fields| fields.stream_database), None);
                let mut parser = CommandParser::new(tail.range.start, self.kept_len());
                tail.read_timed(|bytes, time| parser.feed(bytes, |argument| self.take(&argument, time)))?;
            }
        }
        Ok("the archive".into())
    }

    fn kept_len(&self) -> usize {
        self.options.key.iter().map(|key| key.len()).fold(SHOWN_LEN, usize::max)
    }

    /// The reader may be a pager that stays open for days, so no file is held meanwhile.
    fn list(&mut self, source: &mut RecoverySource<'_>, mut range: Range<Offset>) -> Result<(), RecoverError> {
        let end = Position { id: source.stored.history.id(), offset: range.end };
        loop {
            source.stored.release();
            let mut parser = CommandParser::new(range.start, self.kept_len());
            let mut reached = range.start;
            let listed = source.stored.read_stream(range.clone(), |batch| {
                reached = batch.start() + batch.bytes().len() as u64;
                batch.parts().try_for_each(|part| parser.feed(part.bytes, |argument| self.take(&argument, part.time)))
            });
            if !matches!(listed, Err(RecoverError::Stored(StoredError::Trimmed { .. }))) || !source.reopen(end)? {
                return listed;
            }
            range.start = source.stored.first_boundary()?.min(range.end);
            if range.start < reached || source.stored.start <= reached {
                return listed;
            }
            self.output.flush().map_err(not_written)?;
            note(format_args!("warning: offsets {reached} to {} were trimmed before they were listed", range.start));
            (self.database, self.transaction_start) = (None, None);
        }
    }

    fn take(&mut self, argument: &ParsedArgument<'_>, time: Timestamp) -> Result<(), RecoverError> {
        if argument.number == 0 {
            self.begin(argument);
        } else {
            self.add(argument);
        }
        if !argument.is_last {
            return Ok(());
        }
        let LogOptions { key, since, until, .. } = self.options;
        let in_time = since.as_ref().is_none_or(|since| time >= since.instant)
            && until.as_ref().is_none_or(|until| time <= until.instant);
        if in_time && self.command.is_wanted && (key.is_empty() || self.command.has_wanted_key) {
            self.print(argument, time).map_err(not_written)?;
        }
        if self.command.name == b"EXEC" {
            self.transaction_start = None;
        }
        Ok(())
    }

    fn begin(&mut self, name: &ParsedArgument<'_>) {
        while let Some((offset, database)) = self.databases.pop_if(|(offset, _)| *offset <= name.command_start) {
            self.database = self.database.or(database.filter(|_| offset == name.command_start));
        }
        let command = &mut self.command;
        command.name.clear();
        command.name.extend(name.bytes.iter().map(u8::to_ascii_uppercase));
        command.is_wanted = match &self.options.command[..] {
            [] => !HOUSEKEEPING.contains(&&command.name[..]),
            wanted => wanted.iter().any(|wanted| wanted.as_bytes().eq_ignore_ascii_case(name.bytes)),
        };
        command.keys = KeyPositions::of(&command.name);
        command.has_wanted_key = false;
        command.shown.clear();
        if command.name == b"MULTI" {
            self.transaction_start = Some(name.command_start);
        }
    }

    fn add(&mut self, &ParsedArgument { number, bytes, len, .. }: &ParsedArgument<'_>) {
        let command = &mut self.command;
        if command.name == b"SELECT" {
            self.database = std::str::from_utf8(bytes).ok().and_then(|text| text.parse().ok());
        }
        if !command.is_wanted {
            return;
        }
        let is_whole_key = command.keys.is_key(number, bytes) && len == bytes.len() as u64;
        command.has_wanted_key |= is_whole_key && self.options.key.iter().any(|key| key.as_encoded_bytes() == bytes);
        // A script's text may hold values.
        let most = if self.options.values { SHOWN_ARGUMENTS } else { u64::from(command.name != b"EVAL") };
        if number <= most {
            command.shown.push((bytes[..bytes.len().min(SHOWN_LEN)].to_vec(), len));
        }
    }

    fn print(&mut self, last: &ParsedArgument<'_>, time: Timestamp) -> io::Result<()> {
        if self.time.0 != time {
            self.time = (time, time::rfc_3339(time));
        }
        let line = LogLine {
            time: &self.time.1,
            offset: self.transaction_start.unwrap_or(last.command_start),
            db: self.database,
            command: escaped(&self.command.name, self.command.name.len() as u64),
            arguments: self.command.shown.iter().map(|(bytes, len)| escaped(bytes, *len)).collect(),
            arguments_omitted: last.number - self.command.shown.len() as u64,
        };
        self.listed += 1;
        if self.options.json {
            serde_json::to_writer(&mut self.output, &line)?;
            return writeln!(self.output);
        }
        let db = line.db.map_or("?".to_owned(), |db| db.to_string());
        write!(self.output, "{}  offset {}  db {db}  {}", line.time, line.offset, line.command)?;
        line.arguments.iter().try_for_each(|argument| write!(self.output, " \"{argument}\""))?;
        writeln!(self.output, "{}", if line.arguments_omitted > 0 { " ..." } else { "" })
    }
}

/// A key, escaped as `log` shows it.
pub(super) fn escaped_key(key: &[u8]) -> String {
    escaped(&key[..key.len().min(SHOWN_LEN)], key.len() as u64)
}

/// As redis-cli shows a string, without the quotes. `len` is that of the whole, of which `bytes` are the first.
fn escaped(bytes: &[u8], len: u64) -> String {
    let mut text = String::new();
    for &byte in bytes {
        if byte == b'\'' {
            text.push('\'');
        } else {
            text.extend(byte.escape_ascii().map(char::from));
        }
    }
    if len > bytes.len() as u64 {
        let _ = write!(text, "\\...({len} bytes)");
    }
    text
}

fn not_written(source: io::Error) -> RecoverError {
    RecoverError::Write { target: "standard output".to_owned(), source }
}
