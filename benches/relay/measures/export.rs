//! `psync-proxy export` beside a running proxy, against `cat` on the same files. They are in the page cache.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::load::{LARGE, fill_with_megabytes};
use crate::options::scaled;
use crate::report::{Base, Row, Unit};
use crate::rounds::compare;
use crate::setup::{Kind, Setup, master};

pub fn against_cat() -> Vec<Row> {
    let master = master();
    fill_with_megabytes(&master, 500);
    let mut setup = Setup::new(&master, Kind::Proxy);
    LARGE.with_bytes(500_000_000).run(&master);
    setup.settle();
    let proxy = setup.proxy();
    let files = [proxy.files("rdb"), proxy.files("log")].concat();
    let size: u64 = files.iter().map(|file| file.metadata().expect("a file's size").len()).sum();
    assert!(size > scaled(900_000_000) as u64, "the backlog or the snapshot was lost");
    let dir = tempfile::tempdir().expect("create a directory");
    let output = dir.path().join("export.aof");

    let mut peak = 0;
    let [piped, piped_cat] = compare([true, false], |is_export| {
        if !is_export {
            return drain(Command::new("cat").args(&files)).seconds;
        }
        let export = drain(proxy.command().args(["export", "--output", "-"]));
        assert!(export.len >= size, "the export is short");
        peak = peak.max(export.peak_memory);
        export.seconds
    });
    let [saved, saved_cat] = compare([true, false], |is_export| {
        if is_export {
            time_to_file(&output, || succeed(proxy.command().arg("export").arg("--output").arg(&output)))
        } else {
            time_to_file(&output, || cat_and_sync(&files, &output))
        }
    });
    let title = format!("Export of {} MB", size / 1_000_000);
    let row = |place: &str, own, name, other| {
        let row = Row::new(format!("{title} {place}"), Unit::Seconds, own);
        row.other(name, other).ratio_at_most(Base::Other, 1.5)
    };
    vec![
        row("to a pipe", piped, "cat", piped_cat),
        row("to a file", saved, "cat and sync", saved_cat),
        Row::new(format!("{title}, peak resident memory"), Unit::Bytes, peak as f64).at_most(64e6),
    ]
}

struct Drained {
    len: u64,
    seconds: f64,
    peak_memory: u64,
}

fn drain(command: &mut Command) -> Drained {
    const SAMPLE_EVERY: u64 = 32 << 20;
    let start = Instant::now();
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().expect("start a command");
    let mut pipe = child.stdout.take().expect("a pipe");
    let mut buffer = vec![0; 1 << 20];
    let mut len = 0;
    let mut next_sample = 0;
    let mut peak_memory = 0;
    while let read @ 1.. = pipe.read(&mut buffer).expect("read the pipe") {
        len += read as u64;
        if len > next_sample {
            next_sample += SAMPLE_EVERY;
            peak_memory = peak_memory.max(peak_memory_of(child.id()).unwrap_or(0));
        }
    }
    assert!(child.wait().expect("wait for a command").success(), "{command:?} failed");
    Drained { len, seconds: start.elapsed().as_secs_f64(), peak_memory }
}

/// `None` once it has ended.
pub fn peak_memory_of(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim_end_matches("kB");
    Some(kilobytes.trim().parse::<u64>().ok()? * 1024)
}

fn time_to_file(output: &Path, write: impl FnOnce()) -> f64 {
    let start = Instant::now();
    write();
    let seconds = start.elapsed().as_secs_f64();
    fs::remove_file(output).expect("remove the output");
    seconds
}

/// An export's file is synced before it gets its name, so this one is too.
fn cat_and_sync(files: &[PathBuf], output: &Path) {
    let file = File::create(output).expect("create a file");
    succeed(Command::new("cat").args(files).stdout(file.try_clone().expect("share the file")));
    file.sync_all().expect("sync the file");
}

fn succeed(command: &mut Command) {
    let status = command.stderr(Stdio::null()).status().expect("run a command");
    assert!(status.success(), "{command:?} failed");
}
