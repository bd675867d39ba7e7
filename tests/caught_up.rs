//! `deploy/caught-up.sh` passes once a replica has what its master had when the script began, and no sooner.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::harness::*;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/caught-up.sh");

/// The script, with nothing on its PATH but the CLI that came with one server.
struct Script {
    binary: &'static Binary,
    dir: TempDir,
}

impl Script {
    fn beside(server: &Server) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let cli = server.binary().cli();
        let cli = Path::new(cli.get_program());
        symlink(cli, dir.path().join(cli.file_name().unwrap())).unwrap();
        Self { binary: server.binary(), dir }
    }

    fn command(&self, port: u16, options: &[&str]) -> Command {
        let mut command = Command::new(SCRIPT);
        command.env_clear().env("PATH", self.dir.path()).args(["-p", &port.to_string()]).args(options);
        self.binary.with_libraries(command)
    }

    /// Returns once the script says that it waits for `reason`.
    #[track_caller]
    fn start(&self, port: u16, options: &[&str], reason: &str) -> Process {
        let log = self.dir.path().join(format!("{}.log", fastrand::u64(..)));
        let mut process = Process::spawn(&mut self.command(port, options), &log);
        wait_for("the script to wait", || {
            assert_eq!(process.exited(), None, "{}", read_log(&log));
            Some(read_log(&log)).filter(|said| said.contains(reason)).ok_or_else(|| read_log(&log))
        });
        process
    }

    #[track_caller]
    fn passes(&self, port: u16, options: &[&str]) {
        let outcome = Outcome::of(&mut self.command(port, options));
        assert_eq!(outcome.code, Some(0), "{outcome:?}");
    }
}

#[track_caller]
fn fails(command: &mut Command, reason: &str) {
    let outcome = Outcome::of(command);
    assert!(outcome.code == Some(1) && outcome.stderr.contains(reason), "{outcome:?}");
}

/// The replica gets all but the last byte of what was written before the script began, then that byte and no more.
fn waits_for_exactly_the_first_head(binary: &'static Binary, through_a_proxy: bool) {
    let master = Server::start_with(binary, QUIET);
    let proxy = through_a_proxy.then(|| Proxy::synced(master.port(), ""));
    let relay = Relay::start(proxy.as_ref().map_or(master.port(), Proxy::port));
    let replica = Server::replica_with(binary, relay.port(), &[]);
    replica.wait_link_up();
    master.run(&["SET", "deleted", "1"]);
    converged(&master, [&replica]);

    relay.stop_after(0);
    master.run(&["DEL", "deleted"]);
    proxy.iter().for_each(|proxy| proxy.wait_caught_up(&master));
    let head = master.offset();
    let script = Script::beside(&replica);
    let mut waiting = script.start(replica.port(), &[], &format!("offset {head}"));
    let load = Load::start(&master);
    relay.stop_after(head - replica.offset() - 1);
    relay.wait_stopped();
    holds_for("the script to wait", Duration::from_millis(500), || waiting.exited().is_none());
    fails(script.command(replica.port(), &[]).env("CAUGHT_UP_TIMEOUT", "0"), "has not reached offset");

    relay.stop_after(1);
    assert!(waiting.wait().success());
    assert_eq!(replica.run(&["EXISTS", "deleted"]).int(), 0);
    assert!(replica.offset() < master.offset());

    relay.resume();
    script.passes(replica.port(), &[]);
    load.stop();
}

#[test]
fn it_waits_for_the_head_of_a_master_and_not_for_later_writes() {
    waits_for_exactly_the_first_head(Binary::chosen(), false);
}

#[test]
fn it_waits_for_the_head_of_a_proxy_and_not_for_later_writes() {
    waits_for_exactly_the_first_head(Binary::chosen(), true);
}

#[test]
fn valkey_cli_will_do() {
    let Some(binary) = VALKEY_9_1.binary() else { return };
    waits_for_exactly_the_first_head(binary, true);
}

#[test]
fn a_higher_offset_in_another_history_does_not_pass() {
    let former = Server::start(&[]);
    let relay = Relay::start(former.port());
    let replica = Server::replica_of(relay.port(), &[]);
    replica.wait_link_up();
    former.populate(100, 100);
    converged(&former, [&replica]);
    let master = Server::start(&[]);
    master.populate(10, 10);

    // The replica's link stays with the former master, while the script's question goes to the new one.
    relay.point_at(master.port());
    let script = Script::beside(&replica);
    let mut waiting = script.start(replica.port(), &[], "not on its master's history");
    relay.cut();
    assert!(waiting.wait().success());
    assert_eq!(replica.digest(), master.digest());
}

#[test]
fn it_waits_for_a_master_that_is_not_there_yet() {
    let master = Server::start(&[]);
    master.populate(1000, 100);
    let relay = Relay::start(master.port());
    relay.refuse();
    let replica = Server::replica_of(relay.port(), &[]);
    let script = Script::beside(&replica);
    let mut waiting = script.start(replica.port(), &[], "link is down");
    fails(script.command(replica.port(), &[]).env("CAUGHT_UP_TIMEOUT", "1"), "gave up after 1 s");

    relay.resume();
    assert!(waiting.wait().success());
    assert_eq!(replica.digest(), master.digest());
    replica.promote();
    script.passes(replica.port(), &[]);
}

#[test]
fn the_replica_and_its_master_may_have_different_passwords() {
    let master = Server::start(&["requirepass upstream"]);
    let proxy = Proxy::synced(master.port(), "upstream.password = 'upstream'");
    let replica = Server::replica_of(proxy.port(), &["masterauth upstream", "requirepass -s"]);
    replica.wait_link_up();
    let script = Script::beside(&replica);

    script.passes(replica.port(), &["-a", "-s", "-n", "3"]);
    assert_eq!(Outcome::of(script.command(replica.port(), &[]).env("REDISCLI_AUTH", "-s")).code, Some(0));
    fails(&mut script.command(replica.port(), &[]), "NOAUTH");
    fails(&mut script.command(Port::reserve().number(), &[]), "cannot ask the replica");

    // With no CONFIG, only the caller's password is at hand, and that is not the master's.
    replica.run(&["ACL", "SETUSER", "default", "-config"]);
    fails(&mut script.command(replica.port(), &["-a", "-s"]), "cannot ask the master");
}

#[test]
fn the_callers_login_serves_where_the_replicas_own_may_not_ask() {
    const PROBE: &str = "user probe on >secret +info +ping +config";
    let master = Server::start(&["requirepass admin", "user copier on >copy +psync +replconf +ping", PROBE]);
    let replica = Server::replica_of(master.port(), &["masteruser copier", "masterauth copy", PROBE]);
    replica.wait_link_up();
    Script::beside(&replica).passes(replica.port(), &["--user", "probe", "--pass", "secret"]);
}

#[test]
fn tls_may_be_on_either_hop() {
    let Some(binary) = Binary::with_tls() else { return };
    let all = Certificates::new();
    let master = Server::start_with(binary, &[]);
    let tls = format!("[downstream.tls]\n{}client_ca_file = {:?}", all.identity(), all.ca);
    let proxy = Proxy::synced(master.port(), &tls);
    let tls_port = Port::reserve();
    let config = format!("tls-port {}\n{}", tls_port.number(), all.server_config(&all));
    let replica = Server::replica_with(binary, proxy.port(), &[&config]);
    replica.wait_link_up();
    let script = Script::beside(&replica);
    let [ca, cert, key] = [&all.ca, &all.cert, &all.key].map(|path| path.to_str().unwrap());
    let options = ["--tls", "--cacert", ca, "--cert", cert, "--key", key];

    script.passes(tls_port.number(), &options);
    script.passes(replica.port(), &[]);

    replica.set("tls-replication", "no");
    replica.follow(master.port());
    script.passes(tls_port.number(), &options);
}
