//! Opens the data directory, once a proxy that is using it has written all that it should have by now.
//! `archive` is the other source.

mod archive;
mod present;
mod replay;

use std::time::{Duration, Instant};

pub use self::archive::{ArchiveSource, ArchivedTail, SourceOptions};
pub use self::replay::{OUTSIDE_CHANGE, Replay, warn_of_unproved};
use crate::admin::client::Api;
use crate::admin::status::{ReportedLink, Status};
use crate::clock::Timestamp;
use crate::config::{Address, Config};
use crate::net::{self, Tls};
use crate::protocol::{Info, Offset, Position, Role};
use crate::recover::error::RecoverError;
use crate::store::StoredHistory;
use crate::terminal::{note, printable};
use crate::upstream::Client;

const POLL: Duration = Duration::from_millis(10);
/// From a replica or a proxy up to the master.
pub const MAX_HOPS: usize = 16;
const MASTER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the proxy may fail to come closer to the master, and its files to the proxy.
const PATIENCE: Duration = Duration::from_secs(5);
/// A snapshot enters the manifest once it is synced.
const SYNC_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq)]
enum MasterExpected {
    Running,
    /// And where the upstream is a replica or a proxy, the master above it is asked too.
    RunningAtTheTop,
    Down,
}

/// Whose present offset the proxy has reached.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LevelWith {
    Nobody,
    Upstream,
    Master,
}

pub struct RecoverySource<'a> {
    config: &'a Config,
    pub stored: StoredHistory,
    /// The proxy that is using the directory, if one is and it answers.
    pub proxy: Option<Api>,
    /// The directory has all that the master had sent by this time.
    pub complete_until: Timestamp,
    /// Likewise for all that the master had written, if it has just said how far it is.
    level_at: Option<Timestamp>,
    /// Why the directory lacks writes that the proxy has.
    pub lag: Option<String>,
}

impl<'a> RecoverySource<'a> {
    pub async fn open(config: &'a Config, tls: &Tls) -> Result<Self, RecoverError> {
        Self::open_as(config, tls, MasterExpected::Running).await
    }

    /// For a caller that needs `current_at`.
    pub async fn open_current(config: &'a Config, tls: &Tls) -> Result<Self, RecoverError> {
        Self::open_as(config, tls, MasterExpected::RunningAtTheTop).await
    }

    /// The directory has all that the master had written by this time. It warns if that is only an estimate.
    pub fn current_at(&self) -> Timestamp {
        if self.level_at.is_none() && self.stored.record.currency.is_second_hand {
            note("warning: the upstream is no master, and may lag; the age goes by when it last heard from its own");
        }
        self.level_at.unwrap_or_else(|| self.stored.current_at())
    }

    /// For when the master is known to be down, so that nothing is said about that.
    pub async fn open_without_master(config: &'a Config, tls: &Tls) -> Result<Self, RecoverError> {
        Self::open_as(config, tls, MasterExpected::Down).await
    }

    async fn open_as(config: &'a Config, tls: &Tls, master: MasterExpected) -> Result<Self, RecoverError> {
        // Each segment stays open.
        net::raise_descriptor_limit();
        let dir = &config.storage.dir;
        if StoredHistory::is_in_use(dir) {
            match Self::open_beside_proxy(config, tls, master).await {
                Err(RecoverError::Api(error)) => note(format_args!("warning: going by the files alone: {error}")),
                opened => return opened,
            }
        }
        let stored = StoredHistory::open(dir)?;
        Ok(Self { config, complete_until: stored.last_contact, level_at: None, stored, proxy: None, lag: None })
    }

    async fn open_beside_proxy(config: &'a Config, tls: &Tls, master: MasterExpected) -> Result<Self, RecoverError> {
        let dir = &config.storage.dir;
        let api = Api::new(config.admin.listen)?;
        let began = Timestamp::now();
        let mut status = api.status().await?;
        let mut level = LevelWith::Nobody;
        if master != MasterExpected::Down || status.upstream.state() == ReportedLink::Up {
            (status, level) = await_masters_head(&api, config, tls, master).await?;
        }
        let mut wanted = boundary(&status);
        let mut wait = RisingWait::new();
        loop {
            let found = StoredHistory::open(dir);
            let in_step = found.as_ref().is_ok_and(|found| is_on_history(found, &status) && found.end >= wanted);
            let reached = found.as_ref().map_or(0, |found| found.end.min(wanted).get());
            // The first manifest can be saved before the proxy has noted who its master is.
            let knows_master =
                status.upstream.server.is_none() || found.as_ref().is_ok_and(|found| found.record.server.is_some());
            if (in_step && knows_master) || status.history.is_none() || wait.is_over(reached) {
                let stored = found?;
                let cause = status.backlog.degraded.as_deref().unwrap_or("is the admin port that of another proxy?");
                let heard = status.upstream.last_io_timestamp.map(|at| Timestamp::from_millis((at * 1000.0) as u64));
                let complete_until = if level != LevelWith::Nobody { Some(began) } else { heard }.filter(|_| in_step);
                let complete_until = stored.last_contact.max(complete_until.unwrap_or_default());
                let level_at = (level == LevelWith::Master && in_step).then_some(began);
                let lag = (!in_step).then(|| printable(cause));
                return Ok(Self { config, stored, proxy: Some(api), complete_until, level_at, lag });
            }
            tokio::time::sleep(POLL).await;
            status = api.status().await?;
            // A rewind or a new history may have lowered it.
            wanted = wanted.min(boundary(&status));
        }
    }

    /// Opens the directory again, once it has a snapshot at `offset` or later. False if the proxy has none any more.
    pub async fn await_snapshot(&mut self, api: &Api, offset: Offset) -> Result<bool, RecoverError> {
        let began = Instant::now();
        while began.elapsed() < SYNC_PATIENCE {
            self.stored = StoredHistory::open(&self.config.storage.dir)?;
            let status = api.status().await?;
            let arrived = self.stored.snapshots.last().is_some_and(|newest| newest.offset >= offset);
            if arrived && is_on_history(&self.stored, &status) {
                return Ok(true);
            }
            let expected = status.snapshot.is_some_and(|snapshot| snapshot.offset >= offset.get());
            if !expected || status.backlog.degraded.is_some() {
                break;
            }
            tokio::time::sleep(POLL * 5).await;
        }
        Ok(false)
    }

    /// With no master, a request for a snapshot that no donor can answer would only wait.
    pub async fn give_up_fetching_without_donor(&mut self) {
        let Some(api) = &self.proxy else { return };
        if !api.status().await.is_ok_and(|status| status.upstream.state() == ReportedLink::Up || has_donor(&status)) {
            self.proxy = None;
        }
    }

    /// Opens the directory again. False if it no longer has the stream up to `position`.
    pub fn reopen(&mut self, position: Position) -> Result<bool, RecoverError> {
        self.stored = StoredHistory::open(&self.config.storage.dir)?;
        Ok(self.stored.history.holds(position) && self.stored.end >= position.offset)
    }

    /// For the end of a sentence.
    pub fn damage(&self) -> String {
        if self.stored.damage.is_empty() { String::new() } else { format!(" ({})", self.stored.damage.join("; ")) }
    }
}

/// Whether the proxy may get a snapshot from another server than the master.
pub fn has_donor(status: &Status) -> bool {
    !status.fetch.donors.is_empty() || status.replicas.iter().any(|replica| replica.state == "online")
}

fn boundary(status: &Status) -> Offset {
    Offset::new(status.history.as_ref().map_or(0, |history| history.boundary_offset))
}

fn is_on_history(stored: &StoredHistory, status: &Status) -> bool {
    status.history.as_ref().is_some_and(|history| history.id == stored.history.id().to_string())
}

/// Waits for the proxy to have what the master has now, so that a write which has been answered is not missed.
async fn await_masters_head(
    api: &Api,
    config: &Config,
    tls: &Tls,
    master: MasterExpected,
) -> Result<(Status, LevelWith), RecoverError> {
    let mut status = api.status().await?;
    if status.upstream.state() != ReportedLink::Up {
        note(format_args!(
            "warning: the proxy's link is {}, so the master may have later writes",
            printable(&status.upstream.link)
        ));
        return Ok((status, LevelWith::Nobody));
    }
    let Some(upstream) = status.upstream.address.as_ref().and_then(|address| address.parse().ok()) else {
        return Ok((status, LevelWith::Nobody));
    };
    let (head, level) = match ask_server(&upstream, config, tls).await {
        // Without INFO, a link that is up is all there is to go by.
        Some(None) => return Ok((api.status().await?, LevelWith::Master)),
        Some(Some(info)) if info.is_linked() && is_on(&status, info.position) => {
            let own = info.position;
            let hops = if master == MasterExpected::RunningAtTheTop { MAX_HOPS } else { 0 };
            match masters_position(upstream, info, hops, config, tls).await.filter(|top| top.id == own.id) {
                Some(top) => (top, LevelWith::Master),
                None => (own, LevelWith::Upstream),
            }
        }
        _ => {
            note("warning: the master cannot be asked how far it is, so it may have later writes");
            return Ok((status, LevelWith::Nobody));
        }
    };
    let mut wait = RisingWait::new();
    while boundary(&status) < head.offset {
        let received = status.history.as_ref().filter(|history| history.id == head.id.to_string());
        if status.upstream.state() != ReportedLink::Up || received.is_none_or(|history| wait.is_over(history.offset)) {
            note(format_args!("warning: the master is at offset {}, which the proxy has not reached", head.offset));
            return Ok((status, LevelWith::Nobody));
        }
        tokio::time::sleep(POLL).await;
        status = api.status().await?;
    }
    Ok((status, level))
}

fn is_on(status: &Status, position: Position) -> bool {
    status.history.as_ref().is_some_and(|history| history.id == position.id.to_string())
}

/// That of the server at `address`, which has given this `info`, or of the master at most `hops` above it.
async fn masters_position(
    mut address: Address,
    mut info: Info,
    hops: usize,
    config: &Config,
    tls: &Tls,
) -> Option<Position> {
    for _ in 0..hops {
        let Some(above) = info.background.master.as_ref().filter(|_| info.role != Role::Master) else { break };
        address = address.peer_named(&above.host, above.port);
        info = ask_server(&address, config, tls).await??;
    }
    (info.role == Role::Master).then_some(info.position)
}

/// `None` if it does not answer.
async fn ask_server(address: &Address, config: &Config, tls: &Tls) -> Option<Option<Info>> {
    let ask = async {
        let mut master = Client::connect(address, tls, config.upstream.credentials.as_ref(), MASTER_TIMEOUT).await?;
        master.info().await
    };
    tokio::time::timeout(MASTER_TIMEOUT, ask).await.ok()?.ok()
}

/// Lasts for as long as an offset keeps rising.
struct RisingWait {
    highest: u64,
    since: Instant,
}

impl RisingWait {
    fn new() -> Self {
        Self { highest: 0, since: Instant::now() }
    }

    fn is_over(&mut self, offset: u64) -> bool {
        if offset > self.highest {
            *self = Self { highest: offset, since: Instant::now() };
        }
        self.since.elapsed() > PATIENCE
    }
}
