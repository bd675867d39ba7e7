//! The horizons that replicas may have yet to pass. One that resumes short of its own is still sent no old message.

use serde::{Deserialize, Serialize};

use crate::protocol::{Offset, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedHorizon {
    /// A checksum of where the replica connects from, and of what it announces.
    pub replica: u32,
    /// Where its stream began.
    pub from: Offset,
    pub horizon: Position,
    /// The real one may lie further.
    pub is_open: bool,
    #[serde(skip)]
    pub sent: SentUntil,
}

/// How much of the stream the replica was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SentUntil {
    /// An earlier process fed it.
    #[default]
    Unknown,
    /// The connection of that number knows.
    Live(u64),
    Ended(Offset),
}

impl SavedHorizon {
    pub fn is_passed_at(&self, offset: Option<Offset>) -> bool {
        !self.is_open && offset >= Some(self.horizon.offset)
    }
}
