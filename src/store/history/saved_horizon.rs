//! The horizons that replicas may have yet to pass. A horizon is the offset up to which Pub/Sub messages are too old
//! for one replica. It is saved so that a replica which resumes before its horizon is still sent no old message.

use serde::{Deserialize, Serialize};

use crate::protocol::{Offset, Position};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedHorizon {
    /// A checksum of where the replica connects from, and of what it announces.
    pub replica: u32,
    /// The offset at which the replica's stream began.
    pub from: Offset,
    pub horizon: Position,
    /// True while the horizon is not final, so the real one may lie further on.
    pub is_open: bool,
    #[serde(skip)]
    pub sent: SentUntil,
}

/// How much of the stream the replica was sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SentUntil {
    /// An earlier process fed the replica.
    #[default]
    Unknown,
    /// The replica is still being fed, on the connection with this number.
    Live(u64),
    Ended(Offset),
}

impl SavedHorizon {
    pub fn is_passed_at(&self, offset: Option<Offset>) -> bool {
        !self.is_open && offset >= Some(self.horizon.offset)
    }
}
