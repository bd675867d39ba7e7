//! `log` finds a command, and shows no more of it than was asked for.

use std::io::Read;
use std::process::Stdio;

use serde_json::{Value, json};

use super::*;

#[track_caller]
fn listed(proxy: &Proxy, options: &[&str]) -> Vec<Value> {
    let outcome = succeeds(proxy.run(&[&["log", "--json"], options].concat()));
    outcome.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_offset_and_the_time_of_a_flushall_lead_to_the_data_before_it() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    write_at_random(&master, 500);
    let before = Moment::of(&master, &proxy);
    let transaction = [&["SELECT", "7"][..], &["MULTI"], &["INCR", "n"], &["flushall"], &["EXEC"]];
    master.client().pipeline(&transaction.map(encode)).unwrap();
    write_at_random(&master, 100);

    let [found] = &listed(&proxy, &["--command", "FlushAll"])[..] else { panic!("not one FLUSHALL") };
    assert_eq!((&found["command"], &found["db"]), (&json!("FLUSHALL"), &json!(7)));
    assert_eq!(exported_digest(&master, &proxy, &["--offset", &found["offset"].to_string()]), before.digest);
    assert_eq!(exported_digest(&master, &proxy, &["--at", found["time"].as_str().unwrap()]), before.digest);
    let text = succeeds(proxy.run(&["log", "--command", "flushall"])).stdout;
    assert!(text.ends_with(&format!("  offset {}  db 7  FLUSHALL\n", found["offset"])), "{text}");

    assert_eq!(listed(&proxy, &["--since", &before.time])[1], *found);
    let parts = ["--until", "--since"].map(|side| listed(&proxy, &[side, &before.time])).concat();
    assert!(parts == listed(&proxy, &[]));
}

#[test]
fn keys_are_escaped_and_values_are_shown_only_on_request() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "");
    let writes = [
        encode(&[&b"SET"[..], b"\x1b[2J\n\"\xff", b"secret"]),
        encode(&["MSET", "a", "b", "c", "secret"]),
        encode(&["SET", "b", &"secret".repeat(100_000)]),
    ];
    master.client().pipeline(&writes).unwrap();
    for options in [&["log"][..], &["log", "--json"]] {
        let text = succeeds(proxy.run(options)).stdout;
        assert!(text.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{text}");
        assert!(text.lines().count() == 3 && !text.contains("secret"), "{text}");
    }
    assert_eq!(listed(&proxy, &[])[0]["arguments"], json!([r#"\x1b[2J\n\"\xff"#]));
    let [mset] = &listed(&proxy, &["--key", "c", "--values"])[..] else { panic!("not one command") };
    assert_eq!(mset["arguments"], json!(["a", "b", "c", "secret"]));
    let [set] = &listed(&proxy, &["--key", "b", "--values"])[..] else { panic!("a value was taken for a key") };
    assert!(set["arguments"][1].as_str().unwrap().ends_with("(600000 bytes)"));
}

#[test]
fn a_trimmed_backlog_is_listed_from_its_first_whole_command() {
    let master = Server::start(QUIET);
    let mut proxy = Proxy::synced(master.port(), "storage.backlog_size = '1MiB'");
    for _ in 0..8 {
        master.run(&["SET", "large", &"*1\r\n$8\r\nFLUSHALL\r\n".repeat(20_000)]);
        proxy.wait_caught_up(&master);
        wait_written(&proxy);
    }
    proxy.terminate();
    let lines = listed(&proxy, &[]);
    assert!((1..8).contains(&lines.len()) && lines.iter().all(|line| line["command"] == "SET"), "{lines:?}");
}

#[test]
fn times_are_those_of_arrival_however_late_the_disk_takes_the_writes() {
    let mut scene = Scene::start("");
    scene.shim.disk(Disk::Stalled);
    let moments = [(); 3].map(|()| {
        scene.master.run(&["INCR", "late"]);
        Moment::of(&scene.master, &scene.proxy)
    });
    scene.shim.disk(Disk::Healthy);
    wait_written(&scene.proxy);
    scene.proxy.restart();
    for (count, moment) in (1..).zip(moments) {
        assert_eq!(listed(&scene.proxy, &["--key", "late", "--until", &moment.time]).len(), count);
    }
}

#[test]
fn a_pager_that_stays_open_holds_no_file_and_goes_on_after_what_was_trimmed() {
    let master = Server::start(QUIET);
    let proxy = Proxy::synced(master.port(), "storage.backlog_size = '4MiB'");
    master.populate(20_000, 100);
    master.run(&["SET", "last", "v"]);
    let mut command = proxy.command(&["log"]);
    let mut log = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    log.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let oldest = proxy.files(".log")[..2].to_vec();
    wait_until("the oldest files to be trimmed", || {
        master.churn(0, MIB / 8);
        wait_written(&proxy);
        !oldest.iter().any(|file| file.exists())
    });
    let open =
        fs::read_dir(format!("/proc/{}/fd", log.id())).unwrap().flatten().flat_map(|fd| fs::read_link(fd.path()));
    assert_eq!(open.filter(|path| path.starts_with(proxy.data_dir())).count(), 0);

    let rest = log.wait_with_output().unwrap();
    assert!(rest.status.success() && rest.stdout.ends_with(b"SET \"last\" ...\n"), "{:?}", rest.stderr.escape_ascii());
    assert!(String::from_utf8_lossy(&rest.stderr).contains("were trimmed before they were listed"));
}
