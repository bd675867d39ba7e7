//! Watches the local Redis with the sidecar's own login: often, and at once for whoever needs a fresh look.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tracing::debug;

use crate::config::Address;
use crate::protocol::{Info, InfoFields, Offset, Reply, Role, UNLISTED_PORT};
use crate::proxy::Proxy;
use crate::sync::Published;
use crate::upstream::{Client, ClientError};

/// A shutdown, or a change of `min-replicas-to-write`, waits this long to be noticed.
const INTERVAL: Duration = Duration::from_millis(250);
/// Each refusal adds to Redis's ACL log.
const INTERVAL_WHEN_DENIED: Duration = Duration::from_secs(5);

/// What Redis said of itself at one moment.
pub struct Sample {
    pub info: Info,
    /// Redis's list of replicas, without the sidecar's own connections.
    pub replicas: Vec<ListedReplica>,
    /// `min-replicas-to-write`, or 0 where that does not apply.
    pub replicas_needed: u64,
    /// Those that count for it, without the sidecar's own link.
    good_replicas: u64,
    /// A `FAILOVER` is under way, during which Redis refuses every `PSYNC`.
    pub failing_over: bool,
}

pub struct ListedReplica {
    pub address: Address,
    pub online: bool,
    pub acknowledged: Offset,
}

#[derive(Clone, Default)]
struct Reading {
    /// When the question went out.
    asked_at: Option<Instant>,
    /// `None` if Redis did not answer.
    sample: Option<Arc<Sample>>,
}

#[derive(Default)]
pub struct LocalRedis {
    latest: Published<Reading>,
    cue: Notify,
    /// The client ids of the replicas that Redis was feeding itself when the sidecar first reached it.
    pub inherited: Published<Option<Inherited>>,
}

#[derive(Clone)]
pub struct Inherited {
    pub run_id: String,
    pub client_ids: Vec<String>,
}

impl Sample {
    /// `replicas_needed` is left at the least that INFO implies.
    fn parse(text: &str) -> Option<Self> {
        let info = Info::parse(text)?;
        let fields = InfoFields::parse(text);
        let mut replicas = Vec::new();
        let mut own_links = 0;
        for line in (0..).map_while(|index| fields.get(&format!("slave{index}"))) {
            let field = |name: &str| line.split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            let online = field("state") == Some("online");
            own_links += u64::from(online && field("port") == Some(UNLISTED_PORT));
            if let Some((host, port)) = field("ip").zip(field("port").and_then(|port| port.parse().ok())) {
                let acknowledged = field("offset").and_then(|offset| Offset::parse(offset.as_bytes()));
                let address = Address { host: host.into(), port };
                replicas.push(ListedReplica { address, online, acknowledged: acknowledged.unwrap_or_default() });
            }
        }
        let good = fields.get("min_slaves_good_slaves").and_then(|count| count.parse::<u64>().ok());
        let replicas_needed = u64::from(good.is_some() && info.role == Role::Master);
        let good_replicas = good.unwrap_or(0).saturating_sub(own_links);
        let failing_over = fields.get("master_failover_state").is_some_and(|state| state != "no-failover");
        Some(Self { info, replicas, replicas_needed, good_replicas, failing_over })
    }

    /// Whether a link that stands for no replica would be the one that lets writes through.
    pub fn own_link_would_allow_writes(&self) -> bool {
        self.good_replicas + 1 == self.replicas_needed
    }
}

impl LocalRedis {
    pub fn latest(&self) -> Option<Arc<Sample>> {
        self.latest.get().sample
    }

    /// The answer to a question that goes out after this call. All who ask together share it.
    pub async fn ask(&self) -> Option<Arc<Sample>> {
        let now = Some(Instant::now());
        self.cue.notify_one();
        self.latest.wait_until(|reading| reading.asked_at >= now).await.sample
    }

    pub async fn watch(&self, proxy: &Proxy) -> Infallible {
        let mut connection = None;
        loop {
            let asked_at = Some(Instant::now());
            let sample = self.read(proxy, &mut connection).await;
            let denied = sample.as_ref().is_err_and(ClientError::is_missing_permission);
            let sample = sample.inspect_err(|error| debug!(%error, "cannot read the local Redis's INFO"));
            self.latest.set(Reading { asked_at, sample: sample.ok().map(Arc::new) });
            let _ =
                tokio::time::timeout(if denied { INTERVAL_WHEN_DENIED } else { INTERVAL }, self.cue.notified()).await;
        }
    }

    async fn read(&self, proxy: &Proxy, connection: &mut Option<Connection>) -> Result<Sample, ClientError> {
        // Sentinel closes all ordinary connections in a failover, which is when a reading matters most.
        if let Some(mut open) = connection.take()
            && let Ok(sample) = self.read_on(&mut open).await
        {
            *connection = Some(open);
            return Ok(sample);
        }
        let mut fresh = Connection { client: connect(proxy).await?, may_read_settings: true };
        let sample = self.read_on(&mut fresh).await?;
        *connection = Some(fresh);
        Ok(sample)
    }

    async fn read_on(&self, connection: &mut Connection) -> Result<Sample, ClientError> {
        let client = &mut connection.client;
        let text = client.call(&["INFO"]).await?.text().unwrap_or_default();
        let mut sample = Sample::parse(&text).ok_or_else(|| ClientError::Unexpected("to INFO".into()))?;
        if sample.replicas_needed > 0 && connection.may_read_settings {
            match allowed(client.call(&["CONFIG", "GET", "min-replicas-to-write"]).await)? {
                Some(Reply::Array(pair)) => {
                    sample.replicas_needed = pair.get(1).and_then(|count| count.text()?.parse().ok()).unwrap_or(1);
                }
                _ => connection.may_read_settings = false,
            }
        }
        if self.inherited.get().is_none() {
            let client_ids = if sample.replicas.is_empty() { Vec::new() } else { replica_client_ids(client).await? };
            self.inherited.set(Some(Inherited { run_id: sample.info.run_id.clone(), client_ids }));
        }
        Ok(sample)
    }
}

struct Connection {
    client: Client,
    may_read_settings: bool,
}

/// A connection with the sidecar's own login.
pub async fn connect(proxy: &Proxy) -> Result<Client, ClientError> {
    let settings = proxy.settings();
    let upstream = &settings.config.upstream;
    Client::connect(&settings.config.local_redis(), &settings.tls, upstream.credentials.as_ref(), upstream.timeout)
        .await
}

async fn replica_client_ids(client: &mut Client) -> Result<Vec<String>, ClientError> {
    let list = allowed(client.call(&["CLIENT", "LIST", "TYPE", "replica"]).await)?.and_then(|list| list.text());
    let list = list.unwrap_or_default();
    // Other flags mark a monitor, or the channel of a snapshot or of a slot migration.
    let replicas = list.lines().filter(|line| line.contains(" flags=S "));
    Ok(replicas.filter_map(|line| line.strip_prefix("id=")?.split(' ').next()).map(str::to_owned).collect())
}

/// `None` if this user may not ask.
fn allowed(reply: Result<Reply, ClientError>) -> Result<Option<Reply>, ClientError> {
    match reply {
        Err(ClientError::Refused(_)) => Ok(None),
        reply => reply.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(role: &str, lines: &str) -> Sample {
        Sample::parse(&format!("role:{role}\r\nmaster_replid:{}\r\nmaster_repl_offset:9\r\n{lines}", "a".repeat(40)))
            .unwrap()
    }

    #[test]
    fn the_sidecars_own_link_is_neither_listed_nor_counted() {
        let own = "slave0:ip=127.0.0.1,port=65536,state=online,offset=0,lag=0\r\n";
        let alone = sample("master", &format!("min_slaves_good_slaves:1\r\n{own}"));
        assert!(alone.replicas.is_empty() && alone.own_link_would_allow_writes());

        let replica = "slave1:ip=::1,port=6379,state=online,offset=7,lag=0,type=replica\r\n";
        let joined = sample("master", &format!("min_slaves_good_slaves:2\r\n{own}{replica}"));
        assert_eq!(joined.replicas[0].address, Address { host: "::1".into(), port: 6379 });
        assert_eq!(joined.replicas[0].acknowledged, Offset::new(7));
        assert!(!joined.own_link_would_allow_writes());
    }

    #[test]
    fn only_a_master_with_the_setting_needs_replicas() {
        assert!(!sample("master", "").own_link_would_allow_writes());
        assert!(!sample("slave", "min_slaves_good_slaves:0\r\n").own_link_would_allow_writes());
    }
}
