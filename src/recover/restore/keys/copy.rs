//! Copies keys from the helper to the destination: `DUMP` there, `RESTORE` here.
//!
//! Three batches are under way at once, so that neither server waits for the other: the helper dumps one, we pass on
//! the second, and the destination restores the third. A value goes through in pieces, and is never held whole.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::destination::{Destination, redirection};
use super::error::KeysError;
use super::scan::KeyScan;
use crate::clock::Timestamp;
use crate::config::human_bytes;
use crate::protocol::DatabaseCounts;
use crate::recover::log::escaped_key;
use crate::recover::target::pipeline::{Pipeline, ReplyHead};
use crate::terminal::{ProgressDisplay, note};

const MAX_BATCH_KEYS: usize = 1000;
/// The helper holds the dumps of two batches, so a batch is sized by the values before it.
const BATCH_BYTES: u64 = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const NAMED_FAILURES: u64 = 20;

#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub restored: u64,
    /// Keys that exist already, or have expired meanwhile.
    pub skipped: u64,
    pub failed: u64,
}

impl KeyCounts {
    pub fn sum(self) -> u64 {
        self.restored + self.skipped + self.failed
    }
}

struct PendingKey {
    name: Vec<u8>,
    /// The node that is importing this key's slot, if another node has answered `ASK`.
    asking: Option<usize>,
}

/// How the helper is asked for a key's deadline.
#[derive(Clone, Copy)]
enum DeadlineQuery {
    NoneHasOne,
    Absolute,
    /// By `PTTL`, since Redis 6.2 has no `PEXPIRETIME`.
    Relative,
}

/// What an error in answer to `RESTORE` means.
#[derive(Debug, PartialEq, Eq)]
enum RestoreRefusal {
    Exists,
    Moved,
    Ask,
    NotNow,
    NotPermitted,
    /// Every other key would fail too.
    AnyKey,
    ThisKey,
}

impl RestoreRefusal {
    fn of(reply: &str) -> Self {
        match reply.split(' ').next().unwrap_or_default() {
            "BUSYKEY" => Self::Exists,
            "MOVED" => Self::Moved,
            "ASK" => Self::Ask,
            "TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "BUSY" => Self::NotNow,
            "NOPERM" if reply.contains("to run the") => Self::NotPermitted,
            "READONLY" | "OOM" | "NOREPLICAS" | "MISCONF" | "MASTERDOWN" | "NOAUTH" | "UNBLOCKED" => Self::AnyKey,
            _ if reply.starts_with("ERR unknown command") => Self::AnyKey,
            _ => Self::ThisKey,
        }
    }
}

pub struct KeyCopier<'a> {
    helper: Pipeline,
    has_absolute_deadlines: bool,
    destination: Destination<'a>,
    replace: bool,
    pub counts: KeyCounts,
    /// The keys that have to be dumped and sent again.
    retries: VecDeque<PendingKey>,
    /// The reply that caused the last retry.
    last_refusal: String,
    batch_keys: usize,
    database: u32,
    /// Some hash in that database has a field with a deadline.
    has_field_deadlines: bool,
}

impl<'a> KeyCopier<'a> {
    pub fn new(helper: Pipeline, has_absolute_deadlines: bool, destination: Destination<'a>, replace: bool) -> Self {
        Self {
            helper,
            has_absolute_deadlines,
            destination,
            replace,
            counts: KeyCounts::default(),
            retries: VecDeque::new(),
            last_refusal: String::new(),
            batch_keys: 1,
            database: 0,
            has_field_deadlines: false,
        }
    }

    /// `total` is the number of keys in all databases, for the `display`.
    pub async fn copy(
        &mut self,
        database: DatabaseCounts,
        mut scan: KeyScan<'_>,
        (display, total): (&mut ProgressDisplay, u64),
        patience: Duration,
    ) -> Result<(), KeysError> {
        self.database = database.number;
        self.has_field_deadlines = database.has_field_deadlines;
        self.helper.select(database.number).await.map_err(KeysError::Helper)?;
        self.destination.select(database.number).await?;
        let query = match (database.has_deadlines, self.has_absolute_deadlines) {
            (false, _) => DeadlineQuery::NoneHasOne,
            (true, true) => DeadlineQuery::Absolute,
            (true, false) => DeadlineQuery::Relative,
        };
        let (mut dumped, mut sent) = (Vec::new(), Vec::new());
        let mut advanced = Instant::now();
        loop {
            let before = self.counts.sum();
            let asked = self.ask_for_batch(&mut scan, query).await?;
            let passed_on = self.pass_on(std::mem::replace(&mut dumped, asked), query).await?;
            let answered = std::mem::replace(&mut sent, passed_on);
            let was_waiting = !answered.is_empty();
            if let Err(error) = self.settle(answered).await {
                // What has been sent since may have been restored too, and belongs in the counts.
                if matches!(error, KeysError::Refused { .. }) {
                    let _ = self.settle(sent).await;
                }
                return Err(error);
            }
            display.count("Restoring keys", self.counts.sum(), total);
            if dumped.is_empty() && sent.is_empty() && self.retries.is_empty() {
                return Ok(());
            }
            if self.counts.sum() > before {
                advanced = Instant::now();
            } else if was_waiting && advanced.elapsed() > patience {
                return Err(KeysError::Stalled(std::mem::take(&mut self.last_refusal)));
            } else if was_waiting && advanced.elapsed() > RETRY_PAUSE * 10 {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn ask_for_batch(
        &mut self,
        scan: &mut KeyScan<'_>,
        query: DeadlineQuery,
    ) -> Result<Vec<PendingKey>, KeysError> {
        let mut batch = Vec::from_iter(self.retries.drain(..self.batch_keys.min(self.retries.len())));
        while batch.len() < self.batch_keys
            && let Some(name) = scan.next().await.map_err(KeysError::Helper)?
        {
            batch.push(PendingKey { name, asking: None });
        }
        for PendingKey { name, .. } in &batch {
            match query {
                DeadlineQuery::NoneHasOne => {}
                DeadlineQuery::Absolute => self.helper.push(&[b"PEXPIRETIME", name]),
                DeadlineQuery::Relative => self.helper.push(&[b"PTTL", name]),
            }
            if self.has_field_deadlines {
                self.helper.push(&[b"HKEYS", name]);
            }
            self.helper.push(&[b"DUMP", name]);
        }
        self.helper.flush().await.map_err(KeysError::Helper)?;
        Ok(batch)
    }

    /// Returns the keys that it has sent, each with the node that got it.
    async fn pass_on(
        &mut self,
        batch: Vec<PendingKey>,
        query: DeadlineQuery,
    ) -> Result<Vec<(PendingKey, usize)>, KeysError> {
        let (keys, mut bytes) = (batch.len() as u64, 1);
        let mut sent = Vec::with_capacity(batch.len());
        for key in batch {
            let deadline = self.deadline(query).await?;
            let has_no_live_field = self.has_field_deadlines && self.has_no_live_field().await?;
            let len = match self.helper.head().await.map_err(KeysError::Helper)? {
                ReplyHead::Bulk(len) => len,
                ReplyHead::Nil => {
                    self.counts.skipped += 1;
                    continue;
                }
                other => return Err(KeysError::Helper(other.unexpected())),
            };
            bytes += len;
            let node = key.asking.unwrap_or_else(|| self.destination.node_for(&key.name));
            if has_no_live_field || (1..=Timestamp::now().millis()).contains(&deadline) {
                // With REPLACE, restoring what has expired would only delete the key that is there.
                self.discard_value(len).await?;
                self.counts.skipped += 1;
            } else if len > self.destination.nodes[node].value_limit {
                self.discard_value(len).await?;
                self.fail(&key.name, &format!("its {} exceed the server's proto-max-bulk-len", human_bytes(len)));
            } else {
                self.send(&key, node, deadline, len).await?;
                sent.push((key, node));
            }
        }
        if keys > 0 {
            let fitting = usize::try_from(BATCH_BYTES * keys / bytes).unwrap_or(usize::MAX);
            self.batch_keys = fitting.clamp(1, MAX_BATCH_KEYS.min(self.batch_keys * 2));
        }
        self.destination.flush().await?;
        Ok(sent)
    }

    /// Reads a key's deadline, in milliseconds since the Unix epoch, or 0 if it has none.
    async fn deadline(&mut self, query: DeadlineQuery) -> Result<u64, KeysError> {
        if matches!(query, DeadlineQuery::NoneHasOne) {
            return Ok(0);
        }
        match (self.helper.head().await.map_err(KeysError::Helper)?, query) {
            (ReplyHead::Integer(-1), _) => Ok(0),
            // The key has expired, which must not be taken for having no deadline.
            (ReplyHead::Integer(..=0), _) => Ok(1),
            (ReplyHead::Integer(left), DeadlineQuery::Relative) => Ok(Timestamp::now().millis() + left.unsigned_abs()),
            (ReplyHead::Integer(deadline), _) => Ok(deadline.unsigned_abs()),
            (other, _) => Err(KeysError::Helper(other.unexpected())),
        }
    }

    /// Reads the answer to `HKEYS`. A replica still dumps and counts the fields that have expired, but lists none.
    async fn has_no_live_field(&mut self) -> Result<bool, KeysError> {
        let fields = match self.helper.head().await.map_err(KeysError::Helper)? {
            ReplyHead::Array(fields) => fields,
            ReplyHead::Error(reply) if reply.starts_with("WRONGTYPE") => return Ok(false),
            other => return Err(KeysError::Helper(other.unexpected())),
        };
        for _ in 0..fields {
            match self.helper.head().await.map_err(KeysError::Helper)? {
                ReplyHead::Bulk(len) => self.discard_value(len).await?,
                other => return Err(KeysError::Helper(other.unexpected())),
            }
        }
        Ok(fields == 0)
    }

    async fn send(&mut self, key: &PendingKey, node: usize, deadline: u64, len: u64) -> Result<(), KeysError> {
        let node = &mut self.destination.nodes[node];
        let connection = &mut node.connection;
        if key.asking.is_some() {
            connection.push(&[b"ASKING"]);
        }
        connection.push_header(b'*', 4 + u64::from(deadline > 0) + u64::from(self.replace));
        connection.push_word(b"RESTORE");
        connection.push_word(&key.name);
        connection.push_number(deadline);
        connection.push_header(b'$', len);
        let mut left = len + 2;
        while left > 0 {
            let piece = self.helper.piece(left).await.map_err(KeysError::Helper)?;
            left -= piece.len() as u64;
            connection.push_bytes(piece);
            if connection.is_full() {
                connection.flush().await.map_err(KeysError::at(&node.address))?;
            }
        }
        if deadline > 0 {
            connection.push_word(b"ABSTTL");
        }
        if self.replace {
            connection.push_word(b"REPLACE");
        }
        Ok(())
    }

    async fn discard_value(&mut self, len: u64) -> Result<(), KeysError> {
        let mut left = len + 2;
        while left > 0 {
            left -= self.helper.piece(left).await.map_err(KeysError::Helper)?.len() as u64;
        }
        Ok(())
    }

    /// Reads every answer, even after one that ends the restore.
    async fn settle(&mut self, sent: Vec<(PendingKey, usize)>) -> Result<(), KeysError> {
        let mut outcome = Ok(());
        for (key, number) in sent {
            let node = &mut self.destination.nodes[number];
            if key.asking.is_some() {
                node.connection.head().await.map_err(KeysError::at(&node.address))?;
            }
            match node.connection.head().await.map_err(KeysError::at(&node.address))? {
                ReplyHead::Status => self.counts.restored += 1,
                ReplyHead::Error(reply) => outcome = outcome.and(self.take_refusal(key.name, number, reply).await),
                other => return Err(KeysError::at(&node.address)(other.unexpected())),
            }
        }
        outcome
    }

    async fn take_refusal(&mut self, name: Vec<u8>, node: usize, reply: String) -> Result<(), KeysError> {
        let address = &self.destination.nodes[node].address;
        let refusal = RestoreRefusal::of(&reply);
        let asking = match refusal {
            RestoreRefusal::Exists => {
                self.counts.skipped += 1;
                return Ok(());
            }
            RestoreRefusal::ThisKey => {
                self.fail(&name, &reply);
                return Ok(());
            }
            RestoreRefusal::NotPermitted => return Err(KeysError::NotPermitted { address: address.clone(), reply }),
            RestoreRefusal::AnyKey => {
                // An unknown command is echoed with its arguments, which are the application's data.
                let reply = reply.split(", with args").next().unwrap_or_default().to_owned();
                return Err(KeysError::Refused { address: address.clone(), reply });
            }
            RestoreRefusal::NotNow => None,
            RestoreRefusal::Moved | RestoreRefusal::Ask => {
                let Some(other) = redirection(&reply, address) else {
                    return Err(KeysError::Refused { address: address.clone(), reply });
                };
                let other = self.destination.node_at(&other).await?;
                if refusal == RestoreRefusal::Moved {
                    self.destination.note_owner(&name, other);
                }
                (refusal == RestoreRefusal::Ask).then_some(other)
            }
        };
        self.retries.push_back(PendingKey { name, asking });
        self.last_refusal = reply;
        Ok(())
    }

    fn fail(&mut self, name: &[u8], why: &str) {
        self.counts.failed += 1;
        if self.counts.failed <= NAMED_FAILURES {
            note(format_args!("warning: db {} \"{}\" failed: {why}", self.database, escaped_key(name)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forbidden_key_fails_alone_and_a_forbidden_command_ends_the_restore() {
        let of = RestoreRefusal::of;
        assert_eq!(of("NOPERM No permissions to access a key"), RestoreRefusal::ThisKey);
        assert_eq!(of("NOPERM User a has no permissions to run the 'restore' command"), RestoreRefusal::NotPermitted);
        assert_eq!(of("BUSYKEY Target key name already exists."), RestoreRefusal::Exists);
    }
}
