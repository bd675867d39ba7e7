//! `psync-proxy restore --keys` against `valkey-cli --pipe` with the same RESTOREs, from the end of the helper's load.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use super::export::peak_memory_of;
use crate::options::{runs, scaled};
use crate::report::{Base, Row, Unit};
use crate::servers::{Server, encode};
use crate::setup::{Kind, Setup, master};

pub fn against_pipe() -> Vec<Row> {
    let keys = scaled(1_000_000);
    let mut rows = Vec::new();
    for (glob, deadline) in [("*", None), ("key:*", Some("99999999999999"))] {
        let (source, target) = (master(), master());
        let dir = tempfile::tempdir().expect("create a directory");
        let commands = dir.path().join("commands");
        write_restores(&source, &commands, keys, deadline);
        pipe(&source, &commands, keys);
        let mut setup = Setup::new(&source, Kind::Proxy);
        let (mut own, mut piped, mut peak) = (Vec::new(), Vec::new(), 0);
        for _ in 0..runs() {
            piped.push(pipe(&target, &commands, keys));
            let mut command = source.binary().with_libraries(setup.proxy().command());
            command.args(["restore", "--yes", "--keys", glob, "--to", &target.address(), "--server"]);
            let (seconds, memory) = restore(command.arg(source.binary().command().get_program()), &target, keys);
            own.push(seconds);
            peak = peak.max(memory);
        }
        let title =
            format!("Restore of {keys} keys, {glob}{}", if deadline.is_some() { " with deadlines" } else { "" });
        let row = Row::new(&title, Unit::Seconds, own).other("valkey-cli --pipe", piped);
        rows.push(row.ratio_at_most(Base::Other, 2.0));
        rows.push(Row::new(format!("{title}, peak resident memory"), Unit::Bytes, peak as f64).at_most(64e6));
    }
    rows
}

fn write_restores(server: &Server, path: &Path, keys: usize, deadline: Option<&str>) {
    let mut client = server.client();
    client.run(&["SET", "sample", "sixteen bytes ok"]);
    client.send(&encode(&["DUMP", "sample"])).expect("ask for a dump");
    let len = client.line().expect("its length")[1..].parse().expect("a number");
    let dump = client.bytes(len).expect("the dump");
    let mut file = BufWriter::new(File::create(path).expect("create a file"));
    for number in 0..keys {
        let key = format!("key:{number}");
        let words = [b"RESTORE", key.as_bytes(), deadline.unwrap_or("0").as_bytes(), &dump, b"ABSTTL"];
        file.write_all(&encode(&words[..4 + usize::from(deadline.is_some())])).expect("write a command");
    }
    file.flush().expect("write the commands");
}

fn pipe(server: &Server, commands: &Path, keys: usize) -> f64 {
    server.run(&["FLUSHALL"]);
    let start = Instant::now();
    let mut cli = server.binary().cli();
    cli.args(["-p", &server.port().to_string(), "--pipe"]).stdin(File::open(commands).expect("open the commands"));
    assert!(cli.stdout(Stdio::null()).status().expect("run the client").success());
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(server.keys(), keys as u64);
    seconds
}

/// Its seconds, and its peak memory.
fn restore(command: &mut Command, target: &Server, keys: usize) -> (f64, u64) {
    target.run(&["FLUSHALL"]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("start the restore");
    let mut notes = BufReader::new(child.stderr.take().expect("a pipe")).lines().map_while(Result::ok);
    notes.find(|line| line.starts_with("Finding the keys") || line.starts_with("This writes")).expect("the load's end");
    let start = Instant::now();
    BufReader::new(child.stdout.take().expect("a pipe")).read_line(&mut String::new()).expect("read the counts");
    let peak = peak_memory_of(child.id()).unwrap_or(0);
    assert!(child.wait().expect("wait for the restore").success(), "{:?}", notes.last());
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(target.keys(), keys as u64);
    (seconds, peak)
}
