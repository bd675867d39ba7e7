//! The state of the link to the master, as everyone else sees it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::error::{LinkFault, NotYet};
use super::target::{Target, Vote};
use crate::clock::Timestamp;
use crate::config::Address;
use crate::protocol::{Info, Offset, ReplId};
use crate::sync::{Published, Subscription};

/// How long a Sentinel's `SLAVEOF` may go unfollowed before that counts as a long wait. Following a failover takes
/// milliseconds if it works at all.
const REDIRECT_PATIENCE: Duration = Duration::from_secs(3);
/// How long an INFO counts as recent, which allows for three missed readings.
const INFO_LIFETIME: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    Down(LinkFault, String),
    /// The link is down although the upstream answers, because its chain has no master at the top.
    Masterless(String),
    /// The master answers, but it is too early to ask it for anything.
    Waiting(NotYet),
    Holding(String),
    /// A new history is on its way.
    Syncing,
    Up(SocketAddr),
}

impl Phase {
    pub fn is_up(&self) -> bool {
        matches!(self, Self::Up(_))
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Down(..) | Self::Masterless(_) => "down",
            Self::Waiting(_) => "waiting",
            Self::Holding(_) => "holding",
            Self::Syncing => "syncing",
            Self::Up(_) => "up",
        }
    }

    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Down(_, reason) | Self::Masterless(reason) | Self::Holding(reason) => Some(reason.clone()),
            Self::Waiting(reason) => Some(reason.to_string()),
            Self::Syncing | Self::Up(_) => None,
        }
    }
}

/// One consistent look at the link. It never changes; the link publishes another.
#[derive(Clone)]
pub struct LinkState {
    pub target: Option<Target>,
    /// One for each configured Sentinel.
    pub votes: Vec<Vote>,
    pub phase: Phase,
    phase_since: Instant,
    down_since: Instant,
    /// When a Sentinel first named a master that the link is not on.
    redirected: Option<Instant>,
    /// The master's last INFO and when it came, or `None` if the master does not let us ask.
    info: Option<(Info, Instant)>,
    info_asked: Instant,
}

impl LinkState {
    pub fn address(&self) -> Option<&Address> {
        self.target.as_ref().map(|target| &target.address)
    }

    /// Whether the upstream answers, and is known to have no master above it.
    pub fn is_masterless(&self) -> bool {
        let unlinked = self.info.as_ref().is_some_and(|(info, at)| !info.is_linked() && at.elapsed() < INFO_LIFETIME);
        unlinked || matches!(self.phase, Phase::Masterless(_))
    }

    /// Whether a Sentinel that is waiting for the link to come up would wait long.
    pub fn keeps_sentinel_waiting(&self) -> bool {
        let overdue = self.redirected.is_some_and(|since| since.elapsed() > REDIRECT_PATIENCE);
        overdue || matches!(self.phase, Phase::Holding(_) | Phase::Syncing)
    }

    pub fn phase_since(&self) -> Instant {
        self.phase_since
    }

    /// How long the link has been down. It has no meaning while the link is up.
    pub fn downtime(&self) -> Duration {
        self.down_since.elapsed()
    }

    /// The master's last INFO, however old.
    pub fn info(&self) -> Option<&Info> {
        self.info.as_ref().map(|(info, _)| info)
    }

    /// When that INFO was asked for. No two readings share it.
    pub fn info_asked(&self) -> Instant {
        self.info_asked
    }

    /// Whether that INFO may lack what was written before `instant`.
    pub fn info_predates(&self, instant: Instant) -> bool {
        self.info.is_some() && self.info_asked < instant
    }

    /// Whether our head is the top master's, as far as can be told. A link that has gone silent still looks up.
    pub fn is_following(&self) -> bool {
        let vouched = self.info.as_ref().is_none_or(|(info, at)| info.is_linked() && at.elapsed() < INFO_LIFETIME);
        vouched && self.phase.is_up()
    }
}

pub struct LinkReport {
    state: Published<Arc<LinkState>>,
    /// Asks for the master to be looked up again.
    pub cue: Notify,
    /// The id under which the guard last let a node's Redis pass.
    pub trusted: Published<Option<ReplId>>,
    /// When and why the guard last suspected a master that it was not set to hold off.
    pub followed_loss: Published<Option<(Instant, String)>>,
    // Gauges that move too often to be published, and that decide nothing.
    pub ack_links: AtomicUsize,
    last_io: AtomicU64,
    acknowledged: AtomicU64,
}

impl Default for LinkReport {
    fn default() -> Self {
        let now = Instant::now();
        let phase = Phase::Down(LinkFault::Other, "not connected yet".into());
        let state = LinkState {
            target: None,
            votes: Vec::new(),
            phase,
            phase_since: now,
            down_since: now,
            redirected: None,
            info: None,
            info_asked: now,
        };
        Self {
            state: Published::new(Arc::new(state)),
            cue: Notify::new(),
            trusted: Published::default(),
            followed_loss: Published::default(),
            ack_links: AtomicUsize::new(0),
            last_io: AtomicU64::new(0),
            acknowledged: AtomicU64::new(0),
        }
    }
}

impl LinkReport {
    pub fn state(&self) -> Arc<LinkState> {
        self.state.get()
    }

    pub fn changes(&self) -> Subscription<Arc<LinkState>> {
        self.state.subscribe()
    }

    pub async fn wait_until(&self, accept: impl Fn(&LinkState) -> bool) -> Arc<LinkState> {
        self.state.wait_until(|state| accept(state)).await
    }

    fn update(&self, change: impl FnOnce(&mut LinkState) -> bool) -> bool {
        self.state.update(|state| change(Arc::make_mut(state)))
    }

    /// Sets the target. Returns true if its address is a new one.
    pub fn point_at(&self, target: Target) -> bool {
        self.update(|state| {
            let moved = state.address() != Some(&target.address);
            state.target = Some(target);
            moved
        })
    }

    pub fn count_votes(&self, votes: Vec<Vote>) {
        self.update(|state| {
            state.votes = votes;
            false
        });
    }

    /// Moves to the phase `next`. Returns true if that is a change.
    pub fn enter(&self, next: Phase) -> bool {
        self.update(|state| {
            state.redirected.take_if(|_| next.is_up());
            if state.phase.label() != next.label() {
                state.phase_since = Instant::now();
            }
            if state.phase.is_up() {
                state.down_since = Instant::now();
            }
            std::mem::replace(&mut state.phase, next) != state.phase
        })
    }

    pub fn saw(&self, info: Option<Info>, asked: Instant) {
        self.update(|state| {
            state.info_asked = asked;
            state.info = info.map(|info| (info, Instant::now()));
            true
        });
    }

    /// Sentinel's `SLAVEOF`. It is only a cue: the address that counts is the one that the configured Sentinels give.
    pub fn redirect(&self, host: &[u8], port: &[u8]) {
        let is_named =
            |address: &Address| address.host.as_bytes() == host && address.port.to_string().as_bytes() == port;
        self.update(|state| {
            let there = state.phase.is_up() && state.address().is_some_and(is_named);
            state.redirected = (!there).then(|| state.redirected.unwrap_or_else(Instant::now));
            false
        });
        self.cue.notify_one();
    }

    pub fn last_io(&self) -> Option<Timestamp> {
        Some(self.last_io.load(Relaxed)).filter(|&millis| millis > 0).map(Timestamp::from_millis)
    }

    pub fn note_io(&self) {
        self.last_io.store(Timestamp::now().millis(), Relaxed);
    }

    pub fn acknowledged(&self) -> Offset {
        Offset::new(self.acknowledged.load(Relaxed))
    }

    pub fn note_acknowledged(&self, offset: Offset) {
        self.acknowledged.store(offset.get(), Relaxed);
    }
}
