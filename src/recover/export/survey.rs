//! Finds the commands in a tail that have another effect when a server loads them from an AOF than when a replica
//! applies them.

use std::ops::Range;

use crate::protocol::{self, Offset, Server};
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;
use crate::recover::source::Replay;
use crate::store::{Batch, MasterProfile, StoredHistory};
use crate::terminal::ProgressDisplay;

/// These give a hash field a deadline.
const FIELD_DEADLINES: [&[u8]; 6] = [b"HPEXPIREAT", b"HEXPIREAT", b"HPEXPIRE", b"HEXPIRE", b"HSETEX", b"HGETEX"];
/// These do the same to a hash whether or not they find a field expired.
const BLIND_HASH_WRITES: [&[u8]; 3] = [b"HSET", b"HMSET", b"HDEL"];
/// These work only on a Cluster node, and the load passes over their errors.
const SLOT_COMMANDS: [&[u8]; 3] = [b"TRIMSLOTS", b"SFLUSH", b"CLUSTER"];

#[derive(Clone, Debug, Default)]
pub struct AofSurvey {
    pub tail: Range<Offset>,
    pub has_transactions: bool,
    /// What would load differently, as the end of a sentence.
    pub difference: Option<String>,
}

impl AofSurvey {
    pub fn of(stored: &StoredHistory, tail: Range<Offset>) -> Result<Self, RecoverError> {
        let (profile, server) = (stored.record.profile.as_ref(), stored.record.server);
        Self::of_stream(profile, server, tail.clone(), |take| stored.read_stream(tail, take))
    }

    pub fn of_replay(replay: &Replay) -> Result<Self, RecoverError> {
        Self::of_stream(replay.profile(), replay.master(), replay.tail(), |take| replay.read_tail(take))
    }

    fn of_stream(
        profile: Option<&MasterProfile>,
        server: Option<Server>,
        tail: Range<Offset>,
        read: impl FnOnce(&mut dyn FnMut(&mut Batch) -> Result<(), RecoverError>) -> Result<(), RecoverError>,
    ) -> Result<Self, RecoverError> {
        let mut findings = SurveyFindings {
            // The snapshot is opaque, so only what the master has reported can rule out field deadlines in it.
            has_field_deadlines: profile.map_or_else(
                || server.is_none_or(|server| server.rdb_format().has_field_deadlines()),
                |profile| profile.had_field_deadlines,
            ),
            ..SurveyFindings::default()
        };
        let mut display = ProgressDisplay::new();
        let mut parser = CommandParser::new(tail.start, 16);
        read(&mut |batch| {
            display.show("Checking the later writes", batch.start().since(tail.start), tail.end.since(tail.start));
            parser.feed(batch.bytes(), |argument| {
                if argument.number == 0 {
                    findings.take(argument.bytes, argument.command_start);
                }
                Ok(())
            })
        })?;
        Ok(Self { tail, has_transactions: findings.has_transactions, difference: findings.difference })
    }
}

#[derive(Default)]
struct SurveyFindings {
    has_field_deadlines: bool,
    has_transactions: bool,
    difference: Option<String>,
}

impl SurveyFindings {
    fn take(&mut self, name: &[u8], at: Offset) {
        let is_among = |names: &[&[u8]]| names.iter().any(|known| name.eq_ignore_ascii_case(known));
        self.has_transactions |= is_among(&[b"MULTI"]);
        let is_on_hash = matches!(name, [b'H' | b'h', ..]);
        let effect = match () {
            () if self.difference.is_some() => return,
            () if is_on_hash && self.has_field_deadlines && !is_among(&BLIND_HASH_WRITES) => {
                "may find a hash field expired that the master still had"
            }
            () if is_among(&SLOT_COMMANDS) => "may leave the keys of slots that have moved away",
            () => return self.has_field_deadlines |= is_on_hash && is_among(&FIELD_DEADLINES),
        };
        let name = protocol::printable(&name.to_ascii_uppercase());
        self.difference = Some(format!("{name} at offset {at} {effect} when it is loaded from an AOF"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn differs(has_field_deadlines: bool, names: &str) -> bool {
        let mut findings = SurveyFindings { has_field_deadlines, ..SurveyFindings::default() };
        names.split(' ').for_each(|name| findings.take(name.as_bytes(), Offset::ZERO));
        findings.difference.is_some()
    }

    #[test]
    fn a_hash_command_differs_only_after_a_field_may_have_got_a_deadline() {
        assert!(!differs(false, "HINCRBY hsetnx HPEXPIREAT SET HSET HDEL"));
        assert!(differs(false, "HPEXPIREAT hincrby") && differs(false, "HSETEX HSETEX") && differs(true, "HPEXPIREAT"));
        assert!(differs(false, "SET trimslots"));
    }
}
