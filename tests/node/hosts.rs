//! Hosts that are network namespaces of the test's own, for the tests that need real addresses or firewall rules.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::TempDir;

use crate::harness::*;

pub const REDIS: u16 = 6379;
pub const SIDECAR: u16 = 6380;
const GROUP: &str = "999";
const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/node-mode.nft");
const EXAMPLE: &str = include_str!("../../deploy/kubernetes/node-mode/sidecar/config.toml");

/// Whatever this thread does after `enter`, and any process that it starts, is on that host.
pub struct Namespace(Process);

impl Namespace {
    pub fn new(dir: &TempDir) -> Self {
        let holder =
            Process::spawn(Command::new("unshare").args(["--net", "sleep", "600"]), &dir.path().join("holder"));
        let own = fs::read_link("/proc/thread-self/ns/net").unwrap();
        wait_until("a namespace", || fs::read_link(format!("/proc/{}/ns/net", holder.pid())).unwrap() != own);
        Self(holder)
    }

    pub fn enter(&self) {
        let file = File::open(format!("/proc/{}/ns/net", self.0.pid())).unwrap();
        move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    pub fn shell(&self, script: &str) {
        self.enter();
        let outcome = Outcome::of(Command::new("sh").args(["-ec", script]));
        assert_eq!(outcome.code, Some(0), "{script}: {outcome:?}");
    }
}

/// A bridge, and the place from which applications and Sentinel connect.
pub struct Network {
    pub switch: Namespace,
    ipv6: bool,
    pub dir: TempDir,
}

/// A node: Redis, perhaps a sidecar on the next port, and the namespace that they are in.
pub struct Host {
    pub sidecar: Option<Process>,
    pub redis: Option<Process>,
    pub namespace: Rc<Namespace>,
    pub ip: String,
    pub port: u16,
    pub admin_port: u16,
    dir: TempDir,
}

impl Network {
    pub fn new(ipv6: bool) -> Self {
        let dir = TempDir::with_prefix("psync-network-").unwrap();
        let network = Self { switch: Namespace::new(&dir), ipv6, dir };
        let address = network.add_address(1, "br0");
        network.switch.shell(&format!("ip link set lo up; ip link add br0 type bridge; {address}; ip link set br0 up"));
        network
    }

    pub fn ip(&self, number: u8) -> String {
        if self.ipv6 { format!("fd77::{number}") } else { format!("10.77.0.{number}") }
    }

    pub fn add_address(&self, number: u8, device: &str) -> String {
        let (prefix, options) = if self.ipv6 { (64, "nodad") } else { (24, "") };
        format!("ip address add {}/{prefix} dev {device} {options}", self.ip(number))
    }

    /// A host with Redis on it, and neither rules nor a sidecar.
    pub fn host(&self, number: u8, config: &str) -> Host {
        let namespace = Rc::new(Namespace::new(&self.dir));
        let pid = namespace.0.pid();
        self.switch.shell(&format!(
            "ip link add v{number} type veth peer name eth0 netns {pid}; ip link set v{number} master br0 up"
        ));
        namespace.shell(&format!("ip link set lo up; {}; ip link set eth0 up", self.add_address(number, "eth0")));
        Host::start(namespace, self.ip(number), REDIS, config)
    }

    /// A client from outside the hosts.
    pub fn client(&self, host: &Host, port: u16) -> Client {
        self.switch.enter();
        wait_for("a connection", || client_at(&host.ip, port))
    }
}

pub fn client_at(ip: &str, port: u16) -> std::io::Result<Client> {
    let socket = std::net::TcpStream::connect((ip, port))?;
    socket.set_read_timeout(Some(DEADLINE))?;
    Ok(Client { stream: std::io::BufReader::new(socket) })
}

impl Host {
    pub fn start(namespace: Rc<Namespace>, ip: String, port: u16, config: &str) -> Self {
        let dir = TempDir::with_prefix("psync-host-").unwrap();
        let debug = if Binary::chosen().version >= (7, 0) { "enable-debug-command yes" } else { "" };
        let config = format!(
            "port {port}\ndir {:?}\nsave \"\"\nprotected-mode no\nrepl-diskless-sync-delay 0\nrepl-ping-replica-period 1\n{debug}\n{config}\n",
            dir.path()
        );
        fs::write(dir.path().join("redis.conf"), config).unwrap();
        let mut command = Binary::chosen().with_libraries(Command::new("setpriv"));
        command
            .args(["--regid", GROUP, "--clear-groups"])
            .arg(Binary::chosen().command().get_program())
            .arg(dir.path().join("redis.conf"));
        namespace.enter();
        let redis = Some(Process::spawn(&mut command, &dir.path().join("redis.log")));
        let host = Self { sidecar: None, redis, namespace, ip, port, admin_port: fastrand::u16(11_000..32_000), dir };
        wait_until("Redis to start", || read_log(&host.path("redis.log")).contains("Ready to accept"));
        host
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn load_rules(&self, intercept: bool) {
        let [peers, peers6] = if intercept { ["{ 10.77.0.0/24 }", "{ fd77::/64 }"] } else { ["{}"; 2] };
        let ports = format!("-D redis_port={} -D sidecar_port={}", self.port, self.port + 1);
        self.namespace
            .shell(&format!("nft -D group={GROUP} {ports} -D 'peers={peers}' -D 'peers6={peers6}' -f {RULES}"));
    }

    pub fn start_sidecar(&mut self) {
        self.start_sidecar_with(&format!("upstream.address = '127.0.0.1:{}'", self.port));
    }

    /// It listens where the example does, unless `settings` say otherwise.
    pub fn start_sidecar_with(&mut self, settings: &str) {
        self.sidecar = None;
        let example: toml::Table = EXAMPLE.parse().unwrap();
        let listen = example["downstream"]["listen"].to_string().replace("6380", &(self.port + 1).to_string());
        let listen = if settings.contains("downstream.listen") {
            String::new()
        } else {
            format!("downstream.listen = {listen}")
        };
        let config = format!("node.enabled = true\nadmin.listen = '[::]:{}'\n{listen}\n{settings}", self.admin_port);
        fs::write(self.path("sidecar.toml"), config).unwrap();
        self.namespace.enter();
        self.sidecar = Some(Process::spawn(&mut self.sidecar_command(), &self.path("sidecar.log")));
        wait_for("the sidecar to start", || http(self.admin_port, "GET", "/healthz", &[]));
    }

    pub fn sidecar_command(&self) -> Command {
        let mut command = Command::new(PROXY_BINARY);
        command.env("PSYNC_PROXY_CONFIG", self.path("sidecar.toml")).current_dir(self.dir.path());
        command
    }

    pub fn run(&self, command: &[&str]) -> Reply {
        self.namespace.enter();
        // The kernel sends a connection to a dead sidecar if it has the source port of one which that sidecar reset.
        wait_for("a connection to Redis", || client_at(&self.ip, self.port)).run(command)
    }

    pub fn info(&self) -> Info {
        Info::parse(self.run(&["INFO"]).text())
    }

    pub fn metric(&self, selector: &str) -> f64 {
        self.namespace.enter();
        Metrics(http(self.admin_port, "GET", "/metrics", &[]).unwrap().body).sum(selector)
    }

    /// Waits until the sidecar's files hold all that it has received.
    pub fn wait_written(&self) {
        self.namespace.enter();
        wait_until("the backlog to be written", || {
            let status = http(self.admin_port, "GET", "/status", &[]).unwrap().json();
            status["backlog"]["written_offset"] == status["history"]["offset"]
        });
    }

    /// Waits until Redis lists just `replicas`, at their own addresses and ports, and they have its data.
    #[track_caller]
    pub fn wait_replicas(&self, replicas: &[&Self]) {
        wait_for("the list", || {
            let text = self.run(&["INFO", "replication"]).text().to_owned();
            let listed =
                |replica: &&Self| text.contains(&format!("ip={},port={},state=online", replica.ip, replica.port));
            let right = replicas.iter().all(listed) && text.contains(&format!("connected_slaves:{}", replicas.len()));
            if right { Ok(()) } else { Err(text) }
        });
        self.run(&["INCR", "n"]);
        for replica in replicas {
            wait_until("the same data", || replica.run(&["DEBUG", "DIGEST"]) == self.run(&["DEBUG", "DIGEST"]));
        }
    }

    #[track_caller]
    pub fn wait_feeds(&self, replicas: &[&Self]) {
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
