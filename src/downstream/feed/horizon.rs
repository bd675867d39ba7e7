//! The offset before which the master would not have sent a replica any message.

use crate::protocol::Offset;
use crate::snapshots::freshness;
use crate::store::View;
use crate::upstream::LinkState;

#[derive(Clone, Copy, Debug, Default)]
pub struct Horizon {
    /// Messages that begin before this are blanked. It need not be a boundary, and the head may have yet to reach it.
    pub offset: Offset,
    /// The master was out of reach when the replica asked. It may have been further than anyone knew.
    pub is_open: bool,
}

impl Horizon {
    pub fn at(offset: Offset) -> Self {
        Self { offset, is_open: false }
    }

    /// Closes it if the master is back.
    pub fn update(&mut self, link: &LinkState, view: &View) {
        if self.is_open && link.phase.is_up() {
            *self = Self::at(self.offset.max(freshness::upstream_offset(link, view).unwrap_or_default()));
        }
    }
}
