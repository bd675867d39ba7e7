//! Who wants a snapshot fetched, and how the fetching goes.
//!
//! A want counts for one round only. So after each fetch every waiter looks at the result before another can start.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::protocol::Offset;
use crate::sync::{Published, Subscription};

#[derive(Default)]
pub struct Demand {
    wants: Mutex<Wants>,
    new_wants: Published<()>,
    fetcher: Published<Fetcher>,
}

#[derive(Default)]
struct Wants {
    next_number: u64,
    open: BTreeSet<Key>,
    by_operator: bool,
}

/// Ordered so that the last is the most demanding want of the latest round.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    round: u64,
    /// The oldest snapshot that will do.
    floor: Offset,
    number: u64,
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
    key: Key,
}

impl Demand {
    /// Replaces `previous`, unless that says the same.
    pub fn renew(self: &Arc<Self>, previous: Option<Want>, round: u64, floor: Offset) -> Want {
        match previous {
            Some(want) if want.key.round == round && want.key.floor == floor => want,
            _ => {
                let mut wants = self.wants.lock();
                wants.next_number += 1;
                let key = Key { round, floor, number: wants.next_number };
                wants.open.insert(key);
                drop(wants);
                self.new_wants.update(|()| true);
                Want { demand: self.clone(), key }
            }
        }
    }

    /// The oldest snapshot that satisfies everyone, if anyone wants one.
    pub fn wanted(&self) -> Option<Offset> {
        let round = self.fetcher().finished;
        self.wants.lock().open.last().filter(|key| key.round >= round).map(|key| key.floor)
    }

    /// An operator's request. Returns how many fetches have ended so far.
    pub fn order(&self) -> u64 {
        let finished = self.fetcher().finished;
        self.wants.lock().by_operator = true;
        self.new_wants.update(|()| true);
        finished
    }

    pub fn take_order(&self) -> bool {
        std::mem::take(&mut self.wants.lock().by_operator)
    }

    /// Wakes for each new want or order.
    pub fn wants(&self) -> Subscription<()> {
        self.new_wants.subscribe()
    }

    pub fn fetcher(&self) -> Fetcher {
        self.fetcher.get()
    }

    pub fn fetcher_changes(&self) -> Subscription<Fetcher> {
        self.fetcher.subscribe()
    }

    /// `update` runs under a lock, and may touch nothing but the value.
    pub fn report(&self, update: impl FnOnce(&mut Fetcher)) {
        self.fetcher.update(|fetcher| {
            update(fetcher);
            true
        });
    }
}

impl Drop for Want {
    fn drop(&mut self) {
        self.demand.wants.lock().open.remove(&self.key);
    }
}
