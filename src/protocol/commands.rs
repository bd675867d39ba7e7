//! What a command in the stream is, judged by the positions of its words and in any letter case.
//!
//! A command is *timed* if a replica that runs it late ends up with other data than one that ran it on time.
//! `tests/protocol/late_replay/` finds those by experiment, and fails if one is missing here.

/// An argument may be cut to this length before it is judged: every word that matters is shorter.
pub const WORD_LEN: usize = 24;

/// Which commands are timed. The default is for an unknown server: those of the newest Redis, which
/// include those of the newest Valkey.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimedCommands {
    #[default]
    Redis,
    /// Its replicas take the master's word for which hash fields have expired.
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
    Multi,
    Exec,
    Getack,
    /// Changes no data and reaches no application: PING, SELECT, a Sentinel's hello.
    Housekeeping,
    /// An application's PUBLISH or SPUBLISH.
    Message,
    Write,
    TimedWrite,
}

/// The next argument of a command whose kind is still open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    Name,
    ReplconfOption,
    Channel,
    /// XADD's key, or the value of one of its options.
    XaddValue,
    XaddOptionOrId,
    /// After MAXLEN or MINID: the threshold, or the `=` or `~` before it.
    XaddThreshold,
}

impl Default for Command {
    fn default() -> Self {
        Self::Expects(Argument::Name)
    }
}

impl Command {
    /// What the command is if it has no more arguments.
    pub fn kind(self) -> Kind {
        match self {
            Self::Known(kind) => kind,
            Self::Expects(Argument::Name | Argument::ReplconfOption | Argument::Channel) => Kind::Housekeeping,
            Self::Expects(_) => Kind::Write,
        }
    }
}

impl Argument {
    #[inline]
    pub fn judge(self, word: &[u8], timed: TimedCommands) -> Command {
        use Command::{Expects, Known};
        match self {
            Self::Name => judge_name(word, timed),
            Self::ReplconfOption if is(word, b"getack") => Known(Kind::Getack),
            Self::ReplconfOption => Known(Kind::Housekeeping),
            // Unlike commands, channels are told apart by letter case.
            Self::Channel if word == b"__sentinel__:hello" => Known(Kind::Housekeeping),
            Self::Channel => Known(Kind::Message),
            Self::XaddOptionOrId => judge_xadd_option(word),
            Self::XaddThreshold if matches!(word, b"=" | b"~") => Expects(Self::XaddValue),
            Self::XaddThreshold | Self::XaddValue => Expects(Self::XaddOptionOrId),
        }
    }
}

#[inline]
fn judge_name(name: &[u8], timed: TimedCommands) -> Command {
    use Command::{Expects, Known};
    // By length first, so that most names meet few comparisons or none.
    match name.len() {
        4 if is(name, b"ping") => Known(Kind::Housekeeping),
        4 if is(name, b"exec") => Known(Kind::Exec),
        4 if is(name, b"xadd") => Expects(Argument::XaddValue),
        5 if is(name, b"multi") => Known(Kind::Multi),
        6 if is(name, b"select") => Known(Kind::Housekeeping),
        7 if is(name, b"publish") => Expects(Argument::Channel),
        8 if is(name, b"spublish") => Known(Kind::Message),
        8 if is(name, b"replconf") => Expects(Argument::ReplconfOption),

        // A script that is sent in place of its effects may look at which keys have expired.
        4 if is(name, b"eval") => Known(Kind::TimedWrite),
        7 if is(name, b"evalsha") => Known(Kind::TimedWrite),
        // These pass over a field whose deadline has gone by on the replica's own clock.
        // `HGETEX ... PERSIST` arrives as HPERSIST from every known server, but might not from another.
        6 if timed == TimedCommands::Redis && is(name, b"hgetex") => Known(Kind::TimedWrite),
        8 if timed == TimedCommands::Redis && is(name, b"hpersist") => Known(Kind::TimedWrite),
        6 if timed == TimedCommands::EarlyValkey9 && is(name, b"hsetex") => Known(Kind::TimedWrite),

        _ => Known(Kind::Write),
    }
}

#[inline]
fn judge_xadd_option(word: &[u8]) -> Command {
    use Command::{Expects, Known};
    if matches!(word, [b'0'..=b'9' | b'*', ..]) {
        Known(Kind::Write)
    } else if is(word, b"maxlen") || is(word, b"minid") {
        Expects(Argument::XaddThreshold)
    } else if is(word, b"limit") {
        Expects(Argument::XaddValue)
    } else if is(word, b"nomkstream") || is(word, b"keepref") || is(word, b"delref") || is(word, b"acked") {
        Expects(Argument::XaddOptionOrId)
    } else {
        // With IDMP or IDMPAUTO, a replica takes the entry for a duplicate of one that the master had forgotten.
        // An option that is not known here may do as much.
        Known(Kind::TimedWrite)
    }
}

/// Whether `word` is `letters` in any case. `letters` holds only `a` to `z`, for which one bit is the case.
#[inline]
fn is<const N: usize>(word: &[u8], letters: &[u8; N]) -> bool {
    word.len() == N && word.iter().zip(letters).all(|(byte, letter)| byte | 0x20 == *letter)
}
