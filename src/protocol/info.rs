//! What the proxy reads from a server's `INFO`.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::activity::ServerActivity;
use super::background::Background;
use super::fields::InfoFields;
use super::position::{Offset, Position, ReplId};
use super::replica_list::ReplicaList;
use super::text::printable;
use super::version::{Flavor, Server, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica {
        linked: bool,
        read_only: bool,
    },
    /// Another psync-proxy. It is linked if the whole chain above it is.
    Proxy {
        linked: bool,
    },
}

/// The backlog of the real server at the top of a chain of proxies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MasterBacklog {
    /// The lowest offset from which it lets a replica resume.
    pub start: Offset,
    /// How much it keeps.
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info {
    pub role: Role,
    pub server: Option<Server>,
    pub run_id: String,
    /// Unknown for a proxy, whose own restarts lose no data.
    pub uptime: Option<Duration>,
    pub loading: bool,
    /// True while the server waits for its replicas to acknowledge before it stops.
    pub shutting_down: bool,
    pub in_cluster: bool,
    pub position: Position,
    /// The previous id and the offset at which it ended.
    pub previous: Option<Position>,
    /// The offsets from which this server would let a replica resume.
    pub backlog: Option<RangeInclusive<Offset>>,
    pub backlog_limit: u64,
    pub master_backlog: Option<MasterBacklog>,
    pub keys: Option<u64>,
    pub has_evicted: bool,
    /// True if the server has a memory limit, and a policy that evicts. A replica ignores both unless it is told
    /// otherwise.
    pub may_evict: bool,
    /// The offset and age of a proxy's cached snapshot.
    pub snapshot: Option<(Offset, Duration)>,
    pub has_subscribers: bool,
    pub list: ReplicaList,
    pub background: Background,
    pub activity: ServerActivity,
}

impl Info {
    /// `None` if the replication section is missing.
    pub fn parse(text: &str) -> Option<Self> {
        let fields = InfoFields::parse(text);
        let linked = fields.is("master_link_status", "up");
        let is_proxy = fields.get("psync_proxy_version").is_some();
        let role = match fields.get("role")? {
            _ if is_proxy => Role::Proxy { linked: fields.is("master_followed", "1") },
            "master" => Role::Master,
            _ => Role::Replica { linked, read_only: fields.is("slave_read_only", "1") },
        };
        let server = |flavor, name| Some(Server { flavor, version: fields.read(name, Version::parse)? });
        let id = fields.read("master_replid", ReplId::parse)?;
        let offset = fields.read("master_repl_offset", Offset::parse)?;
        let previous_id = fields.read("master_replid2", ReplId::parse).filter(|id| *id != ReplId::NONE);
        let previous = previous_id.zip(fields.read("second_repl_offset", Offset::parse_next_byte));
        let backlog_start = fields.read("repl_backlog_first_byte_offset", Offset::parse_next_byte);
        let backlog_start = backlog_start.filter(|_| fields.is("repl_backlog_active", "1"));
        let backlog_limit = fields.number("repl_backlog_size").unwrap_or(0);
        let master_backlog = if is_proxy {
            fields
                .read("master_backlog_first_byte_offset", Offset::parse_next_byte)
                .zip(fields.number("master_backlog_size"))
        } else {
            backlog_start.map(|start| (start, offset.since(start).max(backlog_limit)))
        };
        let snapshot = fields.read("snapshot_offset", Offset::parse).zip(fields.number("snapshot_age_ms"));
        let list = ReplicaList::parse(&fields);
        Some(Self {
            role,
            server: server(Flavor::Valkey, "valkey_version").or_else(|| server(Flavor::Redis, "redis_version")),
            run_id: printable(fields.get("run_id").unwrap_or_default().as_bytes()),
            uptime: fields.seconds("uptime_in_seconds").filter(|_| !is_proxy),
            loading: fields.is("loading", "1") || fields.is("async_loading", "1"),
            shutting_down: fields.get("shutdown_in_milliseconds").is_some(),
            in_cluster: fields.is("cluster_enabled", "1"),
            position: Position { id, offset },
            previous: previous.map(|(id, offset)| Position { id, offset }),
            backlog: backlog_start.map(|start| start..=offset),
            backlog_limit,
            master_backlog: master_backlog.map(|(start, size)| MasterBacklog { start, size }),
            has_evicted: fields.number("evicted_keys") > Some(0),
            may_evict: fields.number("maxmemory") > Some(0) && !fields.is("maxmemory_policy", "noeviction"),
            snapshot: snapshot.filter(|_| is_proxy).map(|(offset, millis)| (offset, Duration::from_millis(millis))),
            keys: if is_proxy { fields.number("master_keys") } else { Some(fields.keys()) },
            has_subscribers: fields.number("pubsub_channels") > Some(0),
            background: Background::parse(&fields, &list),
            list,
            activity: ServerActivity::parse(text, &fields),
        })
    }

    /// Whether the server itself is, or hears from, the top master.
    pub fn is_linked(&self) -> bool {
        match self.role {
            Role::Master => true,
            Role::Replica { linked, .. } | Role::Proxy { linked } => linked,
        }
    }

    pub fn is_in_valkey_cluster(&self) -> bool {
        self.in_cluster && self.server.is_some_and(|server| server.flavor == Flavor::Valkey)
    }

    /// Whether this server would answer `+CONTINUE` to a replica that has `position`.
    pub fn would_resume(&self, position: Position) -> bool {
        let shared = position.id == self.position.id
            || self.previous.is_some_and(|previous| previous.id == position.id && position.offset <= previous.offset);
        shared && self.backlog_covers(position.offset)
    }

    /// Whether the backlog will still have this head after `delay`, going by what was written since `before`.
    pub fn backlog_outlasts(&self, before: &Self, elapsed: Duration, delay: Duration) -> bool {
        let rate = self.position.offset.since(before.position.offset) as f64 / elapsed.as_secs_f64();
        self.backlog.is_some() && rate * delay.as_secs_f64() < self.backlog_limit as f64
    }

    pub fn backlog_covers(&self, offset: Offset) -> bool {
        self.backlog.as_ref().is_some_and(|range| range.contains(&offset))
    }

    /// A master with a backlog of everything and a thousand keys, up for a day.
    #[cfg(test)]
    pub fn of(position: Position, previous: Option<Position>) -> Self {
        Self {
            role: Role::Master,
            server: None,
            run_id: "run".into(),
            uptime: Some(Duration::from_secs(86_400)),
            loading: false,
            shutting_down: false,
            in_cluster: false,
            position,
            previous,
            backlog: Some(Offset::ZERO..=position.offset),
            backlog_limit: 1 << 20,
            master_backlog: Some(MasterBacklog { start: Offset::ZERO, size: position.offset.get() }),
            keys: Some(1000),
            has_evicted: false,
            may_evict: false,
            snapshot: None,
            has_subscribers: false,
            list: ReplicaList::default(),
            background: Background::default(),
            activity: ServerActivity::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_promoted_valkey_is_read_with_its_off_by_ones() {
        let (new, old) = (ReplId::of('b'), ReplId::of('a'));
        let text = format!(
            "# Server\r\nredis_version:7.2.4\r\nvalkey_version:9.1.2\r\nrole:master\r\nmaster_replid:{new}\r\n\
             master_replid2:{old}\r\nmaster_repl_offset:900\r\nsecond_repl_offset:701\r\nrepl_backlog_active:1\r\n\
             repl_backlog_first_byte_offset:101\r\ndb0:keys=5,expires=1\r\ndb3:keys=7,expires=0\r\n"
        );
        let info = Info::parse(&text).unwrap();
        assert_eq!(info.server.unwrap().to_string(), "Valkey 9.1.2");
        assert_eq!(info.position, Position::of('b', 900));
        assert_eq!(info.previous, Some(Position::of('a', 700)));
        assert_eq!(info.backlog, Some(Offset::new(100)..=Offset::new(900)));
        assert_eq!(info.keys, Some(12));
    }
}
