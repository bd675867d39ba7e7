//! Runs the helper server so that neither it nor its directory outlives the command, however that ends.
//!
//! The command starts this program again as a supervisor, and holds the other end of its standard input. When that
//! closes, the supervisor kills the server with all that it has started, and removes the directory. Should the
//! supervisor be killed too, the kernel kills the server.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};
use tempfile::TempDir;

use super::error::HelperError;

/// The hidden subcommand.
pub const SUPERVISE: &str = "supervise-helper";
pub const SOCKET: &str = "socket";
/// This path still leads to the running program after an upgrade has replaced its file.
const THIS_PROGRAM: &str = "/proc/self/exe";
const LOG: &str = "log";
/// The supervisor writes into this file how the server has ended.
const ENDED: &str = "ended";
/// How much of the log is read at a time.
const LOG_WINDOW: u64 = 1 << 20;

#[derive(Debug, clap::Args)]
pub struct SupervisorOptions {
    /// Become the server, and die with the process that has this id
    #[arg(long)]
    child_of: Option<i32>,

    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub struct HelperProcess {
    supervisor: Option<Child>,
    /// Only its owner can enter it, which keeps everyone else from the socket.
    dir: TempDir,
    opened: File,
}

impl HelperProcess {
    /// Makes its directory among the temporary files, or else in the first of `elsewhere` that is writable.
    pub fn new(elsewhere: &[&Path]) -> Result<Self, HelperError> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(DIRECTORY_PREFIX).permissions(fs::Permissions::from_mode(0o700));
        let fall_back = |error| elsewhere.iter().find_map(|dir| builder.tempdir_in(dir).ok()).ok_or(error);
        let dir = builder.tempdir().or_else(fall_back).map_err(HelperError::NoDirectory)?;
        Ok(Self { supervisor: None, opened: File::open(dir.path()).map_err(HelperError::NoDirectory)?, dir })
    }

    pub fn write_file(&self, name: &str, contents: &str) -> Result<(), HelperError> {
        fs::write(self.dir.path().join(name), contents).map_err(HelperError::NoDirectory)
    }

    /// Runs `command` in the directory.
    pub fn start(&mut self, command: &[OsString]) -> io::Result<()> {
        let log = File::options().create(true).append(true).open(self.dir.path().join(LOG))?;
        let mut supervisor = Command::new(THIS_PROGRAM);
        supervisor.arg0("psync-proxy").args([SUPERVISE, "--"]).args(command).current_dir(self.dir.path());
        // In a process group of its own, the supervisor is spared by Ctrl-C and by whatever kills the command's group.
        supervisor.process_group(0).stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        self.supervisor = Some(supervisor.spawn()?);
        Ok(())
    }

    /// The socket's path through `/proc`, since the directory's own path may be too long for a socket address.
    pub fn socket(&self) -> PathBuf {
        format!("/proc/self/fd/{}/{SOCKET}", self.opened.as_raw_fd()).into()
    }

    /// How the server has ended, if it has.
    pub fn ending(&self) -> Option<String> {
        fs::read_to_string(self.dir.path().join(ENDED)).ok().filter(|how| !how.is_empty())
    }

    /// The whole lines that it has logged after the first `from` bytes, up to a limit.
    pub fn log(&self, from: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Ok(mut file) = File::open(self.dir.path().join(LOG)) {
            let _ = file.seek(SeekFrom::Start(from)).and_then(|_| file.take(LOG_WINDOW).read_to_end(&mut bytes));
        }
        bytes.truncate(memchr::memrchr(b'\n', &bytes).map_or(0, |end| end + 1));
        bytes
    }
}

const DIRECTORY_PREFIX: &str = ".psync-proxy-helper-";

impl Drop for HelperProcess {
    fn drop(&mut self) {
        // `wait` first closes the supervisor's standard input, which tells it to clean up.
        let _ = self.supervisor.as_mut().map(Child::wait);
    }
}

/// The hidden subcommand. It runs in the helper's directory.
pub fn supervise(SupervisorOptions { child_of, command }: &SupervisorOptions) -> io::Result<()> {
    let dir = std::env::current_dir()?;
    // The supervisor will delete the directory, so it must not be run by mistake in another.
    if !dir.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(DIRECTORY_PREFIX.as_bytes())) {
        return Err(io::Error::other("this subcommand is only for psync-proxy's own use"));
    }
    if let Some(parent) = *child_of {
        return Err(become_server(parent, command));
    }
    let outcome = run_until_input_ends(command);
    if let Err(error) = &outcome {
        let _ = fs::write(ENDED, error.to_string());
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
    }
    fs::remove_dir_all(dir).and(outcome)
}

fn run_until_input_ends(command: &[OsString]) -> io::Result<()> {
    let mut starter = Command::new(THIS_PROGRAM);
    starter.args([SUPERVISE, "--child-of", &std::process::id().to_string(), "--"]).args(command);
    let mut server = starter.process_group(0).stdin(Stdio::null()).spawn()?;
    let pid = Pid::from_child(&server);
    std::thread::spawn(move || {
        // The server is not reaped here, so its id cannot pass to another process before the kill below.
        if let Ok(Some(status)) =
            rustix::process::waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)
        {
            let how = match (status.exit_status(), status.terminating_signal()) {
                (_, Some(9)) => "killed, as when there is too little memory".to_owned(),
                (_, Some(signal)) => format!("signal {signal}"),
                (code, None) => format!("exit status {}", code.unwrap_or_default()),
            };
            let _ = fs::write(ENDED, how);
        }
    });
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    let _ = rustix::process::kill_process_group(pid, Signal::KILL);
    server.wait().map(drop)
}

fn become_server(parent: i32, command: &[OsString]) -> io::Error {
    if let Err(error) = rustix::process::set_parent_process_death_signal(Some(Signal::KILL)) {
        return error.into();
    }
    let [program, arguments @ ..] = command else { return io::ErrorKind::InvalidInput.into() };
    if rustix::process::getppid() != Pid::from_raw(parent) {
        return io::Error::other("the supervisor has gone");
    }
    // If memory runs out, the kernel should take this process, and not a master on the same host.
    let _ = fs::write("/proc/self/oom_score_adj", "1000");
    Command::new(program).args(arguments).exec()
}
