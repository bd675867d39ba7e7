//! Chooses the snapshot that serves a full sync.

use std::sync::Arc;

use crate::bridge::{Phase, Refusal};
use crate::config;
use crate::protocol::{Hello, Offset, Psync, RdbFormat, Version};
use crate::store::{Coverage, Snapshot, View};

pub enum Choice {
    Send(Arc<Snapshot>),
    /// Have one fetched, no older than this.
    Fetch(Offset),
    /// The snapshot of a new history has not begun to arrive.
    AwaitHistory,
    /// The head has yet to reach the cached snapshot.
    AwaitHead,
    Refuse(Refusal),
}

pub struct Supply<'a> {
    pub view: &'a View,
    pub phase: &'a Phase,
    pub config: &'a config::Config,
    /// A fetch has just been tried, or none will be soon: a stale snapshot is better than waiting.
    pub settle_for_stale: bool,
}

pub fn choose(psync: Psync, hello: &Hello, supply: &Supply<'_>) -> Choice {
    let Supply { view, phase, config, settle_for_stale } = *supply;
    // Such a replica would flush its data, and then fail to load.
    let knows_valkey = psync == Psync::Legacy || hello.version.is_some_and(Version::loads_valkey_format);
    let loads = |format| knows_valkey || !matches!(format, RdbFormat::Valkey(_));
    let send = |snapshot: &Arc<Snapshot>| {
        if loads(snapshot.format) { Choice::Send(snapshot.clone()) } else { Choice::Refuse(Refusal::RdbFormat) }
    };
    if *phase == Phase::Syncing {
        return view.founding.as_ref().map_or(Choice::AwaitHistory, send);
    }
    let unloadable = view.format.is_some_and(|format| !loads(format));
    let asks_for_valkey =
        Version::parse(config.upstream.announce_version.as_bytes()).is_none_or(Version::loads_valkey_format);
    if unloadable && (asks_for_valkey || settle_for_stale) {
        return Choice::Refuse(Refusal::RdbFormat);
    }

    let recent_enough = |snapshot: &&Arc<Snapshot>| snapshot.position.offset >= hello.min_offset;
    let cached =
        if settle_for_stale || !phase.is_up() { view.usable_snapshot() } else { view.fresh_snapshot(&config.snapshot) };
    let cached = cached.filter(|snapshot| !unloadable && recent_enough(snapshot));
    match cached.or(view.refreshing.as_ref().filter(recent_enough)) {
        Some(snapshot) => send(snapshot),
        None if phase.is_up() && matches!(view.snapshot, Some((_, Coverage::Ahead))) => Choice::AwaitHead,
        // No fetch could satisfy it: it is meant for another history.
        None if hello.min_offset > view.resume => Choice::Refuse(Refusal::NoSnapshot),
        None => Choice::Fetch(hello.min_offset),
    }
}
