//! Who wants a snapshot fetched, and how the fetching goes.
//!
//! A want counts for one round only. So after each fetch every waiter looks at the result before another can start.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::watch;

use crate::protocol::Offset;

#[derive(Default)]
pub struct Demand {
    wants: watch::Sender<Wants>,
    fetcher: watch::Sender<Fetcher>,
}

#[derive(Default)]
pub struct Wants {
    next_number: u64,
    /// The round in which each was made, and the oldest snapshot that will do.
    open: HashMap<u64, (u64, Offset)>,
    by_operator: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Fetcher {
    pub running: bool,
    /// After a failure. Those who can use a stale snapshot should not wait for this to end.
    pub backing_off: bool,
    /// Fetches that have ended; also the number of the current round.
    pub finished: u64,
    pub last_error: Option<String>,
}

/// Withdrawn on drop.
pub struct Want {
    demand: Arc<Demand>,
    number: u64,
}

impl Demand {
    pub fn want(self: &Arc<Self>, round: u64, floor: Offset) -> Want {
        let mut number = 0;
        self.wants.send_modify(|wants| {
            wants.next_number += 1;
            number = wants.next_number;
            wants.open.insert(number, (round, floor));
        });
        Want { demand: self.clone(), number }
    }

    /// The oldest snapshot that satisfies everyone, if anyone wants one.
    pub fn wanted(&self) -> Option<Offset> {
        let round = self.fetcher.borrow().finished;
        self.wants.borrow().open.values().filter(|want| want.0 == round).map(|want| want.1).max()
    }

    /// An operator's request. Returns how many fetches have ended so far.
    pub fn order(&self) -> u64 {
        let finished = self.fetcher.borrow().finished;
        self.wants.send_modify(|wants| wants.by_operator = true);
        finished
    }

    pub fn take_order(&self) -> bool {
        self.wants.send_if_modified(|wants| std::mem::take(&mut wants.by_operator))
    }

    pub fn wants(&self) -> watch::Receiver<Wants> {
        self.wants.subscribe()
    }

    pub fn fetcher(&self) -> watch::Receiver<Fetcher> {
        self.fetcher.subscribe()
    }

    pub fn report(&self, update: impl FnOnce(&mut Fetcher)) {
        self.fetcher.send_modify(update);
    }
}

impl Drop for Want {
    fn drop(&mut self) {
        self.demand.wants.send_if_modified(|wants| {
            wants.open.remove(&self.number);
            false
        });
    }
}
