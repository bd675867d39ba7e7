//! Reads the stream in batches. A quiet stream is passed on at once; a busy one is gathered for as long as
//! `pace` says, since one write to each replica for many commands is where the CPU is saved.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::net::{Pause, without_waiting};
use crate::protocol::{Scanned, Scanner, TimedCommands};
use crate::proxy::Proxy;
use crate::store::Piece;
use crate::upstream::connection::client::Client;
use crate::upstream::error::UpstreamError;

/// Larger batches save nothing more, and fall out of the processor's cache while they are fanned out.
const MAX_BATCH: usize = 1024 * 1024;
/// The longest that the socket goes unread, and so the longest that a first GETACK can go unnoticed.
const MAX_BLIND: Duration = Duration::from_millis(1);
/// After a GETACK, every packet is looked at for this long: clients that WAIT tend to do so again.
const WATCHFUL_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Gathered {
    pub pieces: Vec<Piece>,
    pub len: usize,
    pub getack: bool,
}

pub struct Gatherer<'a> {
    proxy: &'a Proxy,
    scanner: Scanner,
    pause: Pause,
    batch: Gathered,
    /// How much of the client's inbox the scanner has seen, and what it found there.
    scanned: usize,
    found: Scanned,
    /// What arrives before this is gathered.
    due: Instant,
    /// The last batch had to wait, so the next probably will: pause without looking first.
    busy: bool,
    watchful_until: Instant,
}

impl<'a> Gatherer<'a> {
    pub fn new(proxy: &'a Proxy, timed: TimedCommands) -> std::io::Result<Self> {
        let now = Instant::now();
        Ok(Self {
            proxy,
            scanner: Scanner::new(timed),
            pause: Pause::new()?,
            batch: Gathered::default(),
            scanned: 0,
            found: Scanned::default(),
            due: now,
            busy: false,
            watchful_until: now,
        })
    }

    /// Waits until a batch is due. Safe to cancel.
    pub async fn gather(&mut self, master: &mut Client) -> Result<(), UpstreamError> {
        self.scan(master)?;
        loop {
            let now = Instant::now();
            let early = self.due.saturating_duration_since(now);
            if self.batch.len > 0 && (early.is_zero() || self.batch.getack || self.batch.is_full()) {
                return Ok(());
            }
            if self.batch.len == 0 && (early.is_zero() || !self.busy) {
                self.busy = false;
                fill(self.proxy, master).await?;
            } else if now < self.watchful_until {
                tokio::select! {
                    biased;
                    read = fill(self.proxy, master) => read?,
                    waited = self.pause.wait(early) => waited?,
                }
            } else {
                self.busy = true;
                master.stream.socket().unwatch();
                self.pause.wait(early.min(MAX_BLIND)).await?;
                try_fill(self.proxy, master).await?;
            }
            // A short read has emptied a plain socket. TLS hands over a record at a time.
            while self.scan(master)? && !self.batch.is_full() && try_fill(self.proxy, master).await? {}
        }
    }

    /// Adds bytes that precede all that is in the client's inbox.
    pub fn add_earlier(&mut self, bytes: Bytes) -> Result<(), UpstreamError> {
        let found = self.scanner.scan(&bytes)?;
        self.batch.getack |= found.getack;
        self.batch.len += bytes.len();
        self.batch.pieces.push(Piece { bytes, scanned: found });
        Ok(())
    }

    /// Scans what is new in the inbox. True if the socket may hold more.
    fn scan(&mut self, master: &mut Client) -> Result<bool, UpstreamError> {
        let new = &master.inbox.data()[self.scanned..];
        if new.is_empty() {
            return Ok(false);
        }
        let found = self.scanner.scan(new)?;
        self.batch.getack |= found.getack;
        self.found.extend(self.scanned, found);
        self.batch.len += new.len();
        self.scanned += new.len();
        let full = master.inbox.is_full();
        if full {
            self.seal(master);
        }
        Ok(full || master.stream.is_encrypted())
    }

    fn seal(&mut self, master: &mut Client) {
        if self.scanned > 0 {
            let bytes = master.inbox.take(std::mem::take(&mut self.scanned));
            self.batch.pieces.push(Piece { bytes, scanned: std::mem::take(&mut self.found) });
        }
    }

    pub fn take(&mut self, master: &mut Client) -> Gathered {
        self.seal(master);
        if self.batch.getack {
            self.watchful_until = Instant::now() + WATCHFUL_FOR;
        }
        std::mem::take(&mut self.batch)
    }

    /// Gathers whatever arrives within `delay` from now into one batch.
    pub fn hold_for(&mut self, delay: Duration) {
        self.due = Instant::now() + delay;
    }
}

impl Gathered {
    /// It was cut short for its size, so more is waiting.
    pub fn is_full(&self) -> bool {
        self.len >= MAX_BATCH
    }
}

async fn fill(proxy: &Proxy, master: &mut Client) -> std::io::Result<()> {
    master.inbox.fill_with(&mut master.stream, || proxy.stream_buffer()).await
}

/// Reads only if that takes no waiting.
async fn try_fill(proxy: &Proxy, master: &mut Client) -> std::io::Result<bool> {
    Ok(without_waiting(fill(proxy, master)).await.transpose()?.is_some())
}
