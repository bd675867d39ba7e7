//! Decides what a restore has to do, and puts it into words. No I/O.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::admin::status::{ReportedLink, Status, UpstreamStatus};
use crate::config::{Address, Config, Master, UpstreamConfig, human_bytes};
use crate::reasons::Stale;
use crate::recover::restore::error::RestoreError;
use crate::recover::target::live::journal::SettingChange;
use crate::recover::target::live::master::MasterState;
use crate::terminal::{count, printable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestorePlan {
    /// The master has lost data, and the proxy is holding it off.
    Start,
    /// The master is already a replica of the proxy.
    Resume,
    /// The master has everything that the proxy has.
    Nothing,
}

/// `copying` tells whether the master is a replica of this proxy.
pub fn decide(status: &Status, master: &MasterState, copying: bool) -> Result<RestorePlan, RestoreError> {
    let history = status.history.as_ref().ok_or(RestoreError::NoHistory)?;
    if status.guard.master_gone_back {
        return Err(RestoreError::GoneBack);
    }
    if is_stranger(status, master) {
        return Err(RestoreError::Stranger);
    }
    let complete = master.reach(&history.id).is_some_and(|reach| reach >= history.offset);
    // INFO was read first, so a busy master may seem a little behind the proxy that follows it.
    let followed = status.upstream.state() == ReportedLink::Up && master.id == history.id;
    let plan = match &master.follows {
        _ if copying => RestorePlan::Resume,
        _ if followed && status.guard.holding.is_some() => {
            return Err(RestoreError::ReplicasHaveMore);
        }
        None if complete => RestorePlan::Nothing,
        _ if followed => RestorePlan::Nothing,
        Some(other) => return Err(RestoreError::FollowsAnother(other.clone())),
        None if status.upstream.state() == ReportedLink::Holding && master.loading.is_none() => RestorePlan::Start,
        None => return Err(RestoreError::NotHolding { link: link(&status.upstream) }),
    };
    if plan != RestorePlan::Nothing && master.is_cluster_node {
        return Err(RestoreError::Cluster);
    }
    if plan != RestorePlan::Nothing && !complete && !status.serve_stale {
        return Err(RestoreError::ServesNothing);
    }
    Ok(plan)
}

pub fn is_stranger(status: &Status, master: &MasterState) -> bool {
    status.guard.stranger
        && status.upstream.state() == ReportedLink::Holding
        && master.follows.is_none()
        && master.keys > 0
}

pub fn has_snapshot(status: &Status) -> bool {
    status.snapshot.as_ref().is_some_and(|snapshot| snapshot.usable)
}

/// Why the snapshot is stale, if the master has yet to run what follows it.
pub fn stale_reason(status: &Status, master: &MasterState) -> Option<Stale> {
    let complete = status.history.as_ref().is_some_and(|history| master.reach(&history.id) >= Some(history.offset));
    let label = status.snapshot.as_ref()?.stale_reason.as_deref().filter(|_| !complete)?;
    Stale::ALL.iter().copied().find(|reason| reason.label() == label)
}

pub fn link(upstream: &UpstreamStatus) -> String {
    printable(&match &upstream.reason {
        Some(reason) => format!("{}: {reason}", upstream.link),
        None => upstream.link.clone(),
    })
}

/// Where the master can reach the proxy. `local` is this host's address towards the master.
pub fn proxy_address(
    status: &Status,
    upstream: &UpstreamConfig,
    local: Option<IpAddr>,
) -> Result<Address, RestoreError> {
    let listen: SocketAddr = status.listen.parse().map_err(|_| RestoreError::NoProxyAddress)?;
    let ip = match (&upstream.announce_ip, local) {
        (Some(host), _) if !listen.ip().is_loopback() => {
            return Ok(Address { host: host.clone(), port: upstream.announce_port.unwrap_or(listen.port()) });
        }
        _ if !listen.ip().is_unspecified() => listen.ip(),
        (_, Some(local)) if local.is_loopback() && listen.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
        (_, local) => local.ok_or(RestoreError::NoProxyAddress)?,
    };
    Ok(Address { host: ip.to_string(), port: listen.port() })
}

/// Names the replica to restore from when the proxy cannot.
pub fn replica_advice(status: &Status) -> String {
    let replicas = status.replicas.iter().filter(|replica| replica.kind == "replica");
    let acknowledged = replicas.filter_map(|replica| Some((replica.ack_offset?, &replica.address)));
    let Some((offset, address)) = acknowledged.max() else {
        return "no replica is connected either: start one that has the data, add it to \
                snapshot.donors and run this again"
            .to_owned();
    };
    let head = status.history.as_ref().map_or(0, |history| history.offset);
    let position = match head.saturating_sub(offset) {
        0 => "has everything".to_owned(),
        bytes => format!("is {} behind", human_bytes(bytes)),
    };
    format!(
        "the most advanced replica is {}, which {position}: add it to snapshot.donors and run this again",
        printable(address)
    )
}

/// What the operator is asked to agree to.
pub fn describe(
    plan: RestorePlan,
    status: &Status,
    master: &MasterState,
    proxy: &Address,
    changes: &[SettingChange],
    config: &Config,
) -> String {
    let address = printable(status.upstream.address.as_deref().unwrap_or_default());
    let head = status.history.as_ref().map_or(0, |history| history.offset);
    let mut lines = vec![match plan {
        RestorePlan::Resume => format!("This finishes an interrupted restore of the master at {address}."),
        _ => format!("This will overwrite the master at {address}, which now has {}.", count(master.keys, "key")),
    }];
    if let Some(keys) = status.guard.last_keys {
        lines.push(format!("It had {} when the proxy last followed it.", count(keys, "key")));
    }
    if let Some(snapshot) = status.snapshot.as_ref().filter(|snapshot| snapshot.usable) {
        let size = human_bytes(snapshot.size_bytes);
        let replay = human_bytes(head.saturating_sub(snapshot.offset));
        lines.push(format!("It gets a snapshot of {size} and {replay} of later writes, up to offset {head}."));
    }
    lines.push(format!("Until then it is a replica of the proxy at {proxy}, and refuses writes."));
    if !changes.is_empty() {
        let names = Vec::from_iter(changes.iter().map(|change| change.name.as_str())).join(", ");
        lines.push(format!("These settings are changed, and put back afterwards: {names}."));
    }
    lines.push("If this command is interrupted, run it again.".to_owned());
    if master.relative_expiries {
        lines.push(
            "warning: before Redis 7 a replay lengthens expiries: those set since the snapshot start again from now."
                .to_owned(),
        );
    }
    if matches!(config.upstream.master, Master::Sentinel(_)) {
        lines.push(
            "warning: Sentinel fails over a master that stays a replica; stop the Sentinels for a long restore."
                .to_owned(),
        );
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn proxy(link: &str) -> Status {
        let status = json!({
            "serve_stale": true,
            "upstream": { "link": link },
            "history": { "id": "ours", "offset": 900 },
        });
        serde_json::from_value(status).unwrap()
    }

    fn master(id: &str, offset: u64, ours_ended: Option<u64>) -> MasterState {
        let previous = ours_ended.map(|end| ("ours".to_owned(), end));
        MasterState { id: id.to_owned(), offset, previous, ..MasterState::default() }
    }

    #[test]
    fn only_a_master_that_is_held_off_is_overwritten() {
        for lost in [master("new", 0, None), master("new", 950, Some(899))] {
            assert_eq!(decide(&proxy("holding"), &lost, false).unwrap(), RestorePlan::Start);
            for link in ["down", "waiting", "syncing", "up"] {
                let outcome = decide(&proxy(link), &lost, false);
                assert!(matches!(outcome, Err(RestoreError::NotHolding { .. })), "{link}");
            }
        }
    }

    #[test]
    fn a_promoted_master_is_left_alone_even_before_the_proxy_notices() {
        let promoted = master("new", 950, Some(900));
        assert_eq!(decide(&proxy("holding"), &promoted, false).unwrap(), RestorePlan::Nothing);
        assert_eq!(decide(&proxy("up"), &master("ours", 890, None), false).unwrap(), RestorePlan::Nothing);
    }

    #[test]
    fn a_replica_is_taken_further_only_if_it_copies_from_us() {
        let replica = MasterState { follows: "other:1".parse().ok(), ..master("ours", 500, None) };
        assert_eq!(decide(&proxy("waiting"), &replica, true).unwrap(), RestorePlan::Resume);
        let outcome = decide(&proxy("holding"), &replica, false);
        assert!(matches!(outcome, Err(RestoreError::FollowsAnother(_))));
    }

    #[test]
    fn a_proxy_that_holds_replicas_back_has_nothing_better_than_the_master() {
        let mut status = proxy("up");
        status.guard.holding = Some("a replica is ahead".to_owned());
        let outcome = decide(&status, &master("ours", 900, None), false);
        assert!(matches!(outcome, Err(RestoreError::ReplicasHaveMore)));
    }

    #[test]
    fn the_default_address_is_one_that_the_master_can_reach() {
        for (listen, announced, local, expected) in [
            ("127.0.0.1:1", Some("pod"), "127.0.0.1", "127.0.0.1:1"),
            ("0.0.0.0:1", Some("pod"), "10.0.0.2", "pod:1"),
            ("0.0.0.0:1", None, "10.0.0.2", "10.0.0.2:1"),
            ("0.0.0.0:1", None, "::1", "127.0.0.1:1"),
            ("10.0.0.3:1", None, "10.0.0.2", "10.0.0.3:1"),
        ] {
            let status = Status { listen: listen.to_owned(), ..Status::default() };
            let upstream = UpstreamConfig { announce_ip: announced.map(str::to_owned), ..Config::default().upstream };
            let address = proxy_address(&status, &upstream, local.parse().ok()).unwrap();
            assert_eq!(address.to_string(), expected);
        }
    }
}
