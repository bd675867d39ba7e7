//! Dials Redis on a peer's behalf, in such a way that Redis refuses whom it would refuse directly.
//!
//! The sidecar dials the address that the peer dialled, so that `bind` applies, and comes from loopback only if the
//! peer did, so that protected mode applies. Both need Redis to be on the sidecar's own network.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::bound::BoundAddresses;
use crate::config::Address;
use crate::net::{SourcePorts, Stream, Tls, canonical};
use crate::proxy::Settings;
use crate::sync::Published;
use crate::upstream::{Client, ClientError, resolve};

/// How long Redis's DNS records are kept, which spares each connection a look-up of the name.
const RECORDS_LIFETIME: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// How a peer came to the port.
#[derive(Clone, Copy)]
pub struct Caller {
    pub ip: IpAddr,
    /// Our address, as the peer dialled it.
    pub dialled: SocketAddr,
    /// The peer has shown a certificate, so that Redis may be shown ours.
    pub certified: bool,
}

/// Why a peer is kept from Redis. The peer is told, so these name no address that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("Redis does not listen on {0}; add that address to its bind, or set node.expose_redis = true")]
    NotBound(IpAddr),
    #[error(
        "upstream.address is not on the sidecar's own network, so it cannot tell whom Redis would refuse; \
         run the two in one network namespace, or set node.expose_redis = true"
    )]
    RedisElsewhere,
    #[error(
        "this connection came to a loopback address from another host, so the sidecar cannot tell whether Redis \
         would refuse it; set node.expose_redis = true to allow it"
    )]
    ForwardedToLoopback,
    #[error("downstream.tls.client_ca_file demands a client certificate, unless Redis has tls-auth-clients optional")]
    NoCertificate,
}

pub enum DialError {
    Denied(Denial),
    Failed(ClientError),
}

impl From<DialError> for ClientError {
    fn from(error: DialError) -> Self {
        match error {
            DialError::Denied(denial) => Self::Refused(denial.to_string()),
            DialError::Failed(error) => error,
        }
    }
}

#[derive(Default)]
pub struct Dialer {
    ports: Arc<SourcePorts>,
    bound: BoundAddresses,
    latest: Published<Option<Arc<RedisRecords>>>,
}

/// What `upstream.address` stood for at one moment.
struct RedisRecords {
    name: Address,
    looked_up: Instant,
    all: Vec<SocketAddr>,
    /// The first record that is an address of this host.
    local: Option<SocketAddr>,
}

impl Dialer {
    pub async fn connect(&self, caller: Caller, settings: &Settings) -> Result<Client, DialError> {
        let config = &settings.config;
        let records = self.records(config.local_redis()).await.map_err(DialError::Failed)?;
        let anonymous = (!caller.certified && config.upstream.tls.is_some()).then(|| settings.tls.without_identity());
        let tls = anonymous.as_ref().map_or(&settings.tls, |(tls, _)| tls);
        let attempt = Attempt { dialer: self, records: &records, tls, settings };
        let client = if config.node.expose_redis { attempt.as_sidecar().await } else { attempt.as_peer(caller).await }?;
        // A Redis that asks for a certificate decides whether one may be missing. Otherwise the sidecar's setting does.
        let port_asks = config.downstream.tls.as_ref().is_some_and(|tls| tls.client_ca.is_some());
        if port_asks && !caller.certified && !anonymous.is_some_and(|(_, identity)| identity.was_asked_for()) {
            return Err(DialError::Denied(Denial::NoCertificate));
        }
        Ok(client)
    }

    async fn records(&self, name: Address) -> Result<Arc<RedisRecords>, ClientError> {
        let is_current = |known: &Arc<RedisRecords>| known.name == name && known.looked_up.elapsed() < RECORDS_LIFETIME;
        if let Some(known) = self.latest.get().filter(is_current) {
            return Ok(known);
        }
        let all = Vec::from_iter(resolve(&name).await?.into_iter().map(canonical));
        let local = all.iter().copied().find(|record| is_local(record.ip()));
        let records = Arc::new(RedisRecords { name, looked_up: Instant::now(), all, local });
        self.latest.set(Some(records.clone()));
        Ok(records)
    }
}

struct Attempt<'a> {
    dialer: &'a Dialer,
    records: &'a RedisRecords,
    tls: &'a Tls,
    settings: &'a Settings,
}

impl Attempt<'_> {
    async fn as_peer(&self, caller: Caller) -> Result<Client, DialError> {
        let redis = self.records.local.ok_or(DialError::Denied(Denial::RedisElsewhere))?;
        let source = source_for(caller.ip, caller.dialled.ip(), is_local).map_err(DialError::Denied)?;
        let mut server = caller.dialled;
        server.set_port(redis.port());
        let is_own = self.records.all == [server]
            || self.dialer.bound.may_include(server.ip(), self.settings).await.map_err(DialError::Failed)?;
        if !is_own {
            return Err(DialError::Denied(Denial::NotBound(server.ip())));
        }
        match self.connect(source, server).await {
            Err(ClientError::Connect(error))
                if error.kind() == ErrorKind::ConnectionRefused && Box::pin(self.answers_other_than(server)).await =>
            {
                Err(DialError::Denied(Denial::NotBound(server.ip())))
            }
            Err(error) => Err(DialError::Failed(error)),
            Ok(mut client) => match client.local_addr() {
                // Some routes make the kernel choose loopback after all.
                Ok(own) if caller.ip.is_loopback() || !own.ip().is_loopback() => Ok(client),
                _ => Err(DialError::Denied(Denial::ForwardedToLoopback)),
            },
        }
    }

    async fn as_sidecar(&self) -> Result<Client, DialError> {
        let mut result = Err(ClientError::Resolve(ErrorKind::NotFound.into()));
        for &record in &self.records.all {
            if matches!(result, Err(ClientError::Resolve(_) | ClientError::Connect(_))) {
                result = self.connect(None, record).await;
            }
        }
        result.map_err(DialError::Failed)
    }

    async fn connect(&self, source: Option<IpAddr>, server: SocketAddr) -> Result<Client, ClientError> {
        let stream = async {
            Stream::as_client(self.dialer.ports.connect(source, server).await?, &self.records.name.host, self.tls).await
        };
        Client::over(stream, server, self.settings.config.upstream.timeout).await
    }

    /// Tells a Redis that is bound elsewhere from one that is down.
    async fn answers_other_than(&self, refused: SocketAddr) -> bool {
        let others = Vec::from_iter(self.records.all.iter().copied().filter(|&record| record != refused));
        matches!(timeout(PROBE_TIMEOUT, TcpStream::connect(&others[..])).await, Ok(Ok(_)))
    }
}

fn is_local(ip: IpAddr) -> bool {
    ip.is_loopback() || ip.is_unspecified() || UdpSocket::bind((ip, 0)).is_ok()
}

/// The address to dial from. `None` leaves it to the kernel, which as a rule takes the dialled one.
fn source_for(peer: IpAddr, dialled: IpAddr, is_local: impl Fn(IpAddr) -> bool) -> Result<Option<IpAddr>, Denial> {
    if peer == dialled || !(peer.is_loopback() || dialled.is_loopback()) {
        Ok(None)
    } else if is_local(peer) {
        // Versions of Redis differ in which loopback addresses they trust, so Redis is shown the peer's real address.
        Ok(Some(peer))
    } else {
        Err(Denial::ForwardedToLoopback)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redis_sees_loopback_only_for_a_peer_that_came_from_there() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let is_local = |address: IpAddr| address.is_loopback() || address == ip("10.0.0.1");
        for (peer, dialled, source) in [
            ("127.0.0.1", "127.0.0.1", Ok(None)),
            ("10.0.0.2", "10.0.0.1", Ok(None)),
            ("127.0.0.6", "127.0.0.1", Ok(Some(ip("127.0.0.6")))),
            ("127.0.0.1", "10.0.0.1", Ok(Some(ip("127.0.0.1")))),
            ("10.0.0.1", "127.0.0.1", Ok(Some(ip("10.0.0.1")))),
            ("10.0.0.2", "127.0.0.1", Err(Denial::ForwardedToLoopback)),
            ("fd00::2", "::1", Err(Denial::ForwardedToLoopback)),
        ] {
            assert_eq!(source_for(ip(peer), ip(dialled), is_local), source, "{peer} to {dialled}");
        }
    }
}
