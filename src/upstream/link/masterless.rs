//! Notices an upstream replica with no master at the top of its chain. In a loop every link reports that it is up.
//!
//! The addresses that a server names are compared, but never dialled.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::config::Address;
use crate::protocol::{Endpoint, Info, Position, Role};
use crate::proxy::Proxy;
use crate::upstream::connection::client::{Client, resolve};
use crate::upstream::error::{Masterless, Unfit, UpstreamError};

/// A master sends a PING every ten seconds by default.
const ONE_PING: Duration = Duration::from_secs(15);
/// The wait for a name is short, since the other signs of a loop do not need it.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(1);

/// Looks for a chain with no master. It outlasts connections, since a server in a loop accepts each new one.
#[derive(Default)]
pub struct ChainCheck {
    /// The position at which an upstream replica has stood still, and since when.
    standstill: Option<(Position, Instant)>,
}

impl ChainCheck {
    /// Checks the upstream before anything is asked of it.
    pub async fn admit(&mut self, proxy: &Proxy, upstream: &mut Client, info: &Info) -> Result<(), UpstreamError> {
        if proxy.mode.roles_are_managed {
            return Ok(());
        }
        if let (Role::Replica { linked: true, .. }, Some(master)) = (info.role, &info.background.master) {
            let local = upstream.local_addr()?.ip();
            let may_match =
                is_our_port(proxy, master) || info.background.replicas.iter().any(|r| r.port == master.port);
            let names = if may_match { names_of(master).await } else { Vec::new() };
            let is_master = |server: &Endpoint| server.port == master.port && names.contains(&server.host);
            if our_addresses(proxy, local, upstream.peer).iter().any(is_master) {
                return Err(Masterless::OwnReplica.into());
            }
            if info.background.replicas.iter().any(is_master) {
                return self.unless_ahead(proxy, info, Masterless::Mutual);
            }
        }
        self.check_stream(proxy, info)
    }

    /// Checks each INFO that is read while the link is up.
    pub fn observe(&mut self, proxy: &Proxy, at_sync: &Info, info: &Info) -> Result<(), UpstreamError> {
        if info.run_id != at_sync.run_id || proxy.mode.roles_are_managed {
            return Ok(());
        }
        match info.role {
            Role::Replica { linked: false, .. } => self.unless_ahead(proxy, info, Masterless::Unlinked)?,
            Role::Replica { .. } if info.background.master != at_sync.background.master => {
                return Err(Unfit::FollowsAnother.into());
            }
            _ => {}
        }
        self.check_stream(proxy, info)
    }

    /// Fails with `reason`, unless the upstream has bytes that we lack. Those are taken first, and they also prove that
    /// it has had a master other than us.
    fn unless_ahead(&self, proxy: &Proxy, info: &Info, reason: Masterless) -> Result<(), UpstreamError> {
        let view = proxy.store.view();
        let is_ahead = view.holds(info.position) && info.position.offset > view.resume;
        if is_ahead { Ok(()) } else { Err(reason.into()) }
    }

    fn check_stream(&mut self, proxy: &Proxy, info: &Info) -> Result<(), UpstreamError> {
        if info.background.proxies_above.contains(&proxy.run_id.to_string()) || info.run_id == proxy.run_id.to_string()
        {
            return Err(Masterless::OwnProxy.into());
        }
        // An upstream proxy watches its own upstream, and says whether it has a master.
        if !matches!(info.role, Role::Replica { .. }) {
            self.standstill = None;
            return Ok(());
        }
        let timeout = proxy.settings().config.upstream.timeout;
        // If the upstream reaches us through a Service, only the port can show that we are its master.
        let may_be_ours = info.background.master.as_ref().is_some_and(|master| is_our_port(proxy, master));
        let patience = if may_be_ours { timeout.min(ONE_PING) } else { timeout };
        let is_ours = proxy.store.view().holds(info.position);
        if self.stands_for(info.position, Instant::now()) >= patience && is_ours {
            return self.unless_ahead(proxy, info, Masterless::Silent);
        }
        Ok(())
    }

    fn stands_for(&mut self, position: Position, now: Instant) -> Duration {
        self.standstill.take_if(|(before, _)| *before != position);
        now.duration_since(self.standstill.get_or_insert((position, now)).1)
    }
}

fn is_our_port(proxy: &Proxy, master: &Endpoint) -> bool {
    master.port == proxy.listen.port() || Some(master.port) == proxy.settings().config.upstream.announce_port
}

/// The addresses under which a server at `peer` would reach this proxy. `local` is our address towards it.
fn our_addresses(proxy: &Proxy, local: IpAddr, peer: SocketAddr) -> Vec<Endpoint> {
    let listen = proxy.listen.ip();
    let ip = if listen.is_unspecified() { local } else { listen }.to_canonical();
    // To a server on another host, a loopback address means that host.
    let ip = Some(ip).filter(|ip| !ip.is_loopback() || peer.ip().to_canonical().is_loopback());
    let host = ip.map(|ip| ip.to_string());
    let port = proxy.listen.port();
    let upstream = &proxy.settings().config.upstream;
    let announced = (upstream.announce_ip.clone().or(host.clone()), upstream.announce_port.unwrap_or(port));
    [(host, port), announced].into_iter().filter_map(|(host, port)| Some(Endpoint { host: host?, port })).collect()
}

/// The host as it is written, and its IP addresses.
async fn names_of(endpoint: &Endpoint) -> Vec<String> {
    let address = Address { host: endpoint.host.clone(), port: endpoint.port };
    let records = tokio::time::timeout(RESOLVE_TIMEOUT, resolve(&address)).await.ok().and_then(Result::ok);
    let ips = records.into_iter().flatten().map(|record| record.ip().to_canonical().to_string());
    ips.chain([address.host]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standstill_ends_with_any_new_byte_or_id() {
        let start = Instant::now();
        let mut check = ChainCheck::default();
        let mut look =
            |id, offset, at| check.stands_for(Position::of(id, offset), start + Duration::from_secs(at)).as_secs();
        assert_eq!(
            [look('a', 1, 0), look('a', 1, 7), look('a', 2, 8), look('b', 2, 9), look('b', 2, 20)],
            [0, 7, 0, 0, 11]
        );
    }
}
