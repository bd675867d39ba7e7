//! TLS settings turned into rustls configurations. Certificates are always verified.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier, WantsVersions, crypto,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::config::{Config, DownstreamTls, Identity, PemFile, UpstreamTls};

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{0} holds no valid certificate; it must be in PEM form")]
    Certificate(PathBuf),
    #[error("{0} holds no private key; it must be in PEM form and not encrypted")]
    Key(PathBuf),
    #[error("the key in {key} cannot be used with the certificate in {cert} ({cause}); give a matching pair")]
    Mismatch { cert: PathBuf, key: PathBuf, cause: String },
    #[error("this system has no root certificates; set upstream.tls.ca_file")]
    NoRoots,
    #[error("upstream.tls.server_name is neither a DNS name nor an IP address")]
    ServerName,
    #[error("TLS is not available: {0}")]
    Library(tokio_rustls::rustls::Error),
}

#[derive(Clone, Default)]
pub struct Tls {
    client: Option<(TlsConnector, Option<ServerName<'static>>)>,
    anonymous_client: Option<(TlsConnector, Option<ServerName<'static>>)>,
    server: Option<TlsAcceptor>,
}

impl Tls {
    pub fn new(config: &Config) -> Result<Self, TlsError> {
        let anonymous = config.upstream.tls.clone().filter(|_| config.node.enabled);
        Ok(Self {
            anonymous_client: anonymous.map(|tls| client(&UpstreamTls { identity: None, ..tls })).transpose()?,
            client: config.upstream.tls.as_ref().map(client).transpose()?,
            server: config.downstream.tls.as_ref().map(server).transpose()?,
        })
    }

    /// For a connection that a sidecar makes on behalf of a peer which has shown no certificate.
    pub fn without_identity(&self) -> Self {
        Self { client: self.anonymous_client.clone(), ..self.clone() }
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
pub(super) fn provider() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn versions<S: ConfigSide>(
    builder: ConfigBuilder<S, WantsVersions>,
) -> Result<ConfigBuilder<S, WantsVerifier>, TlsError> {
    builder.with_safe_default_protocol_versions().map_err(TlsError::Library)
}

fn client(settings: &UpstreamTls) -> Result<(TlsConnector, Option<ServerName<'static>>), TlsError> {
    let roots = settings.ca.as_ref().map_or_else(system_roots, roots)?;
    let builder = versions(ClientConfig::builder_with_provider(provider()))?.with_root_certificates(roots);
    let config = match &settings.identity {
        Some(identity) => with_identity(identity, |chain, key| builder.with_client_auth_cert(chain, key))?,
        None => builder.with_no_client_auth(),
    };
    let name = settings.server_name.clone().map(ServerName::try_from).transpose();
    Ok((Arc::new(config).into(), name.map_err(|_| TlsError::ServerName)?))
}

fn server(settings: &DownstreamTls) -> Result<TlsAcceptor, TlsError> {
    let verifier = match &settings.client_ca {
        Some(ca) => WebPkiClientVerifier::builder_with_provider(Arc::new(roots(ca)?), provider())
            .build()
            .map_err(|_| TlsError::Certificate(ca.path.clone()))?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder = versions(ServerConfig::builder_with_provider(provider()))?.with_client_cert_verifier(verifier);
    Ok(Arc::new(with_identity(&settings.identity, |chain, key| builder.with_single_cert(chain, key))?).into())
}

fn with_identity<T>(
    Identity { cert, key }: &Identity,
    build: impl FnOnce(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) -> Result<T, tokio_rustls::rustls::Error>,
) -> Result<T, TlsError> {
    let private = PrivateKeyDer::from_pem_slice(key.contents.expose().as_bytes());
    build(certificates(cert)?, private.map_err(|_| TlsError::Key(key.path.clone()))?).map_err(|cause| {
        TlsError::Mismatch { cert: cert.path.clone(), key: key.path.clone(), cause: cause.to_string() }
    })
}

fn certificates(file: &PemFile) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(file.contents.expose().as_bytes()).collect();
    parsed.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| TlsError::Certificate(file.path.clone()))
}

fn roots(file: &PemFile) -> Result<RootCertStore, TlsError> {
    root_store(certificates(file)?).ok_or_else(|| TlsError::Certificate(file.path.clone()))
}

fn system_roots() -> Result<RootCertStore, TlsError> {
    root_store(rustls_native_certs::load_native_certs().certs).ok_or(TlsError::NoRoots)
}

fn root_store(certificates: Vec<CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    (!store.is_empty()).then_some(store)
}
