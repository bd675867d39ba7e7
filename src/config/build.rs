//! Builds the typed settings from the values that were written, each checked against its bounds.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::address::{REDIS_PORT, SENTINEL_PORT, Url, parse_host, parse_listen};
use super::keys::{self, USERS};
use super::login::Login;
use super::units::{KIB, MIB, TIB};
use super::values::{Entry, MAX_DURATION, Raw, Result, Values};
use super::*;

/// Replicas and masters show that they are alive once a second.
const TIMEOUT: RangeInclusive<Duration> = Duration::from_secs(1)..=MAX_DURATION;
/// Leaves room to add and multiply sizes in a `u64`.
const MAX_SIZE: u64 = 1024 * TIB;
/// Linux's default ceiling on open files is just above this.
const MAX_CONNECTIONS: usize = 1_000_000;
const UNLIMITED: &[&str] = &["unlimited", "none"];

pub(super) fn config(values: &Values) -> Result<Config> {
    let default = Config::default();
    let upstream = upstream(values, default.upstream)?;
    let storage = storage(values, default.storage)?;
    let config = Config {
        downstream: downstream(values, &upstream, default.downstream)?,
        snapshot: snapshot(values, &upstream, &storage, default.snapshot)?,
        upstream,
        storage,
        ack: Ack {
            mode: values.parse("ack.mode", |e| e.choice(keys::ACK_MODE))?.unwrap_or(default.ack.mode),
            links: values.parse("ack.links", |e| e.number(1..=16))?.unwrap_or(default.ack.links),
        },
        guard: guard(values, default.guard)?,
        admin: Admin { listen: listen(values, "admin.listen", default.admin.listen)? },
        log: Log {
            level: values.parse("log.level", |e| e.choice(keys::LOG_LEVEL))?.unwrap_or(default.log.level),
            format: values.parse("log.format", |e| e.choice(keys::LOG_FORMAT))?.unwrap_or(default.log.format),
        },
    };
    config.validate().map_err(|error| match values.get(error.key()) {
        Some(entry) => error.at(&entry.origin),
        None => error,
    })?;
    Ok(config)
}

fn upstream(values: &Values, default: Upstream) -> Result<Upstream> {
    // A Sentinel password in the environment does not by itself overrule an address.
    let sentinel_entry = ["upstream.sentinel.addresses", "upstream.sentinel.master_name", "upstream.sentinel"]
        .into_iter()
        .find_map(|key| values.get(key));
    let mut login = Login::read(values, "upstream")?;
    let (master, tls_by_url) = match Values::either(values.get("upstream.address"), sentinel_entry)? {
        None => (default.master, false),
        Some(entry) if entry.key == "upstream.address" => {
            let url = Url::parse(entry.text()?, REDIS_PORT).map_err(|e| entry.error(e))?;
            login.merge_url(entry, &url)?;
            (Master::At(url.address), url.tls)
        }
        Some(entry) => sentinel(values, entry)?,
    };
    let tls = tls_by_url || values.table("upstream.tls").is_some();
    Ok(Upstream {
        master,
        credentials: login.credentials(None)?,
        announce_ip: values.parse("upstream.announce_ip", host)?,
        announce_port: values.parse("upstream.announce_port", |e| e.number(1..=u16::MAX))?,
        announce_version: values.parse("upstream.announce_version", version)?.unwrap_or(default.announce_version),
        psync_command: values.parse("upstream.psync_command", word)?.unwrap_or(default.psync_command),
        timeout: values.parse("upstream.timeout", |e| e.duration(TIMEOUT))?.unwrap_or(default.timeout),
        tls: tls.then(|| upstream_tls(values)).transpose()?,
    })
}

/// Also tells whether an address asked for TLS.
fn sentinel(values: &Values, table: &Entry) -> Result<(Master, bool)> {
    let missing = |key, remedy| table.origin.error(key, format!("missing; {remedy}"));
    let urls = values.parse("upstream.sentinel.addresses", |e| urls(e, SENTINEL_PORT))?;
    let urls = urls
        .filter(|urls| !urls.is_empty())
        .ok_or_else(|| missing("upstream.sentinel.addresses", "list the Sentinels, like [\"sentinel-0:26379\"]"))?;
    let master_name = values
        .parse("upstream.sentinel.master_name", word)?
        .ok_or_else(|| missing("upstream.sentinel.master_name", "give the name from `sentinel monitor`"))?;
    let tls = urls.iter().any(|url| url.tls);
    let addresses = urls.into_iter().map(|url| url.address).collect();
    let credentials = Login::read(values, "upstream.sentinel")?.credentials(None)?;
    Ok((Master::Sentinel(Sentinel { addresses, master_name, credentials }), tls))
}

fn upstream_tls(values: &Values) -> Result<UpstreamTls> {
    Ok(UpstreamTls {
        identity: identity(values, "upstream.tls")?,
        ca: values.parse("upstream.tls.ca_file", Entry::pem_file)?,
        server_name: values.parse("upstream.tls.server_name", host)?,
    })
}

fn downstream(values: &Values, upstream: &Upstream, default: Downstream) -> Result<Downstream> {
    let main = Login::read(values, "downstream")?.credentials(upstream.credentials.as_ref())?;
    let mut users = Vec::from_iter(main);
    if let Some(Entry { raw: Raw::Users(list), .. }) = values.get(USERS) {
        for (origin, user) in list {
            let user = Login::read(user, USERS)?.credentials(None)?;
            users.push(
                user.ok_or_else(|| origin.error(USERS, "a user has no password; add password or password_file"))?,
            );
        }
    }
    let switch = |key| values.parse(key, |e| e.choice(keys::SWITCH));
    let count = |e: &Entry| e.number(1..=MAX_CONNECTIONS);
    let delay = |e: &Entry| e.duration(Duration::ZERO..=Duration::from_secs(10));
    let rate = |e: &Entry| e.size(KIB..=TIB);
    Ok(Downstream {
        listen: listen(values, "downstream.listen", default.listen)?,
        users,
        allow_anonymous: switch("downstream.allow_anonymous")?.unwrap_or(default.allow_anonymous),
        tls: values.table("downstream.tls").map(|table| downstream_tls(values, table)).transpose()?,
        serve_stale: switch("downstream.serve_stale")?.unwrap_or(default.serve_stale),
        batch_delay: values.parse("downstream.batch_delay", delay)?.unwrap_or(default.batch_delay),
        timeout: values.parse("downstream.timeout", |e| e.duration(TIMEOUT))?.unwrap_or(default.timeout),
        max_connections: values.parse("downstream.max_connections", count)?.unwrap_or(default.max_connections),
        max_full_syncs: values.parse("downstream.max_full_syncs", |e| e.unless(UNLIMITED, count))?.flatten(),
        full_sync_rate: values.parse("downstream.full_sync_rate", |e| e.unless(UNLIMITED, rate))?.flatten(),
    })
}

fn downstream_tls(values: &Values, table: &Entry) -> Result<DownstreamTls> {
    let problem = "TLS for replicas needs a certificate; set downstream.tls.cert_file and key_file";
    Ok(DownstreamTls {
        identity: identity(values, "downstream.tls")?.ok_or_else(|| table.error(problem))?,
        client_ca: values.parse("downstream.tls.client_ca_file", Entry::pem_file)?,
    })
}

fn storage(values: &Values, default: Storage) -> Result<Storage> {
    Ok(Storage {
        dir: values.parse("storage.dir", Entry::path)?.unwrap_or(default.dir),
        backlog_size: values.parse("storage.backlog_size", |e| e.size(MIB..=MAX_SIZE))?.unwrap_or(default.backlog_size),
        memory: values.parse("storage.memory", |e| e.size(256 * KIB..=TIB))?.unwrap_or(default.memory),
    })
}

fn snapshot(values: &Values, upstream: &Upstream, storage: &Storage, default: Snapshot) -> Result<Snapshot> {
    let donors = values.parse("snapshot.donors", |entry| {
        let urls = urls(entry, REDIS_PORT)?;
        if upstream.tls.is_none() && urls.iter().any(|url| url.tls) {
            return Err(entry.error("donors use TLS only if the upstream does; add [upstream.tls], or drop rediss://"));
        }
        Ok(urls.into_iter().map(|url| url.address).collect())
    })?;
    let donors: Vec<Address> = donors.unwrap_or(default.donors);
    let refresh = if donors.is_empty() { default.refresh } else { Refresh::Ahead };
    let age = |e: &Entry| e.unless(&["auto", "none"], |e| e.duration(TIMEOUT));
    let interval = |e: &Entry| e.duration(Duration::ZERO..=MAX_DURATION);
    Ok(Snapshot {
        max_tail: values.parse("snapshot.max_tail", |e| e.size(0..=MAX_SIZE))?.unwrap_or(storage.backlog_size / 2),
        max_age: values.parse("snapshot.max_age", age)?.flatten(),
        donors,
        refresh: values.parse("snapshot.refresh", |e| e.choice(keys::REFRESH))?.unwrap_or(refresh),
        min_interval: values.parse("snapshot.min_interval", interval)?.unwrap_or(default.min_interval),
    })
}

fn guard(values: &Values, default: Guard) -> Result<Guard> {
    Ok(Guard {
        mode: values.parse("guard.mode", |e| e.choice(keys::GUARD_MODE))?.unwrap_or(default.mode),
        min_keys_ratio: values
            .parse("guard.min_keys_ratio", |e| e.number(0.0..=1.0))?
            .unwrap_or(default.min_keys_ratio),
        max_rewind: values.parse("guard.max_rewind", |e| e.size(0..=MAX_SIZE))?.unwrap_or(default.max_rewind),
    })
}

fn identity(values: &Values, table: &str) -> Result<Option<Identity>> {
    let get = |name| values.get(&format!("{table}.{name}"));
    match (get("cert_file"), get("key_file")) {
        (None, None) => Ok(None),
        (Some(cert), Some(key)) => Ok(Some(Identity { cert: cert.pem_file()?, key: key.pem_file()? })),
        (Some(cert), None) => Err(cert.error(format!("the certificate needs its key; set {table}.key_file"))),
        (None, Some(key)) => Err(key.error(format!("the key needs its certificate; set {table}.cert_file"))),
    }
}

pub(super) fn listen(values: &Values, key: &str, default: SocketAddr) -> Result<SocketAddr> {
    let parse = |e: &Entry| parse_listen(e.text()?, default.port()).map_err(|error| e.error(error));
    Ok(values.parse(key, parse)?.unwrap_or(default))
}

fn urls(entry: &Entry, default_port: u16) -> Result<Vec<Url>> {
    entry.list(|text| Url::parse(text, default_port)?.without_credentials())
}

fn host(entry: &Entry) -> Result<String> {
    entry.convert("a host name or an IP address, without a port", |text| parse_host(text).ok())
}

fn word(entry: &Entry) -> Result<String> {
    entry.convert("one word, without spaces", |text| {
        (!text.contains(|c: char| c.is_whitespace() || c.is_control())).then(|| text.to_owned())
    })
}

fn version(entry: &Entry) -> Result<String> {
    entry.convert("major.minor.patch, each at most 255, such as \"8.1.0\"", |text| {
        let parts: Option<Vec<u8>> = text.split('.').map(|part| part.parse().ok()).collect();
        let [major, minor, patch] = parts?.try_into().ok()?;
        Some(format!("{major}.{minor}.{patch}"))
    })
}
