//! No wider door: whoever cannot replicate from the master cannot replicate from the proxy.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::*;

const SECRET: &str = "correct-horse-battery";

fn guarded() -> (Server, Proxy) {
    let master = Server::start(&[&format!("requirepass {SECRET}")]);
    master.populate(100, 100);
    let config = format!("upstream.password = '{SECRET}'\nlog.level = 'trace'");
    let proxy = Proxy::synced(master.port(), &config);
    (master, proxy)
}

/// Whether the proxy accepts `AUTH` with these arguments.
pub fn lets_in(proxy: &Proxy, login: &[&str]) -> bool {
    let mut client = proxy.client();
    let accepted = client.call(&[&["AUTH"], login].concat()) == Reply::Text("OK".to_owned());
    assert_eq!(matches!(client.try_call(&["INFO"]), Ok(Reply::Text(_))), accepted);
    accepted
}

#[test]
fn a_client_without_the_masters_password_gets_no_data_and_no_info() {
    let (master, proxy) = guarded();
    let id = master.id();
    for command in [
        &["PSYNC", "?", "-1"][..],
        &["PSYNC", &id, "1"],
        &["SYNC"],
        &["INFO"],
        &["ROLE"],
        &["HELLO", "2"],
        &["CLIENT", "LIST"],
        &["REPLCONF", "listening-port", "1"],
    ] {
        let reply = proxy.client().call(command);
        assert!(reply.error().starts_with("NOAUTH"), "{command:?}: {reply:?}");
    }
    let longer = format!("{SECRET}x");
    let wrong = [&[""][..], &[&SECRET[1..]], &[&SECRET[..5]], &[&longer], &["other", SECRET]];
    for login in wrong {
        assert!(!lets_in(&proxy, login), "{login:?}");
    }
    assert_eq!(proxy.count("auth_failures_total"), wrong.len() as u64);
    assert_eq!(proxy.count("downstream_sent_bytes_total"), 0);

    assert!(lets_in(&proxy, &["default", SECRET]));
    proxy.client().run(&["HELLO", "2", "AUTH", "default", SECRET]);
    converged(&master, [&Server::replica_of(proxy.port(), &[&format!("masterauth {SECRET}")])]);
}

#[test]
fn no_log_error_endpoint_or_file_shows_a_password() {
    let (mut master, proxy) = guarded();
    let replica = Server::replica_of(proxy.port(), &[&format!("masterauth {SECRET}")]);
    replica.wait_link_up();

    let mut seen = Vec::new();
    for command in [&["AUTH", SECRET, SECRET][..], &["AUTH", "a", "b", SECRET], &["HELLO", "9", "AUTH", "a", SECRET]] {
        seen.push(proxy.client().call(command).error().to_owned());
    }
    let mut client = proxy.client();
    client.run(&["AUTH", SECRET]);
    seen.push(client.run(&["INFO", "everything"]).text().to_owned());

    // From here on the proxy's own login fails.
    master.set_password("another");
    master.run(&["CLIENT", "KILL", "TYPE", "replica"]);
    proxy.wait_log(&["WRONGPASS"]);
    proxy.write_file("psync-proxy.toml", format!("[upstream]\npassword = {SECRET}\n"));
    seen.push(proxy.post("/reload").body);
    seen.push(format!("{:?}", proxy.run(&["check"])));
    proxy.configure(&format!("upstream.password = '{SECRET}'"));

    seen.extend(["/metrics", "/status", "/healthz", "/readyz"].map(|path| proxy.get(path).body));
    seen.extend(["check", "status"].map(|subcommand| format!("{:?}", proxy.run(&[subcommand]))));
    seen.extend([proxy.log(), read_log(&proxy.data_dir().join("manifest"))]);
    for text in seen {
        assert!(!text.is_empty() && !text.contains(SECRET), "{text}");
    }
}

#[test]
fn an_acl_user_with_the_least_rights_replicates_and_guards_the_proxy() {
    let master = Server::start(&["requirepass admin"]);
    master.run(&["ACL", "SETUSER", "replicator", "on", ">sesame", "+psync", "+replconf", "+ping"]);
    let config = "upstream = { username = 'replicator', password = 'sesame' }";
    let proxy = Proxy::synced(master.port(), config);

    let replica = Server::replica_of(proxy.port(), &["masteruser replicator", "masterauth sesame"]);
    master.populate(100, 100);
    converged(&master, [&replica]);
    assert!(!lets_in(&proxy, &["sesame"]));

    proxy.wait_log(&["+info"]);
    assert_eq!(proxy.log().matches("+info").count(), 1);
}

#[test]
fn downstream_logins_replace_the_masters_and_each_works_only_as_a_pair() {
    let master = Server::start(&["requirepass upstream-secret"]);
    let config = "
        upstream.password = 'upstream-secret'
        downstream.password = 'main'
        downstream.users = [
            { username = 'east', password = 'old' },
            { username = 'east', password = 'new' },
            { username = 'west', password = 'other' },
        ]";
    let proxy = Proxy::synced(master.port(), config);

    for login in [&["main"][..], &["east", "old"], &["east", "new"], &["west", "other"]] {
        assert!(lets_in(&proxy, login), "{login:?}");
    }
    for login in [&["upstream-secret"][..], &["old"], &["west", "old"], &["east", "main"]] {
        assert!(!lets_in(&proxy, login), "{login:?}");
    }
    converged(&master, [&Server::replica_of(proxy.port(), &["masteruser east", "masterauth new"])]);
}

#[test]
fn the_newline_that_ends_a_password_file_is_not_part_of_the_password() {
    let master = Server::start(&["requirepass up"]);
    let config = "upstream.password_file = 'up.txt'\ndownstream.password_file = 'down.txt'";
    let mut proxy = Proxy::new(master.port(), config);
    proxy.write_file("up.txt", "up\n");
    proxy.write_file("down.txt", "down\r\n");
    proxy.restart();

    proxy.wait_link("up");
    assert!(lets_in(&proxy, &["down"]));
    assert!(!lets_in(&proxy, &["down\r\n"]));
}

#[test]
fn actions_are_refused_to_browsers_and_to_get() {
    let master = Server::start(&[]);
    let proxy = Proxy::synced(master.port(), "");
    for path in ACTIONS {
        let headers = ["Origin: http://127.0.0.1", "Content-Length: 0"];
        let response = http(proxy.admin_port(), "POST", path, &headers).unwrap();
        assert_eq!(response.code, 403, "{path}");
        assert!(response.json()["error"].is_string());
        assert_eq!(proxy.get(path).code, 405, "{path}");
    }
    assert_eq!((master.sync_full(), proxy.count("config_reloads_total")), (1, 0));
}

const ACTIONS: [&str; 3] = ["/snapshot/refresh", "/guard/accept", "/reload"];

/// An address that is not loopback, which exists only inside [`in_a_private_network`].
const OUTSIDE: &str = "10.77.0.1";

/// Runs the calling test again in a network namespace of its own, and there runs `test`.
fn in_a_private_network(test: impl FnOnce()) {
    const INSIDE: &str = "PSYNC_TEST_IN_NAMESPACE";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let setup = format!("ip link set lo up && ip address add {OUTSIDE}/32 dev lo && exec \"$@\"");
    let mut command = Command::new("unshare");
    command.args(["--net", "sh", "-c", &setup, "sh"]).env(INSIDE, "1");
    command.arg(std::env::current_exe().unwrap());
    command.args(["--ignored", "--exact", std::thread::current().name().unwrap()]);
    let Outcome { stdout, stderr, .. } = Outcome::of(&mut command);
    assert!(stdout.contains("ok. 1 passed"), "{stdout}{stderr}");
}

#[test]
#[ignore = "needs root, for a network namespace; .ci/run runs this"]
fn callers_beyond_loopback_may_look_but_not_act() {
    in_a_private_network(|| {
        let master = Server::start(&[]);
        let mut proxy = Proxy::new(master.port(), "");
        proxy.configure(&format!("admin.listen = '0.0.0.0:{}'", proxy.admin_port()));
        proxy.restart();
        let code = |method: &str, path: &str| {
            let mut socket = TcpStream::connect((OUTSIDE, proxy.admin_port())).unwrap();
            socket.set_read_timeout(Some(DEADLINE)).unwrap();
            let headers = "Host: 127.0.0.1\r\nX-Forwarded-For: 127.0.0.1\r\nContent-Length: 0";
            write!(socket, "{method} {path} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
            let mut response = String::new();
            socket.read_to_string(&mut response).unwrap();
            response.split(' ').nth(1).unwrap().to_owned()
        };

        assert_eq!([code("GET", "/metrics"), code("GET", "/status")], ["200"; 2]);
        assert_eq!(ACTIONS.map(|path| code("POST", path)), ["403"; 3]);
        assert_eq!(proxy.post("/reload").code, 200);
    });
}

#[test]
#[ignore = "needs root, for a network namespace; .ci/run runs this"]
fn listening_beyond_loopback_needs_a_login_or_consent_also_after_a_reload() {
    in_a_private_network(|| {
        let master = Server::start(&[]);
        let mut proxy = Proxy::new(master.port(), "");
        let open = format!("downstream.listen = '0.0.0.0:{}'\n", proxy.port());
        proxy.configure(&open);
        let refusal = proxy.run(&[]);
        assert_eq!(refusal.code, Some(64));
        assert!(refusal.stderr.contains("downstream.allow_anonymous"), "{refusal:?}");

        proxy.configure(&format!("{open}downstream.password = 'secret'"));
        proxy.restart();
        // This file is sound by itself, but the open port stays until a restart.
        proxy.configure("");
        assert_eq!(proxy.post("/reload").code, 400);
        assert!(proxy.client().call(&["INFO"]).error().starts_with("NOAUTH"));

        proxy.configure(&format!("{open}downstream.allow_anonymous = true"));
        proxy.restart();
        let replica = Server::start(&[&format!("replicaof {OUTSIDE} {}", proxy.port())]);
        converged(&master, [&replica]);
    });
}
