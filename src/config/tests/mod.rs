//! Tests of the loader as a whole, from files, variables and flags to settings or an error.

mod chart_schema;
mod documented;
mod errors;
mod loading;
mod properties;

use std::fs;

use clap::Parser;
use tempfile::TempDir;

use super::*;

const SAMPLE: &str = include_str!("../../../config/psync-proxy.toml");

#[derive(Parser)]
struct TestCommand {
    #[command(flatten)]
    sources: Sources,
}

/// A directory for a config file and the files that it names.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.0.path().join(name);
        fs::write(&path, contents).unwrap();
        path.to_str().unwrap().to_owned()
    }

    fn load(&self, file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &[&str]) -> Result<Config, ConfigError> {
        let path = self.write("proxy.toml", file);
        let command = TestCommand::parse_from([&["psync-proxy", "--config", &path], flags].concat());
        command.sources.load_with(|name| {
            let name = name.strip_prefix("PSYNC_PROXY_")?;
            variables.iter().find(|(known, _)| *known == name).map(|(_, value)| value.into())
        })
    }
}

fn load(file: &str) -> Config {
    Site::new().load(file, &[], &[]).unwrap()
}

fn error(file: &str) -> String {
    Site::new().load(file, &[], &[]).unwrap_err().to_string()
}

fn login(username: Option<&str>, password: &str) -> Credentials {
    Credentials { username: username.map(str::to_owned), password: Secret::new(password.to_owned()) }
}
