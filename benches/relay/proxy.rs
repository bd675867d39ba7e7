//! The proxy under measurement, at its default settings.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

use crate::bucket::Keys;
use crate::http::http;
use crate::options::proxy_binary;
use crate::servers::{DEADLINE, Info, Port, Process, Server, print_log_on_failure, wait_for};

pub struct Proxy {
    process: Option<Process>,
    port: Port,
    admin_port: Port,
    dir: TempDir,
}

impl Proxy {
    /// Returns as soon as it listens. `more_config` is further TOML.
    pub fn start(master: &Server, more_config: &str) -> Self {
        Self::behind(master.port(), more_config)
    }

    pub fn behind(upstream: u16, more_config: &str) -> Self {
        Self::listening_on(Ipv4Addr::LOCALHOST, upstream, more_config)
    }

    fn listening_on(ip: Ipv4Addr, upstream: u16, more_config: &str) -> Self {
        let mut proxy = Self {
            process: None,
            port: Port::reserve(),
            admin_port: Port::reserve(),
            dir: TempDir::with_prefix("psync-bench-").expect("create a directory"),
        };
        let config = format!(
            "upstream.address = '127.0.0.1:{upstream}'\ndownstream.listen = '{ip}:{}'\n\
             admin.listen = '127.0.0.1:{}'\nstorage.dir = {:?}\n{more_config}",
            proxy.port(),
            proxy.admin_port.number(),
            proxy.dir.path().join("data"),
        );
        fs::write(proxy.dir.path().join("config.toml"), config).expect("write the config");
        proxy.spawn();
        proxy.wait_status("the proxy to start", |_| true);
        proxy
    }

    pub fn synced(master: &Server, more_config: &str) -> Self {
        Self::start(master, more_config).wait_synced()
    }

    pub fn sidecar(redis: &Server) -> Self {
        Self::sidecar_on(Ipv4Addr::LOCALHOST, redis)
    }

    pub fn sidecar_on(ip: Ipv4Addr, redis: &Server) -> Self {
        let proxy = Self::listening_on(ip, redis.port(), &format!("node.enabled = true\n{}", own_link_always()));
        proxy.wait_status("the link", |status| status["upstream"]["link"] == "up");
        proxy
    }

    pub fn wait_synced(self) -> Self {
        self.wait_status("the first sync", |status| {
            status["upstream"]["link"] == "up" && status["snapshot"]["usable"] == true
        });
        self
    }

    pub fn refresh(&self) {
        let output = self.command().arg("refresh").output().expect("run refresh");
        assert!(output.status.success(), "refresh failed: {output:?}");
    }

    pub fn get(&self, path: &str) -> String {
        let response = http(self.admin_port.number(), "GET", path, &[]).expect("ask the admin port");
        assert_eq!(response.code, 200, "{path}");
        response.body
    }

    /// The sum of the series of `name` whose labels contain `label`.
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let page = self.get("/metrics");
        let series =
            page.lines().filter_map(|line| line.strip_prefix("psync_proxy_")?.strip_prefix(name)?.rsplit_once(' '));
        series.filter(|(labels, _)| labels.contains(label)).filter_map(|(_, value)| value.parse::<f64>().ok()).sum()
    }

    /// Waits until the stream is on disk through `offset`, so that no work is left uncounted.
    pub fn wait_written(&self, offset: u64) {
        self.wait_status("the backlog to be written", |status| {
            let backlog = &status["backlog"];
            assert!(backlog["degraded"].is_null(), "the proxy runs degraded: {backlog}");
            backlog["written_offset"].as_u64() >= Some(offset)
        });
    }

    pub fn wait_status(&self, what: &str, ready: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || {
            let response = http(self.admin_port.number(), "GET", "/status", &[]);
            let status = response.map_err(|error| error.to_string())?.json();
            if ready(&status) { Ok(status) } else { Err(status.to_string()) }
        })
    }

    /// After `kill -9`: seconds from the new start until the master has accepted a partial resync.
    pub fn time_restart(&mut self, master: &Server) -> f64 {
        self.process = None;
        let mut client = master.client();
        let mut resyncs = || Info::parse(client.run(&["INFO", "stats"]).text()).number("sync_partial_ok");
        let before = resyncs();
        let start = Instant::now();
        self.spawn();
        while resyncs() == before {
            assert!(start.elapsed() < DEADLINE, "the proxy did not resume");
            sleep(Duration::from_micros(200));
        }
        let seconds = start.elapsed().as_secs_f64();
        self.wait_status("the link", |status| status["upstream"]["link"] == "up");
        seconds
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the proxy is running")
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The files in the data directory with that extension.
    pub fn files(&self, extension: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.dir.path().join("data")).expect("list the data directory");
        let paths = entries.flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|its| its == extension)).collect()
    }

    /// The binary with this proxy's settings, to which a subcommand can be added.
    pub fn command(&self) -> Command {
        let mut command = Command::new(proxy_binary());
        command.env_clear().arg("--config").arg(self.dir.path().join("config.toml"));
        command.envs(Keys::root().variables());
        command
    }

    fn spawn(&mut self) {
        self.process = Some(Process::spawn(&mut self.command(), &self.dir.path().join("log")));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        print_log_on_failure("the proxy", &self.dir.path().join("log"), 30);
    }
}

/// Version 0.2.0 always has a link of its own, and refuses the setting.
fn own_link_always() -> &'static str {
    let version = Command::new(proxy_binary()).arg("--version").output().expect("ask for the version").stdout;
    if version.starts_with(b"psync-proxy 0.2.") { "" } else { "node.own_link = 'always'" }
}
