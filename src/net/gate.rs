//! Admission of connections to a port. Every connection starts as a visitor, which can be evicted, so that idle
//! connections cannot keep out those that come to work. A connection that settles becomes a resident, and is never
//! evicted.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::listen::canonical;

const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Raises the soft limit on open files to the hard one.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Failing that, the connection limit follows the soft limit as it stands.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub struct Gate {
    max_visitors: usize,
    inside: Mutex<Inside>,
}

#[derive(Default)]
struct Inside {
    next_ticket: u64,
    /// In order of eviction: those who have not logged in, oldest first, then those who have.
    visitors: BTreeMap<(Admission, u64), CancellationToken>,
    residents: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Admission {
    Anonymous,
    LoggedIn,
    Replicating,
}

/// A connection's place, given back on drop.
pub struct Pass {
    gate: Arc<Gate>,
    key: (Admission, u64),
    evicted: CancellationToken,
}

impl Gate {
    pub fn new(max_visitors: usize) -> Arc<Self> {
        Arc::new(Self { max_visitors, inside: Mutex::default() })
    }

    pub fn connections(&self) -> usize {
        let inside = self.inside.lock();
        inside.visitors.len() + inside.residents
    }

    /// The next connection. Failures, such as running out of descriptors, are logged once and waited out.
    pub async fn accept(&self, listener: &TcpListener) -> (TcpStream, SocketAddr) {
        // Lets evicted connections close, and admitted ones speak, before the next is taken.
        tokio::task::yield_now().await;
        let mut reported = false;
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => return (stream, canonical(peer)),
                Err(error) if !std::mem::replace(&mut reported, true) => {
                    warn!(%error, "cannot accept connections for now; check the limit on open files");
                }
                Err(_) => {
                    let evicted = self.inside.lock().visitors.pop_first();
                    evicted.iter().for_each(|(_, token)| token.cancel());
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    /// `None` if residents hold all `limit` places.
    pub fn admit(self: &Arc<Self>, limit: usize) -> Option<Pass> {
        let token = CancellationToken::new();
        let kept = token.clone();
        let mut inside = self.inside.lock();
        let places = limit.checked_sub(inside.residents).filter(|&places| places > 0)?;
        let excess = (inside.visitors.len() + 1).saturating_sub(places.min(self.max_visitors));
        let evicted = Vec::from_iter(std::iter::from_fn(|| inside.visitors.pop_first()).take(excess));
        inside.next_ticket += 1;
        let pass = Pass { gate: self.clone(), key: (Admission::Anonymous, inside.next_ticket), evicted: token };
        inside.visitors.insert(pass.key, kept);
        // A token has a lock of its own.
        drop(inside);
        evicted.iter().for_each(|(_, token)| token.cancel());
        Some(pass)
    }
}

impl Pass {
    pub fn evicted(&self) -> impl Future<Output = ()> + use<> {
        self.evicted.clone().cancelled_owned()
    }

    /// Notes that the visitor has logged in, so that it is evicted only after all that have not.
    pub fn recognise(&mut self) {
        let mut inside = self.gate.inside.lock();
        if let Some(evicted) = inside.visitors.remove(&self.key) {
            self.key.0 = Admission::LoggedIn;
            inside.visitors.insert(self.key, evicted);
        }
    }

    /// Makes the connection a resident. Returns false if it has just been evicted.
    pub fn settle(&mut self) -> bool {
        self.settle_within(usize::MAX)
    }

    /// Like `settle`, but the connection stays a visitor if there are `limit` residents already.
    pub fn settle_within(&mut self, limit: usize) -> bool {
        let mut inside = self.gate.inside.lock();
        let present = inside.residents < limit && inside.visitors.remove(&self.key).is_some();
        if present {
            self.key.0 = Admission::Replicating;
            inside.residents += 1;
        }
        present
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let mut inside = self.gate.inside.lock();
        inside.visitors.remove(&self.key);
        inside.residents -= usize::from(self.key.0 == Admission::Replicating);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_go_first_and_residents_never() {
        let gate = Gate::new(10);
        let [mut resident, mut known, stranger] = [(); 3].map(|()| gate.admit(3).unwrap());
        assert!(resident.settle());
        known.recognise();

        let mut second = gate.admit(3).unwrap();
        assert!(stranger.evicted.is_cancelled() && !known.evicted.is_cancelled());
        assert!(second.settle());
        let mut third = gate.admit(3).unwrap();
        assert!(!known.settle() && third.settle());

        assert!(gate.admit(3).is_none());
        drop(resident);
        assert!(gate.admit(3).is_some());
    }
}
