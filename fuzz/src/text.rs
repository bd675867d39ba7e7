//! What an operator types: the config file, and times.

use std::fs;
use std::sync::LazyLock;

use tempfile::NamedTempFile;

use crate::config::{Config, ConfigError, Sources};
use crate::recover::time::{TypedTime, rfc_3339};

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(time) = text.parse::<TypedTime>() {
        assert_eq!(rfc_3339(time.instant).parse::<TypedTime>().unwrap().instant, time.instant);
    }
    // The loader would read whatever such a key names.
    if text.contains("_file") {
        return;
    }
    match load(input) {
        Ok(config) => {
            config.warnings();
            let mut again = load(config.normal_form().as_bytes()).unwrap();
            // The default starts at the working directory, and a path in a file at the file's.
            again.storage.dir.clone_from(&config.storage.dir);
            assert_eq!((again.storage, again.snapshot, again.guard), (config.storage, config.snapshot, config.guard));
        }
        Err(error) => assert!(!error.to_string().contains('\n')),
    }
}

fn load(contents: &[u8]) -> Result<Config, ConfigError> {
    fs::write(FILE.path(), contents).unwrap();
    let mut sources = Sources::default();
    sources.config = Some(FILE.path().into());
    sources.load()
}
