//! An earlier release and this one, side by side and in each other's place, as a rollout has them.
//!
//! `PSYNC_TEST_EARLIER_BINARY` names the earlier program. `.ci/upgrade` builds each release and runs these tests.

mod names;
mod plain;
mod sidecars;

use std::path::PathBuf;
use std::process::Command;

use crate::backup::succeeds;
use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum ProxyRelease {
    Earlier,
    Present,
}
use ProxyRelease::*;

impl ProxyRelease {
    fn program(self) -> PathBuf {
        match self {
            Earlier => {
                let path = std::env::var_os("PSYNC_TEST_EARLIER_BINARY")
                    .expect("set PSYNC_TEST_EARLIER_BINARY to the program of an earlier release, or run .ci/upgrade");
                std::fs::canonicalize(path).expect("PSYNC_TEST_EARLIER_BINARY names a file")
            }
            Present => PROXY_BINARY.into(),
        }
    }

    /// What it prints for `arguments`.
    #[track_caller]
    fn output(self, arguments: &[&str]) -> String {
        succeeds(Outcome::of(Command::new(self.program()).args(arguments))).stdout
    }

    fn version(self) -> String {
        let version = self.output(&["--version"]).trim().replace("psync-proxy ", "");
        assert!(self == Present || version != env!("CARGO_PKG_VERSION"), "PSYNC_TEST_EARLIER_BINARY is not earlier");
        version
    }

    fn other(self) -> Self {
        if self == Earlier { Present } else { Earlier }
    }

    /// A proxy of this release that has not been started.
    fn prepare(self, upstream: u16, config: &str) -> Proxy {
        let mut proxy = Proxy::new(upstream, "");
        proxy.use_program(Some(&self.program()));
        proxy.configure(config);
        proxy
    }

    /// The same once it has synced.
    #[track_caller]
    fn synced(self, upstream: u16, config: &str) -> Proxy {
        let mut proxy = self.prepare(upstream, config);
        self.start(&mut proxy);
        proxy.wait_link("up");
        proxy.wait_status("/snapshot/usable", true);
        proxy
    }

    /// Kills the proxy if it runs, and starts this release with its settings and its data directory.
    #[track_caller]
    fn start(self, proxy: &mut Proxy) {
        proxy.use_program(Some(&self.program()));
        proxy.restart();
        assert_eq!(proxy.status("/version"), self.version());
    }

    /// The steps of `docs/guides/upgrading.md`.
    #[track_caller]
    fn replace(self, proxy: &mut Proxy) {
        self.run(proxy, &["check"]);
        assert!(proxy.terminate().success());
        self.start(proxy);
        proxy.wait_link("up");
    }

    /// Runs a subcommand of this release with the proxy's settings, whichever release the proxy is.
    #[track_caller]
    fn run(self, proxy: &mut Proxy, arguments: &[&str]) -> String {
        proxy.use_program(Some(&self.program()));
        succeeds(proxy.run(arguments)).stdout
    }

    fn node(self, config: &[&str]) -> Node {
        let config = [&["repl-backlog-size 32mb"], config].concat();
        Node::start_beside(self.prepare(0, ""), Binary::chosen(), &config, "runtime.workers = 4")
    }

    fn replica_node(self, master: &Node, config: &str) -> Node {
        self.node(&[&format!("replicaof 127.0.0.1 {}", master.port()), config])
    }
}

/// Has the other release's `status` ask a proxy of `release`.
#[track_caller]
fn status_is_understood(release: ProxyRelease, proxy: &mut Proxy, replicas: &[String]) {
    let text = release.other().run(proxy, &["status"]);
    let facts = [format!("version {}", release.version()), proxy.status("/history/id").as_str().unwrap().to_owned()];
    assert!(facts.iter().chain(replicas).all(|fact| text.contains(fact)), "{text}");
    assert!(text.lines().any(|line| line.split_whitespace().take(2).eq(["Link", "up"])), "{text}");
    assert_eq!(text.contains("gives no verdict"), release == Earlier, "{text}");
    let json: serde_json::Value = serde_json::from_str(&release.other().run(proxy, &["status", "--json"])).unwrap();
    assert_eq!(json["replicas"].as_array().unwrap().len(), replicas.len(), "{json}");
    release.other().run(proxy, &["health"]);
}
