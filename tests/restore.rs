//! `psync-proxy restore`: a master that lost its data gets it back from the proxy.

mod interrupted;
mod next_restart;
mod nodes;

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use crate::harness::*;

const HOLD: &str = "guard.mode = 'hold'\n";
const MIB: usize = 1 << 20;

/// A master, a proxy with the guard on, and a replica behind it.
struct Site {
    master: Server,
    proxy: Proxy,
    replica: Server,
    /// Of the master, before its crash.
    digest: String,
}

impl Site {
    fn start(master: &[&str], proxy: &str, replica: &[&str]) -> Self {
        let master = Server::start(master);
        master.populate(500, 100);
        let proxy = Proxy::synced(master.port(), &format!("{HOLD}{proxy}"));
        let replica = Server::replica_of(proxy.port(), replica);
        replica.wait_link_up();
        Self { master, proxy, replica, digest: String::new() }
    }

    fn plain() -> Self {
        Self::start(&[], "", &[])
    }

    /// In steps, since a burst that outruns a busy disk costs the proxy its snapshot.
    fn write(&self, bytes: usize) {
        for done in (0..bytes).step_by(4 * MIB) {
            let before = self.master.offset();
            self.master.churn(3, (bytes - done).min(4 * MIB));
            let written = || self.proxy.status("/backlog/written_offset").as_u64();
            wait_until("the proxy's disk", || written() >= Some(before));
        }
    }

    /// Writes `bytes` more, then restarts the master empty.
    fn crash_after(&mut self, bytes: usize) {
        self.master.run(&["SET", "expiring", "value", "EX", "3600"]);
        self.write(bytes);
        converged(&self.master, [&self.replica]);
        self.crash();
    }

    fn crash(&mut self) {
        self.proxy.wait_caught_up(&self.master);
        self.proxy.wait_status("/guard/last_keys", self.master.keys());
        self.digest = self.master.digest();
        self.master.restart_empty();
        self.proxy.wait_link("holding");
    }

    #[track_caller]
    fn restore(&self, options: &[&str]) -> Outcome {
        self.proxy.run(&[&["restore", "--yes"], options].concat())
    }

    /// A restore that runs in the background, and is killed when dropped.
    fn spawn_restore(&self, options: &[&str]) -> Process {
        let mut command = self.proxy.command(&[&["restore", "--yes"], options].concat());
        Process::spawn(&mut command, &self.proxy.dir().join("restore.log"))
    }

    fn journal(&self) -> PathBuf {
        self.proxy.data_dir().join("restore-journal")
    }

    /// The data is back, and new writes reach the replica without another full sync anywhere.
    #[track_caller]
    fn assert_restored(&self) {
        assert_eq!(self.master.info().text("role"), "master");
        assert_eq!(self.master.digest(), self.digest);
        assert_eq!(self.proxy.status("/upstream/link"), "up");
        assert!(!self.journal().exists());
        self.master.churn(3, 100_000);
        converged(&self.master, [&self.replica]);
        assert_eq!(self.master.sync_full(), 0);
        assert_eq!(self.replica.log().matches("Full resync from").count(), 1);
        assert_eq!(self.proxy.count("guard_holding"), 0);
    }

    #[track_caller]
    fn assert_untouched(&self, keys: u64) {
        assert_eq!(self.master.info().text("role"), "master");
        assert_eq!(self.master.keys(), keys);
        assert!(!self.journal().exists());
        self.proxy.wait_link("holding");
        assert_eq!(self.replica.digest(), self.digest);
    }
}

fn settings(server: &Server) -> Vec<Reply> {
    let names = ["masteruser", "masterauth", "tls-replication", "replica-read-only", "rdb-del-sync-files"];
    names.map(|name| server.run(&["CONFIG", "GET", name])).into()
}

#[track_caller]
fn succeeds(outcome: Outcome) -> Outcome {
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    outcome
}

#[track_caller]
fn fails_with(outcome: Outcome, words: &str) {
    assert!(outcome.code == Some(1) && outcome.stderr.contains(words), "{outcome:?}");
}

#[test]
fn the_master_gets_its_data_back_and_keeps_its_settings() {
    let mut site = Site::start(
        &["requirepass s3cret", "masteruser other", "masterauth 0ther", "replica-read-only no"],
        "upstream.password = 's3cret'",
        &["masterauth s3cret"],
    );
    site.crash_after(2 * MIB);
    site.master.run(&["SET", "written-since", "1"]);
    let before = settings(&site.master);

    let Outcome { stdout, stderr, .. } = succeeds(site.restore(&[]));
    assert!(stdout.starts_with("Restored: "), "{stdout}");
    assert!(stderr.contains("which now has 1 key."), "{stderr}");
    assert!(!stderr.contains("s3cret") && !stderr.contains("0ther"), "{stderr}");
    let relative_expiries = site.master.binary().version < (7, 0);
    assert_eq!(stderr.contains("lengthens expiries"), relative_expiries, "{stderr}");
    assert_eq!(settings(&site.master), before);
    site.assert_restored();
}

#[test]
#[ignore = "slow"]
fn the_proxy_does_not_follow_the_master_during_a_long_replay() {
    let mut site = Site::plain();
    site.crash_after(300 * MIB);
    let history = site.proxy.status("/history");
    let head = site.proxy.offset();

    // The relay stops the replay halfway, for as long as it takes the proxy to look at the master.
    let relay = Relay::start(site.proxy.port());
    relay.stop_after(150 * MIB as u64);
    let mut restore = site.spawn_restore(&["--proxy-address", &relay.address()]);
    relay.wait_stopped();
    holds_for("the proxy keeps its head", Duration::from_secs(3), || {
        site.proxy.status("/history") == history && site.proxy.status("/upstream/link") != "up"
    });
    assert_eq!(site.master.info().text("role"), "slave");
    assert!(site.master.offset() < head);
    relay.resume();

    assert!(restore.wait().success());
    let log = read_log(&site.proxy.dir().join("restore.log"));
    assert!(log.contains("Replaying later writes: "), "{log}");
    assert_eq!(site.master.info().number("second_repl_offset"), head + 1);
    site.assert_restored();
}

#[test]
fn writes_that_no_replica_received_are_restored_too() {
    let mut site = Site::plain();
    site.replica.freeze();
    site.write(20 * MIB);
    site.crash();
    succeeds(site.restore(&[]));
    site.replica.thaw();
    site.assert_restored();
}

#[test]
fn a_master_that_restarts_from_an_old_save_is_brought_up_to_date() {
    let mut site = Site::plain();
    site.master.save();
    site.master.churn(0, 4 * MIB);
    site.master.populate(1_000, 10);
    converged(&site.master, [&site.replica]);
    site.proxy.wait_status("/guard/last_keys", site.master.keys());
    site.digest = site.master.digest();
    site.master.restart();
    site.proxy.wait_link("holding");
    succeeds(site.restore(&[]));
    site.assert_restored();
}

#[test]
fn a_second_proxy_resumes_by_itself() {
    let mut site = Site::plain();
    let second = Proxy::synced(site.master.port(), HOLD);
    second.wait_status("/guard/last_keys", site.master.keys());
    site.crash_after(MIB / 4);
    second.wait_link("holding");
    succeeds(site.restore(&[]));
    second.wait_link("up");
    second.wait_caught_up(&site.master);
    site.assert_restored();
}

#[test]
fn a_proxy_on_a_new_volume_points_to_the_replicas_which_can_restore_by_hand() {
    let mut site = Site::plain();
    site.crash_after(MIB);
    site.proxy.kill();
    fs::remove_dir_all(site.proxy.data_dir()).unwrap();
    site.proxy.restart();
    site.proxy.wait_link("up");
    wait_eq("the guard", 1, || site.proxy.count("guard_holding"));
    fails_with(site.restore(&[]), "replicas that have more");

    // The steps of docs/guides/restore.md.
    site.replica.promote();
    site.master.follow(site.replica.port());
    converged(&site.replica, [&site.master]);
    site.master.promote();
    site.proxy.wait_caught_up(&site.master);
    site.replica.follow(site.proxy.port());
    converged(&site.master, [&site.replica]);
    assert_eq!(site.replica.digest(), site.digest);
}

#[test]
fn a_crash_inside_a_transaction_restores_what_came_before_it() {
    let mut master = Server::start(&["repl-ping-replica-period 3600"]);
    master.populate(100, 100);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), HOLD);
    master.run(&["SET", "whole", "1"]);
    proxy.wait_caught_up(&master);
    proxy.wait_status("/guard/last_keys", master.keys());
    let (digest, offset) = (master.digest(), master.offset());

    relay.stop_after(5_000);
    let mut client = master.client();
    for command in [&["MULTI"][..], &["SET", "a", "1"], &["SET", "b", &"x".repeat(10_000)], &["EXEC"]] {
        client.run(command);
    }
    wait_eq("the proxy's head", offset + 5_000, || proxy.offset());
    master.restart_empty();
    relay.cut();
    relay.resume();
    proxy.wait_link("holding");

    succeeds(proxy.run(&["restore", "--yes"]));
    assert_eq!((master.digest(), master.sync_full()), (digest, 0));
}

#[test]
fn it_says_what_it_will_overwrite_and_asks_first() {
    let mut site = Site::plain();
    site.crash_after(MIB);
    site.master.run(&["MSET", "a", "1", "b", "2"]);
    let answering = |answer: &str| {
        let mut command = site.proxy.command(&["restore"]);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(answer.as_bytes()).unwrap();
        wait_for("the restore to end", || child.try_wait().unwrap().ok_or("running"));
        child.wait().unwrap().code()
    };

    let unanswered = site.proxy.run(&["restore"]);
    let notice = format!("overwrite the master at {}, which now has 2 keys", site.master.address());
    assert!(unanswered.stderr.contains(&notice), "{unanswered:?}");
    fails_with(unanswered, "--yes");
    assert_eq!(answering("no\n"), Some(1));
    site.assert_untouched(2);

    assert_eq!(answering("yes\n"), Some(0));
    site.assert_restored();
}

#[test]
fn a_replication_user_that_may_not_restore_needs_an_admin() {
    let mut site = Site::start(
        &[
            "requirepass harness",
            "user repl on >s3cret +psync +replconf +ping +info",
            "user admin on >adm1n +info +config +replicaof",
        ],
        "upstream.username = 'repl'\nupstream.password = 's3cret'",
        &["masteruser repl", "masterauth s3cret"],
    );
    site.crash_after(MIB);
    let before = settings(&site.master);
    fails_with(site.restore(&[]), "--user and --password-file");
    fails_with(site.restore(&["--user", "admin"]), "--user needs a password");

    // Refused only at REPLICAOF, when the settings have already been changed.
    site.master.run(&["ACL", "SETUSER", "repl", "+config"]);
    fails_with(site.restore(&[]), "does not permit REPLICAOF");
    assert_eq!(settings(&site.master), before);
    site.assert_untouched(0);

    let file = site.proxy.write_file("admin-password", "adm1n\n");
    succeeds(site.restore(&["--user", "admin", "--password-file", file.to_str().unwrap()]));
    assert_eq!(settings(&site.master), before);
    site.assert_restored();

    site.proxy.env("PSYNC_PROXY_RESTORE_PASSWORD", "wrong");
    fails_with(site.restore(&["--user", "admin"]), "WRONGPASS");
}

#[test]
fn without_a_snapshot_it_changes_nothing_and_names_the_replica_that_can_donate_one() {
    let small = "storage.backlog_size = '1MiB'\n";
    let mut site = Site::start(&[], &format!("{small}snapshot.ask_replicas = false"), &[]);
    let behind = Server::replica_of(site.proxy.port(), &[]);
    // In steps, so that the replicas stay inside the backlog while the snapshot leaves it.
    while site.proxy.status("/snapshot/usable") == true {
        site.master.churn(0, MIB / 4);
        converged(&site.master, [&site.replica, &behind]);
    }
    behind.freeze();
    site.crash_after(10_000);
    wait_until("the replica to acknowledge everything", || {
        let replicas = site.proxy.status("/replicas");
        replicas.as_array().unwrap().iter().any(|each| each["lag_bytes"] == 0)
    });

    let named = format!("the most advanced replica is {}, which has everything", site.replica.address());
    fails_with(site.restore(&[]), &named);
    site.assert_untouched(0);

    let donors = format!("snapshot = {{ donors = ['{}'], refresh = 'on-demand' }}", site.replica.address());
    site.proxy.configure(&format!("{HOLD}{small}{donors}"));
    assert_eq!(site.proxy.post("/reload").code, 200);
    succeeds(site.restore(&[]));
    site.assert_restored();
}

#[test]
fn without_a_snapshot_it_takes_one_from_an_attached_replica() {
    let mut site = Site::start(&[], "storage.backlog_size = '1MiB'", &[]);
    while site.proxy.status("/snapshot/usable") == true {
        site.master.churn(0, MIB / 4);
        converged(&site.master, [&site.replica]);
    }
    site.crash_after(10_000);
    site.proxy.wait_status("/replicas/0/lag_bytes", 0);
    succeeds(site.restore(&[]));
    site.assert_restored();
}

#[test]
fn a_proxy_that_serves_nothing_while_it_holds_says_so() {
    let mut site = Site::start(&[], "downstream.serve_stale = false", &[]);
    site.crash_after(MIB);
    fails_with(site.restore(&[]), "downstream.serve_stale = true");
    site.assert_untouched(0);

    site.proxy.configure(HOLD);
    assert_eq!(site.proxy.post("/reload").code, 200);
    succeeds(site.restore(&[]));
    site.assert_restored();
}

#[test]
fn a_healthy_master_is_never_demoted() {
    let site = Site::plain();
    let id = site.master.id();
    let load = Load::start(&site.master);
    let outcome = succeeds(site.restore(&[]));
    load.stop();
    assert!(outcome.stdout.starts_with("Nothing to restore"), "{outcome:?}");
    assert_eq!(site.master.id(), id);
}

#[test]
fn it_works_over_tls_and_switches_tls_replication_back() {
    let Some(binary) = Binary::with_tls() else { return };
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let (cert, key) = (dir.path().join("cert.pem"), dir.path().join("key.pem"));
    fs::write(&cert, certified.cert.pem()).unwrap();
    fs::write(&key, certified.signing_key.serialize_pem()).unwrap();
    let files = format!("tls-cert-file {cert:?}\ntls-key-file {key:?}\ntls-ca-cert-file {cert:?}");
    let mut master = Server::start_with(binary, &[&files]);
    master.populate(100, 100);
    let tls = format!("downstream.tls = {{ cert_file = {cert:?}, key_file = {key:?} }}");
    let proxy = Proxy::synced(master.port(), &format!("{HOLD}{tls}"));
    proxy.wait_status("/guard/last_keys", master.keys());
    let (digest, before) = (master.digest(), settings(&master));
    master.restart_empty();
    proxy.wait_link("holding");

    succeeds(proxy.run(&["restore", "--yes"]));
    assert_eq!((master.digest(), settings(&master)), (digest, before));
}
