//! The real `psync-proxy` binary, with a config file, a data directory and two ports of its own.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, Info, Keys, Metrics, Port, Process, Response, Server, Signal};
use super::{http, print_log_on_failure, read_log, wait_eq, wait_for, wait_until};

pub const PROXY_BINARY: &str = env!("CARGO_BIN_EXE_psync-proxy");

/// As on a large host. On a small one the proxy would start one worker, and no race between workers could show.
const WORKERS: u32 = 4;

/// What `PSYNC_TEST_WORKERS` asks for.
pub fn chosen_workers() -> Option<u32> {
    let text = std::env::var("PSYNC_TEST_WORKERS").ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("PSYNC_TEST_WORKERS={text}: give a whole number")))
}

#[derive(Debug)]
pub struct Proxy {
    // Declared first, so that it is gone before its directory and ports are.
    process: Option<Process>,
    upstream: u16,
    /// Another release, in place of the one under test.
    program: Option<PathBuf>,
    environment: Vec<(OsString, OsString)>,
    shell_setup: Option<String>,
    port: Port,
    admin_port: Port,
    dir: TempDir,
}

/// What a command that has ended left behind.
#[derive(Debug)]
pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Runs `command` to its end, with nothing on its standard input.
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let dir = TempDir::with_prefix("psync-command-").expect("create a directory");
        let (stdout, stderr) = (dir.path().join("stdout"), dir.path().join("stderr"));
        let code = Process::spawn_split(command, &stdout, &stderr).wait().code();
        Self { code, stdout: read_log(&stdout), stderr: read_log(&stderr) }
    }
}

impl Proxy {
    /// Starts a proxy for whatever listens on `upstream`, and waits until it listens itself.
    /// `config` is TOML; see [`Self::configure`].
    pub fn start(upstream: u16, config: &str) -> Self {
        let mut proxy = Self::new(upstream, config);
        proxy.restart();
        proxy
    }

    /// Also waits for the first sync: the link is up and the snapshot is usable.
    #[track_caller]
    pub fn synced(upstream: u16, config: &str) -> Self {
        let proxy = Self::start(upstream, config);
        proxy.wait_link("up");
        proxy.wait_status("/snapshot/usable", true);
        proxy
    }

    /// Prepares a proxy, which [`Self::restart`] starts.
    pub fn new(upstream: u16, config: &str) -> Self {
        let proxy = Self {
            process: None,
            upstream,
            program: None,
            environment: Vec::new(),
            shell_setup: None,
            port: Port::reserve(),
            admin_port: Port::reserve(),
            dir: TempDir::with_prefix("psync-proxy-").expect("create a directory"),
        };
        proxy.configure(config);
        proxy
    }

    /// Runs another release in later starts and subcommands, or with `None` the one under test again.
    pub fn use_program(&mut self, program: Option<&Path>) {
        self.program = program.map(Path::to_owned);
    }

    /// Sets a variable for later starts and subcommands.
    pub fn env(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.environment.push((name.into(), value.as_ref().to_owned()));
    }

    /// Logs in to a bucket with these, in place of [`Keys::root`], in later starts and subcommands.
    pub fn use_keys(&mut self, keys: &Keys) {
        keys.variables().into_iter().for_each(|(name, value)| self.env(name, value));
    }

    /// Has `sh` run `commands`, such as `ulimit -n 64`, before it becomes the proxy.
    pub fn shell_setup(&mut self, commands: &str) {
        self.shell_setup = Some(commands.to_owned());
    }

    /// Replaces the config file with [`Self::complete`]`(config)`.
    pub fn configure(&self, config: &str) {
        self.write_file("psync-proxy.toml", self.complete(config));
    }

    /// Adds the upstream, the two listeners, the data directory and the workers to TOML that leaves them out.
    pub fn complete(&self, config: &str) -> String {
        let mut root: toml::Table = config.parse().expect("the test's config is TOML");
        let defaults = [
            ("upstream", "address", format!("127.0.0.1:{}", self.upstream)),
            ("downstream", "listen", self.address()),
            ("admin", "listen", format!("127.0.0.1:{}", self.admin_port())),
            ("storage", "dir", self.data_dir().display().to_string()),
        ];
        for (name, key, value) in defaults {
            let table = root.entry(name).or_insert(toml::Table::new().into());
            let table = table.as_table_mut().expect("a table");
            if !table.contains_key("sentinel") {
                table.entry(key).or_insert(value.into());
            }
        }
        // Not every release has this key.
        if self.program.is_none() {
            let runtime = root.entry("runtime").or_insert(toml::Table::new().into());
            let workers = chosen_workers().unwrap_or(WORKERS);
            runtime.as_table_mut().expect("a table").entry("workers").or_insert(workers.into());
        }
        root.to_string()
    }

    /// Replaces a file beside the config in one step, and returns its path.
    pub fn write_file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let (staged, path) = (self.dir().join("staged"), self.dir().join(name));
        fs::write(&staged, contents).expect("write a file");
        fs::rename(&staged, &path).expect("replace a file");
        path
    }

    /// `psync-proxy ARGS --config FILE`, for tests that drive the process themselves.
    pub fn command(&self, args: &[&str]) -> Command {
        // CI points this at each form of `cargo install`.
        let installed = std::env::var_os("PSYNC_TEST_BINARY").map(PathBuf::from);
        let binary = self.program.clone().or(installed).unwrap_or(PROXY_BINARY.into());
        let mut command = match &self.shell_setup {
            Some(setup) => {
                let mut shell = Command::new("sh");
                shell.args(["-c", &format!("{setup} && exec \"$@\""), "sh"]).arg(binary);
                shell
            }
            None => Command::new(binary),
        };
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("PSYNC_PROXY_") {
                command.env_remove(name);
            }
        }
        Keys::root().give_to(&mut command);
        command.args(args).arg("--config").arg(self.config_path());
        command.envs(self.environment.iter().cloned()).current_dir(self.dir());
        command
    }

    /// Runs a subcommand to its end; with no `args`, a start that is expected to fail.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Outcome {
        Outcome::of(&mut self.command(args))
    }

    /// The same for a subcommand that asks other nodes, whose admin ports differ here since all share one host.
    #[track_caller]
    pub fn run_with_peers(&self, args: &[&str], peers: &[&Self]) -> Outcome {
        Outcome::of(self.command(args).args(peers.iter().map(|peer| format!("--admin-port={}", peer.admin_port()))))
    }

    /// Kills the proxy if it runs, starts it, and waits until both ports are open.
    #[track_caller]
    pub fn restart(&mut self) {
        self.kill();
        let mut process = Process::spawn(&mut self.command(&[]), &self.log_path());
        wait_for("the proxy to start", || {
            assert_eq!(process.exited(), None, "the proxy did not start");
            http(self.admin_port(), "GET", "/healthz", &[])
        });
        self.process = Some(process);
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// SIGTERM, and a wait for the exit.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.process().signal(Signal::TERM);
        self.wait_exit()
    }

    #[track_caller]
    pub fn wait_exit(&mut self) -> ExitStatus {
        self.process.take().expect("the proxy is running").wait()
    }

    pub fn sighup(&self) {
        self.process().signal(Signal::HUP);
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the proxy is running")
    }

    /// Where replicas connect.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    pub fn admin_port(&self) -> u16 {
        self.admin_port.number()
    }

    /// The working directory, which holds the config, the log and the data directory.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir().join("psync-proxy.toml")
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir().join("data")
    }

    /// The files in the data directory whose names end in `suffix`, sorted by name.
    pub fn files(&self, suffix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.data_dir()).expect("list the data directory").flatten();
        let paths = entries.map(|entry| entry.path());
        let mut paths: Vec<_> = paths.filter(|path| path.to_string_lossy().ends_with(suffix)).collect();
        paths.sort();
        paths
    }

    /// Everything logged so far, across restarts.
    pub fn log(&self) -> String {
        read_log(&self.log_path())
    }

    /// Waits for a log line that contains all of `words`, and returns it.
    #[track_caller]
    pub fn wait_log(&self, words: &[&str]) -> String {
        wait_for(&format!("a log line with {words:?}"), || {
            let log = self.log();
            let line = log.lines().find(|line| words.iter().all(|word| line.contains(word)));
            line.map(str::to_owned).ok_or("none")
        })
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        http(self.admin_port(), "GET", path, &[]).expect("GET from the admin port")
    }

    #[track_caller]
    pub fn post(&self, path: &str) -> Response {
        http(self.admin_port(), "POST", path, &["Content-Length: 0"]).expect("POST to the admin port")
    }

    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        Metrics(self.get("/metrics").body)
    }

    /// The sum of the series that match; see [`Metrics`].
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        self.metrics().sum(selector)
    }

    /// The same as a whole number.
    #[track_caller]
    pub fn count(&self, selector: &str) -> u64 {
        self.metric(selector) as u64
    }

    /// Full syncs that this process has served.
    #[track_caller]
    pub fn full_syncs(&self) -> u64 {
        self.count(r#"downstream_syncs_total{kind="full"}"#)
    }

    #[track_caller]
    pub fn partial_syncs(&self) -> u64 {
        self.count(r#"downstream_syncs_total{kind="partial"}"#)
    }

    /// Replicas that this process has lost or dropped, for whatever reason.
    #[track_caller]
    pub fn disconnects(&self) -> u64 {
        self.count("downstream_disconnects_total")
    }

    /// Waits for `count` replicas to be `waiting`, `snapshot`, `loading` or `online`.
    #[track_caller]
    pub fn wait_replicas(&self, state: &str, count: u64) {
        let selector = format!("replicas{{state={state:?}}}");
        wait_eq(&selector, count, || self.count(&selector));
    }

    /// A part of `/status` by JSON pointer, such as `/upstream/link`; `""` is all. Null if absent.
    #[track_caller]
    pub fn status(&self, pointer: &str) -> Value {
        self.get("/status").json().pointer(pointer).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_status(&self, pointer: &str, wanted: impl Into<Value>) {
        wait_eq(pointer, wanted.into(), || self.status(pointer));
    }

    /// Waits for the upstream link to be `down`, `waiting`, `holding`, `syncing` or `up`.
    #[track_caller]
    pub fn wait_link(&self, state: &str) {
        self.wait_status("/upstream/link", state);
    }

    /// The head: everything received so far.
    #[track_caller]
    pub fn offset(&self) -> u64 {
        self.status("/history/offset").as_u64().expect("the proxy has a history")
    }

    /// Waits until the proxy has the master's id, and all that the master has written by now.
    #[track_caller]
    pub fn wait_caught_up(&self, master: &Server) {
        let offset = master.offset();
        wait_until("the proxy to catch up", || {
            let history = self.status("/history");
            history["id"] == master.id() && history["offset"].as_u64() >= Some(offset)
        });
    }

    /// `POST /snapshot/refresh`, and a wait for that fetch to end. An error says why it failed.
    #[track_caller]
    pub fn refresh(&self) -> Result<(), String> {
        let response = self.post("/snapshot/refresh");
        assert_eq!(response.code, 202, "{response:?}");
        let before = response.json()["finished"].as_u64().expect("a count of fetches");
        let fetch = wait_for("the fetch to end", || {
            let fetch = self.status("/fetch");
            if fetch["finished"].as_u64() > Some(before) { Ok(fetch) } else { Err(fetch) }
        });
        fetch["last_error"].as_str().map_or(Ok(()), |error| Err(error.to_owned()))
    }

    /// A new connection to the Redis port, not logged in.
    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }

    /// INFO, from a proxy that asks for no password.
    #[track_caller]
    pub fn info(&self) -> Info {
        Info::parse(self.client().run(&["INFO"]).text())
    }

    fn log_path(&self) -> PathBuf {
        self.dir().join("proxy.log")
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        print_log_on_failure(&format!("proxy on port {}", self.port()), &self.log_path(), 80);
        // A task that panics need not take the process down, so no other check would notice.
        if !std::thread::panicking() {
            let log = self.log();
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
        }
    }
}
