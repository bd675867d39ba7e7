//! Sends the stream to one replica: shared buffers near the head, files further back. It keeps no queue, and holds
//! no buffer while the socket is full, so a slow replica costs no memory.

pub(super) mod fan_out;

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::AsyncWrite;

use super::replica::connection::Connection;
use super::replica::ending::Ending;
use super::replica::writer::Writer;
use crate::store::{Cursor, Extent, MAX_PIECES, Next};
use fan_out::{FanOut, MAX_WRITE};

/// So that one replica's catching up is no long wait for a reader thread.
const MAX_FILE_PORTION: u64 = 8 << 20;

enum Step {
    Wrote { len: usize, more: bool },
    File(Extent),
    AtHead,
}

/// Returns `Ok` when the proxy is stopping and the replica has been sent everything.
pub async fn run(connection: &Connection<'_>, writer: &mut Writer, mut cursor: Cursor) -> Result<(), Ending> {
    let Connection { downstream, replica, .. } = connection;
    let proxy = &downstream.proxy;
    let mut heads = proxy.store.heads();
    let mut pieces = Vec::new();
    loop {
        heads.mark_unchanged();
        let (sent, more) = match poll_fn(|cx| poll_step(cx, &cursor, writer, &mut pieces)).await? {
            Step::Wrote { len, more } => (len as u64, more),
            Step::File(mut extent) => {
                extent.range.end = extent.range.end.min(extent.range.start + MAX_FILE_PORTION);
                // Boxed, so that replicas at the head carry no room for it.
                (Box::pin(writer.send_file(extent)).await?, true)
            }
            Step::AtHead if downstream.draining.is_cancelled() => return Ok(()),
            Step::AtHead => {
                match &writer.sink {
                    Some(sink) => {
                        let fan_out = FanOut::choose(&downstream.fan_outs);
                        let returned = fan_out.feed(cursor, sink.clone(), replica.shared()).await;
                        cursor = returned.ok_or_else(Ending::shutdown)?;
                    }
                    None => drop(heads.changed().await),
                }
                continue;
            }
        };
        cursor.advance(sent);
        replica.update(|progress| progress.sent = Some(cursor.at()));
        proxy.counters.sent_stream.inc_by(sent);
        if more {
            tokio::task::yield_now().await;
        }
    }
}

/// Looks the bytes up anew at each poll, and lets go of them if the socket is full.
fn poll_step(
    cx: &mut Context<'_>,
    cursor: &Cursor,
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
                if offered < MAX_WRITE {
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
