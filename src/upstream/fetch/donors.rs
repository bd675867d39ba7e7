//! Finds a donor: a read-only replica, named in the settings, whose snapshot joins the master's stream.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::transfer::{Donation, TOO_NEW, Transfer};
use crate::bridge::{Bridge, Source};
use crate::protocol::{Info, Offset, Position, Role, Server};
use crate::store::{Purpose, ReservedFile};
use crate::upstream::connection::client::{Client, ClientError, resolve};
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::error::UpstreamError;

/// Replicas are waiting. A donor that takes longer than this to answer, or to catch up, is passed over.
const PATIENCE: Duration = Duration::from_secs(2);
/// A donor that is busy with another save sends keep-alives meanwhile. This allows for its diskless delay too.
const START_PATIENCE: Duration = Duration::from_secs(30);
/// Pods come and go, and what is remembered of them must not pile up.
const MAX_REMEMBERED: usize = 1024;
const OFF_HISTORY: &str = "it is on another history";

pub struct Terms<'a> {
    pub on_history: &'a (dyn Fn(Position) -> bool + Sync),
    /// The oldest snapshot that will do.
    pub floor: Offset,
    pub master: Option<Server>,
}

pub struct Candidate {
    host: String,
    peer: SocketAddr,
}

/// A donor that has answered `+FULLRESYNC`.
pub struct Offer {
    pub client: Client,
    pub position: Position,
    donation: Donation,
}

impl Offer {
    pub fn into_transfer(self, reserved: ReservedFile, purpose: Purpose) -> Result<Transfer, UpstreamError> {
        Ok(Transfer {
            client: self.client,
            arrival: reserved.expect(self.position, purpose)?,
            donation: Some(self.donation),
        })
    }
}

#[derive(Default)]
pub struct Donors {
    /// The last reason logged for each, so that retries do not repeat it.
    complaints: HashMap<String, String>,
    /// Those that let a transfer down. They are asked last.
    unreliable: HashSet<SocketAddr>,
    forked: bool,
}

fn judge(info: Option<&Info>, terms: &Terms<'_>) -> Result<Donation, UpstreamError> {
    let unfit = |reason| Err(UpstreamError::Unfit(reason));
    let Some(info) = info else { return unfit("it does not let this user run INFO") };
    match info.role {
        Role::Master => return unfit("it is a master"),
        // It might be waiting for a snapshot from us.
        Role::Proxy { .. } => return unfit("it is a proxy"),
        Role::Replica { read_only: false, .. } => return unfit("it is writable"),
        Role::Replica { linked, .. } if info.loading || !linked => return unfit("it is not in sync with its master"),
        Role::Replica { .. } if !(terms.on_history)(info.position) => return unfit(OFF_HISTORY),
        Role::Replica { .. } => {}
    }
    let Some((master, donor)) = terms.master.zip(info.server) else {
        return unfit("its version or the master's is unknown");
    };
    if !master.loads_from(donor, None) {
        return unfit(TOO_NEW);
    }
    if info.position.offset < terms.floor {
        return Err(UpstreamError::NotYet("it is too far behind"));
    }
    Ok(Donation { master, donor })
}

impl Donors {
    /// Every record of every configured name.
    pub async fn candidates(&mut self, bridge: &Bridge) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for address in &bridge.settings().config.snapshot.donors {
            match resolve(address).await {
                Ok(peers) => {
                    candidates.extend(peers.into_iter().map(|peer| Candidate { host: address.host.clone(), peer }))
                }
                Err(error) => self.complain(address.to_string(), &error.into()),
            }
        }
        candidates.sort_by_key(|candidate| self.unreliable.contains(&candidate.peer));
        candidates
    }

    pub async fn next_offer(
        &mut self,
        bridge: &Bridge,
        candidates: &mut impl Iterator<Item = Candidate>,
        terms: &Terms<'_>,
    ) -> Option<Offer> {
        for candidate in candidates {
            match ask(bridge, &candidate, terms, &mut self.forked).await {
                Ok(offer) => {
                    self.complaints.remove(&candidate.peer.to_string());
                    return Some(offer);
                }
                Err(error) => self.complain(candidate.peer.to_string(), &error),
            }
        }
        None
    }

    /// Whether any donor may have forked since the last call, to whatever end.
    pub fn take_forked(&mut self) -> bool {
        std::mem::take(&mut self.forked)
    }

    pub fn let_down_by(&mut self, peer: SocketAddr, error: &UpstreamError) {
        self.complain(peer.to_string(), error);
        self.unreliable.insert(peer);
    }

    fn complain(&mut self, donor: String, error: &UpstreamError) {
        if self.complaints.len().max(self.unreliable.len()) >= MAX_REMEMBERED {
            *self = Self { forked: self.forked, ..Self::default() };
        }
        let reason = error.to_string();
        if self.complaints.get(&donor) != Some(&reason) {
            warn!(donor, reason, "passing over a donor");
            self.complaints.insert(donor, reason);
        }
    }
}

async fn ask(
    bridge: &Bridge,
    candidate: &Candidate,
    terms: &Terms<'_>,
    forked: &mut bool,
) -> Result<Offer, UpstreamError> {
    let settings = bridge.settings();
    let upstream = &settings.config.upstream;
    let mut client =
        Client::connect_to(candidate.peer, &candidate.host, &settings.tls, upstream.credentials.as_ref(), PATIENCE)
            .await?;
    let deadline = Instant::now() + PATIENCE;
    let donation = loop {
        match judge(client.info().await?.as_ref(), terms) {
            Err(UpstreamError::NotYet(_)) if Instant::now() < deadline => tokio::time::sleep(PATIENCE / 40).await,
            verdict => break verdict?,
        }
    };
    client.introduce(bridge, ConnectionKind::Snapshot(terms.floor)).await?;
    client.timeout = upstream.timeout;
    let forked_before = std::mem::replace(forked, true);
    let position = tokio::time::timeout(upstream.timeout.max(START_PATIENCE), client.request_snapshot(bridge)).await;
    if position.as_ref().is_ok_and(|answer| answer.as_ref().is_err_and(ClientError::is_refusal)) {
        *forked = forked_before;
    }
    let position = position
        .map_err(|_| UpstreamError::Unfit("it takes too long to begin a snapshot"))
        .and_then(|answer| Ok(answer?));
    let position = position
        .and_then(|position| (terms.on_history)(position).then_some(position).ok_or(UpstreamError::Unfit(OFF_HISTORY)));
    let position = position.inspect_err(|_| bridge.counters.fetch(Source::Donor, false).inc())?;
    Ok(Offer { client, position, donation })
}
