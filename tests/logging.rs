//! A log that nobody reads stops neither the stream nor the exit, and what it loses is counted.

use std::fs::File;
use std::io::{BufRead, BufReader};

use rustix::fs::{CWD, Mode, mkfifoat};

use crate::harness::*;

/// A proxy whose standard error is a pipe that is full, as is the queue before it; and that pipe.
fn with_a_blocked_log(master: &Server) -> (Proxy, File) {
    let mut proxy = Proxy::new(master.port(), "");
    let path = proxy.dir().join("pipe");
    mkfifoat(CWD, &path, Mode::RWXU).unwrap();
    let pipe = File::options().read(true).write(true).open(path).unwrap();
    proxy.shell_setup("exec 2>pipe");
    proxy.restart();

    // The log repeats an unknown key, which fills it in a few lines.
    proxy.configure(&format!("{} = 1", "k".repeat(200_000)));
    wait_until("the queue to overflow", || {
        assert_eq!(proxy.post("/reload").code, 400);
        proxy.count("log_lines_dropped_total") > 0
    });
    (proxy, pipe)
}

#[test]
fn the_stream_flows_while_the_log_is_blocked_and_the_loss_is_reported_afterwards() {
    let master = Server::start(&[]);
    let (proxy, pipe) = with_a_blocked_log(&master);
    let dropped = proxy.count("log_lines_dropped_total");
    let replica = Server::replica_of(proxy.port(), &[]);
    replica.wait_link_up();
    master.churn(0, 1 << 20);
    converged(&master, [&replica]);
    assert!(proxy.count("log_lines_dropped_total") > dropped);

    let reader = std::thread::spawn(|| {
        BufReader::new(pipe).lines().map(Result::unwrap).find(|line| line.contains("dropped log lines")).unwrap()
    });
    wait_until("a line about the loss", || reader.is_finished());
    let report = reader.join().unwrap();
    assert!(report.split_once("lines=").unwrap().1.parse::<u64>().unwrap() > dropped, "{report}");
}

#[test]
fn a_blocked_log_does_not_hold_up_the_exit() {
    let master = Server::start(&[]);
    let (mut proxy, _pipe) = with_a_blocked_log(&master);
    assert_eq!(proxy.terminate().code(), Some(0));
}

#[test]
fn the_last_lines_are_written_before_the_exit() {
    let nobody = Port::reserve();
    let mut proxy = Proxy::start(nobody.number(), "");
    assert!(proxy.terminate().success());
    assert!(proxy.log().lines().last().unwrap().contains("stopped"));
}
