//! Which links should exist. No I/O, and time is an argument.
//!
//! Two rules hold where Redis lists the replicas, and `model` tests them:
//!
//! 1. From the moment that Redis would count a direct replica until it would stop, it counts the fed one.
//! 2. A link of the sidecar's own never makes a server look like the real master.

use std::time::{Duration, Instant};

use super::requests::Requested;
use crate::config::OwnLink;
use crate::mode::LinkPolicy;
use crate::protocol::{Offset, ReplId, Role};
use crate::replicas::Place;
use crate::upstream::error::Absence;
use crate::upstream::watch::Reading;

/// Replicas acknowledge each second. One that has not for this long is silent.
const ALIVE: Duration = Duration::from_secs(3);
/// How long an unlisted replica gets a link, so that Sentinel sees it. Sentinel reads a master's list of replicas every
/// ten seconds.
const PASS: Duration = Duration::from_secs(12);
/// How long until such a replica is listed again, for Sentinels that have been reset or replaced since.
const BETWEEN_PASSES: Duration = Duration::from_secs(300);
/// The most replicas that are listed in this way at once, since each costs Redis a copy of the stream meanwhile.
pub const MAX_PASSING: usize = 3;
/// With no Sentinel, one replica at a time is listed for this long as it joins, so that whoever added it sees it.
const NEWCOMER: Duration = Duration::from_millis(1500);
/// A link that closes during a `FAILOVER` cannot return, so only a reading this recent lets one be closed by choice.
const FRESH: Duration = Duration::from_millis(50);
/// The age from which a master with keys counts as the real one. By then an operator or Sentinel has long since demoted
/// a master that came back by mistake.
const ESTABLISHED: Duration = Duration::from_secs(5 * 60);
/// A Cluster node that restarts may report itself a master for a moment.
const DEMOTION_TIME: Duration = Duration::from_secs(15);

/// All that the answer depends on.
#[derive(Clone)]
pub struct Outlook<'a> {
    pub now: Instant,
    pub policy: LinkPolicy,
    /// `None` if the upstream does not answer.
    pub redis: Option<&'a Reading>,
    /// The store's head, if it has a history.
    pub head: Option<Offset>,
    /// One for each rank, from the first on.
    pub ranks: Vec<Backing>,
    pub claims: Vec<Claim>,
    pub requested: Requested,
    pub own_link: OwnLink,
    pub own_links_open: usize,
    pub trust: Trust,
}

/// What the guard makes of the upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Trusted,
    /// The upstream seems to have lost data, but replicas may follow it.
    Suspected,
    Held,
}

/// The replica that a rank stands for.
#[derive(Clone, Copy)]
pub struct Backing {
    /// The replica's ACK and its last sign of life, or `None` if there is no such replica.
    pub replica: Option<(Offset, Instant)>,
    pub is_open: bool,
}

/// A fed replica, as a candidate for a link.
#[derive(Clone, Copy)]
pub struct Claim {
    /// The id of its stream, from the moment at which Redis would call it online.
    pub stream: Option<ReplId>,
    pub began: Option<Instant>,
    pub heard: Instant,
    pub acked_at: Option<Instant>,
    pub place: Place,
    pub passed: Option<Instant>,
    pub is_open: bool,
}

#[derive(Debug, Default)]
pub struct WantedLinks {
    pub ranks: Vec<usize>,
    /// One for each claim.
    pub places: Vec<Place>,
    /// How many links of the sidecar's own should be open. These speak for no replica.
    pub own: usize,
    /// Why no link at all should fill the store, if none should.
    pub absence: Option<Absence>,
}

impl Place {
    pub fn has_link(self) -> bool {
        matches!(self, Self::Lasting | Self::Passing(_) | Self::Newcomer | Self::Leaving)
    }
}

pub fn wanted(now: &Outlook<'_>) -> WantedLinks {
    let max = match now.policy {
        LinkPolicy::Ranks(_) => return by_rank(now),
        LinkPolicy::Replicas(max) => max,
    };
    // No link can open during a `FAILOVER` or while Redis does not answer, so none is closed.
    let Some(redis) = now.redis.filter(|redis| !redis.is_failing_over()) else {
        let keep = |claim: &Claim| if claim.is_open || !claim.place.has_link() { claim.place } else { Place::NotYet };
        return WantedLinks {
            places: now.claims.iter().map(keep).collect(),
            own: now.own_links_open,
            ..WantedLinks::default()
        };
    };
    let places = places(now, redis, max);
    let is_carried = now.claims.iter().zip(&places).any(|(claim, place)| claim.is_open && place.has_link());
    let absence = if is_carried { None } else { why_no_own_link(now, redis) };
    let own = now.requested.stand_ins.max(usize::from(!is_carried && absence.is_none()));
    WantedLinks { ranks: Vec::new(), places, own, absence }
}

fn by_rank(now: &Outlook<'_>) -> WantedLinks {
    let last = last_offset(now);
    // In a Valkey Cluster a link never looks level, since its ACK is one byte off. So it has to close.
    let closes_when_level = now.redis.is_some_and(|redis| redis.info.is_in_valkey_cluster());
    let is_wanted = |&(rank, backing): &(usize, &Backing)| match (backing.replica, last) {
        // A server that shuts down waits for every link to acknowledge its last write, or to close.
        (replica, Some(last)) => {
            replica.is_some_and(|(acked, _)| acked < last || !closes_when_level) && (rank == 1 || backing.is_open)
        }
        _ if rank == 1 => true,
        (replica, None) => replica.is_some_and(|(_, heard)| backing.is_open || now.now - heard <= ALIVE),
    };
    let ranks = Vec::from_iter((1..).zip(&now.ranks).filter(is_wanted).map(|(rank, _)| rank));
    let absence = (!ranks.contains(&1)).then_some(Absence::ShuttingDown);
    WantedLinks { ranks, absence, ..WantedLinks::default() }
}

/// Where the stream ends, if the upstream is shutting down and the store has all of it.
fn last_offset(now: &Outlook<'_>) -> Option<Offset> {
    let info = &now.redis?.info;
    Some(info.position.offset).filter(|&last| info.shutting_down && now.head >= Some(last))
}

fn places(now: &Outlook<'_>, redis: &Reading, max: usize) -> Vec<Place> {
    let may_link = |claim: &Claim| match claim.stream {
        _ if now.trust == Trust::Held => false,
        // A new link would look alive to `min-replicas-max-lag`.
        _ if redis.replicas_needed > 0 && !claim.is_open && now.now - claim.heard > ALIVE => false,
        Some(id) => id == redis.info.position.id,
        // Redis calls every link online, and would not count a direct replica for `min-replicas-to-write` yet.
        None => redis.replicas_needed == 0,
    };
    let acknowledges = |claim: &Claim| claim.acked_at.is_some_and(|at| now.now - at <= ALIVE);
    let mut order = Vec::from_iter(now.claims.iter().enumerate().filter(|(_, claim)| may_link(claim)));
    order.sort_by_key(|(_, claim)| (!acknowledges(claim), claim.place != Place::Lasting, claim.stream.is_none()));
    let (lasting, beyond) = order.split_at_mut(max.min(now.claims.iter().filter(|claim| may_link(claim)).count()));

    let mut places = vec![Place::NotYet; now.claims.len()];
    lasting.iter().for_each(|&(index, _)| places[index] = Place::Lasting);
    beyond.sort_by_key(|(_, claim)| (!matches!(claim.place, Place::Passing(_)), claim.passed));
    let mut passes = if redis.sentinel_watches { MAX_PASSING } else { 0 };
    let is_any_leaving = now.claims.iter().any(|claim| claim.is_open && claim.place == Place::Leaving);
    for &(index, claim) in &*beyond {
        let is_due = claim.stream.is_some() && claim.passed.is_none_or(|at| now.now - at >= BETWEEN_PASSES);
        places[index] = match claim.place {
            Place::Passing(since) if passes > 0 && now.now - since < PASS => claim.place,
            _ if passes > 0 && is_due && !is_any_leaving && !claim.is_open => Place::Passing(now.now),
            _ => Place::Unlisted,
        };
        passes -= usize::from(places[index] != Place::Unlisted);
    }

    let is_new = |claim: &Claim| {
        let limit = if claim.place == Place::Newcomer { NEWCOMER } else { NEWCOMER / 6 };
        claim.began.is_some_and(|began| now.now - began < limit)
    };
    let newcomer =
        beyond.iter().filter(|(_, claim)| is_new(claim)).min_by_key(|(_, claim)| claim.place != Place::Newcomer);
    if let Some(&(index, _)) = newcomer.filter(|_| !redis.sentinel_watches && !is_any_leaving) {
        places[index] = Place::Newcomer;
    }

    // Close a link only once those that replace it are open, so that Redis never lists fewer replicas.
    let may_close = now.now - redis.answered <= FRESH && lasting.iter().all(|(_, claim)| claim.is_open);
    for (place, claim) in places.iter_mut().zip(&now.claims) {
        if claim.is_open && !place.has_link() && !may_close {
            *place = Place::Leaving;
        }
    }
    places
}

/// Why the sidecar may not fill its store through a link that stands for no replica, or `None` if it may.
pub fn why_no_own_link(now: &Outlook<'_>, redis: &Reading) -> Option<Absence> {
    let info = &redis.info;
    let has_run_for = |time| info.uptime.is_none_or(|uptime| uptime >= time);
    if now.requested.stand_ins > 0 {
        return None;
    }
    if redis.own_link_would_allow_writes() {
        return Some(Absence::MinReplicas);
    }
    if now.claims.is_empty() && last_offset(now).is_some() {
        return Some(Absence::ShuttingDown);
    }
    // Without a sidecar Redis would list the replica that is asking, so the link gives no false impression.
    if !now.claims.is_empty() || now.requested.streams > 0 {
        return None;
    }
    match now.own_link {
        OwnLink::Always => None,
        OwnLink::Never => Some(Absence::Never),
        OwnLink::Auto if info.role != Role::Master => None,
        OwnLink::Auto if now.trust != Trust::Trusted => Some(Absence::Suspected),
        // Only a full sync makes a master start a backlog.
        OwnLink::Auto if info.in_cluster => {
            let would_fork_in_vain = info.backlog.is_none() && now.head.is_some() && !has_run_for(DEMOTION_TIME);
            would_fork_in_vain.then_some(Absence::JustRestarted)
        }
        OwnLink::Auto if redis.has_had_replica || (info.keys > Some(0) && has_run_for(ESTABLISHED)) => None,
        OwnLink::Auto => Some(Absence::NoReplicaYet),
    }
}
