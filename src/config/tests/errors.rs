//! Bad settings get an error with the place, the key and the remedy, and without a password.

use super::*;

#[test]
fn an_error_names_the_line_the_key_and_the_remedy() {
    for (file, place, remedy) in [
        ("[upstream]\n\nadress = 'a'", "line 3: upstream.adress", "did you mean upstream.address?"),
        ("\n[storge]\ndir = 'a'", "line 2: storge", "did you mean storage?"),
        ("[[downstream.user]]\npassword = 'a'", "line 1: downstream.user", "downstream.users?"),
        ("downstream.users = [\n{ pasword = 'a' }]", "line 2: downstream.users.pasword", "users.password?"),
        ("downstream.users = [{}]", "line 1: downstream.users", "add password"),
        ("downstream.users = ['a']", "line 1: downstream.users", "write it like"),
        ("upstream = 'a'", "line 1: upstream", "write [upstream]"),
        ("[storage]\nmemory = 16MiB", "line 2: storage.memory", "in quotes"),
        ("[log]\nlevel = “info”", "line 2: log.level", "curly quotes"),
        ("```toml\n[log]\n```", "line 1", "remove the lines with ```"),
        ("[log]\nlevel\u{A0}= 'info'", "line 2", "non-breaking"),
        ("[ack]\nlinks = 1\nlinks = 2", "line 3: ack.links", "remove one"),
        ("log.level = ['info']", "line 1: log.level", "one value"),
        ("guard.mode = 'halt'", "line 1: guard.mode", "one of follow, hold"),
        ("guard.min_keys_ratio = nan", "line 1: guard.min_keys_ratio", "from 0 to 1"),
        ("storage.backlog_size = '1m'", "line 1: storage.backlog_size", "from 1MiB"),
        ("storage.memory = '255KiB'", "line 1: storage.memory", "from 256KiB"),
        ("storage.dir = ''", "line 1: storage.dir", "leave the setting out"),
        ("snapshot.max_tail = '2GiB'", "line 1: snapshot.max_tail", "storage.backlog_size"),
        ("snapshot.max_age = '999999999d'", "line 1: snapshot.max_age", "to 365d"),
        ("snapshot.donors = [\n'a',\n'b:x']", "line 3: snapshot.donors", "item 2: the port"),
        ("snapshot.donors = ['rediss://a']", "line 1: snapshot.donors", "[upstream.tls]"),
        ("upstream.timeout = '999ms'", "line 1: upstream.timeout", "from 1s"),
        ("upstream.announce_version = 9.1", "line 1: upstream.announce_version", "major.minor.patch"),
        ("upstream.username = 'a'", "line 1: upstream.username", "set upstream.password"),
        ("upstream.password_file = 'absent'", "line 1: upstream.password_file", "readable file"),
        ("upstream.password_file = '/dev/null'", "line 1: upstream.password_file", "it is empty"),
        ("upstream.tls.cert_file = 'a'", "line 1: upstream.tls.cert_file", "upstream.tls.key_file"),
        ("[downstream.tls]", "line 1: downstream.tls", "downstream.tls.cert_file"),
        ("[upstream.sentinel]\naddresses = 'a'", "line 2: upstream.sentinel.master_name", "give the name"),
        ("[upstream]\naddress = 'a'\n[upstream.sentinel]", "line 3: upstream.sentinel", "remove one"),
        ("downstream.batch_delay = '11s'", "line 1: downstream.batch_delay", "to 10s"),
        ("downstream.listen = '0.0.0.0:1'", "line 1: downstream.listen", "allow_anonymous"),
        ("runtime.workers = 0", "line 1: runtime.workers", "from 1 to 64, or \"auto\""),
        ("ack.links = 17", "line 1: ack.links", "from 1 to 16"),
        ("[ack]\nmode = 'none'\nlinks = 2", "line 3: ack.links", "ack.mode"),
    ] {
        let error = error(file);
        assert!(error.contains(&format!("proxy.toml, {place}: ")), "{file}: {error}");
        assert!(error.contains(remedy) && !error.contains('\n'), "{file}: {error}");
    }
}

#[test]
fn no_error_repeats_a_password() {
    for file in [
        "upstream.password = hunter2",
        "upstream.password = \"hunter2",
        "upstream.password = \"hunter2\\q\"",
        "upstream.password: hunter2",
        "upstream.password =\nhunter2",
        "upstream.password = ['hunter2']",
        "upstream.password = { hunter2 = 1 }",
        "upstream.pasword = 'hunter2'",
        "upstream.password = 'hunter2'\nupstream.password = 'hunter2'",
        "upstream.password = 'hunter2'\nupstream.password_file = 'a'",
        "upstream.password = 'hunter2'\nupstream.address = 'redis://:hunter2@a'",
        "upstream.address = 'redis://u:hunter2@a:port'",
        "upstream.address = 'redis://u:hunter2'",
        "upstream.address = 'u:hunter2@a:1'",
        "upstream.announce_ip = 'redis://u:hunter2@a'",
        "upstream.tls.ca_file = '-----BEGIN hunter2'",
        "upstream = 'redis://u:hunter2@a'",
        "snapshot.donors = ['redis://u:hunter2@a']",
        "downstream.users = ['u:hunter2']",
        "downstream.users = { u = 'hunter2' }",
        "masterauth hunter2",
        "hunter2",
    ] {
        let error = Site::new().load(file, &[], &[]).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}

#[test]
fn flags_do_not_show_a_password_either() {
    let flags = ["--upstream", "redis://u:hunter2@a:port"];
    let error = Site::new().load("", &[], &flags).unwrap_err().to_string();
    assert!(error.starts_with("--upstream: upstream.address: the port"), "{error}");
    let sources = TestCommand::parse_from(["psync-proxy", flags[0], flags[1]]).sources;
    assert!(!format!("{error} {sources:?}").contains("hunter2"));
}

#[test]
fn a_password_in_a_legacy_code_page_is_not_guessed_at() {
    let error = Site::new().load(b"upstream.password = 'caf\xE9'", &[], &[]).unwrap_err();
    assert!(error.to_string().contains("save it as UTF-8"), "{error}");
}

#[test]
fn a_client_certificate_is_enough_to_listen_openly() {
    let site = Site::new();
    site.write("a", "pem");
    let file = "[downstream]\nlisten = ':1'\n[downstream.tls]\ncert_file = 'a'\nkey_file = 'a'\n";
    assert!(site.load(file, &[], &[]).is_err());
    assert!(site.load(format!("{file}client_ca_file = 'a'"), &[], &[]).is_ok());
}

#[test]
fn a_file_that_becomes_empty_does_not_reload_to_the_defaults() {
    let site = Site::new();
    let path = site.write("proxy.toml", "upstream.address = 'db:1'");
    let sources = TestCommand::parse_from(["psync-proxy", "--config", &path]).sources;
    assert!(sources.clone().load_with(|_| None).is_ok());
    site.write("proxy.toml", "");
    let error = sources.load_with(|_| None).unwrap_err();
    assert!(error.to_string().contains("has become empty"), "{error}");
}
