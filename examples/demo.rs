//! A real master, the proxy and three replicas under writes: `cargo run --release --example demo`.
//! With `-- --keep-running` the writes go on until Ctrl-C, so that one can look at the page.

#[path = "../tests/harness/servers/mod.rs"]
mod servers;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use tokio::signal::unix::{SignalKind, signal};

use servers::{Client, Info, Load, Port, Process, Server};
use servers::{converged, loopback, print_log_on_failure, wait_eq, wait_for};

/// Cargo builds no binaries for an example, so the demo runs itself under this name as the proxy.
const PROXY: &str = "psync-proxy";

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == PROXY) {
        return psync_proxy::main();
    }

    let keeps_running = match Vec::from_iter(std::env::args_os().skip(1)).as_slice() {
        [] => false,
        [flag] if flag == "--keep-running" => true,
        _ => {
            eprintln!("usage: cargo run --release --example demo [-- --keep-running]");
            return ExitCode::from(2);
        }
    };

    let master = Server::start(&[]);
    master.populate(20_000, 100);
    let load = Load::start(&master);
    let name = master.binary().name();
    println!("master     {}  {name} with {} keys, under writes", master.address(), master.keys());

    let proxy = Proxy::start(&master);
    println!("proxy      {}  a replica of the master", loopback(proxy.port.number()));
    let page = format!("http://{}/", loopback(proxy.admin_port.number()));
    println!("its page   {page}");

    let replicas = [1, 2, 3].map(|number| {
        load.advance(100);
        let replica = Server::replica_of(proxy.port.number(), &[]);
        replica.wait_link_up();
        println!("replica {number}  {}  synced from the proxy", replica.address());
        replica
    });
    load.advance(200);
    load.stop();
    converged(&master, &replicas);

    println!("\nThe writes have stopped, and all have converged:\n");
    println!("{:<10} {:<14} {:>10} {:>8}  digest", "", "replication id", "offset", "keys");
    print_row("master", &master);
    for (replica, number) in replicas.iter().zip(1..) {
        print_row(&format!("replica {number}"), replica);
    }
    println!("\nFull syncs served by the proxy: {}", proxy.info().number("sync_full"));
    println!("Forks on the master:            {}", master.forks());
    if keeps_running {
        let _load = Load::start(&master);
        wait_for_stop(|| println!("\nThe writes go on. Open {page} in a browser, and press Ctrl-C here to stop."));
    } else {
        println!("\nTo look at the page, run the demo again with `-- --keep-running` at the end.");
    }
    ExitCode::SUCCESS
}

/// Catches the signal, so that the servers and their files are removed. It calls `announce` once it would.
fn wait_for_stop(announce: impl FnOnce()) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("start a runtime");
    runtime.block_on(async {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate()];
        let [mut interrupt, mut terminate] = kinds.map(|kind| signal(kind).expect("catch a signal"));
        announce();
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    });
}

fn print_row(name: &str, server: &Server) {
    let (id, offset, keys, digest) = (server.id(), server.offset(), server.keys(), server.digest());
    println!("{name:<10} {id:<14.12} {offset:>10} {keys:>8}  {digest:.12}");
}

/// The proxy's process and files, which go when this does.
struct Proxy {
    _process: Process,
    port: Port,
    admin_port: Port,
    dir: tempfile::TempDir,
}

impl Proxy {
    const LOG: &str = "proxy.log";

    /// Returns once the proxy has synced.
    fn start(master: &Server) -> Self {
        let dir = tempfile::tempdir().expect("create a directory");
        let (port, admin_port) = (Port::reserve(), Port::reserve());
        let mut command = Command::new(std::env::current_exe().expect("find this program"));
        command.arg0(PROXY).env_clear().current_dir(&dir);
        command.args(["--upstream", &master.address()]);
        command.args(["--listen", &loopback(port.number()).to_string()]);
        command.args(["--admin-listen", &loopback(admin_port.number()).to_string()]);
        let process = Process::spawn(&mut command, &dir.path().join(Self::LOG));

        let proxy = Self { _process: process, port, admin_port, dir };
        wait_for("the proxy to listen", || Client::try_connect(proxy.port.number()));
        wait_eq("the proxy's link", "up", || proxy.info().text("master_link_status"));
        proxy
    }

    fn info(&self) -> Info {
        Info::parse(Client::connect(self.port.number()).run(&["INFO"]).text())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        print_log_on_failure(PROXY, &self.dir.path().join(Self::LOG), 40);
    }
}
