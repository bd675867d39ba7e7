//! One connection that acts as a replica, and throws away what it gets.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use tokio_rustls::rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::servers::{DEADLINE, Port, encode, loopback};

/// Large enough that the reader's system calls do not limit a transfer.
pub const READ_SIZE: usize = 256 * 1024;

/// Where replicas connect.
#[derive(Clone)]
pub struct Endpoint {
    pub port: u16,
    pub tls: Option<Arc<ClientConfig>>,
}

/// A place in a replication stream.
#[derive(Clone)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

/// How the end of a snapshot is known.
pub enum Framing {
    Length(u64),
    Mark(Vec<u8>),
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Link {
    pub socket: TcpStream,
    stream: BufReader<Box<dyn Stream>>,
}

impl Link {
    /// With no handshake.
    pub fn over(socket: TcpStream, tls: Option<&Arc<ClientConfig>>) -> Self {
        socket.set_nodelay(true).expect("set TCP_NODELAY");
        socket.set_read_timeout(Some(DEADLINE)).expect("set a timeout");
        let plain = socket.try_clone().expect("duplicate a socket");
        let stream: Box<dyn Stream> = match tls {
            None => Box::new(plain),
            Some(config) => {
                let name = "localhost".try_into().expect("a name");
                let session = ClientConnection::new(Arc::clone(config), name).expect("start TLS");
                Box::new(StreamOwned::new(session, plain))
            }
        };
        Self { socket, stream: BufReader::new(stream) }
    }

    /// Connects and shakes hands.
    pub fn open(endpoint: &Endpoint) -> Self {
        let socket = TcpStream::connect(loopback(endpoint.port)).expect("connect");
        let mut link = Self::over(socket, endpoint.tls.as_ref());
        for command in introduction() {
            link.stream.get_mut().write_all(&command).expect("send a command");
            link.line();
        }
        link
    }

    pub fn resume(endpoint: &Endpoint, from: &Position) -> Self {
        let mut link = Self::open(endpoint);
        let answer = link.call(&["PSYNC", &from.id, &(from.offset + 1).to_string()]);
        assert!(answer.starts_with("+CONTINUE"), "cannot resume: {answer}");
        link
    }

    /// Asks for a full sync, and returns once the snapshot's first byte has arrived.
    pub fn begin_full_sync(&mut self) -> (Position, Framing) {
        let answer = self.call(&["PSYNC", "?", "-1"]);
        let ["+FULLRESYNC", id, offset] = answer.split(' ').collect::<Vec<_>>()[..] else {
            panic!("no full sync: {answer}")
        };
        let position = Position { id: id.to_owned(), offset: offset.parse().expect("an offset") };
        let header = self.line();
        let framing = match header.strip_prefix("$EOF:") {
            Some(mark) => Framing::Mark(mark.into()),
            None => Framing::Length(header[1..].parse().expect("a length")),
        };
        self.stream.fill_buf().expect("read a snapshot");
        (position, framing)
    }

    /// Reads the snapshot to its end, and returns its size.
    pub fn finish_full_sync(&mut self, framing: Framing) -> u64 {
        let mark = match framing {
            Framing::Length(length) => return discard(self, length),
            Framing::Mark(mark) => mark,
        };
        let mut buffer = vec![0; READ_SIZE];
        let mut tail = Vec::new();
        let mut total = 0;
        // Nothing follows the mark until an ACK is sent.
        while tail != mark {
            let count = self.read(&mut buffer).expect("read a snapshot");
            assert!(count > 0, "the snapshot was cut short");
            total += count;
            tail.extend_from_slice(&buffer[count.saturating_sub(mark.len())..count]);
            tail.drain(..tail.len().saturating_sub(mark.len()));
        }
        (total - mark.len()) as u64
    }

    pub fn full_sync(endpoint: &Endpoint) -> Position {
        let mut link = Self::open(endpoint);
        let (position, framing) = link.begin_full_sync();
        link.finish_full_sync(framing);
        position
    }

    pub fn ack(&mut self, offset: u64) {
        self.send(&["REPLCONF", "ACK", &offset.to_string()]);
    }

    fn send(&mut self, command: &[&str]) {
        self.stream.get_mut().write_all(&encode(command)).expect("send a command");
    }

    fn call(&mut self, command: &[&str]) -> String {
        self.send(command);
        self.line()
    }

    /// The next line that is not a keep-alive.
    fn line(&mut self) -> String {
        let mut lines = self.stream.by_ref().lines().map(|line| line.expect("read a line"));
        lines.find(|line| !line.is_empty()).expect("the peer hung up")
    }
}

/// What a new replica says before PSYNC. Each has a name of its own. A proxy may dial their port to ask for a
/// snapshot, so that is one which is kept free.
pub fn introduction() -> Vec<Vec<u8>> {
    static PORT: LazyLock<Port> = LazyLock::new(Port::reserve);
    static NUMBER: AtomicU32 = AtomicU32::new(1);

    vec![
        encode(&["REPLCONF", "listening-port", &PORT.number().to_string()]),
        encode(&["REPLCONF", "ip-address", &format!("replica-{}.invalid", NUMBER.fetch_add(1, Relaxed))]),
        encode(&["REPLCONF", "capa", "eof", "capa", "psync2"]),
        encode(&["REPLCONF", "version", "99.0.0"]),
    ]
}

impl Read for Link {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer)
    }
}

/// Reads exactly `length` bytes, and returns that count.
pub fn discard(reader: &mut impl Read, length: u64) -> u64 {
    let mut buffer = vec![0; READ_SIZE];
    let mut rest = reader.take(length);
    while rest.read(&mut buffer).expect("read") > 0 {}
    assert_eq!(rest.limit(), 0, "the transfer was cut short");
    length
}
