//! `prepare` gives a starting server the newest data, and replaces nothing that it cannot prove to be older.

use std::path::PathBuf;

use super::*;

fn prepare(proxy: &Proxy, master: &Server, dir: &Path, options: &[&str]) -> Outcome {
    with_helper(proxy, master, &[&["prepare", "--dir", dir.to_str().unwrap()], options].concat())
}

/// A new directory with these files.
fn directory(proxy: &Proxy, files: &[(&str, &[u8])]) -> PathBuf {
    let dir = proxy.dir().join(format!("redis-{}", fastrand::u32(..)));
    fs::create_dir(&dir).unwrap();
    for (name, bytes) in files {
        fs::create_dir_all(dir.join(name).parent().unwrap()).unwrap();
        fs::write(dir.join(name), bytes).unwrap();
    }
    dir
}

fn saved(server: &Server) -> Vec<u8> {
    server.save();
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

#[test]
fn a_master_with_no_files_comes_back_with_its_data_and_its_replicas_resume() {
    let mut scene = Scene::start("guard.mode = 'hold'");
    for _ in 0..2 {
        write_at_random(&scene.master, 300);
        scene.write_and_converge();
        let digest = scene.master.digest();
        scene.master.kill();
        scene.proxy.wait_link("down");
        let outcome = succeeds(prepare(&scene.proxy, &scene.master, scene.master.dir(), &[]));
        scene.master.restart();
        assert_eq!(scene.master.digest(), digest, "{outcome:?}");
        scene.write_and_converge();
    }
    assert_eq!(scene.proxy.count("guard_trips_total"), 0);
    if scene.master.binary().version >= (7, 0) {
        assert_eq!(scene.full_syncs(), (0, 1));
    }
}

#[test]
fn of_all_that_it_may_find_only_an_older_rdb_is_replaced() {
    let master = Server::start(QUIET);
    let mut proxy = Proxy::new(master.port(), "");
    let first_install = directory(&proxy, &[]);
    assert!(succeeds(prepare(&proxy, &master, &first_install, &[])).stdout.contains("no history yet"));
    assert!(contents(&first_install).is_empty());
    proxy.restart();
    proxy.wait_status("/snapshot/usable", true);
    write_at_random(&master, 100);
    let (older, past) = (saved(&master), Moment::of(&master, &proxy));
    write_at_random(&master, 100);
    let (level, present) = (saved(&master), Moment::of(&master, &proxy));
    proxy.terminate();
    master.run(&["INCR", "later"]);
    let (newer, foreign) = (saved(&master), saved(&Server::start(&[])));
    let mut damaged = older.clone();
    *damaged.iter_mut().nth_back(20).unwrap() ^= 1;

    let kept: [(&str, &[u8], i32, &str); 8] = [
        ("dump.rdb", &level, 0, "already has that data"),
        ("dump.rdb", &newer, 0, "has later writes"),
        ("dump.rdb", &foreign, 0, "not known to be of this history"),
        ("dump.rdb", &damaged, 1, "is damaged"),
        ("dump.rdb", &older[..older.len() / 2], 1, "is damaged"),
        ("dump.rdb", b"", 1, "is damaged"),
        ("appendonly.aof", b"", 0, "has an AOF"),
        ("appendonlydir/appendonly.aof.manifest", b"", 0, "has an AOF"),
    ];
    for (name, bytes, code, words) in kept {
        let dir = directory(&proxy, &[(name, bytes)]);
        let outcome = prepare(&proxy, &master, &dir, &[]);
        assert!(outcome.code == Some(code) && format!("{outcome:?}").contains(words), "{outcome:?}");
        assert!(fs::read(dir.join(name)).unwrap() == bytes && fs::read_dir(&dir).unwrap().count() == 1, "{outcome:?}");
    }

    let dir = directory(&proxy, &[("dump.rdb", &older)]);
    fails_with(proxy.run(&["prepare", "--dir", dir.to_str().unwrap(), "--server", "/absent"]), "cannot run");
    assert_eq!(contents(&dir).into_values().collect::<Vec<_>>(), std::slice::from_ref(&older));
    succeeds(prepare(&proxy, &master, &dir, &[]));
    assert_eq!(load_rdb(master.binary(), &dir.join("dump.rdb"), &[]).digest(), present.digest);
    assert!(fs::read(dir.join("dump.rdb.before-prepare")).unwrap() == older);

    // A point makes a new deployment from the past, and must not go unheeded.
    fails_with(prepare(&proxy, &master, &dir, &["--offset", &past.offset]), "has later writes");
    let dir = directory(&proxy, &[]);
    succeeds(prepare(&proxy, &master, &dir, &["--offset", &past.offset, "--appendonly"]));
    assert_eq!(digest_of_aof(master.binary(), &dir.join("appendonly.aof")), past.digest);
    let dir = directory(&proxy, &[("dump.rdb", &newer)]);
    fails_with(prepare(&proxy, &master, &dir, &["--appendonly"]), "would start without it");
    fails_with(prepare(&proxy, &master, &dir.join("absent"), &[]), "No such file");

    // A data directory that cannot be read is not an empty one.
    flip_middle_byte(&proxy.files(".rdb")[0]);
    fails_with(prepare(&proxy, &master, &first_install, &[]), "damaged");
    ["manifest", "manifest.copy"].iter().for_each(|name| flip_middle_byte(&proxy.data_dir().join(name)));
    fails_with(prepare(&proxy, &master, &first_install, &[]), "damaged");
    assert!(contents(&first_install).is_empty());
}

#[test]
fn it_goes_on_past_a_timed_command_with_a_warning() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    let mut master = Server::start_with(binary, QUIET);
    let proxy = Proxy::synced(master.port(), "");
    write_timed_command(&master);
    proxy.wait_caught_up(&master);
    master.kill();
    let outcome = succeeds(prepare(&proxy, &master, master.dir(), &[]));
    assert!(outcome.stderr.contains("warning: HPERSIST") && outcome.stdout.starts_with("Wrote"), "{outcome:?}");
}

#[test]
fn the_program_copies_itself_into_a_volume() {
    let proxy = Proxy::new(1, "");
    for _ in 0..2 {
        succeeds(proxy.run(&["copy-binary", "."]));
    }
    let copy = Outcome::of(std::process::Command::new(proxy.dir().join("psync-proxy")).arg("--version"));
    assert!(copy.stdout.starts_with("psync-proxy "), "{copy:?}");
    fails_with(proxy.run(&["copy-binary", "absent/"]), "cannot copy");
}

#[test]
fn a_file_that_may_have_what_a_replay_lacks_is_replaced_only_on_request() {
    let Some(binary) = REDIS_8_8.binary() else { return };
    for why in ["a timed command", "outside the stream"] {
        let mut master = Server::start_with(binary, QUIET);
        let proxy = Proxy::synced(master.port(), "");
        master.run(&["SET", "first", "v"]);
        if why == "a timed command" {
            write_timed_command(&master);
        } else {
            wait_until("the keys to be compared", || manifest(&proxy)["memo"]["key_count"]["keys"] == 1);
            master.run(&["DEBUG", "POPULATE", "1000"]);
            wait_until("the change to be recorded", || manifest(&proxy)["memo"]["outside_changes"]["noticed"] == 1);
        }
        let file = saved(&master);
        master.run(&["SET", "later", "v"]);
        proxy.wait_caught_up(&master);
        master.kill();
        fails_with(prepare(&proxy, &master, master.dir(), &[]), why);
        assert!(fs::read(master.dir().join("dump.rdb")).unwrap() == file);
        let outcome = succeeds(prepare(&proxy, &master, master.dir(), &["--allow-timed-commands"]));
        assert!(outcome.stdout.starts_with("Wrote"), "{outcome:?}");
    }
}

#[test]
fn with_nothing_to_give_it_does_not_let_an_aof_hide_an_rdb() {
    let master = Server::start(QUIET);
    let proxy = Proxy::new(master.port(), "");
    succeeds(prepare(&proxy, &master, &directory(&proxy, &[]), &["--appendonly"]));
    let dir = directory(&proxy, &[("dump.rdb", &saved(&master))]);
    fails_with(prepare(&proxy, &master, &dir, &["--appendonly"]), "would start without it");
}

#[test]
fn the_sidecar_example_leaves_no_stale_file_when_prepare_fails() {
    let manifest = include_str!("../../deploy/kubernetes/sidecar/master.yaml");
    let script = manifest.split_once("- |\n").unwrap().1.split_once("exec sh").unwrap().0;
    let proxy = Proxy::new(1, "");
    let dir = directory(&proxy, &[("dump.rdb", b"stale")]);
    let script = script.replace("/tools/psync-proxy", "false").replace(" /data", " .");
    assert_eq!(Outcome::of(Command::new("sh").args(["-c", &script]).current_dir(&dir)).code, Some(1));
    assert!(contents(&dir).is_empty());
}
