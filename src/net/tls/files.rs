//! PEM files turned into authorities and identities.

use tokio_rustls::rustls::sign::CertifiedKey;

use super::certificate::{Leaf, Side, Stored};
use super::error::TlsError;
use super::key::{self, KeyFault};
use super::provider;
use super::verify::Authorities;
use crate::config::{Identity, PemFile};

const CERTIFICATE_LABELS: [&str; 3] = ["CERTIFICATE", "TRUSTED CERTIFICATE", "X509 CERTIFICATE"];
/// The largest key with which ring signs.
const MAX_OWN_RSA_BITS: usize = 4096;

pub fn identity(Identity { cert, key, passphrase }: &Identity) -> Result<CertifiedKey, TlsError> {
    let chain = Vec::from_iter(certificates(cert)?.into_iter().map(|stored| stored.certificate));
    let leaf = chain.first().and_then(|leaf| Leaf::parse(leaf).ok());
    let leaf = leaf.ok_or_else(|| TlsError::Certificate(cert.path.clone()))?;
    if let Some(kind) = leaf.unsupported_key(MAX_OWN_RSA_BITS) {
        return Err(TlsError::KeyKind { cert: cert.path.clone(), kind });
    }
    let private = key::read(key.contents.expose(), passphrase.as_ref().map(|passphrase| passphrase.contents.expose()))
        .and_then(|private| provider().key_provider.load_private_key(private).map_err(|_| KeyFault::Kind))
        .map_err(|fault| TlsError::Key(key.path.clone(), fault))?;
    match CertifiedKey::new(vec![leaf.restated], private.clone()).keys_match() {
        Ok(()) => Ok(CertifiedKey::new(chain, private)),
        Err(tokio_rustls::rustls::Error::InconsistentKeys(_)) => {
            Err(TlsError::Mismatch { cert: cert.path.clone(), key: key.path.clone() })
        }
        Err(_) => Err(TlsError::Certificate(cert.path.clone())),
    }
}

pub fn roots(file: &PemFile, purpose: Side) -> Result<Authorities, TlsError> {
    let stored = certificates(file)?;
    if !stored.iter().any(|stored| stored.is_meant_for(purpose)) {
        return Err(TlsError::NotMeantFor(file.path.clone(), purpose));
    }
    Authorities::new(stored, purpose).ok_or_else(|| TlsError::Certificate(file.path.clone()))
}

pub fn system_roots() -> Result<Authorities, TlsError> {
    let found = rustls_native_certs::load_native_certs().certs;
    let stored = found.iter().filter_map(|certificate| Stored::parse(certificate).ok()).collect();
    Authorities::new(stored, Side::Server).ok_or(TlsError::NoRoots)
}

/// The certificates in `file`, of which there must be at least one.
fn certificates(file: &PemFile) -> Result<Vec<Stored>, TlsError> {
    let blocks = pem::parse_many(file.contents.expose()).unwrap_or_default();
    let blocks = blocks.iter().filter(|block| CERTIFICATE_LABELS.contains(&block.tag()));
    let parsed: Result<Vec<_>, _> = blocks.map(|block| Stored::parse(block.contents())).collect();
    parsed.ok().filter(|stored| !stored.is_empty()).ok_or_else(|| TlsError::Certificate(file.path.clone()))
}
