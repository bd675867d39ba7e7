//! Changes to the master's data that did not pass through the stream, as the store remembers them.

use serde::{Deserialize, Serialize};

use crate::protocol::{Offset, Position, ReplId};

/// Such a change moves no offset. So the changes are counted, and each snapshot says how many of them it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct OutsideChanges {
    pub noticed: u64,
    /// Tells this count from that of another proxy, or of another history. Proxies further down the chain compare it.
    pub id: Option<ReplId>,
    /// The most changes that any snapshot has held. Only the master has the rest.
    pub fetched: u64,
    /// The last change happened at or before this offset, if it was on this history.
    pub latest: Option<Offset>,
}

/// The master's number of keys at one place in the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct KeyCount {
    pub position: Position,
    pub keys: u64,
    /// How many changes the upstream has noticed, if it is a proxy that looks for them.
    pub noticed_above: Option<u64>,
    /// The upstream's `OutsideChanges::id`, which says what count `noticed_above` belongs to.
    #[serde(default)]
    pub counted_by: Option<ReplId>,
}

impl OutsideChanges {
    pub fn need_the_master(self) -> bool {
        self.fetched < self.noticed
    }
}
