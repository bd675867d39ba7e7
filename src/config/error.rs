//! What is wrong with the settings, and where it was written.

use std::fmt;
use std::path::PathBuf;

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

/// Where a value came from.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Origin {
    File { path: PathBuf, line: Option<usize> },
    Variable(String),
    Flag(&'static str),
}

impl Origin {
    /// Of two values for one setting, the one of higher rank wins.
    pub fn rank(&self) -> u8 {
        match self {
            Self::File { .. } => 0,
            Self::Variable(_) => 1,
            Self::Flag(_) => 2,
        }
    }

    pub fn error(&self, key: &str, problem: impl fmt::Display) -> ConfigError {
        ConfigError::new(key, problem).at(self)
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line: None } => write!(f, "{}", path.display()),
            Self::File { path, line: Some(line) } => write!(f, "{}, line {line}", path.display()),
            Self::Variable(name) => f.write_str(name),
            Self::Flag(name) => f.write_str(name),
        }
    }
}

/// Displays as one line: the place, the key, the cause and the remedy.
#[derive(Clone, Debug, PartialEq)]
pub struct ConfigError {
    origin: Option<Origin>,
    /// Empty if the fault lies with no one key.
    key: String,
    problem: String,
}

impl ConfigError {
    pub(super) fn new(key: &str, problem: impl fmt::Display) -> Self {
        Self { origin: None, key: key.to_owned(), problem: problem.to_string() }
    }

    pub(super) fn at(mut self, origin: &Origin) -> Self {
        self.origin = Some(origin.clone());
        self
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(origin) = &self.origin {
            write!(f, "{origin}: ")?;
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key.escape_debug())?;
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for ConfigError {}
