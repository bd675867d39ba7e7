//! Verifies a peer's certificate. webpki builds and checks the chain, and ring checks every signature.
//!
//! rustls's own verifiers do the same, but refuse a leaf of version 1 or one that is marked as an authority. These
//! show webpki a restated leaf, and have ring check its signature against the bytes that the peer really sent.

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
use webpki::{EndEntityCert, KeyUsage};

use super::certificate::{Leaf, Side};
use super::error::CertificateFault;
use super::provider;
use crate::config::Verify;

/// The largest key whose signatures ring verifies.
const MAX_PEER_RSA_BITS: usize = 8192;

#[derive(Debug)]
struct Authorities {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Authorities {
    fn new(roots: RootCertStore) -> Self {
        Self { roots, algorithms: provider().signature_verification_algorithms }
    }

    fn vouch_for(&self, leaf: &Leaf, chain: &[CertificateDer<'_>], purpose: Side, now: UnixTime) -> Result<(), Error> {
        if let Some(kind) = leaf.unsupported_key(MAX_PEER_RSA_BITS) {
            return Err(CertificateFault::Key(kind).into());
        }
        let algorithms = Vec::from_iter(self.algorithms.all.iter().map(|&algorithm| AsSigned { algorithm, leaf }));
        let algorithms = Vec::from_iter(algorithms.iter().map(|each| each as &dyn SignatureVerificationAlgorithm));
        let usage = match purpose {
            Side::Server => KeyUsage::server_auth(),
            Side::Client => KeyUsage::client_auth(),
        };
        let verified = EndEntityCert::try_from(&leaf.restated).and_then(|certificate| {
            certificate.verify_for_usage(&algorithms, &self.roots.roots, chain, now, usage, None, None).map(drop)
        });
        verified.map_err(|error| refusal(error, purpose))
    }
}

/// rustls's own errors where it has them, since they decide which alert the peer gets.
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
    pub fn new(roots: RootCertStore, verify: Verify) -> Self {
        Self { authorities: Authorities::new(roots), verify }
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
        let leaf = parse(certificate)?;
        self.authorities.vouch_for(&leaf, chain, Side::Server, now)?;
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
    pub fn new(roots: RootCertStore, demands_certificate: bool) -> Self {
        Self { subjects: roots.subjects(), authorities: Authorities::new(roots), demands_certificate }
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
        self.authorities.vouch_for(&parse(certificate)?, chain, Side::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    handshake_signatures!();
}
