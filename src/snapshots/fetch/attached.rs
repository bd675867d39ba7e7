//! Looks for a donor among the replicas that the proxy feeds.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::donors::{DonorCandidate, Donors, Vetted, is_on_stored_history, vet};
use super::fitness::{DonorOrigin, Terms};
use crate::protocol::Offset;
use crate::proxy::Proxy;
use crate::replicas::Replica;
use crate::upstream::error::{UnfitDonor, UpstreamError};

/// The time for all the searching of one fetch. It is short because replicas are waiting.
const BUDGET: Duration = Duration::from_secs(3);
/// If a replica has not answered by then, the next is dialled as well, so that a few silent ones do not use up the
/// budget.
const HEAD_START: Duration = Duration::from_millis(200);
/// A replica that has been silent for this long when the budget ends counts as unreachable.
const SILENCE: Duration = Duration::from_secs(1);
/// How long the search waits for the replicas that have served best, which is until their next ACK is overdue.
const ACK_INTERVAL: Duration = Duration::from_millis(1200);
/// The search polls the replicas' progress, since waking for each ACK would be too often.
const POLL: Duration = Duration::from_millis(20);

pub struct Search {
    proxy: Arc<Proxy>,
    /// A donor is level once it has acknowledged this: the head when the search began.
    level: Offset,
    floor: Offset,
    /// The replicas that have not been dialled yet, the most promising first.
    candidates: Vec<Arc<Replica>>,
    /// When the newest replica that has been considered became a possible donor.
    newest: Option<std::time::Instant>,
    began: Instant,
    budget: Duration,
}

impl Search {
    pub fn new(proxy: Arc<Proxy>, floor: Offset) -> Self {
        let level = proxy.store.view().resume;
        Self { level, floor, candidates: Vec::new(), newest: None, began: Instant::now(), budget: BUDGET, proxy }
    }

    /// Adds the replicas that have attached since the last look. Returns true if more are about to.
    fn add_newcomers(&mut self, donors: &mut Donors) -> bool {
        let config = &self.proxy.settings().config;
        if !config.snapshot.ask_replicas {
            return false;
        }
        let more = self.proxy.replicas.are_returns_expected();
        let newcomers = self.proxy.replicas.donors_since(self.newest);
        self.newest = self.newest.max(newcomers.iter().filter_map(|donor| donor.donor_since()).max());
        let before = self.candidates.len();
        for donor in newcomers {
            match donor.objection(config) {
                Some(reason) => donors.pass_over(DonorOrigin::Attached, donor.donor_address(), &reason.into()),
                None if donor.fitness().is_resting() => {}
                None => self.candidates.push(donor),
            }
        }
        if self.candidates.len() > before {
            self.candidates.sort_by_cached_key(|donor| donor.fitness().rank());
        }
        more
    }

    /// Finds the next replica that is fit. It has not been asked for a snapshot yet.
    pub async fn next(&mut self, donors: &mut Donors) -> Option<(Arc<Replica>, Vetted)> {
        let deadline = Instant::now() + self.budget;
        let mut probes = JoinSet::new();
        let mut dialled: Vec<(Arc<Replica>, Instant)> = Vec::new();
        while Instant::now() < deadline {
            if !self.add_newcomers(donors) && self.candidates.is_empty() && probes.is_empty() {
                break;
            }
            if dialled.last().is_none_or(|(_, since)| since.elapsed() >= HEAD_START)
                && let Some(donor) = self.take_level()
            {
                dialled.push((donor.clone(), Instant::now()));
                probes.spawn(probe(self.proxy.clone(), donor, self.floor));
            }
            let (donor, result) = tokio::select! {
                Some(Ok(probed)) = probes.join_next() => probed,
                () = sleep(POLL) => continue,
            };
            dialled.retain(|(other, _)| !Arc::ptr_eq(other, &donor));
            match result {
                Ok(vetted) => {
                    self.budget = deadline.saturating_duration_since(Instant::now());
                    self.candidates.extend(dialled.into_iter().map(|(slower, _)| slower));
                    return Some((donor, vetted));
                }
                Err(error) => {
                    // Only a failed connection earns a rest. An objection from INFO may pass at any time, and is cheap
                    // to check again.
                    if matches!(error, UpstreamError::Client(_)) {
                        donor.note_failure();
                    }
                    donors.pass_over(DonorOrigin::Attached, donor.donor_address(), &error);
                }
            }
        }
        self.budget = Duration::ZERO;
        for (donor, _) in dialled.into_iter().filter(|(_, since)| since.elapsed() >= SILENCE) {
            donor.note_failure();
            donors.pass_over(DonorOrigin::Attached, donor.donor_address(), &UnfitDonor::Silent.into());
        }
        for donor in std::mem::take(&mut self.candidates).into_iter().filter(|donor| !self.is_level(donor)) {
            donors.pass_over(DonorOrigin::Attached, donor.donor_address(), &UnfitDonor::NotLevel.into());
        }
        None
    }

    fn take_level(&mut self) -> Option<Arc<Replica>> {
        self.candidates.retain(|donor| !donor.fitness().has_left);
        let best = self.candidates.first()?.fitness().rank();
        let may_go = |donor: &Replica| self.began.elapsed() >= ACK_INTERVAL || donor.fitness().rank() <= best;
        let index = self.candidates.iter().position(|donor| self.is_level(donor) && may_go(donor))?;
        Some(self.candidates.remove(index))
    }

    fn is_level(&self, donor: &Replica) -> bool {
        donor.progress().acked >= Some(self.level)
    }
}

async fn probe(proxy: Arc<Proxy>, donor: Arc<Replica>, floor: Offset) -> (Arc<Replica>, Result<Vetted, UpstreamError>) {
    // Check against the very settings that the donor is dialled with, since a reload may have changed the login.
    let settings = proxy.settings();
    if let Some(reason) = donor.objection(&settings.config) {
        return (donor, Err(reason.into()));
    }
    let on_history = |position| is_on_stored_history(&proxy, position);
    let terms = Terms { on_history: &on_history, floor, master: proxy.store.master_record().server };
    let candidate = DonorCandidate {
        host: donor.donor_address().ip().to_string(),
        peer: donor.donor_address(),
        origin: DonorOrigin::Attached,
    };
    let result = vet(&proxy, &settings, &candidate, &terms).await;
    (donor, result)
}
