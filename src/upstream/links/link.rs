//! One link to the upstream: where it is in the stream, and whose ACKs it carries.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;

use crate::config::AckMode;
use crate::net::without_waiting;
use crate::protocol::{Ack, Info, Offset, Position, Role, Version};
use crate::proxy::Proxy;
use crate::replicas::{LinkStage, Replica};
use crate::store::Epoch;
use crate::upstream::connection::client::{Client, ClientError};
use crate::upstream::connection::handshake::own_port;
use crate::upstream::error::{Unfit, UpstreamError};
use crate::upstream::watch::Reading;

/// How much to read to tell an idle link from a closed one.
const PEEK: usize = 1024;
/// How long a link may take to catch up. Redis sends all links the same bytes at the same time, so one that lacks what
/// another had is broken.
const CATCH_UP: Duration = Duration::from_secs(1);
/// A little under a second, so that one ACK goes out each second although it has to wait for a tick.
const HEARTBEAT: Duration = Duration::from_millis(900);
/// Valkey's `CLUSTER SETSLOT` does not wait for a link that announces this version, but the hand-over at a shutdown
/// fails while there is such a link.
const OLD_VALKEY: &str = "7.2.0";
const NEW_VALKEY: &str = "99.0.0";

#[derive(Clone)]
pub enum Speaker {
    /// The k-th furthest replica, counting from 1.
    Rank(usize),
    Replica(Arc<Replica>),
    Nobody,
}

pub struct Link {
    pub(super) client: Client,
    /// The position of the last byte that was taken from the link. It is not kept up while the link fills the store.
    pub(super) position: Position,
    pub(super) speaker: Speaker,
    /// True if the upstream has closed the link, which may still hold bytes that no other link has.
    pub(super) is_spent: bool,
    pub(super) last_read: Instant,
    /// The highest ACK that was sent, which is the one that the master keeps for a connection.
    pub(super) highest: Offset,
    epoch: Epoch,
    upstream: Role,
    in_valkey_cluster: bool,
    opened: Instant,
    /// The last ACK, and when it went out.
    sent: Option<(Ack, Instant)>,
    /// The last sign of life from a replica that has been passed on.
    vouched: Option<Instant>,
    /// The options that were last sent with an ACK.
    shown: Vec<String>,
}

impl Link {
    pub(super) fn new(proxy: &Proxy, client: Client, position: Position, speaker: Speaker, at: Option<&Info>) -> Self {
        Self {
            client,
            position,
            speaker,
            is_spent: false,
            last_read: Instant::now(),
            highest: Offset::ZERO,
            epoch: proxy.store.view().epoch,
            upstream: at.map_or(Role::Master, |info| info.role),
            in_valkey_cluster: at.is_some_and(Info::is_in_valkey_cluster),
            opened: Instant::now(),
            sent: None,
            vouched: None,
            shown: Vec::new(),
        }
    }

    /// Whether this link can take over filling the store from `carried`. A link for a rank cannot, since it is bound to
    /// its number.
    pub(super) fn may_carry(&self, carried: &Self) -> bool {
        !matches!(self.speaker, Speaker::Rank(_)) && self.position.id == carried.position.id
    }

    /// Sends the ACK if it has changed. At a `tick` it also passes on signs of life, so that silent replicas make a
    /// silent link, which is what `min-replicas-max-lag` goes by.
    pub(super) async fn acknowledge(
        &mut self,
        proxy: &Proxy,
        redis: Option<&Reading>,
        tick: bool,
    ) -> Result<(), UpstreamError> {
        let (mut ack, heard, beats) = self.speak(proxy)?;
        // After a snapshot the master holds the stream back until an ACK comes, and ignores one that comes too early.
        // So a new link repeats its ACK at every tick.
        let is_due = |at: Instant| at.elapsed() >= HEARTBEAT || self.opened.elapsed() < HEARTBEAT;
        let options = self.options(proxy, redis);
        let has_news = self.sent.is_none_or(|(sent, at)| {
            sent != ack || options != self.shown || (tick && (heard > self.vouched || (beats && is_due(at))))
        });
        if !has_news || self.is_spent {
            return Ok(());
        }
        let plain = ack;
        if matches!(self.upstream, Role::Proxy { .. }) && matches!(self.speaker, Speaker::Rank(1)) {
            let is_own = proxy.settings.load().config.ack.mode == AckMode::Received;
            ack = Ack { held: Some(proxy.store.view().resume), quiet: !is_own && heard <= self.vouched, ..ack };
        }
        // No command is one byte long, so one byte more promises no further write. But the link then never looks level,
        // so Valkey waits for it at a shutdown. That leaves time to close it before its old version would prevent the
        // hand-over.
        if self.in_valkey_cluster && matches!(self.speaker, Speaker::Rank(_)) {
            ack.applied = ack.applied + 1;
        }
        let changed = if options == self.shown { &[][..] } else { &options };
        self.client.acknowledge(changed, ack).await?;
        self.shown = options;
        self.sent = Some((plain, Instant::now()));
        self.vouched = heard.max(self.vouched);
        self.highest = self.highest.max(plain.applied);
        Ok(())
    }

    /// The ACK, the last sign of life that it stands for, and whether the link has a heartbeat of its own.
    fn speak(&self, proxy: &Proxy) -> Result<(Ack, Option<Instant>, bool), UpstreamError> {
        let held = || proxy.store.view().resume;
        Ok(match &self.speaker {
            Speaker::Rank(1) => {
                let best = proxy.replicas.rank(self.epoch, 1);
                let replicas = best.map(|best| best.ack).unwrap_or_default();
                match proxy.settings.load().config.ack.mode {
                    AckMode::Replica => (replicas, best.map(|best| best.heard), true),
                    AckMode::Received => (Ack { applied: held(), ..replicas }, None, true),
                    AckMode::None => (Ack::default(), None, true),
                }
            }
            &Speaker::Rank(rank) => {
                if proxy.store.view().epoch != self.epoch {
                    return Err(Unfit::MasterChanged.into());
                }
                // An ACK cannot be lowered, so the link must close once no replica of its rank has reached what it
                // sent.
                let sent = self.sent.map(|(sent, _)| sent).unwrap_or_default();
                let ranked = proxy.replicas.rank(self.epoch, rank);
                let backed = ranked.filter(|now| now.ack.applied >= sent.applied && now.ack.fsynced >= sent.fsynced);
                backed.map(|now| (now.ack, Some(now.heard), false)).ok_or(Unfit::BackingLeft)?
            }
            Speaker::Replica(replica) => match replica.progress() {
                // The replica's ACKs are about the stream that it is fed, and mean nothing for another.
                progress if progress.id == Some(self.position.id) => {
                    let applied = progress.acked.unwrap_or_default();
                    (Ack { applied, fsynced: progress.fsynced, ..Ack::default() }, Some(progress.heard), false)
                }
                // A replica that waits for its snapshot says nothing, and Redis would not time a direct one out for
                // that.
                progress => (Ack::default(), None, progress.id.is_none()),
            },
            // It is safe to acknowledge to an upstream replica, since no client runs `WAIT` there, and its promotion
            // changes its id and closes this link.
            Speaker::Nobody if self.upstream != Role::Master && proxy.store.id() == Some(self.position.id) => {
                (Ack { applied: held(), ..Ack::default() }, None, true)
            }
            Speaker::Nobody => (Ack::default(), None, true),
        })
    }

    /// The `REPLCONF` options that change while the link is up. They get no reply if an ACK follows in the same
    /// command.
    fn options(&self, proxy: &Proxy, redis: Option<&Reading>) -> Vec<String> {
        let mut options = Vec::new();
        if matches!(self.speaker, Speaker::Nobody) {
            options.extend(["listening-port".into(), own_port(proxy, redis)]);
        }
        if self.in_valkey_cluster {
            let shutting_down = redis.is_some_and(|redis| redis.info.shutting_down);
            let version = match &self.speaker {
                // A slot change waits for a direct replica only once that is online.
                Speaker::Replica(replica) if shutting_down || replica.progress().id.is_some() => {
                    replica.version.as_ref().map(Version::to_string)
                }
                _ => shutting_down.then(|| NEW_VALKEY.into()),
            };
            options.extend(["version".into(), version.unwrap_or(OLD_VALKEY.into())]);
        }
        options
    }

    /// Discards what has arrived, but nothing beyond `limit`, so that this link can take over from another there.
    pub(super) async fn discard_until(&mut self, limit: Offset, scratch: &mut [u8]) -> Result<(), ClientError> {
        while self.position.offset < limit
            && without_waiting(self.discard_some(limit, scratch)).await.transpose()?.is_some()
        {}
        // This socket need not wake the task, since the link that fills the store does so when there is more.
        self.client.stream.socket().unwatch();
        if self.position.offset < limit && self.last_read.elapsed() > self.client.timeout {
            return Err(ClientError::Timeout(self.client.timeout));
        }
        Ok(())
    }

    /// Waits until the link's next byte is the one after `head`.
    pub(super) async fn catch_up(&mut self, head: Offset, scratch: &mut [u8]) -> io::Result<()> {
        while self.position.offset < head {
            tokio::time::timeout(CATCH_UP, self.discard_some(head, scratch)).await??;
        }
        Ok(())
    }

    /// Whether the upstream has closed the link and nothing is left to read on it.
    pub(super) async fn is_exhausted(&mut self) -> bool {
        let Client { inbox, stream, .. } = &mut self.client;
        inbox.data().is_empty() && without_waiting(inbox.fill(stream, PEEK)).await.is_some_and(|read| read.is_err())
    }

    async fn discard_some(&mut self, limit: Offset, scratch: &mut [u8]) -> io::Result<()> {
        let wanted = usize::try_from(limit.since(self.position.offset)).unwrap_or(usize::MAX).min(scratch.len());
        let mut len = self.client.inbox.data().len().min(wanted);
        self.client.inbox.skip(len);
        if len == 0 {
            len = self.client.stream.read(&mut scratch[..wanted]).await?;
        }
        self.position.offset = self.position.offset + len as u64;
        self.last_read = Instant::now();
        if len == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    /// Tells the link's replica that Redis has closed the link. Nothing more is forwarded until that replica's login
    /// has been judged again.
    pub(super) fn note_dropped(&mut self, proxy: &Proxy) {
        self.is_spent = true;
        if let Speaker::Replica(replica) = &self.speaker
            && replica.progress().link == LinkStage::Open
        {
            proxy.replicas.doubt(replica);
            replica.move_link(&[LinkStage::Open], LinkStage::Dropped);
        }
    }

    /// Closes the link by choice, so that its replica goes on without one.
    pub(super) fn close(mut self) {
        if let Speaker::Replica(replica) = std::mem::replace(&mut self.speaker, Speaker::Nobody) {
            drop(self);
            replica.move_link(&[LinkStage::Open], LinkStage::Closed);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Speaker::Replica(replica) = &self.speaker {
            replica.move_link(&[LinkStage::Open], LinkStage::Dropped);
        }
    }
}
