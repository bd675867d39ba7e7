//! Every name that the earlier release offered is still there: flags, settings, status fields and metrics.

use std::collections::BTreeSet;

use serde_json::Value;

use super::*;

type Names = BTreeSet<String>;

fn missing(earlier: &Names, present: &Names) -> Result<(), Vec<String>> {
    assert!(earlier.len() > 20, "too few names were found: {earlier:?}");
    let missing = Vec::from_iter(earlier.difference(present).cloned());
    if missing.is_empty() { Ok(()) } else { Err(missing) }
}

/// Each subcommand, flag and variable in the help of `command` and of all below it, as in `status --json`.
fn command_line(release: ProxyRelease, command: &[&str]) -> Names {
    let help = release.output(&[command, &["--help"]].concat());
    let mut names = Names::from([command.join(" ")]);
    let mut section = "";
    for line in help.lines().filter(|line| !line.is_empty()) {
        let indent = line.len() - line.trim_start().len();
        let words = line.split([' ', ',']).filter(|word| !word.is_empty());
        match (section, indent) {
            (_, 0) => section = line,
            ("Examples:", _) => {}
            ("Commands:", 2) => {
                for name in words.take(1).filter(|&name| name != "help") {
                    names.extend(command_line(release, &[command, &[name]].concat()));
                }
            }
            (_, 2 | 6) => {
                let flags = words.take_while(|word| word.starts_with('-'));
                names.extend(flags.map(|flag| [command, &[flag]].concat().join(" ")));
            }
            _ => {}
        }
        let variable = line.split_once("[env: ").and_then(|(_, rest)| rest.split_once('='));
        names.extend(variable.map(|(name, _)| [command, &[name]].concat().join(" ")));
    }
    names
}

#[test]
#[ignore = "needs an earlier release"]
fn every_subcommand_and_flag_is_still_there() {
    let [earlier, present] = [Earlier, Present].map(|release| command_line(release, &[]));
    assert!(["--upstream", "verify", "status -w", "restore --yes"].iter().all(|name| earlier.contains(*name)));
    assert_eq!(missing(&earlier, &present), Ok(()));
}

/// Calls `visit` with the path of each value in `document`, and of each table and list.
fn walk(path: &str, document: &Value, visit: &mut impl FnMut(&str, &Value)) {
    visit(path, document);
    match document {
        Value::Object(fields) => fields.iter().for_each(|(name, value)| walk(&format!("{path}/{name}"), value, visit)),
        Value::Array(items) => items.iter().for_each(|item| walk(&format!("{path}[]"), item, visit)),
        _ => {}
    }
}

/// Each setting that `check` prints, with its value.
fn settings(release: ProxyRelease, proxy: &mut Proxy) -> Names {
    let mut names = Names::new();
    walk("", &toml::from_str(&release.run(proxy, &["check"])).unwrap(), &mut |path, value| {
        names.extend((!value.is_object()).then(|| format!("{path} = {value}")));
    });
    names
}

#[test]
#[ignore = "needs an earlier release"]
fn every_setting_is_still_there_with_its_default() {
    let certificates = Certificates::new();
    let (identity, ca) = (certificates.identity(), &certificates.ca);
    // `check` prints every other key by itself.
    let with_no_default = |password: &str| {
        format!(
            "snapshot = {{ max_tail = '3MiB', refresh = 'ahead', donors = ['127.0.0.1:1'] }}
            [upstream]\nusername = 'up'\n{password}\nannounce_ip = '127.0.0.1'\nannounce_port = 1
            [upstream.sentinel]\naddresses = ['127.0.0.1:1']\nmaster_name = 'main'\nusername = 'watch'\n{password}
            [upstream.tls]\n{identity}ca_file = {ca:?}\nserver_name = 'localhost'
            [downstream]\nusername = 'down'\n{password}\nusers = [{{ username = 'next', {password} }}]
            [downstream.tls]\n{identity}client_ca_file = {ca:?}"
        )
    };
    for config in [String::new(), with_no_default("password = 'word'"), with_no_default("password_file = 'word'")] {
        let mut proxy = Earlier.prepare(1, &config);
        proxy.write_file("word", "word");
        let [mut earlier, present] = [Earlier, Present].map(|release| settings(release, &mut proxy));
        // The guide to upgrading names this change.
        if earlier.remove(r#"/storage/memory = "16MiB""#) {
            earlier.insert(r#"/storage/memory = "12MiB""#.into());
        }
        assert_eq!(missing(&earlier, &present), Ok(()));
    }
}

/// Each field of `/status` with its type, each field of `INFO`, and each metric with its type and its series.
fn reported(proxy: &Proxy) -> Names {
    let mut names = Names::new();
    walk("", &proxy.status(""), &mut |path, value| {
        let kind = match value {
            Value::Null => "",
            Value::Bool(_) => "boolean",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Array(_) => "list",
            Value::Object(_) => "object",
        };
        names.extend([format!("status {path} "), format!("status {path} {kind}")]);
    });
    for line in proxy.metrics().0.lines().filter(|line| !line.starts_with("# HELP")) {
        let name = if line.starts_with("# TYPE") { line } else { line.rsplit_once(' ').unwrap().0 };
        names.insert(name.replace(proxy.status("/version").as_str().unwrap(), "VERSION"));
    }
    names.extend(proxy.info().0.into_keys().map(|field| format!("INFO {field}")));
    names.extend(["/healthz", "/readyz"].map(|route| format!("GET {route} {}", proxy.get(route).code)));
    names
}

/// Upgrades the proxy, which is to report as much as before once `exercise` has been repeated.
#[track_caller]
fn reports_no_less(proxy: &mut Proxy, mut exercise: impl FnMut(&Proxy)) {
    exercise(proxy);
    let mut earlier = reported(proxy);
    // `docs/guides/upgrading.md` says that this reason for a stale snapshot is gone.
    earlier.retain(|name| !(name.contains("stale") && name.ends_with(r#"{reason="message"}"#)));
    Present.replace(proxy);
    exercise(proxy);
    wait_for("every name to be reported", || missing(&earlier, &reported(proxy)));
}

#[test]
#[ignore = "needs an earlier release"]
fn a_proxy_still_has_every_status_field_and_metric() {
    let master = Server::start(QUIET);
    let voters = [Voter::naming(master.port(), 1)];
    let mut proxy = Earlier.synced(0, &Voter::setting(&voters));
    let mut replica = Server::replica_of(proxy.port(), QUIET);
    reports_no_less(&mut proxy, |proxy| {
        replica.restart_empty();
        master.run(&["INCR", "n"]);
        converged(&master, [&replica]);
        proxy.wait_replicas("online", 1);
        proxy.refresh().unwrap();
    });
}

#[test]
#[ignore = "needs an earlier release"]
fn a_sidecar_still_has_every_status_field_and_metric() {
    let mut master = Earlier.node(&[]);
    let mut replica = Earlier.replica_node(&master, "");
    master.wait_feeds(&[&replica]);
    reports_no_less(&mut replica.sidecar, |sidecar| {
        sidecar.wait_link("up");
        master.redis.run(&["INCR", "n"]);
        sidecar.wait_caught_up(&master.redis);
    });
    reports_no_less(&mut master.sidecar, |sidecar| {
        replica.redis.restart_empty();
        converged(&master.redis, [&replica.redis]);
        sidecar.wait_replicas("online", 1);
        sidecar.refresh().unwrap();
    });
}
