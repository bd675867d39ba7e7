//! A replica's place in the stream. A cursor keeps no bytes alive, so one that lags too far finds its bytes gone.

use std::sync::Arc;

use bytes::Bytes;

use crate::protocol::Offset;
use crate::store::disk::names::Extent;
use crate::store::handle::Store;
use crate::store::history::epoch::Epoch;

/// The most buffers that one write takes.
pub const MAX_PIECES: usize = 64;

#[derive(Clone)]
pub struct Cursor {
    store: Arc<Store>,
    epoch: Epoch,
    at: Offset,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    Memory,
    File(Extent),
    AtHead,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lost {
    /// The id changed, or bytes that the reader already has were taken back.
    HistoryChanged,
    BehindBacklog,
}

impl Cursor {
    /// `epoch` is that of the view on which the reader was promised the stream from `at`.
    pub fn new(store: Arc<Store>, epoch: Epoch, at: Offset) -> Self {
        Self { store, epoch, at }
    }

    pub fn at(&self) -> Offset {
        self.at
    }

    /// Whether both cursors will read the same bytes next.
    pub fn is_level_with(&self, other: &Self) -> bool {
        (self.epoch, self.at) == (other.epoch, other.at)
    }

    pub fn advance(&mut self, bytes: u64) {
        self.at = self.at + bytes;
    }

    /// Where the next bytes are. Those in memory are added to `pieces`.
    pub fn next(&self, pieces: &mut Vec<Bytes>) -> Result<Next, Lost> {
        let state = self.store.state.lock();
        if state.epoch != self.epoch || self.at > state.tail.head() {
            Err(Lost::HistoryChanged)
        } else if self.at == state.tail.head() {
            Ok(Next::AtHead)
        } else if self.at >= state.tail.start() {
            pieces.extend(state.tail.read(self.at).take(MAX_PIECES).map(|chunk| chunk.bytes));
            Ok(Next::Memory)
        } else {
            state.backlog.extent(self.at).map(Next::File).ok_or(Lost::BehindBacklog)
        }
    }
}
