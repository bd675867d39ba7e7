//! Hands a file to the disk while it is still being written, so that the sync at its end is short.

use std::fs::File;
use std::io;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use rustix::fs::Advice;

/// A sync begins each time that this much has been added, unless one is under way.
const STEP: u64 = 2 << 20;

/// What becomes of a file's pages once they are on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageCache {
    /// A server is about to load the file.
    Keep,
    /// They would push the files of a running proxy out.
    Drop,
}

pub struct Writeback {
    prompt: mpsc::SyncSender<()>,
    thread: JoinHandle<io::Result<()>>,
    added: u64,
}

impl Writeback {
    pub fn start(file: &File, pages: PageCache) -> io::Result<Self> {
        let file = file.try_clone()?;
        let (prompt, prompts) = mpsc::sync_channel(1);
        let sync = move |()| {
            file.sync_data()?;
            if pages == PageCache::Drop {
                let _ = rustix::fs::fadvise(&file, 0, None, Advice::DontNeed);
            }
            Ok(())
        };
        let thread =
            thread::Builder::new().name("writeback".into()).spawn(|| prompts.into_iter().try_for_each(sync))?;
        Ok(Self { prompt, thread, added: 0 })
    }

    pub fn note_added(&mut self, len: usize) {
        self.added += len as u64;
        if self.added >= STEP {
            self.added = 0;
            let _ = self.prompt.try_send(());
        }
    }

    /// The kernel reports a failed write to only one sync, so the caller's own may succeed although this fails.
    pub fn finish(self) -> io::Result<()> {
        drop(self.prompt);
        self.thread.join().unwrap_or_else(|_| Err(io::Error::other("the thread that syncs it has stopped")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sync_that_failed_on_the_way_fails_the_file() {
        // This device takes writes, but no sync.
        let mut writeback = Writeback::start(&File::open("/dev/null").unwrap(), PageCache::Keep).unwrap();
        writeback.note_added(STEP as usize);
        assert_eq!(writeback.finish().unwrap_err().kind(), io::ErrorKind::InvalidInput);
    }
}
