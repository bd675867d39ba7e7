//! A replica driven step by step, for what a real one cannot be made to do or to show.

use std::io::{self, BufRead};
use std::sync::LazyLock;

use super::{Client, Port, encode};

/// Nothing listens there. The proxy may dial it, in search of a donor.
static ANNOUNCED: LazyLock<Port> = LazyLock::new(Port::reserve);

/// The answer to PSYNC.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Full {
        id: String,
        offset: u64,
    },
    Continue {
        id: String,
    },
    /// The error, without its `-`.
    Refused(String),
}

#[derive(Debug)]
pub struct RawReplica {
    pub client: Client,
}

impl RawReplica {
    /// Shakes hands as a replica that can load any RDB format.
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::handshake(Client::connect(port), ANNOUNCED.number())
    }

    /// The same on a connection that may have logged in already.
    #[track_caller]
    pub fn handshake(mut client: Client, announced_port: u16) -> Self {
        client.run(&["REPLCONF", "listening-port", &announced_port.to_string()]);
        client.run(&["REPLCONF", "capa", "eof", "capa", "psync2"]);
        Self::with_no_address(client)
    }

    /// Says only that it can load any snapshot.
    pub fn with_no_address(mut client: Client) -> Self {
        // Redis refuses this option.
        client.call(&["REPLCONF", "version", "99.0.0"]);
        Self { client }
    }

    /// `PSYNC ? -1`. Returns the snapshot's id and offset; [`Self::snapshot`] reads it.
    #[track_caller]
    pub fn full_sync(&mut self) -> (String, u64) {
        match self.psync(&["?", "-1"]) {
            Answer::Full { id, offset } => (id, offset),
            other => panic!("expected a full sync, got {other:?}"),
        }
    }

    /// Asks to go on as a replica that holds everything through `offset`.
    #[track_caller]
    pub fn resume(&mut self, id: &str, offset: u64) -> Answer {
        self.psync(&[id, &(offset + 1).to_string()])
    }

    #[track_caller]
    pub fn psync(&mut self, arguments: &[&str]) -> Answer {
        self.send_psync(arguments);
        self.answer()
    }

    #[track_caller]
    pub fn send_psync(&mut self, arguments: &[&str]) {
        self.client.send(&encode(&[&["PSYNC"], arguments].concat())).expect("send PSYNC");
    }

    #[track_caller]
    pub fn answer(&mut self) -> Answer {
        let line = self.line_after_keep_alives().expect("an answer to PSYNC");
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["+FULLRESYNC", id, offset] => {
                Answer::Full { id: id.to_owned(), offset: offset.parse().expect("an offset") }
            }
            ["+CONTINUE", id] => Answer::Continue { id: id.to_owned() },
            _ => Answer::Refused(line.strip_prefix('-').expect("an error").to_owned()),
        }
    }

    /// Reads an RDB in either framing. An error if the transfer is cut short.
    pub fn snapshot(&mut self) -> io::Result<Vec<u8>> {
        let header = self.line_after_keep_alives()?;
        if let Some(mark) = header.strip_prefix("$EOF:") {
            return self.read_to_mark(mark.as_bytes());
        }
        let length = header.strip_prefix('$').and_then(|length| length.parse().ok());
        self.client.bytes(length.ok_or_else(|| io::Error::other(format!("no RDB: {header:?}")))?)
    }

    /// The next `count` bytes of the stream. After a snapshot, ACK first.
    #[track_caller]
    pub fn stream(&mut self, count: u64) -> Vec<u8> {
        self.client.bytes(count as usize).expect("read the stream")
    }

    #[track_caller]
    pub fn ack(&mut self, offset: u64) {
        self.client.send(&encode(&["REPLCONF", "ACK", &offset.to_string()])).expect("send an ACK");
    }

    fn line_after_keep_alives(&mut self) -> io::Result<String> {
        let start = std::time::Instant::now();
        while start.elapsed() < super::DEADLINE {
            let line = self.client.line()?;
            if !line.is_empty() {
                return Ok(line);
            }
        }
        panic!("nothing but keep-alives until the deadline");
    }

    /// Like a real replica, this sees the mark only at the end of a read.
    fn read_to_mark(&mut self, mark: &[u8]) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(mark) {
            let chunk = self.client.stream.fill_buf()?;
            if chunk.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            bytes.extend_from_slice(chunk);
            let count = chunk.len();
            self.client.stream.consume(count);
        }
        bytes.truncate(bytes.len() - mark.len());
        Ok(bytes)
    }
}
