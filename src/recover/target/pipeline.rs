//! A connection on which many commands are under way at once, and whose values may be too large to hold.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::protocol::{self, Info, resp};
use crate::upstream::ClientError;

const BUFFER_LEN: usize = 128 << 10;
/// The longest string that is read whole. By default a server allows no longer key.
const MAX_HELD_LEN: u64 = 512 << 20;

pub trait Duplex: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Duplex for T {}

/// The first line of a reply.
#[derive(Debug, PartialEq, Eq)]
pub enum ReplyHead {
    Status,
    Error(String),
    Integer(i64),
    Nil,
    /// That many bytes follow, and a line end.
    Bulk(u64),
    Array(u64),
}

impl ReplyHead {
    pub fn unexpected(self) -> ClientError {
        match self {
            Self::Error(text) => ClientError::Refused(text),
            other => ClientError::Unexpected(format!("{other:?}")),
        }
    }
}

pub struct Pipeline {
    stream: Box<dyn Duplex>,
    input: Box<[u8]>,
    /// The part of `input` that has not been taken.
    unread: std::ops::Range<usize>,
    output: Vec<u8>,
    /// The time limit for each read and write.
    patience: Duration,
    database: u32,
}

impl Pipeline {
    pub fn new(stream: impl Duplex + 'static, patience: Duration) -> Self {
        Self {
            stream: Box::new(stream),
            input: vec![0; BUFFER_LEN].into(),
            unread: 0..0,
            output: Vec::new(),
            patience,
            database: 0,
        }
    }

    /// Queues a command until the next `flush`.
    pub fn push(&mut self, words: &[&[u8]]) {
        self.push_header(b'*', words.len() as u64);
        words.iter().for_each(|word| self.push_word(word));
    }

    pub fn push_header(&mut self, kind: u8, number: u64) {
        self.output.push(kind);
        self.output.extend_from_slice(digits(number, &mut [0; 20]));
        self.output.extend_from_slice(b"\r\n");
    }

    pub fn push_word(&mut self, word: &[u8]) {
        self.push_header(b'$', word.len() as u64);
        self.output.extend_from_slice(word);
        self.output.extend_from_slice(b"\r\n");
    }

    pub fn push_number(&mut self, number: u64) {
        self.push_word(digits(number, &mut [0; 20]));
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(bytes);
    }

    pub fn is_full(&self) -> bool {
        self.output.len() >= BUFFER_LEN
    }

    pub async fn flush(&mut self) -> Result<(), ClientError> {
        let sent = async {
            self.stream.write_all(&self.output).await?;
            self.stream.flush().await
        };
        timeout(self.patience, sent).await.map_err(|_| ClientError::Timeout(self.patience))??;
        self.output.clear();
        Ok(())
    }

    pub fn unread(&self) -> &[u8] {
        &self.input[self.unread.clone()]
    }

    pub fn consume(&mut self, len: usize) -> &[u8] {
        self.unread.start += len;
        &self.input[self.unread.start - len..self.unread.start]
    }

    /// Reads once.
    pub async fn fill(&mut self) -> Result<(), ClientError> {
        self.input.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.unread.end == self.input.len() {
            return Err(ClientError::Unexpected("a line has no end".into()));
        }
        let read = timeout(self.patience, self.stream.read(&mut self.input[self.unread.end..])).await;
        match read.map_err(|_| ClientError::Timeout(self.patience))?? {
            0 => return Err(ClientError::Closed),
            len => self.unread.end += len,
        }
        Ok(())
    }

    /// Reads a line, without its line end. An empty line is a keep-alive.
    pub async fn line(&mut self) -> Result<&[u8], ClientError> {
        loop {
            if let Some(end) = memchr::memchr(b'\n', self.unread()) {
                return Ok(self.consume(end + 1).trim_ascii_end());
            }
            self.fill().await?;
        }
    }

    pub async fn head(&mut self) -> Result<ReplyHead, ClientError> {
        let line = self.line().await?;
        let number = |text: &[u8]| std::str::from_utf8(text).ok()?.parse::<i64>().ok();
        let length = |text, kind: fn(u64) -> ReplyHead| Some(number(text)?.try_into().map_or(ReplyHead::Nil, kind));
        let head = match line {
            [b'+', ..] => Some(ReplyHead::Status),
            [b'-', text @ ..] => Some(ReplyHead::Error(protocol::printable(text))),
            [b':', text @ ..] => number(text).map(ReplyHead::Integer),
            [b'$', text @ ..] => length(text, ReplyHead::Bulk),
            [b'*', text @ ..] => length(text, ReplyHead::Array),
            _ => None,
        };
        head.ok_or_else(|| ClientError::Unexpected(resp::RespError::Malformed.to_string()))
    }

    /// At least one byte, and at most `most`.
    pub async fn piece(&mut self, most: u64) -> Result<&[u8], ClientError> {
        if self.unread.is_empty() {
            self.fill().await?;
        }
        Ok(self.consume(self.unread.len().min(usize::try_from(most).unwrap_or(usize::MAX))))
    }

    /// The next reply, which has to be a string.
    pub async fn bulk(&mut self) -> Result<Vec<u8>, ClientError> {
        let len = match self.head().await? {
            ReplyHead::Bulk(len @ ..=MAX_HELD_LEN) => len as usize,
            other => return Err(other.unexpected()),
        };
        let mut bytes = Vec::with_capacity((len + 2).min(BUFFER_LEN));
        while bytes.len() < len + 2 {
            bytes.extend_from_slice(self.piece((len + 2 - bytes.len()) as u64).await?);
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    /// Sends a command at once. No reply may be outstanding.
    pub async fn send(&mut self, words: &[&str]) -> Result<(), ClientError> {
        self.push_bytes(&resp::command(words));
        self.flush().await
    }

    /// Like `send`, and then expects `+OK`.
    pub async fn order(&mut self, words: &[&str]) -> Result<(), ClientError> {
        self.send(words).await?;
        match self.head().await? {
            ReplyHead::Status => Ok(()),
            other => Err(other.unexpected()),
        }
    }

    /// A server that has only database 0 may refuse the command altogether, so it is sent only for a change.
    pub async fn select(&mut self, database: u32) -> Result<(), ClientError> {
        if database != self.database {
            self.order(&["SELECT", &database.to_string()]).await?;
            self.database = database;
        }
        Ok(())
    }

    /// Like `order`, for a command that answers with text.
    pub async fn text(&mut self, words: &[&str]) -> Result<String, ClientError> {
        self.send(words).await?;
        Ok(String::from_utf8_lossy(&self.bulk().await?).into_owned())
    }

    pub async fn info(&mut self) -> Result<Info, ClientError> {
        Info::parse(&self.text(&["INFO"]).await?).ok_or_else(|| ClientError::Unexpected("to INFO".into()))
    }
}

/// Formats a number. This runs several times for each key, where `format!` would take more time than all the rest.
fn digits(mut number: u64, buffer: &mut [u8; 20]) -> &[u8] {
    let mut start = buffer.len();
    loop {
        start -= 1;
        buffer[start] = b'0' + (number % 10) as u8;
        number /= 10;
        if number == 0 {
            return &buffer[start..];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn replies_are_read_however_they_are_split() {
        let (near, mut far) = tokio::io::duplex(3);
        tokio::spawn(async move { far.write_all(b"+OK\r\n$4\r\na\r\nb\r\n:-2\r\n$-1\r\n-ERR no\r\n?\r\n").await });
        let mut pipeline = Pipeline::new(near, Duration::from_secs(60));
        assert_eq!(pipeline.head().await.unwrap(), ReplyHead::Status);
        assert_eq!(pipeline.bulk().await.unwrap(), b"a\r\nb");
        for expected in [ReplyHead::Integer(-2), ReplyHead::Nil, ReplyHead::Error("ERR no".into())] {
            assert_eq!(pipeline.head().await.unwrap(), expected);
        }
        assert!(matches!(pipeline.head().await, Err(ClientError::Unexpected(_))));
        assert!(matches!(pipeline.head().await, Err(ClientError::Closed)));
    }

    #[test]
    fn numbers_of_any_size_are_written() {
        for number in [0, 9, 10, u64::MAX] {
            assert_eq!(digits(number, &mut [0; 20]), number.to_string().as_bytes());
        }
    }
}
