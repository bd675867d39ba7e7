//! How the sidecar reaches its Redis: the address, TLS, the login and the user.

use super::directives::Directives;
use super::error::Unsuitable;
use super::login::PasswordSource;
use super::options::InjectOptions;
use super::workload::{Workload, ports};

const DEFAULT_PORT: u16 = 6379;
const CLUSTER_BUS_DISTANCE: u16 = 10_000;
/// The user of the official images, whose entry point starts as root and then switches to it.
const DEFAULT_USER: u32 = 999;

pub struct FoundServer<'a> {
    /// The port that replicas dial.
    pub port: u16,
    /// Every port that Redis is known to listen on.
    pub ports: Vec<u16>,
    pub binds_loopback: bool,
    pub tls: Option<FoundTls<'a>>,
    pub password: PasswordSource,
    pub user: u32,
    pub may_start_as_root: bool,
}

/// Paths in Redis's container.
pub struct FoundTls<'a> {
    pub cert: &'a str,
    pub key: &'a str,
    pub ca: &'a str,
    pub asks_clients: bool,
}

impl<'a> FoundServer<'a> {
    pub fn find(
        workload: Workload<'a>,
        directives: &Directives<'a>,
        options: &InjectOptions,
    ) -> Result<Self, Unsuitable> {
        for needed in ["PSYNC", "REPLCONF", "INFO"] {
            let renames = |values: &[&str]| values.first().is_some_and(|name| name.eq_ignore_ascii_case(needed));
            if directives.all("rename-command").any(renames) {
                return Err(Unsuitable::Renamed(needed));
            }
        }
        let number = |name| directives.all(name).find_map(|values| directives.expand(values.first()?)?.parse().ok());
        let (plain, secure): (Option<u16>, Option<u16>) = (number("port"), number("tls-port"));
        let is_secure = secure != Some(0)
            && (plain == Some(0)
                || directives.is_on("tls-replication")
                || (secure.is_some() && (plain.is_none() || secure == options.port)));
        if !is_secure && secure.is_none() && !directives.unseen.is_empty() && !directives.mentions(&["tls-replication"])
        {
            let mut names = workload.redis["volumeMounts"].items().iter().map(|mount| mount["name"].text());
            if let Some(name) = names.find(|name| ["tls", "cert", "ssl"].iter().any(|word| name.contains(word))) {
                return Err(Unsuitable::MaybeTls(name.to_owned()));
            }
        }
        let stated = options.port.or(if is_secure { secure } else { plain }).filter(|port| *port != 0);
        let port = stated.or_else(|| declared_port(workload, directives)).ok_or(Unsuitable::Port)?;

        let is_loopback = |host: &&str| {
            ["127.0.0.1", "0.0.0.0", "*", "localhost"].iter().any(|ours| host.split(' ').any(|it| it == *ours))
        };
        let own_user = workload.security(workload.redis, "runAsUser").integer().filter(|user| *user != 0);
        Ok(Self {
            port,
            ports: [Some(port), plain, secure].into_iter().flatten().collect(),
            binds_loopback: directives.all("bind").next().is_none_or(|hosts| hosts.iter().any(is_loopback)),
            tls: is_secure.then(|| FoundTls::find(directives)).transpose()?,
            password: PasswordSource::find(workload, directives, options)?,
            user: options.run_as.or(own_user).unwrap_or(DEFAULT_USER),
            may_start_as_root: own_user.is_none() && !workload.security(workload.redis, "runAsNonRoot").is_true(),
        })
    }

    pub fn bus_port(&self) -> u16 {
        self.port.saturating_add(CLUSTER_BUS_DISTANCE)
    }
}

fn declared_port(workload: Workload, directives: &Directives) -> Option<u16> {
    let declared = Vec::from_iter(ports(workload.redis));
    let is_bus = |port: &u16| port.checked_sub(CLUSTER_BUS_DISTANCE).is_some_and(|base| declared.contains(&base));
    match *Vec::from_iter(declared.iter().copied().filter(|port| !is_bus(port))) {
        [] if !directives.mentions(&["port"]) => Some(DEFAULT_PORT),
        [only] => Some(only),
        ref several => several.contains(&DEFAULT_PORT).then_some(DEFAULT_PORT),
    }
}

impl<'a> FoundTls<'a> {
    fn find(directives: &Directives<'a>) -> Result<Self, Unsuitable> {
        let file = |name| directives.value(name).filter(|path| path.starts_with('/')).ok_or(Unsuitable::TlsFile(name));
        Ok(Self {
            cert: file("tls-cert-file")?,
            key: file("tls-key-file")?,
            ca: file("tls-ca-cert-file")?,
            asks_clients: !directives.value("tls-auth-clients").is_some_and(|value| ["no", "false"].contains(&value)),
        })
    }
}
