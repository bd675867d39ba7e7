//! What is wrong with a file or with a peer's certificate, in words that name the remedy.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tokio_rustls::rustls::{AlertDescription, CertificateError, Error, OtherError};

use super::certificate::Side;
use super::key::KeyFault;
use crate::protocol::printable;

pub const KEY_KINDS: &str = "use RSA with 2048 to 4096 bits, P-256, P-384 or Ed25519";

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{0} holds no valid certificate; it must be in PEM form")]
    Certificate(PathBuf),
    #[error("no certificate in {0} is trusted for {1}; mark one with openssl x509 -addtrust {1}")]
    NotMeantFor(PathBuf, Side),
    #[error("{0} {1}")]
    Key(PathBuf, KeyFault),
    #[error("the certificate in {cert} has a key of a kind that is not supported, {kind}; {KEY_KINDS}")]
    KeyKind { cert: PathBuf, kind: String },
    #[error("the key in {key} cannot be used with the certificate in {cert}; give a matching pair")]
    Mismatch { cert: PathBuf, key: PathBuf },
    #[error("this system has no root certificates; set upstream.tls.ca_file")]
    NoRoots,
    #[error("upstream.tls.server_name is neither a DNS name nor an IP address")]
    ServerName,
    #[error("TLS is not available: {0}")]
    Library(Error),
}

/// Reasons to refuse a peer's certificate for which rustls has no clear error.
#[derive(Debug, thiserror::Error)]
pub enum CertificateFault {
    #[error("has a key of a kind that is not supported, {0}; {KEY_KINDS}")]
    Key(String),
    #[error("is signed in a way that is not supported, such as with SHA-1 or by a P-521 or Ed448 key")]
    Signature,
    #[error("has an extended key usage that leaves out {0}, or its CA has")]
    Purpose(Side),
    #[error("has a key usage that does not allow a TLS handshake")]
    KeyUsage,
    #[error("comes from a certificate in the CA file that may not issue others")]
    IssuerIsNone,
    #[error("comes from a CA whose own certificate is out of date")]
    IssuerOutOfDate,
    #[error("is, or comes from, a certificate that the CA file rejects")]
    Rejected,
    #[error("is not valid ({0})")]
    Other(webpki::Error),
}

impl From<CertificateFault> for Error {
    fn from(fault: CertificateFault) -> Self {
        CertificateError::Other(OtherError(Arc::new(fault))).into()
    }
}

/// Rewords the error of a handshake.
pub fn explain(error: io::Error) -> io::Error {
    let text = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(fault)) => format!("the peer's certificate {}", describe(fault)),
        Some(Error::NoCertificatesPresented) => {
            "the peer showed no certificate; it has none, or one with a key that is not supported, such as P-521".into()
        }
        Some(alert @ Error::AlertReceived(AlertDescription::HandshakeFailure)) => {
            format!("{alert}; the peer needs a client certificate, or has a key that is not supported, such as P-521")
        }
        _ => return error,
    };
    io::Error::new(error.kind(), text)
}

fn describe(fault: &CertificateError) -> String {
    match fault {
        CertificateError::Other(OtherError(fault)) => fault.to_string(),
        CertificateError::Expired | CertificateError::ExpiredContext { .. } => "has expired".into(),
        CertificateError::NotValidYetContext { .. } => "is not valid yet; check the clocks".into(),
        CertificateError::UnknownIssuer => "has an unknown issuer, which is not in the CA file".into(),
        CertificateError::BadSignature => "has a bad signature, or an issuer with another key than the CA's".into(),
        CertificateError::NotValidForNameContext { expected, presented } => format!(
            "is not valid for the name {}, since its subject alternative names are [{}]; set \
             upstream.tls.server_name to one of them, or upstream.tls.verify = \"ca\"",
            expected.to_str(),
            printable(presented.join(", ").as_bytes()),
        ),
        other => format!("is not valid ({other})"),
    }
}
