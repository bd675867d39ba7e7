//! Sends a replica the stream up to its horizon, with a blank in place of each message and hello.
//!
//! Stretches that the marks show to have none go out as they are stored. The rest is read a window at a time, which is
//! all that a replica holds here. Invariant: between two steps the cursor stands at the end of a command.

use std::ops::Range;

use tokio::io::AsyncWriteExt;

use super::Feed;
use super::horizon::HorizonKeeper;
use crate::downstream::replica::ending::Ending;
use crate::protocol::{Blank, Blanked, Offset, PADDING, ScanError, Scanner};
use crate::reasons::Disconnect;
use crate::store::Next;

const WINDOW: u64 = 64 * 1024;

impl Feed<'_> {
    /// Returns once no message that begins before the horizon is left to send, or the proxy is stopping.
    pub(super) async fn blank_until(&mut self, keeper: &HorizonKeeper<'_>) -> Result<(), Ending> {
        let downstream = self.connection.downstream;
        let proxy = &downstream.proxy;
        let replays = proxy.settings().config.snapshot.replay_messages;
        let blanked = if replays { Blanked::Hellos } else { Blanked::HellosAndMessages };
        let mut heads = proxy.store.heads();
        loop {
            heads.mark_unchanged();
            let at = self.cursor.at();
            let view = proxy.store.view();
            let horizon = keeper.get();
            // A message is marked only when it is whole, so nothing is known beyond the last boundary.
            let known = view.resume;
            let clear_until = view.marks.messages_begin(at, replays).unwrap_or(known).min(known).max(at);
            drop(view);
            // This fails if the view was of another history than the cursor's.
            self.cursor.next(&mut Vec::new())?;

            // A message beyond an open horizon waits for it to close, unless the proxy is stopping.
            let is_draining = downstream.draining.is_cancelled();
            let decided = if horizon.is_open() && !is_draining { known.min(horizon.offset) } else { known };
            if clear_until >= horizon.offset && !horizon.is_open() {
                return Ok(());
            } else if clear_until > at {
                self.send_as_stored(clear_until).await?;
            } else if decided > at {
                self.send_window(blanked, if horizon.is_open() { decided } else { horizon.offset }, decided).await?;
            } else if is_draining {
                return Ok(());
            } else {
                self.writer.half.flush().await?;
                let _ = heads.changed().await;
            }
        }
    }

    async fn send_as_stored(&mut self, until: Offset) -> Result<(), Ending> {
        while self.cursor.at() < until {
            if !self.send_next(until).await? {
                return Err(Ending::history_changed());
            }
        }
        Ok(())
    }

    /// Sends at least one command. `known` is a boundary.
    async fn send_window(&mut self, blanked: Blanked, horizon: Offset, known: Offset) -> Result<(), Ending> {
        let at = self.cursor.at();
        let mut window = self.read_window(at..known).await?;
        let whole = blanked.apply(&mut window, horizon.since(at)).map_err(not_at_a_command)?;
        if whole > 0 {
            return self.send_in_place(&window[..whole]).await;
        }
        drop(window);
        let (end, is_covered) = self.find_end_of_command(blanked, known).await?;
        if is_covered && at < horizon { self.send_blank(end.since(at)).await } else { self.send_as_stored(end).await }
    }

    /// For a command that is longer than a window. Also says whether `blanked` covers it.
    async fn find_end_of_command(&mut self, blanked: Blanked, known: Offset) -> Result<(Offset, bool), Ending> {
        let mut scanner = Scanner::default();
        let mut reached = self.cursor.at();
        while reached < known {
            let window = self.read_window(reached..known).await?;
            let mut rest = &window[..];
            let found = blanked.covers_next(&mut scanner, &mut rest).map_err(not_at_a_command)?;
            reached = reached + (window.len() - rest.len()) as u64;
            if let Some(is_covered) = found {
                return Ok((reached, is_covered));
            }
            tokio::task::yield_now().await;
        }
        Err(Ending::new(Disconnect::Protocol, "it resumed from the middle of a command"))
    }

    async fn send_blank(&mut self, len: u64) -> Result<(), Ending> {
        let Blank { opening, mut padding, closing } = Blank::of(len);
        self.send_in_place(&opening).await?;
        let filler = vec![PADDING; WINDOW as usize];
        while padding > 0 {
            let portion = padding.min(WINDOW);
            self.send_in_place(&filler[..portion as usize]).await?;
            padding -= portion;
        }
        self.send_in_place(closing).await
    }

    /// Sends `bytes` in place of as many of the stream. A replica that is loading may take nothing for long, so the
    /// only limit on the wait is the watchdog's.
    async fn send_in_place(&mut self, bytes: &[u8]) -> Result<(), Ending> {
        let mut rest = bytes;
        while !rest.is_empty() {
            let len = self.writer.half.write(rest).await?;
            if len == 0 {
                return Err(std::io::Error::from(std::io::ErrorKind::WriteZero).into());
            }
            self.advance(len as u64);
            rest = &rest[len..];
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    /// The beginning of `range`, from memory or from the files.
    async fn read_window(&mut self, range: Range<Offset>) -> Result<Vec<u8>, Ending> {
        let len = range.end.since(range.start).min(WINDOW) as usize;
        let mut window = Vec::with_capacity(len);
        let mut pieces = Vec::new();
        while window.len() < len {
            let mut cursor = self.cursor.clone();
            cursor.advance(range.start.since(cursor.at()) + window.len() as u64);
            match cursor.next(&mut pieces)? {
                Next::Memory => {
                    for piece in pieces.drain(..) {
                        window.extend_from_slice(&piece[..piece.len().min(len - window.len())]);
                    }
                }
                Next::File(mut extent) => {
                    extent.range.end = extent.range.end.min(extent.range.start + (len - window.len()) as u64);
                    window.extend(self.writer.read_file(extent).await?.unwrap_or_default());
                }
                Next::AtHead => return Err(Ending::history_changed()),
            }
        }
        Ok(window)
    }
}

fn not_at_a_command(error: ScanError) -> Ending {
    Ending::new(Disconnect::Protocol, format!("it resumed from the middle of a command: {error}"))
}
