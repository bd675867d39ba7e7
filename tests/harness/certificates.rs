//! Throwaway certificate authorities, and the settings that make either party use them.

use std::fs;
use std::path::PathBuf;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

/// An authority, and one certificate from it that serves both ends of a connection.
#[derive(Debug)]
pub struct Certificates {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
    _dir: TempDir,
}

impl Certificates {
    /// Valid for 127.0.0.1.
    pub fn new() -> Self {
        Self::for_name("127.0.0.1")
    }

    pub fn for_name(name: &str) -> Self {
        let dir = TempDir::with_prefix("psync-tls-").expect("create a directory");
        let write = |file: &str, pem: String| {
            fs::write(dir.path().join(file), pem).expect("write a PEM file");
            dir.path().join(file)
        };
        let [ca_key, key] = [(); 2].map(|()| KeyPair::generate().expect("generate a key"));

        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let ca = authority.self_signed(&ca_key).expect("sign the authority");

        let leaf = CertificateParams::new([name.to_owned()]).expect("a valid name");
        let cert = leaf.signed_by(&key, &Issuer::new(authority, ca_key)).expect("sign a certificate");
        Self {
            ca: write("ca.crt", ca.pem()),
            cert: write("tls.crt", cert.pem()),
            key: write("tls.key", key.serialize_pem()),
            _dir: dir,
        }
    }

    /// The keys of `upstream.tls` or `downstream.tls` that present this certificate.
    pub fn identity(&self) -> String {
        format!("cert_file = {:?}\nkey_file = {:?}\n", self.cert, self.key)
    }

    /// Lines of redis.conf that present this certificate, trust `peer`, and replicate over TLS.
    pub fn server_config(&self, peer: &Self) -> String {
        format!(
            "tls-cert-file {:?}\ntls-key-file {:?}\ntls-ca-cert-file {:?}\ntls-replication yes",
            self.cert, self.key, peer.ca
        )
    }
}
