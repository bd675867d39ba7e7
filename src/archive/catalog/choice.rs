//! Which history is the deployment's data, now or at some time.
//!
//! Invariant: one is passed over only for a rival that clearly went on in its place. Otherwise the operator chooses.

use std::time::Duration;

use super::{ArchivedHistory, Catalog};
use crate::archive::error::ArchiveError;
use crate::archive::format::record::{HistoryDoubt, RecordedMaster};
use crate::archive::format::slots::SlotSet;
use crate::clock::Timestamp;
use crate::protocol::Offset;
use crate::reasons::labels;
use crate::terminal::printable;

/// The last contact with a master is noted once a second, and hosts' clocks differ a little.
pub const TIME_SLACK: Duration = Duration::from_secs(2);
/// An old master may take writes for this long before it learns of a failover. Two that run longer are two deployments.
const SPLIT_BRAIN: Duration = Duration::from_secs(5 * 60);
/// By how much the survivor of such a pair has to outlive the other, at the least.
const CLEAR_LEAD: Duration = Duration::from_secs(10);
/// By how much one of two deployments has to outlive the other.
const LONG_LEAD: Duration = Duration::from_secs(24 * 3600);
/// A doubted history that is written to for this long may well be what the deployment went on with.
const LIVED_IN: Duration = Duration::from_secs(3600);
/// Slots are recorded every few seconds.
const NEAR_A_MOVE: Duration = Duration::from_secs(15);

labels!(
    HistoryState {
        Current => "current", Continued => "continued", Replaced => "replaced", Contested => "contested",
        Doubted => "doubted", Empty => "empty", Unknown => "unknown", Forgotten => "forgotten",
    }
);

#[derive(Clone, Copy, Debug)]
pub enum SoughtPoint {
    Newest,
    Time(Timestamp),
    Offset(Offset),
}

#[derive(Default)]
pub struct ChosenHistories<'a> {
    /// One for each shard.
    pub histories: Vec<&'a ArchivedHistory>,
    pub warnings: Vec<String>,
}

impl Catalog {
    /// A doubt ends when an operator accepts the history, or forgets the data that it would replace.
    pub fn doubt_of<'a>(&self, history: &'a ArchivedHistory) -> Option<&'a HistoryDoubt> {
        let doubt = history.lineage.doubt.as_ref().filter(|_| !history.lineage.accepted)?;
        let is_real = |other: &ArchivedHistory| {
            let descends = other.lineage.doubt.is_none() && other.lineage.shared_until(doubt.against).is_some();
            let is_named = (other.id, other.lineage.generation) == (doubt.against, doubt.generation);
            !other.spans.is_empty() && (is_named || descends)
        };
        self.histories.iter().any(is_real).then_some(doubt)
    }

    /// Why a command that is not told which history to take would not take this one, although it has data.
    pub fn why_passed_over(&self, history: &ArchivedHistory) -> Option<String> {
        let states = self.states();
        let own = self.histories.iter().zip(&states).find(|(other, _)| other.id == history.id).map(|(_, &state)| state);
        let reason = match (self.doubt_of(history), own) {
            (Some(doubt), _) => &doubt.reason,
            (_, Some(HistoryState::Contested)) => "another master writes to the same archive; see `archive list`",
            (_, Some(HistoryState::Continued | HistoryState::Replaced)) if !history.spans.is_empty() => {
                "another master has taken its place in the same archive; see `archive list`"
            }
            _ if states.contains(&HistoryState::Unknown) => "another history has lost its record; see `archive list`",
            _ => return None,
        };
        Some(reason.to_owned())
    }

    /// The state of each history, in their order.
    pub fn states(&self) -> Vec<HistoryState> {
        self.states_among(&Vec::from_iter(&self.histories), None)
    }

    pub fn in_state(&self, wanted: &[HistoryState]) -> Vec<&ArchivedHistory> {
        let states = self.histories.iter().zip(self.states());
        states.filter(|(_, state)| wanted.contains(state)).map(|(history, _)| history).collect()
    }

    fn states_among(&self, members: &[&ArchivedHistory], time: Option<Timestamp>) -> Vec<HistoryState> {
        use HistoryState::*;
        let mut states = Vec::from_iter(members.iter().map(|history| match () {
            () if history.records.is_empty() => Unknown,
            () if history.lineage.forgotten => Forgotten,
            () if history.spans.is_empty() => Empty,
            () if self.doubt_of(history).is_some() => Doubted,
            () => Current,
        }));
        let own = states.clone();
        for (place, history) in
            members.iter().enumerate().filter(|&(place, _)| !matches!(own[place], Unknown | Forgotten))
        {
            let continues = |(heir, &state): (&&ArchivedHistory, &HistoryState)| {
                (state == Current || (state == Doubted && own[place] != Current))
                    && heir.descends_from(history)
                    && prevails(heir, history)
            };
            if members.iter().zip(&own).any(continues) {
                states[place] = Continued;
            }
        }

        let with_slots = |place: usize| Some((place, self.master_at(members[place], time)?.slots()));
        let mut left =
            Vec::from_iter((0..members.len()).filter(|&place| states[place] == Current).filter_map(with_slots));
        let is_replaced = |(place, slots): &(usize, Option<SlotSet>)| {
            let winners = left.iter().filter(|(rival, _)| rival != place && prevails(members[*rival], members[*place]));
            let taken = winners.filter_map(|(_, slots)| slots.as_ref()).fold(SlotSet::default(), SlotSet::with);
            slots.as_ref().is_some_and(|slots| slots.count() == 0 || is_mostly_in(slots, &taken))
        };
        left.iter().filter(|entry| is_replaced(entry)).for_each(|&(place, _)| states[place] = Replaced);
        left.retain(|&(place, _)| states[place] == Current);
        for (place, slots) in &left {
            let competes = |(rival, theirs): &(usize, Option<SlotSet>)| {
                let both = slots.as_ref().zip(theirs.as_ref());
                rival != place
                    && both.is_none_or(|(ours, theirs)| is_mostly_in(ours, theirs) || is_mostly_in(theirs, ours))
            };
            if left.iter().any(competes) {
                states[*place] = Contested;
            }
        }
        states
    }

    fn master_at<'a>(&'a self, history: &'a ArchivedHistory, time: Option<Timestamp>) -> Option<&'a RecordedMaster> {
        let Some(time) = time else { return history.master() };
        let masters = self.masters_of(history);
        masters.iter().rfind(|&&(written, _)| written <= time).or(masters.first()).map(|&(_, master)| master)
    }

    /// Finds a history by its id, or by the start of that.
    pub fn named(&self, start: &str) -> Result<&ArchivedHistory, ArchiveError> {
        let start = start.to_ascii_lowercase();
        let has_start = |history: &&ArchivedHistory| !start.is_empty() && history.id.to_string().starts_with(&start);
        let found = Vec::from_iter(self.histories.iter().filter(has_start));
        let problem = match found[..] {
            [only] => return Ok(only),
            [] => format!("the archive has no history {}; `psync-proxy archive list` shows them", printable(&start)),
            _ => match found.iter().find(|history| history.id.to_string() == start) {
                Some(exact) => return Ok(exact),
                None => format!("several histories begin with {start}: {}", ids(&found)),
            },
        };
        Err(ArchiveError::NoChoice(problem))
    }

    /// The chosen histories may not reach the point. For a time that none reaches, it chooses the current ones.
    pub fn choose(&self, named: Option<&str>, point: SoughtPoint) -> Result<ChosenHistories<'_>, ArchiveError> {
        if let Some(start) = named {
            return Ok(ChosenHistories { histories: vec![self.named(start)?], warnings: Vec::new() });
        }
        let unknown = self.in_state(&[HistoryState::Unknown]);
        if !unknown.is_empty() {
            let cause = self.unreadable.first().map_or("its record is missing", String::as_str);
            return Err(ask(format_args!(
                "nothing says where the history {} belongs, since {cause}; `psync-proxy archive forget` removes it",
                ids(&unknown)
            )));
        }
        let at_time = if let SoughtPoint::Time(time) = point { self.choose_at(time)? } else { None };
        let chosen = at_time.map_or_else(|| self.choose_current(), Ok)?;
        if chosen.histories.is_empty() { Err(ArchiveError::Empty) } else { Ok(chosen) }
    }

    fn choose_current(&self) -> Result<ChosenHistories<'_>, ArchiveError> {
        let contested = self.in_state(&[HistoryState::Contested]);
        if !contested.is_empty() {
            return Err(ask(format_args!("these histories went on side by side: {}", ids(&contested))));
        }
        let mut chosen = ChosenHistories { histories: self.in_state(&[HistoryState::Current]), warnings: Vec::new() };
        let real_until = chosen.histories.iter().map(|history| history.last_alive).max().unwrap_or_default();
        for doubted in self.in_state(&[HistoryState::Doubted]) {
            let reason = self.doubt_of(doubted).map_or(String::new(), |doubt| printable(&doubt.reason));
            let began = self.masters_of(doubted).first().map_or(doubted.lineage.began, |&(written, _)| written);
            let sentence = format!("the history {} is doubted, since {reason}", doubted.id);
            if doubted.last_alive.since(began.max(real_until)) > LIVED_IN {
                let real = ids(&chosen.histories);
                return Err(ask(format_args!("{sentence}, but it has gone on for long after {real}")));
            } else if doubted.last_alive >= real_until {
                chosen
                    .warnings
                    .push(format!("{sentence}; it is passed over until `psync-proxy archive accept` names it"));
            }
        }
        self.check_shards(&mut chosen, None)?;
        Ok(chosen)
    }

    /// `None` if no history holds that time.
    fn choose_at(&self, time: Timestamp) -> Result<Option<ChosenHistories<'_>>, ArchiveError> {
        let holding = |slack, is_doubted: bool| {
            let holds = |history: &&ArchivedHistory| history.span_at(time, slack).is_some();
            let found = self.histories.iter().filter(holds);
            Vec::from_iter(found.filter(|history| self.doubt_of(history).is_some() == is_doubted))
        };
        let mut tiers =
            [(Duration::ZERO, false), (Duration::ZERO, true), (TIME_SLACK, false), (TIME_SLACK, true)].iter();
        let found =
            tiers.find_map(|&(slack, is_doubted)| Some(holding(slack, is_doubted)).filter(|all| !all.is_empty()));
        let Some(mut members) = found else { return Ok(None) };
        let mut chosen = ChosenHistories::default();
        let settle = |members: &[&ArchivedHistory]| self.states_among(members, Some(time));
        // At a time before they parted, their common ancestor has the data.
        if settle(&members).contains(&HistoryState::Contested) && members.iter().any(|one| one.lineage.began <= time) {
            members.retain(|history| history.lineage.began <= time);
        } else if settle(&members).contains(&HistoryState::Contested) {
            let all = members.clone();
            members.retain(|history| !all.iter().any(|other| history.descends_from(other)));
        }
        let states = settle(&members);
        for (&history, state) in members.iter().zip(states) {
            match state {
                HistoryState::Contested => {
                    return Err(ask(format_args!("that time belongs to each of {}", ids(&members))));
                }
                HistoryState::Current => chosen.histories.push(history),
                HistoryState::Doubted => {
                    chosen.warnings.push(format!("only the doubted history {} has that time", history.id));
                    chosen.histories.push(history);
                }
                _ => {}
            }
        }
        for passed in members.iter().filter(|member| chosen.histories.iter().all(|taken| taken.id != member.id)) {
            let fork = chosen.histories.iter().find_map(|taken| taken.lineage.shared_until(passed.id));
            let went_further = |fork| passed.logs.iter().any(|log| log.name.to > fork && log.name.first < time);
            if fork.is_some_and(went_further) {
                let id = passed.id;
                chosen.warnings.push(format!(
                    "the deployment went on from an earlier point of {id}, and gave up what followed that; \
                     --history {id} gives what its master had at that time"
                ));
            }
        }
        self.add_idle_shards(&mut chosen, time);
        self.check_shards(&mut chosen, Some(time))?;
        Ok(Some(chosen))
    }

    /// Nothing is uploaded for a shard that nobody writes to, so its history ends before the others'.
    fn add_idle_shards<'a>(&'a self, chosen: &mut ChosenHistories<'a>, time: Timestamp) {
        let taken = self.slots_of(&chosen.histories, Some(time));
        for history in self.in_state(&[HistoryState::Current]) {
            let is_missing =
                history.master().and_then(RecordedMaster::slots).is_some_and(|own| !is_mostly_in(&own, &taken));
            let has_ended = history.spans.last().is_some_and(|span| span.until < time);
            if is_missing && has_ended && chosen.histories.iter().all(|other| other.id != history.id) {
                chosen.histories.push(history);
            }
        }
    }

    fn slots_of(&self, histories: &[&ArchivedHistory], time: Option<Timestamp>) -> SlotSet {
        let slots = histories.iter().filter_map(|history| self.master_at(history, time)?.slots());
        slots.fold(SlotSet::default(), |all, slots| all.with(&slots))
    }

    /// Part of a Cluster must not pass for the whole.
    fn check_shards(&self, chosen: &mut ChosenHistories<'_>, time: Option<Timestamp>) -> Result<(), ArchiveError> {
        let shards = chosen.histories.iter().filter_map(|history| self.master_at(history, time)?.shard.as_ref());
        let wanted = shards.map(|shard| shard.cluster_slots).max().unwrap_or(0);
        let found = self.slots_of(&chosen.histories, time).count();
        let newest = chosen.histories.iter().map(|history| history.last_word()).max().unwrap_or_default();
        let is_moving = chosen.histories.iter().any(|history| self.was_moving(history, time.unwrap_or(newest)));
        if is_moving {
            chosen.warnings.push("slots were moving near that time, so some of their keys may be lost or old".into());
        }
        // During a move, two shards' records differ by the slots that passed between their looks.
        if found + if is_moving { wanted / 16 } else { 0 } < wanted {
            let only = ids(&chosen.histories);
            return Err(ask(format_args!(
                "the archive has only {found} of the Cluster's {wanted} slots there, in {only}"
            )));
        }
        Ok(())
    }

    fn was_moving(&self, history: &ArchivedHistory, time: Timestamp) -> bool {
        let masters = self.masters_of(history);
        let shards = Vec::from_iter(masters.iter().filter_map(|(at, master)| Some((*at, master.shard.as_ref()?))));
        let is_near = |at: Timestamp| at.since(time).max(time.since(at)) <= NEAR_A_MOVE;
        let mut changes = shards.iter().zip(shards.iter().skip(1)).filter(|(_, (at, _))| is_near(*at));
        changes.any(|((_, before), (_, after))| before.moving || after.moving || before.slots != after.slots)
            || shards.iter().rfind(|(at, _)| *at <= time).is_some_and(|(_, last)| last.moving)
    }
}

/// Whether the deployment clearly went on with `one`, and not with `other`.
fn prevails(one: &ArchivedHistory, other: &ArchivedHistory) -> bool {
    // An old master that returns for a moment, and a shard that gives away its last slot, end as replicas.
    let stepped_down_for = |old: &ArchivedHistory, live: &ArchivedHistory| {
        let was_brief = old.last_alive.since(old.lineage.began) <= SPLIT_BRAIN;
        (old.lineage.given_up && !live.lineage.given_up && !old.descends_from(live))
            && (was_brief || old.last_alive.since(live.last_word()) <= NEAR_A_MOVE)
    };
    let took_over = |new: &ArchivedHistory, old: &ArchivedHistory| {
        let is_later = new.descends_from(old) || (!old.descends_from(new) && new.lineage.began > old.lineage.began);
        let had_ended = old.lineage.given_up || old.last_alive.since(new.lineage.began) <= TIME_SLACK;
        stepped_down_for(old, new) || (is_later && had_ended && !stepped_down_for(new, old))
    };
    let overlap = other.last_alive.since(one.lineage.began.max(other.lineage.began));
    let lead = if overlap <= SPLIT_BRAIN { overlap.max(CLEAR_LEAD) } else { LONG_LEAD };
    took_over(one, other) || (!took_over(other, one) && one.last_alive.since(other.last_alive) >= lead)
}

fn is_mostly_in(part: &SlotSet, whole: &SlotSet) -> bool {
    part.shared_with(whole) * 2 > part.count()
}

fn ids(histories: &[&ArchivedHistory]) -> String {
    Vec::from_iter(histories.iter().map(|history| history.id.to_string())).join(", ")
}

fn ask(problem: std::fmt::Arguments<'_>) -> ArchiveError {
    ArchiveError::NoChoice(format!("{problem}; see `psync-proxy archive list`, and choose one with --history"))
}
