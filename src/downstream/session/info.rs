//! `INFO`, `ROLE` and `CLIENT LIST`. They read like a replica's, so that Sentinel, exporters and other proxies
//! understand them.

use std::fmt::Display;
use std::time::Instant;

use crate::downstream::shared::Downstream;
use crate::protocol::{Flavor, MAX_LISTED, Offset, ReplId, Reply, Role};
use crate::replicas::{ReplicaKind, ReplicaState};
use crate::snapshots::freshness;
use crate::upstream::{LOOK_NOW, LinkState, MasterHead, Phase};

#[derive(Default)]
struct Text(String);

impl Text {
    fn field(&mut self, name: impl Display, value: impl Display) {
        self.0 += &format!("{name}:{value}\r\n");
    }

    /// Writes an age in milliseconds, rounded up so that nothing passes for newer than it is.
    fn age(&mut self, name: &str, since: Instant) {
        self.field(name, since.elapsed().as_millis() + 1);
    }

    fn list(&mut self, name: &str, items: impl Iterator<Item = impl Display>) {
        self.field(name, Vec::from_iter(items.take(MAX_LISTED).map(|item| item.to_string())).join(","));
    }
}

type Section = fn(&Downstream, &mut Text);

pub fn render(downstream: &Downstream, wanted: &[Vec<u8>]) -> String {
    let named = |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    if named(LOOK_NOW) {
        downstream.proxy.watch.hint();
    }
    let everything = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(named);
    let sections: [(_, Section); 4] =
        [("Server", server), ("Clients", clients), ("Stats", stats), ("Replication", replication)];
    let texts = sections.into_iter().filter(|(name, _)| everything || named(name)).map(|(name, section)| {
        let mut text = Text(format!("# {name}\r\n"));
        section(downstream, &mut text);
        text.0
    });
    texts.collect::<Vec<_>>().join("\r\n")
}

fn server(downstream: &Downstream, text: &mut Text) {
    let proxy = &downstream.proxy;
    text.field("psync_proxy_version", env!("CARGO_PKG_VERSION"));
    // The master's version, since that is what decides who can replicate from here.
    if let Some(server) = proxy.store.view().server {
        if server.flavor == Flavor::Valkey {
            text.field("redis_version", "7.2.4");
            text.field("valkey_version", server.version);
        } else {
            text.field("redis_version", server.version);
        }
    }
    text.field("redis_mode", "standalone");
    text.field("process_id", std::process::id());
    text.field("run_id", proxy.run_id);
    text.field("tcp_port", proxy.listen.port());
    text.field("uptime_in_seconds", proxy.started.elapsed().as_secs());
}

fn clients(downstream: &Downstream, text: &mut Text) {
    text.field(
        "connected_clients",
        downstream.gate.connections().saturating_sub(downstream.proxy.replicas.fed().len()),
    );
    text.field("maxclients", downstream.connection_limit());
}

fn stats(downstream: &Downstream, text: &mut Text) {
    let counters = &downstream.proxy.counters;
    let (full, failed_to_resume) = counters.full_syncs();
    text.field("total_net_repl_input_bytes", counters.received.get());
    text.field("total_net_repl_output_bytes", counters.sent_snapshot.get() + counters.sent_stream.get());
    text.field("rejected_connections", counters.connections_refused.get());
    text.field("sync_full", full);
    text.field("sync_partial_ok", counters.partial_sync().get());
    text.field("sync_partial_err", failed_to_resume);
}

fn master(link: &LinkState) -> (&str, u16) {
    link.address().map_or(("?", 0), |address| (&address.host, address.port))
}

fn replication(downstream: &Downstream, text: &mut Text) {
    let proxy = &downstream.proxy;
    let link = proxy.link.state();
    let phase = &link.phase;
    let (host, port) = master(&link);
    // Read this before the view, so that the view holds every change that had been noticed by this time.
    let keys_judged = proxy.key_watch.judged_as_of(proxy);
    let view = proxy.store.view();
    // A replica's offset is always a boundary, and a proxy behind us will ask from there.
    let offset = view.resume.max(view.start);
    let last_io = proxy.link.last_io().filter(|_| phase.is_up());
    text.field("role", "slave");
    text.field("master_host", host);
    text.field("master_port", port);
    text.field("master_link_status", if phase.is_up() { "up" } else { "down" });
    text.field("master_last_io_seconds_ago", last_io.map_or(-1, |time| time.age().as_secs() as i64));
    text.field("master_sync_in_progress", u8::from(*phase == Phase::Syncing));
    text.field("slave_read_repl_offset", view.head);
    text.field("slave_repl_offset", offset);
    if !phase.is_up() {
        text.field("master_link_down_since_seconds", link.downtime().as_secs());
    }
    text.field("slave_priority", 0);
    text.field("slave_read_only", 1);
    text.field("replica_announced", 0);

    let replicas = downstream.proxy.replicas.fed();
    text.field("connected_slaves", replicas.len());
    for (index, replica) in replicas.iter().enumerate() {
        let progress = replica.progress();
        let state = match progress.state {
            ReplicaState::Waiting => "wait_bgsave",
            ReplicaState::Snapshot | ReplicaState::Loading => "send_bulk",
            ReplicaState::Online => "online",
        };
        let address = &replica.address;
        let offset = progress.acked.unwrap_or_default();
        let lag = progress.heard.elapsed().as_secs();
        text.field(
            format_args!("slave{index}"),
            format_args!("ip={},port={},state={state},offset={offset},lag={lag}", address.host, address.port),
        );
    }

    let previous = view.history.as_ref().and_then(|history| history.eras().first());
    text.field("master_failover_state", "no-failover");
    text.field("master_replid", view.history.as_ref().map_or(ReplId::NONE, |history| history.id()));
    text.field("master_replid2", previous.map_or(ReplId::NONE, |era| era.id));
    text.field("master_repl_offset", offset);
    text.field("second_repl_offset", previous.map_or("-1".into(), |era| era.offset.next_byte().to_string()));
    text.field("repl_backlog_active", u8::from(view.history.is_some()));
    text.field("repl_backlog_size", proxy.settings().config.storage.backlog_size);
    text.field("repl_backlog_first_byte_offset", view.start.next_byte());
    text.field("repl_backlog_histlen", offset.since(view.start));
    text.field("master_followed", u8::from(link.is_following()));
    let master_backlog = freshness::master_backlog(&link, &view);
    text.field("master_backlog_first_byte_offset", master_backlog.start.next_byte());
    text.field("master_backlog_size", master_backlog.size);
    if let Some(snapshot) = view.usable_snapshot() {
        text.field("snapshot_offset", snapshot.position.offset);
        text.field("snapshot_age_ms", snapshot.taken.age().as_millis());
    }
    let record = proxy.store.master_record();
    if let Some(keys) = record.keys {
        text.field("master_keys", keys);
    }
    if let Some(contact) = record.contact {
        text.field("master_keys_offset", contact.offset);
    }
    text.field("master_outside_changes", view.outside_changes.noticed);
    if let Some(id) = view.outside_changes.id {
        text.field("master_outside_changes_id", id);
    }
    text.age("master_outside_changes_age_ms", keys_judged);
    if let Some(MasterHead { position, as_of }) = MasterHead::latest(proxy) {
        text.field("master_head_replid", position.id);
        text.field("master_head_offset", position.offset);
        text.age("master_head_age_ms", as_of);
    }
    text.list("known_replids", view.history.iter().flat_map(|history| history.known_ids()));
    // A link that is down is part of no loop.
    let above = link.info().filter(|info| phase.is_up() && matches!(info.role, Role::Proxy { .. }));
    let run_ids = above.into_iter().flat_map(|info| [&info.run_id].into_iter().chain(&info.background.proxies_above));
    text.list("proxies_above", run_ids);
}

pub fn role(downstream: &Downstream) -> Reply {
    let link = downstream.proxy.link.state();
    let (host, port) = master(&link);
    let (state, offset) = match link.phase {
        Phase::Up(_) => ("connected", downstream.proxy.store.view().resume.get() as i64),
        Phase::Syncing => ("sync", -1),
        _ => ("connect", -1),
    };
    Reply::Array(vec![
        Reply::bulk("slave"),
        Reply::bulk(host),
        Reply::Integer(port.into()),
        Reply::bulk(state),
        Reply::Integer(offset),
    ])
}

/// Answers `CLIENT LIST`, which shows only the replicas.
pub fn client_list(downstream: &Downstream) -> String {
    let lines = downstream.proxy.replicas.fed().into_iter().map(|replica| {
        let progress = replica.progress();
        let age = replica.connected.elapsed().as_secs();
        let idle = progress.heard.elapsed().as_secs();
        let command = if replica.kind == ReplicaKind::Legacy { "sync" } else { "psync" };
        let sent = progress.sent.unwrap_or(Offset::ZERO);
        format!("id={} addr={} age={age} idle={idle} flags=S cmd={command} sent={sent}\n", replica.number, replica.peer)
    });
    lines.collect()
}
