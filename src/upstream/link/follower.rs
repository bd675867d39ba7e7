//! The main link: connect, decide, sync, relay, and start over when it ends.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc};
use tracing::{error, info, warn};

use super::full_sync::FullSync;
use super::guard::Guard;
use super::mode::Mode;
use super::overflow::Dropped;
use super::plan::{Plan, bytes_lost, plan, reused_id};
use super::probe;
use super::scope::Scope;
use crate::bridge::{Bridge, LinkState, Phase, SyncKind};
use crate::config::Address;
use crate::protocol::{Info, Offset, Position, PsyncReply, ReplId, Role};
use crate::store::{History, Purpose, View};
use crate::sync::Published;
use crate::upstream::backoff::Backoff;
use crate::upstream::connection::client::{Client, ClientError, try_records};
use crate::upstream::connection::handshake::ConnectionKind;
use crate::upstream::connection::peer::Peer;
use crate::upstream::error::{SHUTTING_DOWN, UpstreamError};
use crate::upstream::fetch::transfer::Transfer;
use crate::upstream::stream::intake::Start;

/// A link that lasted this long ended for a new reason.
const SETTLED: Duration = Duration::from_secs(1);

struct Follower<M> {
    bridge: Arc<Bridge>,
    mode: Arc<M>,
    current_peer: Arc<Published<Option<Peer>>>,
    scope: Option<Scope>,
    /// The last link, if the master closed it.
    dropped: Option<Dropped>,
    guard: Guard,
    full_sync: FullSync,
    /// Whatever INFO promises, the next request to resume may then cost a fork too.
    refused_to_resume: bool,
    told_of_missing_info: bool,
}

pub async fn run(
    bridge: Arc<Bridge>,
    mode: Arc<impl Mode>,
    current_peer: Arc<Published<Option<Peer>>>,
    hand_over: mpsc::Sender<Transfer>,
) {
    let mut follower = Follower {
        bridge: bridge.clone(),
        mode: mode.clone(),
        current_peer,
        scope: None,
        dropped: None,
        guard: Guard::default(),
        full_sync: FullSync::new(bridge.clone(), hand_over),
        refused_to_resume: false,
        told_of_missing_info: false,
    };
    // Short, because the master's backlog is filling meanwhile and a connection costs it nothing.
    let mut retry = Backoff::new(Duration::from_millis(20), Duration::from_millis(500));
    let mut came_up = false;
    loop {
        let Some(address) = bridge.link.wait_until(|link| link.address.is_some()).await.address.clone() else {
            continue;
        };
        let Err(error) = tokio::select! {
            ended = follower.follow(&address) => ended,
            _ = bridge.link.wait_until(|link| link.address.as_ref() != Some(&address)) => Err(UpstreamError::Replaced),
        };
        let moved = matches!(error, UpstreamError::Replaced);
        let link = bridge.link.state();
        let uptime = link.phase.is_up().then(|| link.phase_age());
        follower.scope.take_if(|_| moved);
        follower.note_drop(&link, &error);
        bridge.store.end_link();
        follower.full_sync.link_ended(uptime);
        report(&bridge, &address, error);
        let was_up_before = std::mem::replace(&mut came_up, uptime.is_some());
        if moved || uptime.is_some_and(|uptime| uptime > SETTLED || !was_up_before) {
            retry.reset();
        } else {
            let _ = tokio::time::timeout(retry.next(), mode.retry_wanted()).await;
        }
    }
}

/// One line for each change of state, however many attempts it lasts.
fn report(bridge: &Bridge, master: &Address, error: UpstreamError) {
    let reason = error.to_string();
    let enter = |phase: fn(String) -> Phase| bridge.link.enter(phase(reason.clone()));
    match error {
        UpstreamError::Held(_) => {
            if enter(Phase::Holding) {
                error!(
                    %master, reason,
                    "the guard is holding: not syncing from this master, and serving the last good data; \
                     run `psync-proxy restore` to give it its data back, or `psync-proxy accept` to follow it as it is"
                );
            }
        }
        UpstreamError::NotYet(_) => {
            if enter(Phase::Waiting) {
                info!(%master, reason, "waiting for the master");
            }
        }
        _ => {
            if enter(Phase::Down) {
                warn!(%master, reason, "no link to the master; retrying");
            }
        }
    }
}

impl<M: Mode> Follower<M> {
    async fn follow(&mut self, address: &Address) -> Result<Infallible, UpstreamError> {
        let bridge = self.bridge.clone();
        let (mut master, info) = self.connect(address).await?;
        if !self.scope.as_ref().is_some_and(|scope| scope.is_of(&master, info.as_ref())) {
            self.scope = Some(Scope::open(&bridge, &self.current_peer, &address.host, &master, info.as_ref()));
        }
        if let Some((dropped, info)) = self.dropped.take().zip(info.as_ref()) {
            self.full_sync.overflowed = dropped.explain(&mut master, info).await?;
        }
        bridge.link.saw(info.clone());
        if info.is_none() && !std::mem::replace(&mut self.told_of_missing_info, true) {
            warn!(
                "the master does not let this user run INFO; replicating without its offset, rewinds, donors, \
                 extra ACK links and the guard's checks; grant +info for those"
            );
        }

        let kind = self.sync(&mut master, info.as_ref()).await?;
        self.refused_to_resume = false;
        bridge.store.update_master_record(|record| {
            record.hold = None;
            record.accepted = None;
            record.gone_back = None;
            record.server = info.as_ref().and_then(|info| info.server);
            record.keys = info.as_ref().and_then(|info| info.keys);
        });
        bridge.counters.upstream_sync(kind).inc();
        bridge.link.note_io();
        bridge.link.enter(Phase::Up(master.peer));
        let id = bridge.store.id().unwrap_or(ReplId::NONE);
        let offset = bridge.store.view().head;
        info!(master = %address, sync = kind.label(), %id, %offset, "link to the master is up");

        let scope = self.scope.as_mut().ok_or(UpstreamError::Replaced)?;
        let peer = scope.peer.clone();
        let gap = Published::default();
        let cue = Notify::new();
        let start = Start { info: info.as_ref(), kind, spooled: self.full_sync.spooled.take(), gap: &gap, probe: &cue };
        tokio::select! {
            biased;
            ended = self.mode.relay(master, start) => ended,
            ended = probe::run(&bridge, &peer, info.as_ref(), &gap, &cue) => ended,
            ended = scope.supervise() => ended,
        }
    }

    /// INFO is read on the link's own connection, so that it describes the very process that will answer PSYNC.
    async fn connect(&self, address: &Address) -> Result<(Client, Option<Info>), ClientError> {
        let settings = self.bridge.settings();
        let upstream = &settings.config.upstream;
        let known = self.scope.as_ref().map(|scope| scope.peer.address);
        let attempt = async |peer| {
            let login = upstream.credentials.as_ref();
            let mut master = Client::connect_to(peer, &address.host, &settings.tls, login, upstream.timeout).await?;
            master.introduce(&self.bridge, ConnectionKind::Link(1)).await?;
            let info = master.info().await?;
            Ok((master, info))
        };
        try_records(address, known, &attempt).await
    }

    fn note_drop(&mut self, link: &LinkState, error: &UpstreamError) {
        let closed = matches!(error, UpstreamError::Client(ClientError::Closed | ClientError::Io(_)));
        let Some(info) = link.info().filter(|_| closed) else { return };
        let received = match link.phase {
            Phase::Up(_) => self.bridge.store.view().head,
            Phase::Syncing => info.position.offset,
            _ => return,
        };
        self.dropped = Some(Dropped { run_id: info.run_id.clone(), received });
    }

    async fn sync(&mut self, master: &mut Client, info: Option<&Info>) -> Result<SyncKind, UpstreamError> {
        let view = self.bridge.store.view();
        let plan = plan(view.history.as_deref(), view.resume, info);
        if let Plan::Wait(reason) = plan {
            return Err(UpstreamError::NotYet(reason));
        }
        // It waits for every link, so one is opened only for its last writes.
        if info.is_some_and(|info| {
            info.shutting_down && !(view.holds(info.position) && info.position.offset > view.resume)
        }) {
            return Err(UpstreamError::NotYet(SHUTTING_DOWN));
        }
        let (plan, lost) = match view.history.as_deref().zip(info) {
            Some((history, info)) if self.has_gone_back(history, view.resume, info) => {
                (Plan::Full("the master has gone back in time under the same id"), None)
            }
            Some((history, info)) => (plan, bytes_lost(history, view.resume, info)),
            None => (plan, None),
        };
        match (&view.history, info) {
            // A node that is a replica has its data from another, whose own sidecar guards that.
            (Some(_), Some(info)) if info.role != Role::Master && self.bridge.settings().config.node.enabled => {}
            (Some(_), Some(info)) => self.guard.judge(&self.bridge, info, lost)?,
            (Some(_), None) => self.guard.judge_blind(&self.bridge, false)?,
            (None, _) => {}
        }
        if let Err(error) = self.mode.admit(info).await {
            // Replicas can resume under the new id without us.
            if let (Plan::Resume { fork, master_end }, Some(info)) = (plan, info) {
                self.resume(&view, fork, info.position.id, master_end)?;
            }
            return Err(error);
        }
        let (fork, master_end) = match plan {
            Plan::Resume { fork, master_end } => (fork, master_end),
            Plan::Full(reason) | Plan::Wait(reason) => {
                drop(view);
                return self.start_anew(master, info, reason).await;
            }
        };

        let mut reserved = None;
        if self.refused_to_resume {
            self.full_sync.check_pause(info)?;
            if lost.is_none() {
                reserved = Some(self.bridge.store.reserve_file(Purpose::NewHistory).await?);
            }
        }
        let answer = master.psync(&self.bridge, Some(fork)).await;
        if matches!(answer, Err(ClientError::Unexpected(_))) {
            // What cannot be read may have been the start of a full sync.
            self.refused_to_resume = true;
            self.full_sync.forked(info);
        }
        match answer? {
            PsyncReply::Continue(id) => {
                self.full_sync.resumed();
                let id = id.unwrap_or(fork.id);
                // If the id is not the one that INFO gave, all we know is that the master has what we asked for.
                let end = if info.is_some_and(|info| info.position.id == id) { master_end } else { fork.offset };
                self.resume(&view, fork, id, end)
            }
            PsyncReply::Full(position) => {
                self.refused_to_resume = true;
                self.full_sync.forked(info);
                if view.holds(position) && position.offset < view.resume {
                    // A proxy that has our offset and still refuses knows that we are on an abandoned branch.
                    let knows =
                        |info: &&Info| matches!(info.role, Role::Proxy { .. }) && info.position.offset >= view.resume;
                    let Some(info) = info.filter(knows) else {
                        return Err(UpstreamError::NotYet("the upstream is on our history but still behind us"));
                    };
                    self.bridge.store.update_master_record(|record| record.gone_back = Some(position.id));
                    self.guard.judge(&self.bridge, info, None)?;
                }
                match info {
                    // The guard has judged another history than the one on offer.
                    Some(info) if info.position.id != position.id => {
                        return Err(UpstreamError::NotYet("the upstream changed its history during the handshake"));
                    }
                    Some(_) => {}
                    None => self.guard.judge_blind(&self.bridge, !view.holds(position))?,
                }
                self.full_sync.take_unasked(master, position, reserved).await
            }
        }
    }

    async fn start_anew(
        &mut self,
        master: &mut Client,
        info: Option<&Info>,
        reason: &str,
    ) -> Result<SyncKind, UpstreamError> {
        let head = match info {
            Some(info) => self.mode.head_to_join(info).await?,
            None => None,
        };
        let Some(head) = head else { return self.full_sync.run(master, info, reason).await };
        self.full_sync.check_pause(info)?;
        match master.psync(&self.bridge, Some(head)).await? {
            PsyncReply::Continue(id) if id.is_none_or(|id| id == head.id) => {
                info!(reason, "starting a new history at the head, with no snapshot");
                self.bridge.store.start_at(head);
                Ok(SyncKind::Head)
            }
            PsyncReply::Continue(_) => {
                Err(UpstreamError::NotYet("the upstream changed its history during the handshake"))
            }
            PsyncReply::Full(position) => {
                self.full_sync.forked(info);
                if position.id != head.id {
                    return Err(UpstreamError::NotYet("the upstream changed its history during the handshake"));
                }
                self.full_sync.take_unasked(master, position, None).await
            }
        }
    }

    /// Remembered, since the master's offset will pass ours again, with other bytes.
    fn has_gone_back(&self, history: &History, head: Offset, info: &Info) -> bool {
        self.bridge.store.update_master_record(|record| {
            record.gone_back = reused_id(history, head, info, record.gone_back);
            record.gone_back.is_some()
        })
    }

    fn resume(&self, view: &View, fork: Position, id: ReplId, master_end: Offset) -> Result<SyncKind, UpstreamError> {
        let dropped = view.resume.since(fork.offset);
        if view.history.as_ref().is_some_and(|history| history.id() != id) {
            self.bridge.store.switch(fork.offset, id, Position { id: fork.id, offset: master_end });
        } else if dropped > 0 {
            return Err(ClientError::Unexpected("its id changed during the handshake".into()).into());
        }
        if dropped == 0 {
            return Ok(SyncKind::Partial);
        }
        warn!(fork = %fork.offset, dropped, "the new master is behind the proxy; rewound to where they part");
        Ok(SyncKind::Rewind)
    }
}
