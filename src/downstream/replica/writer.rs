//! The sending half of a replica's connection: bytes from memory, or verified bytes from a file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::connection::Connection;
use super::ending::Ending;
use crate::net::{Compressor, Sink, Stream, without_waiting};
use crate::protocol::PsyncReply;
use crate::proxy::Proxy;
use crate::reasons::Disconnect;
use crate::store::{Extent, FileError, FileReader};

/// How much of a file is read at a time for a replica whose bytes are encrypted or compressed.
const COPIED_PORTION: u64 = 256 * 1024;
/// A sender that is blocked looks this often at whether its bytes still exist.
const BLOCKED_RECHECK: Duration = Duration::from_millis(500);

pub struct Writer {
    pub half: Compressor<WriteHalf<Stream>>,
    /// `None` under TLS or compression.
    pub sink: Option<Sink>,
    /// Its place among the compressed links.
    place: Option<OwnedSemaphorePermit>,
    reader: FileReader,
    proxy: Arc<Proxy>,
    /// Since when the socket has taken nothing.
    blocked_since: Option<Instant>,
}

impl Writer {
    pub fn new(half: WriteHalf<Stream>, sink: Option<Sink>, proxy: Arc<Proxy>) -> Self {
        let reader = FileReader::new(proxy.store.clone());
        Self { half: Compressor::new(half), sink, place: None, reader, proxy, blocked_since: None }
    }

    fn patience(&self) -> Duration {
        self.proxy.settings.load().config.downstream.timeout
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Ending> {
        let patience = self.patience();
        let sent = async {
            self.half.write_all(bytes).await?;
            self.half.flush().await
        };
        Ok(timeout(patience, sent).await.map_err(|_| Ending::timeout())??)
    }

    /// Grants a `PSYNC`. All that follows is compressed if the replica has asked for that.
    pub async fn grant(&mut self, connection: &Connection<'_>, reply: PsyncReply) -> Result<(), Ending> {
        // Without psync2, `+CONTINUE` has no fields to add one to.
        if !(connection.hello.zstd && connection.hello.psync2) {
            return self.send(&reply.encode()).await;
        }
        self.place = connection.downstream.compressed_links.clone().try_acquire_owned().ok();
        if self.place.is_none() {
            warn!(replica = %connection.replica.address, "too many compressed links; sending plain bytes");
            return self.send(&reply.encode()).await;
        }
        self.send(&reply.encode_compressed()).await?;
        self.sink = None;
        Ok(self.half.begin(self.proxy.counters.compressed_sent.clone())?)
    }

    /// Fails once the socket has taken nothing for the whole timeout.
    pub fn check_blocked(&self) -> Result<(), Ending> {
        if self.blocked_since.is_some_and(|since| since.elapsed() > self.patience()) {
            Err(Ending::timeout())
        } else {
            Ok(())
        }
    }

    /// Sends the beginning of `extent`, and returns how much that was. Zero means: look again, then call again.
    pub async fn send_file(&mut self, mut extent: Extent) -> Result<u64, Ending> {
        let patience = self.patience();
        let blocked_since = *self.blocked_since.get_or_insert_with(Instant::now);
        let sent = if let Some(sink) = &self.sink {
            let Ok(ready) = timeout(BLOCKED_RECHECK, sink.writable()).await else { return Ok(0) };
            ready?;
            let reading = self.reader.read(extent, sink.clone(), |sink, file, range| sink.send(file, range));
            finish(reading, patience).await?.map_or(0, |(sent, _)| sent)
        } else {
            // TLS and compression take what fits their buffers. The rest is read again, so a frozen replica holds no more.
            let Ok(flushed) = timeout(BLOCKED_RECHECK, self.half.flush()).await else { return Ok(0) };
            flushed?;
            extent.range.end = extent.range.end.min(extent.range.start + COPIED_PORTION);
            let Some(bytes) = self.read_file(extent).await? else { return Ok(0) };
            let mut sent = timeout(BLOCKED_RECHECK, self.half.write(&bytes)).await.unwrap_or(Ok(0))?;
            while sent < bytes.len()
                && let Some(len @ 1..) = without_waiting(self.half.write(&bytes[sent..])).await.transpose()?
            {
                sent += len;
            }
            sent as u64
        };
        self.blocked_since = (sent == 0).then_some(blocked_since);
        Ok(sent)
    }

    /// `None` if the bytes were trimmed meanwhile.
    pub async fn read_file(&mut self, extent: Extent) -> Result<Option<Vec<u8>>, Ending> {
        let patience = self.patience();
        Ok(finish(self.reader.read(extent, Vec::new(), copy), patience).await?.map(|(_, bytes)| bytes))
    }

    /// Ends our side. The caller then waits for the peer's, since closing on unread ACKs would reset the connection
    /// and take unsent bytes with it.
    pub async fn close(&mut self) -> Result<(), Ending> {
        Ok(timeout(self.patience(), self.half.shutdown()).await.map_err(|_| Ending::timeout())??)
    }
}

/// `None` if the bytes were trimmed meanwhile.
async fn finish<T>(
    reading: impl Future<Output = Result<T, FileError>>,
    patience: Duration,
) -> Result<Option<T>, Ending> {
    match timeout(patience, reading).await {
        Ok(Err(FileError::Gone { damaged: false })) => Ok(None),
        Ok(read) => Ok(Some(read?)),
        Err(_) => Err(Ending::new(Disconnect::Timeout, "the disk did not deliver its next bytes")),
    }
}

fn copy(bytes: &mut Vec<u8>, file: &File, range: Range<u64>) -> io::Result<u64> {
    let start = bytes.len();
    let len = range.end - range.start;
    bytes.resize(start + len as usize, 0);
    file.read_exact_at(&mut bytes[start..], range.start).map(|()| len)
}
