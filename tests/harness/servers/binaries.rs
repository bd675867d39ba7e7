//! Finds server programs: on PATH, else from conda-forge, else in Debian's package.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::OnceLock;

use super::packages::{self, Installed, which};

/// The variable that picks the server for tests that work with any.
const CHOICE: &str = "PSYNC_TEST_SERVER";
/// The oldest release that the tests work with.
const OLDEST: (u32, u32) = (6, 2);

pub static REDIS_6_2: Release = Release::new("redis", (6, 2));
pub static REDIS_7_0: Release = Release::new("redis", (7, 0));
pub static REDIS_7_2: Release = Release::new("redis", (7, 2));
pub static REDIS_7_4: Release = Release::new("redis", (7, 4));
pub static REDIS_8_6: Release = Release::new("redis", (8, 6));
pub static REDIS_8_8: Release = Release::new("redis", (8, 8));
pub static VALKEY_9_1: Release = Release::new("valkey", (9, 1));

pub static RELEASES: [&Release; 7] =
    [&REDIS_6_2, &REDIS_7_0, &REDIS_7_2, &REDIS_7_4, &REDIS_8_6, &REDIS_8_8, &VALKEY_9_1];

/// A release of Redis or Valkey that a test can ask for.
#[derive(Debug)]
pub struct Release {
    product: &'static str,
    version: (u32, u32),
    found: OnceLock<Result<Binary, String>>,
}

impl Release {
    const fn new(product: &'static str, version: (u32, u32)) -> Self {
        Self { product, version, found: OnceLock::new() }
    }

    /// Such as `redis-8.8`.
    pub fn name(&self) -> String {
        format!("{}-{}.{}", self.product, self.version.0, self.version.1)
    }

    /// For a test: `let Some(binary) = REDIS_8_8.binary() else { return };`. See [`or_skip`].
    pub fn binary(&'static self) -> Option<&'static Binary> {
        or_skip(self.find())
    }

    /// For a program that is of no use without this release.
    pub fn required(&'static self) -> &'static Binary {
        self.find().unwrap_or_else(|advice| panic!("{advice}"))
    }

    fn find(&'static self) -> Result<&'static Binary, &'static str> {
        let wanted = |binary: &Binary| (binary.product(), binary.version) == (self.product, self.version);
        self.found.get_or_init(|| self.search(&self.name(), wanted)).as_ref().map_err(String::as_str)
    }

    /// The first server that is `wanted`: from PATH, this release from conda-forge, or Debian's.
    fn search(&self, description: &str, wanted: impl Fn(&Binary) -> bool) -> Result<Binary, String> {
        let on_path = ["redis-server", "valkey-server"].into_iter().flat_map(which);
        if let Some(binary) = on_path.filter_map(|path| Binary::identify(path, None)).find(&wanted) {
            return Ok(binary);
        }
        let check = |installed: Installed, program: &str| {
            let path = installed.programs.join(program);
            let binary = Binary::identify(path, installed.library_path).ok_or(format!("{program} does not run"))?;
            if wanted(&binary) { Ok(binary) } else { Err(format!("it has {}", binary.name())) }
        };
        let program = format!("{}-server", self.product);
        let package = format!("{program}={}.{}", self.version.0, self.version.1);
        let mut failures = Vec::new();
        match packages::from_conda_forge(&self.name(), &package).and_then(|installed| check(installed, &program)) {
            Ok(binary) => return Ok(binary),
            Err(failure) => failures.push(format!("conda-forge: {failure}")),
        }
        // Every Debian has Redis, but only some have Valkey.
        match packages::from_debian("redis-server").and_then(|installed| check(installed, "redis-server")) {
            Ok(binary) => return Ok(binary),
            Err(failure) => failures.push(format!("Debian: {failure}")),
        }
        Err(format!(
            "cannot find or fetch {description}: put it on PATH, or install micromamba, mamba or conda ({})",
            failures.join("; ")
        ))
    }
}

/// Says that the running test is skipped, and why. Where `CI` is set, fails it instead.
fn or_skip<T>(found: Result<&'static T, &str>) -> Option<&'static T> {
    if let Err(advice) = found {
        assert!(std::env::var_os("CI").is_none_or(|value| value.is_empty()), "{advice}");
        let thread = std::thread::current();
        let line = format!("\nSKIPPED, wholly or in part: {}: {advice}\n", thread.name().unwrap_or("a test"));
        // The test runner would hide `eprintln!`.
        let _ = io::stderr().write_all(line.as_bytes());
    }
    found.ok()
}

/// A server program.
#[derive(Debug)]
pub struct Binary {
    path: PathBuf,
    /// For a package that was unpacked beside its libraries.
    library_path: Option<OsString>,
    pub valkey: bool,
    /// Major and minor.
    pub version: (u32, u32),
}

impl Binary {
    /// The one that `PSYNC_TEST_SERVER` names, else the first on PATH, else Valkey 9.1, else Debian's Redis.
    pub fn chosen() -> &'static Self {
        static ANY: OnceLock<Result<Binary, String>> = OnceLock::new();
        let choice = std::env::var(CHOICE).unwrap_or_default();
        if choice.is_empty() {
            let search = || VALKEY_9_1.search("redis-server or valkey-server", |binary| binary.version >= OLDEST);
            return ANY.get_or_init(search).as_ref().unwrap_or_else(|advice| panic!("{advice}"));
        }
        let release = RELEASES.iter().find(|release| release.name() == choice);
        release.unwrap_or_else(|| panic!("{CHOICE}={choice}: use one of {:?}", RELEASES.map(Release::name))).required()
    }

    /// The chosen one, unless that is from PATH and was built without TLS. See [`or_skip`].
    pub fn with_tls() -> Option<&'static Self> {
        static OTHER: OnceLock<Result<Binary, String>> = OnceLock::new();
        if Self::chosen().has_tls() {
            return Some(Self::chosen());
        }
        let search = || VALKEY_9_1.search("a server with TLS", |binary| binary.version >= OLDEST && binary.has_tls());
        or_skip(OTHER.get_or_init(search).as_ref().map_err(String::as_str))
    }

    /// Such as `Redis 8.8`.
    pub fn name(&self) -> String {
        let product = if self.valkey { "Valkey" } else { "Redis" };
        format!("{product} {}.{}", self.version.0, self.version.1)
    }

    pub fn has_field_expiries(&self) -> bool {
        self.version >= if self.valkey { (9, 0) } else { (7, 4) }
    }

    pub fn command(&self) -> Command {
        self.with_libraries(Command::new(&self.path))
    }

    /// `redis-check-rdb`, which is the server program run under that name.
    pub fn check_rdb(&self) -> Command {
        let mut command = self.command();
        command.arg0(format!("{}-check-rdb", self.product()));
        command
    }

    /// `redis-check-aof`, likewise.
    pub fn check_aof(&self) -> Command {
        let mut command = self.command();
        command.arg0(format!("{}-check-aof", self.product()));
        command
    }

    /// The `redis-cli` or `valkey-cli` that came with this server.
    pub fn cli(&self) -> Command {
        self.with_libraries(Command::new(self.path.with_file_name(format!("{}-cli", self.product()))))
    }

    /// Lets `command`, and what it starts, run this server's programs.
    pub fn with_libraries(&self, mut command: Command) -> Command {
        command.envs(self.library_path.iter().map(|path| ("LD_LIBRARY_PATH", path)));
        command
    }

    fn product(&self) -> &'static str {
        if self.valkey { "valkey" } else { "redis" }
    }

    fn has_tls(&self) -> bool {
        let program = fs::read(&self.path).expect("read the server program");
        memchr::memmem::find(&program, b"SSL_CTX_new").is_some()
    }

    fn identify(path: PathBuf, library_path: Option<OsString>) -> Option<Self> {
        let unknown = Self { path, library_path, valkey: false, version: (0, 0) };
        let output = unknown.command().arg("--version").output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let mut numbers = text.split_once(" v=")?.1.split('.');
        let version = (numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?);
        Some(Self { valkey: !text.starts_with("Redis"), version, ..unknown })
    }
}

/// The chosen server's `redis-cli` or `valkey-cli`.
pub fn redis_cli() -> Command {
    Binary::chosen().cli()
}

/// MinIO's server program, from PATH or else from conda-forge. See [`or_skip`].
pub fn minio() -> Option<&'static PathBuf> {
    static FOUND: OnceLock<Result<PathBuf, String>> = OnceLock::new();
    let search = || match which("minio").into_iter().next() {
        Some(path) => Ok(path),
        None => packages::from_conda_forge("minio-2025.01", "minio-server=2025.01")
            .map(|installed| installed.programs.join("minio"))
            .map_err(|failure| {
                format!("cannot find or fetch minio: put it on PATH, or install micromamba, mamba or conda ({failure})")
            }),
    };
    or_skip(FOUND.get_or_init(search).as_ref().map_err(String::as_str))
}
