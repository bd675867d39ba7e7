//! `restore` in node mode, while the guard holds: promotes the replica that has the data, in the way that Sentinel or
//! the Cluster expects. The emptied node then syncs from it like any other replica.

mod cluster;
mod error;
mod heir;
mod sentinel;

use std::time::{Duration, Instant};

pub use self::error::HealError;
use self::heir::{GoodData, SurveyedReplica};
pub use self::sentinel::{FoundSentinel, SentinelChoice};
use crate::admin::status::{ReportedLink, Status};
use crate::config::{Address, human_bytes};
use crate::protocol::{Info, Offset, Position, ReplId, Role};
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::options::{self, RestoreOptions, confirm};
use crate::recover::restore::plan;
use crate::recover::target::live::master::MasterState;
use crate::recover::target::live::session::{POLL, RestoreSession};
use crate::recover::target::watch::SyncWatch;
use crate::terminal::{count, note, print};

/// Within this time of a master's start, its replicas and its Sentinels are back.
const RETURN_TIME: Duration = Duration::from_secs(5);
const PRIORITY: &str = "replica-priority";

/// Returns false if no replica can take over, in which case nothing was changed.
pub async fn run(session: &mut RestoreSession<'_>, options: &RestoreOptions) -> Result<bool, RestoreError> {
    let Some((status, node)) = await_hold(session).await? else { return Ok(false) };
    let Some(good) = &good_data(&status) else { return Ok(false) };
    // An earlier run, or somebody else, has seen to the failover.
    if let Some(master) = MasterState::of(&node).follows {
        let is_this_sidecar =
            session.master.other(master.clone()).info().await.is_ok_and(|info| info.run_id == node.run_id);
        return if is_this_sidecar { Ok(false) } else { rejoin_if_good(session, master, good).await };
    }
    let mut sentinel = if node.in_cluster { None } else { find_sentinel(session, &node, options).await? };
    let mut listed = Vec::new();
    let addresses = match &mut sentinel {
        Some(sentinel) => {
            let named = sentinel.master().await?;
            let is_another = |info: Info| info.run_id != node.run_id && info.role == Role::Master;
            if session.master.other(named.clone()).info().await.is_ok_and(is_another) {
                // Sentinel is about to make the node a replica by itself.
                return rejoin_if_good(session, named, good).await;
            }
            listed = sentinel.replicas().await?;
            listed.iter().map(|(address, _)| address.clone()).collect()
        }
        None if node.in_cluster => cluster::replicas(&mut session.master).await?,
        None => Vec::new(),
    };
    let (replicas, unreached) = survey(session, &addresses, good).await;
    let head = if let GoodData::Ours(head) = good { Some(head.offset) } else { None };
    let lacked = |heir: &SurveyedReplica| head.map_or(0, |head| head.since(heir.info.position.offset));
    let can_refill = !node.in_cluster && plan::has_snapshot(&status);
    let Some(heir) = heir::choose(&replicas, good).filter(|heir| lacked(heir) == 0 || !can_refill) else {
        unreached.iter().for_each(|why| note(format_args!("warning: {why}")));
        return match good {
            // The sidecar has only the emptied master's data to give.
            GoodData::HeldBack(_) => Err(RestoreError::ReplicasHaveMore),
            GoodData::Ours(_) if node.in_cluster => Err(HealError::NoHeirInCluster.into()),
            GoodData::Ours(_) => Ok(false),
        };
    };
    if let Some(other) = heir::incomparable(&replicas, heir, good) {
        return Err(HealError::TwoHistories { heir: heir.address.clone(), other: other.address.clone() }.into());
    }

    let mut lines = vec![format!(
        "This promotes the replica at {}, which has {} at offset {}, {}.",
        heir.address,
        count(heir.info.keys.unwrap_or(0), "key"),
        heir.info.position.offset,
        sentinel.as_ref().map_or("by CLUSTER FAILOVER FORCE".to_owned(), |found| format!(
            "through the Sentinel at {}",
            found.address
        )),
    )];
    let keys = count(node.keys.unwrap_or(0), "key");
    lines.push(format!(
        "The master at {}, which now has {keys}, becomes its replica and loses those.",
        session.master.address
    ));
    let mut priority = heir.priority();
    if let Some(sentinel) = &mut sentinel {
        if heir::rival(&listed, &replicas, heir, priority, good).is_some() {
            if let Some(rival) = heir::rival(&listed, &replicas, heir, 1, good) {
                return Err(HealError::Rival { heir: heir.address.clone(), rival: rival.clone() }.into());
            }
            lines.push(format!("So that Sentinel picks it, its {PRIORITY} is 1 meanwhile, and then {priority} again."));
            priority = 1;
        }
        if let Some((found, _)) = sentinel.longer_timeout_for(heir).await? {
            lines.push(format!("That Sentinel's down-after-milliseconds is raised meanwhile, and then {found} again."));
        }
    }
    if lacked(heir) > 0 {
        lines.push(format!(
            "warning: it lacks the last {} of the stream; to keep that, first run `psync-proxy export`.",
            human_bytes(lacked(heir))
        ));
    }
    for further in replicas.iter().filter(|other| other.rank(good) > heir.rank(good)) {
        lines.push(format!(
            "warning: the replica at {} is {} further, which it loses, since its {PRIORITY} is 0.",
            further.address,
            human_bytes(further.info.position.offset.since(heir.info.position.offset))
        ));
    }
    lines.extend(unreached.iter().map(|why| format!("warning: {why}")));
    note(lines.join("\n"));
    if !options.yes {
        confirm().await?;
        session.master.disconnect();
        // The question may have stood open while someone else dealt with the incident.
        let (status, now) = (session.api.status().await?, session.master.info().await?);
        let (heir_now, _) = survey(session, std::slice::from_ref(&heir.address), good).await;
        let has_its_data = heir_now.first().is_some_and(|now| now.rank(good) >= heir.rank(good));
        if status.guard.holding.is_none() || now.run_id != node.run_id || now.role != Role::Master || !has_its_data {
            return Err(RestoreError::ChangedMeanwhile);
        }
    }
    let master = promote(session, sentinel, heir, priority).await?;
    rejoin(session, master).await
}

/// `None` if the guard does not hold, even after the time that it takes to notice.
async fn await_hold(session: &mut RestoreSession<'_>) -> Result<Option<(Status, Info)>, RestoreError> {
    let began = Instant::now();
    loop {
        let (node, status) = (session.master.info().await?, session.api.status().await?);
        if status.guard.holding.is_some() && !node.loading {
            return Ok((!status.guard.stranger).then_some((status, node)));
        }
        let may_yet_hold = node.loading || node.uptime.is_some_and(|uptime| uptime <= RETURN_TIME);
        if !may_yet_hold || status.guard.mode != "hold" || began.elapsed() > session.patience {
            return Ok(None);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Where the good data is. Replicas that are held back come first, since the sidecar's own history then began after the
/// loss.
fn good_data(status: &Status) -> Option<GoodData> {
    let held_back = Vec::from_iter(status.guard.held_back.iter().filter_map(|id| ReplId::parse(id.as_bytes())));
    if !held_back.is_empty() {
        return Some(GoodData::HeldBack(held_back));
    }
    let history = status.history.as_ref().filter(|_| status.upstream.state() != ReportedLink::Up)?;
    let id = ReplId::parse(history.id.as_bytes())?;
    Some(GoodData::Ours(Position { id, offset: Offset::new(history.boundary_offset) }))
}

async fn find_sentinel(
    session: &mut RestoreSession<'_>,
    node: &Info,
    options: &RestoreOptions,
) -> Result<Option<FoundSentinel>, RestoreError> {
    let have_returned = node.uptime.is_none_or(|uptime| uptime > RETURN_TIME);
    if have_returned && session.master.is_watched_by_sentinel().await? == Some(false) {
        return Ok(None);
    }
    let own_login = options::sentinel_credentials(options)?;
    let login = own_login.as_ref().or(session.master.credentials.as_ref());
    let choice = match &options.sentinel {
        Some(named) => SentinelChoice::Named(named),
        None if options::has_own_login(options) => SentinelChoice::Unconfirmed,
        None => SentinelChoice::AnyHeard,
    };
    Ok(FoundSentinel::listen(session.master.connect().await?, session.master.tls, login, choice).await?)
}

/// Asks each replica, once those that the sidecar is feeding have all that it holds or have stopped coming closer. Also
/// says why it could not ask the others.
async fn survey(
    session: &RestoreSession<'_>,
    addresses: &[Address],
    good: &GoodData,
) -> (Vec<SurveyedReplica>, Vec<String>) {
    let mut servers = Vec::from_iter(addresses.iter().map(|address| session.master.other(address.clone())));
    let mut unreached = Vec::new();
    let mut furthest = (None, Instant::now());
    loop {
        let mut replicas = Vec::new();
        for mut server in std::mem::take(&mut servers) {
            match server.info().await {
                Ok(info) => {
                    replicas.push(SurveyedReplica { address: server.address.clone(), info, asked: Instant::now() });
                    servers.push(server);
                }
                Err(error) => unreached.push(format!("the replica at {} is left out: {error}", server.address)),
            }
        }
        let reached = heir::choose(&replicas, good).map(|heir| heir.info.position.offset);
        if reached > furthest.0 {
            furthest = (reached, Instant::now());
        }
        let is_behind = matches!(good, GoodData::Ours(head) if reached.is_some_and(|reached| reached < head.offset));
        if !is_behind || furthest.1.elapsed() > RETURN_TIME {
            return (replicas, unreached);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Returns the new master. Under Sentinel that may be another replica that has as much as the `heir`.
async fn promote(
    session: &mut RestoreSession<'_>,
    sentinel: Option<FoundSentinel>,
    heir: &SurveyedReplica,
    priority: u64,
) -> Result<Address, RestoreError> {
    let mut server = session.master.other(heir.address.clone());
    note("Failing over");
    let Some(mut sentinel) = sentinel else {
        return cluster::fail_over(&mut server, session.patience).await.map(|()| heir.address.clone());
    };
    if priority != heir.priority() {
        server.set(PRIORITY, &priority.to_string()).await?;
    }
    let promoted = sentinel.fail_over(heir, priority, session.patience).await;
    if priority != heir.priority() {
        // With the promotion, Sentinel has closed our connection, and had the server write its settings to its file.
        server.disconnect();
        match server.set(PRIORITY, &heir.priority().to_string()).await {
            Ok(()) if promoted.is_ok() => drop(server.call(&["CONFIG", "REWRITE"]).await),
            Ok(()) => {}
            Err(error) => {
                note(format_args!("warning: {error}; set {PRIORITY} {} on {}", heir.priority(), heir.address))
            }
        }
    }
    let master = promoted?;
    let info = info_of_new_master(session, &master).await;
    if !info.is_ok_and(|info| info.keys > Some(0) && heir::reaches(&info, heir.info.position)) {
        return Err(HealError::WrongMaster(master).into());
    }
    // Sentinel takes some ten seconds to do this, in which clients would write to the wrong server.
    session.master.disconnect();
    if let Err(error) = session.master.follow(&master).await {
        note(format_args!("warning: {error}; waiting for Sentinel to make it a replica"));
    }
    Ok(master)
}

/// Sentinel closes every connection when it changes a role, so this asks until it is answered.
async fn info_of_new_master(session: &RestoreSession<'_>, master: &Address) -> Result<Info, RestoreError> {
    let began = Instant::now();
    loop {
        match session.master.other(master.clone()).info().await {
            Err(_) if began.elapsed() < RETURN_TIME => tokio::time::sleep(POLL).await,
            info => return info,
        }
    }
}

/// Like `rejoin`, for a master that this run has not chosen, and that must first be checked for the good data.
async fn rejoin_if_good(
    session: &mut RestoreSession<'_>,
    master: Address,
    good: &GoodData,
) -> Result<bool, RestoreError> {
    let info = info_of_new_master(session, &master).await?;
    if !good.was_taken_over_by(&info) {
        return Err(HealError::WrongMaster(master).into());
    }
    if matches!(good, GoodData::Ours(head) if !heir::reaches(&info, *head)) {
        note(format_args!("warning: {master} was promoted without the last part of the stream"));
    }
    rejoin(session, master).await
}

/// Waits until the node has the new master's data, and its guard has let go.
async fn rejoin(session: &mut RestoreSession<'_>, master: Address) -> Result<bool, RestoreError> {
    let mut watch = SyncWatch::new("Waiting for this node to sync from the new master");
    loop {
        // Sentinel closes every connection when it changes a role.
        if let (Ok(node), Ok(status)) = (session.master.info().await, session.api.status().await) {
            if node.role != Role::Master && node.is_linked() && status.guard.holding.is_none() {
                let keys = count(node.keys.unwrap_or(0), "key");
                // The restore has succeeded, whether or not anyone reads this.
                let _ = print(format_args!(
                    "Restored: {master} is the master, and this node is its replica with {keys}.\n"
                ));
                return Ok(true);
            }
            watch.observe(&MasterState::of(&node), None, 0..0);
        }
        if watch.is_stalled(session.patience) {
            return Err(HealError::NotRejoined(master).into());
        }
        tokio::time::sleep(POLL).await;
    }
}
