//! The state of the link to the master, as everyone else sees it.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::clock::Timestamp;
use crate::config::Address;
use crate::protocol::{Info, Offset};

/// Following a failover takes milliseconds if it works at all.
const REDIRECT_PATIENCE: Duration = Duration::from_secs(3);
/// Three missed probes.
const INFO_LIFETIME: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    Down(String),
    /// The master answers, but it is too early to ask it for anything.
    Waiting(String),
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
            Self::Down(_) => "down",
            Self::Waiting(_) => "waiting",
            Self::Holding(_) => "holding",
            Self::Syncing => "syncing",
            Self::Up(_) => "up",
        }
    }

    pub fn reason(&self) -> Option<&str> {
        match self {
            Self::Down(reason) | Self::Waiting(reason) | Self::Holding(reason) => Some(reason),
            Self::Syncing | Self::Up(_) => None,
        }
    }
}

pub struct Link {
    /// Where the master is thought to be.
    pub address: watch::Sender<Option<Address>>,
    /// Asks for the master to be looked up again.
    pub cue: Notify,
    pub ack_links: AtomicUsize,
    phase: watch::Sender<Phase>,
    seen: Mutex<Seen>,
    last_io: AtomicU64,
    acknowledged: AtomicU64,
}

struct Seen {
    phase_since: Instant,
    down_since: Instant,
    /// When a Sentinel first named a master that the link is not on.
    redirected: Option<Instant>,
    /// `None` if the master does not let us ask.
    info: Option<(Info, Instant)>,
}

impl Default for Link {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            address: watch::Sender::new(None),
            cue: Notify::new(),
            ack_links: AtomicUsize::new(0),
            phase: watch::Sender::new(Phase::Down("not connected yet".into())),
            seen: Mutex::new(Seen { phase_since: now, down_since: now, redirected: None, info: None }),
            last_io: AtomicU64::new(0),
            acknowledged: AtomicU64::new(0),
        }
    }
}

impl Link {
    pub fn phase(&self) -> Phase {
        self.phase.borrow().clone()
    }

    pub fn phases(&self) -> watch::Receiver<Phase> {
        self.phase.subscribe()
    }

    /// True if that is a change.
    pub fn enter(&self, next: Phase) -> bool {
        let mut seen = self.seen.lock();
        seen.redirected.take_if(|_| next.is_up());
        self.phase.send_if_modified(|phase| {
            if phase.label() != next.label() {
                seen.phase_since = Instant::now();
            }
            if phase.is_up() {
                seen.down_since = Instant::now();
            }
            std::mem::replace(phase, next) != *phase
        })
    }

    /// Sentinel's `SLAVEOF`. It is only a cue: the address that counts is the one that the configured Sentinels give.
    pub fn redirect(&self, host: &[u8], port: &[u8]) {
        let is_named =
            |address: &Address| address.host.as_bytes() == host && address.port.to_string().as_bytes() == port;
        let mut seen = self.seen.lock();
        let there = self.phase.borrow().is_up() && self.address.borrow().as_ref().is_some_and(is_named);
        seen.redirected = (!there).then(|| seen.redirected.unwrap_or_else(Instant::now));
        self.cue.notify_one();
    }

    /// Whether a Sentinel that is waiting for the link to come up would wait long.
    pub fn keeps_sentinel_waiting(&self) -> bool {
        let overdue = self.seen.lock().redirected.is_some_and(|since| since.elapsed() > REDIRECT_PATIENCE);
        overdue || matches!(*self.phase.borrow(), Phase::Holding(_) | Phase::Syncing)
    }

    pub fn phase_age(&self) -> Duration {
        self.seen.lock().phase_since.elapsed()
    }

    /// Meaningful while the link is not up.
    pub fn downtime(&self) -> Duration {
        self.seen.lock().down_since.elapsed()
    }

    /// The master's last INFO, however old.
    pub fn info(&self) -> Option<Info> {
        self.seen.lock().info.as_ref().map(|(info, _)| info.clone())
    }

    pub fn saw(&self, info: Option<Info>) {
        self.seen.lock().info = info.map(|info| (info, Instant::now()));
    }

    /// Whether our head is the top master's, as far as can be told. A link that has gone silent still looks up.
    pub fn is_following(&self) -> bool {
        let vouched =
            self.seen.lock().info.as_ref().is_none_or(|(info, at)| info.is_linked() && at.elapsed() < INFO_LIFETIME);
        vouched && self.phase.borrow().is_up()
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
