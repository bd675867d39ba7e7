//! What a command in the stream is, judged by the positions of its words and in any letter case.
//!
//! A write is *plain* if `plain.rs` lists it. It is *timed* if a replica that runs it late is known to end up with other
//! data than one that ran it on time. Every other command is *unproved*.

use std::sync::LazyLock;

use super::plain::{FROM_MODULES, KeyEffect, PROVED, PROVED_SWEEPS, Sweep};

/// The Pub/Sub channel on which Sentinels find each other.
pub const HELLO_CHANNEL: &str = "__sentinel__:hello";

/// An argument may be cut to this length before it is judged: every word that matters is shorter.
pub const WORD_LEN: usize = 64;

/// A power of two, and so far above the number of names that nearly each is found in its first slot.
const SLOTS: usize = 1024;

/// Which commands are timed. The default is for an unknown server: those of the newest Redis, which
/// include those of the newest Valkey.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimedCommands {
    #[default]
    Redis,
    /// Valkey's replicas take the master's word for which hash fields have expired.
    Valkey,
    /// 9.0.0 and 9.0.1, whose makers report that a late `HSETEX KEEPTTL` loses the deadline.
    EarlyValkey9,
}

/// What the arguments so far say about a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Known(Kind),
    Expects(Argument),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Plain(KeyEffect),
    /// A plain command that can remove any number of keys.
    Sweep(Sweep),
    Timed,
    Unproved,
    Multi,
    Exec,
    Getack,
    /// Changes no data and reaches nobody: PING and SELECT.
    Housekeeping,
    /// An application's PUBLISH or SPUBLISH.
    Message,
    /// A Sentinel's PUBLISH.
    Hello,
}

/// The next argument, after the name, of a command whose kind is still open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    ReplconfOption,
    Channel,
    XgroupSubcommand,
    ScriptSubcommand,
    FunctionSubcommand,
    /// XADD's key, or the value of one of its options.
    XaddValue,
    XaddOptionOrId,
    /// After MAXLEN or MINID: the threshold, or the `=` or `~` before it.
    XaddThreshold,
}

/// The names that are known on one kind of server, in a hash table with open addressing.
#[derive(Debug)]
pub struct CommandTable {
    slots: [NameSlot; SLOTS],
    /// The names that are too long for a slot, and subcommands.
    others: Vec<(&'static str, Command)>,
}

#[derive(Clone, Copy, Debug)]
struct NameSlot {
    name: FoldedName,
    command: Command,
}

/// A name of 3 to 16 bytes in lower case: its first and its last bytes, which may overlap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct FoldedName {
    first: u64,
    last: u64,
    len: u8,
}

impl Command {
    /// What the command is if it has no more arguments.
    #[inline]
    pub fn kind(self) -> Kind {
        match self {
            Self::Known(kind) => kind,
            Self::Expects(_) => Kind::Unproved,
        }
    }
}

impl FoldedName {
    #[inline]
    fn of(name: &[u8]) -> Option<Self> {
        // Setting this bit makes a letter lower case. The `.` and `-` of the known names have it set already.
        const LOWER: u64 = 0x2020_2020_2020_2020;
        let (first, last) = match *name {
            [a, b, c] => (u64::from(u32::from_le_bytes([a, b, c, 0])), 0),
            _ if name.len() <= 8 => {
                let (first, last) = (name.first_chunk()?, name.last_chunk()?);
                (u64::from(u32::from_le_bytes(*first)) | u64::from(u32::from_le_bytes(*last)) << 32, 0)
            }
            _ if name.len() <= 16 => {
                (u64::from_le_bytes(*name.first_chunk()?), u64::from_le_bytes(*name.last_chunk()?))
            }
            _ => return None,
        };
        Some(Self { first: first | LOWER, last: last | LOWER, len: name.len() as u8 })
    }

    #[inline]
    fn first_slot(self) -> usize {
        (self.first.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOTS.ilog2())) as usize
    }
}

impl CommandTable {
    pub fn of(timed: TimedCommands) -> &'static Self {
        static REDIS: LazyLock<CommandTable> = LazyLock::new(|| CommandTable::build(TimedCommands::Redis));
        static VALKEY: LazyLock<CommandTable> = LazyLock::new(|| CommandTable::build(TimedCommands::Valkey));
        static EARLY_VALKEY: LazyLock<CommandTable> =
            LazyLock::new(|| CommandTable::build(TimedCommands::EarlyValkey9));
        match timed {
            TimedCommands::Redis => &REDIS,
            TimedCommands::Valkey => &VALKEY,
            TimedCommands::EarlyValkey9 => &EARLY_VALKEY,
        }
    }

    /// Builds the table. If a name is listed twice, its first entry counts.
    fn build(timed: TimedCommands) -> Self {
        use Command::{Expects, Known};
        let timed_here = match timed {
            // These pass over a field whose deadline has gone by on the replica's own clock.
            // `HGETEX ... PERSIST` arrives as HPERSIST from every known server, but might not from another.
            TimedCommands::Redis => "hpersist hgetex",
            TimedCommands::Valkey => "",
            TimedCommands::EarlyValkey9 => "hsetex",
        };
        let special = [
            (Known(Kind::Housekeeping), "ping select"),
            (Known(Kind::Multi), "multi"),
            (Known(Kind::Exec), "exec"),
            (Known(Kind::Message), "spublish"),
            (Expects(Argument::Channel), "publish"),
            (Expects(Argument::ReplconfOption), "replconf"),
            (Expects(Argument::XaddValue), "xadd"),
            (Expects(Argument::XgroupSubcommand), "xgroup"),
            (Expects(Argument::ScriptSubcommand), "script"),
            (Expects(Argument::FunctionSubcommand), "function"),
            // A script that is sent in place of its effects may look at which keys have expired.
            (Known(Kind::Timed), "eval evalsha"),
            (Known(Kind::Timed), timed_here),
        ];
        let plain = PROVED.iter().chain(FROM_MODULES).map(|&(effect, names)| (Known(Kind::Plain(effect)), names));
        let sweeps = PROVED_SWEEPS.iter().map(|&(sweep, names)| (Known(Kind::Sweep(sweep)), names));

        let empty = NameSlot { name: FoldedName::default(), command: Known(Kind::Unproved) };
        let mut table = Self { slots: [empty; SLOTS], others: Vec::new() };
        for (command, names) in special.into_iter().chain(plain).chain(sweeps) {
            for text in names.split_whitespace() {
                let Some(name) = FoldedName::of(text.as_bytes()).filter(|_| !text.contains('|')) else {
                    table.others.push((text, command));
                    continue;
                };
                let place = table.place_of(name);
                if table.slots[place].name != name {
                    table.slots[place] = NameSlot { name, command };
                }
            }
        }
        table
    }

    /// The slot that holds `name`, or the empty one where it would go.
    #[inline]
    fn place_of(&self, name: FoldedName) -> usize {
        let mut place = name.first_slot();
        while self.slots[place].name != name && self.slots[place].name.len != 0 {
            place = (place + 1) % SLOTS;
        }
        place
    }

    #[inline]
    pub fn judge_name(&self, name: &[u8]) -> Command {
        match FoldedName::of(name) {
            Some(name) => self.slots[self.place_of(name)].command,
            None => self.find_other("", name),
        }
    }

    #[inline]
    pub fn judge(&self, argument: Argument, word: &[u8]) -> Command {
        use Command::{Expects, Known};
        match argument {
            Argument::ReplconfOption if is(word, b"getack") => Known(Kind::Getack),
            Argument::ReplconfOption => Known(Kind::Unproved),
            // Unlike commands, channels are told apart by letter case.
            Argument::Channel if word == HELLO_CHANNEL.as_bytes() => Known(Kind::Hello),
            Argument::Channel => Known(Kind::Message),
            Argument::XgroupSubcommand => self.find_other("xgroup|", word),
            Argument::ScriptSubcommand => self.find_other("script|", word),
            Argument::FunctionSubcommand => self.find_other("function|", word),
            Argument::XaddOptionOrId => judge_xadd_option(word),
            Argument::XaddThreshold if matches!(word, b"=" | b"~") => Expects(Argument::XaddValue),
            Argument::XaddThreshold | Argument::XaddValue => Expects(Argument::XaddOptionOrId),
        }
    }

    #[cold]
    fn find_other(&self, prefix: &str, word: &[u8]) -> Command {
        let is_it =
            |name: &str| name.strip_prefix(prefix).is_some_and(|rest| word.eq_ignore_ascii_case(rest.as_bytes()));
        self.others.iter().find(|(name, _)| is_it(name)).map_or(Command::Known(Kind::Unproved), |&(_, command)| command)
    }
}

#[inline]
fn judge_xadd_option(word: &[u8]) -> Command {
    use Command::{Expects, Known};
    if matches!(word, [b'0'..=b'9' | b'*', ..]) {
        Known(Kind::Plain(KeyEffect::Adds))
    } else if is(word, b"maxlen") || is(word, b"minid") {
        Expects(Argument::XaddThreshold)
    } else if is(word, b"limit") {
        Expects(Argument::XaddValue)
    } else if is(word, b"nomkstream") || is(word, b"keepref") || is(word, b"delref") || is(word, b"acked") {
        Expects(Argument::XaddOptionOrId)
    } else {
        // With IDMP or IDMPAUTO, a replica takes the entry for a duplicate of one that the master had forgotten.
        // An option that is not known here may do as much.
        Known(Kind::Timed)
    }
}

/// Whether `word` is `letters` in any case. `letters` holds only `a` to `z`, for which one bit is the case.
#[inline]
fn is<const N: usize>(word: &[u8], letters: &[u8; N]) -> bool {
    word.len() == N && word.iter().zip(letters).all(|(byte, letter)| byte | 0x20 == *letter)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(line: &str) -> Kind {
        let table = CommandTable::of(TimedCommands::Valkey);
        let mut words = line.split([' ', '|']).map(str::as_bytes);
        let name = table.judge_name(words.next().unwrap());
        let judge =
            |command, word| if let Command::Expects(next) = command { table.judge(next, word) } else { command };
        words.fold(name, judge).kind()
    }

    #[test]
    fn every_listed_name_is_found_in_any_case_and_no_name_near_it() {
        let listed = || {
            let groups = PROVED.iter().chain(FROM_MODULES);
            groups.flat_map(|&(effect, names)| names.split_whitespace().map(move |name| (effect, name)))
        };
        for (effect, name) in listed() {
            assert_eq!(kind(&format!("{name} key 1-1")), Kind::Plain(effect), "{name}");
            assert_eq!(kind(&format!("{} key 1-1", name.to_uppercase())), Kind::Plain(effect), "{name}");
            let changed = (0..name.len()).map(|place| format!("{}_{}", &name[..place], &name[place + 1..]));
            let doubled = (0..name.len()).map(|place| format!("{}{}", &name[..=place], &name[place..]));
            for near in changed.chain(doubled).filter(|near| listed().all(|(_, name)| name != near)) {
                assert_eq!(kind(&format!("{near} key 1-1")), Kind::Unproved, "{near}");
            }
        }
    }

    #[test]
    fn orders_to_a_replica_and_commands_that_read_the_clock_are_unproved() {
        for line in
            ["CLUSTER SETSLOT", "CLUSTER FLUSHSLOT", "TS.INCRBY", "TS.DECRBY", "REPLCONF x", "XGROUP NEW", "", "x"]
        {
            assert_eq!(kind(line), Kind::Unproved, "{line}");
        }
    }
}
