//! Tells which replicas have run a timed command late. They are no worse off than behind the master itself, but as
//! donors they would pass on what they have lost. An unproved command counts as a timed one here.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::clock::next_tick;
use crate::protocol::Offset;
use crate::proxy::Proxy;
use crate::snapshots::freshness;
use crate::store::View;
use crate::sync::Published;
use crate::upstream::{LinkState, Phase};

/// A replica that is on time acknowledges within a second.
pub const LATE: Duration = Duration::from_secs(2);
const INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Lateness(Published<LateMarks>);

#[derive(Clone, Copy, Default, PartialEq)]
struct LateMarks {
    /// The end of the last timed command that every replica should have acknowledged by now.
    overdue: Offset,
    /// The end of the last that was late when it reached the proxy.
    arrived_late: Offset,
}

impl Lateness {
    /// For a replica whose stream began at `began`, and that is known to have run it up to `holds` by now.
    pub fn is_late(&self, began: Offset, holds: Offset) -> bool {
        let limits = self.0.get();
        holds < limits.overdue || began < limits.arrived_late
    }

    pub async fn run(&self, proxy: &Proxy) {
        let mut tracker = Tracker::default();
        let mut store_changes = proxy.store.changes();
        loop {
            let link = proxy.link.state();
            let plain = proxy.settings().config.snapshot.plain_commands.clone();
            let limits = tracker.observe(&link, &proxy.store.view(), &plain, Instant::now());
            self.0.update(|published| std::mem::replace(published, limits) != limits);
            let _ = tokio::time::timeout_at(next_tick(INTERVAL), store_changes.changed()).await;
        }
    }
}

/// When the proxy last had all that its upstream was known to have.
#[derive(Clone, Copy)]
enum Level {
    /// With this head.
    BeforeTheStart(Offset),
    AtTheSnapshot,
    At(Offset, Instant),
}

#[derive(Default)]
struct Tracker {
    limits: LateMarks,
    /// The last timed command at each recent look.
    recent: VecDeque<(Instant, Offset)>,
    level: Option<Level>,
    /// What it has to reach to be level as of that instant.
    target: Option<(Offset, Instant)>,
}

impl Tracker {
    fn observe(&mut self, link: &LinkState, view: &View, plain: &[String], now: Instant) -> LateMarks {
        if view.marks.is_scanning() {
            return self.limits;
        }
        let timed = view.marks.last(plain).not_plain();
        let level = *self.level.get_or_insert_with(|| {
            self.limits.overdue = timed;
            Level::BeforeTheStart(view.head)
        });

        // A rewind or a new history takes marks back.
        self.recent.iter_mut().for_each(|(_, mark)| *mark = timed.min(*mark));
        self.limits.overdue = self.limits.overdue.min(timed);
        self.limits.arrived_late = self.limits.arrived_late.min(timed);

        self.recent.push_back((now, timed));
        while let Some(&(_, mark)) = self.recent.front().filter(|(seen, _)| now - *seen >= LATE) {
            self.limits.overdue = self.limits.overdue.max(mark);
            self.recent.pop_front();
        }

        if view.history.is_none() || link.phase == Phase::Syncing {
            self.level = Some(Level::AtTheSnapshot);
            self.target = None;
        } else if link.is_following() {
            let upstream = freshness::upstream_offset(link, view).unwrap_or_default().max(view.head);
            let (target, as_of) = *self.target.get_or_insert((upstream, now));
            let target = target.min(upstream);
            let (gap_start, gap_age) = match level {
                Level::BeforeTheStart(head) => (head, Duration::MAX),
                Level::AtTheSnapshot => {
                    (view.start, view.usable_snapshot().map_or(Duration::ZERO, |snapshot| snapshot.taken.age()))
                }
                Level::At(head, time) => (head, now - time),
            };
            if gap_age > LATE && view.marks.not_plain_within(gap_start..target, plain) {
                self.limits.arrived_late = self.limits.arrived_late.max(timed.min(target));
            }
            if view.head >= target {
                self.level = Some(Level::At(target, as_of));
                self.target = None;
            }
        }
        self.limits
    }
}
