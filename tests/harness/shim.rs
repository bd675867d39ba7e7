//! Builds and steers `shim.c`: a bad disk, a crash at a chosen step, a name that moves, stuck threads and a wrong clock.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::NamedTempFile;

use super::Proxy;

/// Resolves to 127.0.0.2, and then to 127.0.0.1.
pub const TWO_RECORDS: &str = "two-records.test";
/// A name that the shim can move. It starts at 127.0.0.1.
pub const MOVING_NAME: &str = "moving.test";

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR"));
    fs::create_dir_all(dir).unwrap();
    // Renamed into place, since another test run may have the old one mapped.
    let building = NamedTempFile::new_in(dir).unwrap().into_temp_path();
    let built = Command::new("cc")
        .args(["-shared", "-fPIC", "-O1", "-U_FORTIFY_SOURCE", "-o"])
        .arg(&building)
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/harness/shim.c"))
        .arg("-ldl")
        .status()
        .expect("the fault tests need a C compiler named `cc`");
    assert!(built.success(), "shim.c does not compile");
    let library = dir.join("fault-shim.so");
    building.persist(&library).unwrap();
    library
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disk {
    Healthy,
    /// Writes and new files fail with ENOSPC.
    Full,
    /// Everything fails with EIO, reads too.
    Failing,
    /// Everything blocks until the state changes.
    Stalled,
    /// Takes 5 MB a second.
    Slow,
}

/// Which threads stop for good, with whatever locks they hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stuck {
    Workers = 1,
    AllButSignalsAndLog,
}

pub struct Shim {
    control: NamedTempFile,
}

impl Shim {
    /// Loads the shim into `proxy` from its next start on.
    pub fn load_into(proxy: &mut Proxy) -> Self {
        let control = NamedTempFile::new().unwrap();
        fs::write(&control, [Disk::Healthy as u8, 0, 1, 0, 0]).unwrap();
        proxy.env("LD_PRELOAD", &*LIBRARY);
        proxy.env("FAULT_CONTROL", control.path());
        // The shim compares this with what /proc says, where links are resolved.
        proxy.env("FAULT_DIR", proxy.dir().canonicalize().unwrap().join("data"));
        Self { control }
    }

    pub fn disk(&self, state: Disk) {
        self.set(0, state as u8);
    }

    /// The proxy gets SIGKILL just before its `step`th create, sync, rename or unlink from now.
    /// Zero disarms.
    pub fn kill_at_step(&self, step: u8) {
        self.set(1, step);
    }

    /// Whether the last armed kill has happened.
    pub fn has_killed(&self) -> bool {
        fs::read(&self.control).unwrap()[1] == 0
    }

    /// Points [`MOVING_NAME`] at `127.0.0.<last_octet>`.
    pub fn move_name(&self, last_octet: u8) {
        self.set(2, last_octet);
    }

    /// Each stops when it next reads the clock.
    pub fn stick(&self, threads: Stuck) {
        self.set(3, threads as u8);
    }

    /// Sets the proxy's wall clock this far from the true time.
    pub fn skew_clock(&self, minutes: i8) {
        self.set(4, minutes as u8);
    }

    fn set(&self, at: u64, value: u8) {
        self.control.as_file().write_all_at(&[value], at).unwrap();
    }
}
