//! Tests `wanted` against a model of Redis's list of replicas, on virtual time and over seeded orders of events.
//!
//! `PSYNC_MODEL_SEEDS` sets how many orders are tried.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::requests::Requested;
use super::wanted::{Claim, MAX_PASSING, Outlook, Trust, WantedLinks, wanted};
use crate::clock::Moment;
use crate::config::OwnLink;
use crate::mode::LinkPolicy;
use crate::protocol::{Failover, Info, Offset, Position};
use crate::replicas::Place;
use crate::upstream::watch::Reading;

/// All times are in milliseconds.
type Time = u64;
type Rule = fn(&mut Outlook<'_>) -> WantedLinks;

const JOIN: Time = 15;
const GATE: Time = 1000;
const WATCH: Time = 250;
/// The time that the sidecar gets to notice a change and to act on it.
const REACTION: Time = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Uncounted,
    ShutdownLeftWrites,
    FailoverCannotEnd,
    LooksLikeTheMaster,
    TooManyCopies,
    SilentKeepsItsPlace,
    SilentLooksAlive,
    OwnLinkLetsWritesThrough,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Life {
    #[default]
    Away,
    /// The replica is waiting for its snapshot, or receiving it.
    Waiting,
    /// The last byte of its snapshot, or `+CONTINUE`, has been held back from `since` on.
    AtGate {
        since: Time,
        resumes: bool,
    },
    Loading,
    Up,
}

#[derive(Clone, Copy, Default)]
struct ModelReplica {
    life: Life,
    frozen: bool,
    applied: u64,
    attached: Time,
    began: Option<Time>,
    heard: Time,
    acked_at: Option<Time>,
    /// Since when it has acknowledged each second.
    steady_since: Time,
    place: Place,
    passed: Option<Instant>,
    link: ModelLink,
    /// When it was last too silent to get a link under `min-replicas-to-write`.
    barred_at: Option<Time>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum ModelLink {
    #[default]
    Closed,
    OpensAt(Time),
    /// The link is open, and has acknowledged this offset.
    Open(u64),
}

impl ModelLink {
    fn is_open(self) -> bool {
        matches!(self, Self::Open(_))
    }

    fn follow(&mut self, is_wanted: bool, now: Time) {
        match *self {
            _ if !is_wanted => *self = Self::Closed,
            Self::Closed => *self = Self::OpensAt(now + JOIN),
            _ => {}
        }
    }
}

struct World {
    random: fastrand::Rng,
    start: Instant,
    now: Time,
    max_links: usize,
    replicas: [ModelReplica; 6],
    own: ModelLink,
    // The state of Redis.
    offset: u64,
    born_ago: Time,
    needed: u64,
    sentinel: bool,
    /// When a `FAILOVER` began, and its target if it has one.
    failover: Option<(Time, Option<usize>)>,
    shutting_down: bool,
    has_ended: bool,
    reading: Reading,
    read_at: Time,
    // What the checks need to remember.
    has_had_replica: bool,
    /// The last time that a link could not open: for want of a place, or during a `FAILOVER`.
    crowded_at: Option<Time>,
    frozen_list_at: Option<Time>,
    since: BTreeMap<Fault, Time>,
    faults: Vec<Fault>,
}

impl World {
    fn new(seed: u64, start: Instant) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let info = Info { keys: Some(random.u64(..2)), ..Info::of(Position::of('a', 1), None) };
        let reading = Reading {
            asked: start,
            answered: start,
            moment: Moment::default(),
            info,
            replicas_needed: 0,
            sentinel_watches: false,
            has_had_replica: false,
        };
        let mut world = Self {
            start,
            now: 0,
            max_links: random.usize(1..=3),
            replicas: Default::default(),
            own: ModelLink::Closed,
            offset: 1,
            born_ago: [0, 295_000, 1_000_000][random.usize(..3)],
            needed: [0, 0, 1, 2][random.usize(..4)],
            sentinel: random.bool(),
            failover: None,
            shutting_down: false,
            has_ended: false,
            reading,
            read_at: 0,
            has_had_replica: false,
            crowded_at: None,
            frozen_list_at: None,
            since: BTreeMap::new(),
            faults: Vec::new(),
            random,
        };
        world.read();
        world
    }

    fn at(&self, time: Time) -> Instant {
        self.start + Duration::from_millis(time)
    }

    fn listed(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.link.is_open()).count()
    }

    fn is_past(&self, time: Option<Time>) -> bool {
        time.is_none_or(|time| self.now - time > REACTION)
    }

    /// Whether Redis would have this replica online on its list if there were no sidecar, and could with one.
    fn must_be_listed(&self, replica: &ModelReplica) -> bool {
        let is_before = |time: Option<Time>| self.is_past(time) || time < Some(replica.attached);
        matches!(replica.life, Life::Loading | Life::Up)
            && is_before(self.crowded_at)
            && self.is_past(replica.barred_at)
            && self.is_past(self.frozen_list_at)
    }

    fn happen(&mut self, population: usize) {
        let index = self.random.usize(..population);
        let (now, listed) = (self.now, self.listed() + usize::from(self.own.is_open()));
        let is_paused = self.failover.is_some() || self.shutting_down;
        let replica = &mut self.replicas[index];
        match (self.random.u8(..100), replica.life) {
            (0..20, Life::Away) if self.failover.is_none() => {
                let life = if self.random.bool() { Life::Waiting } else { Life::AtGate { since: now, resumes: true } };
                let acked_at = (life != Life::Waiting).then_some(now);
                *replica = ModelReplica { life, attached: now, acked_at, steady_since: now, ..ModelReplica::default() };
                self.has_had_replica = true;
            }
            (0..20, Life::Waiting) => replica.life = Life::AtGate { since: now, resumes: false },
            (0..15, Life::Loading) if !replica.frozen => replica.life = Life::Up,
            (20..22, _) => *replica = ModelReplica::default(),
            (22..25, _) => replica.frozen ^= true,
            (25..55, _) if !is_paused => self.offset += 1,
            (55, _) => self.sentinel ^= true,
            (56..58, _) if !is_paused && listed > 0 => {
                self.failover = Some((now, Some(index).filter(|_| replica.link.is_open() && self.random.bool())));
                if self.replicas.iter().any(|replica| self.must_be_listed(replica) && !replica.link.is_open()) {
                    self.faults.push(Fault::FailoverCannotEnd);
                }
            }
            (58..63, _) => self.failover = None,
            (63, _) if !is_paused && self.random.bool() => self.shutting_down = true,
            _ => {}
        }
    }

    /// What the replicas and their links do by themselves. True if a link has opened.
    fn advance(&mut self) -> bool {
        let (now, may_join) = (self.now, self.failover.is_none());
        let mut joined = false;
        for link in self.replicas.iter_mut().map(|replica| &mut replica.link).chain([&mut self.own]) {
            if may_join && matches!(*link, ModelLink::OpensAt(time) if time <= now) {
                *link = ModelLink::Open(0);
                joined = true;
            }
        }
        for replica in &mut self.replicas {
            if !replica.frozen || matches!(replica.life, Life::AtGate { .. }) {
                replica.heard = now;
            }
            if let Life::AtGate { since, .. } = replica.life {
                replica.began = Some(since);
            }
            let is_opening = matches!(replica.link, ModelLink::OpensAt(_));
            match replica.life {
                Life::AtGate { since, resumes } if since < now && (!is_opening || now - since >= GATE) => {
                    replica.life = if resumes { Life::Up } else { Life::Loading };
                }
                Life::Up
                    if !replica.frozen && replica.acked_at.map_or(self.random.u8(..4) == 0, |at| now - at >= 1000) =>
                {
                    if replica.acked_at.is_none_or(|at| now - at > 1500) {
                        replica.steady_since = now;
                    }
                    (replica.applied, replica.acked_at) = (self.offset, Some(now));
                    if replica.link.is_open() {
                        replica.link = ModelLink::Open(self.offset);
                    }
                }
                _ => {}
            }
        }
        joined
    }

    fn read(&mut self) {
        let (asked, listed) = (self.at(self.now), self.listed());
        let reading = &mut self.reading;
        self.read_at = self.now;
        reading.answered = asked;
        reading.replicas_needed = self.needed;
        reading.sentinel_watches = self.sentinel;
        reading.has_had_replica |= listed > 0;
        reading.info.position.offset = Offset::new(self.offset);
        reading.info.uptime = Some(Duration::from_millis(self.born_ago + self.now));
        reading.info.shutting_down = self.shutting_down;
        reading.info.list.good = Some(listed as u64);
        reading.info.list.failover = if self.failover.is_some() { Failover::WaitingForSync } else { Failover::None };
    }

    fn review(&mut self, rule: Rule) {
        let claim = |replica: &ModelReplica| Claim {
            stream: (replica.life != Life::Waiting).then_some(self.reading.info.position.id),
            began: replica.began.map(|time| self.at(time)),
            heard: self.at(replica.heard),
            acked_at: replica.acked_at.map(|time| self.at(time)),
            place: replica.place,
            passed: replica.passed,
            is_open: replica.link.is_open(),
        };
        let links = rule(&mut Outlook {
            now: self.at(self.now),
            policy: LinkPolicy::Replicas(self.max_links),
            redis: Some(&self.reading),
            head: Some(Offset::new(self.offset)),
            ranks: Vec::new(),
            claims: self.replicas.iter().filter(|replica| replica.life != Life::Away).map(claim).collect(),
            requested: Requested::default(),
            own_link: OwnLink::Auto,
            own_links_open: usize::from(self.own.is_open()),
            trust: Trust::Trusted,
        });
        // No reading can tell of a command that came after it.
        let is_known = self.failover.is_some_and(|(began, _)| began < self.read_at || self.now - began > 50);
        for (replica, place) in self.replicas.iter_mut().filter(|replica| replica.life != Life::Away).zip(links.places)
        {
            if is_known && replica.link.is_open() && !place.has_link() {
                self.faults.push(Fault::FailoverCannotEnd);
            }
            replica.place = place;
            replica.passed = if let Place::Passing(since) = place { Some(since) } else { replica.passed };
            replica.link.follow(place.has_link(), self.now);
        }
        self.own.follow(links.own > 0, self.now);
    }

    fn let_redis_act(&mut self) {
        let is_level = |replica: &ModelReplica| replica.link == ModelLink::Open(self.offset);
        if let Some((_, target)) = self.failover {
            self.has_ended = target.map_or(self.replicas.iter().any(is_level), |index| is_level(&self.replicas[index]));
        } else if self.shutting_down && !self.own.is_open() {
            self.has_ended = self.replicas.iter().all(|replica| !replica.link.is_open() || is_level(replica));
            if self.has_ended && self.replicas.iter().any(|one| self.must_be_listed(one) && one.applied < self.offset) {
                self.faults.push(Fault::ShutdownLeftWrites);
            }
        }
    }

    fn check(&mut self) {
        if self.replicas.iter().filter(|replica| replica.life != Life::Away).count() > self.max_links {
            self.crowded_at = Some(self.now);
        }
        if self.failover.is_some() || self.reading.is_failing_over() {
            self.frozen_list_at = Some(self.now);
        }
        for replica in self.replicas.iter_mut().filter(|replica| replica.life != Life::Away) {
            if self.needed > 0 && self.now - replica.heard > 3000 && !replica.link.is_open() {
                replica.barred_at = Some(self.now);
                if replica.link != ModelLink::Closed {
                    self.faults.push(Fault::SilentLooksAlive);
                }
            }
        }
        let is_established = self.reading.info.keys > Some(0) && self.born_ago + self.now >= 300_000;
        let silent_for = |replica: &ModelReplica| self.now - replica.acked_at.unwrap_or(replica.attached);
        let has_silent = self.replicas.iter().any(|one| one.place == Place::Lasting && silent_for(one) > 4000);
        let waits = |one: &ModelReplica| one.life == Life::Up && one.place != Place::Lasting && one.acked_at.is_some();
        let has_waiting =
            self.replicas.iter().any(|one| waits(one) && silent_for(one) < 1500 && one.steady_since < self.now);
        let has_newcomer = self.replicas.iter().any(|one| one.began.is_some_and(|began| self.now - began < 1500));
        let allowed = self.max_links + if self.sentinel { MAX_PASSING } else { usize::from(has_newcomer) };
        let states = [
            (Fault::Uncounted, 0, self.replicas.iter().any(|one| self.must_be_listed(one) && !one.link.is_open())),
            (Fault::LooksLikeTheMaster, 0, self.own.is_open() && !self.has_had_replica && !is_established),
            (Fault::TooManyCopies, 2 * REACTION, self.listed() + usize::from(self.own.is_open()) > allowed),
            (Fault::SilentKeepsItsPlace, REACTION, has_silent && has_waiting),
            (Fault::OwnLinkLetsWritesThrough, REACTION, self.own.is_open() && self.listed() as u64 + 1 == self.needed),
        ];
        for (fault, patience, applies) in states {
            if !applies || (patience > 0 && self.frozen_list_at == Some(self.now)) {
                self.since.remove(&fault);
            } else if self.now - *self.since.entry(fault).or_insert(self.now) >= patience {
                self.faults.push(fault);
            }
        }
    }

    fn run(mut self, rule: Rule) -> Vec<Fault> {
        let population = self.random.usize(1..=self.replicas.len());
        for _ in 0..120 {
            self.now += [1, 10, 60, 250, 250][self.random.usize(..5)];
            self.happen(population);
            if self.advance() || self.now - self.read_at >= WATCH {
                self.read();
            }
            self.review(rule);
            self.check();
            self.let_redis_act();
            if self.has_ended {
                break;
            }
        }
        self.faults
    }
}

/// Each fault that shows, with the first seed that shows it.
fn faults_of(rule: Rule, seeds: u64) -> BTreeMap<Fault, u64> {
    let start = Instant::now();
    let found =
        (0..seeds).rev().flat_map(|seed| World::new(seed, start).run(rule).into_iter().map(move |one| (one, seed)));
    found.collect()
}

#[test]
fn redis_counts_its_real_replicas_in_any_order_of_events() {
    let seeds = std::env::var("PSYNC_MODEL_SEEDS").map_or(5_000, |count| count.parse().expect("a number"));
    assert_eq!(faults_of(|now| wanted(now), seeds), BTreeMap::new());
}

#[test]
fn the_model_finds_what_a_link_at_the_first_ack_loses() {
    let at_first_ack: Rule = |now| {
        let mut links = wanted(now);
        let unacknowledged = links.places.iter_mut().zip(&now.claims).filter(|(_, claim)| claim.acked_at.is_none());
        unacknowledged.for_each(|(place, _)| *place = Place::NotYet);
        links
    };
    let faults = faults_of(at_first_ack, 1_000);
    assert!(
        faults.contains_key(&Fault::ShutdownLeftWrites) && faults.contains_key(&Fault::FailoverCannotEnd),
        "{faults:?}"
    );
}

#[test]
fn the_model_finds_the_faults_of_other_wrong_rules() {
    let always_linked: Rule = |now| wanted(&Outlook { own_link: OwnLink::Always, ..now.clone() });
    let never_without: Rule = |now| WantedLinks { own: 1, ..wanted(now) };
    let first_come: Rule = |now| {
        let instant = now.now;
        now.claims.iter_mut().for_each(|claim| claim.acked_at = Some(instant));
        wanted(now)
    };
    let always_heard: Rule = |now| {
        let instant = now.now;
        now.claims.iter_mut().for_each(|claim| claim.heard = instant);
        wanted(now)
    };
    for (rule, fault) in [
        (always_heard, Fault::SilentLooksAlive),
        (always_linked, Fault::LooksLikeTheMaster),
        (never_without, Fault::OwnLinkLetsWritesThrough),
        (never_without, Fault::TooManyCopies),
        (first_come, Fault::SilentKeepsItsPlace),
    ] {
        assert!(faults_of(rule, 500).contains_key(&fault), "{fault:?}");
    }
}
