//! Checks a server that has answered, and agrees with it on where the stream goes on.

use std::sync::Arc;

use tracing::{info, warn};

use super::fork_point::fork_point;
use super::full_sync::FullSync;
use super::guard::{Candidate, Guard, note_contact};
use super::plan::{FullCause, Plan, bytes_lost, plan, reused_id};
use crate::clock::Moment;
use crate::protocol::{Info, Offset, Position, PsyncReply, ReplId, Role};
use crate::proxy::Proxy;
use crate::reasons::SyncKind;
use crate::store::{History, Purpose, View};
use crate::upstream::Target;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::error::{Absence, NotYet, UpstreamError};
use crate::upstream::links::{self, join};

pub struct Negotiation {
    proxy: Arc<Proxy>,
    guard: Guard,
    pub full_sync: FullSync,
    /// True if the master refused the last request to resume. The next may then cost a fork too, whatever INFO says.
    refused_to_resume: bool,
}

impl Negotiation {
    pub fn new(proxy: Arc<Proxy>, full_sync: FullSync) -> Self {
        Self { guard: Guard::new(&proxy), proxy, full_sync, refused_to_resume: false }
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
            return Err(reason.into());
        }
        // A server that shuts down waits for every link, so open one only to fetch last writes that we lack.
        if info.is_some_and(|info| {
            info.shutting_down && !(view.holds(info.position) && info.position.offset > view.resume)
        }) {
            return Err(Absence::ShuttingDown.into());
        }
        let (plan, lost) = match view.history.as_deref().zip(info) {
            Some((history, info)) if self.has_gone_back(history, view.resume, info) => {
                (Plan::Full(FullCause::GoneBack), None)
            }
            Some((history, info)) => (plan, bytes_lost(history, view.resume, info)),
            None => (plan, None),
        };
        if !target.is_confirmed && (view.history.is_none() || (info.is_some() && lost.is_none())) {
            return Err(NotYet::Unconfirmed.into());
        }
        let peer = master.peer;
        let candidate = |info| Candidate { target, peer, info };
        match (&view.history, info) {
            // A node that is a replica gets its data from another node, whose own sidecar guards that data.
            (_, Some(info)) if info.role != Role::Master && self.proxy.mode.roles_are_managed => {
                if self.proxy.holds_master() && view.holds(info.position) && info.position.offset <= view.resume {
                    return Err(NotYet::BeingRestored.into());
                }
                self.proxy.store.update_master_record(|record| record.held_back.clear());
            }
            (Some(_), Some(info)) => self.guard.judge(&self.proxy, candidate(info), lost)?,
            (Some(_), None) => self.guard.judge_blind(&self.proxy, target, false)?,
            (None, _) => {}
        }
        let suspected = info.is_some_and(|info| self.guard.suspects(&info.run_id));
        if let Err(error) = links::admit(&self.proxy, info, suspected).await {
            if suspected {
                return Err(error);
            }
            // With no link, nothing else records the contact, and the guard would go by an old count of keys.
            if let Some(info) = info {
                note_contact(&self.proxy, target, info, Moment::now());
            }
            // Move to the new id even without a link, so that replicas can resume under it.
            if let (Plan::Resume { fork, master_end }, Some(info)) = (plan, info) {
                self.resume(&view, fork, info.position.id, master_end)?;
            }
            return Err(error);
        }
        let (fork, master_end) = match plan {
            Plan::Resume { fork, master_end } => (fork, master_end),
            Plan::Wait(reason) => return Err(reason.into()),
            Plan::Full(reason) => {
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
            // An answer that cannot be parsed may have been the start of a full sync.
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
                let is_behind = view.holds(position) && position.offset < view.resume;
                // A proxy that has our offset and still refuses knows that we are on an abandoned branch.
                let knows = |info: &&Info| {
                    let has_our_offset = position.id == fork.id && info.backlog_covers(view.resume);
                    matches!(info.role, Role::Proxy { .. })
                        && info.position.offset >= view.resume
                        && (is_behind || has_our_offset)
                };
                if let Some(info) = info.filter(knows) {
                    self.proxy.store.update_master_record(|record| record.gone_back = Some(position.id));
                    self.guard.judge(&self.proxy, candidate(info), None)?;
                } else if is_behind {
                    return Err(NotYet::Behind.into());
                }
                match info {
                    // The guard has judged a different history from the one that this snapshot starts.
                    Some(info) if info.position.id != position.id => {
                        return Err(NotYet::HistoryChanged.into());
                    }
                    Some(_) => {}
                    None if !target.is_confirmed && !view.holds(position) => return Err(NotYet::Unconfirmed.into()),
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
        reason: FullCause,
    ) -> Result<SyncKind, UpstreamError> {
        let head = match info {
            Some(info) => self.head_to_join(info).await?.or_else(|| self.first_fork_point(info)),
            None => None,
        };
        let Some(head) = head else { return self.full_sync.run(master, info, reason).await };
        self.full_sync.check_pause(info)?;
        match master.psync(&self.proxy, Some(head)).await? {
            PsyncReply::Continue(id) if id.is_none_or(|id| id == head.id) => {
                info!(reason = reason.to_string(), "starting a new history without waiting for a snapshot");
                self.proxy.store.start_at(head);
                Ok(SyncKind::Head)
            }
            PsyncReply::Continue(_) => Err(NotYet::HistoryChanged.into()),
            PsyncReply::Full(position) => {
                self.full_sync.forked(info);
                if position.id != head.id {
                    return Err(NotYet::HistoryChanged.into());
                }
                self.full_sync.take_unasked(master, position, None).await
            }
        }
    }

    /// Where to begin a new history with no snapshot, if the mode does that. A server with no backlog cannot be joined,
    /// since only a full sync makes it start one.
    async fn head_to_join(&self, info: &Info) -> Result<Option<Position>, UpstreamError> {
        if self.proxy.mode.begins_with_snapshot || info.backlog.is_none() {
            return Ok(None);
        }
        let head = join::safe_head(&self.proxy).await?.info.position;
        // The guard has judged that id, and no other.
        if head.id == info.position.id { Ok(Some(head)) } else { Err(NotYet::HistoryChanged.into()) }
    }

    /// Where the upstream's previous id ended, if this is our first history. An existing history must stay until its
    /// successor's snapshot is whole, so only the first can begin there.
    fn first_fork_point(&self, info: &Info) -> Option<Position> {
        let backlog_size = self.proxy.settings().config.storage.backlog_size;
        fork_point(info, backlog_size).filter(|_| self.proxy.store.id().is_none())
    }

    /// Whether the master has gone back in time. This is remembered, since its offset will pass ours again, with other
    /// bytes.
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
