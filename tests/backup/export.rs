//! `export` writes a file that a stock server loads, or fails and leaves none.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use super::*;

fn site(config: &str) -> (Server, Proxy) {
    let master = Server::start(QUIET);
    write_at_random(&master, 100);
    let proxy = Proxy::synced(master.port(), config);
    (master, proxy)
}

#[test]
fn every_point_has_the_digest_that_the_master_had_whoever_is_running() {
    let (mut master, mut proxy) = site("storage.backlog_size = '8MiB'");
    let mut moments = vec![Moment::of(&master, &proxy)];
    for round in 0..3 {
        write_at_random(&master, fastrand::usize(1..1500));
        moments.push(Moment::of(&master, &proxy));
        if round == 1 {
            proxy.restart();
        }
    }
    write_at_random(&master, 100);
    let present = master.digest();
    assert_eq!(exported_digest(&master, &proxy, &[]), present);
    assert_eq!(fs::metadata(proxy.dir().join("export.aof")).unwrap().permissions().mode() & 0o777, 0o600);
    for moment in &moments {
        assert_eq!(exported_digest(&master, &proxy, &["--at", &moment.time]), moment.digest, "{moment:?}");
    }
    assert_eq!(master.forks(), 1);

    master.kill();
    proxy.wait_link("down");
    assert_eq!(exported_digest(&master, &proxy, &[]), present);
    proxy.kill();
    let before = contents(&proxy.data_dir());
    assert_eq!(exported_digest(&master, &proxy, &[]), present);
    for moment in &moments {
        assert_eq!(exported_digest(&master, &proxy, &["--offset", &moment.offset]), moment.digest, "{moment:?}");
    }
    assert!(contents(&proxy.data_dir()) == before);
}

#[test]
fn a_snapshot_from_a_replica_is_followed_in_the_database_that_was_selected() {
    let master = Server::start(QUIET);
    let donor = Server::replica_of(master.port(), &[]);
    donor.wait_link_up();
    let proxy = Proxy::synced(master.port(), &format!("snapshot.donors = ['{}']", donor.address()));
    master.churn(7, 1);
    converged(&master, [&donor]);
    let forks = master.forks();
    proxy.refresh().unwrap();
    assert_eq!(master.forks(), forks);
    master.churn(7, 1);
    let offset = proxy.status("/snapshot/offset");
    proxy.wait_status("/reach/from_offset", offset);
    assert_eq!(exported_digest(&master, &proxy, &[]), master.digest());
    assert!(succeeds(proxy.run(&["log", "--key", "batches"])).stdout.lines().all(|line| line.contains("db 7")));
}

#[test]
fn an_offset_inside_a_transaction_gives_what_came_before_it() {
    let (master, proxy) = site("");
    master.run(&["INCR", "n"]);
    let before = master.offset();
    let digest = master.digest();
    master.client().pipeline(&[&["MULTI"][..], &["INCR", "n"], &["INCR", "m"], &["EXEC"]].map(encode)).unwrap();
    let after_first = before + (encode(&["MULTI"]).len() + encode(&["INCR", "n"]).len()) as u64;
    for inside in [after_first, master.offset() - 1] {
        assert_eq!(exported_digest(&master, &proxy, &["--offset", &inside.to_string()]), digest);
    }
}

#[test]
fn a_point_out_of_reach_is_refused_with_the_range_that_status_shows() {
    let (master, mut proxy) = site("");
    master.run(&["INCR", "n"]);
    proxy.wait_status("/reach/to_offset", master.offset());
    let range = format!("offsets {} to {}", proxy.status("/reach/from_offset"), master.offset());
    assert!(succeeds(proxy.run(&["status"])).stdout.contains(&range));
    assert_eq!(proxy.metric("reach_from_timestamp_seconds"), proxy.metric("snapshot_timestamp_seconds"));
    assert!(proxy.metric("reach_to_timestamp_seconds") >= proxy.metric("reach_from_timestamp_seconds"));

    proxy.env("TZ", "JST-9");
    let export = |point: [&str; 2]| proxy.run(&[&["export", "--output", "export.aof"], &point[..]].concat());
    for point in [["--at", "1h ago"], ["--at", "2999-01-01"], ["--offset", &(master.offset() + 1).to_string()]] {
        fails_with(export(point), &range);
    }
    fails_with(export(["--at", "2020-02-03 09:30"]), "is 2020-02-03T09:30:00.000+09:00 (JST)");
    assert_eq!(export(["--at", "teatime"]).code, Some(2));
    assert!(!proxy.dir().join("export.aof").exists());
}

#[test]
fn damage_anywhere_fails_the_export_and_leaves_nothing_that_loads() {
    let (master, mut proxy) = site("");
    master.run(&["SET", "large", &"x".repeat(7 * MIB)]);
    master.churn(0, MIB / 4);
    proxy.wait_caught_up(&master);
    proxy.terminate();
    let output = proxy.write_file("export.aof", "the last backup");
    let listing = || fs::read_dir(proxy.dir()).unwrap().count();
    let before = listing();
    let snapshot = &proxy.files(".rdb")[0];
    let segment = &proxy.files(".log")[0];
    for (file, at) in [
        (snapshot, file_size(snapshot) / 2),
        (&index_of(snapshot), 3),
        (&index_of(segment), 3),
        (segment, file_size(segment) - 1),
        (segment, file_size(segment) / 2),
    ] {
        let sound = fs::read(file).unwrap();
        flip_byte(file, at);
        fails_with(proxy.run(&["export", "--output", "export.aof"]), "damaged");
        assert_eq!(fs::read(&output).unwrap(), b"the last backup");
        assert_eq!(listing(), before);
        fs::write(file, sound).unwrap();
    }

    // A server would load a file that merely stops short.
    let mut export =
        proxy.command(&["export", "--output", "-"]).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut first = [0];
    export.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
    flip_byte(segment, file_size(segment) - MIB as u64);
    let streamed = export.wait_with_output().unwrap();
    assert!(streamed.status.code() == Some(1) && streamed.stdout.len() > MIB);
    refuses_to_load(&master, &[&first[..], &streamed.stdout].concat());
}

#[test]
fn a_slow_reader_loses_nothing_to_trimming_and_one_that_leaves_fails_the_export() {
    let (master, proxy) = site("storage = { backlog_size = '8MiB' }");
    master.churn(3, 6 * MIB);
    let digest = master.digest();
    let start = || {
        let mut command = proxy.command(&["export", "--output", "-"]);
        let mut export = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut first = vec![0];
        export.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
        (export, first)
    };
    let (mut left, _) = start();
    drop(left.stdout.take());
    assert_eq!(left.wait().unwrap().code(), Some(1));

    let (mut slow, mut bytes) = start();
    let files = [proxy.files(".log"), proxy.files(".rdb")].concat();
    master.churn(3, 12 * MIB);
    wait_until("the files to be trimmed", || files.iter().all(|file| !file.exists()));
    slow.stdout.take().unwrap().read_to_end(&mut bytes).unwrap();
    assert!(slow.wait().unwrap().success());
    assert_eq!(digest_of_aof(master.binary(), &proxy.write_file("slow.aof", bytes)), digest);

    // With no snapshot left, it has one fetched.
    assert_eq!(exported_digest(&master, &proxy, &[]), master.digest());
}

#[test]
fn a_timed_command_costs_the_present_a_snapshot_and_the_past_a_flag() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let master = Server::start_with(binary, QUIET);
    let mut proxy = Proxy::synced(master.port(), "");
    master.run(&["INCR", "n"]);
    let before = Moment::of(&master, &proxy);
    write_timed_command(&master);
    let after = Moment::of(&master, &proxy);
    assert_eq!(exported_digest(&master, &proxy, &["--offset", &before.offset]), before.digest);
    fails_with(proxy.run(&["export", "--output", "-", "--offset", &after.offset]), "HPERSIST at offset");
    let late = exported_digest(&master, &proxy, &["--offset", &after.offset, "--allow-timed-commands"]);
    assert_ne!(late, after.digest, "the risk is real");

    proxy.terminate();
    fails_with(proxy.run(&["export", "--output", "-"]), "--allow-timed-commands");
    proxy.restart();
    proxy.wait_link("up");
    assert_eq!(master.forks(), 1);
    assert_eq!(exported_digest(&master, &proxy, &[]), after.digest);
    assert_eq!(master.forks(), 2);
}

#[test]
fn a_copy_of_the_directory_is_not_taken_for_the_running_proxys() {
    let (master, proxy) = site("");
    let moment = Moment::of(&master, &proxy);
    succeeds(proxy.run(&["export", "--output", "/dev/null"]));
    let copy = proxy.dir().join("copy");
    fs::create_dir(&copy).unwrap();
    for (path, bytes) in contents(&proxy.data_dir()) {
        fs::write(copy.join(path.file_name().unwrap()), bytes).unwrap();
    }
    write_at_random(&master, 100);
    assert_eq!(exported_digest(&master, &proxy, &["--data-dir", "copy"]), moment.digest);
    fails_with(proxy.run(&["export", "--output", "-", "--data-dir", "absent"]), "cannot read the data directory");
    fails_with(proxy.run(&["export", "--output", "data/manifest"]), "a file of the data directory");
}

#[test]
fn an_export_warns_if_the_master_cannot_be_asked_although_the_link_is_up() {
    let mut master = Server::start(QUIET);
    let first = Proxy::synced(master.port(), "");
    let second = Proxy::synced(first.port(), "");
    let warns = |proxy: &Proxy| {
        let file = proxy.dir().join(format!("{}.aof", fastrand::u32(..)));
        succeeds(proxy.run(&["export", "--output", file.to_str().unwrap()])).stderr.contains("may have later writes")
    };
    assert!(!warns(&first) && !warns(&second));
    master.freeze();
    assert!(warns(&first));
    master.kill();
    first.wait_link("down");
    assert!(warns(&second));
}
