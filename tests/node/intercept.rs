//! The rules of `deploy/node-mode.nft`, on hosts that are network namespaces of the test's own.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::TempDir;

use crate::harness::*;

const REDIS: u16 = 6379;
const ADMIN: u16 = 9380;
const GROUP: &str = "999";
const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/node-mode.nft");

/// Whatever this thread does after `enter`, and any process that it starts, is on that host.
struct Namespace(Process);

impl Namespace {
    fn new(dir: &TempDir) -> Self {
        let holder =
            Process::spawn(Command::new("unshare").args(["--net", "sleep", "600"]), &dir.path().join("holder"));
        let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
        wait_until("a namespace", || fs::read_link(format!("/proc/{}/ns/net", holder.pid())).unwrap() != own);
        Self(holder)
    }

    fn enter(&self) {
        let file = File::open(format!("/proc/{}/ns/net", self.0.pid())).unwrap();
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    fn shell(&self, script: &str) {
        self.enter();
        let outcome = Outcome::of(Command::new("sh").args(["-ec", script]));
        assert_eq!(outcome.code, Some(0), "{script}: {outcome:?}");
    }
}

/// A bridge, and the place from which applications and Sentinel connect.
struct Network {
    switch: Namespace,
    ipv6: bool,
    dir: TempDir,
}

struct Host {
    sidecar: Option<Process>,
    redis: Option<Process>,
    namespace: Namespace,
    ip: String,
    dir: TempDir,
}

impl Network {
    fn new(ipv6: bool) -> Self {
        let dir = TempDir::with_prefix("psync-network-").unwrap();
        let network = Self { switch: Namespace::new(&dir), ipv6, dir };
        let address = network.add_address(1, "br0");
        network.switch.shell(&format!("ip link set lo up; ip link add br0 type bridge; {address}; ip link set br0 up"));
        network
    }

    fn ip(&self, number: u8) -> String {
        if self.ipv6 { format!("fd77::{number}") } else { format!("10.77.0.{number}") }
    }

    fn add_address(&self, number: u8, device: &str) -> String {
        let (prefix, options) = if self.ipv6 { (64, "nodad") } else { (24, "") };
        format!("ip address add {}/{prefix} dev {device} {options}", self.ip(number))
    }

    /// A host with Redis on it, and neither rules nor a sidecar.
    fn host(&self, number: u8, config: &str) -> Host {
        let dir = TempDir::with_prefix("psync-host-").unwrap();
        let namespace = Namespace::new(&dir);
        let pid = namespace.0.pid();
        self.switch.shell(&format!(
            "ip link add v{number} type veth peer name eth0 netns {pid}; ip link set v{number} master br0 up"
        ));
        namespace.shell(&format!("ip link set lo up; {}; ip link set eth0 up", self.add_address(number, "eth0")));
        let debug = if Binary::chosen().version >= (7, 0) { "enable-debug-command yes" } else { "" };
        let config = format!(
            "dir {:?}\nsave \"\"\nprotected-mode no\nrepl-diskless-sync-delay 0\nrepl-ping-replica-period 1\n{debug}\n{config}\n",
            dir.path()
        );
        fs::write(dir.path().join("redis.conf"), config).unwrap();
        let listen = if self.ipv6 { "[::]:6380" } else { "0.0.0.0:6380" };
        fs::write(dir.path().join("sidecar.toml"), format!("node.enabled = true\ndownstream.listen = '{listen}'"))
            .unwrap();
        let mut command = Binary::chosen().with_libraries(Command::new("setpriv"));
        command
            .args(["--regid", GROUP, "--clear-groups"])
            .arg(Binary::chosen().command().get_program())
            .arg(dir.path().join("redis.conf"));
        let redis = Some(Process::spawn(&mut command, &dir.path().join("redis.log")));
        let host = Host { sidecar: None, redis, namespace, ip: self.ip(number), dir };
        wait_for("Redis to start", || Client::try_connect(REDIS)?.try_call(&["PING"]));
        host
    }

    /// A client from outside the hosts.
    fn client(&self, host: &Host, port: u16) -> Client {
        self.switch.enter();
        let socket = wait_for("a connection", || std::net::TcpStream::connect((host.ip.as_str(), port)));
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        Client { stream: std::io::BufReader::new(socket) }
    }
}

impl Host {
    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn load_rules(&self, intercept: bool) {
        let [peers, peers6] = if intercept { ["{ 10.77.0.0/24 }", "{ fd77::/64 }"] } else { ["{}"; 2] };
        let ports = "-D redis_port=6379 -D sidecar_port=6380";
        self.namespace
            .shell(&format!("nft -D group={GROUP} {ports} -D 'peers={peers}' -D 'peers6={peers6}' -f {RULES}"));
    }

    fn start_sidecar(&mut self) {
        self.namespace.enter();
        let mut command = Command::new(PROXY_BINARY);
        command.arg("--config").arg(self.path("sidecar.toml")).current_dir(self.dir.path());
        self.sidecar = Some(Process::spawn(&mut command, &self.path("sidecar.log")));
        wait_for("the sidecar to start", || http(ADMIN, "GET", "/healthz", &[]));
    }

    fn run(&self, command: &[&str]) -> Reply {
        self.namespace.enter();
        Client::connect(REDIS).run(command)
    }

    fn info(&self) -> Info {
        Info::parse(self.run(&["INFO"]).text())
    }

    fn metric(&self, selector: &str) -> f64 {
        self.namespace.enter();
        Metrics(http(ADMIN, "GET", "/metrics", &[]).unwrap().body).sum(selector)
    }

    /// Waits until Redis lists just `replicas`, at their own addresses and ports, and they have its data.
    #[track_caller]
    fn wait_replicas(&self, replicas: &[&Self]) {
        wait_for("the list", || {
            let text = self.run(&["INFO", "replication"]).text().to_owned();
            let listed = |replica: &&Self| text.contains(&format!("ip={},port={REDIS},state=online", replica.ip));
            let right = replicas.iter().all(listed) && text.contains(&format!("connected_slaves:{}", replicas.len()));
            if right { Ok(()) } else { Err(text) }
        });
        self.run(&["INCR", "n"]);
        for replica in replicas {
            wait_until("the same data", || replica.run(&["DEBUG", "DIGEST"]) == self.run(&["DEBUG", "DIGEST"]));
        }
    }

    #[track_caller]
    fn wait_feeds(&self, replicas: &[&Self]) {
        wait_eq("fed replicas", replicas.len() as f64, || self.metric(r#"node_replicas{route="fed",reason="listed"}"#));
        self.wait_replicas(replicas);
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        for log in ["sidecar.log", "redis.log"] {
            print_log_on_failure(&format!("{log} on {}", self.ip), &self.path(log), 30);
        }
    }
}

/// Puts a live deployment behind sidecars, crashes one, fails over, and takes the deployment back.
fn life_of_a_deployment(ipv6: bool) {
    let network = Network::new(ipv6);
    let mut master = network.host(11, "");
    let replicaof = format!("replicaof {} {REDIS}", master.ip);
    let mut heir = network.host(12, &format!("{replicaof}\nreplica-priority 10"));
    let mut other = network.host(13, &replicaof);
    master.wait_replicas(&[&heir, &other]);
    let load = {
        master.namespace.enter();
        Load::on_port(REDIS, None)
    };

    for host in [&mut master, &mut heir, &mut other] {
        host.load_rules(false);
        host.start_sidecar();
    }
    [&master, &heir, &other].iter().for_each(|host| host.load_rules(true));
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    load.advance(20);
    wait_eq("fed replicas", 2.0, || master.metric(r#"node_replicas{route="fed",reason="listed"}"#));

    let mut application = network.client(&master, REDIS);
    master.sidecar = None;
    application.run(&["INCR", "n"]);
    wait_eq("WAIT with no sidecar", 2, || application.run(&["WAIT", "2", "1000"]).int());
    master.start_sidecar();
    wait_eq("replicas taken back", 2.0, || master.metric(r#"node_replicas{route="fed",reason="listed"}"#));
    load.stop();
    master.wait_feeds(&[&heir, &other]);
    application.run(&["PING"]);
    assert_eq!((master.metric("node_spliced_connections"), master.info().number("sync_full")), (0.0, 2));

    network.switch.enter();
    let monitor = format!("sentinel monitor main {} {REDIS} 1", master.ip);
    let config = format!("port 26379\nprotected-mode no\n{monitor}\nsentinel down-after-milliseconds main 2000\n");
    let config_path = network.dir.path().join("sentinel.conf");
    fs::write(&config_path, config).unwrap();
    let log = network.dir.path().join("sentinel.log");
    let sentinel = Process::spawn(Binary::chosen().command().arg(config_path).arg("--sentinel"), &log);
    wait_eq("Sentinel to reach both replicas", 2, || {
        let replicas =
            Client::try_connect(26379).and_then(|mut client| client.try_call(&["SENTINEL", "REPLICAS", "main"]));
        replicas
            .map_or(0, |replicas| format!("{replicas:?}").matches(r#"Text("master-link-status"), Text("ok")"#).count())
    });
    master.redis = None;
    wait_until("+switch-master", || read_log(&log).contains(&format!("{} {REDIS} {} {REDIS}\n", master.ip, heir.ip)));
    heir.wait_feeds(&[&other]);
    drop(sentinel);

    heir.namespace.enter();
    let load = Load::on_port(REDIS, None);
    [&heir, &other].iter().for_each(|host| host.load_rules(false));
    heir.sidecar = None;
    other.sidecar = None;
    [&heir, &other].iter().for_each(|host| host.namespace.shell("nft delete table inet psync_proxy"));
    load.advance(20);
    load.stop();
    heir.wait_replicas(&[&other]);
    assert_eq!((heir.info().number("total_forks"), other.info().number("total_forks")), (0, 0));
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn a_deployment_goes_behind_intercepting_sidecars_and_back_over_ipv4() {
    life_of_a_deployment(false);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn a_deployment_goes_behind_intercepting_sidecars_and_back_over_ipv6() {
    life_of_a_deployment(true);
}

#[test]
#[ignore = "needs root and nft, for network namespaces; .ci/run runs this"]
fn protected_mode_turns_away_a_peer_that_comes_through_the_sidecar() {
    let network = Network::new(false);
    let mut host = network.host(11, "protected-mode yes");
    host.start_sidecar();
    for port in [REDIS, 6380] {
        assert!(network.client(&host, port).call(&["PING"]).error().starts_with("DENIED"), "port {port}");
        assert!(network.client(&host, port).call(&["GET", "k"]).error().starts_with("DENIED"), "port {port}");
    }
    host.namespace.enter();
    assert_eq!(Client::connect(6380).run(&["PING"]).text(), "PONG");
}
