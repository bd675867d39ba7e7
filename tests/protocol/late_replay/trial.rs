//! One command on one fixture, with keys of its own.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::cases::{EXTEND_FIELDS, EXTEND_KEY, GROUPS};
use crate::protocol::against_real_servers::servers::{Reply, Server, encode};

/// Fields of XINFO that differ between any two replicas.
const INCOMPARABLE: [&str; 8] = [
    // Readings of the replica's own clock.
    "seen-time",
    "active-time",
    // The state of its own clean-up.
    "pids-tracked",
    "iids-tracked",
    "iids-added",
    "iids-duplicates",
    // Before Redis 7.4 these travel in a snapshot, but not in the stream.
    "entries-read",
    "lag",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    BeforeTheDeadline,
    BeforeTheDeadlineWhichIsThenExtended,
    AfterTheDeadline,
}

pub struct Trial {
    number: usize,
    pub fixture: &'static str,
    pub command: &'static str,
    pub timing: Timing,
    /// Where the master's stream has each of them.
    pub fixture_offsets: Range<u64>,
    pub command_offsets: Range<u64>,
}

/// What the `$` words of the cases stand for.
pub struct Variables(Vec<(&'static str, String)>);

impl Variables {
    pub fn new(lifetime: Duration, migration_port: u16) -> Self {
        let at = (SystemTime::now() + lifetime).duration_since(UNIX_EPOCH).unwrap();
        Self(vec![
            ("$ms", lifetime.as_millis().to_string()),
            ("$s", lifetime.as_secs().to_string()),
            ("$atms", at.as_millis().to_string()),
            ("$ats", (at.as_secs() + 1).to_string()),
            ("$big", "9".repeat(100)),
            ("$port", migration_port.to_string()),
        ])
    }

    pub fn encode(&self, commands: &str, prefix: &str) -> Vec<Vec<u8>> {
        let commands = commands.replace('@', prefix);
        let value = |word| self.0.iter().find(|(name, _)| *name == word).map_or(word, |(_, value)| value.as_str());
        commands.split(';').map(|command| encode(&command.split_whitespace().map(value).collect::<Vec<_>>())).collect()
    }
}

impl Trial {
    pub fn all() -> Vec<Self> {
        use Timing::*;
        let mut trials = Vec::new();
        for group in GROUPS {
            for fixture in group.fixtures {
                for command in group.commands {
                    for timing in [BeforeTheDeadline, BeforeTheDeadlineWhichIsThenExtended, AfterTheDeadline] {
                        let number = trials.len();
                        let nowhere = 0..0;
                        trials.push(Self {
                            number,
                            fixture,
                            command,
                            timing,
                            fixture_offsets: nowhere.clone(),
                            command_offsets: nowhere,
                        });
                    }
                }
            }
        }
        trials
    }

    pub fn fixture_commands(&self, variables: &Variables) -> Vec<Vec<u8>> {
        let filled = self.keys().filter(|key| *key != "@d");
        filled.flat_map(|key| self.encode(&self.fixture.replace("@k", key), variables)).collect()
    }

    pub fn commands(&self, variables: &Variables) -> Vec<Vec<u8>> {
        let mut commands = vec![self.command.to_owned()];
        if self.timing == Timing::BeforeTheDeadlineWhichIsThenExtended {
            for key in self.keys() {
                commands.push(EXTEND_KEY.replace("@k", key));
                commands.extend(self.has_hashes().then(|| EXTEND_FIELDS.replace("@k", key)));
            }
        }
        self.encode(&commands.join(";"), variables)
    }

    /// Reads which show all that the trial's keys hold, and on a master expire all that is due.
    pub fn reads(&self, exact_deadlines: bool) -> Vec<Vec<u8>> {
        let mut reads = Vec::new();
        for key in self.keys().map(|key| key.replace('@', &self.prefix())) {
            if self.has_hashes() {
                reads.push(encode(&["HMGET", &key, "a", "b", "c", "n"]));
                reads.push(encode(&["HPEXPIRETIME", &key, "FIELDS", "4", "a", "b", "c", "n"]));
            } else if self.fixture.starts_with("XADD") {
                reads.push(encode(&["XINFO", "STREAM", &key, "FULL"]));
            } else if self.fixture.starts_with("VADD") {
                reads.push(encode(&["VRANGE", &key, "-", "+"]));
                reads.push(encode(&["VGETATTR", &key, "a"]));
            }
            reads.push(encode(&[if exact_deadlines { "PEXPIRETIME" } else { "EXISTS" }, &key]));
            // The digest covers the value, and whether it has a deadline.
            reads.push(encode(&["DEBUG", "DIGEST-VALUE", &key]));
        }
        reads
    }

    fn keys(&self) -> impl Iterator<Item = &'static str> {
        ["@k", "@j", "@d"].into_iter().filter(|key| *key == "@k" || self.command.contains(key))
    }

    fn prefix(&self) -> String {
        format!("{}:", self.number)
    }

    fn has_hashes(&self) -> bool {
        self.fixture.starts_with("HSET")
    }

    fn encode(&self, commands: &str, variables: &Variables) -> Vec<Vec<u8>> {
        variables.encode(commands, &self.prefix())
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` on `{}`, {:?}", self.command, self.fixture, self.timing)
    }
}

/// Batches of commands that are sent all at once.
pub struct Pipeline {
    bytes: Vec<u8>,
    batch_sizes: Vec<usize>,
}

impl Pipeline {
    pub fn of_reads(batches: impl Iterator<Item = Vec<Vec<u8>>>) -> Self {
        let mut pipeline = Self { bytes: Vec::new(), batch_sizes: Vec::new() };
        for batch in batches {
            pipeline.bytes.extend_from_slice(&batch.concat());
            pipeline.batch_sizes.push(batch.len());
        }
        pipeline
    }

    /// Each batch ends with a question for the master's offset.
    pub fn of_writes(batches: impl Iterator<Item = Vec<Vec<u8>>>) -> Self {
        let role = encode(&["ROLE"]);
        Self::of_reads([Vec::new()].into_iter().chain(batches).map(|mut batch| {
            batch.push(role.clone());
            batch
        }))
    }

    /// Returns the replies to each batch.
    pub fn read(&self, server: &Server) -> Vec<Vec<Reply>> {
        let mut client = server.client();
        client.send(&self.bytes).unwrap();
        self.batch_sizes.iter().map(|&size| (0..size).map(|_| client.reply().unwrap()).collect()).collect()
    }

    /// Returns where the master's stream has each batch.
    pub fn write(&self, master: &Server) -> Vec<Range<u64>> {
        let offset = |replies: &Vec<Reply>| replies[replies.len() - 1].array()[1].int() as u64;
        self.read(master).windows(2).map(|pair| offset(&pair[0])..offset(&pair[1])).collect()
    }
}

/// The first pair of replies that do not say the same.
pub fn difference(wanted: &[Reply], seen: &[Reply]) -> Option<(Reply, Reply)> {
    let pairs = wanted.iter().zip(seen).filter(|(wanted, seen)| wanted != seen);
    pairs.map(|(wanted, seen)| (comparable(wanted.clone()), comparable(seen.clone()))).find(|(one, other)| one != other)
}

fn comparable(reply: Reply) -> Reply {
    let Reply::Array(items) = reply else { return reply };
    let mut kept = Vec::new();
    let mut items = items.into_iter();
    while let Some(item) = items.next() {
        if matches!(&item, Reply::Text(name) if INCOMPARABLE.contains(&name.as_str())) {
            items.next();
        } else {
            kept.push(comparable(item));
        }
    }
    Reply::Array(kept)
}
