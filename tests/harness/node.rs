//! A server with a sidecar in node mode, which it advertises in place of its own port.

use crate::harness::{Binary, Client, Proxy, Server, converged, wait_eq};

/// For a test that needs the sidecar to follow a master that has no replica.
pub const OWN_LINK: &str = "node.own_link = 'always'";

pub struct Node {
    // Declared first, so that its log ends before the server's death shows in it.
    pub sidecar: Proxy,
    pub redis: Server,
}

impl Node {
    /// `config` is lines of redis.conf, and `settings` more TOML for the sidecar.
    pub fn start(config: &[&str], settings: &str) -> Self {
        Self::start_with(Binary::chosen(), config, settings)
    }

    pub fn start_with(binary: &'static Binary, config: &[&str], settings: &str) -> Self {
        Self::start_beside(Proxy::new(0, ""), binary, config, settings)
    }

    /// `sidecar` has been prepared, and not started.
    pub fn start_beside(mut sidecar: Proxy, binary: &'static Binary, config: &[&str], settings: &str) -> Self {
        let advertised = [
            format!("replica-announce-port {}", sidecar.port()),
            format!("cluster-announce-port {}", sidecar.port()),
            "repl-ping-replica-period 1".into(),
        ];
        let redis = Server::start_with(binary, &[&advertised.each_ref().map(String::as_str), config].concat());
        sidecar.configure(&Self::settings(&redis, settings));
        sidecar.restart();
        Self { sidecar, redis }
    }

    /// The sidecar's whole config, with `more` in it.
    pub fn settings(redis: &Server, more: &str) -> String {
        let login = redis.password().map_or(String::new(), |password| format!("upstream.password = '{password}'"));
        format!("node.enabled = true\nupstream.address = '{}'\n{login}\n{more}", redis.address())
    }

    /// Another node, which replicates this one. It does not wait for the sync.
    pub fn replica(&self, config: &[&str]) -> Self {
        let replicaof = format!("replicaof 127.0.0.1 {}", self.port());
        Self::start_with(self.redis.binary(), &[&[replicaof.as_str()], config].concat(), "")
    }

    /// The port that it advertises.
    pub fn port(&self) -> u16 {
        self.sidecar.port()
    }

    /// A connection to that port, not logged in.
    pub fn client(&self) -> Client {
        self.sidecar.client()
    }

    /// The ports on Redis's list of replicas, sorted.
    pub fn listed(&self) -> Vec<u32> {
        let info = self.redis.info();
        let lines = (0..info.number("connected_slaves")).map(|index| info.text(&format!("slave{index}")));
        let port = |line: String| line.split(',').find_map(|pair| pair.strip_prefix("port=")?.parse().ok());
        let mut ports: Vec<u32> = lines.filter_map(port).collect();
        ports.sort();
        ports
    }

    /// How many replicas have that route and reason, as in `fed` and `listed`.
    pub fn routed(&self, route: &str, reason: &str) -> u64 {
        self.sidecar.count(&format!("node_replicas{{route={route:?},reason={reason:?}}}"))
    }

    /// Waits until the sidecar feeds the replicas that announce `ports`, and Redis lists them and nothing else.
    #[track_caller]
    pub fn wait_lists(&self, ports: impl IntoIterator<Item = u16>) {
        let mut ports: Vec<_> = ports.into_iter().map(u32::from).collect();
        ports.sort();
        wait_eq("listed replicas, those that are still syncing, and the list", (ports.len() as u64, 0, ports), || {
            let metrics = self.sidecar.metrics();
            let syncing = (metrics.sum("replicas") - metrics.sum(r#"replicas{state="online"}"#)) as u64;
            (self.routed("fed", "listed"), syncing, self.listed())
        });
    }

    /// The same for nodes, which must also have converged.
    #[track_caller]
    pub fn wait_feeds(&self, replicas: &[&Self]) {
        self.wait_lists(replicas.iter().map(|replica| replica.port()));
        converged(&self.redis, replicas.iter().map(|replica| &replica.redis));
    }
}
