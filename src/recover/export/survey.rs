//! Finds the commands in a tail that have another effect when a server loads them from an AOF than when a replica
//! applies them.

use std::ops::Range;

use crate::protocol::{self, Offset, Server};
use crate::recover::commands::parser::CommandParser;
use crate::recover::error::RecoverError;
use crate::store::{MasterProfile, StoredHistory};
use crate::terminal::ProgressDisplay;

/// These give a hash field a deadline.
const FIELD_DEADLINES: [&[u8]; 6] = [b"HPEXPIREAT", b"HEXPIREAT", b"HPEXPIRE", b"HEXPIRE", b"HSETEX", b"HGETEX"];
/// These do the same to a hash whether or not they find a field expired.
const BLIND_HASH_WRITES: [&[u8]; 3] = [b"HSET", b"HMSET", b"HDEL"];
/// These work only on a Cluster node, and the load passes over their errors.
const SLOT_COMMANDS: [&[u8]; 3] = [b"TRIMSLOTS", b"SFLUSH", b"CLUSTER"];

/// Enough of a command's name to tell it from all of those above.
pub const NAME_LEN: usize = 16;

pub struct AofSurvey {
    pub tail: Range<Offset>,
    pub findings: SurveyFindings,
}

impl AofSurvey {
    pub fn of(stored: &StoredHistory, tail: Range<Offset>) -> Result<Self, RecoverError> {
        let mut findings = SurveyFindings::new(stored.record.profile.as_ref(), stored.record.server);
        let mut display = ProgressDisplay::new();
        let mut parser = CommandParser::new(tail.start, NAME_LEN);
        stored.read_stream::<RecoverError>(tail.clone(), |batch| {
            display.show("Checking the later writes", batch.start().since(tail.start), tail.end.since(tail.start));
            parser.feed(batch.bytes(), |argument| {
                if argument.number == 0 {
                    findings.take(argument.bytes, argument.command_start);
                }
                Ok(())
            })
        })?;
        Ok(Self { tail, findings })
    }
}

#[derive(Default)]
pub struct SurveyFindings {
    has_field_deadlines: bool,
    pub has_transactions: bool,
    /// What would load differently, as the end of a sentence.
    pub difference: Option<String>,
}

impl SurveyFindings {
    pub fn new(profile: Option<&MasterProfile>, server: Option<Server>) -> Self {
        // The snapshot is opaque, so only what the master has reported can rule out field deadlines in it.
        let has_field_deadlines = profile.map_or_else(
            || server.is_none_or(|server| server.rdb_format().has_field_deadlines()),
            |profile| profile.had_field_deadlines,
        );
        Self { has_field_deadlines, ..Self::default() }
    }

    pub fn take(&mut self, name: &[u8], at: Offset) {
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
