//! Chooses the server program that the helper runs.

use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::error::HelperError;
use crate::protocol::{Flavor, RdbFormat, Server, Version};

const NAMES: [&str; 2] = ["redis-server", "valkey-server"];
const VERSION_TIMEOUT: Duration = Duration::from_secs(20);
/// The modules that come with Redis 8: the name in INFO, and the file.
const BUNDLED_MODULES: [(&str, &str); 4] = [
    ("ReJSON", "rejson.so"),
    ("bf", "redisbloom.so"),
    ("search", "redisearch.so"),
    ("timeseries", "redistimeseries.so"),
];

pub struct ServerProgram {
    pub path: PathBuf,
    pub server: Server,
}

/// What the program has to suit.
#[derive(Clone, Copy)]
pub struct ProgramNeeds {
    pub master: Option<Server>,
    /// The snapshot's format.
    pub format: RdbFormat,
    /// The server that has to load what the helper writes.
    pub reader: Option<Server>,
}

impl ServerProgram {
    /// The one that is `named`, or else the one on PATH that is most like the master. It blocks.
    pub fn choose(named: Option<&Path>, needs: ProgramNeeds) -> Result<Self, HelperError> {
        let best = match named {
            Some(path) => Self::identify(path)?,
            None => {
                let path = std::env::var_os("PATH").unwrap_or_default();
                let files = std::env::split_paths(&path).flat_map(|dir| NAMES.map(|name| dir.join(name)));
                let found = files.filter(|file| file.is_file()).filter_map(|file| Self::identify(&file).ok());
                let best = found.min_by_key(|program| (program.check(needs).is_err(), program.distance(needs.master)));
                best.ok_or_else(|| HelperError::NoProgram { wanted: wanted(needs) })?
            }
        };
        best.check(needs).map(|()| best)
    }

    fn identify(path: &Path) -> Result<Self, HelperError> {
        let failed = |source| HelperError::CannotRun { path: path.into(), source };
        // A bare name is looked up on PATH. Any other path is made absolute, since the helper runs in another
        // directory.
        let is_bare = path.components().count() == 1 && !path.is_file();
        let absolute = if is_bare { path.into() } else { std::path::absolute(path).map_err(failed)? };
        let server = parse_version(&version_text(&absolute).map_err(failed)?);
        Ok(Self { path: absolute, server: server.ok_or_else(|| HelperError::NoServer(path.into()))? })
    }

    fn check(&self, needs: ProgramNeeds) -> Result<(), HelperError> {
        let (path, helper) = (self.path.clone(), self.server);
        match needs.reader {
            _ if !helper.may_load(needs.format) => {
                Err(HelperError::CannotLoad { path, helper, format: needs.format, wanted: wanted(needs) })
            }
            Some(reader) if !reader.loads_from(helper, helper.rdb_format()) => {
                Err(HelperError::TooNew { path, helper, reader })
            }
            _ => Ok(()),
        }
    }

    /// How much this program differs from the master. A lower value is more alike.
    fn distance(&self, master: Option<Server>) -> Option<[bool; 4]> {
        let (ours, theirs) = (self.server.version, master?.version);
        Some([
            !self.server.knows_commands_of(master?),
            self.server.flavor != master?.flavor,
            (ours.major, ours.minor) != (theirs.major, theirs.minor),
            ours != theirs,
        ])
    }

    /// The files of those `modules` that were installed with this program.
    pub fn bundled_modules(&self, modules: &[String]) -> Vec<PathBuf> {
        let Some(prefix) = self.path.parent().and_then(Path::parent) else { return Vec::new() };
        let wanted = BUNDLED_MODULES.iter().filter(|(name, _)| modules.iter().any(|module| module == name));
        let files = wanted.map(|(_, file)| prefix.join("lib/redis/modules").join(file));
        files.filter(|file| file.is_file()).collect()
    }
}

fn wanted(needs: ProgramNeeds) -> String {
    needs.master.map_or("the master's version".to_owned(), |master| master.to_string())
}

fn version_text(path: &Path) -> io::Result<String> {
    // The output goes to a file in memory, since a pipe could be kept open by something that the program has started.
    let mut output = std::fs::File::from(rustix::fs::memfd_create("version", rustix::fs::MemfdFlags::CLOEXEC)?);
    let mut command = Command::new(path);
    let mut child =
        command.arg("--version").stdin(Stdio::null()).stderr(Stdio::null()).stdout(output.try_clone()?).spawn()?;
    let began = Instant::now();
    while child.try_wait()?.is_none() {
        if began.elapsed() > VERSION_TIMEOUT {
            child.kill()?;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    let mut text = Vec::new();
    output.rewind()?;
    output.take(1024).read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Reads `Redis server v=7.0.15 sha=...`. The first Valkey calls itself just `Server`.
fn parse_version(text: &str) -> Option<Server> {
    let (name, rest) = text.split_once(" v=")?;
    let version = Version::parse(rest.split_whitespace().next()?.as_bytes())?;
    Some(Server { flavor: if name.contains("Redis") { Flavor::Redis } else { Flavor::Valkey }, version })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn program(text: &str) -> ServerProgram {
        ServerProgram { path: "server".into(), server: parse_version(text).unwrap() }
    }

    #[test]
    fn a_program_must_load_the_snapshot_and_write_what_the_reader_loads() {
        let master = Some(program("Redis server v=7.2.4 sha=0").server);
        let needs = ProgramNeeds { master, format: RdbFormat::Redis(11), reader: master };
        assert!(program("Server v=7.2.5 sha=0").check(needs).is_ok());
        assert!(matches!(program("Redis server v=7.0.15").check(needs), Err(HelperError::CannotLoad { .. })));
        let newer = program("Valkey server v=9.1.2 sha=0");
        assert!(matches!(newer.check(needs), Err(HelperError::TooNew { .. })));
        assert!(newer.check(ProgramNeeds { reader: None, ..needs }).is_ok());
        assert!(program("Redis server v=7.2.9").distance(master) < program("Server v=7.2.4").distance(master));
    }
}
