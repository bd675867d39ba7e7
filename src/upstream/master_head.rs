//! Where the top master stood at a known time. A link that is up proves nothing about that: it may have gone silent,
//! or lead to a proxy that lags or is cut off. So each proxy passes the last look on, with its age.

use std::time::Instant;

use crate::protocol::{Info, Position};
use crate::proxy::Proxy;

#[derive(Clone, Copy, Debug)]
pub struct MasterHead {
    pub position: Position,
    /// All that the master had written by this time lies before `position`.
    pub as_of: Instant,
}

impl MasterHead {
    /// `asked` is when the question went out. A real replica cannot say where its master is, so its own position stands
    /// in while it is linked.
    pub(super) fn told_by(info: &Info, asked: Instant) -> Option<Self> {
        match info.background.master_head {
            Some((position, age)) => Some(Self { position, as_of: asked.checked_sub(age)? }),
            None => (info.is_linked() && !info.loading).then_some(Self { position: info.position, as_of: asked }),
        }
    }

    pub fn latest(proxy: &Proxy) -> Option<Self> {
        let link = proxy.link.state();
        if link.info().is_some() || !link.phase.is_up() {
            return proxy.watch.master_head.get();
        }
        // With no INFO, there is only the stream to go by.
        let view = proxy.store.view();
        Some(Self { position: Position { id: view.history?.id(), offset: view.resume }, as_of: Instant::now() })
    }
}
