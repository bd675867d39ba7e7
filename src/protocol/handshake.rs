//! The words of the replication handshake, in both directions.
//!
//! Proxies add three that Redis ignores: `capa min-offset=N` (the oldest snapshot that will do),
//! `capa proxy-link=K` (this is link K of a proxy, 1 being its main one), and `HELD n` and `QUIET 1` after an ACK.

use super::{Offset, Position, ReplId, Version, number, printable, resp};

/// What a replica says of itself with `REPLCONF` before it asks for the stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub host: Option<String>,
    pub port: Option<u16>,
    pub version: Option<Version>,
    pub eof: bool,
    pub psync2: bool,
    pub rdb_only: bool,
    pub proxy_link: Option<u8>,
    pub min_offset: Offset,
}

impl Hello {
    /// Takes the arguments of one `REPLCONF`. An error is the text of the reply.
    pub fn update(&mut self, arguments: &[Vec<u8>]) -> Result<(), String> {
        let (pairs, []) = arguments.as_chunks::<2>() else { return Err("ERR syntax error".into()) };
        for [option, value] in pairs {
            let invalid = || format!("ERR invalid value for REPLCONF {}", printable(option));
            match option.to_ascii_lowercase().as_slice() {
                b"listening-port" => self.port = Some(number(value).ok_or_else(invalid)?),
                b"ip-address" => self.host = Some(host_name(value).ok_or_else(invalid)?),
                b"version" => self.version = Some(Version::parse(value).ok_or_else(invalid)?),
                b"rdb-only" => self.rdb_only = number::<u8>(value).ok_or_else(invalid)? != 0,
                b"capa" => self.add_capability(&value.to_ascii_lowercase()),
                // Wishes that a plain, checksummed snapshot on one connection also satisfies.
                b"rdb-no-compress" | b"rdb-no-checksum" | b"set-cluster-node-id" => {}
                _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", printable(option))),
            }
        }
        Ok(())
    }

    fn add_capability(&mut self, name: &[u8]) {
        match name {
            b"eof" => self.eof = true,
            b"psync2" => self.psync2 = true,
            _ => {
                if let Some(offset) = name.strip_prefix(b"min-offset=").and_then(Offset::parse) {
                    self.min_offset = offset;
                } else if let Some(link) = name.strip_prefix(b"proxy-link=") {
                    self.proxy_link = number(link);
                }
            }
        }
    }
}

/// The name ends up in logs, INFO and metric labels, so it may hold nothing that could break out of them.
fn host_name(text: &[u8]) -> Option<String> {
    let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    ((1..=255).contains(&text.len()) && text.iter().all(allowed)).then(|| String::from_utf8_lossy(text).into_owned())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Psync {
    /// `SYNC`: no reply line, no ACKs.
    Legacy,
    /// `PSYNC ? -1`, or a position that cannot be one.
    Fresh,
    Resume(Position),
    /// From a master that is demoting itself in favour of whoever it asks.
    Failover,
}

impl Psync {
    pub fn parse(arguments: &[Vec<u8>]) -> Option<Self> {
        let [id, next_byte, rest @ ..] = arguments else { return None };
        if rest.iter().any(|word| word.eq_ignore_ascii_case(b"failover")) {
            return Some(Self::Failover);
        }
        let position = ReplId::parse(id).zip(Offset::parse_next_byte(next_byte));
        Some(position.map_or(Self::Fresh, |(id, offset)| Self::Resume(Position { id, offset })))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PsyncReply {
    Full(Position),
    Continue(Option<ReplId>),
}

impl PsyncReply {
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+CONTINUE"] => Some(Self::Continue(None)),
            [b"+CONTINUE", id] => Some(Self::Continue(Some(ReplId::parse(id)?))),
            [b"+FULLRESYNC", id, offset] => {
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

    pub fn encode(self) -> Vec<u8> {
        let parts = [("ACK", Some(self.applied)), ("FACK", self.fsynced), ("HELD", self.held)];
        let parts: Vec<_> = parts.into_iter().filter_map(|(name, offset)| Some((name, offset?.to_string()))).collect();
        let mut words = vec!["REPLCONF"];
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
        assert_eq!(hello, Hello { eof: true, min_offset: Offset::new(7), ..Hello::default() });
        for line in ["compression 1", "rdb-filter-only functions", "capa", "ip-address a,port=1", "ip-address a\nb"] {
            assert!(hello.update(&words(line)).is_err(), "{line}");
        }
    }

    #[test]
    fn the_meaningless_position_after_a_legacy_sync_is_no_position() {
        let id = ReplId::of('a');
        assert_eq!(Psync::parse(&words(&format!("{id} 0"))), Some(Psync::Fresh));
        assert_eq!(Psync::parse(&words(&format!("{id} 1"))), Some(Psync::Resume(Position::of('a', 0))));
        assert_eq!(Psync::parse(&words(&format!("{id} 1 FAILOVER"))), Some(Psync::Failover));
    }

    #[test]
    fn an_ack_survives_a_round_trip() {
        let ack =
            Ack { applied: Offset::new(9), fsynced: Some(Offset::new(5)), held: Some(Offset::new(12)), quiet: true };
        let (request, _) = resp::parse_request(&ack.encode()).unwrap().unwrap();
        assert_eq!(request, words("REPLCONF ACK 9 FACK 5 HELD 12 QUIET 1"));
        assert_eq!(Ack::parse(&request), Some(ack));
        assert_eq!(Ack::parse(&words("PING ack 1")), None);
    }
}
