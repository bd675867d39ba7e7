//! Chooses the snapshot that serves a full sync.

use std::sync::Arc;

use crate::config;
use crate::protocol::{Hello, Offset, Psync, RdbFormat, Version};
use crate::reasons::{Refusal, Stale};
use crate::snapshots::Wanted;
use crate::snapshots::freshness::{Freshness, ShortTail};
use crate::store::{Coverage, LastMarks, Snapshot, View};
use crate::upstream::Phase;

pub enum Choice {
    /// Send this snapshot. If it is stale, the reason comes with it.
    Send(Arc<Snapshot>, Option<Stale>),
    Fetch(Wanted),
    /// The snapshot of a new history has not begun to arrive, or will not do.
    AwaitHistory,
    /// The head has yet to reach the cached snapshot.
    AwaitHead,
    Refuse(Refusal),
}

/// What a replica asked for, and when.
pub struct SyncWish<'a> {
    pub psync: Psync,
    pub hello: &'a Hello,
    /// The last marks, as they stood when the replica's turn came.
    pub marks: LastMarks,
    /// How many changes outside the stream had been noticed by then. Sharing a fetch excuses none of them, since the
    /// replica would lack such a change for good.
    pub outside_changes: u64,
    pub short_tail: Option<ShortTail>,
    /// If the replica asked just after a fetch began, the head at that fetch's start. The snapshot that it brings
    /// counts as safe enough.
    pub shared_from: Option<Offset>,
}

pub struct Supply<'a> {
    pub view: &'a View,
    pub phase: &'a Phase,
    pub config: &'a config::Config,
    pub donor_at_hand: bool,
    pub settle_for: Settle,
}

/// How stale a snapshot may be.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Settle {
    Fresh,
    /// A fetch has just been tried, or none will be soon. A stale snapshot that costs only time is then better than
    /// waiting.
    Safe,
    /// With no master and no donor, a snapshot that may be wrong is better than none.
    Anything,
}

impl SyncWish<'_> {
    pub fn is_backup(&self) -> bool {
        self.hello.is_backup()
    }

    /// Whether the replica can load `format`. One that cannot would flush its data before it found out.
    fn loads(&self, format: RdbFormat) -> bool {
        let knows_valkey = self.psync == Psync::Legacy || self.hello.version.is_some_and(Version::loads_valkey_format);
        knows_valkey || !matches!(format, RdbFormat::Valkey(_))
    }

    /// The lowest offset of a snapshot that will do, even with no master.
    fn floor(&self) -> Offset {
        if self.is_backup() { self.marks.write } else { self.hello.min_offset.unwrap_or_default() }
    }

    fn freshness<'a>(&self, supply: &Supply<'a>) -> Freshness<'a> {
        // A proxy that names its oldest snapshot has judged the tail itself, and a backup gets no tail.
        let judges_tail = !self.is_backup() && self.hello.min_offset.is_none();
        let marks = if judges_tail { self.marks } else { LastMarks::default() };
        // The limit on the tail is for replicas that may be promoted, and nobody promotes a proxy.
        let short_tail = self.short_tail.filter(|_| judges_tail && self.hello.proxy_link.is_none());
        let shared_from = self.shared_from.unwrap_or(Offset::UNBOUNDED);
        Freshness {
            view: supply.view,
            config: supply.config,
            marks: marks.earliest(LastMarks::all(shared_from)),
            outside_changes: self.outside_changes,
            short_tail: short_tail.map(|short| ShortTail { head: short.head.min(shared_from), ..short }),
            donor_at_hand: judges_tail && supply.donor_at_hand,
        }
    }
}

pub fn choose(request: &SyncWish<'_>, supply: &Supply<'_>) -> Choice {
    let view = supply.view;
    if *supply.phase == Phase::Syncing {
        return match view.founding.as_ref().filter(|_| !request.is_backup()) {
            Some(founding) if request.loads(founding.format) => Choice::Send(founding.clone(), None),
            Some(_) => Choice::Refuse(Refusal::RdbFormat),
            None => Choice::AwaitHistory,
        };
    }

    let freshness = request.freshness(supply);
    let qualifies =
        |snapshot: &&Arc<Snapshot>| request.loads(snapshot.format) && snapshot.position.offset >= request.floor();
    let cached = view.usable_snapshot().filter(qualifies);
    let stale =
        cached.and_then(|snapshot| freshness.of(snapshot)).filter(|stale| stale.is_unsafe() || !request.is_backup());
    let will_do = match stale {
        None => true,
        Some(Stale::RdbFormat) => false,
        Some(stale) if freshness.is_unsafe(stale) => supply.settle_for == Settle::Anything,
        Some(_) => supply.settle_for >= Settle::Safe,
    };
    if let Some(snapshot) = cached.filter(|_| will_do) {
        return Choice::Send(snapshot.clone(), stale);
    }
    if let Some(arriving) = view.refreshing.as_ref().filter(qualifies)
        && !freshness.of(arriving).is_some_and(|stale| freshness.is_unsafe(stale))
    {
        return Choice::Send(arriving.clone(), None);
    }

    if view.format.is_some_and(|last| !request.loads(last)) && !may_bring_another_format(supply) {
        Choice::Refuse(Refusal::RdbFormat)
    } else if supply.phase.is_up() && matches!(view.snapshot, Some((_, Coverage::Ahead))) {
        Choice::AwaitHead
    } else if request.hello.min_offset > Some(view.resume) {
        // No fetch could satisfy this floor, which must be meant for another history.
        Choice::Refuse(Refusal::NoSnapshot)
    } else {
        let floor = request.floor().max(freshness.safe_from());
        Choice::Fetch(Wanted { may_fork_master: stale != Some(Stale::OldWrites), floor })
    }
}

/// Whether the next snapshot may be in a Redis format, when the last was in Valkey's.
fn may_bring_another_format(supply: &Supply<'_>) -> bool {
    let announced = Version::parse(supply.config.upstream.announce_version.as_bytes());
    let lowered = announced.is_some_and(|version| !version.loads_valkey_format());
    let master_has_changed =
        supply.view.server.is_some_and(|master| matches!(master.rdb_format(), RdbFormat::Redis(_)));
    master_has_changed || (lowered && supply.settle_for == Settle::Fresh)
}
