//! Settles with a server that has answered where the stream goes on, once it has passed the checks.

use std::sync::Arc;

use tracing::{info, warn};

use super::full_sync::FullSync;
use super::guard::{Candidate, Guard, note_contact};
use super::join;
use super::mode::Mode;
use super::plan::{Plan, bytes_lost, plan, reused_id};
use crate::clock::Moment;
use crate::protocol::{Info, Offset, Position, PsyncReply, ReplId, Role};
use crate::proxy::Proxy;
use crate::reasons::SyncKind;
use crate::store::{History, Purpose, View};
use crate::upstream::Target;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{SHUTTING_DOWN, UpstreamError};

const UNCONFIRMED: UpstreamError =
    UpstreamError::NotYet("it does not continue the proxy's history, and no majority of the Sentinels names it");

pub struct Negotiation<M> {
    proxy: Arc<Proxy>,
    mode: Arc<M>,
    guard: Guard,
    pub full_sync: FullSync,
    /// Whatever INFO promises, the next request to resume may then cost a fork too.
    refused_to_resume: bool,
}

impl<M: Mode> Negotiation<M> {
    pub fn new(proxy: Arc<Proxy>, mode: Arc<M>, full_sync: FullSync) -> Self {
        Self { guard: Guard::new(&proxy), proxy, mode, full_sync, refused_to_resume: false }
    }

    /// Returns once the store is ready for the next byte from `master`.
    pub async fn run(
        &mut self,
        master: &mut Client,
        target: &Target,
        info: Option<&Info>,
    ) -> Result<SyncKind, UpstreamError> {
        let kind = self.sync(master, target, info).await?;
        self.refused_to_resume = false;
        let store = &self.proxy.store;
        store.update_master_record(|record| {
            record.hold = None;
            record.accepted = None;
            record.gone_back = None;
        });
        if let Some(Info { position, previous: Some(previous), .. }) = info
            && !matches!(kind, SyncKind::Partial | SyncKind::Rewind)
        {
            store.note_previous(position.id, *previous);
        }
        Ok(kind)
    }

    async fn sync(
        &mut self,
        master: &mut Client,
        target: &Target,
        info: Option<&Info>,
    ) -> Result<SyncKind, UpstreamError> {
        let view = self.proxy.store.view();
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
        if !target.is_confirmed && (view.history.is_none() || (info.is_some() && lost.is_none())) {
            return Err(UNCONFIRMED);
        }
        let peer = master.peer;
        let candidate = |info| Candidate { target, peer, info };
        match (&view.history, info) {
            // A node that is a replica has its data from another, whose own sidecar guards that.
            (_, Some(info)) if info.role != Role::Master && self.proxy.settings().config.node.enabled => {
                if self.proxy.holds_master() && view.holds(info.position) && info.position.offset <= view.resume {
                    return Err(UpstreamError::NotYet("Redis is being restored, and has yet to be promoted"));
                }
                self.proxy.store.update_master_record(|record| record.held_back.clear());
            }
            (Some(_), Some(info)) => self.guard.judge(&self.proxy, candidate(info), lost)?,
            (Some(_), None) => self.guard.judge_blind(&self.proxy, target, false)?,
            (None, _) => {}
        }
        if let Err(error) = self.mode.admit(info).await {
            // With no link there is no probe, and the guard would go by an old count of keys.
            if let Some(info) = info {
                note_contact(&self.proxy, target, info, Moment::now());
            }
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
                reserved = Some(self.proxy.store.reserve_file(Purpose::NewHistory).await?);
            }
        }
        let answer = master.psync(&self.proxy, Some(fork)).await;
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
                    self.proxy.store.update_master_record(|record| record.gone_back = Some(position.id));
                    self.guard.judge(&self.proxy, candidate(info), None)?;
                }
                match info {
                    // The guard has judged another history than the one on offer.
                    Some(info) if info.position.id != position.id => {
                        return Err(UpstreamError::NotYet("the upstream changed its history during the handshake"));
                    }
                    Some(_) => {}
                    None if !target.is_confirmed && !view.holds(position) => return Err(UNCONFIRMED),
                    None => self.guard.judge_blind(&self.proxy, target, !view.holds(position))?,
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
            Some(info) => self.mode.head_to_join(info).await?.or_else(|| self.first_fork_point(info)),
            None => None,
        };
        let Some(head) = head else { return self.full_sync.run(master, info, reason).await };
        self.full_sync.check_pause(info)?;
        match master.psync(&self.proxy, Some(head)).await? {
            PsyncReply::Continue(id) if id.is_none_or(|id| id == head.id) => {
                info!(reason, "starting a new history without waiting for a snapshot");
                self.proxy.store.start_at(head);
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

    /// A history that there is stays until its successor's snapshot is whole, so only the first can begin there.
    fn first_fork_point(&self, info: &Info) -> Option<Position> {
        let backlog_size = self.proxy.settings().config.storage.backlog_size;
        join::fork_point(info, backlog_size).filter(|_| self.proxy.store.id().is_none())
    }

    /// Remembered, since the master's offset will pass ours again, with other bytes.
    fn has_gone_back(&self, history: &History, head: Offset, info: &Info) -> bool {
        self.proxy.store.update_master_record(|record| {
            record.gone_back = reused_id(history, head, info, record.gone_back);
            record.gone_back.is_some()
        })
    }

    fn resume(&self, view: &View, fork: Position, id: ReplId, master_end: Offset) -> Result<SyncKind, UpstreamError> {
        let dropped = view.resume.since(fork.offset);
        if view.history.as_ref().is_some_and(|history| history.id() != id) {
            self.proxy.store.switch(fork.offset, id, Position { id: fork.id, offset: master_end });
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
