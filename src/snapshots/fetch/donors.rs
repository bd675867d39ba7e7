//! Asks donors: read-only replicas whose snapshots join the master's stream.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

pub use super::fitness::Terms;
use super::fitness::{Donation, DonorOrigin, judge};
use super::transfer::Transfer;
use crate::protocol::{Position, Version};
use crate::proxy::{Proxy, Settings};
use crate::reasons::Source;
use crate::snapshots::key_watch::rules_out_donor;
use crate::store::{Purpose, ReservedFile};
use crate::upstream::connection::client::{Client, ClientError, resolve};
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::error::{UnfitDonor, UpstreamError};

/// Replicas are waiting. A donor that takes longer than this to answer, or to catch up, is passed over.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a donor may take to begin. One that is busy with another save sends keep-alives meanwhile. This allows for
/// its diskless delay too.
const START_PATIENCE: Duration = Duration::from_secs(30);
/// Pods come and go, and what is remembered of them must not pile up.
const MAX_REMEMBERED: usize = 1024;

pub struct DonorCandidate {
    /// The name that the donor's certificate must carry.
    pub(super) host: String,
    pub(super) peer: SocketAddr,
    pub(super) origin: DonorOrigin,
}

/// A donor that is fit, and has only to be sent PSYNC.
pub(super) struct Vetted {
    client: Client,
    donation: Donation,
}

/// A donor that has answered `+FULLRESYNC`.
pub struct Offer {
    pub client: Client,
    pub position: Position,
    donation: Donation,
    outside_changes: u64,
}

impl Offer {
    pub fn into_transfer(self, reserved: ReservedFile, purpose: Purpose) -> Result<Transfer, UpstreamError> {
        let mut arrival = reserved.expect(self.position, purpose)?;
        arrival.set_outside_changes(self.outside_changes);
        Ok(Transfer { client: self.client, arrival, donation: Some(self.donation) })
    }
}

#[derive(Default)]
pub struct Donors {
    /// The last reason logged for each donor, so that retries do not repeat it.
    complaints: HashMap<String, String>,
    /// The donors whose transfer has failed. They are asked last.
    unreliable: HashSet<SocketAddr>,
    forked: bool,
    /// How many changes from outside the stream a donor that is found fit is taken to hold.
    pub(super) outside_changes: u64,
}

impl Donors {
    /// A candidate for every DNS record of every name in `snapshot.donors`.
    pub async fn candidates(&mut self, proxy: &Proxy) -> Vec<DonorCandidate> {
        let mut candidates = Vec::new();
        for address in &proxy.settings().config.snapshot.donors {
            match resolve(address).await {
                Ok(peers) => candidates.extend(peers.into_iter().map(|peer| DonorCandidate {
                    host: address.host.clone(),
                    peer,
                    origin: DonorOrigin::Named,
                })),
                Err(error) => self.pass_over(DonorOrigin::Named, address, &error.into()),
            }
        }
        candidates.sort_by_key(|candidate| self.unreliable.contains(&candidate.peer));
        candidates
    }

    pub async fn next_offer(
        &mut self,
        proxy: &Proxy,
        candidates: &mut impl Iterator<Item = DonorCandidate>,
        terms: &Terms<'_>,
    ) -> Option<Offer> {
        for candidate in candidates {
            let offer = async {
                let vetted = vet(proxy, &proxy.settings(), &candidate, terms).await?;
                self.ask(proxy, vetted, terms).await
            };
            match offer.await {
                Ok(offer) => return Some(offer),
                Err(error) => self.pass_over(DonorOrigin::Named, candidate.peer, &error),
            }
        }
        None
    }

    pub(super) async fn ask(
        &mut self,
        proxy: &Proxy,
        vetted: Vetted,
        terms: &Terms<'_>,
    ) -> Result<Offer, UpstreamError> {
        let Vetted { mut client, donation } = vetted;
        client.timeout = proxy.settings().config.upstream.timeout;
        let forked_before = std::mem::replace(&mut self.forked, true);
        let answer = tokio::time::timeout(client.timeout.max(START_PATIENCE), client.request_snapshot(proxy)).await;
        if answer.as_ref().is_ok_and(|answer| answer.as_ref().is_err_and(ClientError::is_refusal)) {
            self.forked = forked_before;
        }
        let position = match answer {
            Err(_) => Err(UpstreamError::Donor(UnfitDonor::SlowStart)),
            Ok(Err(error)) => Err(error.into()),
            // Check the history again, since the donor may have taken seconds to begin.
            Ok(Ok(position)) if !(terms.on_history)(position) => Err(UnfitDonor::OffHistory.into()),
            Ok(Ok(_)) if proxy.replicas.ran_late_at(client.peer) => Err(UnfitDonor::RanLate.into()),
            Ok(Ok(position)) => Ok(position),
        };
        let position = position.inspect_err(|_| proxy.counters.fetch(Source::Donor, false).inc())?;
        self.complaints.remove(&client.peer.to_string());
        Ok(Offer { client, position, donation, outside_changes: self.outside_changes })
    }

    /// Whether any donor may have forked since the last call, whether or not that gave a snapshot.
    pub fn take_forked(&mut self) -> bool {
        std::mem::take(&mut self.forked)
    }

    pub fn let_down_by(&mut self, peer: SocketAddr, error: &UpstreamError) {
        self.pass_over(DonorOrigin::Named, peer, error);
        self.unreliable.insert(peer);
    }

    pub(super) fn pass_over(&mut self, origin: DonorOrigin, donor: impl ToString, error: &UpstreamError) {
        let donor = donor.to_string();
        if self.complaints.len().max(self.unreliable.len()) >= MAX_REMEMBERED {
            *self = Self { forked: self.forked, outside_changes: self.outside_changes, ..Self::default() };
        }
        let reason = error.to_string();
        if self.complaints.get(&donor) != Some(&reason) {
            match origin {
                DonorOrigin::Named => warn!(donor, reason, "passing over a donor"),
                DonorOrigin::Attached => info!(replica = donor, reason, "passing over an attached replica as a donor"),
            }
            self.complaints.insert(donor, reason);
        }
    }
}

pub(super) fn is_on_stored_history(proxy: &Proxy, position: Position) -> bool {
    proxy.store.view().history.is_some_and(|history| history.holds(position) && !history.is_ambiguous(position))
}

pub(super) async fn vet(
    proxy: &Proxy,
    settings: &Settings,
    candidate: &DonorCandidate,
    terms: &Terms<'_>,
) -> Result<Vetted, UpstreamError> {
    if proxy.replicas.ran_late_at(candidate.peer) {
        return Err(UnfitDonor::RanLate.into());
    }
    let changes = proxy.store.view().outside_changes;
    let may_lack_changes = candidate.origin == DonorOrigin::Attached && changes.latest.is_some();
    if may_lack_changes && !proxy.replicas.gave_changes_to(candidate.peer, changes.noticed) {
        return Err(UnfitDonor::LacksOutsideChanges.into());
    }
    let upstream = &settings.config.upstream;
    let announced = Version::parse(upstream.announce_version.as_bytes());
    let mut client =
        Client::connect_to(candidate.peer, &candidate.host, &settings.tls, upstream.credentials.as_ref(), PATIENCE)
            .await?;
    let deadline = Instant::now() + PATIENCE;
    let (donation, may_evict) = loop {
        let info = client.info().await?.ok_or(UnfitDonor::InfoDenied)?;
        let has_the_keys = |donation| match rules_out_donor(proxy, &info) {
            Some(true) => Err(UnfitDonor::OtherKeyCount.into()),
            None if Instant::now() < deadline => Err(UnfitDonor::Ahead.into()),
            _ => Ok(donation),
        };
        match judge(&info, terms, candidate.origin, announced).and_then(has_the_keys) {
            Err(UpstreamError::Donor(UnfitDonor::Behind | UnfitDonor::Ahead)) if Instant::now() < deadline => {
                tokio::time::sleep(PATIENCE / 40).await
            }
            verdict => break (verdict?, info.may_evict),
        }
    };
    if may_evict && !ignores_maxmemory(&mut client).await?.unwrap_or(candidate.origin == DonorOrigin::Named) {
        return Err(UnfitDonor::MayEvict.into());
    }
    client.introduce(proxy, ConnectionKind::Snapshot(terms.floor)).await?;
    if let Some(version) = donation.lowered_version(announced) {
        client.call(&["REPLCONF", "version", &version.to_string()]).await?;
    }
    Ok(Vetted { client, donation })
}

/// Whether the donor has `replica-ignore-maxmemory` set, or `None` if it will not tell.
async fn ignores_maxmemory(client: &mut Client) -> Result<Option<bool>, ClientError> {
    Ok(client.setting("replica-ignore-maxmemory").await?.map(|value| value == "yes"))
}
