//! Valid settings give the values that were meant.

use std::time::Duration;

use super::*;
use crate::config::keys::{KEYS, variable};

fn at(address: &str) -> Master {
    Master::At(address.parse().unwrap())
}

#[test]
fn the_sample_file_and_an_empty_one_give_the_defaults() {
    assert_eq!(load(SAMPLE), Config::default());
    assert_eq!(load(""), Config::default());
    assert_eq!(Config::default().warnings(), [""; 0]);
}

#[test]
fn every_key_is_read_from_its_variable() {
    for key in KEYS.iter() {
        let name = variable(key);
        // Valid for no key: not text, and no list of users.
        let mut variables = vec![(&name["PSYNC_PROXY_".len()..], "\u{FFFD}")];
        let site = Site::new();
        let pem = site.write("any.pem", "pem");
        variables.extend([
            ("UPSTREAM_TLS_CERT_FILE", pem.as_str()),
            ("UPSTREAM_TLS_KEY_FILE", &pem),
            ("DOWNSTREAM_TLS_CERT_FILE", &pem),
            ("DOWNSTREAM_TLS_KEY_FILE", &pem),
        ]);
        if key.starts_with("upstream.sentinel") {
            variables.push(("UPSTREAM_SENTINEL_ADDRESSES", "s"));
            variables.push(("UPSTREAM_SENTINEL_MASTER_NAME", "m"));
        }
        let error = site.load("", &variables, &[]).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{name}: {key}: ")), "{key}: {error}");
    }
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let site = Site::new();
    let file = "upstream.address = 'file:1'";
    let master = |variables, flags| site.load(file, variables, flags).unwrap().upstream.master;
    assert_eq!(master(&[], &[]), at("file:1"));
    assert_eq!(master(&[("UPSTREAM", "")], &[]), at("file:1"));
    assert_eq!(master(&[("UPSTREAM_ADDRESS", "long:2")], &[]), at("long:2"));
    assert_eq!(master(&[("UPSTREAM_ADDRESS", "long:2"), ("UPSTREAM", "short:3")], &[]), at("short:3"));
    assert_eq!(master(&[("UPSTREAM", "short:3")], &["--upstream", "flag:4"]), at("flag:4"));
}

#[test]
fn what_kubernetes_injects_is_ignored() {
    let link = "tcp://10.0.0.1:6380";
    let variables =
        [("PORT", link), ("SERVICE_HOST", "10.0.0.1"), ("UPSTREAM_PORT", link), ("UPSTREAM_ANNOUNCE_PORT", link)];
    assert_eq!(Site::new().load("", &variables, &[]), Ok(Config::default()));
}

#[test]
fn an_address_from_a_higher_source_overrides_sentinel() {
    let site = Site::new();
    let file = "[upstream.sentinel]\naddresses = ['s1', 's2:5000']\nmaster_name = 'main'";
    let config = site.load(file, &[("UPSTREAM_SENTINEL_PASSWORD", "pw")], &[]).unwrap();
    let expected = Sentinel {
        addresses: vec!["s1:26379".parse().unwrap(), "s2:5000".parse().unwrap()],
        master_name: "main".to_owned(),
        credentials: Some(login(None, "pw")),
    };
    assert_eq!(config.upstream.master, Master::Sentinel(expected));
    assert_eq!(site.load(file, &[], &["--upstream", "m:1"]).unwrap().upstream.master, at("m:1"));
}

#[test]
fn a_url_gives_credentials_and_tls_at_the_rank_of_its_source() {
    let site = Site::new();
    let file = "upstream.address = 'rediss://repl:url@m:1'";
    let upstream = load(file).upstream;
    assert_eq!(upstream.credentials, Some(login(Some("repl"), "url")));
    assert_eq!(upstream.tls, Some(UpstreamTls { ca: None, identity: None, server_name: None, verify: Verify::Full }));

    let config = site.load(file, &[("UPSTREAM_PASSWORD", "variable")], &[]).unwrap();
    assert_eq!(config.upstream.credentials, Some(login(Some("repl"), "variable")));
    let upstream = site.load(file, &[], &["--upstream", "other:1"]).unwrap().upstream;
    assert_eq!((upstream.credentials, upstream.tls), (None, None));
    let config = site.load("upstream.password = 'file'", &[], &["--upstream", "redis://:flag@m"]);
    assert_eq!(config.unwrap().upstream.credentials, Some(login(None, "flag")));
}

#[test]
fn an_empty_table_turns_upstream_tls_on() {
    assert!(load("[upstream.tls]").upstream.tls.is_some());
}

#[test]
fn replicas_log_in_with_the_upstreams_pair_unless_given_their_own() {
    let users = |rest: &str| {
        load(&format!("[upstream]\nusername = 'up'\npassword = 123\n[downstream]\n{rest}")).downstream.users
    };
    let inherited = login(Some("up"), "123");
    assert_eq!(users(""), std::slice::from_ref(&inherited));
    assert_eq!(users("password = ''\nallow_anonymous = true"), std::slice::from_ref(&inherited));
    assert_eq!(users("password = ' own '"), [login(None, " own ")]);
    assert_eq!(users("username = 'down'"), [login(Some("down"), "123")]);
    assert_eq!(users("users = [{ password = 'next' }]"), [inherited, login(None, "next")]);

    let variables = [("DOWNSTREAM_USERS", " [{ username = 'a', password = 42 }]")];
    let config = Site::new().load("", &variables, &[]).unwrap();
    assert_eq!(config.downstream.users, [login(Some("a"), "42")]);
}

#[test]
fn password_files_lie_beside_the_config_and_lose_their_newline() {
    let site = Site::new();
    for contents in ["pass word", "pass word\n", "pass word\r\n", "\u{FEFF}pass word\n\n"] {
        site.write("secret", contents);
        let config = site.load("upstream.password_file = 'secret'\nstorage.dir = 'data'", &[], &[]).unwrap();
        assert_eq!(config.upstream.credentials, Some(login(None, "pass word")));
        assert_eq!(config.storage.dir, site.0.path().join("data"));
    }
    let config = site.load("upstream.password_file = 'absent'", &[("UPSTREAM_PASSWORD", "pw")], &[]);
    assert_eq!(config.unwrap().upstream.credentials, Some(login(None, "pw")));
}

#[test]
fn some_defaults_follow_other_keys() {
    let config = load("storage.backlog_size = '64mb'\nsnapshot.donors = 'a, b 7000'");
    assert_eq!(config.max_tail(), 32 << 20);
    assert_eq!(config.snapshot.refresh, Refresh::Ahead);
    assert_eq!(config.snapshot.donors, ["a:6379".parse().unwrap(), "b:7000".parse().unwrap()]);
}

#[test]
fn choices_take_any_case_and_a_legacy_comment_does_no_harm() {
    let file = b"# caf\xE9\nguard.mode = 'HOLD'\nsnapshot.refresh = 'On_Demand'\n\
                 downstream.serve_stale = 'No'\nupstream.timeout = 90";
    let config = Site::new().load(file, &[], &[]).unwrap();
    assert_eq!((config.guard.mode, config.snapshot.refresh), (GuardMode::Hold, Refresh::OnDemand));
    assert!(!config.downstream.serve_stale);
    assert_eq!(config.upstream.timeout, Duration::from_secs(90));
}

#[test]
fn the_normal_form_hides_secrets_and_loads_back() {
    let site = Site::new();
    site.write("tls.pem", "s3cret");
    let file = "
        [upstream]
        username = 'r\"epl'
        password = 's3cret'
        announce_ip = '::1'
        announce_port = 7
        announce_version = '8.1.0'
        psync_command = 's3cret'
        timeout = 1.5
        sentinel = { addresses = ['[::1]:1'], master_name = 'm', password = 's3cret' }
        tls = { ca_file = 'tls.pem', cert_file = 'tls.pem', key_file = 'tls.pem', server_name = 'm' }
        [downstream]
        listen = '[::]:1'
        users = [{ username = 'b', password = 's3cret' }]
        allow_anonymous = true
        serve_stale = false
        batch_delay = '250us'
        timeout = '2h'
        max_connections = 1_000
        max_full_syncs = 2
        full_sync_rate = '10m/s'
        tls = { cert_file = 'tls.pem', key_file = 'tls.pem', client_ca_file = 'tls.pem' }
        [storage]
        dir = '/data'
        backlog_size = '1.5GiB'
        memory = 300000
        [snapshot]
        max_tail = 0
        max_age = '1d'
        donors = ['a', 'b']
        refresh = 'on-demand'
        min_interval = 0
        [ack]
        links = 3
        [guard]
        mode = 'hold'
        min_keys_ratio = 1
        max_rewind = '1k'
        [admin]
        listen = ':1'
        [runtime]
        workers = 3
        [log]
        level = 'Warning'
        format = 'json'";
    let config = site.load(file, &[], &[]).unwrap();
    let normal = config.normal_form();
    assert!(!format!("{normal}{config:?}").replace("psync_command: \"s3cret", "").contains("s3cret"));
    assert_eq!(site.load(normal.replace("<hidden>", "s3cret"), &[], &[]), Ok(config));
}

#[test]
fn a_reload_keeps_and_names_what_needs_a_restart() {
    let running = load("");
    let mut next = load(
        "upstream = { address = 'new:1', announce_ip = 'a', announce_port = 1 }
         downstream.listen = 1
         storage.dir = '/new'
         ack.mode = 'none'
         admin.listen = 2
         log = { format = 'json', level = 'debug' }",
    );
    let kept = next.keep_restart_only(&running).unwrap().join(" ");
    assert_eq!(
        kept,
        "upstream.announce_ip upstream.announce_port downstream.listen storage.dir ack.mode admin.listen log.format"
    );
    assert_eq!(next, load("upstream.address = 'new:1'\nlog.level = 'debug'"));
    assert_eq!(load("ack.links = 2").keep_restart_only(&running), Ok(vec!["ack.links"]));
    assert_eq!(load("runtime.workers = 2").keep_restart_only(&running), Ok(vec!["runtime.workers"]));
}

#[test]
fn a_reload_cannot_take_the_password_off_an_open_listener() {
    let running = load("downstream = { listen = '0.0.0.0:6380', password = 'pw' }");
    let error = load("").keep_restart_only(&running).unwrap_err().to_string();
    assert!(error.contains("0.0.0.0:6380") && error.contains("allow_anonymous"), "{error}");
}

#[test]
fn unwise_settings_get_one_warning_each() {
    for (file, expected) in [
        ("guard.mode = 'hold'", "no usable snapshot"),
        ("guard.mode = 'hold'\nsnapshot.donors = 'a'\ndownstream.serve_stale = false", "serve_stale"),
        ("snapshot.max_tail = '1GiB'", "max_tail"),
        ("downstream.batch_delay = 1", "counts seconds"),
        ("downstream = { listen = ':1', allow_anonymous = true }", "copy all the data"),
        ("upstream.psync_command = 'PSYNC.'", "stray punctuation"),
        ("upstream.psync_command = 'ＰＳＹＮＣ'", "outside ASCII"),
        ("downstream.listen = 6379", "proxy's own"),
    ] {
        let warnings = load(file).warnings();
        assert!(matches!(&warnings[..], [only] if only.contains(expected)), "{file}: {warnings:?}");
    }
    assert_eq!(load("guard.mode = 'hold'\nsnapshot.refresh = 'ahead'").warnings(), [""; 0]);
}
