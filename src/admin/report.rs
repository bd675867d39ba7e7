//! Fills the status document from the live state. The gauges of `/metrics` are read from it too.

use std::sync::atomic::Ordering::Relaxed;

use super::Admin;
use super::status::*;
use crate::clock::Timestamp;
use crate::config::GuardMode;
use crate::downstream::Downstream;
use crate::node::Node;
use crate::protocol::Offset;
use crate::proxy::Proxy;
use crate::replicas::{Replica, ReplicaKind};
use crate::snapshots::freshness::Freshness;
use crate::store::{Coverage, View};
use crate::upstream::Vote;

pub fn status(Admin { downstream, node, reloader, .. }: &Admin) -> Status {
    let proxy = &downstream.proxy;
    let fetcher = proxy.demand.fetcher();
    let view = proxy.store.view();
    let settings = proxy.settings();
    let config = &settings.config;
    let record = proxy.store.master_record();
    let freshness = Freshness::new(&view, proxy, config);
    let stale = freshness.of_cached();
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: proxy.started.elapsed().as_secs(),
        listen: proxy.listen.to_string(),
        ready: view.history.is_some(),
        serve_stale: config.downstream.serve_stale,
        settings: reloader.status(),
        node: node.as_deref().map(Node::status),
        upstream: upstream(proxy, &view),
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
            held_back: proxy.held_back().iter().map(ToString::to_string).collect(),
        },
        replicas: proxy.replicas.fed().iter().map(|found| replica(downstream, found, view.head)).collect(),
    }
}

fn upstream(proxy: &Proxy, view: &View) -> UpstreamStatus {
    let link = &proxy.link;
    let state = link.state();
    let phase = &state.phase;
    let info = state.info();
    let offset = info.map(|info| info.position.offset);
    UpstreamStatus {
        address: state.address().map(ToString::to_string),
        link: phase.label().into(),
        reason: phase.reason(),
        state_seconds: state.phase_age().as_secs(),
        server: info.and_then(|info| info.server).or(view.server).map(|server| server.to_string()),
        // INFO is up to a second old, and the master has at least what it has sent since.
        offset: offset.map(|offset| if phase.is_up() { offset.max(view.head) } else { offset }.get()),
        keys: info.and_then(|info| info.keys),
        ack_offset: link.acknowledged().get(),
        ack_links: link.ack_links.load(Relaxed) + usize::from(phase.is_up()),
        last_io_timestamp: link.last_io().map(Timestamp::seconds),
        masterless: state.is_masterless(),
        sentinels: state.votes.iter().map(sentinel).collect(),
    }
}

fn sentinel(Vote { sentinel, answer }: &Vote) -> SentinelStatus {
    SentinelStatus {
        address: sentinel.to_string(),
        master: answer.as_ref().ok().map(|(master, _)| master.to_string()),
        epoch: answer.as_ref().ok().map(|(_, epoch)| *epoch),
        error: answer.as_ref().err().cloned(),
    }
}

fn replica(downstream: &Downstream, replica: &Replica, head: Offset) -> ReplicaStatus {
    let progress = replica.progress();
    let holds = if replica.kind.acknowledges() { progress.holds } else { progress.sent };
    let age = |holds| {
        downstream
            .proxy
            .store
            .arrival_after(holds)
            .filter(|_| holds < head)
            .map_or(0.0, |time| time.age().as_secs_f64())
    };
    ReplicaStatus {
        address: replica.address.to_string(),
        peer: replica.peer.to_string(),
        kind: replica.kind.label().into(),
        state: progress.state.label().into(),
        catching_up: matches!(replica.kind, ReplicaKind::Replica | ReplicaKind::Proxy) && !progress.has_caught_up(),
        connected_seconds: replica.connected.elapsed().as_secs(),
        sent_offset: progress.sent.map(Offset::get),
        ack_offset: progress.acked.map(Offset::get),
        lag_bytes: holds.map(|holds| head.since(holds)),
        lag_seconds: holds.map(age),
        snapshot_sent_bytes: progress.snapshot.map(|(sent, _)| sent),
        snapshot_size_bytes: progress.snapshot.and_then(|(_, size)| size),
        last_full_sync_reason: progress.last_full_sync.map(|reason| reason.label().into()),
    }
}
