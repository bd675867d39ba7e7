//! Who wants a snapshot fetched, and how the fetching goes.
//!
//! A want is one waiter's request for a snapshot, and a round lasts until the next fetch has ended. A want counts for
//! one round only, so after each fetch every waiter looks at the result before another can start.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::protocol::Offset;
use crate::reasons::Source;
use crate::store::Epoch;
use crate::sync::{Published, Subscription};

#[derive(Default)]
pub struct Demand {
    wants: Mutex<Wants>,
    new_wants: Published<()>,
    fetcher: Published<FetchState>,
}

#[derive(Default)]
struct Wants {
    next_number: u64,
    open: BTreeSet<WantKey>,
    by_operator: bool,
}

/// Ordered so that the last is the most demanding want of the latest round.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct WantKey {
    round: u64,
    wanted: Wanted,
    number: u64,
}

/// What a waiter asks of a fetch. The more demanding of two compares as the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wanted {
    /// False for a replica that would rather take the cached snapshot.
    pub may_fork_master: bool,
    /// The oldest snapshot that will do.
    pub floor: Offset,
}

#[derive(Clone, Copy, Debug)]
pub struct FetchStart {
    pub at: Instant,
    pub epoch: Epoch,
    /// The last boundary in the stream when the fetch began.
    pub offset: Offset,
}

/// Where a snapshot came from.
#[derive(Clone, Copy, Debug)]
pub struct Fetched {
    pub source: Source,
    pub from: SocketAddr,
}

#[derive(Clone, Debug, Default)]
pub struct FetchState {
    pub running: Option<FetchStart>,
    /// True during the pause after a failure. Those who can use a stale snapshot should not wait for it to end.
    pub backing_off: bool,
    /// Fetches that have ended; also the number of the current round.
    pub finished: u64,
    pub last_error: Option<String>,
    /// The source of the last snapshot that was stored, including one that began a new history.
    pub last_fetched: Option<Fetched>,
}

/// A request for a snapshot, which is withdrawn on drop.
pub struct Want {
    demand: Arc<Demand>,
    key: WantKey,
}

impl Demand {
    /// Registers a want in place of `previous`, or keeps `previous` if that asks for the same.
    pub fn renew(self: &Arc<Self>, previous: Option<Want>, round: u64, wanted: Wanted) -> Want {
        match previous {
            Some(want) if want.key.round == round && want.key.wanted == wanted => want,
            _ => {
                let mut wants = self.wants.lock();
                wants.next_number += 1;
                let key = WantKey { round, wanted, number: wants.next_number };
                wants.open.insert(key);
                drop(wants);
                self.new_wants.update(|()| true);
                Want { demand: self.clone(), key }
            }
        }
    }

    /// The most demanding want of this round, if anyone wants a snapshot.
    pub fn wanted(&self) -> Option<Wanted> {
        let round = self.fetcher().finished;
        self.wants.lock().open.last().filter(|key| key.round >= round).map(|key| key.wanted)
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

    pub fn fetcher(&self) -> FetchState {
        self.fetcher.get()
    }

    pub fn fetcher_changes(&self) -> Subscription<FetchState> {
        self.fetcher.subscribe()
    }

    /// `update` runs under a lock, and may touch nothing but the value.
    pub fn report(&self, update: impl FnOnce(&mut FetchState)) {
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
