//! TLS settings turned into rustls configurations. A peer's certificate is always verified.

mod certificate;
mod error;
mod files;
mod key;
mod terms;
mod verify;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio_rustls::rustls::client::{ResolvesClientCert, Resumption};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::server::NoClientAuth;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, ServerConfig, SignatureScheme, WantsVerifier, WantsVersions, crypto,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::certificate::Side;
use self::error::TlsError;
pub(super) use self::error::explain;
use self::verify::{ClientVerifier, ServerVerifier};
use crate::config::{Config, DownstreamTls, UpstreamTls};
use crate::mode::Mode;

#[derive(Clone, Default)]
pub struct Tls {
    client: Option<(TlsConnector, Option<ServerName<'static>>)>,
    server: Option<TlsAcceptor>,
}

/// Stands where a client certificate would, and notes whether the server asks for one.
#[derive(Debug, Default)]
pub struct NoIdentity(AtomicBool);

impl NoIdentity {
    pub fn was_asked_for(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl ResolvesClientCert for NoIdentity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.store(true, Relaxed);
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, TlsError> {
        // A sidecar leaves it to Redis whether a client may come without a certificate.
        let demands_certificate = !(Mode::of(config).lists_replicas() && config.upstream.tls.is_some());
        Ok(Self {
            client: config.upstream.tls.as_ref().map(client).transpose()?,
            server: config.downstream.tls.as_ref().map(|tls| server(tls, demands_certificate)).transpose()?,
        })
    }

    /// For one connection that a sidecar makes on behalf of a peer which has shown no certificate.
    pub fn without_identity(&self) -> (Self, Arc<NoIdentity>) {
        let identity = Arc::new(NoIdentity::default());
        let client = self.client.as_ref().map(|(connector, name)| {
            let mut config = ClientConfig::clone(connector.config());
            config.client_auth_cert_resolver = identity.clone();
            // A resumed session would carry the sidecar's certificate, and the server would not ask again.
            config.resumption = Resumption::disabled();
            (Arc::new(config).into(), name.clone())
        });
        (Self { client, server: None }, identity)
    }

    pub(super) fn connector(&self, host: &str) -> io::Result<Option<(&TlsConnector, ServerName<'static>)>> {
        let Some((connector, name)) = &self.client else { return Ok(None) };
        let name = name.clone().map_or_else(|| ServerName::try_from(host.to_owned()), Ok);
        Ok(Some((connector, name.map_err(io::Error::other)?)))
    }

    pub(super) fn acceptor(&self) -> Option<&TlsAcceptor> {
        self.server.as_ref()
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is a far smaller build than aws-lc")]
pub fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn versions<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> Result<ConfigBuilder<S, WantsVerifier>, TlsError> {
    builder.with_safe_default_protocol_versions().map_err(TlsError::Library)
}

fn client(settings: &UpstreamTls) -> Result<(TlsConnector, Option<ServerName<'static>>), TlsError> {
    let roots = settings.ca.as_ref().map_or_else(files::system_roots, |ca| files::roots(ca, Side::Server))?;
    let verifier = Arc::new(ServerVerifier::new(roots, settings.verify));
    let builder = versions(ClientConfig::builder_with_provider(provider()))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(verifier);
    let config = match &settings.identity {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(files::identity(identity)?)))
        }
        None => builder.with_no_client_auth(),
    };
    let name = settings.server_name.clone().map(ServerName::try_from).transpose();
    Ok((Arc::new(config).into(), name.map_err(|_| TlsError::ServerName)?))
}

fn server(settings: &DownstreamTls, demands_certificate: bool) -> Result<TlsAcceptor, TlsError> {
    let builder = versions(ServerConfig::builder_with_provider(provider()))?;
    let builder = builder.with_client_cert_verifier(match &settings.client_ca {
        Some(ca) => Arc::new(ClientVerifier::new(files::roots(ca, Side::Client)?, demands_certificate)),
        None => Arc::new(NoClientAuth),
    });
    let identity = SingleCertAndKey::from(files::identity(&settings.identity)?);
    Ok(Arc::new(builder.with_cert_resolver(Arc::new(identity))).into())
}
