//! The values of settings that are more than a number or a text.

use std::path::PathBuf;

use super::address::Address;
use super::secret::Secret;

/// How the master is found.
#[derive(Clone, Debug, PartialEq)]
pub enum Master {
    At(Address),
    Sentinel(Sentinel),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sentinel {
    pub addresses: Vec<Address>,
    pub master_name: String,
    pub credentials: Option<Credentials>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    /// `None` is the user `default`.
    pub username: Option<String>,
    pub password: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UpstreamTls {
    /// `None` trusts the system's roots.
    pub ca: Option<PemFile>,
    pub identity: Option<Identity>,
    pub server_name: Option<String>,
    pub verify: Verify,
}

/// What a server's certificate must prove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verify {
    /// Its issuer and its name.
    Full,
    /// Its issuer alone, which is all that Redis checks.
    Ca,
}

#[derive(Clone, Debug, PartialEq)]
pub struct DownstreamTls {
    pub identity: Identity,
    pub client_ca: Option<PemFile>,
}

/// A certificate chain and its private key.
#[derive(Clone, Debug, PartialEq)]
pub struct Identity {
    pub cert: PemFile,
    pub key: PemFile,
    pub passphrase: Option<PassphraseFile>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PassphraseFile {
    pub path: PathBuf,
    pub contents: Secret,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PemFile {
    pub path: PathBuf,
    pub contents: Secret,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Zstd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    OnDemand,
    Ahead,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AckMode {
    Replica,
    Received,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardMode {
    Follow,
    Hold,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OwnLink {
    Auto,
    Always,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}
