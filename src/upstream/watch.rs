//! The one watcher of the upstream. It reads INFO on an ordinary connection: at an interval, and at once for whoever
//! needs a fresh look.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, sleep_until, timeout};
use tracing::debug;

use super::connection::client::{Client, ClientError};
use super::connection::peer::Peer;
use super::master_head::MasterHead;
use super::state::Phase;
use super::stream::disk_wait::Gap;
use crate::clock::Moment;
use crate::protocol::{Failover, HELLO_CHANNEL, Info, Reply, Role};
use crate::proxy::Proxy;
use crate::sync::{Published, Subscription};

/// The least time from one reading to a hinted one, however often the stream hints that something has changed.
const HINTED_INTERVAL: Duration = Duration::from_millis(100);
/// How long a Sentinel still counts as watching. It closes its own subscriptions in a failover, and is back within a
/// second.
const SENTINEL_MEMORY: Duration = Duration::from_secs(10);

/// A section of INFO that is empty, and makes a proxy take its own next reading soon.
pub const LOOK_NOW: &str = "look-now";

/// What the upstream said of itself at one moment.
pub struct Reading {
    /// When the question went out.
    pub asked: Instant,
    pub answered: Instant,
    pub moment: Moment,
    pub info: Info,
    // The rest is read only where Redis lists the replicas.
    /// `min-replicas-to-write`, or 0 where that does not apply.
    pub replicas_needed: u64,
    pub sentinel_watches: bool,
    /// True if the upstream process has had a replica, or has been one.
    pub has_had_replica: bool,
}

/// The outcome of the last question.
#[derive(Clone, Default)]
pub enum Heard {
    #[default]
    Nothing,
    /// This user may not run INFO.
    Denied,
    Answer(Arc<Reading>),
}

#[derive(Default)]
pub struct Watch {
    latest: Published<(Option<Instant>, Heard)>,
    last_answer: Published<Option<Instant>>,
    pub master_head: Published<Option<MasterHead>>,
    cue: Notify,
    hint: Notify,
    pub(super) gap: Published<Gap>,
}

impl Reading {
    pub fn is_failing_over(&self) -> bool {
        self.info.list.failover != Failover::None
    }

    /// How many more good replicas Redis needs before it takes a write.
    pub fn replicas_lacking(&self) -> u64 {
        self.replicas_needed.saturating_sub(self.info.list.good.unwrap_or(0))
    }

    /// Whether a link that stands for no replica would be the one that lets writes through.
    pub fn own_link_would_allow_writes(&self) -> bool {
        self.replicas_lacking() == 1
    }
}

impl Watch {
    /// The time of the last question, and its outcome.
    pub fn heard(&self) -> (Option<Instant>, Heard) {
        self.latest.get()
    }

    /// `None` if the last question got no INFO.
    pub fn latest(&self) -> Option<Arc<Reading>> {
        if let (_, Heard::Answer(reading)) = self.heard() { Some(reading) } else { None }
    }

    pub fn last_answer(&self) -> Option<Instant> {
        self.last_answer.get()
    }

    pub fn changes(&self) -> Subscription<(Option<Instant>, Heard)> {
        self.latest.subscribe()
    }

    /// The answer to a question that goes out after this call. All who ask together share it.
    pub async fn ask(&self) -> Option<Arc<Reading>> {
        let now = Some(Instant::now());
        self.cue.notify_one();
        self.latest.wait_until(|(asked, _)| *asked >= now).await;
        self.latest()
    }

    pub(super) fn note_master_head(&self, info: &Info, asked: Instant) {
        let Some(told) = MasterHead::told_by(info, asked) else { return };
        self.master_head.update(|known| {
            let is_newer = known.is_none_or(|known| known.as_of < told.as_of);
            if is_newer {
                *known = Some(told);
            }
            is_newer
        });
    }

    /// Brings the next reading forward, here and in the proxies above.
    pub fn hint(&self) {
        self.hint.notify_one();
    }
}

struct Watcher<'a> {
    proxy: &'a Proxy,
    /// `None` stands for the local Redis, whichever process that is.
    peer: Option<&'a Peer>,
    connection: Option<Watching>,
    last: Option<Arc<Reading>>,
    sentinel_seen: Option<Instant>,
    /// True if a hint brought this reading forward, which means that somebody waits for it.
    is_hinted: bool,
}

/// The watcher's connection. It remembers what this user may not ask, so that each question is refused only once.
struct Watching {
    client: Client,
    asked_for_limit: bool,
    may_read_settings: bool,
    may_count_subscribers: bool,
}

/// The watcher's loop, which never returns. `denied` says that the upstream has just refused INFO.
pub async fn run(proxy: &Proxy, peer: Option<&Peer>, mut denied: bool) -> Infallible {
    let watch = &proxy.watch;
    let mut watcher = Watcher { proxy, peer, connection: None, last: None, sentinel_seen: None, is_hinted: false };
    loop {
        if denied {
            let _ = timeout(proxy.mode.watch_interval_when_denied, watch.cue.notified()).await;
        }
        let asked = Instant::now();
        let heard = match watcher.read(asked).await {
            Ok(Some(reading)) => {
                watch.last_answer.set(Some(asked));
                watch.note_master_head(&reading.info, asked);
                Heard::Answer(watcher.last.insert(Arc::new(reading)).clone())
            }
            Ok(None) => Heard::Denied,
            Err(error) => {
                debug!(%error, "cannot read the upstream's INFO");
                // A Sentinel that watched before a restart of Redis is about to be back.
                watcher.sentinel_seen = watcher.sentinel_watches().then_some(asked);
                Heard::Nothing
            }
        };
        denied = matches!(heard, Heard::Denied);
        watch.latest.set((Some(asked), heard));
        let earliest = tokio::time::Instant::now() + HINTED_INTERVAL;
        watcher.is_hinted = false;
        let hinted = async {
            watch.hint.notified().await;
            watcher.is_hinted = true;
            sleep_until(earliest).await;
        };
        tokio::select! {
            () = sleep(proxy.mode.watch_interval) => {}
            () = watch.cue.notified(), if !denied => {}
            () = hinted => {}
            () = std::future::ready(()), if denied => {}
        }
    }
}

/// Watches while a new history arrives, from the moment that a replica needs to know where the master is.
pub async fn run_during_sync(proxy: &Proxy, peer: Option<&Peer>) -> Infallible {
    proxy.link.wait_until(|link| link.phase == Phase::Syncing).await;
    proxy.watch.hint.notified().await;
    run(proxy, peer, false).await
}

impl Watcher<'_> {
    async fn read(&mut self, asked: Instant) -> Result<Option<Reading>, ClientError> {
        // Sentinel closes all ordinary connections in a failover, which is when a reading matters most.
        if let Some(open) = self.connection.take()
            && let Ok(reading) = self.read_on(open, asked).await
        {
            return Ok(reading);
        }
        let client = match self.peer {
            Some(peer) => peer.connect(self.proxy).await?,
            None => Client::connect_to_local_redis(self.proxy).await?,
        };
        let fresh = Watching { client, asked_for_limit: false, may_read_settings: true, may_count_subscribers: true };
        self.read_on(fresh, asked).await
    }

    /// Takes one reading, and keeps the connection only if that succeeds.
    async fn read_on(&mut self, mut open: Watching, asked: Instant) -> Result<Option<Reading>, ClientError> {
        let moment = Moment::now();
        let Some(info) = open.client.info().await? else { return Ok(None) };
        if self.is_hinted && matches!(info.role, Role::Proxy { .. }) {
            open.client.call_if_allowed(&["INFO", LOOK_NOW]).await?;
        }
        if self.proxy.link.state().phase.is_up() {
            open.measure_gap(self.proxy, &info).await?;
        }
        let mut replicas_needed = 0;
        if self.proxy.mode.lists_replicas() {
            replicas_needed = open.replicas_needed(&info).await?;
            if open.has_sentinel(&info).await? {
                self.sentinel_seen = Some(asked);
            }
        }
        self.connection = Some(open);
        let has_had_replica = has_had_replica(self.last.as_deref(), &info);
        let sentinel_watches = self.sentinel_watches();
        Ok(Some(Reading {
            asked,
            answered: Instant::now(),
            moment,
            info,
            replicas_needed,
            sentinel_watches,
            has_had_replica,
        }))
    }

    fn sentinel_watches(&self) -> bool {
        self.sentinel_seen.is_some_and(|seen| seen.elapsed() < SENTINEL_MEMORY)
    }
}

/// Whether this process has had a replica, or has been one. Redis's counts of syncs include backups and a sidecar's own
/// links, so they are used only for the time before the first reading.
pub(super) fn has_had_replica(before: Option<&Reading>, info: &Info) -> bool {
    let earlier = match before {
        Some(before) => before.info.run_id == info.run_id && before.has_had_replica,
        // A master that has loaded an RDB has a backlog too, but has received nothing.
        None => info.list.syncs() > 0 || (info.backlog.is_some() && info.background.has_replicated != Some(false)),
    };
    earlier
        || matches!(info.role, Role::Replica { linked: true, .. })
        || info.background.has_replicated == Some(true) && info.backlog.is_some()
        || info.list.lines.iter().any(|line| line.endpoint.port != 0)
}

impl Watching {
    async fn measure_gap(&mut self, proxy: &Proxy, info: &Info) -> Result<(), ClientError> {
        let bytes = info.position.offset.since(proxy.store.view().head);
        let at = Instant::now();
        // The limit matters only beyond the backlog, and a user who may not ask is refused only then.
        let ask = bytes > info.backlog_limit && !std::mem::replace(&mut self.asked_for_limit, true);
        let limit = if ask { self.client.output_buffer_limit().await? } else { None };
        proxy.watch.gap.update(|gap| {
            gap.record(at, bytes, info.backlog_limit);
            gap.limit = limit.unwrap_or(gap.limit);
            false
        });
        Ok(())
    }

    /// Reads `min-replicas-to-write`. INFO says only that it is set, so it is taken to be 1 if this user may not read
    /// it.
    async fn replicas_needed(&mut self, info: &Info) -> Result<u64, ClientError> {
        if info.list.good.is_none() || info.role != Role::Master {
            return Ok(0);
        }
        let setting = match self.may_read_settings {
            true => self.client.setting("min-replicas-to-write").await?,
            false => None,
        };
        self.may_read_settings = setting.is_some();
        Ok(setting.and_then(|count| count.parse().ok()).unwrap_or(1))
    }

    /// Any subscriber is taken for a Sentinel if this user may not tell them apart.
    async fn has_sentinel(&mut self, info: &Info) -> Result<bool, ClientError> {
        if !info.has_subscribers || !self.may_count_subscribers {
            return Ok(info.has_subscribers);
        }
        match self.client.call_if_allowed(&["PUBSUB", "NUMSUB", HELLO_CHANNEL]).await? {
            Some(Reply::Array(pair)) => Ok(!matches!(pair.get(1), Some(Reply::Integer(0)))),
            _ => {
                self.may_count_subscribers = false;
                Ok(true)
            }
        }
    }
}
