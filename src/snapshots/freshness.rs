//! When a cached snapshot, or a stretch of the backlog, is no longer as good as what the master would send.
//!
//! A replica runs a snapshot's tail late. Only plain commands are known to give the same data then, so across any
//! other the proxy serves only what the master itself would serve.

use std::time::Duration;

use crate::config::Config;
use crate::mode::Mode;
use crate::protocol::{Info, MasterBacklog, Offset, Position, RdbFormat, Role, Server};
use crate::proxy::Proxy;
use crate::reasons::Stale;
use crate::store::{LastMarks, Snapshot, View};
use crate::upstream::LinkState;

/// Bounds how much a replay can lengthen the relative expiries of servers before Redis 7.
const RELATIVE_EXPIRY_MAX_AGE: Duration = Duration::from_secs(5 * 60);
/// If a donor is at hand, a new replica does not have to replay writes that are older than this.
const MAX_WRITE_AGE: Duration = Duration::from_secs(5 * 60);
/// Redis's default, for a master that does not tell.
const ASSUMED_BACKLOG: MasterBacklog = MasterBacklog { start: Offset::ZERO, size: 1 << 20 };

impl Stale {
    /// Whether serving it all the same can leave a replica with what the master would not have.
    pub fn is_unsafe(self) -> bool {
        matches!(self, Self::RdbFormat | Self::OutsideChange | Self::TimedCommand | Self::UnprovedCommand)
    }
}

#[derive(Clone, Copy)]
pub struct Freshness<'a> {
    pub view: &'a View,
    pub config: &'a Config,
    /// The marks that count. Those that came after a replica asked would be in the master's own tail too.
    pub marks: LastMarks,
    /// How many changes from outside the stream count. The master would not send a replica later ones either.
    pub outside_changes: u64,
    /// Set for a replica that may be promoted as soon as its link is up.
    pub short_tail: Option<ShortTail>,
    pub donor_at_hand: bool,
}

/// How far behind a replica may begin, in node mode. Rollouts, Sentinel and the Cluster assume that a replica whose
/// link is up has the data, so a longer tail can lose old writes.
#[derive(Clone, Copy)]
pub struct ShortTail {
    pub limit: u64,
    /// Where the master was when the replica asked. What follows would be in the master's own tail too.
    pub head: Offset,
}

impl ShortTail {
    /// `None` for a plain proxy, whose replicas nobody promotes.
    pub fn at(head: Offset, mode: Mode, config: &Config, link: &LinkState) -> Option<Self> {
        // The master's backlog size is as far behind as Redis itself lets a replica begin.
        let masters = link.info().map_or(ASSUMED_BACKLOG.size, |info| info.backlog_limit);
        let limit = config.snapshot.max_tail.unwrap_or(masters.min(config.max_tail()));
        mode.roles_are_managed.then_some(Self { limit, head })
    }

    fn floor(self) -> Offset {
        self.head.back(self.limit)
    }
}

impl<'a> Freshness<'a> {
    /// For a replica that would ask now.
    pub fn new(view: &'a View, proxy: &Proxy, config: &'a Config) -> Self {
        Self {
            view,
            config,
            marks: view.marks.last(&config.snapshot.plain_commands),
            outside_changes: view.outside_changes.noticed,
            short_tail: ShortTail::at(view.resume, proxy.mode, config, &proxy.link.state()),
            donor_at_hand: proxy.donor_at_hand(view),
        }
    }

    /// Why the cached snapshot is stale, if it is usable but not fresh.
    pub fn of_cached(&self) -> Option<Stale> {
        self.view.usable_snapshot().and_then(|snapshot| self.of(snapshot))
    }

    /// The gravest reason why `snapshot` is stale, if it is.
    pub fn of(&self, snapshot: &Snapshot) -> Option<Stale> {
        let offset = snapshot.position.offset;
        let tail_is_long = match self.short_tail {
            Some(short) => offset < short.floor(),
            None => self.view.head.since(offset) > self.config.max_tail(),
        };
        let reasons = [
            (Stale::RdbFormat, !self.master_loads(snapshot.format)),
            (Stale::TimedCommand, offset < self.marks.timed),
            (Stale::OutsideChange, snapshot.outside_changes < self.outside_changes),
            (Stale::UnprovedCommand, offset < self.marks.unproved),
            (Stale::MaxTail, tail_is_long),
            (Stale::MaxAge, self.is_past_max_age(snapshot)),
            (Stale::OldWrites, self.donor_at_hand && has_old_writes(self.view, snapshot)),
        ];
        reasons.into_iter().find_map(|(reason, applies)| applies.then_some(reason))
    }

    /// Whether a snapshot that is stale for this reason puts data at risk. Otherwise it costs only time.
    pub fn is_unsafe(&self, stale: Stale) -> bool {
        stale.is_unsafe() || (stale == Stale::MaxTail && self.short_tail.is_some())
    }

    /// The command that makes the cached snapshot stale for this reason, if its name is known.
    pub fn culprit(&self, stale: Stale) -> Option<&'a str> {
        let offset = self.view.usable_snapshot()?.position.offset;
        let name = match stale {
            Stale::TimedCommand => self.view.marks.last_timed_after(offset),
            Stale::UnprovedCommand => {
                self.view.marks.unproved_within(offset..Offset::UNBOUNDED, &self.config.snapshot.plain_commands)
            }
            _ => None,
        };
        name.map(|name| name.0.as_str()).filter(|name| !name.is_empty())
    }

    /// Why the cached snapshot is stale, in words.
    pub fn explain(&self, stale: Stale) -> String {
        let command = self.culprit(stale).unwrap_or("a command");
        match stale {
            Stale::RdbFormat => "the master's version cannot load its format".into(),
            Stale::OutsideChange => "the master's data has changed outside the stream".into(),
            Stale::TimedCommand => format!("its tail holds {command}, which works differently when it runs late"),
            Stale::UnprovedCommand => format!(
                "its tail holds {command}, which is not known to work the same when it runs late; \
                 if it does, add it to snapshot.plain_commands"
            ),
            Stale::MaxTail if self.short_tail.is_some_and(|short| short.limit < self.config.max_tail()) => {
                "its tail is longer than the master's repl-backlog-size".into()
            }
            Stale::MaxTail => "its tail is longer than snapshot.max_tail".into(),
            Stale::MaxAge => "it is older than snapshot.max_age".into(),
            Stale::OldWrites => "its tail holds writes older than five minutes, and a donor is at hand".into(),
        }
    }

    /// The oldest snapshot that is safe to serve.
    pub fn safe_from(&self) -> Offset {
        self.marks.not_plain().max(self.short_tail.map(ShortTail::floor).unwrap_or_default())
    }

    /// The oldest snapshot that is worth fetching: one that will stay fresh for a while.
    pub fn worth_fetching_from(&self) -> Offset {
        let view = self.view;
        let is_old =
            |cached: &Snapshot| self.is_past_max_age(cached) || (self.donor_at_hand && has_old_writes(view, cached));
        if view.usable_snapshot().is_some_and(|cached| is_old(cached)) {
            return view.resume;
        }
        view.resume.back(self.config.max_tail() / 2).max(self.safe_from().min(view.resume)).max(view.start)
    }

    fn master_loads(&self, format: RdbFormat) -> bool {
        let writer = self.view.writer.filter(|writer| writer.format == format);
        self.view.server.is_none_or(|master| match writer {
            Some(writer) => master.loads_from(writer.server, format),
            None => format.no_newer_than(master.rdb_format()),
        })
    }

    fn is_past_max_age(&self, snapshot: &Snapshot) -> bool {
        let by_format = snapshot.format.no_newer_than(RdbFormat::Redis(9));
        let relative_expiries = self.view.server.map_or(by_format, Server::replicates_relative_expiries);
        let max_age = self.config.snapshot.max_age.or(relative_expiries.then_some(RELATIVE_EXPIRY_MAX_AGE));
        max_age.is_some_and(|max_age| snapshot.taken.age() > max_age)
    }
}

pub fn has_old_writes(view: &View, snapshot: &Snapshot) -> bool {
    // The marks round down, but no write in the tail is older than the snapshot.
    let first = view.marks.first_write_after(snapshot.position.offset);
    first.is_some_and(|arrived| arrived.max(snapshot.taken).age() > MAX_WRITE_AGE)
}

/// The upstream's last INFO, if that is about our history.
fn info_on_history<'a>(link: &'a LinkState, view: &View) -> Option<&'a Info> {
    link.info().filter(|info| view.holds(info.position))
}

/// How far the upstream is known to have come on our history. The head may have yet to reach it.
pub fn upstream_offset(link: &LinkState, view: &View) -> Option<Offset> {
    info_on_history(link, view).filter(|_| link.phase.is_up()).map(|info| info.position.offset)
}

/// The top master's own backlog, moved on by what has been written since its last INFO.
pub fn master_backlog(link: &LinkState, view: &View) -> MasterBacklog {
    let told = info_on_history(link, view).and_then(|info| info.master_backlog);
    let MasterBacklog { start, size } = told.unwrap_or(ASSUMED_BACKLOG);
    MasterBacklog { start: start.max(view.head.back(size)), size }
}

/// Whether the master itself would let a replica resume from `have`, which lies on our history.
pub fn master_would_resume(have: Position, link: &LinkState, view: &View) -> bool {
    let info = info_on_history(link, view);
    let knows_id = info
        .is_none_or(|info| have.id == info.position.id || info.previous.is_some_and(|previous| previous.id == have.id));
    // In a restore, the upstream itself is the replica that asks. Its backlog ends where it stands, so that backlog
    // does not count.
    let is_upstream =
        !link.phase.is_up() && info.is_some_and(|info| info.role != Role::Master && info.position == have);
    knows_id && !is_upstream && have.offset >= master_backlog(link, view).start
}
