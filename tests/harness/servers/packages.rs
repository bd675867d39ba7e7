//! Installs packages from conda-forge or Debian into a directory of ours, with no need for root.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// The variable that lets several checkouts share what has been fetched.
const CACHE: &str = "PSYNC_TEST_CACHE";

pub struct Installed {
    pub programs: PathBuf,
    pub library_path: Option<OsString>,
}

/// Installs `package` under `name`, with the first of micromamba, mamba and conda that is on PATH.
pub fn from_conda_forge(name: &str, package: &str) -> Result<Installed, String> {
    let dir = install_once(name, |dir| {
        let installer = ["micromamba", "mamba", "conda"].into_iter().flat_map(which).next();
        let mut create = Command::new(installer.ok_or("none of the three is on PATH")?);
        create.args(["create", "--yes", "--override-channels", "--channel", "conda-forge", "--prefix"]);
        run(create.arg(dir).arg(package))
    })?;
    Ok(Installed { programs: dir.join("bin"), library_path: None })
}

/// Unpacks `package`, and those of its dependencies that the system lacks.
pub fn from_debian(package: &str) -> Result<Installed, String> {
    let dir = install_once(&format!("debian-{package}"), |dir| {
        let apt = dir.join("apt");
        for subdirectory in ["lists/partial", "archives/partial"] {
            fs::create_dir_all(apt.join(subdirectory)).map_err(|error| error.to_string())?;
        }
        // The system's own lists may be absent or old, and only root can update them.
        let apt_get = || {
            let mut command = Command::new("apt-get");
            command.args(["-qq", "-o", "Debug::NoLocking=true"]);
            command.arg("-o").arg(format!("Dir::State::Lists={}/lists", apt.display()));
            command.arg("-o").arg(format!("Dir::Cache={}", apt.display()));
            command
        };
        run(apt_get().arg("update"))?;
        // The server program itself is in the package of tools.
        let tools = package.replace("-server", "-tools");
        run(apt_get().args(["install", "--download-only", "--reinstall", "--no-install-recommends", package, &tools]))?;
        for archive in entries(&apt.join("archives")).filter(|path| path.extension().is_some_and(|end| end == "deb")) {
            run(Command::new("dpkg-deb").arg("--extract").arg(archive).arg(dir))?;
        }
        fs::remove_dir_all(&apt).map_err(|error| error.to_string())
    })?;
    // Libraries are in directories such as `usr/lib/x86_64-linux-gnu`.
    let libraries = ["lib", "usr/lib"].into_iter().flat_map(|parent| entries(&dir.join(parent)));
    let libraries: Vec<_> = libraries.filter(|path| path.to_string_lossy().contains("-linux-")).collect();
    let library_path = std::env::join_paths(libraries).ok().filter(|path| !path.is_empty());
    Ok(Installed { programs: dir.join("usr/bin"), library_path })
}

/// Every file of that name on PATH.
pub fn which(program: &str) -> Vec<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let candidates = std::env::split_paths(&path).map(|dir| dir.join(program));
    candidates.filter(|file| file.is_file()).collect()
}

/// The directory `name` of the cache, which `install` creates unless an earlier run has finished doing so.
fn install_once(name: &str, install: impl FnOnce(&Path) -> Result<(), String>) -> Result<PathBuf, String> {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("target/servers");
    let cache = std::env::var_os(CACHE).filter(|dir| !dir.is_empty()).map_or_else(default, PathBuf::from);
    let failed = |error| format!("{}: {error}", cache.display());
    let dir = std::path::absolute(&cache).map_err(failed)?.join(name);
    // A mark and not a rename, since a conda environment holds its own path.
    let finished = dir.join("finished");
    if finished.exists() {
        return Ok(dir);
    }

    // Other threads and processes may be installing at the same time.
    fs::create_dir_all(&cache).map_err(failed)?;
    let lock = File::create(cache.join("lock")).map_err(failed)?;
    lock.lock().map_err(failed)?;
    if !finished.exists() {
        let _ = fs::remove_dir_all(&dir);
        install(&dir)?;
        File::create(&finished).map_err(failed)?;
    }
    Ok(dir)
}

fn run(command: &mut Command) -> Result<(), String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().map_err(|error| format!("cannot run {program}: {error}"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim()))
}

fn entries(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}
