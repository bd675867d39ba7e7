//! The replicas that are being fed, as donors: where to reach each, and whether it may be trusted.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::record::{Replica, ReplicaKind};
use super::table::Replicas;
use crate::config::{Config, Credentials};
use crate::protocol::Offset;
use crate::upstream::UnfitDonor;

/// How long a donor is left alone after it could not be reached, or broke off a snapshot. The time doubles with each
/// failure.
const MIN_REST: Duration = Duration::from_secs(30);
const MAX_REST_DOUBLINGS: u32 = 5;
/// How long replicas that were cut off take to return. A replica dials its master once a second.
const RETURN_TIME: Duration = Duration::from_millis(1500);

/// The login that a replica has given, and whether its connection uses TLS.
#[derive(Default)]
pub struct ProvedLogin {
    pub credentials: Option<Credentials>,
    pub encrypted: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Fitness {
    /// When and where the replica's stream began, if it could be a donor.
    pub since: Option<(Instant, Offset)>,
    /// True if the replica has run a timed command late, so it may lack what the master has.
    pub ran_late: bool,
    pub has_left: bool,
    /// How many snapshots the replica has given since it last failed.
    served: u32,
    failures: u32,
    rests_until: Option<Instant>,
}

impl Replicas {
    /// The replicas that became possible donors after `instant`, oldest connection first.
    pub fn donors_since(&self, instant: Option<Instant>) -> Vec<Arc<Replica>> {
        let mut donors = self.all();
        donors.retain(|replica| replica.donor_since() > instant);
        donors
    }

    /// Notes that replicas have just been cut off by a restart or a failover, and are about to return.
    pub fn expect_returns(&self) {
        self.table.lock().returns_until = Some(Instant::now() + RETURN_TIME);
    }

    pub fn are_returns_expected(&self) -> bool {
        self.table.lock().returns_until.is_some_and(|until| Instant::now() < until)
    }

    /// Whether a replica is online that may be asked for a snapshot.
    pub fn has_donor(&self, config: &Config) -> bool {
        let is_candidate = |donor: &Arc<Replica>| {
            let progress = donor.progress();
            progress.acked.is_some() && !progress.fitness.is_resting() && donor.objection(config).is_none()
        };
        config.snapshot.ask_replicas && self.donors_since(None).iter().any(is_candidate)
    }

    /// Whether the server at `address` may be one that ran late. Several connections can lead to one address.
    pub fn ran_late_at(&self, address: SocketAddr) -> bool {
        self.all().iter().any(|donor| donor.donor_address() == address && donor.fitness().ran_late)
    }
}

impl Replica {
    pub fn could_donate(&self) -> bool {
        self.kind == ReplicaKind::Replica && self.address.port != 0
    }

    /// The IP address that the replica's connection comes from, at its `listening-port`. An address that it announced
    /// is never used.
    pub fn donor_address(&self) -> SocketAddr {
        let mut address = self.peer;
        address.set_ip(address.ip().to_canonical());
        address.set_port(self.address.port);
        address
    }

    pub fn donor_since(&self) -> Option<Instant> {
        self.fitness().since.map(|(since, _)| since)
    }

    pub fn fitness(&self) -> Fitness {
        self.progress().fitness
    }

    /// Why this replica must not be used as a donor. A donor is sent the upstream's login, and its data goes to every
    /// later replica.
    pub fn objection(&self, config: &Config) -> Option<UnfitDonor> {
        let knows_login = match (&self.login.credentials, &config.upstream.credentials) {
            (Some(proved), Some(upstream)) => user(proved) == user(upstream) && proved.password == upstream.password,
            (None, None) => config.downstream.users.is_empty(),
            _ => false,
        };
        if !knows_login {
            Some(UnfitDonor::OtherLogin)
        } else if self.login.encrypted != config.upstream.tls.is_some() {
            Some(UnfitDonor::OtherTls)
        } else {
            self.fitness().ran_late.then_some(UnfitDonor::RanLate)
        }
    }

    pub fn note_served(&self) {
        self.update(|progress| {
            progress.fitness.served = progress.fitness.served.saturating_add(1);
            progress.fitness.failures = 0;
        });
    }

    pub fn note_failure(&self) {
        self.update(|progress| {
            let fitness = &mut progress.fitness;
            fitness.rests_until = Some(Instant::now() + MIN_REST * 2u32.pow(fitness.failures.min(MAX_REST_DOUBLINGS)));
            fitness.failures = fitness.failures.saturating_add(1);
            fitness.served = 0;
        });
    }
}

impl Fitness {
    pub fn is_resting(&self) -> bool {
        self.rests_until.is_some_and(|until| Instant::now() < until)
    }

    /// Orders the donors. The one with the lowest rank is asked first.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.failures, std::cmp::Reverse(self.served))
    }
}

fn user(credentials: &Credentials) -> &str {
    credentials.username.as_deref().unwrap_or("default")
}
