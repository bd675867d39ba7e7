//! A blocking RESP2 client that sends exactly what it is told to.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use super::{DEADLINE, loopback};

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// A simple or a bulk string.
    Text(String),
    Error(String),
    Int(i64),
    Array(Vec<Reply>),
    Nil,
}

impl Reply {
    #[track_caller]
    pub fn text(&self) -> &str {
        let Self::Text(text) = self else { panic!("expected text, got {self:?}") };
        text
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Self::Error(text) = self else { panic!("expected an error, got {self:?}") };
        text
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        let Self::Int(number) = self else { panic!("expected an integer, got {self:?}") };
        *number
    }

    #[track_caller]
    pub fn array(&self) -> &[Self] {
        let Self::Array(items) = self else { panic!("expected an array, got {self:?}") };
        items
    }
}

#[derive(Debug)]
pub struct Client {
    /// Open to tests that need the bytes themselves.
    pub stream: BufReader<TcpStream>,
}

impl Client {
    #[track_caller]
    pub fn connect(port: u16) -> Self {
        Self::try_connect(port).expect("connect")
    }

    pub fn try_connect(port: u16) -> io::Result<Self> {
        let socket = TcpStream::connect_timeout(&loopback(port), DEADLINE)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        Ok(Self { stream: BufReader::new(socket) })
    }

    /// An error reply is returned like any other.
    #[track_caller]
    pub fn call(&mut self, command: &[&str]) -> Reply {
        match self.try_call(command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {command:?}: {error}"),
        }
    }

    /// Panics on an error reply.
    #[track_caller]
    pub fn run(&mut self, command: &[&str]) -> Reply {
        let reply = self.call(command);
        assert!(!matches!(reply, Reply::Error(_)), "{command:?} failed: {reply:?}");
        reply
    }

    pub fn try_call(&mut self, command: &[&str]) -> io::Result<Reply> {
        self.send(&encode(command))?;
        self.reply()
    }

    /// Sends all the commands at once, then reads all the replies.
    pub fn pipeline(&mut self, commands: &[Vec<u8>]) -> io::Result<Vec<Reply>> {
        self.send(&commands.concat())?;
        commands.iter().map(|_| self.reply()).collect()
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)
    }

    pub fn reply(&mut self) -> io::Result<Reply> {
        let line = self.line()?;
        let invalid = || io::Error::new(ErrorKind::InvalidData, format!("not RESP: {line:?}"));
        let (kind, rest) = line.split_at_checked(1).ok_or_else(invalid)?;
        let length = || rest.parse::<usize>().map_err(|_| invalid());
        Ok(match kind {
            "+" => Reply::Text(rest.to_owned()),
            "-" => Reply::Error(rest.to_owned()),
            ":" => Reply::Int(rest.parse().map_err(|_| invalid())?),
            "$" | "*" if rest == "-1" => Reply::Nil,
            "$" => {
                let bytes = self.bytes(length()?)?;
                self.bytes(2)?;
                Reply::Text(String::from_utf8_lossy(&bytes).into_owned())
            }
            "*" => Reply::Array((0..length()?).map(|_| self.reply()).collect::<io::Result<_>>()?),
            _ => return Err(invalid()),
        })
    }

    /// One line, without its ending.
    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).to_owned())
    }

    pub fn bytes(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Whether the peer has hung up by now. It discards what has arrived.
    pub fn is_closed(&mut self) -> bool {
        self.stream.get_ref().set_nonblocking(true).expect("stop blocking");
        let end = io::copy(&mut self.stream, &mut io::sink());
        self.stream.get_ref().set_nonblocking(false).expect("block again");
        !end.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    /// Everything that arrives until the peer hangs up. Panics if the peer only falls silent.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the peer did not hang up");
        }
        bytes
    }
}

/// A command as a RESP array.
pub fn encode(command: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", command.len()).into_bytes();
    for word in command.iter().map(AsRef::as_ref) {
        bytes.extend_from_slice(format!("${}\r\n", word.len()).as_bytes());
        bytes.extend_from_slice(word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// The fields of one INFO reply.
#[derive(Clone, Debug)]
pub struct Info(pub BTreeMap<String, String>);

impl Info {
    pub fn parse(text: &str) -> Self {
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect())
    }

    /// Empty if there is no such field.
    pub fn text(&self, field: &str) -> String {
        self.0.get(field).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn number(&self, field: &str) -> u64 {
        let Ok(number) = self.text(field).parse() else { panic!("no number {field} in {self:?}") };
        number
    }
}
