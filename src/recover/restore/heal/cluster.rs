//! Finds a Cluster node's replicas, and has one take over.

use std::time::{Duration, Instant};

use super::error::HealError;
use crate::config::Address;
use crate::protocol::Role;
use crate::recover::restore::error::RestoreError;
use crate::recover::target::live::master::LiveMaster;
use crate::recover::target::live::session::POLL;

/// A node gives up a manual failover after five seconds.
const REPEAT_AFTER: Duration = Duration::from_secs(6);

pub async fn replicas(node: &mut LiveMaster<'_>) -> Result<Vec<Address>, RestoreError> {
    Ok(replicas_in(&node.call(&["CLUSTER", "NODES"]).await?.text().unwrap_or_default()))
}

/// Each line begins `id ip:port@bus flags master`.
fn replicas_in(nodes: &str) -> Vec<Address> {
    let rows = Vec::from_iter(
        nodes.lines().filter_map(|line| line.split(' ').collect::<Vec<_>>().first_chunk::<4>().copied()),
    );
    let own_id = rows.iter().find(|[_, _, flags, _]| flags.contains("myself")).map(|[id, ..]| id);
    let address = |text: &str| {
        let (host, port) = text.split('@').next()?.rsplit_once(':')?;
        Some(Address { host: host.into(), port: port.parse().ok()? }).filter(|_| !host.is_empty())
    };
    rows.iter().filter(|[.., master]| Some(master) == own_id).filter_map(|[_, text, ..]| address(text)).collect()
}

/// Without FORCE, the `heir` would wait to reach the master's offset, which is of another history.
pub async fn fail_over(heir: &mut LiveMaster<'_>, patience: Duration) -> Result<(), RestoreError> {
    let began = Instant::now();
    let mut ordered: Option<Instant> = None;
    while heir.info().await?.role != Role::Master {
        if began.elapsed() > patience {
            return Err(HealError::NotPromoted { log: "the replica's log, and whether most masters are up" }.into());
        }
        if ordered.is_none_or(|ordered| ordered.elapsed() > REPEAT_AFTER) {
            heir.call(&["CLUSTER", "FAILOVER", "FORCE"]).await?;
            ordered = Some(Instant::now());
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_nodes_replicas_are_found() {
        let nodes = "a :6379@16379 myself,master - 0 0 1 connected 0-99\nb ::1:7000@17000,name slave a 0 0 1 connected\n\
                     c 10.0.0.3:6379@16379 slave d 0 0 2 connected\ne :0@0 slave,noaddr a 0 0 1 disconnected\n";
        assert_eq!(replicas_in(nodes), [Address { host: "::1".into(), port: 7000 }]);
    }
}
