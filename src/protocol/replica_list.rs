//! What a server's `INFO` says about its replicas.

use super::background::Endpoint;
use super::fields::InfoFields;
use super::position::Offset;
use super::text::printable;

/// The host that a sidecar announces for its own connections. It never resolves, so nobody who reads the list can
/// mistake the sidecar's port, which leads to the master itself, for a replica.
pub const SIDECAR_HOST: &str = "sidecar.invalid";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReplicaList {
    /// In the server's order, without a sidecar's own connections.
    pub lines: Vec<ListedReplica>,
    /// How many of those replicas count for `min-replicas-to-write`, if that is set.
    pub good: Option<u64>,
    pub has_own_lines: bool,
    pub failover: Failover,
    pub full_syncs: u64,
    pub partial_syncs: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedReplica {
    pub endpoint: Endpoint,
    pub online: bool,
    pub acknowledged: Offset,
    /// The seconds since the replica's last sign of life.
    pub lag_seconds: u64,
}

/// The state of a `FAILOVER` command, during which the server refuses every `PSYNC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Failover {
    #[default]
    None,
    /// Writes are paused until a replica has acknowledged them all.
    WaitingForSync,
    /// The server has demoted itself, and is dialling the replica that is to take over.
    InProgress,
}

impl ReplicaList {
    /// Full and partial syncs together.
    pub fn syncs(&self) -> u64 {
        self.full_syncs.saturating_add(self.partial_syncs)
    }

    pub(super) fn parse(fields: &InfoFields<'_>) -> Self {
        let lines = (0..).map_while(|index| fields.get(&format!("slave{index}")));
        let (own, others): (Vec<_>, Vec<_>) = lines.partition(|line| value(line, "ip") == Some(SIDECAR_HOST));
        let own_online = own.iter().filter(|line| value(line, "state") == Some("online")).count() as u64;
        Self {
            lines: others.into_iter().filter_map(ListedReplica::parse).collect(),
            good: fields.number("min_slaves_good_slaves").map(|good| good.saturating_sub(own_online)),
            has_own_lines: !own.is_empty(),
            failover: match fields.get("master_failover_state") {
                None | Some("no-failover") => Failover::None,
                Some("waiting-for-sync") => Failover::WaitingForSync,
                Some(_) => Failover::InProgress,
            },
            full_syncs: fields.number("sync_full").unwrap_or(0),
            partial_syncs: fields.number("sync_partial_ok").unwrap_or(0),
        }
    }
}

impl ListedReplica {
    /// Reads `ip=10.0.0.1,port=6379,state=online,offset=7,lag=0`.
    fn parse(line: &str) -> Option<Self> {
        let host = printable(value(line, "ip")?.as_bytes());
        Some(Self {
            endpoint: Endpoint { host, port: value(line, "port")?.parse().ok()? },
            online: value(line, "state") == Some("online"),
            acknowledged: value(line, "offset").and_then(|text| Offset::parse(text.as_bytes())).unwrap_or_default(),
            lag_seconds: value(line, "lag").and_then(|text| text.parse().ok()).unwrap_or(0),
        })
    }
}

fn value<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sidecars_own_link_is_neither_listed_nor_counted() {
        let text = "min_slaves_good_slaves:2\r\nslave0:ip=sidecar.invalid,port=6380,state=online,offset=0,lag=0\r\n\
                    slave1:ip=::1,port=6379,state=online,offset=7,lag=2,type=replica\r\n";
        let list = ReplicaList::parse(&InfoFields::parse(text));
        let endpoint = Endpoint { host: "::1".into(), port: 6379 };
        assert_eq!(
            list.lines,
            [ListedReplica { endpoint, online: true, acknowledged: Offset::new(7), lag_seconds: 2 }]
        );
        assert_eq!(list.good, Some(1));
    }
}
