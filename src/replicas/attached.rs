//! The replicas that are being fed, as donors: where to reach each, and whether it may be trusted.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::{Config, Credentials};
use crate::protocol::Offset;

/// How long one that could not be reached, or broke off a snapshot, is left alone. It doubles with each failure.
const MIN_REST: Duration = Duration::from_secs(30);
const MAX_REST_DOUBLINGS: u32 = 5;
/// A replica dials its master once a second.
const RETURN_TIME: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct AttachedDonors(Mutex<List>);

#[derive(Default)]
struct List {
    donors: BTreeMap<u64, Arc<AttachedDonor>>,
    returns_until: Option<Instant>,
}

/// What a replica's connection has proved.
#[derive(Clone)]
pub struct Login {
    pub credentials: Option<Credentials>,
    pub encrypted: bool,
}

pub struct AttachedDonor {
    /// Where its connection comes from, at its `listening-port`. Never an address that it announced.
    pub address: SocketAddr,
    pub listed: Instant,
    login: Login,
    state: Mutex<DonorState>,
}

#[derive(Clone, Copy, Default)]
pub struct DonorState {
    /// `None` until it is online.
    pub acked: Option<Offset>,
    /// It has run a timed command late, so it may lack what the master has.
    pub ran_late: bool,
    pub has_left: bool,
    /// Snapshots that it has given since it last failed.
    served: u32,
    failures: u32,
    rests_until: Option<Instant>,
}

/// One connection's entry, removed on drop.
pub struct Listing {
    list: Arc<AttachedDonors>,
    number: u64,
    pub donor: Arc<AttachedDonor>,
}

impl AttachedDonors {
    /// `number` is the connection's.
    pub fn add(self: &Arc<Self>, number: u64, address: SocketAddr, login: Login) -> Listing {
        let mut list = self.0.lock();
        let donor = Arc::new(AttachedDonor { address, listed: Instant::now(), login, state: Mutex::default() });
        list.donors.insert(number, donor.clone());
        Listing { list: self.clone(), number, donor }
    }

    /// Oldest connection first.
    pub fn listed_since(&self, instant: Option<Instant>) -> Vec<Arc<AttachedDonor>> {
        self.0.lock().donors.values().filter(|donor| Some(donor.listed) > instant).cloned().collect()
    }

    fn all(&self) -> Vec<Arc<AttachedDonor>> {
        self.listed_since(None)
    }

    /// Replicas have just been cut off, by a restart or a failover.
    pub fn expect_returns(&self) {
        self.0.lock().returns_until = Some(Instant::now() + RETURN_TIME);
    }

    pub fn are_returns_expected(&self) -> bool {
        self.0.lock().returns_until.is_some_and(|until| Instant::now() < until)
    }

    /// Whether one is online that may be asked.
    pub fn has_candidate(&self, config: &Config) -> bool {
        let is_candidate = |donor: &Arc<AttachedDonor>| {
            let state = donor.state();
            state.acked.is_some() && !state.is_resting() && donor.objection(config).is_none()
        };
        config.snapshot.ask_replicas && self.all().iter().any(is_candidate)
    }

    /// Whether the server at `address` may be one that ran late. Several connections can lead to one address.
    pub fn ran_late_at(&self, address: SocketAddr) -> bool {
        self.all().iter().any(|donor| donor.address == address && donor.state().ran_late)
    }
}

impl AttachedDonor {
    pub const RAN_LATE: &str = "it has run a timed command late, and may lack what the master has";

    pub fn state(&self) -> DonorState {
        *self.state.lock()
    }

    /// Why it must not be dialled. It is sent the upstream's login, and its data goes to every replica after it.
    pub fn objection(&self, config: &Config) -> Option<&'static str> {
        let knows_login = match (&self.login.credentials, &config.upstream.credentials) {
            (Some(proved), Some(upstream)) => user(proved) == user(upstream) && proved.password == upstream.password,
            (None, None) => config.downstream.users.is_empty(),
            _ => false,
        };
        if !knows_login {
            Some("it did not log in with the upstream's credentials")
        } else if self.login.encrypted != config.upstream.tls.is_some() {
            Some("only one of its link and the upstream's uses TLS")
        } else {
            self.state().ran_late.then_some(Self::RAN_LATE)
        }
    }

    pub fn note_ack(&self, acked: Offset) {
        self.state.lock().acked = Some(acked);
    }

    /// True if that is news.
    pub fn note_ran_late(&self) -> bool {
        !std::mem::replace(&mut self.state.lock().ran_late, true)
    }

    pub fn note_served(&self) {
        let mut state = self.state.lock();
        state.served = state.served.saturating_add(1);
        state.failures = 0;
    }

    pub fn note_failure(&self) {
        let mut state = self.state.lock();
        state.rests_until = Some(Instant::now() + MIN_REST * 2u32.pow(state.failures.min(MAX_REST_DOUBLINGS)));
        state.failures = state.failures.saturating_add(1);
        state.served = 0;
    }
}

impl DonorState {
    pub fn is_resting(&self) -> bool {
        self.rests_until.is_some_and(|until| Instant::now() < until)
    }

    /// The lowest is asked first.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.failures, std::cmp::Reverse(self.served))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.donor.state.lock().has_left = true;
        self.list.0.lock().donors.remove(&self.number);
    }
}

fn user(credentials: &Credentials) -> &str {
    credentials.username.as_deref().unwrap_or("default")
}
