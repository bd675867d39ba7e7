//! What a server's `INFO` says about where it and its data come from. Any of it may be missing.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::fields::InfoFields;
use super::position::{Offset, Position, ReplId};
use super::replica_list::ReplicaList;
use super::text::printable;

/// The most replicas, ids, proxies or modules that are read. Each list is kept or passed on, and so needs a bound.
pub const MAX_LISTED: usize = 64;

/// An address as a server writes it. The only one that is ever dialled is the master that the local Redis names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Background {
    /// The process has certainly run for this long, and at most a second longer.
    pub running_for: Option<Duration>,
    /// The server's own clock, as time since the Unix epoch.
    pub time: Option<Duration>,
    pub port: Option<u16>,
    /// Whose replica it is.
    pub master: Option<Endpoint>,
    /// It is waiting for a snapshot that its master has promised, or receiving it.
    pub is_syncing: bool,
    pub replicas: Vec<Endpoint>,
    /// Whether the process has ever received anything from a master. Redis 6.2 does not say.
    pub has_replicated: Option<bool>,
    /// True if the server has only what clients have written since it started.
    pub started_empty: bool,
    /// The database that has keys, if it is the only one.
    pub only_database: Option<usize>,
    /// For a proxy: the offset at which the keys were counted.
    pub keys_offset: Option<Offset>,
    /// For a proxy: how often it has noticed the data change outside the stream.
    pub outside_changes: Option<u64>,
    /// For a proxy: the id of that count. Counts with different ids cannot be compared.
    pub outside_changes_id: Option<ReplId>,
    /// For a proxy: how long ago it last looked for such a change.
    pub outside_changes_age: Option<Duration>,
    /// For a proxy: where the top master stood, at most this long ago.
    pub master_head: Option<(Position, Duration)>,
    /// For a proxy: the ids that it has been on, on this history or before it.
    pub known_ids: Option<Vec<ReplId>>,
    /// For a proxy: the run ids of the proxies above it.
    pub proxies_above: Vec<String>,
}

impl Background {
    pub fn parse(fields: &InfoFields<'_>, listed: &ReplicaList) -> Self {
        let time = fields.number("server_time_usec").map(Duration::from_micros);
        let port = |name| fields.get(name)?.parse().ok();
        let list = |name| Some(fields.get(name)?.split(',').filter(|item| !item.is_empty()).take(MAX_LISTED));
        let has_replicated = fields.number("total_net_repl_input_bytes").map(|bytes| bytes > 0);
        let master = fields.get("master_host").zip(port("master_port"));
        let mut replicas = Vec::from_iter(listed.lines.iter().take(MAX_LISTED).map(|line| line.endpoint.clone()));
        replicas.sort();
        replicas.dedup();
        let millis = |name| fields.number(name).map(Duration::from_millis);
        let head =
            fields.read("master_head_replid", ReplId::parse).zip(fields.read("master_head_offset", Offset::parse));
        Self {
            running_for: fields.number("uptime_in_seconds").map(|uptime| running_for(uptime, time)),
            time,
            port: port("tcp_port"),
            master: master.map(|(host, port)| Endpoint { host: printable(host.as_bytes()), port }),
            is_syncing: fields.is("master_sync_in_progress", "1"),
            replicas,
            has_replicated,
            started_empty: has_replicated != Some(true) && loaded_nothing(fields),
            only_database: only_database(fields),
            keys_offset: fields.read("master_keys_offset", Offset::parse),
            outside_changes: fields.number("master_outside_changes"),
            outside_changes_id: fields.read("master_outside_changes_id", ReplId::parse),
            outside_changes_age: millis("master_outside_changes_age_ms"),
            master_head: head.map(|(id, offset)| Position { id, offset }).zip(millis("master_head_age_ms")),
            known_ids: list("known_replids").map(|ids| ids.filter_map(|id| ReplId::parse(id.as_bytes())).collect()),
            proxies_above: list("proxies_above").into_iter().flatten().map(|id| printable(id.as_bytes())).collect(),
        }
    }
}

/// Uptime counts the clock's ticks: a server that started at 10.9 s shows 2 at 12.3 s, and has run at least 1.3 s.
fn running_for(uptime: u64, time: Option<Duration>) -> Duration {
    let since_tick = time.map_or(0, |time| time.subsec_nanos());
    Duration::new(uptime, since_tick).saturating_sub(Duration::from_secs(1))
}

/// Looks only at the first sixteen databases, which is all that a server has by default.
fn only_database(fields: &InfoFields<'_>) -> Option<usize> {
    let holds_all = format!("keys={},", fields.keys());
    (0..16).find(|number| fields.get(&format!("db{number}")).is_some_and(|line| line.starts_with(&holds_all)))
}

fn loaded_nothing(fields: &InfoFields<'_>) -> bool {
    // Redis 6.2 does not count what it loads. There, every key must be explained by a change, and no promotion.
    let all_written_since = || {
        fields.number("rdb_changes_since_last_save").is_some_and(|changes| changes >= fields.keys())
            && fields.is("second_repl_offset", "-1")
    };
    fields.is("aof_enabled", "0")
        && fields.number("rdb_last_load_keys_loaded").map_or_else(all_written_since, |keys| keys == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(lines: &str) -> Background {
        let text = lines.replace(' ', "\r\n");
        let fields = InfoFields::parse(&text);
        Background::parse(&fields, &ReplicaList::parse(&fields))
    }

    #[test]
    fn uptime_is_a_lower_bound() {
        let running_for = |lines| parse(lines).running_for.map(|time| time.as_millis());
        assert_eq!(running_for("uptime_in_seconds:2 server_time_usec:12300000"), Some(1300));
        assert_eq!(running_for("uptime_in_seconds:2"), Some(1000));
        assert_eq!(running_for("uptime_in_seconds:0 server_time_usec:12300000"), Some(0));
        assert_eq!(running_for("uptime_in_seconds:-30"), None);
    }

    #[test]
    fn replicas_are_listed_once_each() {
        let found = parse("slave0:ip=::1,port=7,state=online slave1:ip=::1,port=7,lag=0 slave2:ip=a,port=65536");
        assert_eq!(found.replicas, [Endpoint { host: "::1".into(), port: 7 }]);
    }

    #[test]
    fn only_a_server_that_neither_loaded_nor_replicated_started_empty() {
        let new = "aof_enabled:0 rdb_last_load_keys_loaded:0 total_net_repl_input_bytes:0 db0:keys=5";
        let old = "aof_enabled:0 rdb_changes_since_last_save:5 second_repl_offset:-1 db0:keys=5";
        assert!(parse(new).started_empty && parse(old).started_empty);
        for (lines, from, to) in [
            (new, "enabled:0", "enabled:1"),
            (new, "loaded:0", "loaded:5"),
            (new, "bytes:0", "bytes:14"),
            (old, "save:5", "save:4"),
            (old, "offset:-1", "offset:100"),
        ] {
            assert!(!parse(&lines.replace(from, to)).started_empty, "{to}");
        }
    }
}
