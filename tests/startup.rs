//! Starting: where settings come from, and one clear message for each common mistake.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;
use std::time::Duration;

use crate::harness::*;

/// The lines of a log that ask for an operator's attention.
fn complaints(log: &str) -> Vec<&str> {
    log.lines().filter(|line| line.contains("WARN") || line.contains("ERROR")).collect()
}

#[track_caller]
fn assert_one_complaint(proxy: &Proxy, words: &[&str]) {
    let log = wait_for("a complaint", || Some(proxy.log()).filter(|log| !complaints(log).is_empty()).ok_or("none"));
    let [line] = complaints(&log)[..] else { panic!("expected one warning or error") };
    for word in words {
        assert!(line.contains(word), "no {word:?} in {line:?}");
    }
}

#[track_caller]
fn assert_fails_to_start(proxy: &Proxy, code: i32, words: &[&str]) {
    let outcome = proxy.run(&[]);
    assert_eq!(outcome.code, Some(code), "{outcome:?}");
    let [line] = outcome.stderr.lines().collect::<Vec<_>>()[..] else { panic!("expected one line: {outcome:?}") };
    for word in words {
        assert!(line.contains(word), "no {word:?} in {line:?}");
    }
}

#[test]
fn a_wrong_password_is_reported_once_however_often_it_is_tried() {
    let master = Server::start(&["requirepass right"]);
    let proxy = Proxy::start(master.port(), "upstream.password = 'wrong'");
    wait_until("several attempts", || {
        let count = master.info().text("errorstat_WRONGPASS").replace("count=", "");
        count.parse().is_ok_and(|attempts: u32| attempts >= 5)
    });
    assert_one_complaint(&proxy, &["WRONGPASS", "upstream.password"]);
}

#[test]
fn a_missing_password_is_reported_with_the_key_to_set() {
    let master = Server::start(&["requirepass right"]);
    let proxy = Proxy::start(master.port(), "");
    proxy.wait_log(&["upstream.password"]);
    assert_one_complaint(&proxy, &["upstream.password"]);
}

#[test]
fn an_unreachable_master_is_reported_once_however_often_it_is_tried() {
    let nobody = Port::reserve();
    let proxy = Proxy::start(nobody.number(), "");
    let address = loopback(nobody.number()).to_string();
    proxy.wait_log(&["refused"]);
    holds_for("one message", Duration::from_secs(2), || complaints(&proxy.log()).len() == 1);
    assert_one_complaint(&proxy, &[&address, "refused", "check the address"]);
    assert!(proxy.status("/upstream/reason").as_str().unwrap().contains("refused"));
}

#[test]
fn a_taken_port_is_named_with_its_key() {
    let nobody = Port::reserve();
    let taken = TcpListener::bind(loopback(0)).unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for key in ["downstream.listen", "admin.listen"] {
        let proxy = Proxy::new(nobody.number(), &format!("{key} = '{address}'"));
        assert_fails_to_start(&proxy, 1, &[&address, "in use", key]);
    }
}

#[test]
fn a_locked_data_directory_is_named_and_its_owner_goes_on() {
    let master = Server::start(&[]);
    let owner = Proxy::synced(master.port(), "");
    let dir = owner.data_dir().display().to_string();

    let intruder = Proxy::new(master.port(), &format!("storage.dir = '{dir}'"));
    assert_fails_to_start(&intruder, 1, &[&dir, "another", "--data-dir"]);

    master.populate(100, 100);
    converged(&master, [&Server::replica_of(owner.port(), &[])]);
    assert_eq!(master.sync_full(), 1);
}

#[test]
fn an_unwritable_data_directory_is_named_with_the_remedy() {
    let nobody = Port::reserve();
    let proxy = Proxy::new(nobody.number(), "");
    // Permissions would not stop root; a file in the way stops everyone.
    let dir = proxy.write_file("file", "").join("data").display().to_string();
    proxy.configure(&format!("storage.dir = '{dir}'"));
    assert_fails_to_start(&proxy, 1, &[&dir, "Not a directory", "--data-dir"]);
}

#[test]
fn a_misspelt_key_is_named_with_the_right_one() {
    let nobody = Port::reserve();
    let proxy = Proxy::new(nobody.number(), "storage.backlog_sise = '1GiB'");
    assert_fails_to_start(&proxy, 64, &["backlog_sise", "backlog_size"]);
    assert!(!proxy.data_dir().exists());
}

#[test]
fn the_data_directory_is_private() {
    use std::os::unix::fs::PermissionsExt;
    let nobody = Port::reserve();
    let proxy = Proxy::start(nobody.number(), "");
    assert_eq!(proxy.data_dir().metadata().unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let masters = [(); 3].map(|()| Server::start(&[]));
    let [in_file, in_variable, in_flag] = &masters;
    let mut proxy = Proxy::new(in_file.port(), "");
    proxy.env("PSYNC_PROXY_UPSTREAM", in_variable.address());
    // Kubernetes sets this for a Service of the same name.
    proxy.env("PSYNC_PROXY_PORT", format!("tcp://{}", proxy.address()));
    proxy.restart();
    proxy.wait_caught_up(in_variable);
    proxy.kill();

    let mut command = proxy.command(&["--upstream", &in_flag.address()]);
    let _flagged = Process::spawn(&mut command, &proxy.dir().join("proxy.log"));
    wait_eq("a sync", 1, || in_flag.sync_full());
    assert_eq!((in_file.sync_full(), in_variable.sync_full()), (0, 1));
}

#[test]
fn flags_alone_are_enough_and_port_0_is_reported_in_the_log() {
    let master = Server::start(&[]);
    master.populate(100, 100);
    let dir = tempfile::tempdir().unwrap();
    let log = dir.path().join("proxy.log");
    let mut command = Command::new(PROXY_BINARY);
    command.current_dir(&dir).env_clear().args(["--upstream", &master.address()]);
    command.args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
    let _proxy = Process::spawn(&mut command, &log);

    let port = |field: &str| {
        wait_for("the start-up line", || {
            let text = read_log(&log);
            let value = text.split_whitespace().find_map(|word| word.strip_prefix(field));
            value.and_then(|value| value.parse::<SocketAddr>().ok()).ok_or(text.clone())
        })
        .port()
    };
    converged(&master, [&Server::replica_of(port("replicas="), &[])]);
    assert_eq!(http(port("admin="), "GET", "/healthz", &[]).unwrap().code, 200);
    assert!(dir.path().join("psync-proxy-data/manifest").exists());
}

#[test]
fn a_proxy_on_every_address_is_reached_over_both_families() {
    let master = Server::start(&["requirepass pw"]);
    let mut proxy = Proxy::new(master.port(), "");
    let listen = format!("downstream.listen = '[::]:{}'\nadmin.listen = '[::]:{}'", proxy.port(), proxy.admin_port());
    proxy.configure(&format!("upstream.password = 'pw'\n{listen}"));
    proxy.restart();
    let _replica = Server::replica_of(proxy.port(), &["masterauth pw"]);
    proxy.wait_replicas("online", 1);
    assert!(!proxy.get("/status").body.contains("ffff:"));
    assert_eq!((proxy.run(&["health"]).code, proxy.post("/reload").code), (Some(0), 200));
    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        std::net::TcpStream::connect(("::1", proxy.port())).unwrap();
    }
}
