//! The command line: `check`, `status`, the actions, help, completions and their errors.

use std::process::Command;

use serde_json::Value;

use crate::harness::*;

const SUBCOMMANDS: [&str; 9] =
    ["check", "status", "doctor", "refresh", "accept", "restore", "verify", "health", "completions"];

/// The binary with no config file, and only these variables.
fn run(args: &[&str], variables: &[(&str, &str)]) -> Outcome {
    let mut command = Command::new(PROXY_BINARY);
    Outcome::of(command.args(args).env_clear().envs(variables.iter().copied()))
}

#[track_caller]
fn stdout(outcome: Outcome) -> String {
    assert_eq!(outcome.code, Some(0), "{outcome:?}");
    outcome.stdout
}

#[track_caller]
fn assert_one_message(outcome: &Outcome, code: i32, words: &[&str]) {
    assert_eq!(outcome.code, Some(code), "{outcome:?}");
    assert_eq!((outcome.stdout.as_str(), outcome.stderr.lines().count()), ("", 1), "{outcome:?}");
    assert!(words.iter().all(|word| outcome.stderr.contains(word)), "{outcome:?}");
}

#[test]
fn the_sample_file_checks_out_as_the_defaults() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/config/psync-proxy.toml");
    let outcome = run(&["check", "--config", sample], &[]);
    assert_eq!(outcome.stderr, "");
    assert_eq!(stdout(outcome), stdout(run(&["check"], &[])));
}

#[test]
fn check_prints_one_form_however_the_file_was_saved_and_typed() {
    let proxy = Proxy::new(1, "");
    let check = |bytes: Vec<u8>| {
        proxy.write_file("psync-proxy.toml", bytes);
        stdout(proxy.run(&["check"]))
    };
    let plain = "[upstream]\naddress = \"db:7000\"\npassword = \"s3cret\"\ntimeout = \"2m\"\n\
                 [storage]\nbacklog_size = \"2GiB\"\n[ack]\nmode = \"received\"\n";
    let typed = "\u{FEFF}[upstream]\r\naddress = 'redis://:s3cret@db:7000/0'\r\ntimeout = 120\r\n\
                 [storage]\r\nbacklog_size = '2048 mb'\r\n[ack]\r\nmode = 'Received'\r\n";
    let normal = check(plain.into());
    assert_eq!(check(typed.into()), normal);
    assert_eq!(check(typed.encode_utf16().flat_map(u16::to_le_bytes).collect()), normal);

    let settings: toml::Table = normal.parse().unwrap();
    assert_eq!(settings["upstream"]["password"].as_str(), Some("<hidden>"));
    assert_eq!(settings["snapshot"]["max_tail"].as_str(), Some("1GiB"));
    assert!(!normal.contains("s3cret") && !proxy.dir().join("psync-proxy-data").exists());
}

#[test]
fn flags_beat_variables_on_either_side_of_the_subcommand() {
    let proxy = Proxy::new(1, "log.level = 'debug'");
    let config = proxy.config_path();
    let variables = [
        ("PSYNC_PROXY_CONFIG", config.to_str().unwrap()),
        ("PSYNC_PROXY_UPSTREAM", "variable:1"),
        ("PSYNC_PROXY_DATA_DIR", "/variable"),
        ("PSYNC_PROXY_PORT", "tcp://10.0.0.1:6380"),
    ];
    for args in [["--upstream", "flag:1", "check"], ["check", "--upstream", "flag:1"]] {
        let normal = stdout(run(&args, &variables));
        for line in ["address = \"flag:1\"", "dir = \"/variable\"", "level = \"debug\""] {
            assert!(normal.contains(line), "{normal}");
        }
    }
}

#[test]
fn bad_settings_get_one_message_and_exit_64() {
    let proxy = Proxy::new(1, "");
    for (file, words) in [
        ("[storage]\nbaklog_size = '1GiB'", ["line 2", "storage.baklog_size", "storage.backlog_size?"]),
        ("[upstream]\npassword = s3cret", ["line 2", "upstream.password", "in quotes"]),
        ("downstream.listen = '0.0.0.0:0'", ["line 1", "downstream.listen", "allow_anonymous"]),
    ] {
        proxy.write_file("psync-proxy.toml", file);
        for args in [&["check"][..], &[]] {
            let outcome = proxy.run(args);
            assert_one_message(&outcome, 64, &words);
            assert!(!outcome.stderr.contains("s3cret"));
        }
    }
    let absent = run(&["check", "--config", "/absent.toml"], &[]);
    assert_one_message(&absent, 64, &["/absent.toml", "No such file", "--config"]);
}

#[test]
fn check_refuses_a_certificate_that_a_start_would_refuse() {
    let proxy = Proxy::new(1, "downstream.tls = { cert_file = 'cert.pem', key_file = 'key.pem' }");
    let [ours, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["proxy".to_owned()]).unwrap());
    proxy.write_file("cert.pem", ours.cert.pem());
    for key in ["not PEM".to_owned(), other.signing_key.serialize_pem()] {
        proxy.write_file("key.pem", key);
        assert_one_message(&proxy.run(&["check"]), 64, &[".pem"]);
    }
    proxy.write_file("key.pem", ours.signing_key.serialize_pem());
    assert!(!stdout(proxy.run(&["check"])).contains("PRIVATE KEY"));
}

#[test]
fn check_warns_of_a_guard_that_may_have_nothing_to_restore_from() {
    let outcome = Proxy::new(1, "guard.mode = 'hold'").run(&["check"]);
    assert_eq!(outcome.code, Some(0));
    assert!(outcome.stderr.starts_with("warning: ") && outcome.stderr.contains("snapshot.donors"));
    let outcome = Proxy::new(1, "guard.mode = 'hold'\nsnapshot.donors = ['a']").run(&["check"]);
    assert_eq!(outcome.stderr, "");
}

#[test]
fn status_shows_the_master_the_store_and_each_replica() {
    let master = Server::start(&["requirepass s3cret"]);
    master.populate(1_000, 100);
    let proxy = Proxy::synced(master.port(), "upstream.password = 's3cret'");
    let replica = Server::replica_of(proxy.port(), &["masterauth s3cret"]);
    converged(&master, [&replica]);
    proxy.wait_status("/replicas/0/state", "online");
    proxy.wait_status("/replicas/0/catching_up", false);
    proxy.wait_status("/upstream/keys", 1_001);
    replica.freeze();
    master.churn(0, 3 << 20);
    proxy.wait_caught_up(&master);

    let text = stdout(proxy.run(&["status"]));
    let has = |start: &str, words: &[&str]| {
        let line = text.lines().find(|line| line.starts_with(start)).unwrap_or_default();
        assert!(words.iter().all(|word| line.contains(word)), "{start} {words:?} in\n{text}");
    };
    has("Master", &[&master.address(), &master.binary().name(), " keys"]);
    has("Link", &["up for"]);
    has("History", &[&master.id()]);
    has("Backlog", &["3.0 MiB of 1.0 GiB"]);
    has("Snapshot", &["fresh", "3.0 MiB to replay"]);
    let reason = proxy.status("/replicas/0/last_full_sync_reason");
    has(&replica.address(), &["online", "3.0 MiB", reason.as_str().unwrap()]);

    let json = stdout(proxy.run(&["status", "--json"]));
    assert!(!text.contains("s3cret") && !json.contains("s3cret"));
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["history"]["id"], master.id());
    assert_eq!(json["replicas"][0]["address"], replica.address());
}

#[test]
fn watch_follows_changes_and_outlasts_a_restart_of_the_proxy() {
    let mut master = Server::start(&[]);
    let mut proxy = Proxy::synced(master.port(), "");
    let (out, err) = (proxy.dir().join("watch.out"), proxy.dir().join("watch.err"));
    let _watch = Process::spawn_split(&mut proxy.command(&["status", "--watch", "--json"]), &out, &err);
    let last_link = || {
        let line: Value = serde_json::from_str(read_log(&out).lines().last()?).ok()?;
        line["upstream"]["link"].as_str().map(str::to_owned)
    };
    wait_eq("the link", Some("up".to_owned()), last_link);
    proxy.kill();
    master.kill();
    wait_until("a complaint", || read_log(&err).contains("cannot reach the proxy"));
    proxy.restart();
    wait_eq("the link", Some("down".to_owned()), last_link);
}

#[test]
fn refresh_waits_for_the_outcome() {
    let mut master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    master.populate(100, 100);
    master.set("rdb-key-save-delay", "5000");
    let written = master.offset();
    assert!(stdout(proxy.run(&["refresh"])).starts_with("Fetched a snapshot"));
    assert!(proxy.status("/snapshot/offset").as_u64() >= Some(written));

    master.kill();
    let outcome = proxy.run(&["refresh"]);
    assert_eq!(outcome.code, Some(1), "{outcome:?}");
    assert!(outcome.stderr.contains("no snapshot was fetched"), "{outcome:?}");
}

#[test]
fn accept_ends_a_hold_and_fails_without_one() {
    let mut master = Server::start(&[]);
    master.populate(100, 10);
    let proxy = Proxy::synced(master.port(), "guard.mode = 'hold'");
    assert_one_message(&proxy.run(&["accept"]), 1, &["the proxy refused"]);

    proxy.wait_status("/guard/last_keys", master.keys());
    master.restart_empty();
    proxy.wait_link("holding");
    assert!(stdout(proxy.run(&["status"])).contains("HOLDING: "));
    assert!(stdout(proxy.run(&["accept"])).contains("Accepted"));
    proxy.wait_link("up");
    proxy.wait_caught_up(&master);
}

#[test]
fn health_depends_on_neither_the_master_nor_the_rest_of_the_settings() {
    let nobody = Port::reserve();
    let proxy = Proxy::start(nobody.number(), "");
    proxy.configure("upstream.password_file = 'absent'");
    assert_eq!(stdout(proxy.run(&["health"])), "ok\n");
    let everywhere = format!("0.0.0.0:{}", proxy.admin_port());
    proxy.write_file("psync-proxy.toml", "not TOML");
    assert_eq!(stdout(proxy.run(&["health", "--admin-listen", &everywhere])), "ok\n");
}

#[test]
fn a_proxy_that_is_not_there_gets_one_message() {
    let mut proxy = Proxy::new(1, "");
    let address = format!("127.0.0.1:{}", proxy.admin_port());
    for subcommand in ["status", "refresh", "accept", "restore", "health"] {
        assert_one_message(&proxy.run(&[subcommand]), 1, &[&address, "refused", "--admin-listen"]);
    }
    let nobody = Port::reserve();
    proxy = Proxy::start(nobody.number(), "");
    let wrong_port = proxy.run(&["status", "--admin-listen", &proxy.address()]);
    assert_one_message(&wrong_port, 1, &["does not answer like the proxy's admin port"]);
}

#[test]
fn help_has_examples_and_never_shows_a_variables_value() {
    let names = ["CONFIG", "UPSTREAM", "LISTEN", "ADMIN_LISTEN", "DATA_DIR", "RESTORE_PASSWORD"];
    let names = names.map(|name| format!("PSYNC_PROXY_{name}"));
    let variables = names.each_ref().map(|name| (name.as_str(), "s3cret"));
    let overview = stdout(run(&["--help"], &variables));
    assert!(overview.contains("Examples:") && !overview.contains("s3cret"), "{overview}");
    for subcommand in SUBCOMMANDS {
        assert!(overview.contains(&format!("\n  {subcommand} ")), "{overview}");
        let help = stdout(run(&[subcommand, "--help"], &variables));
        assert!(help.contains("--config") && !help.contains("s3cret"), "{help}");
    }
    assert_eq!(stdout(run(&["--version"], &[])), format!("psync-proxy {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn completions_cover_the_subcommands_and_work_in_bash() {
    for shell in ["bash", "zsh", "fish"] {
        let script = stdout(run(&["completions", shell], &[]));
        assert!(SUBCOMMANDS.iter().all(|name| script.contains(name)), "{shell}");
    }
    let script = stdout(run(&["completions", "bash"], &[]));
    let attempt = "COMP_WORDS=(psync-proxy restore --pro); COMP_CWORD=2; \
                   $(complete -p psync-proxy | grep -o '_psync[^ ]*') psync-proxy --pro restore; echo ${COMPREPLY[@]}";
    let outcome = Outcome::of(Command::new("bash").args(["-c", &format!("{script}\n{attempt}")]));
    assert_eq!(stdout(outcome), "--proxy-address\n");
}
