//! The replicas on Redis's list that did not come through the port, and their connections.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::config::Address;
use crate::protocol::{Endpoint, ListedReplica};
use crate::replicas::Replica;

/// A line of `CLIENT LIST`.
#[derive(Debug, PartialEq)]
pub struct ListedClient {
    pub id: String,
    pub address: SocketAddr,
}

pub fn address_of(line: &ListedReplica) -> Address {
    let Endpoint { host, port } = line.endpoint.clone();
    Address { host, port }
}

pub fn lines<'a>(listed: &'a [ListedReplica], known: &[Arc<Replica>]) -> Vec<&'a ListedReplica> {
    let known: HashSet<_> = known.iter().map(|replica| (&replica.address.host, replica.address.port)).collect();
    listed.iter().filter(|line| !known.contains(&(&line.endpoint.host, line.endpoint.port))).collect()
}

pub fn clients(list: &str) -> impl Iterator<Item = ListedClient> {
    list.lines().filter_map(|line| {
        let value = |name| line.split(' ').find_map(|pair| pair.strip_prefix(name));
        // Other flags mark a monitor, or the channel of a snapshot or of a slot migration.
        value("flags=").filter(|&flags| flags == "S")?;
        Some(ListedClient { id: value("id=")?.to_owned(), address: value("addr=")?.parse().ok()? })
    })
}

/// The connection that most likely belongs to `line`, and all the replicas that it could belong to.
///
/// Redis does not say which connection is which line. A replica may announce another address than it dials from, and
/// several may share one. Both lists are in the order of arrival, though.
pub fn connection_of<'a, 'b>(
    line: &ListedReplica,
    lines: &[&'a ListedReplica],
    clients: &'b [ListedClient],
) -> Option<(&'b ListedClient, Vec<&'a ListedReplica>)> {
    let host = &line.endpoint.host;
    let mut rivals = Vec::from_iter(lines.iter().copied().filter(|other| other.endpoint.host == *host));
    let mut near =
        Vec::from_iter(clients.iter().filter(|client| client.address.ip().to_canonical().to_string() == *host));
    if near.len() != rivals.len() {
        (rivals, near) = (lines.to_vec(), clients.iter().collect());
    }
    let index = rivals.iter().position(|other| other.endpoint == line.endpoint)?;
    (near.len() == rivals.len()).then(|| (near[index], rivals))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Offset;

    fn line(host: &str, port: u16) -> ListedReplica {
        let endpoint = Endpoint { host: host.into(), port };
        ListedReplica { endpoint, online: true, acknowledged: Offset::ZERO, lag_seconds: 0 }
    }

    #[test]
    fn a_connection_is_found_by_its_address_or_else_by_its_order() {
        let list = "id=4 addr=10.0.0.2:5001 laddr=10.0.0.1:6379 flags=S db=0\n\
                    id=5 addr=10.0.0.9:5002 laddr=10.0.0.1:6379 flags=SO db=0\n\
                    id=6 addr=[fd00::3]:5003 laddr=[fd00::1]:6379 flags=S db=0\n";
        let clients = Vec::from_iter(clients(list));
        let [named, plain] = [line("redis-2", 6379), line("fd00::3", 6379)];
        let found = |line, lines: &[_]| connection_of(line, lines, &clients).map(|(one, all)| (&*one.id, all.len()));
        assert_eq!(found(&plain, &[&named, &plain]), Some(("6", 1)));
        assert_eq!(found(&named, &[&named, &plain]), Some(("4", 2)));
        assert_eq!(found(&named, &[&named]), None);
    }
}
