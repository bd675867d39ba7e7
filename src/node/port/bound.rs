//! Asks Redis which addresses it is bound to. The kernel refuses a connection to any other address by itself, unless a
//! second server has the same port there. This keeps a sidecar from taking that server for its own.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::protocol::Reply;
use crate::proxy::Settings;
use crate::upstream::{Client, ClientError};

/// An address that was bound is trusted for long, since Redis seldom gives one up to another server.
const YES_LIFETIME: Duration = Duration::from_secs(60);
const NO_LIFETIME: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(1);

/// The last answer, and when it came. The lock lets all who come together share one question.
#[derive(Default)]
pub struct BoundAddresses(Mutex<Option<(Instant, Vec<String>)>>);

impl BoundAddresses {
    /// Whether Redis is bound to `ip`, or does not say. An error means that Redis is down.
    pub async fn may_include(&self, ip: IpAddr, settings: &Settings) -> Result<bool, ClientError> {
        let mut known = self.0.lock().await;
        if let Some((since, entries)) = &*known {
            let included = may_include(entries, ip);
            if since.elapsed() < if included { YES_LIFETIME } else { NO_LIFETIME } {
                return Ok(included);
            }
        }
        let entries = match timeout(PATIENCE, Box::pin(ask(settings))).await {
            Ok(Ok(entries)) => entries,
            Ok(Err(down @ ClientError::Connect(_))) => return Err(down),
            _ => known.take().map_or_else(Vec::new, |(_, entries)| entries),
        };
        Ok(may_include(&known.insert((Instant::now(), entries)).1, ip))
    }
}

async fn ask(settings: &Settings) -> Result<Vec<String>, ClientError> {
    let (config, login) = (&settings.config, settings.config.upstream.credentials.as_ref());
    let mut client = Client::connect(&config.local_redis(), &settings.tls, login, PATIENCE).await?;
    let info = client.call(&["INFO", "server"]).await?.text().unwrap_or_default();
    let listeners = info.lines().filter(|line| line.starts_with("listener") && line.contains(",port="));
    let fields = listeners.flat_map(|line| line.split(','));
    let entries = Vec::from_iter(fields.filter_map(|field| field.strip_prefix("bind=")).map(str::to_owned));
    if !entries.is_empty() {
        return Ok(entries);
    }
    // Before Redis 7.2, INFO does not list the bound addresses.
    let Reply::Array(pair) = client.call(&["CONFIG", "GET", "bind"]).await? else { return Ok(entries) };
    Ok(pair.get(1).and_then(Reply::text).unwrap_or_default().split_whitespace().map(str::to_owned).collect())
}

fn may_include(entries: &[String], ip: IpAddr) -> bool {
    // A dash marks an address that may be missing.
    let covers = |entry: &String| match entry.trim_start_matches('-') {
        "*" => ip.is_ipv4(),
        "::*" => ip.is_ipv6(),
        entry => entry.parse::<IpAddr>().ok().is_none_or(|bound| {
            bound.to_canonical() == ip || (bound.is_unspecified() && bound.is_ipv4() == ip.is_ipv4())
        }),
    };
    entries.is_empty() || entries.iter().any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_address_that_bind_clearly_leaves_out_is_excluded() {
        for (bind, ip, included) in [
            ("* -::*", "fd00::1", true),
            ("*", "fd00::1", false),
            ("0.0.0.0", "10.0.0.1", true),
            ("::", "10.0.0.1", false),
            ("127.0.0.1 -10.0.0.1", "10.0.0.1", true),
            ("127.0.0.1 -::1", "10.0.0.1", false),
            ("redis.internal", "10.0.0.1", true),
            ("", "10.0.0.1", true),
        ] {
            let entries = Vec::from_iter(bind.split_whitespace().map(str::to_owned));
            assert_eq!(may_include(&entries, ip.parse().unwrap()), included, "{bind}: {ip}");
        }
    }
}
