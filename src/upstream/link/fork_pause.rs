//! Spaces out full syncs that follow one another, since each costs a server a fork.

use std::time::{Duration, Instant};

use crate::protocol::Info;
use crate::upstream::backoff::Backoff;

/// A link that lasted this long has shown that its full sync did not start a loop.
const PROVEN: Duration = Duration::from_secs(30);

pub struct ForkPause {
    backoff: Backoff,
    last: Option<Fork>,
}

struct Fork {
    /// The run id of the master that the fork was for. The pause does not apply to another master.
    run_id: String,
    /// When the next fork is allowed, or `None` while the link that caused this one lasts.
    retry_at: Option<Instant>,
}

fn run_id(info: Option<&Info>) -> &str {
    info.map_or("", |info| &info.run_id)
}

impl Default for ForkPause {
    fn default() -> Self {
        Self { backoff: Backoff::for_forks(), last: None }
    }
}

impl ForkPause {
    pub fn forked(&mut self, master: Option<&Info>) {
        if self.last.as_ref().is_none_or(|fork| fork.run_id != run_id(master)) {
            self.backoff.reset();
        }
        self.last = Some(Fork { run_id: run_id(master).into(), retry_at: None });
    }

    pub fn forget(&mut self) {
        self.last = None;
    }

    pub fn link_ended(&mut self, uptime: Option<Duration>) {
        self.last.take_if(|_| uptime.is_some_and(|uptime| uptime > PROVEN));
        if let Some(Fork { retry_at: retry_at @ None, .. }) = &mut self.last {
            *retry_at = Some(Instant::now() + self.backoff.next());
        }
    }

    pub fn is_running(&self, master: Option<&Info>) -> bool {
        let last = self.last.as_ref().filter(|fork| fork.run_id == run_id(master));
        last.and_then(|fork| fork.retry_at).is_some_and(|retry_at| Instant::now() < retry_at)
    }
}
