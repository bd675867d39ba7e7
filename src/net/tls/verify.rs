//! Verifies a peer's certificate. webpki builds and checks the chain, and ring checks every signature.
//!
//! rustls's own verifiers do the same, but refuse a leaf of version 1 or one that is marked as an authority. These
//! show webpki a restated leaf, and have ring check its signature against the bytes that the peer really sent.

use std::cell::Cell;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use tokio_rustls::rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName, SignatureVerificationAlgorithm, UnixTime,
};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::certificate::{Leaf, Side, Stored};
use super::error::CertificateFault;
use super::provider;
use super::terms::CertificateTerms;
use crate::config::Verify;

/// The largest key whose signatures ring verifies.
const MAX_PEER_RSA_BITS: usize = 8192;

#[derive(Debug)]
pub struct Authorities {
    purpose: Side,
    roots: RootCertStore,
    /// The certificate of each root, since webpki keeps only a root's name and key.
    sources: Vec<(Stored, CertificateTerms)>,
    rejected: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Authorities {
    /// `None` if none of them can be used.
    pub fn new(stored: Vec<Stored>, purpose: Side) -> Option<Self> {
        let (mut roots, mut sources, mut rejected) = (RootCertStore::empty(), Vec::new(), Vec::new());
        for one in stored {
            if one.is_rejected_for(purpose) {
                rejected.push(one.certificate);
            } else if one.is_meant_for(purpose) && roots.add(one.certificate.clone()).is_ok() {
                let terms = CertificateTerms::parse(&one.certificate).unwrap_or_default();
                sources.push((one, terms));
            }
        }
        let algorithms = provider().signature_verification_algorithms;
        (!roots.is_empty()).then_some(Self { purpose, roots, sources, rejected, algorithms })
    }

    /// What OpenSSL would hold against a chain that webpki has found for `shown`.
    fn objection(
        &self,
        path: &VerifiedPath<'_>,
        shown: &CertificateDer<'_>,
        now: UnixTime,
    ) -> Option<CertificateFault> {
        let mut links = path.intermediate_certificates().map(|link| link.der()).chain([shown.clone()]);
        if links.any(|link| self.rejected.iter().any(|rejected| rejected[..] == link[..])) {
            return Some(CertificateFault::Rejected);
        }
        let against = |(stored, terms): &(Stored, CertificateTerms)| match () {
            () if !terms.may_issue() && stored.certificate[..] != shown[..] => Some(CertificateFault::IssuerIsNone),
            () if !terms.is_valid_at(now.as_secs()) => Some(CertificateFault::IssuerOutOfDate),
            () if !stored.is_trusted_expressly() && !terms.has_purpose(self.purpose) => {
                Some(CertificateFault::Purpose(self.purpose))
            }
            () => None,
        };
        // A renewed root has the name and key of the one before it, and either will do.
        let same = self.roots.roots.iter().zip(&self.sources).filter(|(root, _)| *root == path.anchor());
        same.map(|(_, source)| against(source)).collect::<Option<Vec<_>>>()?.pop()
    }

    fn vouch_for(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<Leaf, Error> {
        let (parsed, purpose) = (parse(shown)?, self.purpose);
        let leaf = &parsed;
        if !CertificateTerms::parse(shown).map_err(|_| CertificateError::BadEncoding)?.may_shake_hands(purpose) {
            return Err(CertificateFault::KeyUsage.into());
        }
        if let Some(kind) = leaf.unsupported_key(MAX_PEER_RSA_BITS) {
            return Err(CertificateFault::Key(kind).into());
        }
        let algorithms = Vec::from_iter(self.algorithms.all.iter().map(|&algorithm| AsSigned { algorithm, leaf }));
        let algorithms = Vec::from_iter(algorithms.iter().map(|each| each as &dyn SignatureVerificationAlgorithm));
        let usage = match purpose {
            Side::Server => KeyUsage::server_auth(),
            Side::Client => KeyUsage::client_auth(),
        };
        let objection = Cell::new(None);
        // After an error, webpki goes on to look for another chain.
        let judge = |path: &VerifiedPath<'_>| {
            let Some(fault) = self.objection(path, shown, now) else { return Ok(()) };
            objection.set(Some(fault));
            Err(webpki::Error::UnknownIssuer)
        };
        let verified = EndEntityCert::try_from(&leaf.restated).and_then(|certificate| {
            certificate
                .verify_for_usage(&algorithms, &self.roots.roots, chain, now, usage, None, Some(&judge))
                .map(drop)
        });
        verified.map_err(|error| objection.take().map_or_else(|| refusal(error, purpose), Into::into))?;
        Ok(parsed)
    }
}

/// Uses rustls's own errors where it has them, since they decide which alert the peer gets.
fn refusal(error: webpki::Error, purpose: Side) -> Error {
    use webpki::Error as Found;
    match error {
        Found::CertExpired { time, not_after } => CertificateError::ExpiredContext { time, not_after }.into(),
        Found::CertNotValidYet { time, not_before } => CertificateError::NotValidYetContext { time, not_before }.into(),
        Found::InvalidCertValidity => CertificateError::Expired.into(),
        Found::UnknownIssuer => CertificateError::UnknownIssuer.into(),
        Found::InvalidSignatureForPublicKey => CertificateError::BadSignature.into(),
        Found::RequiredEkuNotFoundContext(_) => CertificateFault::Purpose(purpose).into(),
        Found::UnsupportedSignatureAlgorithmContext(_) | Found::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            CertificateFault::Signature.into()
        }
        other => CertificateFault::Other(other).into(),
    }
}

fn parse(certificate: &CertificateDer<'_>) -> Result<Leaf, Error> {
    Leaf::parse(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

/// One of ring's algorithms, which is given the leaf's signed bytes in place of the restated ones.
struct AsSigned<'a> {
    algorithm: &'static dyn SignatureVerificationAlgorithm,
    leaf: &'a Leaf,
}

impl std::fmt::Debug for AsSigned<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.algorithm.fmt(f)
    }
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        self.algorithm.verify_signature(public_key, self.leaf.as_signed(message), signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

/// The peer's proof that it holds the certificate's key, which is checked alike on both ends.
macro_rules! handshake_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, &parse(certificate)?.restated, signature, &self.authorities.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, &parse(certificate)?.restated, signature, &self.authorities.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.authorities.algorithms.supported_schemes()
        }
    };
}

#[derive(Debug)]
pub struct ServerVerifier {
    authorities: Authorities,
    verify: Verify,
}

impl ServerVerifier {
    pub fn new(authorities: Authorities, verify: Verify) -> Self {
        Self { authorities, verify }
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let leaf = self.authorities.vouch_for(certificate, chain, now)?;
        if self.verify == Verify::Full {
            verify_server_name(&ParsedCertificate::try_from(&leaf.restated)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    handshake_signatures!();
}

#[derive(Debug)]
pub struct ClientVerifier {
    authorities: Authorities,
    subjects: Vec<DistinguishedName>,
    demands_certificate: bool,
}

impl ClientVerifier {
    pub fn new(authorities: Authorities, demands_certificate: bool) -> Self {
        Self { subjects: authorities.roots.subjects(), authorities, demands_certificate }
    }
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.demands_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.authorities.vouch_for(certificate, chain, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
