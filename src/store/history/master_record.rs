//! What the proxy remembers about its master across restarts, mostly for the guard.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::protocol::{RdbFormat, ReplId, Server};
use crate::store::history::contact::Contact;
use crate::store::history::outside::{KeyCount, OutsideChanges};
use crate::store::history::profile::{Currency, MasterProfile};
use crate::store::history::saved_horizon::SavedHorizon;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct MasterRecord {
    pub server: Option<Server>,
    /// The format of the last snapshot.
    pub format: Option<RdbFormat>,
    /// The server that wrote the last snapshot which began to arrive. It can load that format, even one newer than we
    /// know.
    pub writer: Option<RdbWriter>,
    /// The master's key count when it was last seen on our history.
    pub keys: Option<u64>,
    pub last_contact: Timestamp,
    pub contact: Option<Contact>,
    pub profile: Option<MasterProfile>,
    pub currency: Currency,
    /// The last key count that has been compared with the stream.
    pub key_count: Option<KeyCount>,
    pub outside_changes: OutsideChanges,
    /// The horizons that replicas may have yet to pass, the oldest first.
    pub horizons: Vec<SavedHorizon>,
    pub hold: Option<Hold>,
    /// The run id of a master that an operator has chosen to follow, whatever it lost.
    pub accepted: Option<String>,
    /// One of our ids under which the master has gone back in time. So a server with this id need not have our stream.
    pub gone_back: Option<ReplId>,
    /// The replication ids of replicas that are held back, because they seem to have more than the master.
    pub held_back: Vec<ReplId>,
    /// The ids that an operator has released from `held_back`. A proxy with no history has no other place to note them.
    #[serde(skip)]
    pub released: Vec<ReplId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct RdbWriter {
    pub server: Server,
    pub format: RdbFormat,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Hold {
    pub reason: String,
    pub run_id: String,
    /// Set if the server is held off because it belongs to another deployment.
    #[serde(default)]
    pub stranger: Option<Stranger>,
    /// The id and keys of the held server when it last answered, whatever the reason for the hold.
    #[serde(default)]
    pub seen: Option<Stranger>,
}

/// What a server can still be recognised by after a restart has changed its run id.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Stranger {
    pub id: ReplId,
    pub keys: Option<u64>,
}

impl MasterRecord {
    /// The contact time and small moves of the key count change every second, and can wait for another save.
    pub(in crate::store) fn is_worth_saving(&self, saved: &Self) -> bool {
        let keys_moved = match (self.keys, saved.keys) {
            (Some(now), Some(then)) => now.abs_diff(then) > then / 16,
            (now, then) => now != then,
        };
        let contact_moved = match (&self.contact, &saved.contact) {
            (Some(now), Some(then)) => now.is_worth_saving(then),
            (now, then) => now != then,
        };
        let rest = Self {
            keys: saved.keys,
            key_count: saved.key_count,
            last_contact: saved.last_contact,
            contact: saved.contact.clone(),
            currency: saved.currency,
            ..self.clone()
        };
        let is_first_proof = self.currency.complete_at.is_some() && saved.currency.complete_at.is_none();
        keys_moved || is_first_proof || contact_moved || *saved != rest
    }
}
