//! The flags of `inject`.

use std::net::IpAddr;

use super::storage::quantity;
use crate::config::{nearest_if_unknown, parse_size};

const DEFAULT_IMAGE: &str = concat!("psync-proxy:", env!("CARGO_PKG_VERSION"));
const FOUND: &str = "What the manifests may not tell";

#[derive(Debug, clap::Args)]
pub struct InjectOptions {
    /// Take the sidecar out, and give back what was there
    #[arg(long)]
    pub remove: bool,

    /// The network of Redis's pods, from which alone connections go to the sidecar [default: any]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub peers: Vec<PeerNetwork>,

    /// Do without NET_ADMIN: the sidecar takes Redis's port, and all clients pass through it
    #[arg(long, conflicts_with = "peers")]
    pub advertise: bool,

    /// Change only this StatefulSet; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub only: Vec<String>,

    /// The sidecar's image
    #[arg(long, value_name = "IMAGE", default_value = DEFAULT_IMAGE)]
    pub image: String,

    /// The image that loads the rules [default: --image, with "-rules" before its tag]
    #[arg(long, value_name = "IMAGE")]
    rules_image: Option<String>,

    /// Keep an archive there, and have `prepare` give a starting Redis the newest data
    #[arg(long, value_name = "URL", value_parser = bucket)]
    pub archive: Option<String>,

    /// The archive's server, where that is not the provider's own
    #[arg(long, value_name = "URL", requires = "archive")]
    pub archive_endpoint: Option<String>,

    /// A Secret whose keys become the variables that hold the bucket's credentials
    #[arg(long, value_name = "NAME", requires = "archive")]
    pub archive_secret: Option<String>,

    /// The sidecar's backlog [default: 1GiB, and at most an eighth of the claim]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub backlog_size: Option<u64>,

    /// Keep the sidecar's data in an emptyDir, although Redis has a claim
    #[arg(long)]
    pub no_claim: bool,

    /// Any other setting of the sidecar, such as guard.mode=follow; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = setting)]
    pub set: Vec<(String, String)>,

    /// The container that runs Redis
    #[arg(long, value_name = "NAME", help_heading = FOUND)]
    pub container: Option<String>,

    /// The port at which replicas reach Redis
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..), help_heading = FOUND)]
    pub port: Option<u16>,

    /// The Secret and the key that hold the sidecar's password for Redis
    #[arg(long, value_name = "NAME:KEY", value_parser = secret_key, help_heading = FOUND)]
    pub password_secret: Option<(String, String)>,

    /// The ACL user whose password that is
    #[arg(long, value_name = "NAME", requires = "password_secret", help_heading = FOUND)]
    pub username: Option<String>,

    /// Redis asks for no password
    #[arg(long, conflicts_with = "password_secret", help_heading = FOUND)]
    pub no_password: bool,

    /// The user id of Redis, which the sidecar shares [default: its runAsUser, or 999]
    #[arg(long, value_name = "UID", value_parser = clap::value_parser!(u32).range(1..), help_heading = FOUND)]
    pub run_as: Option<u32>,

    /// The most that an RDB of the data takes [default: maxmemory, or Redis's memory limit]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = FOUND)]
    pub snapshot_size: Option<u64>,

    /// What redis.conf says, such as tls-port=6379 or dir=/data; may be repeated. Redis is not changed
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair, help_heading = FOUND)]
    pub directive: Vec<(String, String)>,
}

impl InjectOptions {
    pub fn rules_image(&self) -> String {
        self.rules_image.clone().unwrap_or_else(|| {
            // A digest is of the one image alone.
            let image = self.image.split('@').next().unwrap_or_default();
            match image.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')) {
                Some((name, tag)) => format!("{name}-rules:{tag}"),
                None => format!("{image}-rules:{}", env!("CARGO_PKG_VERSION")),
            }
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct PeerNetwork {
    pub address: IpAddr,
    pub prefix: u8,
}

fn network(text: &str) -> Result<PeerNetwork, &'static str> {
    let parse = || {
        let (address, prefix) = text.trim().split_once('/')?;
        let network = PeerNetwork { address: address.parse().ok()?, prefix: prefix.parse().ok()? };
        (network.prefix <= if network.address.is_ipv4() { 32 } else { 128 }).then_some(network)
    };
    parse().ok_or("give a network such as 10.244.0.0/16 or fd00::/48")
}

fn bucket(text: &str) -> Result<String, &'static str> {
    match text.split_once("://") {
        Some(("s3" | "gs" | "az", rest)) if !rest.is_empty() && !rest.contains('@') => Ok(text.to_owned()),
        Some(("file", path)) if path.starts_with('/') => Ok(text.to_owned()),
        _ => Err("give s3://, gs:// or az:// and a bucket, with its login in --archive-secret, or file:///PATH"),
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    let bytes = parse_size(text).or_else(|| quantity(text));
    bytes.filter(|bytes| (1 << 20..=1 << 50).contains(bytes)).ok_or("give a size of 1MiB or more, such as 512MiB")
}

fn pair(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("give a name, '=' and a value")?;
    Ok((name.trim().to_owned(), value.to_owned()))
}

fn setting(text: &str) -> Result<(String, String), String> {
    let (key, value) = pair(text)?;
    if let Some(nearest) = nearest_if_unknown(&key) {
        return Err(format!("there is no setting {key}; did you mean {nearest}?"));
    }
    match key.as_str() {
        "storage.backlog_size" => Err("use --backlog-size, which also checks the room for it".to_owned()),
        "archive.url" => Err("use --archive".to_owned()),
        "node.enabled" | "upstream.address" | "downstream.listen" | "admin.listen" | "storage.dir" => {
            Err("inject chooses that, and the rest of the pod depends on it".to_owned())
        }
        _ => Ok((key, value)),
    }
}

fn secret_key(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once([':', '/']).filter(|(name, key)| !name.is_empty() && !key.is_empty());
    parts.map(|(name, key)| (name.to_owned(), key.to_owned())).ok_or("give the Secret's name, ':' and the key")
}
