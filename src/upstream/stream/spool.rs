//! Keeps the master's stream on disk while a donor's snapshot arrives, so that the master need not buffer it.
//!
//! The stream cannot go into the store yet, which serves the old history until the new snapshot is whole. The file
//! has no name, so a crash leaves nothing behind.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use crc_fast::crc32_iscsi;
use rustix::fs::FallocateFlags;

use crate::config;
use crate::net::Inbox;
use crate::store::{ArrivalError, on_disk};
use crate::upstream::error::UpstreamError;

/// Less than this stays in the connection's buffer.
pub const CHUNK: usize = 256 * 1024;

pub struct Spool {
    dir: PathBuf,
    limit: u64,
    file: Option<Arc<File>>,
    chunks: VecDeque<Spooled>,
    end: u64,
}

struct Spooled {
    at: u64,
    len: usize,
    crc: u32,
}

impl Spool {
    pub fn new(storage: &config::StorageConfig) -> Self {
        Self { dir: storage.dir.clone(), limit: storage.backlog_size, file: None, chunks: VecDeque::new(), end: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// With more than a backlog after it, the snapshot would be of no use.
    pub fn is_full(&self) -> bool {
        self.chunks.front().is_some_and(|first| self.end - first.at >= self.limit)
    }

    /// Takes the inbox's bytes, once they make a chunk.
    pub async fn drain(&mut self, inbox: &mut Inbox) -> Result<(), UpstreamError> {
        let len = inbox.data().len();
        if len < CHUNK {
            return Ok(());
        }
        let bytes = inbox.take(len);
        let chunk = Spooled { at: self.end, len, crc: crc32_iscsi(&bytes) };
        let file = self.file.take();
        let dir = self.dir.clone();
        let written = on_disk(move || {
            let file = match file {
                Some(file) => file,
                None => Arc::new(tempfile::tempfile_in(dir)?),
            };
            file.write_all_at(&bytes, chunk.at)?;
            Ok(file)
        });
        self.file = Some(written.await.map_err(ArrivalError::Disk)?);
        self.end += len as u64;
        self.chunks.push_back(chunk);
        Ok(())
    }

    /// The oldest bytes.
    pub async fn take(&mut self) -> Result<Option<Bytes>, UpstreamError> {
        let Some((Spooled { at, len, crc }, file)) = self.chunks.pop_front().zip(self.file.clone()) else {
            return Ok(None);
        };
        if self.is_empty() {
            self.file = None;
            self.end = 0;
        }
        let read = on_disk(move || {
            let mut bytes = vec![0; len];
            file.read_exact_at(&mut bytes, at)?;
            // Where holes cannot be made, the space comes back with the file's end.
            let _ =
                rustix::fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, at, len as u64);
            if crc32_iscsi(&bytes) != crc {
                return Err(io::Error::other("the stream did not read back as it was written"));
            }
            Ok(Some(bytes.into()))
        });
        Ok(read.await.map_err(ArrivalError::Disk)?)
    }
}
