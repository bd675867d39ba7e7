//! One real server, in a temporary directory and on a port that it keeps across restarts.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Binary, Client, Info, Port, Process, Reply};
use super::{encode, print_log_on_failure, read_log, wait_for, wait_until};

/// For a master whose offset must move only when the test writes. Valkey 9 still sends one PING,
/// as its first replica attaches.
pub const NO_PINGS: &str = "repl-ping-replica-period 3600";

#[derive(Debug)]
pub struct Server {
    // Declared first, so that it is gone before its directory and port are.
    process: Option<Process>,
    binary: &'static Binary,
    sentinel: bool,
    password: Option<String>,
    port: Port,
    dir: TempDir,
}

impl Server {
    /// Starts [`Binary::chosen`]. `config` is lines of redis.conf, such as `"requirepass secret"`.
    pub fn start(config: &[&str]) -> Self {
        Self::start_with(Binary::chosen(), config)
    }

    pub fn start_with(binary: &'static Binary, config: &[&str]) -> Self {
        let mut lines = vec!["save \"\"", "repl-diskless-sync-delay 0"];
        if binary.version >= (7, 0) {
            lines.push("enable-debug-command yes");
        }
        lines.extend(config);
        Self::create(binary, false, &lines)
    }

    /// Starts a replica of whatever listens on `port`. It does not wait for the sync.
    pub fn replica_of(port: u16, config: &[&str]) -> Self {
        Self::replica_with(Binary::chosen(), port, config)
    }

    pub fn replica_with(binary: &'static Binary, port: u16, config: &[&str]) -> Self {
        let replicaof = format!("replicaof 127.0.0.1 {port}");
        Self::start_with(binary, &[&[replicaof.as_str()], config].concat())
    }

    /// Starts a Sentinel. `config` is lines of sentinel.conf.
    pub fn sentinel(config: &[&str]) -> Self {
        Self::sentinel_with(Binary::chosen(), config)
    }

    pub fn sentinel_with(binary: &'static Binary, config: &[&str]) -> Self {
        Self::create(binary, true, config)
    }

    fn create(binary: &'static Binary, sentinel: bool, config: &[&str]) -> Self {
        let dir = TempDir::with_prefix("psync-server-").expect("create a directory");
        let port = Port::reserve();
        let mut server = Self { process: None, binary, sentinel, password: None, port, dir };
        let place = format!("bind 127.0.0.1\nport {}\ndir {:?}\n", server.port(), server.dir());
        fs::write(server.config_path(), place).expect("write the config");
        server.restart_with(config);
        server
    }

    /// Kills the server if it runs, and starts it with whatever its directory holds.
    /// Returns once it has loaded that.
    pub fn restart(&mut self) {
        self.restart_with(&[]);
    }

    /// Restarts with more lines at the end of the config file, where they override earlier ones.
    pub fn restart_with(&mut self, config: &[&str]) {
        if matches!(self.begin_restart_with(config), Reply::Error(line) if line.starts_with("LOADING")) {
            // Its flag would not do: a replica may be loading its master's snapshot already.
            wait_until("the server to load its files", || {
                self.log().rsplit("Server initialized").next().is_some_and(|run| run.contains("Ready to accept"))
            });
        }
    }

    /// The same, but returns its first answer to PING, which may come while it loads.
    pub fn begin_restart_with(&mut self, config: &[&str]) -> Reply {
        self.kill();
        let text = fs::read_to_string(self.config_path()).expect("read the config");
        fs::write(self.config_path(), text + &config.join("\n") + "\n").expect("write the config");
        if let Some(password) = config.iter().find_map(|line| line.strip_prefix("requirepass ")) {
            self.password = Some(password.to_owned());
        }
        let mut command = self.binary.command();
        command.arg(self.config_path()).args(self.sentinel.then_some("--sentinel"));
        let mut process = Process::spawn(&mut command, &self.log_path());
        let answer = wait_for("the server to start", || {
            assert_eq!(process.exited(), None, "the server did not start");
            self.try_client()?.try_call(&["PING"])
        });
        self.process = Some(process);
        answer
    }

    /// Restarts without the RDB file that a save or a sync may have left.
    pub fn restart_empty(&mut self) {
        self.kill();
        let _ = fs::remove_file(self.dir().join("dump.rdb"));
        self.restart();
    }

    /// `kill -9`, for a running save too.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// `SHUTDOWN SAVE`: the RDB keeps the replication id and offset for the next start.
    pub fn shutdown(&mut self) {
        let reply = self.client().try_call(&["SHUTDOWN", "SAVE"]);
        assert!(reply.is_err(), "SHUTDOWN was answered: {reply:?}");
        self.process.take().expect("the server is running").wait();
    }

    pub fn freeze(&self) {
        self.process().freeze();
    }

    pub fn thaw(&self) {
        self.process().thaw();
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the server is running")
    }

    pub fn binary(&self) -> &'static Binary {
        self.binary
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn log(&self) -> String {
        read_log(&self.log_path())
    }

    /// The `requirepass` of its config, with which the harness logs in.
    pub fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }

    /// Changes `requirepass` until the next restart.
    pub fn set_password(&mut self, password: &str) {
        self.set("requirepass", password);
        self.password = Some(password.to_owned());
    }

    /// A new connection, logged in.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("connect to the server")
    }

    pub fn try_client(&self) -> io::Result<Client> {
        log_in(self.port(), self.password())
    }

    /// Runs one command on a new connection, and panics on an error reply.
    #[track_caller]
    pub fn run(&self, command: &[&str]) -> Reply {
        self.client().run(command)
    }

    /// The child of a full sync outlives the sync by a moment, and `SAVE` is refused until it has gone.
    #[track_caller]
    pub fn save(&self) {
        wait_until("the server to have no child", || self.info().number("rdb_bgsave_in_progress") == 0);
        self.run(&["SAVE"]);
    }

    /// For a command that may run twice. It is sent again if the server hangs up on it, which Sentinel makes a
    /// server do to all clients with each change of role. An error reply is returned like any other.
    #[track_caller]
    pub fn call_until_answered(&self, command: &[&str]) -> Reply {
        wait_for(&format!("a reply to {command:?}"), || match self.try_client() {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => panic!("no server to ask {command:?}"),
            client => client?.try_call(command),
        })
    }

    /// `CONFIG SET`.
    #[track_caller]
    pub fn set(&self, setting: &str, value: &str) {
        self.run(&["CONFIG", "SET", setting, value]);
    }

    /// `REPLICAOF` whatever listens on `port`.
    #[track_caller]
    pub fn follow(&self, port: u16) {
        self.call_until_answered(&["REPLICAOF", "127.0.0.1", &port.to_string()]).text();
    }

    #[track_caller]
    pub fn promote(&self) {
        self.run(&["REPLICAOF", "NO", "ONE"]);
    }

    #[track_caller]
    pub fn info(&self) -> Info {
        Info::parse(self.call_until_answered(&["INFO"]).text())
    }

    pub fn id(&self) -> String {
        self.info().text("master_replid")
    }

    pub fn offset(&self) -> u64 {
        self.info().number("master_repl_offset")
    }

    /// Full syncs that this server has been asked for.
    pub fn sync_full(&self) -> u64 {
        self.info().number("sync_full")
    }

    pub fn forks(&self) -> u64 {
        self.info().number("total_forks")
    }

    /// Keys in all databases.
    pub fn keys(&self) -> u64 {
        let count = |line: &String| line.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok();
        self.info().0.values().filter_map(count).sum()
    }

    #[track_caller]
    pub fn digest(&self) -> String {
        self.call_until_answered(&["DEBUG", "DIGEST"]).text().to_owned()
    }

    pub fn link_up(&self) -> bool {
        self.info().text("master_link_status") == "up"
    }

    #[track_caller]
    pub fn wait_link_up(&self) {
        wait_until("the replica's link to come up", || self.link_up());
    }

    /// Adds `keys` keys of `size` random bytes each to database 0.
    pub fn populate(&self, keys: usize, size: usize) {
        let prefix = fastrand::u32(..);
        self.write_values(0, keys, size, |n| format!("key:{prefix}:{n}"));
    }

    /// Sends at least `bytes` through the stream, while the dataset grows by at most 128 KiB.
    /// Counters among the values keep a lost or repeated stretch from going unnoticed.
    pub fn churn(&self, db: u8, bytes: usize) {
        const SIZE: usize = 8 * 1024;
        self.write_values(db, bytes.div_ceil(SIZE), SIZE, |n| format!("churn:{}", n % 16));
    }

    fn write_values(&self, db: u8, count: usize, size: usize, key: impl Fn(usize) -> String) {
        let mut client = self.client();
        client.run(&["SELECT", &db.to_string()]);
        let mut value = vec![0; size];
        fastrand::fill(&mut value);
        let batch = (128 * 1024 / size.max(1)).clamp(1, 1000);
        for first in (0..count).step_by(batch) {
            let set = |n| encode(&[b"SET", key(n).as_bytes(), &value]);
            let mut commands: Vec<_> = (first..count.min(first + batch)).map(set).collect();
            commands.push(encode(&["INCR", "batches"]));
            for reply in client.pipeline(&commands).expect("write to the server") {
                assert!(!matches!(reply, Reply::Error(_)), "a write failed: {reply:?}");
            }
        }
    }

    /// An error while the server is away, or refuses as it does while loading.
    fn ask(&self, command: &[&str]) -> io::Result<String> {
        match self.try_client()?.try_call(command)? {
            Reply::Text(text) => Ok(text),
            refusal => Err(io::Error::other(format!("{refusal:?}"))),
        }
    }

    fn config_path(&self) -> PathBuf {
        self.dir().join("server.conf")
    }

    fn log_path(&self) -> PathBuf {
        self.dir().join("server.log")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let title = format!("{} on port {}", self.binary.name(), self.port());
        print_log_on_failure(&title, &self.log_path(), 15);
    }
}

pub(super) fn log_in(port: u16, password: Option<&str>) -> io::Result<Client> {
    let mut client = Client::try_connect(port)?;
    if let Some(password) = password {
        client.try_call(&["AUTH", password])?;
    }
    Ok(client)
}

/// Waits until every replica has its link up, and the master's id, offset and `DEBUG DIGEST`.
/// Stop the writes first.
#[track_caller]
pub fn converged<'a>(master: &Server, replicas: impl IntoIterator<Item = &'a Server>) {
    for replica in replicas {
        wait_for(&format!("the replica on port {} to converge", replica.port()), || {
            let infos = [master.ask(&["INFO"])?, replica.ask(&["INFO"])?].map(|info| Info::parse(&info));
            let [wanted, seen] =
                infos.each_ref().map(|info| (info.text("master_replid"), info.text("master_repl_offset")));
            let link = infos[1].text("master_link_status");
            if seen != wanted || link != "up" {
                return Err(io::Error::other(format!("master {wanted:?}, replica {seen:?}, link {link}")));
            }
            // Only now, since a digest reads every key.
            match [master.ask(&["DEBUG", "DIGEST"])?, replica.ask(&["DEBUG", "DIGEST"])?] {
                [wanted, seen] if seen == wanted => Ok(()),
                digests => Err(io::Error::other(format!("equal offsets, but the digests are {digests:?}"))),
            }
        });
    }
}
