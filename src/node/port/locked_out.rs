//! Guards replicas while the sidecar cannot read Redis itself, as when its password is out of date.
//!
//! That alone is no sign of lost data. So Redis is read with the replica's login, which it has just accepted.

use std::time::Duration;

use tokio::time::timeout;
use tracing::warn;

use super::handshake::Handshake;
use crate::node::shared::Node;
use crate::protocol::{Info, Psync, ReplId, Role};

const PATIENCE: Duration = Duration::from_secs(3);
pub const LOCKED_OUT: &str = "the sidecar cannot read INFO with its own login, so its guard cannot clear this master; \
                              check upstream.password, and that its user has +info";

impl Node {
    /// Whether Redis may be given this replica. `None` if Redis does not answer the replica's login either.
    pub(super) async fn judge_with_peers_login(&self, handshake: &Handshake, psync: Psync) -> Option<bool> {
        let read = async { handshake.login.connect(&self.proxy).await?.info().await };
        let info = timeout(PATIENCE, read).await.ok()?.ok()?;
        let followed = self.proxy.store.view().history.map(|history| history.id());
        let cleared = self.proxy.holding().is_none() && info.is_some_and(|info| wipes_nothing(psync, &info, followed));
        if !cleared && self.denials.is_due() {
            warn!(replica = %handshake.address(), "keeping a replica from a master: {LOCKED_OUT}");
        }
        Some(cleared)
    }
}

/// `followed` is the id that the sidecar was last on. A master that loses its data comes back under another.
fn wipes_nothing(psync: Psync, redis: &Info, followed: Option<ReplId>) -> bool {
    let is_the_same_master = followed == Some(redis.position.id);
    match psync {
        _ if redis.role != Role::Master => true,
        Psync::Resume(have) if redis.would_resume(have) => true,
        Psync::Resume(have) => {
            is_the_same_master && have.id == redis.position.id && have.offset <= redis.position.offset
        }
        _ => is_the_same_master,
    }
}
