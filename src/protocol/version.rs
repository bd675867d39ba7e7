//! Server versions, the RDB format that each writes, and which commands are timed on each.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::commands::TimedCommands;
use super::rdb::RdbFormat;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Version {
    pub major: u16,
    pub minor: u16,
    pub patch: u16,
}

impl Version {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut parts = text.split(|byte| matches!(byte, b'.' | b'-')).map(super::text::number);
        Some(Self { major: parts.next()??, minor: parts.next()??, patch: parts.next()?? })
    }

    /// Whether a replica that announces this version can load a `VALKEY` snapshot.
    pub fn loads_valkey_format(self) -> bool {
        self.major >= 9
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.major, self.minor, self.patch)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Flavor {
    Redis,
    Valkey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Server {
    pub flavor: Flavor,
    pub version: Version,
}

impl Server {
    fn release(self) -> (u16, u16) {
        (self.version.major, self.version.minor)
    }

    /// The newest format that this server writes. For a release newer than this table, a lower bound.
    pub fn rdb_format(self) -> RdbFormat {
        match (self.flavor, self.release()) {
            (Flavor::Valkey, (9.., _)) => RdbFormat::Valkey(80),
            (Flavor::Valkey, _) => RdbFormat::Redis(11),
            (Flavor::Redis, (..=6, _)) => RdbFormat::Redis(9),
            (Flavor::Redis, (7, ..=1)) => RdbFormat::Redis(10),
            (Flavor::Redis, (7, ..=3)) => RdbFormat::Redis(11),
            (Flavor::Redis, (7, _) | (8, ..=5)) => RdbFormat::Redis(12),
            (Flavor::Redis, (8, ..=7)) => RdbFormat::Redis(13),
            (Flavor::Redis, _) => RdbFormat::Redis(14),
        }
    }

    /// The format that it writes for a replica that announces this version.
    pub fn rdb_format_for(self, announced: Option<Version>) -> RdbFormat {
        match self.rdb_format() {
            RdbFormat::Valkey(_) if !announced.is_some_and(Version::loads_valkey_format) => RdbFormat::Redis(11),
            format => format,
        }
    }

    /// Whether this server can load a snapshot that `writer` made in `format`. That holds beyond the table too.
    pub fn loads_from(self, writer: Self, format: RdbFormat) -> bool {
        let no_newer_release = self.flavor == writer.flavor && writer.release() <= self.release();
        no_newer_release || format.no_newer_than(self.rdb_format())
    }

    /// False only if this server is known not to load `format`. A release beyond the table may load a newer format.
    pub fn may_load(self, format: RdbFormat) -> bool {
        let future = Self { version: Version { major: u16::MAX, ..self.version }, ..self };
        let may_be_unknown = self.rdb_format() == future.rdb_format() && self.rdb_format().no_newer_than(format);
        format.no_newer_than(self.rdb_format()) || may_be_unknown
    }

    /// Whether it has every command that `master` can send.
    pub fn knows_commands_of(self, master: Self) -> bool {
        match (self.flavor, master.flavor) {
            (Flavor::Valkey, Flavor::Redis) => master.release() <= (7, 2),
            (Flavor::Redis, Flavor::Valkey) => false,
            _ => master.release() <= self.release(),
        }
    }

    /// Before Redis 7 the stream carries relative expiries, which a late replay lengthens.
    pub fn replicates_relative_expiries(self) -> bool {
        self.version.major < 7
    }
}

impl TimedCommands {
    /// The timed commands of `server`. A release that lacks a command never sends it, and one that is newer than we
    /// know is taken to behave like the newest that we do.
    pub fn of(server: Option<Server>) -> Self {
        match server.map(|server| (server.flavor, server.version)) {
            Some((Flavor::Valkey, Version { major: 9, minor: 0, patch: ..=1 })) => Self::EarlyValkey9,
            Some((Flavor::Valkey, _)) => Self::Valkey,
            Some((Flavor::Redis, _)) | None => Self::Redis,
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} {}", self.flavor, self.version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Scanner;

    fn server(flavor: Flavor, version: &str) -> Server {
        Server { flavor, version: Version::parse(version.as_bytes()).unwrap() }
    }

    #[test]
    fn a_donor_of_a_newer_format_is_unfit() {
        let master = server(Flavor::Redis, "7.4.1");
        assert!(master.loads_from(server(Flavor::Redis, "6.2.14"), RdbFormat::Redis(9)));
        assert!(master.loads_from(server(Flavor::Redis, "8.2.3"), RdbFormat::Redis(12)));
        assert!(!master.loads_from(server(Flavor::Redis, "8.2.3"), RdbFormat::Redis(13)));
        assert!(!master.loads_from(server(Flavor::Valkey, "9.1.2"), RdbFormat::Valkey(80)));
    }

    #[test]
    fn which_commands_are_timed_depends_on_the_server() {
        let timed = |server, name: &str| {
            let command = format!("*1\r\n${}\r\n{name}\r\n", name.len());
            Scanner::new(TimedCommands::of(server)).scan(command.as_bytes()).unwrap().last_timed.is_some()
        };
        assert!(timed(None, "HPERSIST"));
        assert!(timed(Some(server(Flavor::Redis, "11.0.0")), "HPERSIST"));
        assert!(!timed(Some(server(Flavor::Valkey, "11.0.0")), "HPERSIST"));
        assert!(timed(Some(server(Flavor::Valkey, "9.0.1")), "HSETEX"));
        assert!(!timed(Some(server(Flavor::Valkey, "9.0.2")), "HSETEX"));
    }

    #[test]
    fn an_unknown_release_trusts_its_own_kind() {
        let future = server(Flavor::Redis, "11.0.0-rc1");
        assert!(future.loads_from(future, RdbFormat::Redis(20)));
    }
}
