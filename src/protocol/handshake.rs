//! The words of the replication handshake, in both directions.
//!
//! Proxies add some that Redis ignores: `capa min-offset=N` (the oldest snapshot that will do), `capa proxy-zstd`,
//! `capa proxy-link=K` (this is link K of a proxy, 1 being its main one), and `HELD n` and `QUIET 1` after an ACK.

use super::position::{Offset, Position, ReplId};
use super::resp::{self, integer};
use super::text::{number, printable};
use super::version::Version;

const NODE_ID_LEN: usize = 40;

/// An invalid port, which Redis accepts and lists all the same. Sentinel skips such a replica, whereas it would
/// remember one with port 0 as dead.
pub const UNLISTED_PORT: &str = "65536";

/// As a capability, it asks for compression. At the end of the answer to `PSYNC`, it says that frames follow.
pub const ZSTD: &str = "proxy-zstd";

/// What a replica says of itself with `REPLCONF` before it asks for the stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub host: Option<String>,
    pub port: Option<u16>,
    pub version: Option<Version>,
    pub eof: bool,
    pub psync2: bool,
    pub rdb_only: bool,
    pub zstd: bool,
    pub proxy_link: Option<u8>,
    pub min_offset: Option<Offset>,
}

impl Hello {
    /// Whether this is a backup tool, such as `redis-cli --rdb`. No tail follows its snapshot, so the snapshot has to
    /// hold every write.
    pub fn is_backup(&self) -> bool {
        self.rdb_only && self.min_offset.is_none()
    }

    /// Takes the arguments of one `REPLCONF`. An error is the text of the reply.
    pub fn update(&mut self, arguments: &[Vec<u8>]) -> Result<(), String> {
        let (pairs, []) = arguments.as_chunks::<2>() else { return Err("ERR syntax error".into()) };
        for [option, value] in pairs {
            let invalid = || format!("ERR invalid value for REPLCONF {}", printable(option));
            let flag = || integer(value).filter(|flag| matches!(flag, 0 | 1)).map(|flag| flag == 1).ok_or_else(invalid);
            match option.to_ascii_lowercase().as_slice() {
                // Redis takes any integer.
                b"listening-port" => self.port = integer(value).ok_or_else(invalid)?.try_into().ok(),
                b"ip-address" => self.host = Some(host_name(value).ok_or_else(invalid)?),
                b"version" => self.version = Some(announced_version(value).ok_or_else(invalid)?),
                b"rdb-only" => self.rdb_only = flag()?,
                b"capa" => self.add_capability(&value.to_ascii_lowercase()),
                // These options need no action, since an ordinary checksummed snapshot on one connection satisfies them
                // too.
                b"rdb-no-compress" | b"rdb-no-checksum" => _ = flag()?,
                b"set-cluster-node-id" if value.len() == NODE_ID_LEN => {}
                _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", printable(option))),
            }
        }
        Ok(())
    }

    fn add_capability(&mut self, name: &[u8]) {
        match name {
            b"eof" => self.eof = true,
            b"psync2" => self.psync2 = true,
            _ if name == ZSTD.as_bytes() => self.zstd = true,
            _ => {
                if let Some(offset) = name.strip_prefix(b"min-offset=").and_then(Offset::parse) {
                    self.min_offset = Some(offset);
                } else if let Some(link) = name.strip_prefix(b"proxy-link=") {
                    self.proxy_link = number(link);
                }
            }
        }
    }
}

/// Parses a version as Valkey does: three numbers of a byte each, and nothing after them.
fn announced_version(text: &[u8]) -> Option<Version> {
    let parts: Option<Vec<u8>> = text.split(|&byte| byte == b'.').map(number).collect();
    Version::parse(text).filter(|_| parts.is_some_and(|parts| parts.len() == 3))
}

/// The name ends up in logs, INFO and metric labels, so it may hold nothing that could break out of them.
fn host_name(text: &[u8]) -> Option<String> {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    ((1..=255).contains(&text.len()) && text.iter().all(allowed)).then(|| String::from_utf8_lossy(text).into_owned())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Psync {
    /// The old `SYNC`, which gets no reply line and sends no ACKs.
    Legacy,
    /// `PSYNC ? -1`, or a position that cannot be one.
    Fresh,
    Resume(Position),
    /// `PSYNC … FAILOVER`, from a master that is demoting itself in favour of the server that it asks.
    Failover,
}

impl Psync {
    /// An error is the text of the reply.
    pub fn parse(arguments: &[Vec<u8>]) -> Result<Self, &'static str> {
        let [id, next_byte, rest @ ..] = arguments else {
            return Err("ERR wrong number of arguments for 'psync' command");
        };
        if rest.first().is_some_and(|word| word.eq_ignore_ascii_case(b"failover")) {
            return Ok(Self::Failover);
        }
        integer(next_byte).ok_or("ERR value is not an integer or out of range")?;
        let position = ReplId::parse(id).zip(Offset::parse_next_byte(next_byte));
        Ok(position.map_or(Self::Fresh, |(id, offset)| Self::Resume(Position { id, offset })))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PsyncReply {
    Full(Position),
    Continue(Option<ReplId>),
}

impl PsyncReply {
    /// Hosted services add fields of their own, which a stock replica ignores.
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+CONTINUE"] => Some(Self::Continue(None)),
            [b"+CONTINUE", id, ..] => Some(Self::Continue(ReplId::parse(id))),
            [b"+FULLRESYNC", id, offset, ..] => {
                Some(Self::Full(Position { id: ReplId::parse(id)?, offset: Offset::parse(offset)? }))
            }
            _ => None,
        }
    }

    pub fn encode(self) -> Vec<u8> {
        match self {
            Self::Full(Position { id, offset }) => format!("+FULLRESYNC {id} {offset}\r\n"),
            Self::Continue(Some(id)) => format!("+CONTINUE {id}\r\n"),
            Self::Continue(None) => "+CONTINUE\r\n".into(),
        }
        .into_bytes()
    }

    pub fn encode_compressed(self) -> Vec<u8> {
        [self.encode().trim_ascii_end(), b" ", ZSTD.as_bytes(), b"\r\n"].concat()
    }

    pub fn announces_compression(line: &[u8]) -> bool {
        line.rsplit(|&byte| byte == b' ').next() == Some(ZSTD.as_bytes())
    }
}

/// `REPLCONF ACK <applied> [FACK <fsynced>] [HELD <held>] [QUIET 1]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    pub applied: Offset,
    pub fsynced: Option<Offset>,
    /// A proxy's own head. It shows that proxy's lag, since `applied` speaks for the replicas behind it.
    pub held: Option<Offset>,
    /// From a proxy: no replica behind it has been heard since its last ACK, so this one is no sign of their life.
    pub quiet: bool,
}

impl Ack {
    pub fn parse(request: &[Vec<u8>]) -> Option<Self> {
        let (name, arguments) = request.split_first()?;
        let pairs = arguments.as_chunks::<2>().0;
        let value = |key: &[u8]| pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(key)).map(|[_, value]| value);
        let offset = |key| value(key).and_then(|value| Offset::parse(value));
        value(b"ack").filter(|_| name.eq_ignore_ascii_case(b"replconf"))?;
        Some(Self {
            applied: offset(b"ack").unwrap_or_default(),
            fsynced: offset(b"fack"),
            held: offset(b"held"),
            quiet: value(b"quiet").is_some(),
        })
    }

    /// `options` are names and values. A master takes them in silence, since it does not answer an ACK.
    pub fn encode(self, options: &[String]) -> Vec<u8> {
        let parts = [("ACK", Some(self.applied)), ("FACK", self.fsynced), ("HELD", self.held)];
        let parts: Vec<_> = parts.into_iter().filter_map(|(name, offset)| Some((name, offset?.to_string()))).collect();
        let mut words = vec!["REPLCONF"];
        words.extend(options.iter().map(String::as_str));
        words.extend(parts.iter().flat_map(|(name, offset)| [*name, offset]));
        if self.quiet {
            words.extend(["QUIET", "1"]);
        }
        resp::command(&words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<Vec<u8>> {
        line.split(' ').map(|word| word.as_bytes().to_vec()).collect()
    }

    #[test]
    fn options_that_would_change_the_bytes_are_refused() {
        let mut hello = Hello::default();
        assert_eq!(hello.update(&words("CAPA EOF capa rdb-channel-repl capa min-offset=7")), Ok(()));
        assert_eq!(hello, Hello { eof: true, min_offset: Some(Offset::new(7)), ..Hello::default() });
        for line in ["compression 1", "rdb-filter-only functions", "capa", "ip-address a,port=1", "ip-address a\nb"] {
            assert!(hello.update(&words(line)).is_err(), "{line}");
        }
    }

    #[test]
    fn the_meaningless_position_after_a_legacy_sync_is_no_position() {
        let id = ReplId::of('a');
        assert_eq!(Psync::parse(&words(&format!("{id} 0"))), Ok(Psync::Fresh));
        assert_eq!(Psync::parse(&words(&format!("{id} 1"))), Ok(Psync::Resume(Position::of('a', 0))));
        assert_eq!(Psync::parse(&words(&format!("{id} 1 FAILOVER"))), Ok(Psync::Failover));
    }

    #[test]
    fn an_ack_survives_a_round_trip() {
        let ack =
            Ack { applied: Offset::new(9), fsynced: Some(Offset::new(5)), held: Some(Offset::new(12)), quiet: true };
        let (request, _) = resp::parse_request(&ack.encode(&[])).unwrap().unwrap();
        assert_eq!(request, words("REPLCONF ACK 9 FACK 5 HELD 12 QUIET 1"));
        assert_eq!(Ack::parse(&request), Some(ack));
        assert_eq!(Ack::parse(&words("PING ack 1")), None);
    }
}
