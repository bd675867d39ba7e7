//! `export --format rdb` has the master's data by way of a helper server, or fails and names the cause.

use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use super::*;

const TO_RDB: [&str; 3] = ["export", "--output", "dump.rdb"];

#[track_caller]
fn digest_of_export(master: &Server, proxy: &Proxy, options: &[&str]) -> String {
    succeeds(with_helper(proxy, master, &[&TO_RDB, options].concat()));
    load_rdb(master.binary(), &proxy.dir().join("dump.rdb"), &["databases 5000"]).digest()
}

#[test]
fn an_rdb_has_the_data_and_the_position_of_any_point_and_costs_no_fork() {
    let master = Server::start(&[QUIET, &["databases 5000"]].concat());
    write_at_random(&master, 100);
    let proxy = Proxy::synced(master.port(), "");
    write_at_random(&master, 500);
    let past = Moment::of(&master, &proxy);
    write_at_random(&master, 500);
    master.client().pipeline(&[encode(&["SELECT", "4321"]), encode(&["SET", "far", "out"])]).unwrap();
    proxy.wait_status("/guard/last_keys", master.keys());
    wait_until("the database to be recorded", || manifest(&proxy)["memo"]["profile"]["databases"] == 4322);

    assert_eq!(digest_of_export(&master, &proxy, &["--offset", &past.offset]), past.digest);
    assert_eq!(digest_of_export(&master, &proxy, &[]), master.digest());
    let check = Outcome::of(master.binary().check_rdb().arg(proxy.dir().join("dump.rdb"))).stdout;
    assert!(check.contains(&master.id()) && check.contains(&format!("repl-offset = '{}'", master.offset())), "{check}");

    let mut piped = helper_command(&proxy, &master, &["export", "--output", "-", "--format", "rdb"]);
    let file = proxy.write_file("piped", piped.output().unwrap().stdout);
    assert_eq!(load_rdb(master.binary(), &file, &["databases 5000"]).digest(), master.digest());
    assert_eq!(master.forks(), 1);
    let forced = succeeds(proxy.run(&[&TO_RDB[..], &["--format", "aof"]].concat()));
    assert!(forced.stderr.contains("skips all later writes"), "{forced:?}");
}

#[test]
fn a_helper_that_does_not_match_fails_the_export_and_names_the_cause() {
    let master = Server::start(&[QUIET, &["rename-command APPEND ADDTO"]].concat());
    let proxy = Proxy::synced(master.port(), "");
    let export = |options: &[&str]| with_helper(&proxy, &master, &[&TO_RDB, options].concat());
    master.churn(9, 1);
    fails_with(export(&["--server-arg", "--databases 2"]), "too few databases");
    fails_with(export(&["--server-arg", "--no-such-option 1"]), "no-such-option");
    master.run(&["ADDTO", "k", "secret"]);
    let outcome = fails_with(export(&[]), "ADDTO");
    assert!(outcome.stderr.contains("--rename-command") && !outcome.stderr.contains("secret"), "{outcome:?}");
    proxy.refresh().unwrap();
    proxy.wait_status("/reach/from_offset", proxy.status("/snapshot/offset"));
    fails_with(export(&["--server-arg", "--databases 2"]), "databases");

    fails_with(Outcome::of(proxy.command(&TO_RDB).env("PATH", "/nonexistent")), "PATH has no redis-server");
    fails_with(proxy.run(&[&TO_RDB[..], &["--server", "./absent"]].concat()), "cannot run the server program");
    fails_with(proxy.run(&[&TO_RDB[..], &["--server", "/bin/true"]].concat()), "does not answer --version");
    fails_with(with_helper(&proxy, &master, &["export", "--format", "rdb", "--output", "/dev/full"]), "No space left");
    assert!(!proxy.dir().join("dump.rdb").exists());

    master.run(&["ADDTO", "k", "more"]);
    assert_eq!(digest_of_export(&master, &proxy, &["--server-arg", "--rename-command APPEND ADDTO"]), master.digest());
}

#[test]
fn a_helper_of_another_format_is_refused() {
    let (Some(old), Some(new)) = (REDIS_6_2.binary(), REDIS_8_8.binary()) else { return };
    let servers = [old, new].map(|binary| Server::start_with(binary, &[]));
    for (master, helper, words) in [(0, 1, "cannot load what that writes"), (1, 0, "cannot load the snapshot's format")]
    {
        let proxy = Proxy::synced(servers[master].port(), "");
        fails_with(with_helper(&proxy, &servers[helper], &TO_RDB), words);
    }
}

/// A program that runs `setup` in a shell and then the server.
fn wrapper(proxy: &Proxy, master: &Server, setup: &str) -> String {
    let program = master.binary().command().get_program().to_owned();
    let script = format!("#!/bin/sh\n[ \"$1\" = --version ] || {{ {setup}; }}\nexec {program:?} \"$@\"\n");
    let path = proxy.write_file("wrapper", script);
    fs::set_permissions(&path, fs::Permissions::from_mode(0o700)).unwrap();
    path.display().to_string()
}

#[test]
fn a_helper_that_runs_out_of_memory_says_so() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["SETRANGE", "large", &(400 * MIB).to_string(), "x"]);
    let server = wrapper(&proxy, &master, "ulimit -d 300000");
    let export = proxy.command(&[&TO_RDB[..], &["--server", &server]].concat());
    fails_with(Outcome::of(&mut master.binary().with_libraries(export)), "too little memory");
}

#[test]
fn the_helper_has_no_port_and_is_gone_however_the_command_ends() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    master.run(&["SET", "k", "v"]);
    let (ids, temporary) = (proxy.dir().join("ids"), proxy.dir().join("temporary"));
    fs::create_dir(&temporary).unwrap();
    let server = wrapper(&proxy, &master, &format!("echo $$ $PPID > {ids:?}"));
    let signal =
        |pid: u32, signal| rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal);
    for (ending, kills_supervisor) in [(Signal::INT, false), (Signal::KILL, false), (Signal::KILL, true)] {
        // It stays at its question, with the helper running.
        let command = proxy.command(&["restore", "--keys", "*", "--server", &server]);
        let mut command = master.binary().with_libraries(command);
        let log = proxy.write_file("question", "");
        command.env("TMPDIR", &temporary).stdin(Stdio::piped()).stderr(fs::File::create(&log).unwrap());
        let mut restore = command.spawn().unwrap();
        wait_until("the question", || read_log(&log).contains("Go on?"));
        let pids = Vec::from_iter(read_log(&ids).split_whitespace().map(|pid| pid.parse::<u32>().unwrap()));
        assert_eq!(listening_ports(pids[0]), 0);
        let dir = fs::read_dir(&temporary).unwrap().next().unwrap().unwrap();
        assert_eq!(dir.metadata().unwrap().permissions().mode() & 0o777, 0o700);

        if kills_supervisor {
            signal(pids[1], Signal::KILL).unwrap();
        }
        signal(restore.id(), ending).unwrap();
        restore.wait().unwrap();
        let runs = |pid| fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "));
        wait_until("the helper to end", || !pids.iter().any(runs));
        assert!(kills_supervisor || !dir.path().exists());
    }
}

fn listening_ports(pid: u32) -> usize {
    let links = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().flat_map(|fd| fs::read_link(fd.path()));
    let links = Vec::from_iter(links.map(|link| link.display().to_string()));
    let table =
        ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/{pid}/net/{name}")).unwrap_or_default()).concat();
    let rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
    rows.filter(|row| row[3] == "0A" && links.contains(&format!("socket:[{}]", row[9]))).count()
}

#[test]
#[ignore = "slow"]
fn slots_that_have_moved_away_are_in_no_export() {
    for binary in [REDIS_8_8.binary(), VALKEY_9_1.binary()].into_iter().flatten() {
        let mut servers = [(); 2].map(|()| Server::start_with(binary, QUIET));
        let seats = servers.each_mut().map(|server| ClusterSeat::take(server, server.port()));
        let [source, target] = &servers;
        ClusterSeat::form(&[(source, &seats[0]), (target, &seats[1])], &[(0, 16_000), (16_001, 16_383)]);
        // The tag `f` is in slot 3168, `b` in 3300 and `c` in 7365.
        for key in (0..30).map(|number| format!("{{{}}}{number}", ["b", "c", "f"][number % 3])) {
            source.run(&["SET", &key, "v"]);
        }
        let proxies = servers.each_ref().map(|server| Proxy::synced(server.port(), ""));
        target.run(&["CLUSTER", "SETSLOT", "3168", "IMPORTING", &seats[0].id]);
        source.run(&["CLUSTER", "SETSLOT", "3168", "MIGRATING", &seats[1].id]);
        succeeds(Outcome::of(binary.cli().args(["--cluster", "fix", &source.address(), "--cluster-yes"])));
        if binary.valkey {
            source.run(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "3300", "3300", "NODE", &seats[1].id]);
        } else {
            target.run(&["CLUSTER", "MIGRATION", "IMPORT", "3300", "3300"]);
        }
        wait_eq("the keys", [10, 20], || servers.each_ref().map(Server::keys));

        for (server, proxy) in servers.iter().zip(&proxies) {
            succeeds(with_helper(proxy, server, &["restore", "--keys", "*", "--dry-run"]));
            assert_eq!(digest_of_export(server, proxy, &[]), server.digest(), "{}", binary.name());
        }
        let past =
            succeeds(proxies[0].run(&["export", "--output", "past.aof", "--offset", &source.offset().to_string()]));
        // Valkey deletes such keys one by one, which an AOF can do too.
        assert_eq!(past.stderr.contains("--format rdb"), !binary.valkey, "{past:?}");
        let loads_right = digest_of_aof(binary, &proxies[0].dir().join("past.aof")) == source.digest();
        assert_eq!(loads_right, binary.valkey);
        assert_eq!(exported_digest(source, &proxies[0], &[]), source.digest());
    }
}
