//! A child process that logs to a file and does not outlive its owner.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use super::wait_for;

#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Both output streams are appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        Self::spawn_split(command, log, log)
    }

    pub fn spawn_split(command: &mut Command, stdout: &Path, stderr: &Path) -> Self {
        let open = |path| File::options().create(true).append(true).open(path).expect("open a log");
        command.stdin(Stdio::null()).stdout(open(stdout)).stderr(open(stderr));
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).expect("signal a child");
    }

    /// Stops the process, and returns once it has stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_for("the process to stop", || match stat_field(self.pid(), STATE) {
            Some(state) if state == "T" => Ok(()),
            other => Err(other),
        });
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().expect("poll a child")
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the process to exit", || self.exited().ok_or("still running"))
    }

    /// A figure in kB from `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("read /proc");
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let kilobytes = value.and_then(|text| text.trim_end_matches("kB").trim().parse::<u64>().ok());
        kilobytes.unwrap_or_else(|| panic!("no {field} for the process")) * 1024
    }

    /// A server's save runs in a fork, which would go on sending after its parent's death.
    pub fn forks(&self) -> Vec<Pid> {
        let parent = self.pid().to_string();
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok())
            .filter(|&pid| stat_field(pid, PARENT).as_ref() == Some(&parent))
            .filter_map(|pid| Pid::from_raw(pid.try_into().ok()?))
            .collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            // Stopped first, so that it neither forks again nor reacts to the death of a fork.
            let _ = kill_process(Pid::from_child(&self.0), Signal::STOP);
            for fork in self.forks() {
                let _ = kill_process(fork, Signal::KILL);
            }
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }
}

/// Positions in `/proc/PID/stat`, counted from the end of the program's name.
const STATE: usize = 0;
const PARENT: usize = 1;

fn stat_field(pid: u32, position: usize) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(')')?.1.split_whitespace().nth(position).map(str::to_owned)
}

pub fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// Shows the end of a log if the test is failing.
pub fn print_log_on_failure(title: &str, path: &Path, lines: usize) {
    if std::thread::panicking() {
        let log = read_log(path);
        let all: Vec<_> = log.lines().collect();
        eprintln!("---- {title} ----\n{}", all[all.len().saturating_sub(lines)..].join("\n"));
    }
}
