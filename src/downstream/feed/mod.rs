//! Sends the stream to one replica: shared buffers near the head, files further back. It keeps no queue, and holds
//! no buffer while the socket is full, so a slow replica costs no memory.

mod blanking;
pub(super) mod fan_out;
pub(super) mod horizon;

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::AsyncWrite;

use super::replica::connection::Connection;
use super::replica::ending::Ending;
use super::replica::writer::Writer;
use crate::protocol::Offset;
use crate::store::{Cursor, Extent, MAX_PIECES, Next};
use fan_out::{FanOut, MAX_WRITE};
use horizon::HorizonKeeper;

/// So that one replica's catching up is no long wait for a reader thread.
const MAX_FILE_PORTION: u64 = 8 << 20;

enum Step {
    Wrote { len: usize, more: bool },
    File(Extent),
    AtHead,
}

struct Feed<'a> {
    connection: &'a Connection<'a>,
    writer: &'a mut Writer,
    cursor: Cursor,
    /// Empty between two steps.
    pieces: Vec<Bytes>,
}

/// Returns `Ok` when the proxy is stopping and the replica has been sent everything.
pub async fn run(
    connection: &Connection<'_>,
    writer: &mut Writer,
    cursor: Cursor,
    horizon: &HorizonKeeper<'_>,
) -> Result<(), Ending> {
    let Connection { downstream, replica, .. } = connection;
    let mut feed = Feed { connection, writer, cursor, pieces: Vec::new() };
    // A proxy gets the real bytes, and blanks them for its own replicas.
    if connection.hello.proxy_link.is_none() {
        // Boxed, so that replicas at the head carry no room for it.
        Box::pin(horizon.close_during(feed.blank_until(horizon))).await?;
    }
    let mut heads = downstream.proxy.store.heads();
    loop {
        heads.mark_unchanged();
        if feed.send_next(Offset::UNBOUNDED).await? {
            continue;
        }
        if downstream.draining.is_cancelled() {
            return Ok(());
        }
        match &feed.writer.sink {
            Some(sink) => {
                let fan_out = FanOut::choose(&downstream.fan_outs);
                let returned = fan_out.feed(feed.cursor, sink.clone(), replica.shared()).await;
                feed.cursor = returned.ok_or_else(Ending::shutdown)?;
            }
            None => drop(heads.changed().await),
        }
    }
}

impl Feed<'_> {
    /// Sends some of the stream before `until`, as it is stored. False if the cursor is at the head.
    async fn send_next(&mut self, until: Offset) -> Result<bool, Ending> {
        let Self { writer, cursor, pieces, .. } = self;
        let limit = until.since(cursor.at());
        let (sent, more) = match poll_fn(|cx| poll_step(cx, cursor, limit, writer, pieces)).await? {
            Step::Wrote { len, more } => (len as u64, more),
            Step::File(mut extent) => {
                extent.range.end = extent.range.end.min(extent.range.start + limit.min(MAX_FILE_PORTION));
                // Boxed, so that replicas at the head carry no room for it.
                (Box::pin(writer.send_file(extent)).await?, true)
            }
            Step::AtHead => return Ok(false),
        };
        self.advance(sent);
        if more {
            tokio::task::yield_now().await;
        }
        Ok(true)
    }

    fn advance(&mut self, sent: u64) {
        self.cursor.advance(sent);
        self.connection.replica.update(|progress| progress.sent = Some(self.cursor.at()));
        self.connection.downstream.proxy.counters.sent_stream.inc_by(sent);
    }
}

/// Looks the bytes up anew at each poll, and lets go of them if the socket is full.
fn poll_step(
    cx: &mut Context<'_>,
    cursor: &Cursor,
    limit: u64,
    writer: &mut Writer,
    pieces: &mut Vec<Bytes>,
) -> Poll<Result<Step, Ending>> {
    let half = Pin::new(&mut writer.half);
    match cursor.next(pieces)? {
        Next::File(extent) => Poll::Ready(Ok(Step::File(extent))),
        Next::AtHead => half.poll_flush(cx).map_ok(|()| Step::AtHead).map_err(Ending::from),
        Next::Memory => {
            let mut slices = [IoSlice::new(&[]); MAX_PIECES];
            let mut count = 0;
            let mut offered = 0;
            for piece in pieces.iter() {
                let room = usize::try_from(limit).unwrap_or(usize::MAX) - offered;
                if offered < MAX_WRITE && room > 0 {
                    let piece = &piece[..piece.len().min(room)];
                    slices[count] = IoSlice::new(piece);
                    count += 1;
                    offered += piece.len();
                }
            }
            let written = if count == 1 {
                half.poll_write(cx, &slices[0])
            } else {
                half.poll_write_vectored(cx, &slices[..count])
            };
            let cut_short = count < pieces.len() || count == MAX_PIECES;
            pieces.clear();
            let len = ready!(written)?;
            Poll::Ready(Ok(Step::Wrote { len, more: cut_short || len < offered }))
        }
    }
}
