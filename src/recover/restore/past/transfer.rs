//! The part that changes the master: demote it, feed it up to the point, promote it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::net::TcpListener;

use crate::config::{Address, Config, DownstreamConfig};
use crate::net::Tls;
use crate::recover::error::RecoverError;
use crate::recover::restore::error::RestoreError;
use crate::recover::restore::options::RestoreOptions;
use crate::recover::source::Replay;
use crate::recover::target::feed::{self, FeedAdmission, FeedOffer, FeedPort};
use crate::recover::target::live::journal::JournalPoint;
use crate::recover::target::live::session::{POLL, RestoreSession};
use crate::recover::target::watch::SyncWatch;

/// How long the master gets to connect. One that cannot reach this command refuses writes for no longer than that.
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const MAX_SYNCS: u32 = 3;

/// Binds the port, and works out how the master gets in. Changes nothing.
pub async fn prepare(
    session: &mut RestoreSession<'_>,
    config: &Config,
    options: &RestoreOptions,
) -> Result<FeedPort, RestoreError> {
    let local = session.master.local_ip().await?.ok_or(RestoreError::NoProxyAddress)?;
    let any: IpAddr = if local.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let default_ip = if options.proxy_address.is_some() { any } else { local };
    let address = options.serve_on.unwrap_or(SocketAddr::new(default_ip, 0));
    let failed = |source| RestoreError::Listen { address, source };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    let own_host = if bound.ip().is_unspecified() { local } else { bound.ip() }.to_string();
    let address = match options.proxy_address.clone() {
        Some(given) if options.serve_on.is_some() => given,
        given => Address { host: given.map_or(own_host, |given| given.host), port: bound.port() },
    };

    let own = DownstreamConfig { users: vec![feed::one_time_login().map_err(failed)?], ..config.downstream.clone() };
    let changes = session.master.changes_for(&own).await?;
    // No change at all means that the master refuses CONFIG, and will come as it would to the proxy.
    let logins = if changes.is_empty() { config.downstream.users.clone() } else { own.users };
    let admission =
        if logins.is_empty() { FeedAdmission::From(session.master.ip()) } else { FeedAdmission::Logins(logins) };
    Ok(FeedPort { listener, address, admission, changes })
}

pub async fn run(
    session: &mut RestoreSession<'_>,
    FeedPort { listener, address, admission, changes }: FeedPort,
    tls: &Tls,
    replay: Replay,
    point: &JournalPoint,
) -> Result<(), RestoreError> {
    let was_master = session.master.state().await?.follows.is_none();
    let offer = Arc::new(FeedOffer::new(replay, admission, tls.clone()));
    let feed = async {
        session.demote(&address, &changes, Some(point.clone())).await?;
        await_point(session, &address, &offer, point).await
    };
    // The port closes when this select ends, so no sync can begin between the last look at the master and its
    // promotion.
    let fed = tokio::select! {
        fed = feed => fed,
        error = feed::serve(listener, offer.clone()) => Err(RecoverError::from(error).into()),
    };
    let outcome = match fed {
        Ok(()) => promote(session, &address, point).await,
        Err(error) => Err(error),
    };
    match outcome {
        Ok(()) => Ok(()),
        Err(error) if was_master && offer.syncs.load(SeqCst) == 0 => Err(retreat(session, address, error).await),
        Err(error) => Err(RestoreError::Unfinished(error.into())),
    }
}

async fn await_point(
    session: &mut RestoreSession<'_>,
    address: &Address,
    offer: &FeedOffer,
    point: &JournalPoint,
) -> Result<(), RestoreError> {
    let tail = offer.replay.tail().start.get()..point.offset;
    let mut watch = SyncWatch::new("Waiting for the master to sync");
    let mut seen_syncs = 0;
    loop {
        let syncs = offer.syncs.load(SeqCst);
        // The master may be too busy to answer for a while.
        let trouble = match session.master.state().await {
            Err(error) => error,
            Ok(master) if master.follows.as_ref() != Some(address) => return Err(RestoreError::LeftProxy),
            Ok(master) if master.reach(&point.id) == Some(point.offset) => return Ok(()),
            Ok(_) if syncs > MAX_SYNCS => return Err(RestoreError::SyncsFail),
            Ok(master) => {
                if std::mem::replace(&mut seen_syncs, syncs) != syncs {
                    watch.start_over();
                }
                let replayed = master.reach(&point.id).filter(|reach| syncs > 0 && tail.contains(reach));
                watch.observe(&master, replayed, tail.clone());
                RestoreError::Stalled
            }
        };
        if watch.is_stalled(if syncs == 0 { session.patience.min(CONNECT_PATIENCE) } else { session.patience }) {
            return Err(trouble);
        }
        tokio::time::sleep(POLL).await;
    }
}

async fn promote(
    session: &mut RestoreSession<'_>,
    address: &Address,
    point: &JournalPoint,
) -> Result<(), RestoreError> {
    let master = session.master.state().await?;
    if master.follows.as_ref() != Some(address) || master.reach(&point.id) != Some(point.offset) {
        return Err(RestoreError::SyncsFail);
    }
    session.master.promote().await
}

/// Gives a master that has dropped nothing its role and settings back, and returns the error to report.
async fn retreat(session: &mut RestoreSession<'_>, address: Address, error: RestoreError) -> RestoreError {
    match (session.undo(&address).await, error) {
        (Ok(()), RestoreError::Stalled) => RestoreError::NeverFetched { address },
        (Ok(()), error) => error,
        (Err(_), error) => RestoreError::Unfinished(error.into()),
    }
}
