//! `restore --at` and `--offset` take the master, the proxy and every replica back to one point.

use std::io::Write;
use std::process::Stdio;

use super::*;

struct Site {
    master: Server,
    proxy: Proxy,
    replica: Server,
}

impl Site {
    fn start(master: &[&str], proxy: &str, replica: &[&str]) -> Self {
        let master = Server::start(&[QUIET, master].concat());
        write_at_random(&master, 100);
        let proxy = Proxy::synced(master.port(), proxy);
        let replica = Server::replica_with(master.binary(), proxy.port(), replica);
        replica.wait_link_up();
        Self { master, proxy, replica }
    }

    /// Returns the moment before a FLUSHALL, after which there are more writes.
    fn flush(&self) -> Moment {
        write_at_random(&self.master, 500);
        let before = Moment::of(&self.master, &self.proxy);
        self.master.run(&["FLUSHALL"]);
        self.master.run(&["SET", "later", "1"]);
        converged(&self.master, [&self.replica]);
        before
    }

    #[track_caller]
    fn restore(&self, options: &[&str]) -> Outcome {
        self.proxy.run(&[&["restore", "--yes"], options].concat())
    }

    fn settings(&self) -> [Reply; 4] {
        ["masteruser", "masterauth", "replica-read-only", "rdb-del-sync-files"]
            .map(|name| self.master.run(&["CONFIG", "GET", name]))
    }

    /// Kills a restore once the master has a part of the stream.
    fn interrupt(&self, options: &[&str]) {
        let port = Port::reserve();
        let relay = Relay::start(port.number());
        relay.stop_after(MIB as u64);
        let addresses = ["--serve-on", &loopback(port.number()).to_string(), "--proxy-address", &relay.address()];
        let mut command = self.proxy.command(&[&["restore", "--yes"], options, &addresses].concat());
        let _killed = Process::spawn(&mut command, &self.proxy.dir().join("restore.log"));
        relay.wait_stopped();
        self.master.wait_link_up();
        self.proxy.wait_link("waiting");
    }

    #[track_caller]
    fn assert_at(&self, digest: &str) {
        assert_eq!(self.master.info().text("role"), "master");
        assert_eq!(self.master.digest(), digest);
        assert!(!self.proxy.data_dir().join("restore-journal").exists());
        converged(&self.master, [&self.replica]);
        write_at_random(&self.master, 50);
        converged(&self.master, [&self.replica]);
    }
}

#[test]
fn a_flushall_is_undone_everywhere_with_no_fork() {
    let site = Site::start(
        &["requirepass s3cret", "masterauth other"],
        "upstream.password = 's3cret'",
        &["masterauth s3cret"],
    );
    let before = site.flush();
    let settings = site.settings();
    let flushed = site.master.digest();
    let line = succeeds(site.proxy.run(&["log", "--command", "flushall"])).stdout;
    let offset = line.split_whitespace().nth(2).unwrap();

    let asked = fails_with(site.proxy.run(&["restore", "--offset", offset]), "not confirmed").stderr;
    assert!(asked.contains("2 later writes") && asked.contains("beginning with FLUSHALL, SET"), "{asked}");
    assert!(asked.contains("psync-proxy export --output before-restore.aof"), "{asked}");
    assert_eq!(exported_digest(&site.master, &site.proxy, &[]), flushed);

    let outcome = succeeds(site.restore(&["--offset", offset]));
    assert!(outcome.stdout.starts_with("Restored: ") && !outcome.stderr.contains("s3cret"), "{outcome:?}");
    assert!(succeeds(site.restore(&["--offset", offset])).stdout.starts_with("Nothing to restore"));
    assert_eq!(site.settings(), settings);
    site.assert_at(&before.digest);
    assert_eq!(site.master.forks(), 1);
    assert!(!site.master.dir().join("dump.rdb").exists());
}

#[test]
fn random_points_are_reached_one_after_another_with_the_guard_on_and_writes_going_on() {
    let site = Site::start(&[], "guard.mode = 'hold'", &[]);
    let direct = Server::replica_of(site.master.port(), &[]);
    let second_tier = Proxy::synced(site.proxy.port(), "");
    let far = Server::replica_of(second_tier.port(), &[]);
    let moments = [(); 3].map(|()| {
        write_at_random(&site.master, fastrand::usize(1..500));
        Moment::of(&site.master, &site.proxy)
    });
    for moment in moments.iter().rev() {
        // The guard sees most of the keys go.
        site.master.populate(2000, 1);
        site.proxy.wait_status("/guard/last_keys", site.master.keys());
        succeeds(site.restore(&["--at", &moment.time]));
        site.assert_at(&moment.digest);
    }
    let load = Load::start(&site.master);
    succeeds(site.restore(&["--offset", &moments[0].offset]));
    load.advance(10);
    load.stop();
    converged(&site.master, [&site.replica, &direct, &far]);
    assert_eq!(site.proxy.count("guard_holding"), 0);
}

#[test]
fn a_killed_restore_goes_on_to_the_same_point_although_its_time_is_relative() {
    let site = Site::start(&["masterauth original"], "", &[]);
    let settings = site.settings();
    site.master.churn(3, 2 * MIB);
    let digest = site.master.digest();
    site.proxy.wait_caught_up(&site.master);
    // The first run has three seconds to start in.
    pass(Duration::from_millis(3100));
    site.master.run(&["FLUSHALL"]);
    let flushed = SystemTime::now();
    site.interrupt(&["--at", "3s ago"]);
    assert_ne!(site.settings(), settings);

    pass(Duration::from_millis(3200).saturating_sub(flushed.elapsed().unwrap()));
    assert!(succeeds(site.restore(&["--at", "3s ago"])).stderr.contains("finishes an interrupted restore"));
    assert_eq!(site.settings(), settings);
    site.assert_at(&digest);
}

#[test]
fn an_interrupted_restore_is_taken_back_by_a_plain_one() {
    let site = Site::start(&[], "", &[]);
    site.master.churn(3, 2 * MIB);
    let before = site.flush();
    let flushed = site.master.digest();
    site.interrupt(&["--offset", &before.offset]);
    assert!(succeeds(site.restore(&[])).stderr.contains("gives up the interrupted restore"));
    site.assert_at(&flushed);
}

#[test]
fn taking_it_back_runs_no_timed_command_late() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, &[QUIET, &["repl-backlog-size 16mb"]].concat());
    let proxy = Proxy::synced(master.port(), "snapshot.keep_for = '1h'");
    let replica = Server::replica_with(binary, proxy.port(), &[]);
    let site = Site { master, proxy, replica };
    site.master.churn(3, 2 * MIB);
    let point = site.master.offset().to_string();
    converged(&site.master, [&site.replica]);
    crate::late_replay::save_a_field(&site.master);
    site.proxy.wait_caught_up(&site.master);
    site.proxy.refresh().unwrap();
    let digest = site.master.digest();
    site.interrupt(&["--offset", &point]);
    succeeds(site.restore(&[]));
    site.assert_at(&digest);
}

#[test]
fn an_old_journal_does_not_pass_for_the_restore_that_is_asked_for_now() {
    let site = Site::start(&[], "", &[]);
    let before = site.flush();
    let point = serde_json::json!({
        "typed": format!("--offset {}", before.offset),
        "id": site.master.id(),
        "offset": before.offset.parse::<u64>().unwrap(),
    });
    succeeds(site.restore(&["--offset", &before.offset]));
    // What a kill just before the command's last step leaves.
    let journal = serde_json::json!({ "master": site.master.address(), "proxy": "a:1", "changes": [], "point": point });
    let path = site.proxy.write_file("data/restore-journal", journal.to_string());
    fs::File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(86_400)).unwrap();
    site.master.run(&["FLUSHALL"]);
    fails_with(site.restore(&["--offset", &before.offset]), "run this again");
    succeeds(site.restore(&["--offset", &before.offset]));
    site.assert_at(&before.digest);
}

#[test]
fn a_master_that_cannot_reach_the_command_keeps_its_data() {
    let site = Site::start(&[], "", &[]);
    let before = site.flush();
    let settings = site.settings();
    let flushed = site.master.digest();
    let nobody = Port::reserve();
    let addresses = ["--serve-on", "127.0.0.1:0", "--proxy-address", &loopback(nobody.number()).to_string()];
    fails_with(site.restore(&[&["--offset", &before.offset, "--timeout", "1"], &addresses[..]].concat()), "--serve-on");
    assert_eq!(site.settings(), settings);
    site.assert_at(&flushed);
    assert_eq!(full_syncs_taken(&site.replica), 1);
}

#[test]
fn its_port_gives_nothing_to_others_and_a_failover_during_the_question_stops_it() {
    let site = Site::start(&[], "", &[]);
    let before = site.flush();
    let log = site.proxy.dir().join("restore.log");
    let port = Port::reserve();
    let nobody = Port::reserve();
    let serve_on = loopback(port.number()).to_string();
    let elsewhere = loopback(nobody.number()).to_string();
    let mut command = site.proxy.command(&["restore", "--offset", &before.offset]);
    let mut asking = command.stdin(Stdio::piped()).stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
    wait_until("the question", || read_log(&log).contains("Go on?"));
    site.master.follow(nobody.number());
    site.master.promote();
    asking.stdin.take().unwrap().write_all(b"yes\n").unwrap();
    assert_eq!(asking.wait().unwrap().code(), Some(1));
    assert!(read_log(&log).contains("changed while the question stood open"));

    site.proxy.wait_caught_up(&site.master);
    let options =
        ["restore", "--yes", "--offset", &before.offset, "--serve-on", &serve_on, "--proxy-address", &elsewhere];
    let _waiting = Process::spawn(&mut site.proxy.command(&options), &log);
    let mut stranger = wait_for("the port", || Client::try_connect(port.number()));
    assert!(stranger.call(&["AUTH", "guess"]).error().starts_with("WRONGPASS"));
    assert!(stranger.call(&["PSYNC", "?", "-1"]).error().starts_with("NOAUTH"));
}

#[test]
fn damage_is_found_before_the_master_drops_anything() {
    let site = Site::start(&[], "", &[]);
    let before = site.flush();
    let flushed = site.master.digest();
    flip_middle_byte(&site.proxy.files(".rdb")[0]);
    fails_with(site.restore(&["--offset", &before.offset]), "damaged");
    site.assert_at(&flushed);
}

#[test]
fn a_master_without_config_is_restored_too() {
    let site = Site::start(&["rename-command CONFIG \"\""], "", &[]);
    let before = site.flush();
    succeeds(site.restore(&["--offset", &before.offset]));
    site.assert_at(&before.digest);
}

#[test]
fn under_sentinel_it_refuses_until_the_sentinels_are_stopped() {
    let master = Server::start(QUIET);
    let mut sentinel = Server::sentinel(&[&format!("sentinel monitor main 127.0.0.1 {} 1", master.port())]);
    let config = format!("upstream.sentinel = {{ addresses = ['{}'], master_name = 'main' }}", sentinel.address());
    let proxy = Proxy::synced(master.port(), &config);
    let site = Site { replica: Server::replica_of(proxy.port(), &[]), master, proxy };
    let before = site.flush();
    let watchers = || site.master.run(&["PUBSUB", "NUMSUB", "__sentinel__:hello"]).array()[1].int();
    wait_eq("the Sentinel's subscription", 1, watchers);
    fails_with(site.restore(&["--offset", &before.offset]), "Sentinels watch the master");
    sentinel.kill();
    wait_eq("the Sentinel's subscription", 0, watchers);
    succeeds(site.restore(&["--offset", &before.offset]));
    site.assert_at(&before.digest);
}

#[test]
fn a_cluster_node_and_a_second_tier_are_refused_with_the_reason() {
    let bus = Port::reserve();
    let bus_port = format!("cluster-port {}", bus.number());
    // Before Redis 7 the bus can only be on a port that the test has not reserved.
    if Binary::chosen().version >= (7, 0) {
        let node = Server::start(&["cluster-enabled yes", &bus_port]);
        let proxy = Proxy::synced(node.port(), "");
        fails_with(proxy.run(&["restore", "--yes", "--at", "now"]), "Cluster node");
    }
    let site = Site::start(&[], "", &[]);
    let second_tier = Proxy::synced(site.proxy.port(), "");
    fails_with(second_tier.run(&["restore", "--yes", "--at", "now"]), "follows the master itself");
}

#[test]
fn any_restore_across_a_timed_command_needs_the_flag() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let mut master = Server::start_with(binary, QUIET);
    master.populate(10, 10);
    let proxy = Proxy::synced(master.port(), "guard.mode = 'hold'");
    write_timed_command(&master);
    let offset = master.offset().to_string();
    master.run(&["SET", "later", "1"]);
    fails_with(proxy.run(&["restore", "--yes", "--offset", &offset]), "HPERSIST at offset");
    succeeds(proxy.run(&["restore", "--yes", "--offset", &offset, "--allow-timed-commands"]));
    assert_eq!(master.run(&["EXISTS", "later"]).int(), 0);

    proxy.wait_status("/guard/last_keys", master.keys());
    master.restart_empty();
    proxy.wait_link("holding");
    fails_with(proxy.run(&["restore", "--yes"]), "--allow-timed-commands");
    assert_eq!(master.keys(), 0);
    succeeds(proxy.run(&["restore", "--yes", "--allow-timed-commands"]));
    assert!(master.keys() > 10);
}

#[test]
fn a_master_whose_upgrade_was_rolled_back_is_not_sent_a_snapshot_that_it_cannot_load() {
    let (Some(new), Some(old)) = (REDIS_8_8.binary(), REDIS_7_0.binary()) else { return };
    let mut master = Server::start_with(new, QUIET);
    master.populate(10, 10);
    let relay = Relay::start(master.port());
    let proxy = Proxy::synced(relay.port(), "guard.mode = 'hold'");
    master.kill();
    let master = Server::start_with(old, QUIET);
    relay.point_at(master.port());
    proxy.wait_link("holding");
    for options in [&["restore", "--yes"][..], &["restore", "--yes", "--offset", "0"]] {
        fails_with(proxy.run(options), "which the master cannot load");
        assert_eq!(master.info().text("role"), "master");
    }
}
