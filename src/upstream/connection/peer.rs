//! The very process that the main link is on, for those who need a second connection to it.

use std::net::SocketAddr;

use tokio_util::sync::CancellationToken;

use super::client::{Client, ClientError};
use crate::proxy::Proxy;

#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    /// The name that the server's certificate must carry.
    pub host: String,
    /// Cancelled when the proxy turns to another server. All work with this one ends then.
    pub replaced: CancellationToken,
}

impl Peer {
    pub async fn connect(&self, proxy: &Proxy) -> Result<Client, ClientError> {
        let settings = proxy.settings();
        let upstream = &settings.config.upstream;
        Client::connect_to(self.address, &self.host, &settings.tls, upstream.credentials.as_ref(), upstream.timeout)
            .await
    }
}
