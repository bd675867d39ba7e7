//! Fills the status document from the live state. The gauges of `/metrics` are read from it too.

use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::status::*;
use super::{Admin, health};
use crate::clock::Timestamp;
use crate::config::GuardMode;
use crate::downstream::Downstream;
use crate::node::Node;
use crate::protocol::{Offset, Role};
use crate::proxy::Proxy;
use crate::replicas::{Progress, Replica, ReplicaKind, ReplicaState};
use crate::snapshots::freshness::Freshness;
use crate::store::{Coverage, View};
use crate::upstream::{LinkState, Phase, Vote};

/// The same as `status`, after a look at the master of a sidecar's Redis.
pub async fn fresh_status(admin: &Admin) -> Status {
    if let Some(node) = &admin.node {
        node.look_at_master().await;
    }
    status(admin)
}

pub fn status(admin: &Admin) -> Status {
    let mut status = facts(admin);
    // A replica that has all of the proxy's stream is level only if the proxy is.
    if !status.is_level() {
        let fed = status.replicas.iter_mut().map(|replica| &mut replica.condition);
        let others = status.node.iter_mut().flat_map(|node| &mut node.replicas).flat_map(|one| &mut one.condition);
        for condition in fed.chain(others).filter(|condition| **condition == ReplicaCondition::Level) {
            *condition = ReplicaCondition::Following;
        }
    }
    status.health = health::judge(&status);
    status
}

/// The report's lags, in bytes. One is absent if the report has not seen it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Lags {
    pub proxy_lag: Option<u64>,
    /// The lag of the replica that is furthest behind.
    pub replica_lag: Option<u64>,
    /// In node mode, the lag of the local Redis behind its master.
    pub redis_lag: Option<u64>,
}

/// This costs much less than the whole report.
pub fn lags(Admin { downstream, node, .. }: &Admin) -> Lags {
    let proxy = &downstream.proxy;
    let (link, view) = (proxy.link.state(), proxy.store.view());
    let node = node.as_deref().map(Node::status).unwrap_or_default();
    let fed = proxy.replicas.fed().into_iter().filter_map(|replica| held_by(&replica, &replica.progress()));
    let others = node.replicas.iter().filter_map(|replica| replica.lag_bytes);
    Lags {
        proxy_lag: behind(&link, &view),
        replica_lag: fed.map(|holds| view.head.since(holds)).chain(others).max(),
        redis_lag: node.master.and_then(|master| master.behind_bytes),
    }
}

fn facts(Admin { downstream, node, archive, reloader, .. }: &Admin) -> Status {
    let proxy = &downstream.proxy;
    let fetcher = proxy.demand.fetcher();
    // Read the link before the view, so that the proxy counts as behind only by what it lacks after the master has told
    // of it.
    let link = proxy.link.state();
    let view = proxy.store.view();
    let upstream = upstream(proxy, &link, &view);
    let unread = upstream.behind_bytes.unwrap_or(0);
    let settings = proxy.settings();
    let config = &settings.config;
    let record = proxy.store.master_record();
    let freshness = Freshness::new(&view, proxy, config);
    let stale = freshness.of_cached();
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        run_id: proxy.run_id.to_string(),
        health: health::Health::default(),
        uptime_seconds: proxy.started.elapsed().as_secs(),
        listen: proxy.listen.to_string(),
        ready: view.history.is_some(),
        serve_stale: config.downstream.serve_stale,
        settings: reloader.status(),
        node: node.as_deref().map(Node::status),
        upstream,
        history: view.history.as_ref().map(|history| HistoryStatus {
            id: history.id().to_string(),
            offset: view.head.get(),
            boundary_offset: view.resume.get(),
            previous: history
                .eras()
                .iter()
                .map(|era| EraStatus { id: era.id.to_string(), end: era.offset.get() })
                .collect(),
        }),
        backlog: BacklogStatus {
            start_offset: view.start.get(),
            size_bytes: view.head.since(view.start),
            limit_bytes: config.storage.backlog_size,
            written_offset: view.written.get(),
            oldest_timestamp: proxy.store.arrival_after(view.start).map(Timestamp::seconds),
            degraded: proxy.store.trouble(),
            corruptions: proxy.store.corruptions(),
        },
        snapshot: view.snapshot.as_ref().map(|(snapshot, coverage)| SnapshotStatus {
            id: snapshot.position.id.to_string(),
            offset: snapshot.position.offset.get(),
            size_bytes: snapshot.progress().len,
            format: snapshot.format.to_string(),
            timestamp: snapshot.taken.seconds(),
            usable: *coverage == Coverage::Usable,
            fresh: *coverage == Coverage::Usable && stale.is_none(),
            stale_reason: stale.map(|stale| stale.label().into()),
            stale_command: stale.and_then(|stale| freshness.culprit(stale)).map(Into::into),
            stale_detail: stale.map(|stale| freshness.explain(stale)),
        }),
        reach: proxy.store.reach().map(|reach| ReachStatus {
            from_offset: reach.offsets.start().get(),
            from_timestamp: reach.times.start().seconds(),
            to_offset: reach.offsets.end().get(),
            to_timestamp: reach.times.end().seconds(),
        }),
        archive: archive.as_ref().map(|uploader| uploader.status()),
        fetch: FetchStatus {
            running: fetcher.running.is_some(),
            last_source: fetcher.last_fetched.map(|fetched| fetched.source.label().into()),
            last_address: fetcher.last_fetched.map(|fetched| fetched.from.to_string()),
            received_bytes: view.founding.as_ref().or(view.refreshing.as_ref()).map(|snapshot| snapshot.progress().len),
            finished: fetcher.finished,
            last_error: fetcher.last_error,
            outside_changes: view.outside_changes.noticed,
            donors: config.snapshot.donors.iter().map(ToString::to_string).collect(),
        },
        guard: GuardStatus {
            mode: if config.guard.mode == GuardMode::Hold { "hold" } else { "follow" }.into(),
            holding: proxy.holding(),
            last_keys: record.keys,
            master_gone_back: record.gone_back.is_some(),
            stranger: record.hold.is_some_and(|hold| hold.stranger.is_some()),
            followed_loss: (proxy.link.followed_loss.get())
                .map(|(at, reason)| FollowedLoss { reason, age_seconds: at.elapsed().as_secs_f64() }),
            held_back: proxy.held_back().iter().map(ToString::to_string).collect(),
        },
        replicas: proxy.replicas.fed().iter().map(|found| replica(downstream, found, view.head, unread)).collect(),
    }
}

fn upstream(proxy: &Proxy, state: &LinkState, view: &View) -> UpstreamStatus {
    let link = &proxy.link;
    let phase = &state.phase;
    let info = state.info();
    let offset = info.map(|info| info.position.offset);
    UpstreamStatus {
        address: state.address().map(ToString::to_string),
        link: phase.label().into(),
        reason: phase.reason(),
        fault: if let Phase::Down(fault, _) = phase { Some(*fault) } else { None },
        state_seconds: state.phase_since().elapsed().as_secs(),
        server: info.and_then(|info| info.server).or(view.server).map(|server| server.to_string()),
        // INFO is up to a second old, and the master has at least what it has sent since.
        offset: offset.map(|offset| if phase.is_up() { offset.max(view.head) } else { offset }.get()),
        keys: info.and_then(|info| info.keys),
        role: info.map(|info| match info.role {
            Role::Master => "master".into(),
            Role::Replica { .. } => "replica".into(),
            Role::Proxy { .. } => "proxy".into(),
        }),
        info_denied: phase.is_up() && info.is_none(),
        behind_bytes: behind(state, view),
        idle_seconds: link.last_io().map(|time| time.age().as_secs_f64()),
        sync: (*phase == Phase::Syncing).then(|| SyncProgress {
            received_bytes: view.founding.as_ref().map_or(0, |snapshot| snapshot.progress().len),
            total_bytes: view.founding.as_ref().and_then(|snapshot| snapshot.total_len()),
        }),
        ack_offset: link.acknowledged().get(),
        ack_links: link.ack_links.load(Relaxed) + usize::from(phase.is_up()),
        last_io_timestamp: link.last_io().map(Timestamp::seconds),
        masterless: state.is_masterless(),
        sentinels: state.votes.iter().map(sentinel).collect(),
    }
}

/// How many bytes the proxy is behind. A proxy above may itself lag, so this goes by what that one has seen of the
/// master.
fn behind(link: &LinkState, view: &View) -> Option<u64> {
    let info = link.info().filter(|info| link.is_following() && !info.loading)?;
    let top = info.background.master_head.map(|(top, _)| top).filter(|top| top.id == info.position.id);
    Some(top.map_or(Offset::ZERO, |top| top.offset).max(info.position.offset).since(view.head))
}

fn sentinel(Vote { sentinel, answer }: &Vote) -> SentinelStatus {
    SentinelStatus {
        address: sentinel.to_string(),
        master: answer.as_ref().ok().map(|(master, _)| master.to_string()),
        epoch: answer.as_ref().ok().map(|(_, epoch)| *epoch),
        error: answer.as_ref().err().cloned(),
    }
}

fn held_by(replica: &Replica, progress: &Progress) -> Option<Offset> {
    if replica.kind.acknowledges() { progress.holds } else { progress.sent }
}

fn replica(downstream: &Downstream, replica: &Replica, head: Offset, unread: u64) -> ReplicaStatus {
    let progress = replica.progress();
    let holds = held_by(replica, &progress);
    let age = |holds| {
        downstream
            .proxy
            .store
            .arrival_after(holds)
            .filter(|_| holds < head)
            .map_or(0.0, |time| time.age().as_secs_f64())
    };
    let catching_up = matches!(replica.kind, ReplicaKind::Replica | ReplicaKind::Proxy) && !progress.has_caught_up();
    let (lag_bytes, lag_seconds) = (holds.map(|holds| head.since(holds)), holds.map(age));
    ReplicaStatus {
        address: replica.address.to_string(),
        peer: replica.peer.to_string(),
        kind: replica.kind.label().into(),
        state: progress.state.label().into(),
        catching_up,
        condition: match progress.state {
            ReplicaState::Online if catching_up => ReplicaCondition::CatchingUp,
            ReplicaState::Online => ReplicaCondition::of_lag(lag_bytes.unwrap_or(0), lag_seconds.unwrap_or(0.0)),
            _ => ReplicaCondition::Syncing,
        },
        waiting: holds.map(|holds| {
            let sent = progress.sent.unwrap_or(holds).max(holds).min(head);
            WaitingBytes::new(unread, head.since(sent), sent.since(holds))
        }),
        connected_seconds: replica.connected.elapsed().as_secs(),
        sent_offset: progress.sent.map(Offset::get),
        ack_offset: progress.acked.map(Offset::get),
        lag_bytes,
        lag_seconds,
        snapshot_sent_bytes: progress.snapshot.map(|(sent, _)| sent),
        snapshot_size_bytes: progress.snapshot.and_then(|(_, size)| size),
        last_full_sync_reason: progress.last_full_sync.map(|reason| reason.label().into()),
    }
}
